"""The groups of one tile while the search changes them.

A trial is what has changed since the search last kept a result. It is kept or undone as a whole.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, helper, inline
from microagg_dist.solver.local_search.tree import distance

# The places in `Groups.counters`.
WORK, _RANDOM, _VISIT, WAITING, CHANGED, SPARE = range(6)
_MODULUS = 2**31 - 1


class Groups(NamedTuple):
    """A partition into slots, each of which is empty or holds k to 2k - 1 rows."""

    k: int
    z: Floats
    weight: Floats
    near: Array
    label: Ints  # each row's group
    offset: Floats  # each row's squared distance from its group's mean
    members: Ints
    size: Ints
    mean: Floats
    mass: Floats  # each group's total weight
    cost: Floats  # each group's SSE
    seen: Ints  # the last visit that met each group
    counters: Ints


@helper
def empty_groups(z: Floats, weight: Floats, near: Array, k: int) -> Groups:
    """As many empty slots as the rows of `z` could fill."""
    rows = len(z)
    slots = len(z) // k
    counters = np.zeros(6, np.int64)
    counters[_RANDOM] = 20_240_229
    return Groups(
        k,
        z,
        weight,
        near,
        np.empty(rows, np.int64),
        np.empty(rows),
        np.empty((slots, 2 * k), np.int64),
        np.zeros(slots, np.int64),
        np.empty((slots, z.shape[1])),
        np.empty(slots),
        np.empty(slots),
        np.zeros(slots, np.int64),
        counters,
    )


@inline
def add(groups: Groups, group: int, row: int) -> None:
    """Put a row in a group, which then needs `refresh`."""
    groups.members[group, groups.size[group]] = row
    groups.size[group] += 1


@inline
def remove(groups: Groups, group: int, row: int) -> None:
    """Take a row out of a group, which then needs `refresh`."""
    place = 0
    while groups.members[group, place] != row:
        place += 1
    groups.size[group] -= 1
    groups.members[group, place] = groups.members[group, groups.size[group]]


@inline
def refresh(groups: Groups, group: int) -> None:
    """Compute all that follows from a group's members afresh, so that no error accumulates."""
    z = groups.z
    weight = groups.weight
    rows = groups.members[group, : groups.size[group]]
    mass = cost = 0.0
    for row in rows:
        mass += weight[row]
    if len(rows):
        for column in range(z.shape[1]):
            origin = z[rows[0], column]
            total = 0.0
            for row in rows:
                total += weight[row] * (z[row, column] - origin)
            groups.mean[group, column] = origin + total / mass
    for row in rows:
        groups.label[row] = group
        groups.offset[row] = distance(z, row, groups.mean, group)
        cost += weight[row] * groups.offset[row]
    groups.mass[group] = mass
    groups.cost[group] = cost
    groups.counters[WORK] += 2 * len(rows)


@inline
def leaving_gain(groups: Groups, row: int) -> float:
    """How much the SSE of a row's group falls without it."""
    weight = groups.weight[row]
    mass = groups.mass[groups.label[row]]
    return float(weight * mass / (mass - weight) * groups.offset[row])


@inline
def joining_cost(weight: float, mass: float, offset: float) -> float:
    """How much a group's SSE rises with a row at the squared distance `offset` from its mean."""
    return weight * mass / (mass + weight) * offset


@inline
def new_visit(groups: Groups) -> int:
    """A mark that no group bears in `seen` yet."""
    groups.counters[_VISIT] += 1
    return int(groups.counters[_VISIT])


@inline
def uniform(groups: Groups) -> float:
    """The next number between 0 and 1 from the tile's own Lehmer generator."""
    groups.counters[_RANDOM] = groups.counters[_RANDOM] * 48271 % _MODULUS
    return float(groups.counters[_RANDOM] / _MODULUS)


@inline
def pick(groups: Groups, count: int) -> int:
    """A random whole number below `count`."""
    return int(uniform(groups) * count)


class Trial(NamedTuple):
    """Three stacks of groups, whose heights are in `Groups.counters`, and the means to undo."""

    waiting: Ints  # groups that have changed since their rows last tried to leave
    is_waiting: Ints
    changed: Ints
    is_changed: Ints
    spare: Ints  # empty slots
    old_size: Ints
    old_members: Ints


@helper
def new_trial(groups: Groups) -> Trial:
    """A trial in which nothing has changed."""
    table = np.zeros((6, len(groups.size)), np.int64)
    old_members = np.empty(groups.members.shape, np.int64)
    return Trial(table[0], table[1], table[2], table[3], table[4], table[5], old_members)


@inline
def next_waiting(groups: Groups, trial: Trial) -> int:
    """Take one of the waiting groups, at random."""
    place = pick(groups, groups.counters[WAITING])
    group = int(trial.waiting[place])
    groups.counters[WAITING] -= 1
    trial.waiting[place] = trial.waiting[groups.counters[WAITING]]
    trial.is_waiting[group] = 0
    return group


@inline
def touch(groups: Groups, trial: Trial, group: int) -> None:
    """Announce that a group is about to change."""
    if not trial.is_waiting[group]:
        trial.is_waiting[group] = 1
        trial.waiting[groups.counters[WAITING]] = group
        groups.counters[WAITING] += 1
    if not trial.is_changed[group]:
        trial.is_changed[group] = 1
        trial.changed[groups.counters[CHANGED]] = group
        groups.counters[CHANGED] += 1
        trial.old_size[group] = groups.size[group]
        for place in range(groups.size[group]):
            trial.old_members[group, place] = groups.members[group, place]


@inline
def finish(groups: Groups, trial: Trial, keep: bool) -> None:
    """Keep or undo all the changes, and begin the next trial."""
    for group in trial.changed[: groups.counters[CHANGED]]:
        trial.is_changed[group] = 0
        if not keep:
            groups.size[group] = trial.old_size[group]
            for place in range(groups.size[group]):
                groups.members[group, place] = trial.old_members[group, place]
            refresh(groups, group)
        if groups.size[group] == 0:
            trial.spare[groups.counters[SPARE]] = group
            groups.counters[SPARE] += 1
    for group in trial.waiting[: groups.counters[WAITING]]:
        trial.is_waiting[group] = 0
    groups.counters[CHANGED] = groups.counters[WAITING] = 0
