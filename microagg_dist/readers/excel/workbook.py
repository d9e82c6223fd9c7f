"""The cells of a workbook as its XML stores them.

openpyxl knows the formats, the calendar and the escapes. Its own stream of cells is not used: that
shows no merged cells, gives a formula or its result but not both, turns a number that is no date
into an error, and loses part of a text's escapes.
"""

import enum
import posixpath
import re
from collections.abc import Iterator
from datetime import date, datetime, time
from functools import cache, cached_property
from typing import NamedTuple
from xml.etree.ElementTree import Element, iterparse, parse
from zipfile import ZipFile

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601
from openpyxl.utils.escape import unescape

from microagg_dist.errors import InputError
from microagg_dist.readers.csv.typed_cells import Value

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_STRICT = "{http://purl.oclc.org/ooxml/spreadsheetml/main}"
_RELATION_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
_ROW, _CELL, _VALUE, _FORMULA = (f"{_MAIN}{tag}" for tag in ("row", "c", "v", "f"))
_TRUE = ("1", "true")
# These built-in formats are dates in East Asian and Thai versions, and openpyxl lacks them.
_LOCAL_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 79), 80, 81}
_XLSXWRITER_BUILD = "4505"
_MAX_ROWS = 1 << 20
_MAX_DURATION_DAYS = 10**8  # about what 64 bits of microseconds reach
_MAX_DAYS_OF_A_CLOCK = 366  # under a format such as h:mm, more than this is a date with its time


class Formula(enum.Enum):
    """A formula whose result is in doubt."""

    WITHOUT_RESULT = enum.auto()
    ZERO = enum.auto()  # which some libraries store for every formula


Cell = str | Value
StoredRow = dict[int, Cell | Formula]  # by column, counted from 1; without the empty cells


class Merged(NamedTuple):
    """A range of merged cells. Rows and columns are counted from 1."""

    first_column: int
    first_row: int
    last_column: int
    last_row: int


class _Format(enum.Enum):
    NUMBER = enum.auto()
    DATE = enum.auto()
    CLOCK = enum.auto()
    DURATION = enum.auto()


class _Sheet(NamedTuple):
    path: str
    is_visible: bool


class Workbook:
    def __init__(self, archive: ZipFile, label: str) -> None:
        self._archive = archive
        self._label = label
        (path,) = _of_type(self._relations(""), "officeDocument").values()
        book = self._parse(path)
        if book.tag.startswith(_STRICT):
            raise InputError(
                f"{label} is saved as Strict Open XML (OOXML), which is not read. Save it as an "
                "ordinary Excel Workbook (.xlsx)."
            )
        self._parts = self._relations(path)
        paths = _of_type(self._parts, "worksheet")
        self._sheets = {
            sheet.attrib["name"]: _Sheet(paths[key], sheet.get("state", "visible") == "visible")
            for sheet in book.iterfind(f"{_MAIN}sheets/{_MAIN}sheet")
            if (key := sheet.get(_RELATION_ID)) in paths
        }
        is_from_1904 = _attribute(book, "workbookPr", "date1904") in _TRUE
        self._epoch = MAC_EPOCH if is_from_1904 else WINDOWS_EPOCH
        self.asks_for_calculation = _attribute(book, "calcPr", "fullCalcOnLoad") in _TRUE
        self.is_from_xlsxwriter = (
            self.asks_for_calculation
            and _attribute(book, "fileVersion", "rupBuild") == _XLSXWRITER_BUILD
        )

    def choose(self, title: str | None) -> tuple[str, "SheetReader"]:
        """The sheet of this title, or else the only one that is neither hidden nor empty."""
        if title is None:
            titles = [name for name, sheet in self._sheets.items() if self._shows_cells(sheet)]
            problem = "has several sheets" if titles else "shows no sheet that has cells"
        else:
            titles = [title] if title in self._sheets else []
            problem = f"has no sheet {title!r}"
        if len(titles) == 1:
            return titles[0], SheetReader(self, self._sheets[titles[0]].path)
        listed = ", ".join(map(repr, titles or self._sheets))
        raise InputError(f"{self._label} {problem}. Give --sheet with one of {listed}.")

    def _shows_cells(self, sheet: _Sheet) -> bool:
        return sheet.is_visible and next(SheetReader(self, sheet.path).rows(), None) is not None

    def elements(self, path: str) -> Iterator[Element]:
        """The elements of a large part, each once it has ended."""
        with self._archive.open(path) as file:
            yield from (element for _, element in iterparse(file))

    def value_of(self, cell: Element) -> Cell | None:
        """None if no value is stored. An error such as #DIV/0! is its text."""
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            inline = cell.find(f"{_MAIN}is")
            return None if inline is None else _text_of(inline)
        stored = cell.findtext(_VALUE)
        if not stored:
            return stored if kind == "str" else None
        match kind:
            case "n":
                return self._number_or_time(_number(stored), cell.get("s", "0"))
            case "s":
                return self._strings[int(stored)]
            case "b":
                return stored in _TRUE
            case "d":
                return _iso_time(stored)
        return _decoded(stored)

    def _number_or_time(self, number: int | float, style: str) -> Value:
        """A number that is beyond the calendar stays a number, whatever its format."""
        shown_as = self._formats.get(style, _Format.NUMBER)
        is_day_zero = shown_as is _Format.DATE and number == 0
        if shown_as is _Format.NUMBER or (is_day_zero and self._epoch == WINDOWS_EPOCH):
            return number
        if is_day_zero:
            return datetime.combine(self._epoch, time())
        is_overrun = shown_as is _Format.CLOCK and not 0 <= number < 1
        is_duration = shown_as is _Format.DURATION or (is_overrun and number < _MAX_DAYS_OF_A_CLOCK)
        try:
            value: Value = from_excel(number, self._epoch, timedelta=is_duration)
        except (OverflowError, ValueError):
            return number
        return number if is_duration and abs(number) > _MAX_DURATION_DAYS else value

    @cached_property
    def _strings(self) -> list[str]:
        strings = []
        for path in _of_type(self._parts, "sharedStrings").values():
            for element in self.elements(path):
                if element.tag == f"{_MAIN}si":
                    strings.append(_text_of(element))
                    element.clear()
        return strings

    @cached_property
    def _formats(self) -> dict[str, _Format]:
        """What a number stands for, by the number of its cell's style."""
        formats = {}
        for path in _of_type(self._parts, "styles").values():
            styles = self._parse(path)
            codes = dict.fromkeys(_LOCAL_DATE_FORMATS, "yyyy-mm-dd") | BUILTIN_FORMATS
            for own in styles.iterfind(f"{_MAIN}numFmts/{_MAIN}numFmt"):
                codes[int(own.attrib["numFmtId"])] = own.get("formatCode", "")
            for number, style in enumerate(styles.iterfind(f"{_MAIN}cellXfs/{_MAIN}xf")):
                formats[str(number)] = _format_of(codes.get(int(style.get("numFmtId", 0)), ""))
        return formats

    def _parse(self, path: str) -> Element:
        with self._archive.open(path) as file:
            return parse(file).getroot()

    def _relations(self, path: str) -> dict[str, tuple[str, str]]:
        """The type and the path of each part that this one refers to, by its key."""
        folder, name = posixpath.split(path)
        found = {}
        for relation in self._parse(posixpath.join(folder, "_rels", f"{name}.rels")):
            target = posixpath.normpath(posixpath.join(folder, relation.attrib["Target"]))
            kind = posixpath.basename(relation.attrib["Type"])
            found[relation.attrib["Id"]] = (kind, target.lstrip("/"))
        return found


class SheetReader:
    """Reads a sheet once. `merged` and `has_results` are known when its rows have ended."""

    def __init__(self, book: Workbook, path: str) -> None:
        self._book = book
        self._path = path
        self.merged: list[Merged] = []
        self.has_results = False  # whether a formula has a result other than 0

    def rows(self) -> Iterator[tuple[int, StoredRow]]:
        """The rows that have cells, each with its number."""
        number = 0
        for element in self._book.elements(self._path):
            if element.tag == _ROW:
                above = number
                number = int(float(element.get("r", above + 1)))
                if not above < number <= max(_MAX_ROWS, above + 1):
                    raise ValueError("the rows are out of order")
                if cells := self._cells_of(element):
                    yield number, cells
                element.clear()
            elif element.tag == f"{_MAIN}mergeCell":
                self.merged.append(Merged(*map(int, range_boundaries(element.attrib["ref"]))))
                element.clear()

    def _cells_of(self, row: Element) -> StoredRow:
        cells: StoredRow = {}
        column = 0
        for cell in row.findall(_CELL):
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) if letters else column + 1
            value: Cell | Formula | None = self._book.value_of(cell)
            if cell.find(_FORMULA) is not None:
                value = self._result_of(cell, value)
            if value is not None and value != "":
                cells[column] = value
        return cells

    def _result_of(self, cell: Element, value: Cell | Formula | None) -> Cell | Formula:
        if value is None:
            return Formula.WITHOUT_RESULT
        if cell.get("t", "n") == "n" and cell.findtext(_VALUE) == "0":
            return Formula.ZERO if type(value) is int else value
        self.has_results = True
        return value


def _attribute(book: Element, tag: str, name: str) -> str | None:
    element = book.find(f"{_MAIN}{tag}")
    return None if element is None else element.get(name)


def _of_type(relations: dict[str, tuple[str, str]], wanted: str) -> dict[str, str]:
    return {key: path for key, (kind, path) in relations.items() if kind == wanted}


def _number(stored: str) -> int | float:
    """A whole number is an int, with every digit that is stored."""
    if stored.lstrip("-").isdigit() and -(2**63) <= int(stored) < 2**63:
        return int(stored)
    number = float(stored)
    return int(number) if number.is_integer() and abs(number) < 1e16 else number


def _iso_time(stored: str) -> Value:
    value = from_ISO8601(stored)
    timed: Value = datetime.combine(value, time()) if type(value) is date else value
    return timed


@cache
def _format_of(code: str) -> _Format:
    if not is_date_format(code):
        return _Format.NUMBER
    if is_timedelta_format(code):
        return _Format.DURATION
    fields = re.sub(r'".*?"|\[.*?\]|\\.', "", code.partition(";")[0]).lower()
    is_clock = re.search("[hs]", fields) and not re.search("[dy]", fields)
    return _Format.CLOCK if is_clock else _Format.DATE


def _text_of(element: Element) -> str:
    """A string, or its runs of different fonts. A guide to its pronunciation is no part of it."""
    parts = element.findall(f"{_MAIN}t") or element.findall(f"{_MAIN}r/{_MAIN}t")
    return "".join(_decoded(part.text or "") for part in parts)


def _decoded(text: str) -> str:
    """The text without escapes such as _x000D_, two of which may be one character."""
    if "_x" not in text:
        return text
    return str(unescape(text).encode("utf-16", "surrogatepass").decode("utf-16", "replace"))
