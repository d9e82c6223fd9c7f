"""For `--joint path`: reorder the rows within tiles of the sorted order, before the shortest path.

A stratum of several tiles gets a second round, which mends their borders; see
`solver/local_search/borders.py`. Summaries list this stage as "tour".
"""

import itertools
from typing import NamedTuple

import numpy as np

from microagg_dist.engine.plan import Plan, even_bounds
from microagg_dist.engine.sorted_column import SortedColumn
from microagg_dist.engine.stages.shortest_path import Problem
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.solver import joint
from microagg_dist.solver.local_search import order_tiles, reorder_tile, second_tiles, tile_rows
from microagg_dist.solver.standardise import Standard

_TILES_PER_TASK = 8


class Region(NamedTuple):
    """A run of tiles whose borders are mended. Its file has each row's tile in the second round."""

    file: str
    start: int
    stop: int
    tiles: int  # in the second round


def local_search(
    runner: Tasks, key: str, problem: Problem, standard: Standard, plan: Plan
) -> SortedColumn:
    column = problem.column
    rows = len(column.rows)
    reach = tile_rows(problem.k, len(standard.means))
    # A tile takes long, so a small input gives each one a task of its own.
    tiles = min(max(rows // (4 * reach * plan.threads * plan.processes), 1), _TILES_PER_TASK)
    most = max(min(tiles * reach, plan.chunk_rows), min(reach, rows) // 4, 1)
    spans = list(itertools.pairwise(even_bounds(rows, most)))
    arguments = [
        (problem, standard, f"{key}-reordered.{index}", f"{key}-origins.{index}", *span)
        for index, span in enumerate(spans)
    ]
    bounds = np.cumsum([0, *runner.map("tour", f"{key}-tour", _reorder_tiles, arguments)])
    column = column._replace(
        rows=DiskArray(f"{key}-reordered", bounds, "f8", column.rows.shape),
        origins=DiskArray(f"{key}-origins", bounds, "i8"),
        reach=reach,
    )
    if rows <= reach or problem.k == 1:
        return column
    return _mend_borders(runner, key, problem._replace(column=column), standard, spans)


def _reorder_tiles(
    work: Arrays,
    problem: Problem,
    standard: Standard,
    rows_file: str,
    origins_file: str,
    start: int,
    stop: int,
) -> int:
    """Reorders the tiles that begin in start..stop-1, and returns their row count."""
    column, k, cost, _ = problem
    tiles = joint.tile_bounds(column.strata.bounds(work, start, stop), start, stop, k, cost.columns)
    if len(tiles) < 2:
        return 0
    rows = column.rows.read(work, int(tiles[0]), int(tiles[-1]))
    order = order_tiles(*joint.scored(rows, standard, cost.weight_scale), tiles - tiles[0], k)
    work.put(rows_file, rows[order])
    work.put(origins_file, order + tiles[0])
    return len(order)


def _mend_borders(
    runner: Tasks, key: str, problem: Problem, standard: Standard, spans: list[tuple[int, int]]
) -> SortedColumn:
    """In the new order, a region has the tiles of the second round and then its other rows."""
    column = problem.column
    choices = [(problem, standard, f"{key}-region", *span) for span in spans]
    found = runner.map("tour", f"{key}-regions", _choose_rows, choices)
    regions = {region.start: region for region in itertools.chain(*found)}
    if not regions:
        return column
    borders = {*column.rows.bounds.tolist(), *regions, *(one.stop for one in regions.values())}
    pieces: list[tuple[Region | None, int, int, int]] = []
    region = None
    for start, stop in itertools.pairwise(sorted(borders)):
        if start in regions:
            region = regions[start]
            pieces += [(region, tile + 1, start, region.stop) for tile in range(region.tiles)]
        pieces.append((region if region and start < region.stop else None, 0, start, stop))
    arguments = [
        (problem, standard, f"{key}-mended.{index}", f"{key}-mended-origins.{index}", *piece)
        for index, piece in enumerate(pieces)
    ]
    spent = [region.file for region in regions.values()]
    for array in filter(None, (column.rows, column.origins)):
        spent += array.files_ending(0, len(array))
    counts = runner.map("tour", f"{key}-mend", _mend, arguments, frees={len(arguments): spent})
    bounds = np.cumsum([0, *counts])
    return column._replace(
        rows=DiskArray(f"{key}-mended", bounds, "f8", column.rows.shape),
        origins=DiskArray(f"{key}-mended-origins", bounds, "i8"),
        reach=max(column.reach, *(region.stop - region.start for region in regions.values())),
    )


def _choose_rows(
    work: Arrays, problem: Problem, standard: Standard, name: str, start: int, stop: int
) -> list[Region]:
    """Those of the regions that begin in start..stop-1 which have rows to search again."""
    column, k, cost, _ = problem
    regions = []
    for borders in joint.regions(
        column.strata.bounds(work, start, stop), start, stop, k, cost.columns
    ):
        tiles = (
            joint.scored(column.rows.read(work, *tile), standard, cost.weight_scale)
            for tile in itertools.pairwise(borders)
        )
        numbers = second_tiles(tiles, k)
        if numbers.any():
            regions.append(
                Region(f"{name}.{borders[0]}", borders[0], borders[-1], int(numbers.max()))
            )
            work.put(regions[-1].file, numbers)
    return regions


def _mend(
    work: Arrays,
    problem: Problem,
    standard: Standard,
    rows_file: str,
    origins_file: str,
    region: Region | None,
    tile: int,
    start: int,
    stop: int,
) -> int:
    """Writes the rows of start..stop-1 that are in `tile`, and returns their count.

    Tile 0 stands for the rows that are not searched again.
    """
    column, k, cost, _ = problem
    assert column.origins is not None
    wanted = np.ones(stop - start, bool)
    if region:
        wanted = work.gather([Shard(region.file, start - region.start, stop - start)], "u1") == tile
    count = int(np.count_nonzero(wanted))
    rows = np.empty((count, *column.rows.shape))
    origins = np.empty(count, np.int64)
    filled = 0
    for first in range(start, stop, column.reach):  # a region does not fit in memory
        last = min(first + column.reach, stop)
        here = np.flatnonzero(wanted[first - start : last - start])
        if len(here):
            rows[filled : filled + len(here)] = column.rows.read(work, first, last)[here]
            origins[filled : filled + len(here)] = column.origins.read(work, first, last)[here]
            filled += len(here)
    if tile:
        order = reorder_tile(*joint.scored(rows, standard, cost.weight_scale), k)
        rows = rows[order]
        origins = origins[order]
    if count:
        work.put(rows_file, rows)
        work.put(origins_file, origins)
    return count
