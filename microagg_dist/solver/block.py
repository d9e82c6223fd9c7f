"""One step of the sweep: the best predecessor of each of a block's k targets.

The least cost up to a slot is the sum of two floats, `high + low`. With one float, the cost of a
far outlier would swallow those of the ordinary groups after it.
"""

import numpy as np

from microagg_dist.solver.compiled import Floats, Ints, inline, unrolled
from microagg_dist.solver.costs import SQUARES, group_cost
from microagg_dist.solver.operations import select

# Above any real cost, yet finite, so that sums of two floats never make a NaN.
UNREACHABLE = 2.0**1000
LARGEST_UNROLLED_K = 5  # at this k, the rows of a period still fit in `new_vectors`
PERIOD = 8  # blocks after which the least cost is subtracted in any case
_ALIKE = 2.0**30
_SAME_SCALE = 1024.0
_CLOSE = 2.0**-48


@inline
def add(high: float, low: float, other_high: float, other_low: float) -> tuple[float, float]:
    """The sum of two two-float numbers, by Knuth's error-free addition."""
    total = high + other_high
    part = total - high
    error = (high - (total - part)) + (other_high - part) + (low + other_low)
    rounded = total + error
    return rounded, error - (rounded - total)


@unrolled
def choose(
    paths: Floats, table: Floats, target: int, first: int, last: int, kind: int, columns: int
) -> int:
    """Give `target` the best of the predecessors first..last. A tie goes to the smaller group."""
    best = last
    best_high, best_low = paths[0, np.uint64(last)], paths[1, np.uint64(last)]
    best_cost = group_cost(table, last, target, kind, columns)
    for back in range(1, last - first + 1):
        slot = last - back
        high, low = paths[0, np.uint64(slot)], paths[1, np.uint64(slot)]
        cost = group_cost(table, slot, target, kind, columns)
        # Close highs subtract exactly, so the small terms decide between them.
        better = high - best_high < (best_low + best_cost) - (low + cost)
        best = select(better, slot, best)
        best_high = select(better, high, best_high)
        best_low = select(better, low, best_low)
        best_cost = select(better, cost, best_cost)
    paths[0, np.uint64(target)], paths[1, np.uint64(target)] = add(
        best_high, best_low, best_cost, 0.0
    )
    return best


@inline
def choose_among_many(
    paths: Floats, table: Floats, target: int, first: int, last: int, kind: int, columns: int
) -> int:
    """The same choice, but quicker: one float finds it unless the runner-up is very close."""
    best, least, second = last, np.inf, np.inf
    for slot in range(first, last + 1):
        total = paths[0, np.uint64(slot)] + group_cost(table, slot, target, kind, columns)
        best = select(total < least, slot, best)
        higher = select(total < least, least, total)
        second = select(higher < second, higher, second)
        least = select(total < least, total, least)
    if second - least > abs(least) * _CLOSE:
        first = last = best
    return choose(paths, table, target, first, last, kind, columns)


@inline
def choose_by_halves(
    paths: Floats, table: Floats, chosen: Ints, first: int, last: int, k: int, kind: int
) -> None:
    """Solve the targets first..last in O(k log k).

    The costs are Monge: the best predecessor never moves left as the target moves right. So a
    target searches only between the choices of its two solved neighbours.
    """
    count = last - first + 1
    stride = 1
    while 2 * stride <= count:
        stride *= 2
    while stride:
        for target in range(first + stride - 1, last + 1, 2 * stride):
            low, high = target - 2 * k + 1, target - k
            if target - stride >= first:
                low = max(low, chosen[np.uint64(target - stride)])
            if target + stride <= last:
                high = min(high, chosen[np.uint64(target + stride)])
            chosen[np.uint64(target)] = choose_among_many(paths, table, target, low, high, kind, 1)
        stride //= 2


@inline
def end_of_scale(rows: Floats, anchor: int, low: int, high: int, first: int, k: int) -> int:
    """The last target, from `first` on, whose least spread is like that of `first`.

    A target beside a far outlier chooses with a rounding error of the outlier's size, so its
    choice must not bound the search of an ordinary target.
    """
    least = most = 0.0
    for target in range(first, 3 * k - 1):
        row = anchor + target - (2 * k - 1)
        spread = rows[np.uint64(min(row, high)), 0] - rows[np.uint64(max(row - k + 1, low)), 0]
        least = spread if target == first else min(least, spread)
        most = max(most, spread)
        if most > least * _SAME_SCALE:
            return target - 1
    return 3 * k - 2


@unrolled
def slide(paths: Floats, k: int) -> None:
    """Move the window on by k slots."""
    for slot in range(2 * k - 1):
        source = np.uint64(slot + k)
        paths[0, np.uint64(slot)], paths[1, np.uint64(slot)] = paths[0, source], paths[1, source]


@inline
def are_alike(paths: Floats, table: Floats, k: int) -> bool:
    """Whether the path's cost so far is small enough beside this block's to be carried along."""
    return paths[0, 2 * k - 2] <= table[SQUARES, 3 * k - 2] * _ALIKE  # type: ignore[no-any-return]


@unrolled
def subtract_least(paths: Floats, k: int) -> None:
    """The window then depends on nearby rows alone, so that two sweeps can meet bit for bit."""
    least_high, least_low = paths[0, 0], paths[1, 0]
    for slot in range(1, 2 * k - 1):
        high, low = paths[0, np.uint64(slot)], paths[1, np.uint64(slot)]
        less = high < least_high
        least_high = select(less, high, least_high)
        least_low = select(less, low, least_low)
    for slot in range(2 * k - 1):
        at = np.uint64(slot)
        paths[0, at], paths[1, at] = add(paths[0, at], paths[1, at], -least_high, -least_low)


@inline
def restart(paths: Floats, k: int) -> None:
    """The window at a stratum's first row: nothing before it can be reached."""
    for slot in range(2 * k - 1):
        paths[0, slot] = UNREACHABLE if slot < 2 * k - 2 else 0.0
        paths[1, slot] = 0.0
