"""The k-d tree whose leaves, in order, are the sort key that gathers nearby rows into cells.

The tree is complete and stored as a heap: node i has the children 2i and 2i + 1. A node is a
column, a threshold and a direction. A row goes to the second child if its offset from the
threshold, times the direction, is positive. In a leaf that product orders the rows.
"""

import numpy as np

from microagg_dist.solver.compiled import Floats, Ints, helper, kernel
from microagg_dist.solver.path.points import distance, halve, widest_column

SAMPLE_ROWS = 65_536
_LEAF_ROWS = 8
_COLUMN, _THRESHOLD, _DIRECTION = range(3)
_BATCH_ROWS = 64


def build_tree(sample: Floats) -> Floats:
    """Build the tree, as one flat array, on a sample of standardised rows. It may be empty."""
    leaves = 1 << max(0, (len(sample) // _LEAF_ROWS).bit_length() - 1)
    nodes = np.zeros((2 * leaves, 3))
    nodes[:, _DIRECTION] = 1.0
    _grow(np.ascontiguousarray(sample), np.arange(len(sample)), nodes)
    return nodes.ravel()


def tree_keys(tree: Floats, z: Floats) -> Floats:
    """One finite key for each row of `z`. Rows with close keys are close in space."""
    keys = np.empty(len(z))
    _descend(tree.reshape(-1, 3), z, keys)
    return keys


@kernel
def _grow(z: Floats, rows: Ints, nodes: Floats) -> None:
    # Nodes are split level by level and in key order, so both neighbours of a node have a mean.
    spans = np.zeros((len(nodes), 2), np.int64)
    means = np.zeros((len(nodes), z.shape[1]))
    columns = np.full(len(nodes), -1, np.int64)
    keys = np.empty(len(z))
    spans[1, 1] = len(z)
    if len(z):
        columns[1] = widest_column(z, rows, means[1])
    for node in range(1, len(nodes)):
        column, first = columns[node], 2 * node
        start, stop = spans[node, 0], spans[node, 1]
        if column < 0:
            continue
        lower, threshold = halve(z, rows[start:stop], column, keys)
        nodes[node, _COLUMN], nodes[node, _THRESHOLD] = column, threshold
        if first >= len(nodes):
            continue
        middle = start + lower
        widest_column(z, rows[start:middle], means[first])
        widest_column(z, rows[middle:stop], means[first + 1])
        turned = _detour(means, spans, first + 1, first) < _detour(means, spans, first, first + 1)
        low, high = (first + 1, first) if turned else (first, first + 1)
        nodes[node, _DIRECTION] = -1.0 if turned else 1.0
        spans[low, 0], spans[low, 1], spans[high, 0], spans[high, 1] = start, middle, middle, stop
        columns[low] = widest_column(z, rows[start:middle], means[low])
        columns[high] = widest_column(z, rows[middle:stop], means[high])


@helper
def _detour(means: Floats, spans: Ints, first: int, second: int) -> float:
    """The length of the steps into and out of two siblings, if they are walked in this order."""
    parent = first // 2
    before, after = 2 * parent - 1, parent + 1
    length = 0.0
    if parent & (parent - 1) and spans[before, 1] > 0:
        length += distance(means, before, means, first)
    if parent & after and spans[after, 1] > 0:
        length += distance(means, second, means, after)
    return length


@kernel
def _descend(nodes: Floats, z: Floats, keys: Floats) -> None:
    # A batch of rows descends level by level, so that their memory reads overlap.
    leaves = len(nodes) // 2
    reached = np.empty(_BATCH_ROWS, np.int64)
    for start in range(0, len(z), _BATCH_ROWS):
        count = min(_BATCH_ROWS, len(z) - start)
        for at in range(count):
            reached[at] = 1
        while reached[0] < leaves:
            for at in range(count):
                node = reached[at]
                above = z[start + at, int(nodes[node, _COLUMN])] > nodes[node, _THRESHOLD]
                reached[at] = 2 * node + (above != (nodes[node, _DIRECTION] < 0))
        for at in range(count):
            leaf = reached[at]
            offset = z[start + at, int(nodes[leaf, _COLUMN])] - nodes[leaf, _THRESHOLD]
            keys[start + at] = leaf - leaves + 0.5 * offset / (1 + abs(offset))
