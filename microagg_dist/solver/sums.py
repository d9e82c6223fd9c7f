"""What a column's released values lose and reveal, added up row by row.

The sums are exact, so they have the same bits in whatever order and portions the rows come.
"""

import operator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, inline, kernel
from microagg_dist.solver.costs import scale_to
from microagg_dist.solver.exact import LIMBS, MOST_TERMS, add_terms, multiply, value_of
from microagg_dist.solver.groups import Moments
from microagg_dist.solver.standardise import Extent

# Rows are counted that are released within one part in so many of their original's magnitude.
PARTS = (1000, 100, 20)
_WEIGHT, _TOTAL, _SQUARES, _ERROR, _ERROR_SQUARED, _SUPPRESSED = _TERMS = range(6)
_ROWS_AT_ONCE = 1 << 16  # bounds the copy of a column that is not contiguous
_ROUNDING = Fraction(1, 1 << 40)  # float64 moves a group's mean by less than this


class Scaling(NamedTuple):
    """Powers of two that keep a column's squares from overflowing or vanishing."""

    scale: float
    weight_scale: float = 1.0


def scalings_of(extent: Extent, weight_scale: float) -> list[Scaling]:
    """One for each column."""
    return [Scaling(scale_to(size, 400), weight_scale) for size in extent.magnitudes()]


class Sums(NamedTuple):
    """Over some rows of one column. The sums are weighted, and in the solver's unit."""

    rows: int = 0  # that release a group's value
    unchanged: int = 0
    close: tuple[int, ...] = (0,) * len(PARTS)
    fractions: tuple[str, ...] = ("0",) * len(_TERMS)  # as text, which a task can return

    def merge(self, other: "Sums") -> "Sums":
        return Sums(
            self.rows + other.rows,
            self.unchanged + other.unchanged,
            tuple(map(operator.add, self.close, other.close)),
            tuple(str(self._sum(term) + other._sum(term)) for term in _TERMS),
        )

    def within(self, parts: int) -> int:
        """The rows that are released within one of so many `PARTS` of their original."""
        return self.close[PARTS.index(parts)]

    @property
    def sse(self) -> Fraction:
        return self._sum(_ERROR_SQUARED)

    @property
    def sst(self) -> Fraction:
        return self._sum(_SQUARES) - self._sum(_TOTAL) * self._mean

    @property
    def variance(self) -> Fraction:
        return self.sst / (self._sum(_WEIGHT) or 1)

    @property
    def total(self) -> Fraction:
        """Of the originals, the suppressed ones too."""
        return self._sum(_TOTAL) + self._sum(_SUPPRESSED)

    @property
    def change(self) -> Fraction:
        """The released total less `total`. It is zero where only float64's rounding moved it."""
        change = self._sum(_ERROR)
        is_rounding = change**2 <= _ROUNDING**2 * self._sum(_SQUARES) * self._sum(_WEIGHT)
        return (0 if is_rounding else change) - self._sum(_SUPPRESSED)

    def moments(self, scaling: Scaling) -> Moments:
        """The same as floats, in scaled units."""
        scale = Fraction(scaling.scale)
        weight_scale = Fraction(scaling.weight_scale)
        mean = self._mean * scale
        return Moments(
            rows=self.rows,
            weight=float(self._sum(_WEIGHT) * weight_scale),
            origin=float(mean),
            shift=float(mean - Fraction(float(mean))),
            sst=float(self.sst * scale**2 * weight_scale),
            sse=float(self.sse * scale**2 * weight_scale),
        )

    @property
    def _mean(self) -> Fraction:
        return self._sum(_TOTAL) / (self._sum(_WEIGHT) or 1)

    def _sum(self, term: int) -> Fraction:
        return Fraction(self.fractions[term])


def sums_of(originals: Floats, released: Floats, weights: Floats | None, scaling: Scaling) -> Sums:
    """Of one column, given as arrays of one dimension in the solver's unit.

    A row counts for nothing if its original is NaN, or its released value is an infinity, which
    marks a row that is left alone. Any other row that releases NaN is suppressed.
    """
    running = RunningSums(scaling)
    running.add(originals, released, weights)
    return running.total()


class RunningSums:
    """`sums_of` for rows that come in many portions, all with weights or all without."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._accumulators = np.zeros((len(_TERMS), LIMBS), np.int64)
        self._counts = np.zeros(2 + len(PARTS), np.int64)
        self._is_weighted = False

    def add(self, originals: Floats, released: Floats, weights: Floats | None) -> None:
        self._is_weighted = weights is not None
        room = np.empty((6, MOST_TERMS))
        for start in range(0, len(originals), _ROWS_AT_ONCE):
            before, after, own = (
                np.require(column[start : start + _ROWS_AT_ONCE], np.float64, ["C", "W"])
                for column in (originals, released, np.empty(0) if weights is None else weights)
            )
            _add_rows(before, after, own, self._scaling, room, self._accumulators, self._counts)

    def total(self) -> Sums:
        rows, unchanged, *close = self._counts.tolist()
        scale = Fraction(self._scaling.scale)
        units = (1, scale, scale**2, scale, scale**2, scale)
        weight_scale = Fraction(self._scaling.weight_scale if self._is_weighted else 1)
        sums = [value_of(self._accumulators[term]) / units[term] / weight_scale for term in _TERMS]
        if not self._is_weighted:
            sums[_WEIGHT] = Fraction(rows)
        return Sums(rows, unchanged, tuple(close), tuple(map(str, sums)))


@kernel
def _add_rows(
    originals: Floats,
    released: Floats,
    weights: Floats,
    scaling: Scaling,
    room: Floats,
    accumulators: Ints,
    counts: Ints,
) -> None:
    """Each loop is short and plain, and over rows that fit the cache, so it compiles to SIMD."""
    weight = room[0]
    values = room[1]
    high = room[2]
    low = room[3]
    weight[:] = 1.0
    for start in range(0, len(originals), MOST_TERMS):
        before = originals[start : start + MOST_TERMS]
        after = released[start : start + MOST_TERMS]
        count = len(before)
        own_weights = weights[start : start + MOST_TERMS]
        for row in range(len(own_weights)):
            weight[row] = own_weights[row] * scaling.weight_scale

        if _count_close(before, after, counts) < count:
            for row in range(count):
                is_suppressed = np.isnan(after[row]) & (not np.isnan(before[row]))
                high[row] = weight[row] * (before[row] * scaling.scale) if is_suppressed else 0.0
            add_terms(accumulators[_SUPPRESSED], high, count)

        for row in range(count):
            error = (after[row] - before[row]) * scaling.scale
            is_shown = abs(error) < np.inf
            values[row] = before[row] * scaling.scale if is_shown else 0.0
            high[row] = weight[row] * error if is_shown else 0.0
            low[row] = weight[row] * error * error if is_shown else 0.0
        add_terms(accumulators[_ERROR], high, count)
        add_terms(accumulators[_ERROR_SQUARED], low, count)

        if len(weights):
            for row in range(count):
                weight[row] = weight[row] if abs(after[row] - before[row]) < np.inf else 0.0
            multiply(weight, values, high, low, count)
            add_terms(accumulators[_WEIGHT], weight, count)
            _add_moments(accumulators, low, values, room, count)
        _add_moments(accumulators, high if len(weights) else values, values, room, count)


@inline
def _add_moments(
    accumulators: Ints, weighted: Floats, values: Floats, room: Floats, count: int
) -> None:
    """Not even the products are rounded: on a large offset, SST lies in their last digits."""
    high, low = room[4], room[5]
    multiply(weighted, values, high, low, count)
    add_terms(accumulators[_SQUARES], high, count)
    add_terms(accumulators[_SQUARES], low, count)
    add_terms(accumulators[_TOTAL], weighted, count)


@inline
def _count_close(originals: Floats, released: Floats, counts: Ints) -> int:
    """Returns how many rows release a value. A NaN fails every comparison."""
    shown = unchanged = 0
    for row in range(len(originals)):
        error = abs(released[row] - originals[row])
        shown += error < np.inf
        unchanged += error == 0
    counts[0] += shown
    counts[1] += unchanged
    for place in range(len(PARTS)):
        close = 0
        for row in range(len(originals)):
            close += abs(released[row] - originals[row]) * PARTS[place] <= abs(originals[row])
        counts[2 + place] += close
    return shown
