"""Ejection chains: a row enters a nearby group and pushes a row out, which does the same.

A chain ends when its last row fills the first row's place, or, if the first group can spare a
row, joins a group without pushing. Moves and swaps are the shortest chains. The longer ones
matter because most groups hold exactly k rows, and so cannot give without taking.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.solver.compiled import Floats, Ints, helper, inline
from microagg_dist.solver.path.groups import (
    WORK,
    Groups,
    add,
    joining_cost,
    leaving_gain,
    new_visit,
    refresh,
    remove,
)
from microagg_dist.solver.path.points import distance
from microagg_dist.solver.path.trials import Trial, touch

_LONGEST = 16


class Chain(NamedTuple):
    """Scratch space for one chain."""

    rows: Ints  # each takes the place of the next
    hole: Floats  # one row: the mean of the first group without the first row


@helper
def new_chain(columns: int) -> Chain:
    """Scratch space for chains of rows with so many columns."""
    return Chain(np.empty(_LONGEST + 1, np.int64), np.empty((1, columns)))


@inline
def push(groups: Groups, trial: Trial, chain: Chain, first: int, least: float) -> float:
    """Make the best chain found from row `first` if it gains over `least`; return its gain."""
    # No group is in a chain twice, so `gain`, the fall in SSE with `row` left out, is exact.
    z, weight, P = groups.z, groups.weight, groups.P
    home = groups.label[first]
    rest = groups.mass[home] - weight[first]
    for column in range(z.shape[1]):
        mean = groups.mean[home, column]
        chain.hole[0, column] = mean + (mean - z[first, column]) * (weight[first] / rest)
    can_spare = groups.size[home] > groups.k
    row, gain = first, leaving_gain(groups, first)
    floor = P[1] * gain
    best, length, last, end = least, 0, -1, -1
    work = 4
    for step in range(int(P[0])):
        chain.rows[step] = row
        visit = new_visit(groups)
        for earlier in chain.rows[: step + 1]:
            groups.seen[groups.label[earlier]] = visit
        following, following_gain, promise = -1, 0.0, -np.inf
        work += 4
        for neighbour in groups.near[row]:
            group = groups.label[neighbour]
            if groups.seen[group] == visit:
                continue
            groups.seen[group] = visit
            size, mass = groups.size[group], groups.mass[group]
            offset = distance(z, row, groups.mean, group)
            work += 2
            if can_spare and size < 2 * groups.k - 1:
                total = gain - joining_cost(weight[row], mass, offset)
                if total > best:
                    best, length, last, end = total, step + 1, -1, group
            if weight[row] * offset * P[2] > gain + P[3] * groups.cost[group] / size:
                continue
            work += size
            for other in groups.members[group, :size]:
                left = gain - _replacing_cost(groups, row, other, mass, offset)
                if left <= best:
                    continue
                work += 1
                closing = joining_cost(weight[other], rest, distance(z, other, chain.hole, 0))
                if left - closing > best:
                    best, length, last, end = left - closing, step + 1, other, home
                if left > floor and left - P[4] * closing > promise:
                    following, following_gain, promise = other, left, left - P[4] * closing
        if following < 0:
            break
        row, gain = following, following_gain
    groups.counters[WORK] += work
    if length == 0:
        return 0.0
    if last >= 0:
        chain.rows[length] = last
        length += 1
    _shift(groups, trial, chain.rows[:length], end)
    return best


@inline
def _replacing_cost(groups: Groups, row: int, other: int, mass: float, offset: float) -> float:
    """How much a group's SSE rises when `row`, `offset` from its mean, replaces `other`."""
    enters, leaves = groups.weight[row], groups.weight[other]
    plain = enters * offset - leaves * groups.offset[other]
    drift = (enters - leaves) * plain + enters * leaves * distance(groups.z, row, groups.z, other)
    return float(plain - drift / (mass + enters - leaves))


@inline
def _shift(groups: Groups, trial: Trial, rows: Ints, end: int) -> None:
    """Move each row to the group of the next, and the last one to `end`."""
    # Going backwards, a row leaves its group before another enters.
    group, entering = end, len(rows) - 1
    for leaving in range(len(rows), -1, -1):
        entering = leaving - 1
        following = groups.label[rows[entering]] if entering >= 0 else -1
        touch(groups, trial, group)
        if leaving < len(rows):
            remove(groups, group, rows[leaving])
        if entering >= 0:
            add(groups, group, rows[entering])
        if leaving < len(rows) or group != groups.label[rows[0]]:
            refresh(groups, group)
        group = following
