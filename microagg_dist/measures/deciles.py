"""`quantile_shift`: exact deciles before and after, in two passes and without a sort.

The first pass counts each column into a fine histogram, which shows the bins that hold the
deciles. The second collects the values in those bins alone. A *series* is a column's originals or
its released values: series 2c and 2c + 1 belong to column c.

A decile lies between two neighbouring values, as `numpy.quantile` has it. Weights are scaled to a
mean of one, and then taken as numbers of rows.
"""

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, Words, inline, kernel
from microagg_dist.measures.rows import Analysed, Rows
from microagg_dist.measures.table import relative_change
from microagg_dist.measures.tallies import Route, Sender, merge
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Bucket

WIDTH = 3  # of a tally: the series, a bin or a value, and the weight
_DROPPED_BITS = 44  # of a float, which leaves 256 bins between two powers of two
_HALF = 40 * 256  # bins for each sign. The outermost ones take all the values beyond them
_ABOVE_LARGEST = 8 * 256  # bins for values outside a lower tail
_ROW_COUNT = 2 * _HALF  # the place after the bins
HISTOGRAM_BYTES = 2 * 8 * (_ROW_COUNT + 1)  # per column
_WITHOUT_SIGN = (1 << 63) - 1
_DIGIT_BITS = 8


class Wanted(NamedTuple):
    """Where one series has the two neighbours of each decile."""

    bins: list[int]
    weights_below: list[int]  # for each neighbour, among the values in those bins
    fractions: list[float]  # of the way from a decile's lower neighbour to its upper


class Histograms:
    """One partition's work in the first pass."""

    def __init__(self, columns: Sequence[Analysed], sender: Sender) -> None:
        self._columns = columns
        self._sender = sender
        self._counts = np.zeros((len(columns), 2, _ROW_COUNT + 1), np.int64)

    def add(self, rows: Rows) -> None:
        for column, counts in zip(self._columns, self._counts, strict=True):
            weights = column.weights(rows)
            for values, histogram in zip(column.sides(rows), counts, strict=True):
                _count(values, weights, _least_bin(column), histogram)

    def finish(self) -> bytes:
        for series, counts in enumerate(self._counts.reshape(-1, _ROW_COUNT + 1)):
            bins = np.flatnonzero(counts)
            tallies = np.column_stack([np.full(len(bins), series), bins, counts[bins]])
            self._sender.add(tallies.view(np.uint64))
        return self._sender.finish()


def find_bins(work: Scratch, route: Route, bucket: Bucket) -> Wanted:
    counts = np.zeros(_ROW_COUNT + 1, np.int64)
    for piece in route.pieces(work, bucket):
        np.add.at(counts, piece[:, 1].view(np.int64), piece[:, 2].view(np.int64))
    rows = int(counts[_ROW_COUNT])
    if not rows:
        return Wanted([], [], [])
    histogram = counts[:_ROW_COUNT]
    mean_weight = Fraction(int(histogram.sum()), rows)
    places = [Fraction((rows - 1) * decile, 10) for decile in range(1, 10)]
    ranks = [min(int(place) + step, rows - 1) for place in places for step in (0, 1)]
    below = np.array([int((rank + Fraction(1, 2)) * mean_weight) for rank in ranks])
    bins = np.searchsorted(np.cumsum(histogram), below, "right")
    histogram[bins] = 0
    below -= np.cumsum(histogram)[bins]
    return Wanted(bins.tolist(), below.tolist(), [float(place % 1) for place in places])


class Candidates:
    """One partition's work in the second pass."""

    def __init__(
        self, columns: Sequence[Analysed], wanted: Sequence[Wanted], sender: Sender
    ) -> None:
        self._columns = columns
        self._sender = sender
        self._is_wanted = np.zeros((len(wanted), _ROW_COUNT + 1), bool)
        for is_wanted, own in zip(self._is_wanted, wanted, strict=True):
            is_wanted[own.bins] = True

    def add(self, rows: Rows) -> None:
        room = np.empty((rows.batch.num_rows + 1, WIDTH), np.uint64)
        for place, column in enumerate(self._columns):
            weights = column.weights(rows)
            for series, values in enumerate(column.sides(rows), 2 * place):
                count = _collect(values, weights, _least_bin(column), self._is_wanted[series], room)
                room[:count, 0] = series
                self._sender.add(merge(room[:count]).tallies)

    def finish(self) -> bytes:
        return self._sender.finish()


def quantile_shift(
    work: Scratch, route: Route, buckets: Sequence[Bucket], wanted: Sequence[Wanted]
) -> float | None:
    """Of one column, from its two series. None if it releases no value."""
    if not all(own.bins for own in wanted):
        return None
    before, after = map(functools.partial(_deciles, work, route), buckets, wanted)
    return max(map(relative_change, (after - before).tolist(), before.tolist()))


def _deciles(work: Scratch, route: Route, bucket: Bucket, wanted: Wanted) -> Floats:
    """Finds each neighbour's bits a digit at a time, so that the candidates need not fit memory.

    A neighbour is the greatest value that has no more than its `weights_below` under it.
    """
    fits = bucket.counts.sum() <= route.most_rows
    held = list(map(_cumulated, route.pieces(work, bucket))) if fits else None
    most_below = np.array(wanted.weights_below)[:, None]
    found = np.zeros(len(most_below), np.uint64)
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        tried = found[:, None] | np.arange(1 << _DIGIT_BITS, dtype=np.uint64) << np.uint64(shift)
        below = np.zeros(tried.shape, np.int64)
        for keys, weights in held or map(_cumulated, route.pieces(work, bucket)):
            below += weights[np.searchsorted(keys, tried)]
        found = tried.max(axis=1, where=below <= most_below, initial=0)
    values = _flipped(found.view(np.int64) ^ ~_WITHOUT_SIGN).view(np.float64)
    lower, upper = values.reshape(-1, 2).T
    return np.asarray(lower + (upper - lower) * wanted.fractions)


def _cumulated(tallies: Words) -> tuple[Words, Ints]:
    """The values as sorted keys, and the weight before each of them and after the last."""
    keys = (_flipped(tallies[:, 1].view(np.int64)) ^ ~_WITHOUT_SIGN).view(np.uint64)
    order = np.argsort(keys)
    return keys[order], np.cumsum(np.append(0, tallies[order, 2].view(np.int64)))


def _flipped(bits: Ints) -> Ints:
    """The bits of floats as integers in the same order, and back."""
    return np.where(bits < 0, bits ^ _WITHOUT_SIGN, bits)


def _least_bin(column: Analysed) -> int:
    largest = int(np.float64(column.magnitude).view(np.int64)) >> _DROPPED_BITS
    return largest + _ABOVE_LARGEST - _HALF


@inline
def _bin_of(value: float, least_bin: int) -> int:
    """A NaN gets the place after the bins."""
    size: Any = (np.float64(value).view(np.int64) & _WITHOUT_SIGN) >> _DROPPED_BITS
    step: int = min(max(size - least_bin, 0), _HALF - 1)
    signed = _HALF + step if value >= 0 else _HALF - 1 - step
    return _ROW_COUNT if np.isnan(value) else signed


@kernel
def _count(values: Floats, weights: Ints, least_bin: int, histogram: Ints) -> None:
    rows = histogram[_ROW_COUNT]
    for row in range(len(values)):
        weight = weights[row] if len(weights) else 1
        place = _bin_of(values[row], least_bin)
        histogram[np.uint64(place)] += weight
        rows += (place != _ROW_COUNT) & (weight > 0)
    histogram[_ROW_COUNT] = rows


@kernel
def _collect(values: Floats, weights: Ints, least_bin: int, is_wanted: Array, room: Words) -> int:
    """Each row is written down, and the next one overwrites it unless it is wanted."""
    count = np.uint64(0)
    for row in range(len(values)):
        room[count, 1] = np.float64(values[row]).view(np.uint64)
        room[count, 2] = weights[row] if len(weights) else 1
        count += np.uint64(is_wanted[np.uint64(_bin_of(values[row], least_bin))])
    return np.int64(count)  # type: ignore[return-value]
