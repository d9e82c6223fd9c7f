"""Which groups are allowed: at least k records, a least spread, and the p% rule.

A group is a run of cells, from one border to a later one. A cell is one of `grid.py`, or a plain
row of a value and any weight. Every rule has one property that the shortest path relies on: if a
group meets it, so does the group with the same end and any earlier start. A new rule that has this
property goes into `last_start`.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, inline
from microagg_dist.solver.grid import CELL_WORDS, COUNT, GREATEST, LEAST, SECOND, TOTAL

MOST_CELLS = 250_000  # that the search looks back, beyond 4k
RULES = ("k", "min_spread", "p_percent")  # by their settings, in the order of `broken_rule`
BY_K, BY_SPREAD, BY_P_PERCENT = range(len(RULES))


class Rules(NamedTuple):
    """A rule whose number is zero does not apply."""

    k: int
    spread: float = 0.0
    spread_percent: float = 0.0
    p_percent: float = 0.0


@inline
def reach(rules: Rules) -> int:
    return MOST_CELLS + 4 * rules.k


@inline
def is_row(cells: Floats) -> bool:
    return bool(cells.shape[1] != CELL_WORDS)


@inline
def least(cells: Floats, cell: int) -> float:
    return float(cells[np.uint64(cell), 0 if is_row(cells) else LEAST])


@inline
def greatest(cells: Floats, cell: int) -> float:
    return float(cells[np.uint64(cell), 0 if is_row(cells) else GREATEST])


@inline
def records(cells: Floats, before: Ints, start: int, stop: int) -> int:
    """`before` counts the records before each border, unless the cells are rows."""
    return stop - start if is_row(cells) else int(before[stop] - before[start])


@inline
def is_wide(low: float, high: float, rules: Rules) -> bool:
    if rules.spread_percent > 50:  # the same test, but a difference would lose the smaller value
        near, far = (low, high) if high >= -low else (-high, -low)
        return high > low and near * 100 <= (100 - rules.spread_percent) * far
    if rules.spread_percent:
        return high > low and (high - low) * 100 >= rules.spread_percent * max(-low, high)
    return high - low >= rules.spread


@inline
def last_wide_start(cells: Floats, before: Ints, known: int, stop: int, rules: Rules) -> int:
    """The last start that gives k records and the spread. It is `known` or later, for any stop."""
    high = greatest(cells, stop - 1)
    while records(cells, before, known + 1, stop) >= rules.k:
        if not is_wide(least(cells, known + 1), high, rules):
            break
        known += 1
    return known


@inline
def last_start(cells: Floats, before: Ints, first: int, wide: int, stop: int, rules: Rules) -> int:
    """The last start, from `first` to `wide`, that meets the p% rule too; or else `first - 1`.

    The search ends with a start that is out of reach, if it gets that far.
    """
    if not rules.p_percent or wide < first:
        return wide
    needed = rules.p_percent * greatest(cells, stop - 1)
    if (records(cells, before, wide, stop) - 2) * least(cells, wide) * 100 >= needed:
        return wide
    rest = 0.0  # the sum without the two largest values
    spared = 2
    for start in range(stop - 1, first - 1, -1):
        if stop - start > reach(rules):
            return start
        count = 1 if is_row(cells) else int(cells[start, COUNT])
        if count > spared:
            total = least(cells, start) if is_row(cells) else cells[start, TOTAL]
            if spared:
                total -= cells[start, GREATEST] + (spared - 1) * cells[start, SECOND]
            rest += total
        spared = max(spared - count, 0)
        if start <= wide and rest * 100 >= needed:
            return start
        if least(cells, start) == 0 and start <= wide:  # the values before it add nothing
            break
    return first - 1


@inline
def broken_rule(cells: Floats, before: Ints, first: int, stop: int, rules: Rules) -> int:
    """For a stratum that is not an allowed group: no smaller group with its end is one either."""
    if records(cells, before, first, stop) < rules.k:
        return BY_K
    if not is_wide(least(cells, first), greatest(cells, stop - 1), rules):
        return BY_SPREAD
    return BY_P_PERCENT
