"""Chooses each column's way through the engine: counting into cells, or sorting.

Both ways release the same bits, so the choice rests on a guess, from the input's first rows. If
the guess proves wrong, the counting is given up and the column is sorted after all.
"""

import math
from collections.abc import Sequence

import numpy as np

from microagg_dist.columns.records import Grouping, inputs_of
from microagg_dist.columns.strata import SharedStrata
from microagg_dist.compiled.kernels import Array
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.stages.count import LEAST_CAPACITY, Counting, room_for_tables, runs_of
from microagg_dist.engine.stages.shortest_path_with_rules import has_exact_cells
from microagg_dist.runtime.runner import Tasks
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver.grid import Grid
from microagg_dist.solver.subcells import COUNT_MASK, HEAD, Table, table_bytes

_SAMPLE_ROWS = 1 << 16
_SAMPLE_VALUES = 1 << 20  # of all the columns together
_SMALL_VALUES = 1 << 20  # so few fit in memory even if each has a cell of its own
_MARGIN = 1.5  # for the rare cells, which a sample cannot show


def can_be_counted(grouping: Grouping, rule: Rule) -> bool:
    """Whether the cells are all that is needed to find the groups and their values."""
    needs_rows = grouping.joint or rule.unit or grouping.selection.by_rank
    return has_exact_cells(rule) and not needs_rows


def common_grid(grouping: Grouping, rules: Sequence[Rule]) -> Grid | None:
    """The one whose cells merge into those of every rule, if all of them can be counted."""
    if not all(can_be_counted(grouping, rule) for rule in rules):
        return None
    grids = [grid for rule in rules if (grid := grouping.allowed_groups(rule)[1])]
    return next((grid for grid in grids if all(map(grid.refines, grids))), None)


def plan_countings(
    runner: Tasks,
    plan: Plan,
    partitions: Sequence[Partition],
    wanted: Sequence[tuple[Grouping, Grid]],
    may_read: bool = True,
) -> list[Counting | None]:
    """None for a column whose cells are expected not to fit in memory."""
    rows = sum(part.rows for part in partitions)
    task_rows = max(sum(part.rows for part in run) for run in runs_of(partitions, plan))
    if rows * len(wanted) <= _SMALL_VALUES or not may_read:
        cells = max(min(task_rows, _SMALL_VALUES // max(len(wanted), 1)), LEAST_CAPACITY)
        return [Counting(grouping, grid, cells) for grouping, grid in wanted]
    first = next(part for part in partitions if part.rows)
    [guesses] = runner.run("scan", _guess_cells, [(first, wanted, task_rows, rows)])
    countings: list[Counting | None] = []
    for (grouping, grid), (in_task, in_stratum) in zip(wanted, guesses, strict=True):
        fits = table_bytes(in_task) <= room_for_tables(plan) and in_stratum <= plan.most_cells
        countings.append(Counting(grouping, grid, max(in_task, LEAST_CAPACITY)) if fits else None)
    return countings


def _guess_cells(
    part: Partition, wanted: Sequence[tuple[Grouping, Grid]], task_rows: int, rows: int
) -> list[tuple[int, int]]:
    """For each column: its cells in one task's rows, and those of a usual stratum in all rows."""
    columns = inputs_of(grouping for grouping, _ in wanted)
    batch = part.head(columns, min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(wanted)))
    strata = SharedStrata()
    guesses = []
    for grouping, grid in wanted:
        decoded = strata.decode(grouping, batch)
        numbers = strata.numbers_of_groups(grouping, batch, decoded)
        table = Table(grid, batch.num_rows)
        table.count(decoded.values[:, 0], numbers)
        counts = table.drain()[:, HEAD] & COUNT_MASK
        in_task, in_all = (
            min(math.ceil(_MARGIN * _distinct(counts, own / batch.num_rows)), own)
            for own in (task_rows, rows)
        )
        strata_met = int(np.count_nonzero(np.bincount(numbers)))
        guesses.append((in_task, in_all // strata_met))
    return guesses


def _distinct(counts: Array, times: float) -> int:
    """How many cells so many times the sample's rows would meet, by Chao's estimator."""
    once = int(np.count_nonzero(counts == 1))
    twice = int(np.count_nonzero(counts == 2))
    unseen = once * (once - 1) / (2 * twice + 2)
    if not unseen:
        return len(counts)
    return len(counts) + math.ceil(-unseen * math.expm1(-max(times - 1, 0) * once / unseen))
