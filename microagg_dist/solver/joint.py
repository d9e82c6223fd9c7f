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
        some, own = values[start : start + _ROWS_AT_ONCE], keys[start : start + _ROWS_AT_ONCE]
        z, missing = standard.scores(some), np.isnan(some)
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


def cell_bounds(strata: Ints, start: int, stop: int, k: int, columns: int) -> Ints:
    """The borders of the cells that begin in start..stop-1. A stratum is cut into equal cells."""
    most = local_search.cell_rows(k, columns)
    borders = [strata]
    for stratum in np.flatnonzero(np.diff(strata) > most).tolist():
        first, size = int(strata[stratum]), int(strata[stratum + 1] - strata[stratum])
        cells = -(-size // most)
        near = range(
            max((start - first) * cells // size, 0), min((stop - first) * cells // size + 2, cells)
        )
        borders.append(np.array([first + size * cell // cells for cell in near], np.int64))
    bounds = np.unique(np.concatenate(borders))
    return bounds[np.searchsorted(bounds, start) : np.searchsorted(bounds, stop) + 1]


def regions(strata: Ints, start: int, stop: int, k: int, columns: int) -> Iterator[list[int]]:
    """The cells' borders in each region that begins in start..stop-1.

    A stratum of several cells is cut into regions of equally many. Other strata have no region.
    """
    most = local_search.cell_rows(k, columns)
    for stratum in np.flatnonzero(np.diff(strata) > most).tolist():
        first, size = int(strata[stratum]), int(strata[stratum + 1] - strata[stratum])
        cells = -(-size // most)
        count = -(-cells // local_search.REGION_CELLS)
        for region in range(count):
            own = range(cells * region // count, cells * (region + 1) // count + 1)
            if start <= first + size * own[0] // cells < stop:
                yield [first + size * cell // cells for cell in own]


def scored(rows: Floats, standard: Standard, weight_scale: float) -> tuple[Floats, Floats | None]:
    """What the local search takes, from rows of values and then any weight."""
    columns = len(standard.means)
    weights = rows[:, columns] * weight_scale if rows.shape[1] > columns else None
    return standard.scores(rows[:, :columns]), weights
