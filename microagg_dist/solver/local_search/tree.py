"""The k-d tree, and its two uses: a sort key that gathers nearby rows, and lists of neighbours.

The sort key is a row's leaf in a tree on a sample. Tiles are cut from the sorted rows by position,
so the tree need not be balanced. It splits off tails and walks them first. Most of the loss lies
in the tails, and this way they share a few tiles while the borders fall among dense rows, where
they cost little. Within a tile, another tree finds each row's neighbours, which guide the search.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, helper, inline, kernel

_LLOYD_STEPS = 5
_MOST_UNEVEN = 32
SAMPLE_ROWS = 65_536
_KEY_LEAF_ROWS = 8
_FIELDS = 4
_COLUMN, _THRESHOLD, _LOWER, _RANK = range(_FIELDS)
NEIGHBOURS = 16
_NEIGHBOUR_LEAF_ROWS = 16
# A search gives up after this many rows, so that many columns cannot make it quadratic.
_MOST_VISITED = 400
# Copies of one row must not crowd all other rows out of a list.
_MOST_COPIES = 3


class _Tree(NamedTuple):
    """Nodes, with the root first. A node's rows are `rows[start[node]:stop[node]]`."""

    rows: Ints
    start: Ints
    stop: Ints
    column: Ints  # the one that varies most, or -1 in a leaf of any number of equal rows
    threshold: Floats
    lower: Ints  # the child up to the threshold, or 0 in a leaf; the other child is the next node


@helper
def _grow(z: Floats, leaf_rows: int) -> _Tree:
    """Split at least one row into leaves of at most `leaf_rows`, never parting equal rows.

    Of two children, the one farther from the origin has its rows first.
    """
    table = np.empty((5, 2 * len(z)), np.int64)
    rows = table[0]
    start = table[1]
    stop = table[2]
    columns = table[3]
    lower = table[4]
    threshold = np.empty(2 * len(z))
    keys = np.empty(len(z))
    mean = np.empty(z.shape[1])
    for row in range(len(z)):
        rows[row] = row
    start[0] = 0
    stop[0] = len(z)
    node = 0
    count = 1
    while node < count:
        own = rows[start[node] : stop[node]]
        column = widest_column(z, own, mean)
        columns[node] = column
        threshold[node] = mean[column]
        lower[node] = 0
        if column >= 0 and len(own) > leaf_rows:
            for row in own:
                keys[row] = z[row, column]
            threshold[node] = two_means_threshold(keys, own, mean[column])
            leading, upper_first = _partition(keys, own, threshold[node])
            # A mean can round to the largest of keys that differ only in their last bits.
            if 0 < leading < len(own):
                first, second = count + upper_first, count + 1 - upper_first
                start[first], stop[first] = start[node], start[node] + leading
                start[second] = stop[first]
                stop[second] = stop[node]
                lower[node] = count
                count += 2
        node += 1
    return _Tree(rows, start[:count], stop, columns, threshold, lower)


@inline
def _partition(keys: Floats, rows: Ints, threshold: float) -> tuple[int, int]:
    """Put the outer side of the threshold first; return its size, and 1 if it is the upper."""
    upper_first = threshold > 0
    leading = 0
    for place in range(len(rows)):
        row = rows[place]
        rows[place] = rows[leading]
        rows[leading] = row
        leading += (keys[row] > threshold) == upper_first
    return leading, int(upper_first)


@inline
def distance(these: Floats, this: int, those: Floats, that: int) -> float:
    """The squared distance between a row of one table and a row of another."""
    total = 0.0
    for column in range(these.shape[1]):
        gap = these[this, column] - those[that, column]
        total += gap * gap
    return total


@inline
def widest_column(z: Floats, rows: Ints, mean: Floats) -> int:
    """The column in which `rows` vary most, or -1 if they are all equal. Also fills `mean`."""
    widest = -1
    most = 0.0
    for column in range(z.shape[1]):
        origin = z[rows[0], column]
        total = squares = 0.0
        for row in rows:
            offset = z[row, column] - origin
            total += offset
            squares += offset * offset
        mean[column] = origin + total / len(rows)
        spread = squares - total * total / len(rows)
        if spread > most:
            widest = column
            most = spread
    return widest


@inline
def two_means_threshold(keys: Floats, rows: Ints, mean: float) -> float:
    """Move a threshold from the keys' `mean` to midway between the means of its two sides.

    That puts it in a gap, or at the foot of a long tail. It stops short of a very uneven split.
    """
    threshold = candidate = mean
    for _ in range(_LLOYD_STEPS):
        upper = 0
        below = 0.0
        above = 0.0
        for row in rows:
            upper += keys[row] > candidate
            below += min(keys[row] - candidate, 0.0)
            above += max(keys[row] - candidate, 0.0)
        lower = len(rows) - upper
        if min(lower, upper) * _MOST_UNEVEN < len(rows):
            break
        threshold = candidate
        candidate += (below / lower + above / upper) / 2
    return threshold


def build_tree(sample: Floats) -> Floats:
    """Build the tree, as one flat array, on a sample of standardised rows. It may be empty."""
    if len(sample) == 0:
        return np.zeros(_FIELDS)
    return _nodes(np.ascontiguousarray(sample)).ravel()


def tree_keys(tree: Floats, z: Floats) -> Floats:
    """One finite key for each row of `z`: its leaf's rank, plus its place along the leaf."""
    keys = np.empty(len(z))
    _descend(tree.reshape(-1, _FIELDS), z, keys)
    return keys


@kernel
def _nodes(sample: Floats) -> Floats:
    tree = _grow(sample, _KEY_LEAF_ROWS)
    nodes = np.empty((len(tree.start), _FIELDS))
    for node in range(len(nodes)):
        nodes[node, _COLUMN] = max(tree.column[node], 0)
        nodes[node, _THRESHOLD] = tree.threshold[node]
        nodes[node, _LOWER] = tree.lower[node]
        nodes[node, _RANK] = tree.start[node]
    return nodes


@kernel
def _descend(nodes: Floats, z: Floats, keys: Floats) -> None:
    # Ranks are whole numbers and a place is within a half of 0, so leaves never interleave.
    for row in range(len(z)):
        node = 0
        while True:
            offset = z[row, int(nodes[node, _COLUMN])] - nodes[node, _THRESHOLD]
            if nodes[node, _LOWER] == 0:
                break
            node = int(nodes[node, _LOWER]) + (offset > 0)
        keys[row] = nodes[node, _RANK] + 0.25 * offset / (1 + abs(offset))


@helper
def find_neighbours(z: Floats) -> Array:
    """A list of close rows for each row, nearest first, padded with the row itself."""
    near = np.empty((len(z), min(NEIGHBOURS, len(z) - 1)), np.int32)
    tree = _grow(z, _NEIGHBOUR_LEAF_ROWS)
    pending = np.empty(len(z), np.int64)
    floors = np.empty(len(z))
    distances = np.empty(near.shape[1])
    for row in range(len(z)):
        _find_nearest(tree, z, row, near[row], distances, pending, floors)
    return near


@inline
def _find_nearest(
    tree: _Tree, z: Floats, row: int, found: Array, distances: Floats, pending: Ints, floors: Floats
) -> None:
    # floors[i] sums the squared gaps to the planes crossed on the way to pending[i]. It counts a
    # column twice if two planes share it, which prunes more and rarely loses a neighbour.
    for place in range(len(found)):
        found[place] = row
        distances[place] = np.inf
    pending[0] = 0
    floors[0] = 0.0
    depth = 1
    visited = 0
    while depth and visited < _MOST_VISITED:
        depth -= 1
        node = pending[depth]
        floor = floors[depth]
        if floor >= distances[-1]:
            continue
        while tree.lower[node]:
            gap = z[row, tree.column[node]] - tree.threshold[node]
            pending[depth] = tree.lower[node] + (gap <= 0)
            floors[depth] = floor + gap * gap
            depth += 1
            node = tree.lower[node] + (gap > 0)
        start = tree.start[node]
        count = tree.stop[node] - tree.start[node]
        if tree.column[node] < 0 and count > _MOST_COPIES:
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
        found[place] = found[place - 1]
        distances[place] = distances[place - 1]
        place -= 1
    found[place] = row
    distances[place] = length
