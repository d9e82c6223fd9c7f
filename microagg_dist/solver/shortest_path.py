"""The shortest path over ordered rows, as a stream: a window goes in, and a window comes out.

Each row gets a backpointer: the size of the last group on the best path that ends with that row.
The window holds the least costs up to the last 2k-1 borders, which is all that later rows need.
Rows are solved in waves of k (see `costs.py`). Waves are aligned to each stratum's first row,
so where the stream is cut changes no bit. docs/design/algorithm.md explains the method.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from microagg_dist.compiled.kernels import (
    Array,
    Floats,
    Ints,
    Unsupported,
    inline,
    kernel,
    unrolled,
)
from microagg_dist.compiled.operations import WIDTH, every, lanes_of, new_vectors, select
from microagg_dist.solver.costs import (
    JOINT,
    SQUARED,
    SQUARES,
    SUM,
    UNREACHABLE,
    Cost,
    add,
    fill_table,
    group_cost,
    joint_cost,
    new_table,
)
from microagg_dist.solver.trace import cuts_before

LEAST_SIMD_ROWS = 1 << 16
_LARGEST_UNROLLED_K = 5  # at this k, the rows of a period still fit in `new_vectors`
_PERIOD = 8  # waves after which the least cost is subtracted in any case
_ALIKE = 2.0**30  # how far a path's cost may exceed a wave's before it is subtracted
_SAME_SCALE = 1024.0  # how far the spreads of targets that are solved together may differ
_CLOSE = 2.0**-48  # a relative gap between costs that one float cannot be trusted to see


def backpointer_type(k: int) -> np.dtype[np.unsignedinteger]:
    return np.min_scalar_type(2 * k - 1)


def guessed_window(k: int) -> Floats:
    """A window to start from when the true one is not known. A stratum's start ignores it."""
    return np.zeros((2, 2 * k - 1))


def advance(
    rows: Floats, bounds: Ints, start: int, stop: int, k: int, cost: Cost, window: Floats
) -> Array:
    """The backpointers of any rows start..stop-1, which `rows` holds with 3k before and k after.

    `window` is that at the start of the wave that holds `start`, and is moved on likewise.
    """
    first, last = _wave_start(bounds, start, k), _wave_start(bounds, stop, k)
    sizes = backpointers(rows, bounds, first, last, k, cost, window)
    if last < stop:
        end = min(last + k, int(bounds[np.searchsorted(bounds, stop, "right")]))
        sizes = np.append(sizes, backpointers(rows, bounds, last, end, k, cost, window.copy()))
    return sizes[start - first : stop - first]


def _wave_start(bounds: Ints, position: int, k: int) -> int:
    stratum = int(bounds[np.searchsorted(bounds, position, "right") - 1])
    return position - (position - stratum) % k


def backpointers(
    rows: Floats, bounds: Ints, start: int, stop: int, k: int, cost: Cost, window: Floats
) -> Array:
    """The backpointers of rows start..stop-1. `window` is moved on from `start` to `stop`.

    Both are wave starts. `rows` reaches back 2k rows before `start`, or to the stratum's
    first. `bounds` are the borders of the strata, which may lie outside `rows`.
    """
    sizes = np.empty(stop - start, backpointer_type(k))
    scratch = np.zeros((2, 3 * k - 1)), new_table(cost, k), np.zeros(3 * k - 1, np.int64)
    paths = scratch[0][:, : 2 * k - 1]
    paths[:] = window
    # A tuple's length is part of its type, which makes it a constant to the compiler.
    known_k = k if cost.kind == SQUARED and k <= _LARGEST_UNROLLED_K else 0
    constants = (0,) * cost.kind, (0,) * known_k

    def alone(begin: int, end: int) -> None:
        strata = bounds[np.searchsorted(bounds, begin, "right") - 1 :]
        _solve_strata(rows, strata, begin, end, k, cost, constants, scratch, sizes[begin - start :])

    done = start
    for begin, end in _long_runs(bounds, start, stop, k) if known_k else ():
        alone(done, begin)
        try:
            solve_with_simd(rows, begin, sizes[begin - start : end - start], k, cost, paths, alone)
        except Unsupported:
            alone(begin, end)
        done = end
    alone(done, stop)
    window[:] = paths
    return sizes


def _long_runs(bounds: Ints, start: int, stop: int, k: int) -> Iterator[tuple[int, int]]:
    """The rows that are worth solving with SIMD. They hold neither end of their stratum."""
    if stop - start < LEAST_SIMD_ROWS:
        return
    period = _PERIOD * k
    ends = np.clip(bounds, start, stop)
    for stratum in np.flatnonzero(np.diff(ends) >= LEAST_SIMD_ROWS).tolist():
        first = int(bounds[stratum])
        begin = max(start + (first - start) % period, first + period)
        length = (int(ends[stratum + 1]) - 1 - begin) // (WIDTH * period) * period
        if length > 0:
            yield begin, begin + WIDTH * length


def optimal_cuts(rows: Floats, bounds: Ints, k: int, cost: Cost) -> Ints:
    """The borders of the optimal groups of rows that are all in memory."""
    sizes = backpointers(rows, bounds, 0, len(rows), k, cost, guessed_window(k))
    return cuts_before(sizes, len(rows), 0, k)


def joint_cuts(z: Floats, weights: Floats | None, bounds: Ints, k: int) -> Ints:
    """The optimal runs of standardised rows, in the order given, within each of `bounds`."""
    if weights is None:
        return optimal_cuts(np.ascontiguousarray(z), bounds, k, joint_cost(z.shape[1], None))
    cost = joint_cost(z.shape[1], float(weights.max(initial=0.0)))
    return optimal_cuts(np.column_stack([z, weights]), bounds, k, cost)


@kernel
def _solve_strata(
    rows: Floats,
    bounds: Ints,
    start: int,
    stop: int,
    any_k: int,
    cost: Cost,
    constants: tuple[tuple[int, ...], tuple[int, ...]],
    scratch: tuple[Floats, Floats, Ints],
    sizes: Array,
) -> None:
    kind = len(constants[0])
    k = len(constants[1]) if len(constants[1]) else any_k
    paths, table, chosen = scratch
    for stratum in range(len(bounds) - 1):
        first, end = bounds[stratum], bounds[stratum + 1]
        begin = max(first, start)
        finish = min(end, stop)
        if begin >= stop:
            break
        one_group = end - first < 2 * k
        if not one_group:
            if begin == first:
                _restart(paths, k)
            wave = (begin - first) // k
            for anchor in range(begin, finish, k):
                _solve_wave(rows, anchor, max(first, 0), finish - 1, k, kind, cost, scratch)
                for step in range(min(k, finish - anchor)):
                    target = np.uint64(2 * k - 1 + step)
                    sizes[np.uint64(anchor + step - start)] = 2 * k - 1 + step - chosen[target]
                _slide(paths, k)
                wave += 1
                # At a small k this is a third of the work, so it waits while all costs are alike.
                if not (len(constants[1]) and _are_alike(paths, table, k) and wave & (_PERIOD - 1)):
                    _subtract_least(paths, k)
        # Fewer than 2k rows are one group; in a small stratum, one that is below k.
        for row in range(begin, min(finish, first + 2 * k - 1)):
            sizes[row - start] = row - first + 1
        if finish == stop and (one_group or finish == end):
            _restart(paths, k)


@unrolled
def _solve_wave(
    rows: Floats,
    anchor: int,
    low: int,
    high: int,
    k: int,
    kind: int,
    cost: Cost,
    scratch: tuple[Floats, Floats, Ints],
) -> None:
    paths, table, chosen = scratch
    fill_table(table, rows, anchor, low, high, k, kind, cost)
    if kind >= JOINT or k <= _LARGEST_UNROLLED_K:  # a joint cost is not Monge
        columns = cost.columns if kind >= JOINT else 1
        for step in range(k):
            target = 2 * k - 1 + step
            if k <= _LARGEST_UNROLLED_K:
                best = _choose(paths, table, target, step, step + k - 1, kind, columns)
            else:
                best = _choose_among_many(paths, table, target, step, step + k - 1, kind, columns)
            chosen[np.uint64(target)] = best
        return
    first = 2 * k - 1
    while first < 3 * k - 1:
        last = _end_of_scale(rows, anchor, low, high, first, k)
        _choose_by_halves(paths, table, chosen, first, last, k, kind)
        first = last + 1


@unrolled
def _choose(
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
def _choose_among_many(
    paths: Floats, table: Floats, target: int, first: int, last: int, kind: int, columns: int
) -> int:
    """The same choice, but quicker: one float finds it unless the runner-up is very close."""
    best = last
    least = np.inf
    second = np.inf
    for slot in range(first, last + 1):
        total = paths[0, np.uint64(slot)] + group_cost(table, slot, target, kind, columns)
        best = select(total < least, slot, best)
        higher = select(total < least, least, total)
        second = select(higher < second, higher, second)
        least = select(total < least, total, least)
    if second - least > abs(least) * _CLOSE:
        first = last = best
    return _choose(paths, table, target, first, last, kind, columns)


@inline
def _choose_by_halves(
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
            chosen[np.uint64(target)] = _choose_among_many(paths, table, target, low, high, kind, 1)
        stride //= 2


@inline
def _end_of_scale(rows: Floats, anchor: int, low: int, high: int, first: int, k: int) -> int:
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
def _slide(paths: Floats, k: int) -> None:
    """Move the window on by k slots."""
    for slot in range(2 * k - 1):
        source = np.uint64(slot + k)
        paths[0, np.uint64(slot)], paths[1, np.uint64(slot)] = paths[0, source], paths[1, source]


@inline
def _are_alike(paths: Floats, table: Floats, k: int) -> bool:
    """Whether the path's cost so far is small enough beside this wave's to be carried along."""
    return paths[0, 2 * k - 2] <= table[SQUARES, 3 * k - 2] * _ALIKE  # type: ignore[no-any-return]


@unrolled
def _subtract_least(paths: Floats, k: int) -> None:
    """The window then depends on nearby rows alone, so that two searches can meet bit for bit."""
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
def _restart(paths: Floats, k: int) -> None:
    """The window at a stratum's first row: nothing before it can be reached."""
    for slot in range(2 * k - 1):
        paths[0, slot] = UNREACHABLE if slot < 2 * k - 2 else 0.0
        paths[1, slot] = 0.0


def solve_with_simd(
    rows: Floats,
    start: int,
    sizes: Array,
    k: int,
    cost: Cost,
    window: Floats,
    alone: Callable[[int, int], None],
) -> None:
    """Fill in the `sizes` of the rows from `start` on, and move `window` past them.

    The rows are cut into `WIDTH` lanes of a vector, and all but the first start from a guessed
    window. Each lane's start is then solved again, alone, from the window that the lane before
    it ended with, until the window equals that of the first try bit for bit.

    `start` is one or more whole periods into the stratum, and each lane has whole periods.
    `alone(start, stop)` does the same in one lane.
    """
    period = _PERIOD * k
    length = len(sizes) // WIDTH
    marks = [0]
    distance = 3 * period
    while distance < length:
        marks.append(distance)
        distance *= 8
    spans = list(itertools.pairwise([*marks, length]))
    windows = np.zeros((*window.shape, WIDTH))
    noted = []
    windows[..., 0] = window
    for begin, end in spans:
        periods = (end - begin) // period
        values = rows[:, 0]
        _solve_lanes(values, start + begin, length, periods, cost, (0,) * k, windows, sizes[begin:])
        noted.append(windows.copy())
    window[:] = windows[..., 0]
    for lane in range(1, WIDTH):
        for (begin, end), first in zip(spans, noted, strict=True):
            alone(start + lane * length + begin, start + lane * length + end)
            if window.tobytes() == first[..., lane].tobytes():
                window[:] = windows[..., lane]
                break


@kernel
def _solve_lanes(
    values: Floats,
    start: int,
    length: int,
    periods: int,
    cost: Cost,
    constant: tuple[int, ...],
    windows: Floats,
    sizes: Array,
) -> None:
    k = len(constant)
    period = _PERIOD * k
    before = 2 * k - 2
    slots = 3 * k - 1
    paths = new_vectors(2, slots)
    plain = new_vectors(2, slots)
    rows = new_vectors(before + period, 1)
    chosen = new_vectors(period, 1)
    path_lanes = lanes_of(paths)
    row_lanes = lanes_of(rows)
    chosen_lanes = lanes_of(chosen)
    table = new_vectors(SUM + 1, slots)
    table[SQUARES, before] = table[SUM, before] = 0.0
    _copy_window(windows, path_lanes, k)
    for done in range(0, periods * period, period):
        for lane in range(WIDTH):
            first = np.uint64(start + lane * length + done - before)
            for row in range(before + period):
                row_lanes[row, 0, lane] = values[first + np.uint64(row)]
        for wave in range(_PERIOD):
            fill_table(table, rows[wave * k :], before, 0, before + k - 1, k, SQUARED, cost)
            for step in range(k):
                target = 2 * k - 1 + step
                best = _choose(paths, table, target, step, step + k - 1, SQUARED, 1)
                chosen[wave * k + step, 0] = target - best
            _slide(paths, k)
            alike = _are_alike(paths, table, k)
            if wave == _PERIOD - 1:
                _subtract_least(paths, k)
            elif not every(alike):
                _subtract_least_unless(alike, paths, plain, k)
        for lane in range(WIDTH):
            first = np.uint64(lane * length + done)
            for row in range(period):
                sizes[first + np.uint64(row)] = np.int32(chosen_lanes[row, 0, lane])
    _copy_window(path_lanes, windows, k)


@unrolled
def _copy_window(source: Floats, target: Floats, k: int) -> None:
    for line in range(2):
        for slot in range(2 * k - 1):
            for lane in range(WIDTH):
                target[line, slot, lane] = source[line, slot, lane]


@unrolled
def _subtract_least_unless(alike: object, paths: Array, plain: Array, k: int) -> None:
    for slot in range(2 * k - 1):
        plain[0, slot] = paths[0, slot]
        plain[1, slot] = paths[1, slot]
    _subtract_least(paths, k)
    for line in range(2):
        for slot in range(2 * k - 1):
            paths[line, slot] = select(alike, plain[line, slot], paths[line, slot])
