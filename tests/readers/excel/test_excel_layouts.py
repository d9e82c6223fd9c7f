"""Workbooks as people and libraries save them."""

import datetime
import re
import zipfile

import pyarrow.parquet as pq
import pytest
from workbooks import with_openpyxl, with_xlsxwriter

import microagg_dist
from microagg_dist import InputError

HEADER = ["town", "pay", "born", "seen", "rate", "zip"]
ROWS = [
    [town, pay, datetime.date(1990, 1, n + 1), datetime.datetime(2026, 1, 2, n), rate, f"0{n}123"]
    for n, (town, pay, rate) in enumerate(
        zip(
            ["Zürich", 'a "b"', "two\nlines", "x\ty", "Київ", "1,5"],
            [1.125, 2.125, 3.125, 10.125, 20.125, 30.125],
            [1 / 3, 1e-7, 2.0, 1234.5, -0.25, 1e20],
            strict=True,
        )
    )
]
CLEAN = dict(zip(HEADER, map(list, zip(*ROWS, strict=True)), strict=True))
CLEAN["pay"] = [2.125] * 3 + [20.125] * 3


def release(path, **settings):
    out = path.with_name("out")
    microagg_dist.run(path, out, columns="pay", overwrite=True, **settings)
    microagg_dist.verify(out, original=path)
    return pq.read_table(out).to_pydict()


def with_pay(*cells):
    return [HEADER, *([row[0], cell, *row[2:]] for row, cell in zip(ROWS, cells, strict=True))]


@pytest.mark.parametrize("save", [with_openpyxl, with_xlsxwriter])
@pytest.mark.parametrize(
    "sheets",
    [
        {"a": [HEADER, *ROWS]},
        {"empty": [], "a": [["Wages in 2026"], [], HEADER, *ROWS]},
        {"a": [[], [], *([None, None, *row] for row in [HEADER, *ROWS])]},
        {"a": [HEADER, *ROWS[:2], [], *ROWS[2:], [], [None] * 9]},
    ],
    ids=["plain", "title", "offset", "gaps"],
)
def test_a_sheet_gives_the_clean_table_however_it_is_laid_out(path, save, sheets):
    assert release(save(path, sheets)) == CLEAN


def test_dates_counted_from_1904_inline_text_and_a_wrong_size_change_nothing(path):
    first = with_xlsxwriter(
        path.with_name("b.xlsx"), {"a": [HEADER, *ROWS]}, date_1904=True, constant_memory=True
    )
    with zipfile.ZipFile(first) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'ref="A1:F7"', b'ref="A1:B4"'))
    assert release(path) == CLEAN


def test_one_of_several_sheets_must_be_named(path):
    with_openpyxl(path, {"Notes": [["Confidential"]], "Data": [HEADER, *ROWS]})
    for sheet in (None, "data"):
        with pytest.raises(InputError, match="--sheet with one of 'Notes', 'Data'"):
            release(path, sheet=sheet)
    assert release(path, sheet="Data") == CLEAN
    plan = microagg_dist.run(path, path.with_name("b"), columns="pay", sheet="Data", dry_run=True)
    assert plan.detected["sheet"] == "Data"


@pytest.mark.parametrize("total", [66.75, "=SUM(B2:B7)"])
def test_a_total_row_is_refused_until_it_is_left_out(path, total):
    with_xlsxwriter(path, {"a": [HEADER, *ROWS, ["Total", total]]})
    with pytest.raises(InputError, match="--skip-last"):
        release(path)
    assert release(path, skip_last=1) == CLEAN


@pytest.mark.parametrize("cell", ["#DIV/0!", "see note"])
def test_an_error_or_text_among_the_numbers_is_refused_with_its_row(path, cell):
    with_openpyxl(path, {"a": with_pay(1, 2, cell, 3, 4, 5)})
    with pytest.raises(InputError, match=r"(?s)a\.xlsx.*--also-missing"):
        release(path)
    assert release(path, also_missing=cell)["pay"] == [3, 3, None, 3, 3, 3]


@pytest.mark.parametrize("save", [with_openpyxl, with_xlsxwriter])
def test_a_formula_that_was_never_calculated_is_neither_zero_nor_missing(path, save):
    with pytest.raises(InputError, match="never calculated, first in cell B4"):
        release(save(path, {"a": with_pay(1, 2, "=1+2", 3, 4, 5)}))


def test_a_number_stored_as_text_needs_its_decimal_mark_if_that_is_in_doubt(path):
    with_openpyxl(path, {"a": with_pay(1.5, 1.5, "1.500", 3000, "3000", 3000)})
    with pytest.raises(InputError, match="--decimal-mark"):
        release(path)
    assert release(path, decimal_mark=".")["pay"][:3] == [1.5] * 3
    assert release(path, decimal_mark=",")["pay"][:3] == [501] * 3


@pytest.mark.slow
def test_a_sheet_that_cannot_fit_is_refused_with_the_memory_that_would_do(path):
    with_xlsxwriter(
        path, {"a": [["pay", "note"], *([n, f"{n}" + "x" * 2000] for n in range(3000))]}
    )
    with pytest.raises(InputError, match="held whole") as refusal:
        microagg_dist.run(path, path.with_name("out"), columns="pay", memory="400MB")
    memory = re.search(r"--memory (\w+)", str(refusal.value))[1]
    assert len(release(path, memory=memory)["pay"]) == 3000


def test_a_workbook_that_is_cut_short_is_refused_by_name(path):
    path.write_bytes(with_openpyxl(path, {"a": [HEADER, *ROWS]}).read_bytes()[:-200])
    with pytest.raises(InputError, match=r"a\.xlsx is cut short"):
        release(path)


def test_numbers_with_the_17_digits_that_excel_stores_stay_numbers(path):
    first = with_openpyxl(path.with_name("b.xlsx"), {"a": [["pay", "rate"], *[[1, 0.125]] * 3]})
    with zipfile.ZipFile(first) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b">0.125<", b">0.30000000000000004<"))
    assert release(path)["rate"] == [0.1 + 0.2] * 3
