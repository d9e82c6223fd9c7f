"""Moves records into ranges of the key, and results back to the rows that they came from."""

import numpy as np

from microagg_dist.solver.compiled import Array, Floats, Ints, Words, inline, kernel
from microagg_dist.solver.intrinsics import select
from microagg_dist.solver.sort import ordered


def route_type(ranges: int) -> np.dtype[np.unsignedinteger]:
    return np.min_scalar_type(ranges)


def find_routes(records: Floats, first_row: int, splitters: Floats) -> Array:
    """Each record's range: the number of splitters at or before it.

    A splitter is a key and then a row position, so that even equal keys divide evenly. A record
    whose key ends in NaN joins no group; its route is one past the last range.
    """
    routes = np.empty(len(records), route_type(len(splitters) + 1))
    padded = np.full(1 << len(splitters).bit_length(), 2**64 - 1, np.uint64)
    _find_routes(
        records, records.view(np.uint64), first_row, splitters.view(np.uint64), padded, routes
    )
    return routes


@kernel
def _find_routes(
    records: Floats, words: Words, first_row: int, splitters: Words, leading: Words, routes: Array
) -> None:
    count, key_words = splitters.shape[0], splitters.shape[1] - 1
    keys, near = np.empty(256, np.uint64), np.empty(256, np.uint64)
    for splitter in range(count):
        leading[splitter] = ordered(splitters[splitter, 0])
    for start in range(0, len(words), len(near)):
        rows = min(len(near), len(words) - start)
        for row in range(rows):
            keys[row], near[row] = ordered(words[np.uint64(start + row), 0]), 0
        # A binary search for many rows in step, so that no load waits for the one before it.
        step = np.uint64(len(leading) >> 1)
        while step:
            for row in range(rows):
                below = leading[near[row] + step - np.uint64(1)] < keys[row]
                near[row] += select(below, step, np.uint64(0))
            step >>= np.uint64(1)
        for row in range(rows):
            at, route = np.uint64(start + row), int(np.int64(near[row]))
            if leading[near[row]] == keys[row]:
                route = _among_ties(
                    words, start + row, float(first_row + start + row), splitters, route
                )
            routes[at] = select(np.isnan(records[at, key_words - 1]), count + 1, route)


@inline
def _among_ties(words: Words, row: int, position: float, splitters: Words, low: int) -> int:
    high, key_words = splitters.shape[0], splitters.shape[1] - 1
    while low < high:
        middle = (low + high) // 2
        word = 0
        while word < key_words and splitters[middle, word] == words[row, word]:
            word += 1
        own = words[row, word] if word < key_words else np.float64(position).view(np.uint64)
        if ordered(splitters[middle, word]) <= ordered(own):
            low = middle + 1
        else:
            high = middle
    return low


def split(records: Floats, routes: Array, ranges: int) -> tuple[Floats, Ints]:
    """The records that join a group, range after range in their order, and each range's count."""
    counts = np.zeros(ranges + 1, np.int64)
    _count(routes, counts)
    pieces = np.empty_like(records)
    _split(records, routes, np.cumsum(counts) - counts, pieces)
    return pieces[: len(records) - counts[-1]], counts[:-1]


@kernel
def _count(routes: Array, counts: Ints) -> None:
    for route in routes:
        counts[route] += 1


@kernel
def _split(records: Floats, routes: Array, cursors: Ints, pieces: Floats) -> None:
    for row in range(len(routes)):
        place = cursors[routes[row]]
        cursors[routes[row]] = place + 1
        _copy_row(records, row, pieces, place)


def unsplit(pieces: Floats, routes: Array, cursors: Ints) -> Floats:
    """Undo `split` for the next rows, moving `cursors` on. A row in no range gets NaN."""
    rows = np.empty((len(routes), pieces.shape[1]))
    _unsplit(pieces, routes, cursors, rows)
    return rows


@kernel
def _unsplit(pieces: Floats, routes: Array, cursors: Ints, rows: Floats) -> None:
    for row in range(len(routes)):
        if routes[row] < len(cursors):
            place = cursors[routes[row]]
            cursors[routes[row]] = place + 1
            _copy_row(pieces, place, rows, row)
        else:
            for column in range(rows.shape[1]):
                rows[row, column] = np.nan


def unsort(rows: Floats, order: Array) -> Floats:
    """Sorted rows, back in the order that they had before."""
    restored = np.empty_like(rows)
    _unsort(rows, order, restored)
    return restored


@kernel
def _unsort(rows: Floats, order: Array, restored: Floats) -> None:
    for row in range(len(order)):
        _copy_row(rows, row, restored, order[row])


@inline
def _copy_row(source: Floats, row: int, target: Floats, place: int) -> None:
    if source.shape[1] == 1:  # the usual case, without a loop's overhead
        target[np.uint64(place), 0] = source[np.uint64(row), 0]
    else:
        for column in range(source.shape[1]):
            target[np.uint64(place), column] = source[np.uint64(row), column]
