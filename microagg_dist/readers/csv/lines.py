"""Where a table's rows are, in a text file or a sheet: messages and flags name them by line."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from microagg_dist.errors import InputError

Integers = NDArray[np.int64]
Span = tuple[int, int]  # a first and a last line, counted from 1

MAX_FAULTS = 100  # past this many, rows are better mended than left out one by one


class RowError(InputError):
    """A fault that leaving out one row would get past. `caution` says what that would risk."""

    def __init__(self, message: str, lines: Span = (0, 0), caution: str = "") -> None:
        super().__init__(message)
        self.lines = lines
        self.caution = caution


class Extent(Struct, frozen=True, kw_only=True):
    """Which lines hold the records."""

    skipped_lines: int  # above the header
    first_line: int  # below the header and the rows of --skip-first, counted from 1
    labels_line: int | None = None  # where the rows begin that --skip-first leaves out
    end_line: int | None = None  # where the rows begin that --skip-last leaves out
    left_out: tuple[Span, ...] = ()  # by --skip-line
    repeated_header: tuple[str, ...] = ()  # rows with these cells are left out


@dataclass(frozen=True)
class Block(ABC):
    """Consecutive rows that are not yet split into columns."""

    lines: Integers  # the line on which each row starts, and the one below the last row

    def __len__(self) -> int:
        return len(self.lines) - 1

    @property
    @abstractmethod
    def size(self) -> int:
        """About how many bytes the cells have."""

    @abstractmethod
    def part(self, start: int, stop: int) -> Self:
        """The rows from `start` up to, and without, `stop`."""

    def above(self, line: int) -> Self:
        """The rows that end above this line."""
        return self.part(0, max(self._row_at(line), 0))

    def first_row_from(self, line: int) -> int:
        """The number of the first row that starts on this line or below it."""
        return min(int(self.lines.searchsorted(line)), len(self))

    def lines_around(self, line: int) -> Span:
        """The lines of the row that has this one."""
        row = self._row_at(line)
        return int(self.lines[row]), int(self.lines[row + 1]) - 1

    def _row_at(self, line: int) -> int:
        return int(self.lines.searchsorted(line, side="right")) - 1


def partly_left_out(label: str, given: Span, row: Span) -> InputError:
    """The refusal of a --skip-line that begins inside a row."""
    return InputError(
        f"{label}, line {given[0]} is inside a row. To leave that out, give --skip-line "
        f"{row[0]}-{max(given[1], row[1])} instead."
    )
