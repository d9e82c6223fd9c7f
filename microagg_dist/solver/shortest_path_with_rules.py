"""The shortest path over cells when a group must meet more rules than its size, as a stream.

Let last(j) be the last start from which a group that ends at border j is allowed. A group that can
be cut into two allowed groups is never better than those, so j need only try the starts after
split(last(j)), where split(m) is the greatest last() of all the borders up to m. With k alone, that
is the window of k to 2k-1 rows.

The borders are solved in waves. A wave begins at its anchor, the last solved border, and goes on
while last(j) is at or before the anchor. Every group of the wave then holds the cell after the
anchor, so sums taken outward from that cell have an error that is relative to the group's own
spread. Waves depend on the data alone, so where the stream is cut changes no bit.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, inline, kernel
from microagg_dist.compiled.operations import select
from microagg_dist.solver.costs import UNREACHABLE, Cost, add
from microagg_dist.solver.grid import CELL_WORDS, COUNT, EXCESS, WEIGHT
from microagg_dist.solver.rules import (
    MOST_CELLS,
    RULES,
    Rules,
    broken_rule,
    greatest,
    is_row,
    last_start,
    last_wide_start,
    least,
    reach,
)

# A border's least cost so far is HIGH + LOW. What was subtracted from it is BASE + BASE_LOW.
_HIGH, _LOW, _BASE, _BASE_LOW = range(4)
_WEIGHTS, _SUM, _SQUARES = range(3)
_FEW_STARTS = 16
_SAME_SCALE = 1024.0
_ALIKE = 2.0**30


class OutOfReachError(Exception):
    """A group would need more cells than the search looks back."""


class _Borders(NamedTuple):
    """What is known of each border that is held."""

    before: Ints  # the records before it
    paths: Floats
    splits: Array  # how far back its split() lies
    sizes: Array  # the cells of the last group on the best path to it; see `Search.feed`


class _Wave(NamedTuple):
    """Room for one wave. The sums start at its first start; the rest, at its first target."""

    sums: Floats
    firsts: Ints
    lasts: Ints
    chosen: Ints


class Search:
    """Takes the cells of whole strata, some at a time, and holds only those within reach."""

    def __init__(self, rules: Rules, cost: Cost, words: int) -> None:
        self.failed = np.zeros(len(RULES), np.int64)  # strata that cannot meet each rule
        self._rules = rules
        self._cost = cost
        self._reach = MOST_CELLS + 4 * rules.k
        self._cells = np.empty((0, words))
        self._strata = np.empty(0, np.int64)
        self._paths = np.zeros((1, 4))
        self._splits = np.zeros(1, np.int32)
        self._anchor = self._wide = 0

    def feed(self, cells: Floats, strata: Ints, ends_stratum: bool) -> tuple[Floats, Array]:
        """The cells that could now be solved, and the backpointer of the border after each.

        `strata` holds the index of each cell that begins a stratum. A backpointer counts cells.
        It is zero where no path ends, but negative at the end of a stratum that has no path.
        """
        held = len(self._cells)
        solved = self._anchor
        cells = np.concatenate([self._cells, cells]) if held else cells
        bounds = np.concatenate([self._strata, strata + held, [len(cells) + (not ends_stratum)]])
        counts = cells[:, COUNT] if cells.shape[1] == CELL_WORDS else cells[:0, 0]
        borders = _Borders(
            np.append(0, np.cumsum(counts.astype(np.int64))),
            np.empty((len(cells) + 1, 4)),
            np.empty(len(cells) + 1, np.int32),
            np.empty(len(cells) + 1, np.int32),
        )
        borders.paths[: solved + 1] = self._paths
        borders.splits[: solved + 1] = self._splits
        room = min(len(cells), self._reach) + 1
        wave = _Wave(np.empty((2 * room, 3)), *(np.empty(room, np.int64) for _ in range(3)))
        state = solved, self._wide
        anchor, wide = _search(
            cells, bounds, state, self._rules, self._cost, borders, wave, self.failed
        )
        if anchor < 0:
            raise OutOfReachError
        open_strata = bounds[np.searchsorted(bounds, anchor, "right") - 1 : -1]
        spent = max(anchor - self._reach - 1, min(open_strata, default=anchor), 0)
        self._cells = cells[spent:].copy()
        self._strata = open_strata - spent
        self._paths = borders.paths[spent : anchor + 1].copy()
        self._splits = borders.splits[spent : anchor + 1].copy()
        self._anchor = anchor - spent
        self._wide = wide - spent
        return cells[solved:anchor], borders.sizes[solved + 1 : anchor + 1]


def groups_before(sizes: Array, end: int) -> Array:
    """The path's groups, from border `end` back to the first border at or before 0.

    Each is its number of cells, which is negative for a stratum that has no path.
    """
    found = np.empty(max(end, 0), np.int32)
    first = _follow(sizes, end, found)
    if first < 0:
        raise AssertionError("the path leads to a border that no path ends at")
    return found[first:]


@kernel
def _follow(sizes: Array, border: int, found: Array) -> int:
    place = len(found)
    while border > 0:
        size = sizes[np.uint64(border - 1)]
        if not size:
            return -1
        place -= 1
        found[place] = size
        border -= abs(size)
    return place


@kernel
def _search(
    cells: Floats,
    strata: Ints,
    state: tuple[int, int],
    rules: Rules,
    cost: Cost,
    borders: _Borders,
    wave: _Wave,
    failed: Ints,
) -> tuple[int, int]:
    """Returns the new anchor and its last wide start; or -1 if a group is out of reach."""
    anchor, wide = state
    for stratum in range(len(strata) - 1):
        first, end = strata[stratum], strata[stratum + 1]
        if anchor == first:
            for word in range(4):
                borders.paths[first, word] = 0.0
            borders.splits[first] = 1
            wide = first - 1
        while anchor < end:
            stop, next_wide, start = _find_wave(
                cells, first, end, anchor, wide, rules, borders, wave
            )
            if stop < 0:
                return -1, 0
            if stop == anchor:
                return anchor, wide
            _solve_wave(cells, anchor, start, stop, cost, borders, wave)
            anchor = stop
            wide = next_wide
        if not borders.sizes[end]:
            borders.sizes[end] = first - end
            failed[broken_rule(cells, borders.before, first, end, rules)] += 1
    return anchor, wide


@inline
def _find_wave(
    cells: Floats,
    first: int,
    end: int,
    anchor: int,
    wide: int,
    rules: Rules,
    borders: _Borders,
    wave: _Wave,
) -> tuple[int, int, int]:
    """List each target's starts. Returns the last target, its wide start and the earliest start.

    The last target is the anchor itself if more cells must come first, and -1 if out of reach.
    """
    split = anchor - borders.splits[anchor]
    earliest = anchor
    target = anchor
    while target < min(end, anchor + reach(rules)):
        if target == len(cells):
            return anchor, wide, earliest
        if target + 1 - max(wide, first) > reach(rules):
            return -1, 0, 0
        wide = last_wide_start(cells, borders.before, wide, target + 1, rules)
        last = last_start(cells, borders.before, first, wide, target + 1, rules)
        if last > anchor:
            break
        target += 1
        start = last + 1  # no start at all
        if last >= first:
            start = last - borders.splits[last] + 1
            earliest = min(earliest, start)
        if target - start > reach(rules):
            return -1, 0, 0
        wave.firsts[target - anchor - 1] = start
        wave.lasts[target - anchor - 1] = last
        split = max(split, last)
        borders.splits[target] = target - split
    return target, wide, earliest


@inline
def _solve_wave(
    cells: Floats, anchor: int, start: int, stop: int, cost: Cost, borders: _Borders, wave: _Wave
) -> None:
    paths = borders.paths
    _fill_sums(wave.sums, cells, anchor, start, stop, cost)
    _rebase(paths, start, anchor, wave.sums[stop - start, _SQUARES])
    target = 0
    while target < stop - anchor:
        end = target + 1
        if anchor - start > _FEW_STARTS and wave.firsts[target] <= wave.lasts[target]:
            end = _end_of_run(cells, anchor, target, stop - anchor, wave)
        _choose_by_halves(paths, anchor, start, target, end, wave)
        target = end
    for target in range(anchor + 1, stop + 1):
        is_reached = paths[target, _HIGH] < UNREACHABLE
        borders.sizes[target] = target - wave.chosen[target - anchor - 1] if is_reached else 0
        paths[target, _BASE], paths[target, _BASE_LOW] = (
            paths[anchor, _BASE],
            paths[anchor, _BASE_LOW],
        )


@inline
def _fill_sums(sums: Floats, cells: Floats, anchor: int, start: int, stop: int, cost: Cost) -> None:
    """Signed sums outward from the anchor. The squares lack what is constant for each cell."""
    centre = least(cells, anchor)
    for step in range(-1, 2, 2):
        weights = total = squares = 0.0
        for distance in range(anchor - start if step < 0 else stop - anchor):
            cell = np.uint64(anchor - 1 - distance if step < 0 else anchor + distance)
            deviation = (least(cells, cell) - centre) * cost.scale  # type: ignore[arg-type]
            weight = 1.0
            excess = 0.0
            if not is_row(cells):
                weight = cells[cell, WEIGHT]
                excess = cells[cell, EXCESS] * cost.scale
            elif cells.shape[1] > 1:
                weight = cells[cell, 1] * cost.weight_scale
            weights += step * weight
            total += step * (weight * deviation + excess)
            squares += step * (weight * deviation + 2 * excess) * deviation
            slot = np.uint64(anchor - start + step * (distance + 1))
            sums[slot, _WEIGHTS] = weights
            sums[slot, _SUM] = total
            sums[slot, _SQUARES] = squares
    for word in range(3):
        sums[anchor - start, word] = 0.0


@inline
def _rebase(paths: Floats, start: int, anchor: int, scale: float) -> None:
    """Give the starts one base, and keep an outlier's cost from swallowing those that follow."""
    base, base_low = paths[anchor, _BASE], paths[anchor, _BASE_LOW]
    least_high, least_low = UNREACHABLE, 0.0
    for border in range(start, anchor + 1):
        own = paths[np.uint64(border)]
        if own[_BASE] != base or own[_BASE_LOW] != base_low:
            high, low = add(own[_BASE], own[_BASE_LOW], -base, -base_low)
            own[_HIGH], own[_LOW] = add(own[_HIGH], own[_LOW], high, low)
            own[_BASE], own[_BASE_LOW] = base, base_low
        is_less = own[_HIGH] < least_high
        least_high = select(is_less, own[_HIGH], least_high)
        least_low = select(is_less, own[_LOW], least_low)
    if scale * _ALIKE < abs(least_high) < UNREACHABLE:
        base, base_low = add(base, base_low, least_high, least_low)
        for border in range(start, anchor + 1):
            own = paths[np.uint64(border)]
            own[_HIGH], own[_LOW] = add(own[_HIGH], own[_LOW], -least_high, -least_low)
            own[_BASE], own[_BASE_LOW] = base, base_low


@inline
def _end_of_run(cells: Floats, anchor: int, first: int, count: int, wave: _Wave) -> int:
    """The end of the targets, from `first` on, whose choices can bound each other's search.

    Their last starts must not move back, as they can under the p% rule. And they must be of one
    scale: a target beside a far outlier chooses with a rounding error of the outlier's size.
    """
    narrowest = widest = greatest(cells, anchor + first) - least(cells, wave.lasts[first])
    for target in range(first + 1, count):
        if wave.lasts[target] < wave.lasts[target - 1]:
            return target
        spread = greatest(cells, anchor + target) - least(cells, wave.lasts[target])
        narrowest = min(narrowest, spread)
        widest = max(widest, spread)
        if widest > narrowest * _SAME_SCALE:
            return target
    return count


@inline
def _choose_by_halves(
    paths: Floats, anchor: int, start: int, first: int, end: int, wave: _Wave
) -> None:
    """The costs are Monge: a target searches only between the choices of its solved neighbours."""
    stride = 1
    while 2 * stride <= end - first:
        stride *= 2
    while stride:
        target = first + stride - 1
        while target < end:
            low, high = wave.firsts[target], wave.lasts[target]
            if target - stride >= first:
                low = max(low, wave.chosen[target - stride])
            if target + stride < end:
                high = min(high, wave.chosen[target + stride])
            wave.chosen[target] = _choose(paths, wave.sums, start, anchor + 1 + target, low, high)
            target += 2 * stride
        stride //= 2


@inline
def _choose(paths: Floats, sums: Floats, start: int, target: int, first: int, last: int) -> int:
    """Give `target` the best of the starts first..last. A tie goes to the smaller group."""
    best = last
    best_high = UNREACHABLE
    best_low = 0.0
    best_cost = 0.0
    end = sums[np.uint64(target - start)]
    for back in range(last - first + 1):
        border = last - back
        high, low = paths[np.uint64(border), _HIGH], paths[np.uint64(border), _LOW]
        begin = sums[np.uint64(border - start)]
        total = end[_SUM] - begin[_SUM]
        weights = end[_WEIGHTS] - begin[_WEIGHTS]
        cost = (end[_SQUARES] - begin[_SQUARES]) - total * total / weights
        # Close highs subtract exactly, so the small terms decide between them.
        better = high - best_high < (best_low + best_cost) - (low + cost)
        best = select(better, border, best)
        best_high = select(better, high, best_high)
        best_low = select(better, low, best_low)
        best_cost = select(better, cost, best_cost)
    paths[target, _HIGH], paths[target, _LOW] = add(best_high, best_low, best_cost, 0.0)
    return best
