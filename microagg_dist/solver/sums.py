"""What a column's released values lose and reveal, added up row by row.

The sums are exact, so they have the same bits in whatever order and portions the rows come.
"""

import operator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, inline, kernel
from microagg_dist.solver.costs import scale_to
from microagg_dist.solver.exact import LIMBS, MOST_TERMS, add_terms, value_of
from microagg_dist.solver.groups import Moments
from microagg_dist.solver.standardise import Extent

# Rows are counted that are released within one part in so many of their original's magnitude.
PARTS = (1000, 100, 20)
_WEIGHT, _DEVIATION, _DEVIATION_SQUARED, _ERROR, _ERROR_SQUARED, _SUPPRESSED = _TERMS = range(6)
_ROWS_AT_ONCE = 1 << 16  # bounds the copy of a column that is not contiguous
_ROUNDING = Fraction(1, 1 << 50)  # of one term


class Scaling(NamedTuple):
    """Keeps a column's squares from overflowing or vanishing. All of its rows share one."""

    origin: float  # deviations are taken from here, which keeps their digits on a large offset
    scale: float
    weight_scale: float


def scalings_of(extent: Extent, weight_scale: float) -> list[Scaling]:
    """One for each column. The origin is the point of its range that is nearest to zero."""
    ranges = zip(extent.lows, extent.highs, extent.magnitudes(), strict=True)
    return [
        Scaling(min(max(low, 0.0), high) if low <= high else 0.0, scale_to(size, 400), weight_scale)
        for low, high, size in ranges
    ]


class Sums(NamedTuple):
    """Over some rows of one column. The sums are weighted, and in the solver's unit."""

    rows: int = 0  # that release a group's value
    unchanged: int = 0
    close: tuple[int, ...] = (0,) * len(PARTS)
    origin: float = 0.0
    fractions: tuple[str, ...] = ("0",) * len(_TERMS)  # as text, which a task can return

    def merge(self, other: "Sums") -> "Sums":
        return Sums(
            self.rows + other.rows,
            self.unchanged + other.unchanged,
            tuple(map(operator.add, self.close, other.close)),
            self.origin or other.origin,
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
        squares = self._sum(_DEVIATION_SQUARED)
        about_mean = squares - self._sum(_DEVIATION) * self._mean_deviation
        return about_mean if about_mean > _ROUNDING * squares else Fraction(0)

    @property
    def total(self) -> Fraction:
        """Of the originals, the suppressed ones too."""
        shown = self._sum(_DEVIATION) + Fraction(self.origin) * self._sum(_WEIGHT)
        return shown + self._sum(_SUPPRESSED)

    @property
    def change(self) -> Fraction:
        """The released total less `total`. It is zero where only float64's rounding moved it."""
        change, weight = self._sum(_ERROR), self._sum(_WEIGHT)
        squares = self._sum(_DEVIATION_SQUARED) + Fraction(self.origin) ** 2 * weight
        is_rounding = change**2 <= (1024 * _ROUNDING) ** 2 * squares * weight
        return (0 if is_rounding else change) - self._sum(_SUPPRESSED)

    def moments(self, scaling: Scaling) -> Moments:
        """The same as floats, in scaled units."""
        scale, weight_scale = Fraction(scaling.scale), Fraction(scaling.weight_scale)
        mean = (Fraction(self.origin) + self._mean_deviation) * scale
        return Moments(
            rows=self.rows,
            weight=float(self._sum(_WEIGHT) * weight_scale),
            origin=float(mean),
            shift=float(mean - Fraction(float(mean))),
            sst=float(self.sst * scale**2 * weight_scale),
            sse=float(self.sse * scale**2 * weight_scale),
        )

    @property
    def _mean_deviation(self) -> Fraction:
        return self._sum(_DEVIATION) / (self._sum(_WEIGHT) or 1)

    def _sum(self, term: int) -> Fraction:
        return Fraction(self.fractions[term])


def sums_of(originals: Floats, released: Floats, weights: Floats | None, scaling: Scaling) -> Sums:
    """Of one column, given as arrays of one dimension in the solver's unit.

    A row counts for nothing if its original is NaN, or its released value is an infinity, which
    marks a row that is left alone. Any other row that releases NaN is suppressed.
    """
    accumulators = np.zeros((len(_TERMS), LIMBS), np.int64)
    counts = np.zeros(2 + len(PARTS), np.int64)
    room = np.empty((5, MOST_TERMS))
    for start in range(0, len(originals), _ROWS_AT_ONCE):
        columns = [
            np.require(column[start : start + _ROWS_AT_ONCE], np.float64, ["C", "W"])
            for column in (originals, released, np.empty(0) if weights is None else weights)
        ]
        _add_rows(columns[0], columns[1], columns[2], scaling, room, accumulators, counts)
    rows, unchanged, *close = counts.tolist()
    scale, weight_scale = Fraction(scaling.scale), Fraction(scaling.weight_scale)
    units = (1, scale, scale**2, scale, scale**2, scale)
    sums = [value_of(accumulators[term]) / units[term] / weight_scale for term in _TERMS]
    return Sums(rows, unchanged, tuple(close), scaling.origin, tuple(map(str, sums)))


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
    weight, values, terms, squares, shown = room[0], room[1], room[2], room[3], room[4]
    weight[:] = scaling.weight_scale
    for start in range(0, len(originals), MOST_TERMS):
        before = originals[start : start + MOST_TERMS]
        after = released[start : start + MOST_TERMS]
        count = len(before)
        own_weights = weights[start : start + MOST_TERMS]
        for row in range(len(own_weights)):
            weight[row] = own_weights[row] * scaling.weight_scale

        for row in range(count):
            shown[row] = weight[row] if abs(after[row] - before[row]) < np.inf else 0.0
            terms[row] = shown[row]
        add_terms(accumulators[_WEIGHT], terms, count)

        for row in range(count):
            values[row] = (before[row] - scaling.origin) * scaling.scale
        _weigh(values, shown, terms, squares, count)
        add_terms(accumulators[_DEVIATION], terms, count)
        add_terms(accumulators[_DEVIATION_SQUARED], squares, count)

        for row in range(count):
            values[row] = (after[row] - before[row]) * scaling.scale
        _weigh(values, shown, terms, squares, count)
        add_terms(accumulators[_ERROR], terms, count)
        add_terms(accumulators[_ERROR_SQUARED], squares, count)

        if _count_close(before, after, counts) < count:
            for row in range(count):
                is_suppressed = np.isnan(after[row]) & (not np.isnan(before[row]))
                terms[row] = weight[row] * (before[row] * scaling.scale) if is_suppressed else 0.0
            add_terms(accumulators[_SUPPRESSED], terms, count)


@inline
def _weigh(values: Floats, weights: Floats, terms: Floats, squares: Floats, count: int) -> None:
    for row in range(count):
        value = values[row] if weights[row] else 0.0  # for it may be NaN
        terms[row] = weights[row] * value
        squares[row] = weights[row] * value * value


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
