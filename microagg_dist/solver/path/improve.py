"""The search."""

import numpy as np

from microagg_dist.solver.compiled import Floats, Ints, helper, inline, kernel
from microagg_dist.solver.path.chains import Chain, new_chain, push
from microagg_dist.solver.path.groups import *
from microagg_dist.solver.path.kicks import dissolve, found, survey
from microagg_dist.solver.path.neighbours import find_neighbours
from microagg_dist.solver.path.trials import Trial, finish, new_trial, touch, wake


@kernel
def improve(z: Floats, weights: Floats, bounds: Ints, cuts: Ints, k: int, order: Ints, P) -> None:
    cut = 0
    for cell in range(len(bounds) - 1):
        start, stop = bounds[cell], bounds[cell + 1]
        if stop - start < 2 * k:
            continue
        while cuts[cut] < start:
            cut += 1
        points = z[start:stop]
        groups = empty_groups(points, weights[start:stop], find_neighbours(points), k, P)
        trial = new_trial(groups)
        for group in range(len(groups.size)):
            touch(groups, trial, group)
            if cuts[cut] < stop:
                for row in range(cuts[cut], cuts[cut + 1]):
                    add(groups, group, row - start)
                cut += 1
            refresh(groups, group)
        _search(groups, trial, int(P[5] * len(points)))
        for group in range(len(groups.size)):
            for row in groups.members[group, : groups.size[group]]:
                order[start] = bounds[cell] + row
                start += 1


@helper
def _search(groups, trial, budget):
    P = groups.P
    chain = new_chain(groups.z.shape[1])
    nearby = np.empty(int(P[6]), np.int64)
    _settle(groups, trial, chain, budget, 0.0)
    finish(groups, trial, True)
    slots = len(groups.size)
    while groups.counters[WORK] < budget:
        total = 0.0
        for group in range(slots):
            total += groups.cost[group] ** P[7]
        if total == 0:
            break
        groups.counters[WORK] += slots
        for group in range(slots):
            if groups.counters[WORK] >= budget:
                break
            if groups.cost[group] ** P[7] * slots * P[14] <= total * uniform(groups):
                continue
            heat = 1 - groups.counters[WORK] / budget
            cost = groups.cost[group]
            size = groups.size[group]
            row = groups.members[group, int(uniform(groups) * size)]
            draw = uniform(groups)
            if draw < P[8]:
                count = survey(groups, group, nearby, 0)
                gain = dissolve(groups, trial, group, nearby[:count])
                if gain > -np.inf and uniform(groups) < P[12]:
                    gain += found(
                        groups,
                        trial,
                        groups.near[row, int(uniform(groups) * groups.near.shape[1])],
                        nearby[:count],
                    )
            elif draw < P[8] + P[9]:
                count = survey(groups, group, nearby, groups.k)
                gain = found(groups, trial, row, nearby[:count])
            else:
                gain = _settle_one(groups, trial, chain, row, -P[10] * cost / size)
            if gain > -P[13] * cost:
                gain += _settle(groups, trial, chain, budget, gain)
            finish(groups, trial, gain > -P[11] * heat * cost / size * uniform(groups))


@helper
def _settle_one(groups, trial, chain, row, least):
    return push(groups, trial, chain, row, least)


@helper
def _settle(groups, trial, chain, budget, lead):
    gain = 0.0
    while groups.counters[WAITING] and groups.counters[WORK] < budget:
        groups.counters[WAITING] -= 1
        at = int(uniform(groups) * (groups.counters[WAITING] + 1))
        group = trial.waiting[at]
        trial.waiting[at] = trial.waiting[groups.counters[WAITING]]
        trial.is_waiting[group] = 0
        place = 0
        while place < groups.size[group] and groups.cost[group] > 0:
            row = groups.members[group, place]
            if groups.offset[row] * groups.mass[group] >= groups.P[15] * groups.cost[group]:
                gain += push(groups, trial, chain, row, 1e-9 * groups.cost[group])
            place += 1
    return gain
