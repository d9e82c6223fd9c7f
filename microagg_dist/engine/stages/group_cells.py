"""Merge the counted cells of each stratum, and find the shortest path over them.

What is left in the work folder is a line for each group: its stratum, its least and its greatest
value, and what it releases. The write looks each row up in those lines; see `../released.py`.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Floats, Ints, Words
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.released import LINE_WORDS
from microagg_dist.engine.stages.count import Counted
from microagg_dist.engine.stages.shortest_path_with_rules import STEP_CELLS, feed
from microagg_dist.engine.stages.trace import Loss
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.runtime.shuffle import Bucket
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver import grid as cell
from microagg_dist.solver import subcells as counting
from microagg_dist.solver.costs import Cost
from microagg_dist.solver.grid import CELL_WORDS, Grid
from microagg_dist.solver.lookup import StratumNumbers
from microagg_dist.solver.rules import RULES
from microagg_dist.solver.shortest_path_with_rules import Search, groups_before

_READ_CELLS = 1 << 17
_LEAST_TASK_CELLS = 1 << 16
_TASKS_PER_THREAD = 4
_FEW_FILES = 8  # that each task of the write may have to read, for one column


class Choice(NamedTuple):
    key: str  # names its files in the work folder
    rule: Rule


class CellGroups(NamedTuple):
    """One column's groups under one rule."""

    lines: list[Shard]
    loss: Loss  # without the sums, which only the rows can give
    failed: list[int]  # for each rule, the strata that cannot meet it

    @property
    def line_count(self) -> int:
        return sum(shard.rows for shard in self.lines)

    def merge(self, other: "CellGroups") -> "CellGroups":
        failed = np.add(self.failed, other.failed).tolist()
        return CellGroups(self.lines + other.lines, self.loss.merge(other.loss), failed)


class _Problem(NamedTuple):
    grouping: Grouping
    grid: Grid  # that the cells were counted in
    cost: Cost
    choices: Sequence[Choice]
    most_cells: int


def group_cells(
    runner: Tasks, key: str, plan: Plan, columns: Sequence[tuple[Counted, Sequence[Choice]]]
) -> list[list[CellGroups] | None]:
    """For each column, its groups under each choice; None if a stratum has too many cells."""
    stored = sum(int(b.counts.sum()) for counted, _ in columns for b in counted.subcells.buckets())
    share = stored // (_TASKS_PER_THREAD * plan.threads * plan.processes)
    task_cells = min(max(share, _LEAST_TASK_CELLS), plan.most_cells)
    arguments = []
    owners = []
    for column, (counted, choices) in enumerate(columns):
        grouping = counted.scanned.grouping
        total = counted.scanned.total
        cost = grouping.cost(total.extent, total.weights)
        problem = _Problem(grouping, counted.grid, cost, choices, plan.most_cells)
        for index, bucket in enumerate(counted.subcells.joined_buckets(task_cells)):
            if bucket.counts.any():
                arguments.append((problem, index, bucket))
                owners.append(column)
    nothing = CellGroups([], Loss([]), [0] * len(RULES))
    found: list[list[CellGroups] | None] = [[nothing] * len(choices) for _, choices in columns]
    for column, more in zip(owners, runner.map("sweep", key, _group, arguments), strict=True):
        before = found[column]
        found[column] = list(map(CellGroups.merge, before, more)) if before and more else None
    return found


def in_few_files(runner: Tasks, key: str, lines: list[Shard]) -> list[Shard]:
    if len(lines) <= _FEW_FILES:
        return lines
    return runner.map("sweep", f"{key}-lines", _join_files, [(f"{key}-lines", lines)])


def _join_files(work: Arrays, name: str, lines: list[Shard]) -> Shard:
    joined = work.gather(lines, np.float64, LINE_WORDS)
    work.put(name, joined)
    return Shard(name, 0, len(joined))


def _group(work: Arrays, problem: _Problem, index: int, bucket: Bucket) -> list[CellGroups] | None:
    strata = StratumNumbers()
    merged = _merged(work, problem, bucket, strata)
    if merged is None:
        return None
    subcells, firsts = counting.in_order(merged)
    del merged
    counts = (subcells[:, counting.HEAD] & counting.COUNT_MASK).astype(np.int64)
    starts = (np.cumsum(counts) - counts)[firsts]  # of the strata, in rows
    del counts

    @functools.lru_cache(maxsize=1)
    def cells_of(grid: Grid) -> Floats:
        return counting.to_cells(subcells, firsts, grid)

    found = []
    for key, rule in problem.choices:
        rules, grid = problem.grouping.allowed_groups(rule)
        if grid is None:
            raise AssertionError("the rule has no spread")
        search = Search(rules, problem.cost, CELL_WORDS)
        groups, is_suppressed = _best_groups(search, problem, cells_of(grid), starts)
        means = np.where(is_suppressed, np.nan, cell.means(groups))
        released = problem.grouping.round(means[:, None])[:, 0]
        hashes = strata.hashes[np.searchsorted(starts, _starts_of(groups), "right") - 1]
        ends = groups[:, [cell.LEAST, cell.GREATEST]]
        file = f"{key}-lines.{index}"
        work.put(file, np.column_stack([hashes.view(np.float64), ends, released]))
        loss = _loss_of(problem.grouping, groups[:, cell.COUNT].astype(np.int64), released)
        found.append(CellGroups([Shard(file, 0, len(groups))], loss, search.failed.tolist()))
    return found


def _merged(
    work: Arrays, problem: _Problem, bucket: Bucket, strata: StratumNumbers
) -> Words | None:
    stored = int(bucket.counts.sum())
    table = counting.Table(problem.grid, min(stored, problem.most_cells), merges=True)
    at_once = stored if stored == table.capacity else max(table.capacity // 8, 1)
    for shards in _portions(bucket.shards(), min(at_once, _READ_CELLS)):
        rows = work.gather(shards, np.uint64, counting.STORED_WORDS)
        if len(rows) > table.free:
            return None
        numbers = strata.of(rows[:, :2].copy())
        subcells = rows[:, 2:].copy()
        subcells[:, counting.HEAD] |= numbers.astype(np.uint64) << counting.COUNT_BITS
        table.merge(subcells)
    return table.drain() if len(strata) <= counting.MOST_STRATA else None


def _portions(shards: Sequence[Shard], most_rows: int) -> Iterator[list[Shard]]:
    """The same rows, no more than so many at a time."""
    portion: list[Shard] = []
    room = most_rows
    for name, start, rows in shards:
        while rows:
            taken = min(rows, room)
            portion.append(Shard(name, start, taken))
            start += taken
            rows -= taken
            room -= taken
            if not room:
                yield portion
                portion = []
                room = most_rows
    if portion:
        yield portion


def _starts_of(cells: Floats) -> Ints:
    """How many rows come before each."""
    counts = cells[:, cell.COUNT].astype(np.int64)
    return np.cumsum(counts) - counts


def _best_groups(
    search: Search, problem: _Problem, cells: Floats, starts: Ints
) -> tuple[Floats, np.ndarray]:
    """Each group as its cells joined, and whether it is a stratum that cannot meet the rules."""
    borders = np.append(np.searchsorted(_starts_of(cells), starts), len(cells))
    backpointers = []
    for start in range(0, len(cells), STEP_CELLS):
        stop = min(start + STEP_CELLS, len(cells))
        first, last = np.searchsorted(borders, [start, stop])
        step = cells[start:stop], borders[first:last] - start, bool(borders[last] == stop)
        backpointers.append(feed(search, problem.grouping, *step)[1].copy())
    sizes = groups_before(np.concatenate(backpointers), len(cells))
    return cell.join(cells, np.append(0, np.cumsum(np.abs(sizes), dtype=np.int64))), sizes < 0


def _loss_of(grouping: Grouping, rows: Ints, released: Floats) -> Loss:
    is_suppressed = np.isnan(released)
    sizes = rows[~is_suppressed]
    return Loss(
        sums=[],
        groups=len(sizes),
        smallest=int(sizes.min()) if len(sizes) else None,
        largest=int(sizes.max(initial=0)),
        small_strata=int(np.count_nonzero(is_suppressed)),
        suppressed=int(rows[is_suppressed].sum()),
        as_kept=int(rows[np.isin(released, grouping.selection.kept_floats)].sum()),
    )
