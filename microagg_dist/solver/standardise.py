"""Means, spreads and the axis of several columns, with the same bits however the rows are divided.

Sums of floats depend on their order. These are sums of integers: each column is first mapped
into -1..1, and each product is then taken to 80 binary places.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, kernel

_LIMB_BITS = 40
_LIMB = float(1 << _LIMB_BITS)
_ROWS_AT_ONCE = 1 << 14
_AXIS_GRID = 2.0**30


class Extent(NamedTuple):
    """Per column: the least and greatest value, and whether any is missing."""

    lows: list[float]
    highs: list[float]
    gaps: list[bool]

    def magnitudes(self) -> list[float]:
        return [max(-low, high, 0.0) for low, high in zip(self.lows, self.highs, strict=True)]

    def blurred(self) -> "Extent":
        """Only the binary exponent of each column's magnitude, which is all that scaling needs."""
        highs = [
            math.ldexp(0.5, math.frexp(size)[1]) if size else 0.0 for size in self.magnitudes()
        ]
        return Extent([-high for high in highs], highs, self.gaps)

    def frame(self) -> tuple[Floats, Floats]:
        """Each column's centre and half range."""
        empty = np.greater(self.lows, self.highs)
        low, high = np.where(empty, 0.0, self.lows), np.where(empty, 0.0, self.highs)
        return (low + high) / 2, np.where(high > low, high - low, 1.0)


class Standard(NamedTuple):
    means: list[float]
    spreads: list[float]  # infinite for a constant column, which then counts for nothing
    axis: list[float]

    def scores(self, values: Floats) -> Floats:
        """Standardised values. A missing one is at the mean."""
        z: Floats = (values - self.means) / self.spreads
        z[np.isnan(z)] = 0.0
        return z

    def rescale(self, rows: Floats) -> None:
        """Put the scores in place of the values that begin each row."""
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            values = rows[start : start + _ROWS_AT_ONCE, : len(self.means)]
            values[:] = self.scores(values)

    def project(self, z: Floats) -> Floats:
        along = np.zeros(len(z))
        for column, loading in enumerate(self.axis):  # not BLAS, whose bits vary with the machine
            along += z[:, column] * loading
        return along


def product_sums(values: Floats, extent: Extent) -> Array:
    """Exact sums of products, as Python integers that can be added to those of other rows.

    The factors are the mapped columns, a flag of presence for each column with gaps, and 1.
    """
    centre, half = extent.frame()
    size = len(centre) + sum(extent.gaps) + 1
    sums = np.zeros((size, size), object)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        mapped = (values[start : start + _ROWS_AT_ONCE] - centre) / half
        present = ~np.isnan(mapped)
        factors = np.vstack(
            [np.where(present, mapped, 0.0).T, present.T[extent.gaps], np.ones(len(mapped))]
        )
        limbs = np.zeros((2, size, size), np.int64)
        _product_sums(np.ascontiguousarray(factors), limbs)
        sums += (limbs[0].astype(object) << _LIMB_BITS) + limbs[1].astype(object)
    return sums


@kernel
def _product_sums(factors: Floats, limbs: Ints) -> None:
    for first in range(len(factors)):
        for second in range(first + 1):
            high = low = 0
            for row in range(factors.shape[1]):
                product = factors[first, row] * factors[second, row] * _LIMB
                whole = int(product)
                high += whole
                low += int((product - whole) * _LIMB)
            limbs[0, first, second] = limbs[0, second, first] = high
            limbs[1, first, second] = limbs[1, second, first] = low


def standard_of(sums: Array, extent: Extent, method: str) -> Standard:
    centre, half = extent.frame()
    columns = range(len(centre))
    flags = np.where(extent.gaps, len(centre) + np.cumsum(extent.gaps) - 1, len(sums) - 1)
    counts = [max(sums[flag, flag], 1) for flag in flags]
    means = [Fraction(sums[a, flags[a]], counts[a]) for a in columns]

    def covariance(a: int, b: int) -> Fraction:
        """Summed over the rows that have both."""
        crossed = means[b] * sums[a, flags[b]] + means[a] * sums[b, flags[a]]
        return Fraction(sums[a, b] - crossed + means[a] * means[b] * sums[flags[a], flags[b]])

    spreads = [math.sqrt(max(covariance(a, a) / counts[a], 0)) or math.inf for a in columns]
    axis = [1.0] * len(centre)
    if method == "pca":
        rows = max(counts)
        matrix = [[float(covariance(a, b) / rows) for b in columns] for a in columns]
        axis = _first_component(np.array(matrix) / np.outer(spreads, spreads))
    return Standard(
        (centre + half * np.array(means, float)).tolist(), (half * spreads).tolist(), axis
    )


def _first_component(correlation: Floats) -> list[float]:
    # Rounded, so that the last bits of one machine's LAPACK do not reach the order.
    axis = np.rint(np.linalg.eigh(correlation)[1][:, -1] * _AXIS_GRID) / _AXIS_GRID
    return list(map(float, axis * np.sign(axis[np.argmax(np.abs(axis))])))
