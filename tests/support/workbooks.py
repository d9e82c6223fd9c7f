"""Workbooks as two libraries save them, and with their XML changed afterwards."""

import zipfile

import openpyxl
import xlsxwriter


def with_openpyxl(path, sheets, formats=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell, code in (formats or {}).items():
            sheet[cell].number_format = code
    book.save(path)
    return path


def with_xlsxwriter(path, sheets, **options):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"} | options) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


def rewrite(path, old, new):
    """Replace this text, which must occur, in the workbook's XML."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old.encode() in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old.encode(), new.encode()))
    return path


def merge(path, *ranges):
    """Merge cells, and leave what is stored under them, as LibreOffice can."""
    cells = "".join(f'<mergeCell ref="{one}"/>' for one in ranges)
    return rewrite(path, "</sheetData>", f"</sheetData><mergeCells>{cells}</mergeCells>")
