"""The two ways in which the search changes groups: chains and kicks. Each returns the fall in SSE.

In an ejection chain, a row enters a nearby group and pushes a row out, which does the same. The
chain ends when its last row fills the first row's place, or, if the first group can spare a row,
joins a group without pushing. Moves and swaps are the shortest chains. The longer ones matter
because most groups hold exactly k rows, and so cannot give without taking.

A kick dissolves a group or founds one. It can change the number of groups, which no chain does.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, helper, inline
from microagg_dist.solver.local_search.groups import (
    SPARE,
    WORK,
    Groups,
    Trial,
    add,
    joining_cost,
    leaving_gain,
    new_visit,
    pick,
    refresh,
    remove,
    touch,
    uniform,
)
from microagg_dist.solver.local_search.tree import NEIGHBOURS, distance

_LONGEST = 10
# A chain goes on only while it holds this share of what its first row gained by leaving.
_GAIN_KEPT = 0.5
# How much the cost of closing counts in the choice of the next row. It keeps chains near home.
_HOMING = 0.2
# The overhead of one step, in distances.
_STEP_WORK = 6
MOST_NEARBY = 32
# Of the kicks, these shares dissolve a group and found one. The overlap does both.
_DISSOLVING = 0.6
_FOUNDING = 0.8


class Chain(NamedTuple):
    """Scratch space for one chain."""

    rows: Ints  # each takes the place of the next
    targets: Ints  # the groups that the last row might enter
    hole: Floats  # one row: the mean of the first group without the first row


class _Ending(NamedTuple):
    """A way to end a chain after `length` rows."""

    gain: float
    length: int
    pushed: int  # one more row, which the last pushes out, or -1
    group: int  # where the very last row goes


@helper
def new_chain(columns: int) -> Chain:
    """Scratch space for chains of rows with so many columns."""
    rows = np.empty(_LONGEST + 1, np.int64)
    targets = np.empty(NEIGHBOURS, np.int64)
    return Chain(rows, targets, np.empty((1, columns)))


@inline
def push(groups: Groups, trial: Trial, chain: Chain, first: int, least: float) -> float:
    """Make the best chain found from row `first` if it gains over `least`; return its gain."""
    # No group is in a chain twice, so `gain`, the fall in SSE while `row` has no group, is exact.
    home = groups.label[first]
    rest = _open_hole(groups, chain, first)
    row = first
    gain = leaving_gain(groups, first)
    floor = _GAIN_KEPT * gain
    best = _Ending(least, 0, -1, -1)
    for length in range(1, _LONGEST + 1):
        chain.rows[length - 1] = row
        following = -1
        following_gain = 0.0
        promise = -np.inf
        for group in chain.targets[: _list_targets(groups, chain, length)]:
            size = groups.size[group]
            mass = groups.mass[group]
            offset = distance(groups.z, row, groups.mean, group)
            joined = gain - joining_cost(groups.weight[row], mass, offset)
            if joined > best.gain and groups.size[home] > groups.k and size < 2 * groups.k - 1:
                best = _Ending(joined, length, -1, group)
            if joined * size + groups.cost[group] < 0:  # more than an average row could win back
                continue
            groups.counters[WORK] += 2 * size
            for other in groups.members[group, :size]:
                left = gain - _replacing_cost(groups, row, other, mass, offset)
                if left <= best.gain:
                    continue
                way_home = distance(groups.z, other, chain.hole, 0)
                closing = joining_cost(groups.weight[other], rest, way_home)
                if left - closing > best.gain:
                    best = _Ending(left - closing, length, other, home)
                if left > floor and left - _HOMING * closing > promise:
                    following = other
                    following_gain = left
                    promise = left - _HOMING * closing
        if following < 0:
            break
        row = following
        gain = following_gain
    if best.length == 0:
        return 0.0
    chain.rows[best.length] = best.pushed
    _shift(groups, trial, chain.rows[: best.length + (best.pushed >= 0)], best.group)
    return best.gain


@inline
def _open_hole(groups: Groups, chain: Chain, first: int) -> float:
    """Note the mean of the first row's group without that row, and return its weight."""
    home = groups.label[first]
    weight = groups.weight[first]
    rest = groups.mass[home] - weight
    for column in range(groups.z.shape[1]):
        mean = groups.mean[home, column]
        chain.hole[0, column] = mean + (mean - groups.z[first, column]) * (weight / rest)
    return float(rest)


@inline
def _list_targets(groups: Groups, chain: Chain, length: int) -> int:
    """List the groups of the last row's neighbours that are not in the chain; return how many."""
    visit = new_visit(groups)
    for row in chain.rows[:length]:
        groups.seen[groups.label[row]] = visit
    count = 0
    for neighbour in groups.near[chain.rows[length - 1]]:
        group = groups.label[neighbour]
        chain.targets[count] = group
        count += groups.seen[group] != visit
        groups.seen[group] = visit
    groups.counters[WORK] += _STEP_WORK + 2 * count
    return count


@inline
def _replacing_cost(groups: Groups, row: int, other: int, mass: float, offset: float) -> float:
    """How much a group's SSE rises when `row`, `offset` from its mean, replaces `other`."""
    enters = groups.weight[row]
    leaves = groups.weight[other]
    plain = enters * offset - leaves * groups.offset[other]
    drift = (enters - leaves) * plain + enters * leaves * distance(groups.z, row, groups.z, other)
    return float(plain - drift / (mass + enters - leaves))


@inline
def _shift(groups: Groups, trial: Trial, rows: Ints, end: int) -> None:
    """Move each row to the group of the next, and the last one to `end`."""
    # Each group is refreshed once, as soon as it has both lost its row and gained the one before.
    home = groups.label[rows[0]]
    touch(groups, trial, home)
    remove(groups, home, rows[0])
    for place in range(1, len(rows) + 1):
        group = groups.label[rows[place]] if place < len(rows) else end
        touch(groups, trial, group)
        if place < len(rows):
            remove(groups, group, rows[place])
        add(groups, group, rows[place - 1])
        refresh(groups, group)
    if end != home:
        refresh(groups, home)


@inline
def kick(groups: Groups, trial: Trial, group: int, nearby: Ints) -> float:
    """Dissolve `group`, found a group near it, or both, with `nearby` as scratch.

    A kick that fails returns -inf, and must be undone.
    """
    row = groups.members[group, pick(groups, groups.size[group])]
    seed = groups.near[row, pick(groups, groups.near.shape[1])]
    draw = uniform(groups)
    dissolving = draw < _DISSOLVING
    listed = nearby[: _list_nearby(groups, group, nearby, 0 if dissolving else groups.k)]
    gain = _dissolve(groups, trial, group, listed) if dissolving else 0.0
    if gain > -np.inf and draw > 1 - _FOUNDING:
        gain += _found(groups, trial, seed, listed)
    return gain


@inline
def _list_nearby(groups: Groups, centre: int, nearby: Ints, wanted: int) -> int:
    """List groups outward from `centre` until they have `wanted` rows to spare; return how many."""
    visit = new_visit(groups)
    nearby[0] = centre
    groups.seen[centre] = visit
    done = 0
    count = 1
    spare = groups.size[centre] - groups.k
    while done < count and (done == 0 or spare < wanted):
        for row in groups.members[nearby[done], : groups.size[nearby[done]]]:
            groups.counters[WORK] += 4
            for neighbour in groups.near[row]:
                group = groups.label[neighbour]
                if groups.seen[group] != visit:
                    if count == len(nearby):
                        return count
                    nearby[count] = group
                    groups.seen[group] = visit
                    count += 1
                    spare += groups.size[group] - groups.k
        done += 1
    return count


@inline
def _dissolve(groups: Groups, trial: Trial, group: int, nearby: Ints) -> float:
    """Hand each row of a group to the cheapest nearby group with room."""
    gain = groups.cost[group]
    touch(groups, trial, group)
    while groups.size[group]:
        row = groups.members[group, groups.size[group] - 1]
        target = -1
        cheapest = np.inf
        for other in nearby:
            if other != group and groups.size[other] < 2 * groups.k - 1:
                offset = distance(groups.z, row, groups.mean, other)
                cost = joining_cost(groups.weight[row], groups.mass[other], offset)
                if cost < cheapest:
                    target = other
                    cheapest = cost
        groups.counters[WORK] += len(nearby)
        if target < 0:
            return -np.inf
        touch(groups, trial, target)
        groups.size[group] -= 1
        add(groups, target, row)
        refresh(groups, target)
        gain -= cheapest
    groups.cost[group] = 0.0
    return float(gain)


@inline
def _found(groups: Groups, trial: Trial, seed: int, nearby: Ints) -> float:
    """Make a group of the k rows nearest to `seed` that can be spared."""
    spare = 0
    for donor in nearby:
        spare += max(0, groups.size[donor] - groups.k)
    if spare < groups.k:
        return -np.inf
    group = nearby[0]
    if groups.size[group]:  # k spare rows mean that some slot is empty
        groups.counters[SPARE] -= 1
        group = trial.spare[groups.counters[SPARE]]
    touch(groups, trial, group)
    gain = 0.0
    for _ in range(groups.k):
        taken = -1
        nearest = np.inf
        for donor in nearby:
            if groups.size[donor] > groups.k:
                groups.counters[WORK] += groups.size[donor]
                for row in groups.members[donor, : groups.size[donor]]:
                    length = distance(groups.z, row, groups.z, seed)
                    if length < nearest:
                        taken = row
                        nearest = length
        donor = groups.label[taken]
        touch(groups, trial, donor)
        gain += groups.cost[donor]
        remove(groups, donor, taken)
        refresh(groups, donor)
        gain -= groups.cost[donor]
        add(groups, group, taken)
    refresh(groups, group)
    return float(gain - groups.cost[group])
