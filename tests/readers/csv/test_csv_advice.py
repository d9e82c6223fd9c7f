"""Each refusal's advice is taken from its message and given to the command as it stands."""

import re
import shlex
from datetime import UTC, date, datetime

import msgspec
import pytest
from releases import stored

from microagg_dist import InputError, run, verify
from microagg_dist.readers.csv import Roles, blocks
from microagg_dist.settings.declarations import SETTINGS, CsvOptions
from microagg_dist.settings.parser import parse_settings

ROWS = "a,10\nb,20\nc,60\n"
TABLE = {"n": ["a", "b", "c"], "x": [10, 20, 60]}
JOSE = {"n": ["José", "b", "c"], "x": [10, 20, 60]}


def followed(message, flags, **filled):
    """The settings that the message spells out for these flags, or leaves to the user to fill."""
    given = {}
    for flag in flags.split():
        key = flag[2:].replace("-", "_")
        found = re.search(rf"{flag}(?![-\w])(?:[ =]('[^']*'|\S+))?", message)
        assert found, message
        if SETTINGS[key].kind is bool:
            given[key] = True
        elif key in filled:
            given[key] = filled[key]
        else:
            value = shlex.split(found[1].rstrip(".,"))[0]
            given[key] = int(value) if SETTINGS[key].kind is int else value
    return given


def as_options(given):
    options = parse_settings({"input": "in", "columns": ["x"], **given}).csv
    return {key: getattr(options, key) for key in CsvOptions.__struct_fields__}


CASES = {
    "labels": ("n,x\nName,Income in 2019\n" + ROWS, "--skip-first", TABLE),
    "two rows of labels": ('n,x\nWho,x\n"{""Id"":1}","{""Id"":2}"\n' + ROWS, "--skip-first", TABLE),
    "a short row of units": ("n,x\n(euros)\n" + ROWS, "--skip-first", TABLE),
    "dashes": ("n,x\n-,-\n" + ROWS, "--skip-first", TABLE),
    "a total first": ("n,x\nTotal,90\n" + ROWS, "--skip-first", TABLE),
    "a total last": (f"n,x\n{ROWS}All,90\n", "--skip-last", TABLE),
    "closing notes": (f"n,x\n{ROWS}\nSource: us\nSee a, b, c\n", "--skip-last", TABLE),
    "a closing text": (f"n,x\n{ROWS}Checked,by Ann\n", "--skip-last", TABLE),
    "a short row": ("n,x\na,10\nNorth\nb,20\nc,60\n", "--skip-line", TABLE),
    "a long row": ('n,x\na,10\n"d\ne",1,5\nb,20\nc,60\n', "--skip-line", TABLE),
    "a bad cell": ("n,x\na,10\nb,20\nd,ten\nc,60\n", "--skip-line", TABLE),
    "an open quote": ('n,x\na,10\n"d,5\nb,20\nc,60\n', "--skip-line", TABLE),
    "a stray quote": ('n,x\na,10\n"d,5\n"b",20\n"c",60\n', "--skip-line", TABLE),
    "plain quotes": ('n,x\n"a,10\nb,20\n', "--quote", {"n": ['"a', "b"], "x": [10, 20]}),
    "lines like rows": ('x,n\n1,"a\n2,b"\n', "--quoted-newlines", {"x": [1], "n": ["a\n2,b"]}),
    "a repeated header": (
        "n,x\na,10\n\ufeffn,x\nb,20\nn,x\nc,60\n",
        "--skip-repeated-headers",
        TABLE,
    ),
    "records above": ("z,5\nn,x\n" + ROWS, "--skip-rows", TABLE),
    "a stray byte last": (b"n,x\nJos\xc3\xa9,10\nb\xa0,20\nc,60\n", "--allow-stray-bytes", JOSE),
    "a stray byte first": (b"n,x\xa0\nJos\xc3\xa9,10\nb,20\nc,60\n", "--allow-stray-bytes", JOSE),
    "an undefined byte": (
        b"n,x\nJos\xe9,10\nb\x81,20\n",
        "--allow-stray-bytes",
        {"n": ["José", "b\ufffd"], "x": [10, 20]},
    ),
    "zero bytes": (f"n,x\n{ROWS}\0\0\0", "--allow-stray-bytes", TABLE),
    "escapes": (
        'n,x\n"say \\"a,b\\"",1\n"c:\\\\",2\n\\\\host,\\N\n',
        "--backslash-escapes",
        {"n": ['say "a,b"', "c:\\", "\\\\host"], "x": [1, 2, None]},
    ),
    "an escape last": ('x,n\n1,"5\\""\n', "--backslash-escapes", {"x": [1], "n": ['5"']}),
    "trailing cells": (
        "x,n,m\n1,a\n2\n4,b,c\n",
        "--pad-rows",
        {"x": [1, 2, 4], "n": ["a", None, "b"], "m": [None, None, "c"]},
    ),
    "a further cell": (
        "x,n\n1,a\n2,b,c\n",
        "--pad-rows --column-name",
        {"x": [1, 2], "n": ["a", "b"], "NAME": [None, "c"]},
    ),
    "an unnamed cell": ("x,\n1,\n2,c\n", "--column-name", {"x": [1, 2], "NAME": [None, "c"]}),
    "an unnamed last column": (
        "x;n\n1;a;b\n",
        "--column-name",
        {"x": [1], "n": ["a"], "NAME": ["b"]},
    ),
    "bare row names": ("n\tx\nr\ta\t5\n", "--row-names", {"column_1": ["r"], "n": ["a"], "x": [5]}),
    "a name twice": ("x,x\n1,2\n", "--column-name", {"x": [1], "NAME": [2]}),
    "an error": ("n,x\na,1\nb,#DIV/0!\n", "--also-missing", {"n": ["a", "b"], "x": [1, None]}),
    "two signs": ("x\n$1\nUS$2\n", "--currency", {"x": [1, 2]}),
    "a mark": ('x,n\n"1,234",a\n', "--decimal-mark", {"x": [1234], "n": ["a"]}),
    "an order": ("x\n03/04/2026\n", "--date-format", {"x": [date(2026, 4, 3)]}),
    "some zones": (
        "x\n2026-03-25 11:00+01:00\n2026-03-25 10:00\n",
        "--assume-utc",
        {"x": [datetime(2026, 3, 25, 10, tzinfo=UTC)] * 2},
    ),
    "no header": (ROWS.replace(",", ";"), "--names", TABLE),
    "another script": (
        "n,x\nМосква,1\n".encode("cp1251"),
        "--encoding",
        {"n": ["Москва"], "x": [1]},
    ),
    "another separator": ('n§x\n"a§b"§1\n', "--separator", {"n": ["a§b"], "x": [1]}),
}
FILLED = {"names": "n,x", "date_format": "%d/%m/%Y", "encoding": "cp1251", "separator": "§"}


@pytest.mark.parametrize("budget", [1, 1 << 22])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_following_a_refusals_advice_gives_the_right_table(read, case, budget):
    text, flags, table = CASES[case]
    given = followed(read.refusal(text, budget=budget), flags, **FILLED)
    assert read(text, budget=budget, **as_options(given)).to_pydict() == table


@pytest.mark.parametrize("case", ["labels", "a long row", "no header", "a stray byte last"])
def test_the_advice_gives_a_release_that_verifies(tmp_path, case):
    text, flags, table = CASES[case]
    source, output = tmp_path / "in.csv", tmp_path / "out"
    source.write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(InputError) as refusal:
        run(source, output, columns=["x"])
    run(source, output, columns=["x"], **followed(str(refusal.value), flags, **FILLED))
    assert stored(output).to_pydict() == {"n": table["n"], "x": [30] * 3}
    assert verify(output, original=source).rows == 3


def test_files_that_spell_numbers_differently_are_read_each_in_its_way(read):
    files = "x;y\n2.5;1\n", "x;y\n1,5;1\n"
    given = followed(read.refusal(*files), "--mixed-files")
    assert read(*files, **given)["x"].to_pylist() == [2.5, 1.5]


def test_a_time_that_nanoseconds_do_not_reach_can_be_missing(read):
    text = "x\n1970-01-01 00:00:00.000000007\n9999-12-31\n"
    assert "--also-missing" in read.refusal(text)
    assert read(text, also_missing=("9999-12-31",))["x"].cast("int64").to_pylist() == [7, None]


def test_a_header_among_its_records_is_passed_over(read):
    text = "1,10\nid,x\n2,20\n"
    given = followed(read.refusal(text), "--names --skip-repeated-headers", names="id,x")
    assert read(text, **as_options(given)).to_pydict() == {"id": [1, 2], "x": [10, 20]}


def test_a_skipped_line_is_honoured_or_refused(read):
    text = 'n,x\n"a\nb",1\nc,2\n'
    assert "--skip-line 2-3" in read.refusal(text, skip_line=("3",))
    assert "past the end" in read.refusal(text, skip_line=("5",))
    assert "--skip-rows" in read.refusal(text, skip_line=("1",))
    assert "FILE:4" in read.refusal(text, text, skip_line=("4",))
    assert read(text, text, skip_line=("file1.csv:2-3",))["x"].to_pylist() == [1, 2, 2]


def test_a_line_past_the_limit_of_a_row_can_be_left_out(read, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_ROW_BYTES", 500)
    text = f"n,x\n{ROWS}{'d' * 5000},1\n"
    given = as_options(followed(read.refusal(text, budget=1), "--skip-line"))
    assert read(text, budget=1, **given).to_pydict() == TABLE


def test_a_file_that_loses_a_record_to_the_others_first_row_is_named(read):
    read(*(f"n,x\n{first}{ROWS}" for first in ("Who,Euros\n", "All,90\n", "")), skip_first=1)
    (warning,) = read.conversion.warnings
    assert "file2.csv, line 2 looks like a record" in warning.text


def test_naming_the_protected_column_does_not_make_a_record_the_header(read):
    assert read("n,wage\n" + ROWS, column_name=("2=x",)).to_pydict() == TABLE
    text = "n,2019\n" + ROWS
    given = followed(read.refusal(text, column_name=("2=x",)), "--skip-rows")
    assert read(text, column_name=("2=x",), **given).to_pydict() == TABLE


def test_too_few_names_are_refused(read):
    assert "--names" in read.refusal("1,5\n2,5\n", names=("x",))
    assert "--names" in read.refusal("a,b,5\n", names=("n", "x"))


@pytest.mark.parametrize("separator", " \t,;")
def test_the_row_names_of_r_are_the_first_column(read, separator):
    table = read('"n" "x"\n"1" "a" 10\n"2" "b" NA\n'.replace(" ", separator))
    assert table.to_pydict() == {"column_1": [1, 2], "n": ["a", "b"], "x": [10, None]}


def test_numbers_split_in_every_row_are_not_taken_for_row_names(read):
    assert "one cell more" in read.refusal('"n","x"\n"Ann",1,234\n"Bo",2,345\n')


def test_a_declared_separator_beyond_ascii_is_read(read):
    assert read("sep=¦\nn¦x\n" + ROWS.replace(",", "¦")).to_pydict() == TABLE


def test_dollars_with_a_comma_are_thousands(read):
    assert read('n,x\na,"$65,548"\n')["x"].to_pylist() == [65548]
    assert "--decimal-mark" in read.refusal('n,x\na,"65,548 €"\n')


@pytest.mark.parametrize(
    ("cell", "other", "value"),
    [
        ("5,239", "1,300.75", 5239),
        ("5,239", "1.300,75", 5.239),
        ("03/04/2026", "04/25/2026", date(2026, 3, 4)),
    ],
)
def test_other_columns_settle_an_unprotected_one(read, cell, other, value):
    assert read(f'x,y,z\n1,"{cell}","{other}"\n')["y"].to_pylist() == [value]
    assert not read.conversion.warnings


@pytest.mark.parametrize("cell", ["5,239", "03/04/2026"])
def test_an_unprotected_column_that_nothing_settles_stays_text_with_a_warning(read, cell):
    text = f";x\n{cell};1\n"
    assert read(text)["column_1"].to_pylist() == [cell]
    (warning,) = read.conversion.warnings
    assert read(text, **as_options(followed(warning.text, "--text")))["column_1"].to_pylist() == [
        cell
    ]
    assert not read.conversion.warnings
    assert "column_1" in read.refusal(text, roles=Roles(("x", "column_1")))


def test_statas_missing_codes_are_missing_among_numbers_only(read):
    assert read.column("1", ".a", ".z", ".") == [1, None, None, None]
    assert read.column(".c", ".py", name="y") == [".c", ".py"]


def test_options_at_their_defaults_stay_out_of_the_footer():
    assert msgspec.json.encode(CsvOptions(skip_rows=1)) == b'{"skip_rows":1}'
