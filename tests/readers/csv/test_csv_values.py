import random
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from microagg_dist.errors import InputError
from microagg_dist.readers.csv import Roles


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "1.234"], [1.5, 1234]),
        (["1.5", "1,234"], [1.5, 1234]),
        (["0,234", "1,234"], [0.234, 1.234]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1 234,5", "1\xa0234", "1\u202f234"], [1234.5, 1234, 1234]),
        (["1'234.5", "1’234"], [1234.5, 1234]),
        (["12,34,567.5"], [1234567.5]),
        (["$1,234.50", "-$2", "$-3", "($4.00)", "$ (5)"], [1234.5, -2, -3, -4, -5]),
        (["1.234,50 €", "-2 €", "(3 €)", "€4"], [1234.5, -2, -3, 4]),
        (["Fr. 1'200.50", "Fr. 3"], [1200.5, 3]),
        (["−1", "+3", "- 4"], [-1, 3, -4]),
        (["1-", "2-", "+3"], [-1, -2, 3]),
        (["1.234,50-", "3"], [-1234.5, 3]),
        (["1,5E+03", ",5", "2e-1"], [1500, 0.5, 0.2]),
        (["1", "NA", "n/a", "NULL", ".", "\\N", "NaN", "#N/A", ""], [1, *[None] * 8]),
    ],
)
def test_numbers_are_read_in_their_usual_spellings(read, cells, values):
    assert read.column(*cells) == values


@pytest.mark.parametrize(
    "cell", ["1,2,3", "1 23", "0x1F", "(1", "-1-", "1.234,-", "5%", "1e", "$", "1_000", "١٢"]
)
def test_a_malformed_number_is_a_bad_cell(read, cell):
    assert "line 3, column 'x'" in read.refusal(f"x;y\n1;1\n{cell};1\n")


@pytest.mark.parametrize(
    "text",
    [
        'x,y\n"1,234",1\n',
        "x;y\n1.234;1.5\n",
        "x\ty\n1.234\t1\n",
        'x,y\n1.234,"1,5"\n',
        'x,y\n"5,239","1,300.75"\n',
    ],
)
def test_a_mark_that_nothing_settles_is_refused_with_the_flag(read, text):
    message = read.refusal(text)
    assert "--decimal-mark" in message
    assert "234" not in message


@pytest.mark.parametrize("text", ["x,y\n1.234,1\n", "x\n1.234\n", "x\ty\n1.234\t0.5\n"])
def test_plain_decimals_need_no_flag(read, text):
    assert read(text)["x"].to_pylist() == [1.234]


def test_number_options_are_honoured(read):
    assert (
        read.column("1,234", decimal_mark=",") == read.column("1,234", thousands="none") == [1.234]
    )
    assert read.column("1,234", decimal_mark=".") == read.column("1,234", thousands=",") == [1234]
    assert read.column("5 Tsh", currency="Tsh") == [5]
    assert read.column("1", "-999", missing=("-999",)) == [1, None]
    assert read.column(" 1 ", "NA", name="y", text=("y",)) == [" 1 ", "NA"]
    for cell, given in [("1.5", {"decimal_mark": ","}), ("NA", {"missing": ("?",)})]:
        assert "line 2" in read.refusal(f"x;y\n{cell};1\n", **given)


def test_amounts_in_two_currencies_are_not_averaged(read):
    assert "several currencies" in read.refusal("x\n$1\n€2\n")


def test_floats_are_correctly_rounded(read):
    rng = random.Random(1)
    cells = [
        f"{rng.getrandbits(70)}.{rng.getrandbits(40)}e{rng.randint(-320, 280)}" for _ in range(999)
    ]
    cells += ["9007199254740993", "2.2250738585072011e-308", "0.1"]
    assert read.column(*(cell.replace(".", ",") for cell in cells)) == list(map(float, cells))


@pytest.mark.parametrize(
    "cells",
    [
        ["12", "007"],
        ["1", "12345678901234567890123"],
        ["1.5", "9007199254740993"],
        ["1.5", "0.12345678901234567891"],
        ["1.5", "1.2e999"],
        ["1", "+4917012345678"],
        ["1E5", "2E3"],
        ["CAD1", "CAD2"],
        ["DE", "NA"],
        ["NA", "NA"],
        ["2026-02-28", "2026-02-30"],
    ],
)
def test_a_column_that_would_lose_something_stays_text(read, cells):
    assert read.column(*cells, name="y") == cells


def test_long_integers_that_fit_keep_every_digit(read):
    assert read.column(2**63 - 1, -(2**63), name="y") == [2**63 - 1, -(2**63)]


def test_a_protected_column_with_leading_zeros_is_numbers_with_a_warning(read):
    assert read.column("0012", "0345") == [12, 345]
    assert "leading zeros" in read.conversion.warnings[0].text


def test_a_type_is_right_for_the_last_row_of_the_last_file(read):
    start = "x,code,late\n" + "1,1,\n" * 500
    table = read(start, start + "1.5,01,2026-03-25\n", budget=1 << 14)
    assert table.schema.types == [pa.float64(), pa.string(), pa.date32()]


def test_files_settle_each_other_only_if_they_share_a_separator(read):
    assert read("x;y\n1,234;1\n", "x;y\n1,5;1\n")["x"].to_pylist() == [1.234, 1.5]
    assert read("x,y\n2.5,1\n", "x;y\n1,5;1\n")["x"].to_pylist() == [2.5, 1.5]
    assert "file1.csv" in read.refusal("x,y\n2.5,1\n", "x;y\n1.234;1\n")
    assert "file1.csv" in read.refusal("x;y\n2.5;1\n", "x;y\n1,5;1\n")
    assert "file1.csv" in read.refusal("x,y\n2.5,1\n", "x;y\n2026-03-25;1\n")


def test_a_protected_column_without_values_is_null_numbers(read):
    assert read("x,y\nNA,1\n,2\n")["x"].type == pa.float64()


def test_a_weight_must_be_a_number_and_a_dropped_column_may_be_anything(read):
    text = "x;w\n1;03/04/2026\n"
    assert "line 2, column 'w'" in read.refusal(text, roles=Roles(("x",), numeric=("w",)))
    assert read(text, roles=Roles(("x",), dropped=("w",))).num_rows == 1


@pytest.mark.parametrize(
    "cell",
    [
        *["2026-03-25", "2026/3/25", "25/03/2026", "3/25/2026", "25.3.2026", "25-Mar-2026"],
        *["25MAR2026", "March 25, 2026", "25. März 2026", "Wednesday, 25th March 2026"],
    ],
)
def test_dates_are_read_in_their_usual_spellings(read, cell):
    assert read.column(cell, "NA") == [date(2026, 3, 25), None]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("2026-03-25T14:05", datetime(2026, 3, 25, 14, 5)),
        ("9999-12-31 23:59:59.5", datetime(9999, 12, 31, 23, 59, 59, 500_000)),
        ("3/25/2026 2:05:09 PM", datetime(2026, 3, 25, 14, 5, 9)),
        ("3/25/2026 12:05 am", datetime(2026, 3, 25, 0, 5)),
        ("25MAR1926:14:05:09", datetime(1926, 3, 25, 14, 5, 9)),
        ("2026-03-25T14:05:00+01:00", datetime(2026, 3, 25, 13, 5, tzinfo=UTC)),
        ("2026-03-25 14:05:00 -0330", datetime(2026, 3, 25, 17, 35, tzinfo=UTC)),
    ],
)
def test_timestamps_are_read_in_their_usual_spellings(read, cell, value):
    assert read.column(cell) == [value]


def test_nanoseconds_are_kept(read):
    assert read("x\n1970-01-01 00:00:01.000000007\n")["x"][0].value == 1_000_000_007


def test_day_and_month_are_settled_by_the_column_or_by_the_flag(read):
    with pytest.raises(InputError, match="--date-format"):
        read.column("03/04/2026")
    assert read.column("03/04/2026", "13/04/2026")[0] == date(2026, 4, 3)
    assert read.column("03.04.2026") == [date(2026, 4, 3)]
    assert read.column("03/04/2026", date_format="%m/%d/%Y") == [date(2026, 3, 4)]
    assert read.column("03/04/26", date_format="%d/%m/%y") == [date(2026, 4, 3)]
    assert read.column("20260403", date_format="%Y%m%d") == [date(2026, 4, 3)]
    assert "line 2" in read.refusal("x\n04/13/2026\n", date_format="%d/%m/%Y")


def test_a_day_that_no_calendar_has_is_a_bad_cell(read):
    assert "line 3," in read.refusal("x\n2026-02-28\n2026-02-29\nnever\n")


def test_times_with_and_without_a_zone_are_not_mixed(read):
    assert "time zone" in read.refusal("x\n2026-03-25 10:00Z\n2026-03-25 10:00\n")
