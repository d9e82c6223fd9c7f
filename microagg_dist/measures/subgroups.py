"""`mean_shift`: each column's mean before and after, in the subgroups of `--compare-by`.

The values are summed in fixed point, as two integers, so that their order does not matter.
"""

import math
from collections.abc import Sequence

import numpy as np

from microagg_dist.columns.records import stratum_hashes
from microagg_dist.compiled.kernels import Array, Floats, Ints, kernel
from microagg_dist.measures.rows import Analysed, Rows
from microagg_dist.measures.table import LEAST_SUBGROUP
from microagg_dist.measures.tallies import KEY_WORDS, Route, Sender, merge
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Bucket

_ROWS, _WEIGHT, _HIGH, _LOW = range(4)  # a tally has these for the originals, and then again
_SIDE_WORDS = 4
_ROUNDING = 1e-12  # float64 moves a mean by less than this


def width_of(columns: int) -> int:
    return KEY_WORDS + 2 * _SIDE_WORDS * columns


class Subgroups:
    """One partition's work. No value of a column reaches 2 to the power of its `exponents`."""

    def __init__(
        self, keys: Sequence[str], columns: Sequence[Analysed], exponents: list[int], sender: Sender
    ) -> None:
        self._keys = keys
        self._columns = columns
        self._sender = sender
        self._scales = [
            math.ldexp(1 / column.largest_weight, min(column.bits - exponent, 1000))
            for column, exponent in zip(columns, exponents, strict=True)
        ]

    def add(self, rows: Rows) -> None:
        keys, _, numbers = merge(stratum_hashes(rows.batch, self._keys))
        sums = np.zeros((len(self._columns), 2, len(keys), _SIDE_WORDS), np.int64)
        for column, scale, both in zip(self._columns, self._scales, sums, strict=True):
            weights = column.weights(rows)
            for values, own in zip(column.sides(rows), both, strict=True):
                _add_values(values, weights, numbers, scale, 2.0**column.bits, own)
        by_subgroup = sums.transpose(2, 0, 1, 3).reshape(len(keys), -1)
        self._sender.add(np.hstack([keys, by_subgroup.view(np.uint64)]))

    def finish(self) -> bytes:
        return self._sender.finish()


@kernel
def _add_values(
    values: Floats, weights: Ints, numbers: Array, scale: float, low_scale: float, sums: Ints
) -> None:
    for row in range(len(values)):
        weight = weights[row] if len(weights) else 1
        if weight and not np.isnan(values[row]):
            term = values[row] * scale * weight
            high = np.rint(term)
            sums[numbers[row], _ROWS] += 1
            sums[numbers[row], _WEIGHT] += weight
            sums[numbers[row], _HIGH] += np.int64(high)
            sums[numbers[row], _LOW] += np.int64(np.rint((term - high) * low_scale))


def mean_shifts(
    work: Scratch, route: Route, bucket: Bucket, columns: Sequence[Analysed]
) -> list[float | None]:
    """For each column, the largest among this bucket's subgroups. None if none is large enough."""
    tallies = merge(bucket.gather(work, np.uint64, route.width)).tallies
    sums = tallies[:, KEY_WORDS:].view(np.int64).reshape(-1, len(columns), 2, _SIDE_WORDS)
    shifts = []
    for place, column in enumerate(columns):
        own = sums[:, place]
        own = own[(own[:, 0, _ROWS] >= LEAST_SUBGROUP) & (own[:, 1, _ROWS] > 0)]
        totals = own[:, :, _HIGH] + own[:, :, _LOW] / 2.0**column.bits
        before, after = (totals / own[:, :, _WEIGHT]).T
        with np.errstate(all="ignore"):
            changes = np.where(before == 0, after != 0, np.abs((after - before) / before))
        changes[changes < _ROUNDING] = 0.0
        shifts.append(float(changes.max()) if len(changes) else None)
    return shifts
