"""The order of rows that are grouped on several columns at once."""

from collections.abc import Iterator

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.solver import local_search
from microagg_dist.solver.standardise import Standard

_ROWS_AT_ONCE = 1 << 14


def joint_keys(values: Floats, standard: Standard, tree: Floats | None) -> Floats:
    """The place along the axis or in the tree; NaN for a row without any value."""
    keys = np.empty(len(values))
    for start in range(0, len(values), _ROWS_AT_ONCE):
        some = values[start : start + _ROWS_AT_ONCE]
        own = keys[start : start + _ROWS_AT_ONCE]
        z = standard.scores(some)
        missing = np.isnan(some)
        own[:] = (standard.project(z) if tree is None else local_search.tree_keys(tree, z)) + 0.0
        if missing.any():
            own[missing.all(axis=1)] = np.nan
    return keys


def tree_stride(rows: int) -> int:
    """The tree's sample depends on the row count alone, never on memory or workers."""
    return max(-(-rows // local_search.SAMPLE_ROWS), 1)


def tree_of(sample: Floats, standard: Standard) -> Floats:
    present = sample[~np.isnan(sample).all(axis=1)]
    return local_search.build_tree(
        standard.scores(present) if len(present) else np.zeros((1, sample.shape[1]))
    )


def tile_bounds(strata: Ints, start: int, stop: int, k: int, columns: int) -> Ints:
    """The borders of the tiles that begin in start..stop-1. A stratum is cut into equal tiles."""
    most = local_search.tile_rows(k, columns)
    borders = [strata]
    for stratum in np.flatnonzero(np.diff(strata) > most).tolist():
        first = int(strata[stratum])
        size = int(strata[stratum + 1] - strata[stratum])
        tiles = -(-size // most)
        near = range(
            max((start - first) * tiles // size, 0), min((stop - first) * tiles // size + 2, tiles)
        )
        borders.append(np.array([first + size * tile // tiles for tile in near], np.int64))
    bounds = np.unique(np.concatenate(borders))
    return bounds[np.searchsorted(bounds, start) : np.searchsorted(bounds, stop) + 1]


def regions(strata: Ints, start: int, stop: int, k: int, columns: int) -> Iterator[list[int]]:
    """The tiles' borders in each region that begins in start..stop-1.

    A stratum of several tiles is cut into regions of equally many. Other strata have no region.
    """
    most = local_search.tile_rows(k, columns)
    for stratum in np.flatnonzero(np.diff(strata) > most).tolist():
        first = int(strata[stratum])
        size = int(strata[stratum + 1] - strata[stratum])
        tiles = -(-size // most)
        count = -(-tiles // local_search.REGION_TILES)
        for region in range(count):
            own = range(tiles * region // count, tiles * (region + 1) // count + 1)
            if start <= first + size * own[0] // tiles < stop:
                yield [first + size * tile // tiles for tile in own]


def scored(rows: Floats, standard: Standard, weight_scale: float) -> tuple[Floats, Floats | None]:
    """What the local search takes, from rows of values and then any weight."""
    columns = len(standard.means)
    weights = rows[:, columns] * weight_scale if rows.shape[1] > columns else None
    return standard.scores(rows[:, :columns]), weights
