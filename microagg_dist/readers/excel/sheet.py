"""A sheet's rows in memory, as the CSV reader's checks take them.

Its lines are those that it would have as text: a row has one more for each line break in its cells.
"""

import pickle
import re
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import islice, takewhile
from typing import NamedTuple, Self

import msgspec
import numpy as np

from microagg_dist.columns.arrays import texts
from microagg_dist.readers.csv.dates import pattern_of
from microagg_dist.readers.csv.header import trimmed
from microagg_dist.readers.csv.lines import Block, Extent, partly_left_out
from microagg_dist.readers.csv.rows import Rows
from microagg_dist.readers.csv.typed_cells import Value, spelled
from microagg_dist.readers.excel.workbook import Cell, Formula, Merged, StoredRow, Workbook
from microagg_dist.settings.declarations import CsvOptions

UNCALCULATED = "#UNCALCULATED!"
_PACKED_ROWS = 256
_CELL_BYTES = 8
_BLOCKS_PER_BUDGET = 64  # a cell is a Python object first, and then part of several arrays


class Row(NamedTuple):
    number: int  # as Excel shows it
    line: int
    next_line: int
    cells: dict[int, Cell]  # by position among the columns that have cells


class Sheet:
    """Held whole, as only its end tells which cells are merged and which columns are used."""

    def __init__(self, book: Workbook, title: str | None) -> None:
        self.title, reader = book.choose(title)
        rows = reader.rows()
        self._packed = []
        while some := list(islice(rows, _PACKED_ROWS)):
            self._packed.append(zlib.compress(pickle.dumps(some), 1))
        self.merged = sorted(reader.merged, key=lambda one: one.first_row)
        are_zeros_doubtful = book.asks_for_calculation and not reader.has_results
        # XlsxWriter cannot calculate, and stores 0 for each formula whose result it is not told.
        are_placeholders = are_zeros_doubtful and book.is_from_xlsxwriter
        self._results: dict[Formula, Cell] = {
            Formula.WITHOUT_RESULT: UNCALCULATED,
            Formula.ZERO: UNCALCULATED if are_placeholders else 0,
        }
        self.uncalculated: tuple[int, int] | None = None  # the first one's row and column
        self.has_doubtful_zeros = False
        used: set[int] = set()
        for number, cells, _ in self._shown_rows():
            used.update(cells)
            for column, cell in cells.items():
                if not isinstance(cell, Formula):
                    continue
                if self._results[cell] == UNCALCULATED:
                    self.uncalculated = self.uncalculated or (number, column)
                else:
                    self.has_doubtful_zeros = are_zeros_doubtful
        self.columns = sorted(used)  # the number of the column at each position

    def rows(self) -> Iterator[Row]:
        """Every row down to the last that has cells, also the empty ones."""
        position_of = {column: position for position, column in enumerate(self.columns)}
        next_number = line = 1
        for number, stored, breaks in self._shown_rows():
            for empty in range(next_number, number):
                yield Row(empty, line, line + 1, {})
                line += 1
            cells = {
                position_of[column]: self._results[cell] if isinstance(cell, Formula) else cell
                for column, cell in stored.items()
            }
            yield Row(number, line, line + 1 + breaks, cells)
            next_number = number + 1
            line += 1 + breaks

    def _shown_rows(self) -> Iterator[tuple[int, StoredRow, int]]:
        """The rows that have cells of their own, each with its number and its line breaks.

        A merged cell's value is in each of its rows, but only in its first column: spread sideways,
        a protected value would be released in its neighbour. What is stored under it is not read.
        """
        waiting = self.merged[::-1]
        open_ranges: dict[Merged, Cell | Formula | None] = {}
        for number, stored in self._stored_rows():
            while waiting and waiting[-1].first_row <= number:
                merged = waiting.pop()
                is_first_row = merged.first_row == number
                open_ranges[merged] = stored.get(merged.first_column) if is_first_row else None
            open_ranges = {one: cell for one, cell in open_ranges.items() if one.last_row >= number}
            own = _uncovered(stored, number, open_ranges) if open_ranges else stored
            if not own:
                continue  # a record that is merged over two rows is still one record
            breaks = sum(cell.count("\n") for cell in own.values() if isinstance(cell, str))
            shared = {
                one.first_column: cell for one, cell in open_ranges.items() if cell is not None
            }
            yield number, own | shared, breaks

    def _stored_rows(self) -> Iterator[tuple[int, StoredRow]]:
        for packed in self._packed:
            yield from pickle.loads(zlib.decompress(packed))


def _uncovered(cells: StoredRow, number: int, ranges: Iterable[Merged]) -> StoredRow:
    """The cells of this row without those under the ranges, which do not overlap."""
    ordered = sorted(ranges)

    def is_covered(column: int) -> bool:
        place = bisect_right(ordered, column, key=lambda one: one.first_column) - 1
        if place < 0 or ordered[place].last_column < column:
            return False
        return (ordered[place].first_row, ordered[place].first_column) != (number, column)

    return {column: cell for column, cell in cells.items() if not is_covered(column)}


def _as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else spelled(cell)


def _is_blank(row: Row) -> bool:
    return all(isinstance(cell, str) and cell.isspace() for cell in row.cells.values())


class SheetSample:
    """The first lines of a sheet, as a `header.Sample`."""

    flags = "--sheet or --skip-rows"

    def __init__(self, sheet: Sheet, lines: int) -> None:
        first_rows = takewhile(lambda row: row.line <= lines, sheet.rows())
        self.rows = {row.line - 1: row for row in first_rows}
        self._width = len(sheet.columns)
        self._lines = max((row.next_line - 1 for row in self.rows.values()), default=0)

    def __len__(self) -> int:
        return self._lines

    def row(self, line: int) -> tuple[list[str], int]:
        cells = [""] * self._width
        if line not in self.rows:
            return cells, line + 1
        for position, cell in self.rows[line].cells.items():
            cells[position] = trimmed(_as_text(cell).replace("\r\n", "\n"))
        return cells, self.rows[line].next_line - 1

    def may_have_header(self, line: int) -> bool:
        return True


@dataclass(frozen=True)
class SheetBlock(Block):
    rows: list[Row]

    @classmethod
    def of(cls, rows: list[Row], end_line: int) -> Self:
        return cls(np.array([*(row.line for row in rows), end_line]), rows)

    @property
    def size(self) -> int:
        return sum(map(_size, self.rows))

    def part(self, start: int, stop: int) -> Self:
        return type(self)(self.lines[start : stop + 1], self.rows[start:stop])


def _size(row: Row) -> int:
    return sum(len(cell) if isinstance(cell, str) else _CELL_BYTES for cell in row.cells.values())


@dataclass(frozen=True)
class SheetSource:
    """The rows below a sheet's header, as a `source.RowSource`."""

    sheet: Sheet
    label: str
    name: str
    extent: Extent
    width: int
    protected: frozenset[int]  # the positions of these columns
    keys: frozenset[int]  # and of those in which a stray space must not split a stratum or a unit
    options: CsvOptions
    budget: int

    def place(self, line: int) -> str:
        number = next((row.number for row in self.sheet.rows() if line < row.next_line), line)
        return f"{self.label}, line {line}" + (f" (row {number})" if number != line else "")

    def starting_at(self, line: int) -> Self:
        return replace(self, extent=msgspec.structs.replace(self.extent, first_line=line))

    def blocks(self) -> Iterator[SheetBlock]:
        held: list[Row] = []
        size = 0
        end_line = self.extent.first_line
        for row in self.sheet.rows():
            if row.line < self.extent.first_line:
                continue
            is_left_out = self._is_left_out(row)
            if held and (is_left_out or size > self.budget // _BLOCKS_PER_BUDGET):
                yield SheetBlock.of(held, row.line)
                held = []
                size = 0
            if not is_left_out:
                held.append(row)
                size += _size(row) + _CELL_BYTES * self.width
            end_line = row.next_line
        yield SheetBlock.of(held, end_line)

    def _is_left_out(self, row: Row) -> bool:
        if any(first <= row.line <= last for first, last in self.extent.left_out):
            return True
        for span in self.extent.left_out:
            if row.line < span[0] < row.next_line:
                raise partly_left_out(self.label, span, (row.line, row.next_line - 1))
        return False

    def is_blank(self, block: SheetBlock, row: int) -> bool:
        return _is_blank(block.rows[row])

    def split(self, block: SheetBlock) -> Rows:
        keeps_empty_rows = self.options.empty_rows == "keep"
        rows = [row for row in block.rows if not self._repeats_header(row)]
        empty_rows = sum(map(_is_blank, rows))
        rows = [row for row in rows if keeps_empty_rows or not _is_blank(row)]
        text = [[""] * len(rows) for _ in range(self.width)]
        typed: list[list[Value | None]] = [[None] * len(rows) for _ in range(self.width)]
        for place, row in enumerate(rows):
            for position, cell in row.cells.items():
                if not isinstance(cell, str):
                    cell = self._meant_as_text(cell, position) or cell
                if isinstance(cell, str):
                    text[position][place] = cell.strip() if position in self.keys else cell
                else:
                    typed[position][place] = cell
        return Rows(
            columns=list(map(texts, text)),
            lines=np.array([row.line for row in rows], np.int64),
            filled=np.flatnonzero([not _is_blank(row) for row in rows]),
            empty_rows=empty_rows,
            typed=typed,
        )

    def _repeats_header(self, row: Row) -> bool:
        names = self.extent.repeated_header
        cells = (trimmed(_as_text(row.cells.get(place, ""))) for place in range(len(names)))
        return bool(names) and all(map(str.__eq__, cells, names))

    def _meant_as_text(self, cell: Value, position: int) -> str | None:
        """The text of a typed cell that the options name, as a missing code or as a date.

        20260325 is a date only in a protected column, where as a number it would be averaged wrong.
        """
        options = self.options
        may_be_date = options.date_format and position in self.protected and type(cell) is int
        if may_be_date and re.fullmatch(self._date_pattern, str(cell)):
            return str(cell)
        if not self._codes:
            return None
        spellings = [spelled(cell)]
        if isinstance(cell, float):
            spellings.append(spellings[0].replace(".", options.decimal_mark or "."))
        if isinstance(cell, datetime) and "%Y" in (layout := options.date_format or ""):
            spellings.append(cell.strftime(layout))
        return next(filter(self._codes.__contains__, spellings), None)

    @cached_property
    def _codes(self) -> frozenset[str]:
        return frozenset((*(self.options.missing or ()), *self.options.also_missing))

    @cached_property
    def _date_pattern(self) -> str:
        return pattern_of(self.options.date_format or "")
