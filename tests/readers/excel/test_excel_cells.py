"""A typed value stays typed."""

import re
from datetime import date, datetime, time, timedelta

import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from releases import stored
from workbooks import rewrite, with_openpyxl, with_xlsxwriter

from microagg_dist import InputError, run, verify

BORN = date(1950, 3, 4)


def beside_pay(*cells):
    return {"a": [["pay", "other"], *([10 + n * n, cell] for n, cell in enumerate(cells))]}


def as_pay(*cells):
    return {"a": [["id", "pay"], *([f"p{n}", cell] for n, cell in enumerate(cells))]}


def in_milliseconds(value):
    return value.replace(microsecond=value.microsecond // 1000 * 1000)


LOOKALIKES = ["1.1", "1.10", "007", "12", "1,5", "1.500", "$5", "NA", "-", "true", "2026-03-25"]
LOOKALIKES += ["_x000D_", "_x005F_", "x005F_", " padded ", "a\r\nb", "\x01", "😀", "=1+1"]
MOMENTS = st.datetimes(datetime(1900, 3, 1), datetime(9999, 12, 30)).map(in_milliseconds)
# For each kind of cell, the format that it is saved with, and its values.
KINDS = {
    "integer": ("#,##0", st.integers(-(10**15), 10**15)),
    "float": ("0.00%", st.floats(-1e300, 1e300).map(lambda x: float(f"{x:.16G}"))),
    "date": ("dd/mm/yy", MOMENTS.map(datetime.date)),
    "timestamp": ("mmm-yy", MOMENTS.filter(lambda moment: moment.time() != time())),
    "time": ("h:mm AM/PM", MOMENTS.map(datetime.time)),
    "duration": ("[h]:mm", st.integers(0, 10**10).map(lambda n: timedelta(milliseconds=n))),
    "boolean": ("General", st.booleans()),
    "text": ("@", st.sampled_from(LOOKALIKES) | st.text("01.,-/ _xé\n", min_size=1, max_size=9)),
}
FLAGS = st.fixed_dictionaries(
    {},
    optional={
        "decimal_mark": st.sampled_from(".,"),
        "thousands": st.sampled_from(["none", "space", "'"]),
        "currency": st.sampled_from(["any", "none", "%"]),
        "date_format": st.sampled_from(["%d/%m/%y", "%m/%d/%Y", "%Y%m%d", "%d.%m.%Y %H:%M"]),
        "missing": st.just("unknown"),
        "also_missing": st.just("refused"),
        "empty_rows": st.sampled_from(["skip", "keep"]),
        "skip_rows": st.just(0),
        "skip_repeated_headers": st.booleans(),
        "assume_utc": st.booleans(),
        "mixed_files": st.booleans(),
        "pad_rows": st.booleans(),
    },
)


@st.composite
def typed_tables(draw):
    rows = draw(st.integers(3, 7))
    return {
        name: draw(st.lists(values | st.none(), min_size=rows, max_size=rows))
        for name, (_, values) in KINDS.items()
    }


def save_typed(path, table, has_inline_text):
    with xlsxwriter.Workbook(path, {"constant_memory": has_inline_text}) as book:
        sheet = book.add_worksheet()
        formats = [book.add_format({"num_format": KINDS[name][0]}) for name in table]
        sheet.write_row(0, 0, [*table, "pay"])
        for row, cells in enumerate(zip(*table.values(), strict=True), 1):
            for column, cell in enumerate(cells):
                write = sheet.write_string if isinstance(cell, str) else sheet.write
                write(row, column, cell, formats[column])
            sheet.write(row, len(table), 1000.125 + row)


@pytest.mark.slow
@settings(max_examples=60)
@given(typed_tables(), FLAGS, st.booleans())
def test_every_unprotected_value_is_released_as_stored_under_any_reading_flags(
    tmp_path_factory, table, flags, has_inline_text
):
    folder = tmp_path_factory.mktemp("typed")
    save_typed(folder / "a.xlsx", table, has_inline_text)
    run(folder / "a.xlsx", folder / "out", columns="pay", keep_total_rows=True, **flags)
    released = stored(folder / "out").to_pydict()
    assert sum(released.pop("pay")) == pytest.approx(
        sum(1001.125 + row for row in range(len(table["text"])))
    )
    assert released == table
    assert all(isinstance(cell, bool | None) for cell in released["boolean"])


def test_true_dates_keep_their_century_beside_dates_that_are_text(path, release_of):
    with_openpyxl(path, beside_pay(BORN, "05/03/21", "NA"))
    found = release_of(path, date_format="%d/%m/%y")
    assert found.columns["other"] == [BORN, date(2021, 3, 5), None]
    assert not found.about_input
    assert verify(path.with_name("out"), original=path).rows == 3
    with_openpyxl(path, as_pay(BORN, "06/03/69", "08/03/88"))
    assert release_of(path, date_format="%d/%m/%y").columns["pay"] == [date(1969, 3, 6)] * 3


def test_a_column_of_text_becomes_dates_only_in_the_given_format(path, release_of):
    cells = ["25/03/2021", "26/03/2021", "27/03/2021"]
    with_openpyxl(path, beside_pay(*cells))
    assert release_of(path).columns["other"] == cells
    assert release_of(path, date_format="%d/%m/%Y").columns["other"][0] == date(2021, 3, 25)


def test_whole_numbers_are_dates_only_where_they_are_protected(path, release_of):
    with_openpyxl(path, {"a": [["pay", "id"], *([n, n] for n in (20260131, 20260201, 20260202))]})
    found = release_of(path, date_format="%Y%m%d").columns
    assert found == {"pay": [date(2026, 2, 1)] * 3, "id": [20260131, 20260201, 20260202]}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.1", "1.10", "2"], ["1.1", "1.10", "2"]),
        ([1300, "1,200.5", "n/a"], [1300, 1200.5, None]),
        ([True, "false", None], [True, False, None]),
        (["a_x000D_", "_xD83D__xDE00_", "_x005F_x000D_"], ["a\r", "😀", "_x000D_"]),
        ([time(23), timedelta(hours=26), None], [timedelta(hours=23), timedelta(hours=26), None]),
    ],
)
def test_cells_are_released_as_they_are_stored(path, release_of, cells, values):
    found = release_of(with_openpyxl(path, beside_pay(*cells)))
    assert found.columns["other"] == values
    assert not found.about_input


@pytest.mark.parametrize(
    ("code", "number", "value"),
    [
        ("[h]:mm:ss.00", 9.58 / 86400, timedelta(seconds=9.58)),
        ("mm:ss.00", 9.58 / 86400, time(0, 0, 9, 580_000)),
        ("h:mm", 1.25, timedelta(hours=30)),
        ("h:mm", 46000.25, datetime(2025, 12, 9, 6)),
        ("yyyy-mm-dd", 99_999_999, 99_999_999),
        ("yyyy-mm-dd", 0, 0),
        ('0.0" days"', 1.5, 1.5),
    ],
)
def test_a_number_is_what_its_format_says_if_it_can_be(path, release_of, code, number, value):
    with_openpyxl(path, beside_pay(number, None, None), {"B2": code})
    assert release_of(path).columns["other"][0] == value


def test_a_date_in_a_built_in_east_asian_format_is_a_date(path, release_of):
    with_openpyxl(path, beside_pay(BORN, BORN, BORN), dict.fromkeys(["B2", "B3", "B4"], "mm-dd-yy"))
    assert release_of(rewrite(path, 'numFmtId="14"', 'numFmtId="31"')).columns["other"][0] == BORN


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ([1.1, "1.10", 2], ["1.1", "1.10", "2"]),
        ([12345, "01234", None], ["12345", "01234", None]),
        ([BORN, 99_999_999, None], ["1950-03-04", "99999999", None]),
        (
            [timedelta(seconds=9.58), "did not start", True],
            ["0:00:09.580000", "did not start", "True"],
        ),
    ],
)
def test_a_column_of_several_types_is_text_that_loses_nothing(path, release_of, cells, values):
    with_openpyxl(path, beside_pay(*cells), {"B3": "yyyy-mm-dd"})
    found = release_of(path)
    assert found.columns["other"] == values
    (warning,) = found.about_input
    assert "--text 'other'" in warning
    assert release_of(path, text="other") == (found.columns, [])


def test_a_code_among_protected_dates_is_refused_unquoted_until_it_is_missing(path, release_of):
    with_openpyxl(path, as_pay(BORN, 99_999_999, BORN, BORN), {"B3": "yyyy-mm-dd"})
    with pytest.raises(InputError, match=r"line 3.*holds a number.*--also-missing") as refusal:
        release_of(path)
    assert "9999" not in str(refusal.value)
    assert release_of(path, also_missing="99999999").columns["pay"] == [BORN, None, BORN, BORN]


def test_durations_can_be_protected(path, release_of):
    with_openpyxl(path, as_pay(time(1), timedelta(hours=26), time(3)))
    assert release_of(path).columns["pay"] == [timedelta(hours=10)] * 3


@pytest.mark.parametrize("amount", ["1,200.5", "1.200,5", "$1,200.50", " 1 200,5 € "])
def test_an_amount_that_is_text_is_read_as_in_csv(path, release_of, amount):
    with_openpyxl(path, as_pay(amount, 1000.125, 799.375))
    assert release_of(path).columns["pay"] == [1000] * 3


@pytest.mark.parametrize("calculation", ['<calcPr calcId="191029"/>', ""])
def test_a_formula_without_a_result_is_marked_whatever_the_workbook_says(
    path, release_of, calculation
):
    with_openpyxl(path, beside_pay("a", "=A3", "c"))
    found = release_of(rewrite(path, '<calcPr calcId="124519" fullCalcOnLoad="1" />', calculation))
    assert found.columns["other"] == ["a", "#UNCALCULATED!", "c"]
    assert "first in cell B3" in found.about_input[0]


def test_a_formula_whose_saved_result_is_zero_is_zero(path, release_of):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["pay", 9])
        sheet.write_formula("A3", "=A2-9", None, 0)
        sheet.write_formula("A4", "=A2/3", None, 3)
    assert release_of(path) == ({"pay": [4, 4, 4]}, [])


def test_zero_as_the_only_saved_result_is_read_with_a_warning(path, release_of):
    with_openpyxl(path, as_pay(9, "=B2-9", 3))
    found = release_of(rewrite(path, "</f><v />", "</f><v>0</v>"))
    assert found.columns["pay"] == [4, 4, 4]
    assert "They are read as 0" in found.about_input[0]


def test_a_formula_whose_result_is_empty_text_is_missing(path, release_of):
    with_openpyxl(path, as_pay(9, '=""', 3, 0))
    found = release_of(rewrite(path, '<c r="B3">', '<c r="B3" t="str">'))
    assert found.columns["pay"] == [4, None, 4, 4]
    assert not found.about_input


def test_an_unnamed_last_column_with_one_note_is_read(path, release_of):
    found = release_of(with_openpyxl(path, {"a": [["pay"], [1], [2, None, "check"], [6]]}))
    assert found.columns == {"pay": [3, 3, 3], "column_2": [None, "check", None]}
    assert "Column C" in found.about_input[0]
    assert release_of(path, drop="column_2") == ({"pay": [3, 3, 3]}, [])


def test_strict_open_xml_is_refused_by_that_name(path, release_of):
    with_xlsxwriter(path, as_pay(1, 2, 6))
    usual, strict = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    for part in ("spreadsheetml/2006/main", "officeDocument/2006/relationships"):
        rewrite(path, f"{usual}/{part}", f"{strict}/{part.replace('/2006', '')}")
    with pytest.raises(InputError, match=r"Strict Open XML.*Save it as"):
        release_of(path)


def test_all_bad_rows_of_a_sheet_are_named_at_once_by_line_and_row(path, release_of):
    rows = [["two\nlines", "pay"], ["a", 1], ["b", "?!"], ["c", 2], ["d", BORN], ["e", 6]]
    with pytest.raises(InputError, match=r"line 4 \(row 3\)") as refusal:
        release_of(with_openpyxl(path, {"a": rows}))
    lines = re.findall(r"--skip-line (\d+)", str(refusal.value))
    assert release_of(path, skip_line=lines).columns == {"two\nlines": list("ace"), "pay": [3] * 3}


def test_the_flags_about_rows_work_on_a_sheet(path, release_of):
    rows = [["id", "pay"], ["Who", "EUR"], ["a", 1], ["id", "pay"], [], ["b", 2], ["c", 6], ["?"]]
    with_openpyxl(path, {"a": rows})
    flags = {"skip_first": 1, "skip_repeated_headers": True, "skip_last": 1}
    assert release_of(path, **flags).columns == {"id": list("abc"), "pay": [3, 3, 3]}
    found = release_of(path, **flags, empty_rows="keep", column_name="1=who")
    assert found.columns == {"who": ["a", None, "b", "c"], "pay": [3, None, 3, 3]}
    with_openpyxl(path, {"a": [["a", 1], ["b", 2], ["c", 6]]})
    assert release_of(path, names="id,pay").columns == {"id": list("abc"), "pay": [3, 3, 3]}


def test_a_stray_space_does_not_split_a_stratum(path, release_of):
    with_openpyxl(path, beside_pay("North", "North ", " North"))
    assert release_of(path).columns["other"] == ["North", "North ", " North"]
    assert release_of(path, by="other").columns["other"] == ["North"] * 3


def test_a_flag_that_is_only_for_text_files_is_refused(path, release_of):
    with pytest.raises(InputError, match="--backslash-escapes is for CSV"):
        release_of(with_openpyxl(path, as_pay(1, 2, 6)), backslash_escapes=True)
