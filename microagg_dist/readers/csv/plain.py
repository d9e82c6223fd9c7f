"""The quick path: one compiled pass over a block of regular rows, for plainly spelled cells.

Most columns hold nothing but whole numbers, short decimals or ISO dates. Arrow's reader could
parse those, but it also takes 007, 0x1F and 1e5 for numbers and does not tell. This pass says which
spellings each column has, and has their values as a by-product. It decides nothing: any other
column, and any block with an empty or ragged row, takes the general path, with the same result.
Without this pass, a whole run on such columns takes about half as long again.
"""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import from_values
from microagg_dist.compiled.kernels import Array, inline, kernel
from microagg_dist.readers.csv.blocks import Dialect, TextBlock

# The spellings of a cell, as bits. A decimal like 1.234 may also be a number of thousands.
_EMPTY, _NA, _INTEGER, _DECIMAL, _AMBIGUOUS, _DATE, _OTHER = 1, 2, 4, 8, 16, 32, 64
_SHAPES = {_NA: "NA", _INTEGER: "9", _DECIMAL: "9.9", _AMBIGUOUS: "9.999", _DATE: "9999-99-99"}

_LEAST_BYTES = 1 << 15  # a small file is read sooner than the kernels are loaded
# Up to here the digits and their power of ten are exact, so their quotient is correctly rounded.
_MAX_DIGITS = 15
_POWERS = np.array([float(10**power) for power in range(_MAX_DIGITS + 1)])
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_STORED = {pa.date32(): np.int32, pa.int64(): np.int64, pa.float64(): np.float64}
_FEED, _SPACE, _MINUS, _ZERO, _N, _A, _DELETE = b"\n -0NA\x7f"


class PlainCells:
    """The cells of a block. Indexing gives a column as text, which is gathered only then."""

    def __init__(self, text: Array, rows: int, width: int, quote: int, mark: str) -> None:
        self.mark = mark
        self._text = text
        self._quote = quote
        self._borders = np.empty(rows * width + 1, np.int32)  # the byte before each cell
        self._values = np.empty((width, rows))
        self._spellings = np.zeros(width, np.int64)
        self._gathered: dict[int, pa.Array] = {}

    def fill(self, separator: int) -> bool:
        found = self._borders, self._values, self._spellings
        return _scan(self._text, separator, self._quote, ord(self.mark), *found)

    def __len__(self) -> int:
        return len(self._spellings)

    def __getitem__(self, position: int) -> pa.Array:
        if position not in self._gathered:
            before = self._borders[position : -1 : len(self)].copy()
            after = self._borders[position + 1 :: len(self)].copy()
            offsets = np.zeros(len(before) + 1, np.int32)
            data = np.empty(int((after - before).sum()), np.uint8)
            _gather(self._text, self._quote, before, after, offsets, data)
            buffers = pa.py_buffer(offsets), pa.py_buffer(data[: offsets[-1]])
            self._gathered[position] = pa.StringArray.from_buffers(len(before), *buffers)
        return self._gathered[position]

    def shapes(self, position: int, codes: Iterable[str]) -> list[str] | None:
        """A shape for each spelling in the column. None if a cell is not plain or may be a code."""
        met = int(self._spellings[position])
        if met & _OTHER or any(re.fullmatch(r"-?\d[-.,\d]*", code) for code in codes):
            return None
        return [shape.replace(".", self.mark) for bit, shape in _SHAPES.items() if met & bit]

    def values(self, position: int, kind: pa.DataType) -> pa.Array:
        """Of a column of plain cells, as int64, float64 or date32. Empty cells and NA are null."""
        values = self._values[position]
        valid = None
        if self._spellings[position] & (_EMPTY | _NA):
            valid = ~np.isnan(values)
            values = np.where(valid, values, 0)
        return from_values(values.astype(_STORED[kind]), kind, valid)


def scan(block: TextBlock, dialect: Dialect) -> PlainCells | None:
    """None if the block is not for the quick path."""
    rows = len(block)
    mark = "," if dialect.separator == ";" else "."
    if block.size < max(_LEAST_BYTES, rows * dialect.width):
        return None
    has_stand_ins = any(stand_in.encode() in block.text for stand_in in dialect.stand_ins)
    splits_numbers = {dialect.delimiter, dialect.quote} & {"-", mark}
    if dialect.repeated_header or has_stand_ins or splits_numbers:
        return None
    quote = ord(dialect.quote) if dialect.quote else -1
    cells = PlainCells(np.frombuffer(block.text, np.uint8), rows, dialect.width, quote, mark)
    return cells if cells.fill(ord(dialect.delimiter)) else None


@inline
def _byte(text: Array, at: int) -> int:
    return int(text[np.uint64(at)])  # an unsigned index spares the test for a negative one


@inline
def _digits(text: Array, at: int, number: int) -> tuple[int, int]:
    """Where the digits end, and `number` with them appended."""
    while _ZERO <= _byte(text, at) <= _ZERO + 9:
        number = number * 10 + (_byte(text, at) - _ZERO)
        at += 1
    return at, number


@inline
def _date(text: Array, at: int, year: int) -> tuple[int, int, float]:
    """As `_value`, from the dash after a year. Far years are left to the general path."""
    dash, month = _digits(text, at + 1, 0)
    if dash != at + 3 or _byte(text, dash) != _MINUS or not 1 <= month <= 12:
        return dash, _OTHER, np.nan
    end, day = _digits(text, dash + 1, 0)
    is_leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    length = _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (is_leap and month == 2)
    if end != dash + 3 or not 1 <= day <= length or not 1700 <= year <= 2200:
        return end, _OTHER, np.nan
    past = year - 1
    days = 365 * past + past // 4 - past // 100 + past // 400 - 719_162  # 1970 has day 0
    return end, _DATE, float(days + _DAYS_BEFORE[month - 1] + (is_leap and month > 2) + day - 1)


@inline
def _value(text: Array, start: int, mark: int) -> tuple[int, int, float]:
    """Where the plain value that starts here ends, its spelling, and the value."""
    is_negative = _byte(text, start) == _MINUS
    first = start + is_negative
    sign = -1.0 if is_negative else 1.0
    at, number = _digits(text, first, 0)
    whole = at - first
    is_zero = _byte(text, first) == _ZERO
    if whole == 0:
        if _byte(text, start) == _N and _byte(text, start + 1) == _A:
            return start + 2, _NA, np.nan
        return start, _EMPTY, np.nan
    if whole > _MAX_DIGITS or (whole > 1 and is_zero):
        return at, _OTHER, np.nan
    if _byte(text, at) == mark:
        end, number = _digits(text, at + 1, number)
        decimals = end - at - 1
        if decimals == 0 or whole + decimals > _MAX_DIGITS:
            return end, _OTHER, np.nan
        may_be_thousands = decimals == 3 and whole <= 3 and not is_zero
        spelling = _AMBIGUOUS if may_be_thousands else _DECIMAL
        return end, spelling, sign * number / _POWERS[decimals]
    if _byte(text, at) == _MINUS and whole == 4 and not is_negative:
        return _date(text, at, number)
    return at, _INTEGER, sign * number


@inline
def _closing_quote(text: Array, at: int, quote: int) -> int:
    while at < len(text) - 2:
        if _byte(text, at) == quote:
            if _byte(text, at + 1) != quote:
                break
            at += 1
        at += 1
    return min(at, len(text) - 2)


@kernel
def _scan(
    text: Array, separator: int, quote: int, mark: int, borders: Array, values: Array, met: Array
) -> bool:
    """Whether all rows have the full width and are surely not empty.

    The text ends with a line feed, at which every loop over a cell stops.
    """
    width, rows = values.shape
    at = 0
    borders[0] = -1
    for row in range(rows):
        is_filled = False
        for column in range(width):
            if at >= len(text):
                return False
            is_quoted = _byte(text, at) == quote
            start = at + is_quoted
            end, spelling, value = _value(text, start, mark)
            at = end
            if is_quoted:
                at = _closing_quote(text, at, quote)
            else:
                while _byte(text, at) != separator and _byte(text, at) != _FEED:
                    at += 1
            met[column] |= spelling if at == end else _OTHER
            values[column, row] = value
            is_filled = is_filled or (at > start and _SPACE < _byte(text, start) < _DELETE)
            at += is_quoted
            if _byte(text, at) != (separator if column < width - 1 else _FEED):
                return False
            borders[np.uint64(row * width + column + 1)] = at
            at += 1
        if not is_filled:
            return False
    return at == len(text)


@kernel
def _gather(
    text: Array, quote: int, before: Array, after: Array, offsets: Array, data: Array
) -> None:
    """Copy the cells between these borders, without their quotes."""
    size = 0
    for row in range(len(before)):
        is_quoted = _byte(text, before[row] + 1) == quote
        at = before[row] + 1 + is_quoted
        stop = after[row] - is_quoted
        while at < stop:
            data[np.uint64(size)] = _byte(text, at)
            size += 1
            if is_quoted and _byte(text, at) == quote:
                at += 1
            at += 1
        offsets[row + 1] = size
