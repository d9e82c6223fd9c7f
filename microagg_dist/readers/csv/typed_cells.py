"""Cells whose type a sheet already knows. They are never parsed, and no flag changes them.

A column's typed cells are a list of Python values, with None where a cell is text or empty.
"""

from collections.abc import Sequence
from datetime import datetime, time, timedelta

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import from_numpy, from_values
from microagg_dist.readers.csv import dates, numbers

Value = bool | int | float | datetime | time | timedelta
TypedCells = Sequence[Value | None]

# The families of readings. Text is never read as one of the last two.
NUMBER = "number"
DATE = "date"
BOOLEAN = "boolean"
TIME = "time"
DURATION = "duration"

_TYPES_OF: dict[str, set[type]] = {
    NUMBER: {int, float},
    DATE: {datetime},
    BOOLEAN: {bool},
    TIME: {time},
    DURATION: {time, timedelta},
}
_NANOSECOND_YEARS = range(1678, 2262)


def try_family(cells: TypedCells, family: str) -> tuple[int | None, set[str]]:
    """The first row whose cell is of another family, or else the traits of the cells."""
    fitting = _TYPES_OF[family]
    traits: set[str] = set()
    for row, cell in enumerate(cells):
        if cell is None:
            continue
        if type(cell) not in fitting:
            return row, set()
        if isinstance(cell, float):
            traits.add(numbers.FRACTION)
        elif isinstance(cell, int) and float(cell) != cell:
            traits.add(numbers.LONG)
        elif isinstance(cell, datetime):
            traits |= _date_traits(cell)
    return None, traits


def _date_traits(cell: datetime) -> set[str]:
    traits = {dates.LOCAL}
    if cell.time() != time():
        traits.add(dates.TIME)
    if cell.year not in _NANOSECOND_YEARS:
        traits.add(dates.FAR)
    return traits


def family_of(cell: Value) -> str:
    return next(family for family, types in _TYPES_OF.items() if type(cell) in types)


def to_array(cells: TypedCells, kind: pa.DataType) -> pa.Array:
    """The cells, which fit the type, with null for None."""
    valid = np.array([cell is not None for cell in cells], np.bool_)
    if pa.types.is_boolean(kind):
        buffers = from_numpy(valid).buffers()[1], from_numpy(np.array(cells, np.bool_)).buffers()[1]
        return pa.Array.from_buffers(kind, len(cells), list(buffers))
    if pa.types.is_date(kind):
        values = np.array(cells, "datetime64[D]").astype(np.int32)
    elif pa.types.is_timestamp(kind):
        values = np.array(cells, f"datetime64[{kind.unit}]")
    elif pa.types.is_temporal(kind):
        elapsed = [_since_midnight(cell) if isinstance(cell, time) else cell for cell in cells]
        values = np.array(elapsed, "timedelta64[us]")
    else:
        stored = np.int64 if pa.types.is_integer(kind) else np.float64
        values = np.array([cell or 0 for cell in cells], stored)
    return from_values(values, kind, valid)


def _since_midnight(cell: time) -> timedelta:
    return datetime.combine(datetime.min, cell) - datetime.min


def spelled(cell: Value) -> str:
    """The whole value as text, for a name or for a column that also holds text."""
    if isinstance(cell, datetime):
        return cell.date().isoformat() if cell.time() == time() else cell.isoformat(" ")
    if isinstance(cell, timedelta):
        sign = "-" if cell < timedelta() else ""
        hours, rest = divmod(abs(cell), timedelta(hours=1))
        return f"{sign}{hours}{str(rest).removeprefix('0')}"
    return str(cell)
