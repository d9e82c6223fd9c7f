"""Recognises rows that have the width of a record, but are a total, a note or a row of units.

Read as a record, a total would count toward k, and be averaged into the largest values. A total
is made of original values, so what is found here is told by its line and never quoted.
"""

import math
import re
from collections import deque
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from microagg_dist.readers.csv.column_types import DASHES, ColumnProfile, numbers_in
from microagg_dist.readers.csv.header import looks_numeric
from microagg_dist.readers.csv.lines import Integers
from microagg_dist.readers.csv.options import Roles
from microagg_dist.readers.csv.rows import Rows
from microagg_dist.settings.declarations import CsvOptions

_TOTAL = re.compile(
    r"\W*((grand|sub|overall)[ -]?)?(totals?|totaal|totale|totalt|sum|summe|summa|suma|somme"
    r"|gesamt(summe|ergebnis)?|insgesamt|razem|celkem|yhteensä|i alt|итого|合计|合計)\b",
    re.IGNORECASE,
)
_NOTE = re.compile(
    r"[*#©]|\(?\d+ (rows?|records?)\b|(sources?|notes?|quelle|fuente|fonte|bron)\s*:"
    r"|(end of|generated|exported|printed|created) ",
    re.IGNORECASE,
)
ROWS_KEPT = 100
LAST_ROWS = 5
_LABEL_COLUMNS = 8

_Row = tuple[int, list[str]]


class Suspect(NamedTuple):
    """A row that seems to be no record, and the column that shows it."""

    line: int
    sign: Literal["sum", "total", "note", "units"]
    column: str
    is_first: bool = False


class Subtotal(NamedTuple):
    """Of a column's values other than zero in some rows, under one decimal mark."""

    column: str
    mark: str
    total: float
    values: int


class Margins:
    """A table's first and last rows, and the sums of its protected columns and weights."""

    def __init__(self, columns: list[ColumnProfile], options: CsvOptions, roles: Roles) -> None:
        self._all_columns = columns
        self._options = options
        self._roles = roles
        self._first: list[_Row] = []
        self._last: deque[_Row] = deque(maxlen=ROWS_KEPT)
        self._sums: dict[tuple[str, str], _Sum] = {}  # by column and decimal mark

    @property
    def _columns(self) -> list[ColumnProfile]:
        needs_values = self._roles.needs_values
        return [c for c in self._all_columns if c.position < _LABEL_COLUMNS or needs_values(c.name)]

    def add(self, rows: Rows) -> None:
        """The columns must have observed these rows."""
        if len(self._first) < ROWS_KEPT:
            self._first += self._excerpt(rows, rows.filled[: ROWS_KEPT - len(self._first)])
        self._last += self._excerpt(rows, rows.filled[-ROWS_KEPT:])
        self.add_to_sums(rows)

    def add_to_sums(self, rows: Rows) -> None:
        for column in self._columns:
            if self._roles.needs_values(column.name):
                for mark, values in numbers_in(column, rows, self._options):
                    self._sums.setdefault((column.name, mark), _Sum()).add(values, rows.lines)

    def could_be_total_of(self, below: "Margins") -> bool:
        """Whether the only row that was added is worded as a total, or holds the others' sum."""
        if any(_TOTAL.match(cell) for _, cells in self._first for cell in cells):
            return True
        sums = {(one.column, one.mark): one.total for one in below.subtotals()}
        return any(
            values and math.isclose(total, sums.get((column, mark), 0), rel_tol=1e-3)
            for column, mark, total, values in self.subtotals()
        )

    def subtotals(self) -> list[Subtotal]:
        return [Subtotal(*key, *one.whole()) for key, one in self._sums.items()]

    def add_subtotals(self, subtotals: list[Subtotal], line: int) -> None:
        """Of rows from this line on, which are neither among the first nor among the last.

        Their largest value stays unknown, so that a sum may be suspected too readily.
        """
        for column, mark, total, values in subtotals:
            self._sums.setdefault((column, mark), _Sum()).add_between(total, values, line)

    def _excerpt(self, rows: Rows, which: Integers) -> list[_Row]:
        columns = [rows.shown(column.position, which) for column in self._columns]
        lines = rows.lines[which].tolist()
        return [(line, cells) for line, *cells in zip(lines, *columns, strict=True)]

    def suspects(self) -> list[Suspect]:
        """Those of the first and the last rows that seem to be no records, from the top down."""
        found = [Suspect(self._first[0][0], "units", "", True)] if self._starts_with_units() else []
        known = dict([*self._first, *self._last])
        judged = dict([*self._first[:1], *list(self._last)[-LAST_ROWS:]])
        for line, cells in judged.items():
            others = [row for other, row in known.items() if other != line]
            is_first = line == self._first[0][0]
            for place, column in enumerate(self._columns):
                if not others or not cells[place] or column.name in self._options.text:
                    continue
                sign = self._worded_as(cells, place, others, is_first)
                if sign is None and self._is_sum(line, cells, column, others):
                    sign = "sum"
                if sign:
                    found.append(Suspect(line, sign, column.name, is_first))
        return found

    def _starts_with_units(self) -> bool:
        rows = [cells for _, cells in self._first]
        if self._options.missing is not None or len(rows) < 2:
            return False
        marks = set(rows[0]) - {"", *self._options.also_missing}
        return bool(marks) and marks <= DASHES and not any(marks & set(row) for row in rows[1:])

    def _worded_as(
        self, cells: list[str], place: int, others: list[list[str]], is_first: bool
    ) -> Literal["sum", "total", "note"] | None:
        cell = cells[place]
        if any(row[place] == cell for row in others):
            return None  # a category
        is_odd = 2 * sum(looks_numeric(row[place]) for row in others) >= len(others)
        if total := _TOTAL.match(cell):
            only_word = not re.search(r"\w", cell[total.end() :])
            if only_word or is_odd or _has_gap(cells, others):
                return "total"
        is_alone = sum(map(bool, cells)) == 1 and not looks_numeric(cell) and not is_first
        if not is_alone or self._columns[place].name in self._roles.protected:
            return None
        records = [row[place] for row in others if sum(map(bool, row)) > 1]
        most_words = max((len(value.split()) for value in records), default=100)
        is_prose = len(cell.split()) > most_words + 2 or (is_odd and " " in cell)
        is_marked = _NOTE.match(cell) and not any(map(_NOTE.match, records))
        return "note" if is_prose or is_marked else None

    def _is_sum(
        self, line: int, cells: list[str], column: ColumnProfile, others: list[list[str]]
    ) -> bool:
        """Whether the row holds the sum of the others, and not by a likely accident."""
        keys = self._sums.keys() & {(column.name, mark) for mark in column.readings}
        sums = [self._sums[key] for key in keys]
        if not any(one.is_held_by(line, 1) for one in sums):
            return False
        own = (cell for at, cell in enumerate(cells) if all(row[at] != cell for row in others))
        has_telling_gap = len(others) > 3 and _has_gap(cells, others)
        if has_telling_gap or any(map(_TOTAL.match, own)):
            return True
        # Among very few values a sum is common, as in 1, 2, 3.
        least = 3 if line == self._last[-1][0] else 4
        return any(one.is_held_by(line, least) for one in sums)


def _has_gap(cells: list[str], others: list[list[str]]) -> bool:
    return any(not cell and all(row[at] for row in others) for at, cell in enumerate(cells))


class _Sum:
    """A column's first and last values other than zero, and the sum of those between."""

    def __init__(self) -> None:
        self._ends: dict[int, float] = {}  # by line
        self._sum = self._largest = 0.0
        self._count = 0

    def add(self, values: NDArray[np.float64], lines: Integers) -> None:
        counted = np.isfinite(values) & (values != 0)
        values = np.append(list(self._ends.values()), values[counted])
        lines = np.append(np.array(list(self._ends), np.int64), lines[counted])
        between = np.s_[1:-LAST_ROWS]
        with np.errstate(all="ignore"):
            self._sum += float(values[between].sum())
        self._largest = float(np.abs(values[between]).max(initial=self._largest))
        self._count += len(values[between])
        ends = (np.delete(array, between).tolist() for array in (lines, values))
        self._ends = dict(zip(*ends, strict=True))

    def whole(self) -> tuple[float, int]:
        return self._sum + sum(self._ends.values()), self._count + len(self._ends)

    def add_between(self, total: float, count: int, line: int) -> None:
        self._sum += total
        self._count += count
        if count and not self._ends:  # a later value must not be taken for the first
            self._ends[line] = 0.0
            self._count -= 1

    def is_held_by(self, line: int, least: int) -> bool:
        """Whether this line has the sum of at least `least` values: those above, or else below."""
        value = self._ends.get(line)
        others = {at: other for at, other in self._ends.items() if at != line}
        summed = [other for at, other in others.items() if at < line] or list(others.values())
        count = self._count + len(summed)
        if value is None or count < least:
            return False
        total = self._sum + sum(summed)
        size = abs(value)
        largest = max(self._largest, *map(abs, others.values()))
        if size > 2 * largest and abs(value - total) <= min(count / 2, size / 1000):
            return True  # the values were rounded after they had been added up
        # Gains and losses often add up to a small whole number by accident.
        is_unlikely = count > 3 and (size >= 1000 or size % 1 > 0)
        is_telling = least == 1 or size > largest or is_unlikely
        return is_telling and math.isclose(value, total, rel_tol=1e-9)
