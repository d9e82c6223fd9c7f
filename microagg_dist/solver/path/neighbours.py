"""Each row's nearest other rows in its cell, from a k-d tree. They guide the search."""

from typing import NamedTuple

import numpy as np

from microagg_dist.solver.compiled import Array, Floats, Ints, helper, inline
from microagg_dist.solver.path.points import distance, halve, widest_column

NEIGHBOURS = 16
_LEAF_ROWS = 16
# A search gives up after this many rows, so that many columns cannot make it quadratic.
_MOST_VISITED = 400
# Copies of one row must not crowd all other rows out of a list.
_MOST_COPIES = 3
_LEAF, _COPIES = -1, -2


class _Tree(NamedTuple):
    rows: Ints  # each node's rows are rows[start[node]:stop[node]]
    start: Ints
    stop: Ints
    column: Ints  # or _LEAF, or _COPIES for a leaf of any number of equal rows
    threshold: Floats
    child: Ints  # the lower child; the upper one follows it


@helper
def find_neighbours(z: Floats) -> Array:
    """A list of close rows for each row, nearest first, padded with the row itself."""
    near = np.empty((len(z), min(NEIGHBOURS, len(z) - 1)), np.int32)
    tree = _build(z)
    pending, floors = np.empty(len(z), np.int64), np.empty(len(z))
    distances = np.empty(near.shape[1])
    for row in range(len(z)):
        _search(tree, z, row, near[row], distances, pending, floors)
    return near


@helper
def _build(z: Floats) -> _Tree:
    table = np.empty((4, 2 * len(z)), np.int64)
    rows = np.empty(len(z), np.int64)
    for row in range(len(z)):
        rows[row] = row
    tree = _Tree(rows, table[0], table[1], table[2], np.empty(2 * len(z)), table[3])
    mean, keys = np.empty(z.shape[1]), np.empty(len(z))
    tree.start[0], tree.stop[0] = 0, len(z)
    node, count = 0, 1
    while node < count:
        start, stop = tree.start[node], tree.stop[node]
        column = widest_column(z, rows[start:stop], mean)
        if column < 0:
            tree.column[node] = _COPIES
        elif stop - start <= _LEAF_ROWS:
            tree.column[node] = _LEAF
        else:
            lower, tree.threshold[node] = halve(z, rows[start:stop], column, keys)
            tree.column[node], tree.child[node] = column, count
            tree.start[count], tree.stop[count] = start, start + lower
            tree.start[count + 1], tree.stop[count + 1] = start + lower, stop
            count += 2
        node += 1
    return tree


@inline
def _search(
    tree: _Tree, z: Floats, row: int, found: Array, distances: Floats, pending: Ints, floors: Floats
) -> None:
    # floors[i] sums the squared gaps to the planes crossed on the way to pending[i]. It counts a
    # column twice if two planes share it, which prunes more and rarely loses a neighbour.
    for place in range(len(found)):
        found[place], distances[place] = row, np.inf
    pending[0], floors[0] = 0, 0.0
    depth, visited = 1, 0
    while depth and visited < _MOST_VISITED:
        depth -= 1
        node, floor = pending[depth], floors[depth]
        if floor >= distances[-1]:
            continue
        while tree.column[node] >= 0:
            gap = z[row, tree.column[node]] - tree.threshold[node]
            pending[depth], floors[depth] = tree.child[node] + (gap <= 0), floor + gap * gap
            depth += 1
            node = tree.child[node] + (gap > 0)
        start, count = tree.start[node], tree.stop[node] - tree.start[node]
        if tree.column[node] == _COPIES and count > _MOST_COPIES:
            start += row % (count - _MOST_COPIES + 1)
            count = _MOST_COPIES
        for other in tree.rows[start : start + count]:
            length = distance(z, row, z, other)
            if length < distances[-1] and other != row:
                _insert(found, distances, other, length)
        visited += count


@inline
def _insert(found: Array, distances: Floats, row: int, length: float) -> None:
    place = len(found) - 1
    while place and distances[place - 1] > length:
        found[place], distances[place] = found[place - 1], distances[place - 1]
        place -= 1
    found[place], distances[place] = row, length
