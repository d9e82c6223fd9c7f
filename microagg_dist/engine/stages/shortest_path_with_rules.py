"""Find the groups under rules such as `--min-spread`, where a group can have any size.

With a spread, the sorted partitions are first collapsed, side by side, into the cells of a grid.
Without one, each row is a cell. One task then searches each run of whole strata, a
partition at a time, spills its backpointers, and follows them back into a table of the groups.
"""

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Array, Floats, Ints
from microagg_dist.engine.sorted_column import SortedColumn
from microagg_dist.errors import InputError
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver import grid as cells_of
from microagg_dist.solver import subcells
from microagg_dist.solver.costs import Cost
from microagg_dist.solver.grid import CELL_WORDS, COUNT, Grid
from microagg_dist.solver.rules import MOST_CELLS, Rules
from microagg_dist.solver.shortest_path_with_rules import OutOfReachError, Search, groups_before

STEP_CELLS = 1 << 16  # that the search takes at once: a cell needs many times the memory of a row


class _File(NamedTuple):
    """Cells or groups that cover the sorted positions start..stop-1."""

    name: str
    start: int
    stop: int
    length: int


class _Problem(NamedTuple):
    grouping: Grouping
    column: SortedColumn
    rules: Rules
    grid: Grid | None
    cost: Cost
    is_exact: bool  # the parts of cells are subcells

    def no_parts(self) -> Array:
        if self.is_exact:
            return np.empty((0, subcells.SUBCELL_WORDS), np.uint64)
        return np.empty((0, CELL_WORDS))


class _Searched(NamedTuple):
    files: list[_File]
    failed: list[int]


@dataclass(frozen=True)
class GroupTable:
    """A line per group: its row count or, with a grid, all its cells joined into one.

    The count is negative for a stratum that cannot meet the rules.
    """

    files: list[_File]
    words: int

    def read(self, work: Arrays, start: int, stop: int) -> tuple[Ints, Floats]:
        """The borders and the lines of the groups that hold the positions start..stop-1."""
        files = _over(self.files, start, stop)
        lines = work.gather([Shard(f.name, 0, f.length) for f in files], np.float64, self.words)
        cuts = _positions(files[0].start, np.abs(lines[:, COUNT]))
        first, last = np.searchsorted(cuts, start, "right") - 1, np.searchsorted(cuts, stop)
        return cuts[first : last + 1], lines[first:last]


def has_exact_cells(rule: Rule) -> bool:
    """Whether the cells are made of subcells, whose sums are the same in any order of the rows."""
    is_plain_mean = rule.statistic == "mean" and rule.method == "optimal" and not rule.weight
    needs_rows = any(own.needs_rows for own in rule.group_rules)
    return bool(rule.min_spread) and is_plain_mean and not needs_rows


def shortest_path_with_rules(
    runner: Tasks, key: str, grouping: Grouping, rule: Rule, column: SortedColumn, cost: Cost
) -> tuple[GroupTable, list[int]]:
    """The groups, and for each rule the number of strata that cannot meet it."""
    rules, grid = grouping.allowed_groups(rule)
    problem = _Problem(grouping, column, rules, grid, cost, has_exact_cells(rule))
    files = [_File("", *span, span[1] - span[0]) for span in column.rows.spans()]
    if grid is not None:
        spans = [(problem, f"{key}-cells.{i}", f.start, f.stop) for i, f in enumerate(files)]
        files = runner.map("sweep", f"{key}-cells", _collapse_partition, spans)
    files = [file for file in files if file.length]
    runs = [
        (problem, f"{key}-run{index}", _over(files, start, stop), start, stop)
        for index, (start, stop) in enumerate(itertools.pairwise(column.strata.runs()))
    ]
    found = runner.map("sweep", f"{key}-search", _search_strata, runs)
    table = GroupTable([f for run in found for f in run.files], 1 if grid is None else CELL_WORDS)
    return table, np.sum([run.failed for run in found], axis=0).tolist()


def _over(files: list[_File], start: int, stop: int) -> list[_File]:
    first = bisect.bisect_right(files, start, key=lambda file: file.stop)
    return files[first : bisect.bisect_left(files, stop, key=lambda file: file.start)]


def _positions(start: int, counts: Array) -> Ints:
    return np.cumsum(np.append(start, counts.astype(np.int64)))


def _collapse_partition(work: Arrays, problem: _Problem, name: str, start: int, stop: int) -> _File:
    """Collapses the stretches that begin in start..stop-1."""
    column = problem.column
    grid = problem.grid
    if start == stop or grid is None:
        return _File(name, start, stop, 0)
    strata = column.strata.bounds(work, start, stop)
    start, stop = (cells_of.stretch_start(strata, position) for position in (start, stop))
    rows = column.rows.read(work, start, stop)
    parts: Array
    if problem.is_exact:
        parts = subcells.of_sorted(rows[:, 0], strata - start, grid)
    else:
        parts = cells_of.collapse(rows, strata - start, grid, problem.cost.weight_scale)
    work.put(name, parts)
    return _File(name, start, stop, len(parts))


def _search_strata(
    work: Arrays, problem: _Problem, name: str, files: list[_File], start: int, stop: int
) -> _Searched:
    has_grid = problem.grid is not None
    words = CELL_WORDS if has_grid else problem.column.rows.shape[0]
    search = Search(problem.rules, problem.cost, words)
    bounds = [0]
    for step, arrived in enumerate(_cells(work, problem, files, start, stop)):
        cells, sizes = feed(search, problem.grouping, *arrived)
        work.put(f"{name}-back.{step}", sizes)
        if has_grid:
            work.put(f"{name}-cells.{step}", cells)
        bounds.append(bounds[-1] + len(sizes))
        del arrived, cells, sizes
    back = DiskArray(f"{name}-back", np.array(bounds), "i4")
    solved = DiskArray(f"{name}-cells", back.bounds, "f8", (CELL_WORDS,)) if has_grid else None
    return _Searched(list(_trace(work, name, back, solved, stop))[::-1], search.failed.tolist())


def feed(
    search: Search, grouping: Grouping, cells: Floats, strata: Ints, ends_stratum: bool
) -> tuple[Floats, Array]:
    """`Search.feed`, as a step of a task."""
    stop_if_asked()
    try:
        return search.feed(cells, strata, ends_stratum)
    except OutOfReachError:
        lower = "".join(
            f"lower {own.flag} (which protects less), "
            for own in grouping.rule.group_rules
            if own.needs_rows
        )
        raise InputError(
            f"{grouping.label} has a value so dominant that its group would need more than "
            f"about {MOST_CELLS:,} others. Check it for an error, {lower}or add a --min-spread."
        ) from None


def _cells(
    work: Arrays, problem: _Problem, files: list[_File], start: int, stop: int
) -> Iterator[tuple[Floats, Ints, bool]]:
    """Step by step: whole cells, those that begin a stratum, and whether the last one ends one."""
    grid = problem.grid
    unfinished = problem.no_parts()  # of the last cell, which may go on in the next step
    begins = False  # whether that cell begins a stratum
    for begin, end, parts in _steps(work, problem, files, start, stop):
        strata = problem.column.strata.bounds(work, begin, end)
        firsts = strata[:-1][strata[:-1] >= begin]
        ends_stratum = bool(strata[-1] == end)
        if grid is None:
            yield parts, firsts - begin, ends_stratum
            continue
        parts = np.concatenate([unfinished, parts])
        begin -= int(unfinished[:, COUNT].sum())
        firsts = np.append(begin, firsts) if begins else firsts
        join = subcells.to_cells if problem.is_exact else cells_of.join_parts
        cells = join(parts, _indexes(begin, parts, firsts), grid)
        indexes = _indexes(begin, cells, firsts)
        whole = len(cells) - (not ends_stratum)
        unfinished = cells[whole:].copy()
        if problem.is_exact:  # a cell's sum is rounded, so its subcells wait in its place
            done = end - int(unfinished[:, COUNT].sum())
            unfinished = parts[_indexes(begin, parts, np.array([done]))[0] :].copy()
        begins = whole in indexes[-1:]
        del parts
        yield cells[:whole], indexes[indexes < whole], ends_stratum


def _steps(
    work: Arrays, problem: _Problem, files: list[_File], start: int, stop: int
) -> Iterator[tuple[int, int, Array]]:
    """Runs of the positions start..stop-1, each with its rows or the parts of its cells."""
    empty = problem.no_parts()
    for file in files:
        if problem.grid is None:
            begin = max(file.start, start)
            end = min(file.stop, stop)
            yield begin, end, problem.column.rows.read(work, begin, end)
            continue
        position = file.start
        for done in range(0, file.length, STEP_CELLS):
            shard = Shard(file.name, done, min(STEP_CELLS, file.length - done))
            parts = work.gather([shard], empty.dtype, empty.shape[1])
            borders = _positions(position, parts[:, COUNT])
            first, last = np.searchsorted(borders, [start, stop]).clip(0, len(parts))
            position = int(borders[-1])
            if first < last:
                yield int(borders[first]), int(borders[last]), parts[first:last]


def _indexes(start: int, cells: Floats, positions: Ints) -> Ints:
    return np.searchsorted(_positions(start, cells[:, COUNT]), positions)


def _trace(
    work: Arrays, name: str, back: DiskArray, solved: DiskArray | None, position: int
) -> Iterator[_File]:
    """Write the groups that end in each file of backpointers, from the last to the first."""
    border = len(back)
    for step, (first, _) in reversed(list(enumerate(back.spans()))):
        if border <= first:
            continue
        sizes = groups_before(back.read(work, first, border), border - first)
        cuts = _positions(0, np.abs(sizes))
        lines = sizes.astype(np.float64).reshape(-1, 1)
        border -= int(cuts[-1])
        if solved is not None:
            lines = cells_of.join(solved.read(work, border, border + int(cuts[-1])), cuts)
            lines[:, COUNT] *= np.sign(sizes)
        rows = int(np.abs(lines[:, COUNT]).sum())
        position -= rows
        work.put(f"{name}-groups.{step}", lines)
        yield _File(f"{name}-groups.{step}", position, position + rows, len(lines))
