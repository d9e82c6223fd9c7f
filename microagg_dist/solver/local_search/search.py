"""The search in a tile: a first order, its optimal groups, and moves that improve them.

The first order splits the tile across its longest axis, again and again. Then chains are made
until none gains, and then kicks, which stay if chains can mend them. Effort is counted in
distances and never in time, so that every machine finds the same groups.
"""

import math

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, inline, kernel
from microagg_dist.solver.local_search.groups import (
    WAITING,
    WORK,
    Groups,
    Trial,
    add,
    empty_groups,
    finish,
    leaving_gain,
    new_trial,
    next_waiting,
    refresh,
    touch,
    uniform,
)
from microagg_dist.solver.local_search.moves import MOST_NEARBY, Chain, kick, new_chain, push
from microagg_dist.solver.local_search.tree import (
    find_neighbours,
    two_means_threshold,
    widest_column,
)
from microagg_dist.solver.shortest_path import joint_cuts

_MOST_ROWS = 65_536
_MOST_VALUES = 2**21
_FEWEST_GROUPS = 16
# A lighter row would vanish in its group's total weight, which the search subtracts from.
_LIGHTEST = 1e-9
_POWER_STEPS = 3
_TILE_WORK = 50_000_000
_LEAST_ROW_WORK = 1_500
_MOST_ROW_WORK = 8_000
_PAIR_WORK = 20
# With more columns than this a distance takes much longer, so fewer are allowed.
_CHEAP_COLUMNS = 40
# The chance that a lap kicks a group of average spread.
_KICK_CHANCE = 0.3
# A kick that costs this many times its group's SSE is undone without trying to mend it.
_HOPELESS = 5.0
# At first a trial may lose this share of a row's SSE and stay. The share falls to nothing.
_TOLERANCE = 0.3
# A row starts chains only if it carries at least this much of an even share of its group's SSE.
_RESTLESS = 0.7
_ROUNDING = 1e-9


def tile_rows(k: int, columns: int) -> int:
    """The most rows in a tile. Borders cost something even when mended, so tiles are large."""
    return max(min(_MOST_ROWS, _MOST_VALUES // columns), _FEWEST_GROUPS * k)


def tile_bytes(k: int, columns: int) -> int:
    """The most memory that `order_tiles` takes for one full tile, beyond its arguments."""
    rows = tile_rows(k, columns)
    return rows * (16 * columns + 240) + rows // k * (8 * columns + 96)


def order_tiles(z: Floats, weights: Floats | None, bounds: Ints, k: int) -> Ints:
    """Permute the rows within each tile so that groups with little SSE are runs of the order.

    `z` holds standardised rows, `weights` is positive, and `bounds` holds the tiles' borders
    from 0 to `len(z)`. A tile's order depends on nothing but its own rows, their weights and k.
    """
    if k == 1 or np.diff(bounds).max(initial=0) < 2 * k:
        return np.arange(len(z), dtype=np.int64)
    seeded = seed_order(z, bounds, k)
    z = z[seeded]
    shares = np.ones(len(z)) if weights is None else relative_weights(weights[seeded], bounds)
    cuts = joint_cuts(z, None if weights is None else shares, bounds, k)
    return seeded[improve_groups(z, shares, bounds, cuts, k)]


def seed_order(z: Floats, bounds: Ints, k: int) -> Ints:
    """An order within each tile in which runs of k rows, and longer runs, are compact."""
    order = np.arange(len(z), dtype=np.int64)
    _seed_order(z, bounds, k, order)
    return order


def improve_groups(z: Floats, shares: Floats, bounds: Ints, cuts: Ints, k: int) -> Ints:
    """Improve the groups between `cuts`, and list each tile's rows group by group."""
    order = np.arange(len(z), dtype=np.int64)
    _improve(z, shares, bounds, cuts, k, order)
    return order


def relative_weights(weights: Floats, bounds: Ints) -> Floats:
    """Each weight as a share of the largest in its tile, so that no product overflows."""
    borders = np.unique(bounds)
    largest = np.maximum.reduceat(weights, borders[:-1])
    shares: Floats = np.maximum(weights / np.repeat(largest, np.diff(borders)), _LIGHTEST)
    return shares


@kernel
def _seed_order(z: Floats, bounds: Ints, k: int, order: Ints) -> None:
    # `pending` holds the ends of the parts that are still to split, nearest last.
    keys = np.empty(len(z))
    mean = np.empty(z.shape[1])
    axis = np.empty(z.shape[1])
    pending = np.empty(len(z) // k + 2, np.int64)
    for tile in range(len(bounds) - 1):
        start = bounds[tile]
        pending[0] = bounds[tile + 1]
        depth = 1
        while depth:
            rows = order[start : pending[depth - 1]]
            if len(rows) >= 2 * k and _project(z, rows, mean, axis, keys):
                pending[depth] = start + _split(keys, rows, k)
                depth += 1
            else:
                depth -= 1
                start = pending[depth]


@inline
def _project(z: Floats, rows: Ints, mean: Floats, axis: Floats, keys: Floats) -> bool:
    """Set `keys` to the rows' places along their principal axis; False if they are all equal."""
    widest = widest_column(z, rows, mean)
    if widest < 0:
        return False
    for row in rows:
        keys[row] = z[row, widest] - mean[widest]
    for _ in range(_POWER_STEPS):
        largest = 1e-300
        for column in range(z.shape[1]):
            total = 0.0
            for row in rows:
                total += keys[row] * (z[row, column] - mean[column])
            axis[column] = total
            largest = max(largest, abs(total))
        for row in rows:
            total = 0.0
            for column in range(z.shape[1]):
                total += axis[column] * (z[row, column] - mean[column])
            keys[row] = total / largest
    return True


@inline
def _split(keys: Floats, rows: Ints, k: int) -> int:
    """Split the rows after a multiple of k rows, and never so unevenly as to be slow."""
    below = 0
    threshold = two_means_threshold(keys, rows, 0.0)
    for row in rows:
        below += keys[row] <= threshold
    groups = len(rows) // k
    fewest = max(1, groups // 32)
    lower = k * min(max((below + k // 2) // k, fewest), groups - fewest)
    _select(keys, rows, lower)
    return lower


@inline
def _select(keys: Floats, rows: Ints, rank: int) -> None:
    """Move the `rank` rows with the smallest keys to the front."""
    # Keys before `start` are smaller, and keys from `stop` on larger, than all those between.
    start = 0
    stop = len(rows)
    draw = 1
    while True:
        draw = draw * 48271 % 2147483647
        pivot = keys[rows[start + draw % (stop - start)]]
        low = start
        at = start
        high = stop
        while at < high:
            row = rows[at]
            if keys[row] < pivot:
                rows[at] = rows[low]
                rows[low] = row
                low += 1
                at += 1
            elif keys[row] > pivot:
                high -= 1
                rows[at] = rows[high]
                rows[high] = row
            else:
                at += 1
        if rank < low:
            stop = low
        elif rank >= high:
            start = high
        else:
            return


@kernel
def _improve(z: Floats, weights: Floats, bounds: Ints, cuts: Ints, k: int, order: Ints) -> None:
    chain = new_chain(z.shape[1])
    nearby = np.empty(MOST_NEARBY, np.int64)
    cut = 0
    for tile in range(len(bounds) - 1):
        start, stop = bounds[tile], bounds[tile + 1]
        if stop - start < 2 * k:
            continue
        while cuts[cut] < start:
            cut += 1
        points = z[start:stop]
        groups = empty_groups(points, weights[start:stop], find_neighbours(points), k)
        trial = new_trial(groups)
        for group in range(len(groups.size)):
            touch(groups, trial, group)
            if cuts[cut] < stop:
                for row in range(cuts[cut], cuts[cut + 1]):
                    add(groups, group, row - start)
                cut += 1
            refresh(groups, group)
        _search(groups, trial, chain, nearby, _budget(stop - start, z.shape[1]))
        for group in range(len(groups.size)):
            for row in groups.members[group, : groups.size[group]]:
                order[start] = bounds[tile] + row
                start += 1


@inline
def _budget(rows: int, columns: int) -> int:
    """The work for a tile. A small tile can afford more for each row; a tiny one needs less."""
    affordable = max(_TILE_WORK // rows, _LEAST_ROW_WORK)
    row_work = min(affordable, _MOST_ROW_WORK, _PAIR_WORK * rows)
    return rows * row_work * _CHEAP_COLUMNS // max(columns, _CHEAP_COLUMNS)


@inline
def _search(groups: Groups, trial: Trial, chain: Chain, nearby: Ints, budget: int) -> None:
    # Between trials, every row is in a group of k to 2k - 1 rows. The first trial has no kick.
    kick_work = min(len(groups.size), len(nearby)) * groups.k * groups.k
    group = len(groups.size)
    spread = 0.0
    gain = 0.0
    hopeless = -np.inf
    acceptable = -np.inf
    while True:
        if gain > hopeless:
            gain += _settle(groups, trial, chain, budget)
        finish(groups, trial, gain > acceptable)
        group, spread = _next_to_kick(groups, group, spread)
        left = budget - groups.counters[WORK]
        if spread == 0 or left < kick_work:
            return
        cost = groups.cost[group]
        hopeless = -_HOPELESS * cost
        acceptable = -_TOLERANCE * left / budget * uniform(groups) * cost / groups.size[group]
        gain = kick(groups, trial, group, nearby)


@inline
def _next_to_kick(groups: Groups, group: int, spread: float) -> tuple[int, float]:
    """Go round the groups and stop at one, the likelier the more it loses.

    `spread`, the mean root of their SSE, is renewed on each lap. At 0 nothing is left to gain.
    """
    slots = len(groups.size)
    while True:
        group += 1
        if group >= slots:
            group = 0
            spread = 0.0
            for cost in groups.cost:
                spread += math.sqrt(cost) / slots
            groups.counters[WORK] += slots
        if spread == 0 or _KICK_CHANCE * math.sqrt(groups.cost[group]) > spread * uniform(groups):
            return group, spread


@inline
def _settle(groups: Groups, trial: Trial, chain: Chain, budget: int) -> float:
    """Make chains from the waiting groups until none gains; return the fall in SSE."""
    gain = 0.0
    while groups.counters[WAITING] and groups.counters[WORK] < budget:
        group = next_waiting(groups, trial)
        place = 0
        while place < groups.size[group] and groups.counters[WORK] < budget:
            row = groups.members[group, place]
            cost = groups.cost[group]
            if leaving_gain(groups, row) * (groups.size[group] - 1) > _RESTLESS * cost:
                gain += push(groups, trial, chain, row, _ROUNDING * cost)
            place += 1
    return gain
