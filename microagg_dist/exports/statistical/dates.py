"""Counts a column's dates or times as the package does that they are written for.

The column has one of Arrow's types for them. Or, if it holds missing codes, it has the numbers of
the package that it came from, which counts from another day or in another unit.
"""

import re
from fractions import Fraction
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import from_values, plain_type, stored_values, validity
from microagg_dist.columns.clocks import DAY, SECOND, Clock, clock_of
from microagg_dist.columns.labels import Code, Labels
from microagg_dist.exports.statistical.packages import Package

_MICROSECONDS = {"s": SECOND, "ms": 1000, "us": 1, "ns": Fraction(1, 1000)}
_MILLISECONDS = Clock("duration", 1000)  # Stata has no format for durations


class Recount(NamedTuple):
    """Takes a column's numbers to the package's: times `scale`, plus `shift`."""

    format: str
    clock: Clock
    scale: Fraction
    shift: int

    def of_array(self, array: pa.Array) -> pa.Array:
        if pa.types.is_temporal(array.type):
            values = stored_values(array, f"i{array.type.byte_width}").astype(np.int64)
        else:
            values = stored_values(array.cast(pa.float64(), safe=False), np.float64)
        return from_values(self._of_numbers(values), pa.float64(), validity(array))

    def of_labels(self, labels: Labels) -> Labels:
        """A missing code is no date, so it gets its old number as a label if it has none."""

        def new(code: Any) -> Any:
            if code is None or isinstance(code, str):
                return code
            return self._of_numbers(np.array([code], np.float64)).item()

        values: dict[Code, str] = {code: spelt(code) for code in labels.missing}
        values.update(labels.values)
        return msgspec.structs.replace(
            labels,
            values=tuple((new(code), text) for code, text in values.items()),
            missing=tuple(map(new, labels.missing)),
            missing_ranges=tuple((new(low), new(high)) for low, high in labels.missing_ranges),
        )

    def _of_numbers(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """The remainder is divided apart, as a float cannot hold all of an int64."""
        times, parts = self.scale.as_integer_ratio()
        with np.errstate(invalid="ignore", over="ignore"):
            whole, rest = np.divmod(values, parts)
            counted = whole * float(times) + self.shift + rest * times / parts
        return np.where(np.isfinite(values), counted, values)  # a NaN keeps its tag


def spelt(code: Code) -> str:
    return str(code).removesuffix(".0")


def recount_for(field: pa.Field, labels: Labels, package: Package) -> Recount | None:
    """None for a column that holds no dates, or holds them as the package counts them."""
    kind = plain_type(field.type)
    origin = labels.origin
    declared = clock_of(origin, labels.format)
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    if pa.types.is_temporal(kind):
        shows = _shows(kind)
        tick = Fraction(_tick(kind))
        start = 0
    elif is_number and declared and origin != package.key:
        shows = declared.shows
        tick = Fraction(declared.tick)
        start = declared.start
    else:
        return None

    has_day = shows in ("date", "timestamp")
    format = package.time_formats[shows]
    if declared and origin == package.key:
        suits = declared.epoch if has_day else declared.shows in ("time", "duration")
        if suits and re.fullmatch(package.number_formats, str(labels.format)):
            format = str(labels.format)
    clock = clock_of(package.key, format) or _MILLISECONDS
    shift = (start - clock.start) // clock.tick if has_day else 0
    return Recount(format, clock, tick / clock.tick, shift)


def _shows(kind: pa.DataType) -> str:
    if pa.types.is_date(kind):
        return "date"
    if pa.types.is_timestamp(kind):
        return "timestamp"
    return "time" if pa.types.is_time(kind) else "duration"


def _tick(kind: pa.DataType) -> Any:
    return DAY if kind == pa.date32() else _MICROSECONDS[getattr(kind, "unit", "ms")]
