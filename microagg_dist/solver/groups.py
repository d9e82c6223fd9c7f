"""What each group releases, and what that loses."""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, inline, kernel
from microagg_dist.compiled.operations import select

_FEW = 5  # rows in a group, up to the usual k of 3
_MEAN, _MEDIAN, _MIDRANGE, _MAX, _MIN = range(5)
_STATISTICS = {"mean": _MEAN, "median": _MEDIAN, "midrange": _MIDRANGE, "max": _MAX, "min": _MIN}


class Moments(NamedTuple):
    """Weighted sums over some rows of one column, in units of the scales given to `moments`."""

    rows: int = 0
    weight: float = 0.0
    origin: float = 0.0  # near the mean: on a large offset, one float is too coarse for it
    shift: float = 0.0  # from the origin to the mean
    sst: float = 0.0
    sse: float = 0.0

    def merge(self, other: "Moments") -> "Moments":
        if not self.weight or not other.weight:
            return other if other.weight else self
        weight = self.weight + other.weight
        gap = (other.origin - self.origin) + (other.shift - self.shift)
        return Moments(
            self.rows + other.rows,
            weight,
            self.origin,
            self.shift + gap * (other.weight / weight),
            self.sst + other.sst + gap * gap * (self.weight * (other.weight / weight)),
            self.sse + other.sse,
        )


def release(
    rows: Floats, cuts: Ints, k: int, statistic: str, columns: int, weight_scale: float
) -> Floats:
    """Each row's released values. `cuts` runs from 0 to len(rows).

    A column after the first `columns` is the weight. A group below k releases NaN, never a
    statistic, whatever made it.
    """
    released = np.empty((len(rows), columns))
    if statistic == "mean" and rows.shape[1] == 1 and 2 * k - 1 <= _FEW:
        cuts = cuts[_release_few(rows.reshape(-1), cuts, k, released.reshape(-1)) :]
    _release(rows, cuts, k, _STATISTICS[statistic], weight_scale, released)
    return released


@kernel
def _release_few(values: Floats, cuts: Ints, k: int, released: Floats) -> int:
    """The bits of `_release`, without a branch on a group's size. Returns how many groups it did.

    Each group also writes over the rows after it, which the next groups then put right.
    """
    for group in range(len(cuts) - 1):
        start = cuts[group]
        size = cuts[group + 1] - cuts[group]
        if size > _FEW or start + _FEW > len(values):
            return group
        first = values[np.uint64(start)]
        total = 0.0
        for row in range(1, _FEW):
            total += values[np.uint64(start + select(row < size, row, 0))] - first
        mean = select(size < k, np.nan, first + total / size)
        for row in range(_FEW):
            released[np.uint64(start + row)] = mean
    return len(cuts) - 1


@kernel
def _release(
    rows: Floats, cuts: Ints, k: int, statistic: int, weight_scale: float, released: Floats
) -> None:
    columns = released.shape[1]
    for column in range(columns):
        for group in range(len(cuts) - 1):
            start, stop = cuts[group], cuts[group + 1]
            if stop - start < k:
                value = np.nan
            elif statistic == _MEAN:
                value = _mean(rows, start, stop, column, columns, weight_scale)
            else:
                value = _of_order(rows, start, stop, statistic)
            row = start
            while row < stop:
                released[np.uint64(row), column] = value
                row += 1


@inline
def _mean(
    rows: Floats, start: int, stop: int, column: int, columns: int, weight_scale: float
) -> float:
    """Taken from the first value, so that equal values come back unchanged."""
    first: float = rows[np.uint64(start), column]
    total = weights = 0.0
    row = start
    while row < stop:
        weight = rows[np.uint64(row), columns] * weight_scale if rows.shape[1] > columns else 1.0
        total += weight * (rows[np.uint64(row), column] - first)
        weights += weight
        row += 1
    return first + total / weights


@inline
def _of_order(rows: Floats, start: int, stop: int, statistic: int) -> float:
    low, high = start, stop - 1
    if statistic == _MEDIAN:
        low, high = (low + high) // 2, (low + high + 1) // 2
    elif statistic == _MAX:
        low = high
    elif statistic == _MIN:
        high = low
    return (rows[low, 0] + rows[high, 0]) / 2  # type: ignore[no-any-return]


def number_groups(cuts: Ints, order: Array) -> Ints:
    """Each record's group, given the record at each sorted position."""
    numbers = np.empty(len(order), np.int64)
    _number_groups(cuts, order, numbers)
    return numbers


@kernel
def _number_groups(cuts: Ints, order: Array, numbers: Ints) -> None:
    group = 0
    for position in range(len(order)):
        group += position == cuts[np.uint64(group + 1)]
        numbers[order[position]] = group


def moments(
    rows: Floats, released: Floats, column: int, scale: float, weight_scale: float
) -> Moments:
    """Over the rows that release a value in this column."""
    return Moments(*_moments(rows, released, column, scale, weight_scale))


@kernel
def _moments(
    rows: Floats, released: Floats, column: int, scale: float, weight_scale: float
) -> tuple[int, float, float, float, float, float]:
    columns = released.shape[1]
    count = 0
    first = 0.0
    weights = 0.0
    total = 0.0
    sse = 0.0
    sst = 0.0
    for row in range(len(rows)):
        error = (rows[row, column] - released[row, column]) * scale
        if not np.isnan(error):
            weight = rows[row, columns] * weight_scale if rows.shape[1] > columns else 1.0
            if count == 0:
                first = rows[row, column]
            count += 1
            weights += weight
            total += weight * ((rows[row, column] - first) * scale)
            sse += weight * error * error
    shift = total / weights if count else 0.0
    for row in range(len(rows)):
        if not np.isnan(released[row, column]):
            weight = rows[row, columns] * weight_scale if rows.shape[1] > columns else 1.0
            deviation = (rows[row, column] - first) * scale - shift
            sst += weight * deviation * deviation
    mean = first * scale + shift
    return count, weights, mean, shift - (mean - first * scale), sst, sse
