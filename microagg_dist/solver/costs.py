"""What a group costs, from sums that are local to one wave of the shortest path.

A wave is k rows, and its targets are the borders after them. Prefix sums over a whole column
cancel. But every group that can end at a target holds the wave's first row, the anchor, so sums
of deviations from it, taken outward, carry an error that is relative to the group's own spread.

A wave has 3k-1 slots, one per border between rows. Slot 2k-2 is the border just before the
anchor; the slots up to it are the window of predecessors, and the k after it are the targets.

The cost of a path is the sum of two floats, `high + low`. With one float, the cost of a far
outlier would swallow those of the ordinary groups after it.
"""

import math
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, inline, unrolled

SQUARED, WEIGHTED, ABSOLUTE, RANGE, ROUND_UP, ROUND_DOWN, JOINT, JOINT_WEIGHTED = range(8)
_KINDS = {"median": ABSOLUTE, "midrange": RANGE, "max": ROUND_UP, "min": ROUND_DOWN}

# The lines of a wave's table. A joint cost has one line of sums per column, from SUM on.
DEVIATION, SQUARES, WEIGHT, SUM = range(4)
# Above any real cost, yet finite, so that sums of two floats never make a NaN.
UNREACHABLE = 2.0**1000


class Cost(NamedTuple):
    """The rows that it is applied to hold `columns` values and then, if weighted, the weight.

    The scales are powers of two. They change no digit, but keep squares of very large and
    very small values inside the range of a float.
    """

    kind: int
    columns: int = 1
    scale: float = 1.0
    weight_scale: float = 1.0


def cost_of(statistic: str, largest: float, largest_weight: float | None) -> Cost:
    """The cost that `statistic` minimises, for values up to `largest` in magnitude."""
    if largest_weight is None:
        return Cost(_KINDS.get(statistic, SQUARED), 1, scale_to(largest, 400))
    return Cost(WEIGHTED, 1, scale_to(largest, 400), scale_to(largest_weight, 0))


def joint_cost(columns: int, largest_weight: float | None) -> Cost:
    """Squared error summed over standardised columns."""
    if largest_weight is None:
        return Cost(JOINT, columns)
    return Cost(JOINT_WEIGHTED, columns, 1.0, scale_to(largest_weight, 0))


def scale_to(magnitude: float, exponent: int) -> float:
    """The power of two that takes `magnitude` to about 2**exponent."""
    return math.ldexp(1.0, min(exponent - math.frexp(magnitude)[1], 1000))


def new_table(cost: Cost, k: int) -> Floats:
    return np.zeros((SUM + cost.columns, 3 * k - 1))


@unrolled
def fill_table(
    table: Floats, rows: Floats, anchor: int, low: int, high: int, k: int, kind: int, cost: Cost
) -> None:
    """Signed sums outward from the anchor. Rows outside low..high repeat the nearest one."""
    weighted = kind in (WEIGHTED, JOINT_WEIGHTED)
    for column in range(cost.columns if kind >= JOINT else 1):
        centre = rows[anchor, column]
        for step in range(-1, 2, 2):
            total = squares = weights = 0.0
            for distance in range(2 * k - 2 if step < 0 else k):
                offset = -1 - distance if step < 0 else distance
                row = np.uint64(
                    max(anchor + offset, low) if step < 0 else min(anchor + offset, high)
                )
                slot = np.uint64(2 * k - 2 + step * (distance + 1))
                deviation = (rows[row, column] - centre) * cost.scale
                weight = rows[row, cost.columns] * cost.weight_scale if weighted else 1.0
                total += step * weight * deviation
                squares += step * weight * deviation * deviation
                table[SUM + column, slot] = total
                table[SQUARES, slot] = squares + table[SQUARES, slot] if column else squares
                if weighted:
                    weights += step * weight
                    table[WEIGHT, slot] = weights
                if kind != SQUARED:
                    table[DEVIATION, np.uint64(2 * k - 2 + offset)] = deviation


@inline
def group_cost(table: Floats, start: int, stop: int, kind: int, columns: int) -> float:
    """The cost of the group between two slots."""
    i, j = np.uint64(start), np.uint64(stop)  # unsigned: no wrap-around test
    size = stop - start
    total: float = table[SUM, j] - table[SUM, i]
    squares: float = table[SQUARES, j] - table[SQUARES, i]
    if kind == SQUARED:
        return squares - total * total * (1.0 / size)
    if kind == ABSOLUTE:
        upper: float = table[SUM, j] - table[SUM, np.uint64(stop - size // 2)]
        lower: float = table[SUM, np.uint64(start + size // 2)] - table[SUM, i]
        return upper - lower
    if RANGE <= kind <= ROUND_DOWN:
        least: float = table[DEVIATION, i]
        most: float = table[DEVIATION, np.uint64(stop - 1)]
        if kind == RANGE:
            return most - least
        return size * most - total if kind == ROUND_UP else total - size * least
    weight: float = size if kind == JOINT else table[WEIGHT, j] - table[WEIGHT, i]
    explained = total * total
    for line in range(SUM + 1, SUM + columns):
        total = table[line, j] - table[line, i]
        explained += total * total
    return squares - explained / weight


@inline
def add(high: float, low: float, other_high: float, other_low: float) -> tuple[float, float]:
    """The sum of two two-float numbers, by Knuth's error-free addition."""
    total = high + other_high
    part = total - high
    error = (high - (total - part)) + (other_high - part) + (low + other_low)
    rounded = total + error
    return rounded, error - (rounded - total)
