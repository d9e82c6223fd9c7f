"""The second round, which mends the borders between the tiles of a large stratum.

A border hurts where rows are sparse: a row there loses much by a group that lacks its neighbours
from the next tile. So the groups that lose most are taken out of a region, a run of tiles, and are
searched again in new tiles. Those are slices across the sum of the columns, whose borders lie
aslant to the tree's. The search starts from the first round's groups.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints
from microagg_dist.solver.local_search.search import (
    improve_groups,
    relative_weights,
    seed_order,
    tile_rows,
)
from microagg_dist.solver.shortest_path import joint_cuts

# A row can move anywhere in its region, and later stages must look that far for it.
REGION_TILES = 16
# One group in this many is searched again. More take longer and gain next to nothing.
_ONE_IN = 5


class _Found(NamedTuple):
    """The best groups along a tile's order."""

    sizes: Ints
    means: Floats
    losses: Floats  # each group's SSE per row


def second_tiles(tiles: Iterable[tuple[Floats, Floats | None]], k: int) -> Array:
    """For each row of a region, the number of its tile in the second round, or 0 if it has none.

    `tiles` yields the standardised rows and the weights of each tile, as the first round ordered
    them. Only a few numbers for each group are held at once.
    """
    sizes = []
    sums = []
    losses = []
    most = 0
    for z, weights in tiles:
        found = _find_groups(z, weights, k)
        sizes.append(found.sizes.astype(np.int32))
        sums.append(sum(found.means.T, np.zeros(len(found.sizes))))
        losses.append(found.losses)
        most = tile_rows(k, z.shape[1]) - 2 * k  # a slice ends with a whole group
    size = np.concatenate(sizes)
    loss = np.concatenate(losses)
    del sizes, losses
    rank = len(loss) - 1 - len(loss) // _ONE_IN
    chosen = np.flatnonzero(loss > np.partition(loss, rank)[rank])
    chosen = chosen[np.argsort(-np.concatenate(sums)[chosen], kind="stable")]
    numbers = np.zeros(len(size), np.uint8)
    if len(chosen):
        ends = np.cumsum(size[chosen], dtype=np.int64)
        slices = -(-ends[-1] // most)
        numbers[chosen] = 1 + (ends - size[chosen]) * slices // ends[-1]
    return np.repeat(numbers, size)


def reorder_tile(z: Floats, weights: Floats | None, k: int) -> Ints:
    """A better order for one tile of the second round, whose groups come as runs of rows."""
    sizes, means, _ = _find_groups(z, weights, k)
    # Similar groups are put side by side, as the first round leaves them: groups of fixed size
    # are cut from the same order.
    ranked = seed_order(means, np.array([0, len(sizes)]), 1)
    del means
    cuts = np.concatenate([[0], np.cumsum(sizes[ranked])])
    moved = (np.cumsum(sizes) - sizes)[ranked] - cuts[:-1]
    seeded: Ints = np.arange(len(z)) + np.repeat(moved, sizes[ranked])
    bounds = np.array([0, len(z)])
    shares = np.ones(len(z)) if weights is None else relative_weights(weights[seeded], bounds)
    return seeded[improve_groups(z[seeded], shares, bounds, cuts, k)]


def _find_groups(z: Floats, weights: Floats | None, k: int) -> _Found:
    bounds = np.array([0, len(z)])
    shares = np.ones(len(z)) if weights is None else relative_weights(weights, bounds)
    cuts = joint_cuts(z, None if weights is None else shares, bounds, k)
    starts = cuts[:-1]
    sizes = np.diff(cuts)
    means = np.empty((len(sizes), z.shape[1]))
    errors = np.zeros(len(z))
    masses = np.add.reduceat(shares, starts)
    for column, values in enumerate(z.T):
        # Measured from a member, so that a group of equal rows loses exactly nothing.
        offsets = values - np.repeat(values[starts], sizes)
        shifts = np.add.reduceat(shares * offsets, starts) / masses
        means[:, column] = values[starts] + shifts
        errors += (offsets - np.repeat(shifts, sizes)) ** 2
    losses = np.add.reduceat(errors if weights is None else errors * weights, starts) / sizes
    return _Found(sizes, means, losses)
