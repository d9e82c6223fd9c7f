"""MDAV, the heuristic that agencies use, in plain NumPy. Only the benchmark and tests call it.

It takes quadratic time: each group costs a pass over all the rows that are left.
"""

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints


def mdav(z: Floats, k: int) -> Ints:
    """Label each row of the standardised table `z` with its group, counting from 0.

    Each round groups the row farthest from the centroid with its k - 1 nearest, and then the row
    farthest from that one with its own. The last group takes the k to 2k - 1 rows that are left.
    """
    labels = np.empty(len(z), np.int64)
    rows = np.arange(len(z))
    reference = z.mean(axis=0)
    group = 0
    while len(rows) >= 2 * k:
        if group % 2 == 0:
            reference = z.mean(axis=0)
        reference = z[np.argmax(_squared_distances(z, reference))]
        nearest = np.argpartition(_squared_distances(z, reference), k - 1)[:k]
        labels[rows[nearest]] = group
        group += 1
        left = np.ones(len(rows), np.bool_)
        left[nearest] = False
        z, rows = z.compress(left, axis=0), rows[left]
    labels[rows] = group
    return labels


def information_loss(z: Floats, labels: Ints) -> float:
    """100 × SSE / SST when the rows of `z` that share a label are replaced by their mean."""
    sums = np.column_stack([np.bincount(labels, column) for column in z.T])
    means = sums / np.bincount(labels)[:, None]
    return float(100 * ((z - means[labels]) ** 2).sum() / ((z - z.mean(axis=0)) ** 2).sum())


def _squared_distances(z: Floats, point: Floats) -> Floats:
    offsets = z - point
    distances: Floats = np.einsum("ij,ij->i", offsets, offsets)
    return distances
