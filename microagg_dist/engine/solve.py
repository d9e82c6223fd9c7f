"""Turns an input into groups, for files and for arrays alike, by one of two ways.

Under a spread, the values are counted into cells (`stages/count.py`, `stages/group_cells.py`).
Under any other rule, and where cells do not pay, the rows are sorted (`sorted_way.py`).
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from microagg_dist.columns.records import Grouping
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.released import ReleasedPart
from microagg_dist.engine.small_strata import refuse_broken_rules, refuse_small_strata
from microagg_dist.engine.sorted_way import (
    SortedRecords,
    find_groups,
    released_parts,
    sort_groupings,
)
from microagg_dist.engine.stages.count import Counted, Counting, count
from microagg_dist.engine.stages.group_cells import CellGroups, Choice, group_cells, in_few_files
from microagg_dist.engine.stages.measure import PartSums, measure
from microagg_dist.engine.stages.regroup import Regrouped, regroup
from microagg_dist.engine.stages.scan import Scanned
from microagg_dist.engine.stages.trace import Grouped, GroupedColumn, Loss, aggregate
from microagg_dist.engine.stages.units import copy_to_members
from microagg_dist.engine.ways import common_grid, plan_countings
from microagg_dist.runtime.runner import Tasks
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver.grid import Grid
from microagg_dist.solver.groups import Moments
from microagg_dist.solver.rules import BY_K
from microagg_dist.solver.sums import Sums, scalings_of


class Solution(NamedTuple):
    """One grouping under one rule."""

    scanned: Scanned
    grouped: Grouped  # a `GroupedColumn` if the rows were sorted
    loss: Loss  # its sums are empty until the rows are measured
    released: list[ReleasedPart]  # by input partition; empty if the values were not kept
    reswept_rows: int = 0
    of_units: Sequence[tuple[Partition, ReleasedPart]] = ()  # with units: each one's first row

    def by_record(self, partitions: Sequence[Partition]) -> list[tuple[Partition, ReleasedPart]]:
        """The input's partitions with their released values, and with each unit only once."""
        return list(self.of_units or zip(partitions, self.released, strict=True))

    @property
    def moments(self) -> list[Moments]:
        """Per column."""
        return list(map(Sums.moments, self.loss.sums, self.grouped.scalings))


def by_grouping(solutions: Sequence[Solution]) -> list[list[Solution]]:
    """Each grouping's solutions, in their order."""
    found: dict[str, list[Solution]] = {}
    for solution in solutions:
        found.setdefault(solution.grouped.grouping.key, []).append(solution)
    return list(found.values())


def strictest(solutions: Sequence[Solution]) -> Solution:
    """Of one grouping's: that with the largest k and, among those, the fewest groups."""
    return max(solutions, key=lambda one: (one.grouped.k, -one.loss.groups))


class Solver:
    """Solves groupings under any rules, and keeps their cells or sorted rows for the next call.

    With `sorts`, every grouping is sorted, so that its groups can be read row by row.
    """

    def __init__(
        self, runner: Tasks, plan: Plan, partitions: Sequence[Partition], sorts: bool = False
    ) -> None:
        self._runner = runner
        self._plan = plan
        self._partitions = partitions
        self._sorts = sorts or not any(part.rows for part in partitions)
        self._countings: dict[tuple[str, Grid], Counting | None] = {}
        self._counted: dict[tuple[str, Grid], Counted] = {}
        self._sorted: dict[str, SortedRecords] = {}
        self._joint: dict[str, tuple[GroupedColumn, int]] = {}
        self._calls = itertools.count()
        self._choices = itertools.count()

    def countings(self, groupings: Sequence[Grouping], may_read: bool) -> list[Counting | None]:
        """How each is to be counted under its own choices; None if it is to be sorted."""
        return self._plan_countings([(own, own.choices) for own in groupings], may_read)

    def solve(
        self,
        pairs: Sequence[tuple[Grouping, Rule]],
        keep_values: bool = True,
        measured: bool = True,
        last_use: bool = False,
    ) -> list[Solution]:
        """A solution for each pair. Raises InputError if a stratum cannot meet a rule.

        Without `keep_values`, sorted rows store no released values. Without `measured`, the sums
        that need a pass over the input are left to the caller; see `with_sums`. With `last_use`,
        each grouping has one rule, and its sorted rows are deleted on the way.
        """
        if not pairs:
            return []
        call = f"{pairs[0][0].key}-call{next(self._calls)}"
        groupings = {grouping.key: grouping for grouping, _ in pairs}
        choices: dict[str, list[Choice]] = {key: [] for key in groupings}
        keys = [f"{grouping.key}-choice{next(self._choices)}" for grouping, _ in pairs]
        for key, (grouping, rule) in zip(keys, pairs, strict=True):
            choices[grouping.key].append(Choice(key, rule))
        found = self._by_cells(call, [(groupings[key], choices[key]) for key in groupings])
        rest = [own for key, own in groupings.items() if choices[key][0].key not in found]
        unsorted = [grouping for grouping in rest if grouping.key not in self._sorted]
        newly_sorted = sort_groupings(self._runner, self._plan, self._partitions, unsorted)
        for grouping in rest:
            if grouping.key not in self._sorted:
                self._sorted[grouping.key] = next(newly_sorted)
            for choice in choices[grouping.key]:
                records = self._sorted[grouping.key]
                found[choice.key] = self._by_sorted_rows(records, choice, keep_values, last_use)
        solutions = [found[key] for key in keys]
        return self._measured(call, self._partitions, solutions) if measured else solutions

    def _plan_countings(
        self, columns: Sequence[tuple[Grouping, Sequence[Rule]]], may_read: bool = True
    ) -> list[Counting | None]:
        grids = [self._grid_for(grouping, rules) for grouping, rules in columns]
        wanted = [
            (grouping, grid)
            for (grouping, _), grid in zip(columns, grids, strict=True)
            if grid and (grouping.key, grid) not in self._countings
        ]
        if wanted:
            planned = plan_countings(self._runner, self._plan, self._partitions, wanted, may_read)
            for (grouping, grid), counting in zip(wanted, planned, strict=True):
                self._countings[grouping.key, grid] = counting
        return [
            self._countings[grouping.key, grid] if grid else None
            for (grouping, _), grid in zip(columns, grids, strict=True)
        ]

    def _grid_for(self, grouping: Grouping, rules: Sequence[Rule]) -> Grid | None:
        """The coarsest that the grouping has been counted in and that serves, or else a new one."""
        grid = common_grid(grouping, rules)
        if grid is None or self._sorts or grouping.key in self._sorted:
            return None
        finer = [own for key, own in self._counted if key == grouping.key and own.refines(grid)]
        return next((own for own in finer if all(x.refines(own) for x in finer)), grid)

    def _by_cells(
        self, call: str, columns: Sequence[tuple[Grouping, list[Choice]]]
    ) -> dict[str, Solution]:
        """The solutions of those groupings for which cells pay, by their choices' keys."""
        runner = self._runner
        plan = self._plan
        rules = [(grouping, [choice.rule for choice in own]) for grouping, own in columns]
        planned = [
            ((counting.grouping.key, counting.grid), counting, choices)
            for counting, (_, choices) in zip(self._plan_countings(rules), columns, strict=True)
            if counting
        ]
        due = {name: counting for name, counting, _ in planned if name not in self._counted}
        results = count(runner, f"{call}-count", plan, self._partitions, list(due.values()))
        self._counted |= {name: one for name, one in zip(due, results, strict=True) if one}
        ready = [(self._counted[name], own) for name, _, own in planned if name in self._counted]
        most_groups = plan.most_groups // sum(len(choices) for _, choices in columns)
        solutions = {}
        found = group_cells(runner, f"{call}-group", plan, ready)
        for (counted, choices), groups in zip(ready, found, strict=True):
            if groups and all(own.line_count <= most_groups for own in groups):
                _refuse_failed_strata(counted.scanned.grouping, choices, groups)
                for choice, own in zip(choices, groups, strict=True):
                    solutions[choice.key] = self._of_cells(counted.scanned, choice, own)
        return solutions

    def _of_cells(self, scanned: Scanned, choice: Choice, groups: CellGroups) -> Solution:
        scalings = scalings_of(scanned.total.extent, 1.0)
        lines = in_few_files(self._runner, choice.key, groups.lines)
        part = ReleasedPart(scanned.grouping, lines, scalings=scalings)
        grouped = Grouped(choice.key, scanned.grouping, choice.rule, scalings)
        return Solution(scanned, grouped, groups.loss, [part] * len(self._partitions))

    def _by_sorted_rows(
        self, records: SortedRecords, choice: Choice, keep_values: bool, last_use: bool
    ) -> Solution:
        runner = self._runner
        plan = self._plan
        key, rule = choice
        grouping = records.scanned.grouping
        if grouping.joint and not last_use:
            grouped, reswept = self._joint_groups(records, choice)
        else:
            grouped, reswept = find_groups(runner, key, plan, records, rule)
        if grouping.regroups(rule) and len(grouped.column.rows) >= rule.k:
            grouped = regroup(runner, plan, grouped, functools.partial(_solve_means, runner, plan))
        keep_values = keep_values or grouping.has_noise
        loss = aggregate(runner, grouped, keep_values, plan if last_use else None)
        if rule.k > grouping.largest_k:  # the sort has counted only the strata below that
            refuse_small_strata(grouping, loss.small_strata, rule.k)
        if not keep_values:
            return Solution(records.scanned, grouped, loss, [], reswept)
        parts, loss = released_parts(runner, records, grouped, loss)
        if grouping.has_noise:  # the sorted rows are not the originals
            parts = [part._replace(scalings=grouped.scalings) for part in parts]
            loss = loss._replace(sums=[])
        solution = Solution(records.scanned, grouped, loss, parts, reswept)
        if records.units:
            [solution] = self._measured(key, records.partitions, [solution])
            members = copy_to_members(runner, key, records.units, solution.released)
            of_units = list(zip(records.partitions, solution.released, strict=True))
            solution = solution._replace(released=members, of_units=of_units)
        return solution

    def _joint_groups(self, records: SortedRecords, choice: Choice) -> tuple[GroupedColumn, int]:
        """They take long to find and do not depend on the spread, so they are kept by their k."""
        key = f"{records.scanned.grouping.key}-k{choice.rule.k}"
        if key not in self._joint:
            self._joint[key] = find_groups(self._runner, key, self._plan, records, choice.rule)
        grouped, reswept = self._joint[key]
        return replace(grouped, key=choice.key, rule=choice.rule), reswept

    def forget(self, solutions: Sequence[Solution]) -> None:
        """Delete the files that only these solutions need, and those named after them."""
        starts = tuple(f"{one.grouped.key}{mark}" for one in solutions for mark in "-.")
        self._runner.delete_all("trace", starts)

    def _measured(
        self, key: str, partitions: Sequence[Partition], solutions: list[Solution]
    ) -> list[Solution]:
        due = {place: one for place, one in enumerate(solutions) if not one.loss.sums}
        if not due:
            return solutions
        released = [solution.released for solution in due.values()]
        sums = measure(self._runner, f"{key}-measure", partitions, released)
        done = dict(zip(due, with_sums(list(due.values()), sums), strict=True))
        return [done.get(place, one) for place, one in enumerate(solutions)]


def with_sums(solutions: Sequence[Solution], by_partition: Sequence[PartSums]) -> list[Solution]:
    """The solutions with what their streams have summed up, over all of each partition."""
    done = []
    for solution, *sums in zip(solutions, *by_partition, strict=True):
        if not solution.loss.sums:
            totals = [functools.reduce(Sums.merge, column) for column in zip(*sums, strict=True)]
            released = [part._replace(scalings=None) for part in solution.released]
            solution = solution._replace(
                loss=solution.loss._replace(sums=totals), released=released
            )
        done.append(solution)
    return done


def _refuse_failed_strata(
    grouping: Grouping, choices: Sequence[Choice], found: Sequence[CellGroups]
) -> None:
    """In the order in which the sorted way would."""
    pairs = [(choice.rule, groups.failed) for choice, groups in zip(choices, found, strict=True)]
    strictest, failed = max(pairs, key=lambda pair: pair[0].k)
    refuse_small_strata(grouping, failed[BY_K], strictest.k)
    for rule, failed in pairs:
        refuse_broken_rules(grouping, rule, failed)


def _solve_means(
    runner: Tasks, plan: Plan, partitions: Sequence[Partition], groupings: Sequence[Grouping]
) -> list[Regrouped]:
    pairs = [(grouping, grouping.rule) for grouping in groupings]
    solutions = Solver(runner, plan, partitions).solve(pairs, last_use=True)
    return [Regrouped(one.released, one.loss.small_strata) for one in solutions]


def baseline(runner: Tasks, solution: Solution) -> Loss | None:
    """What groups of fixed size lose along the same order. None unless the originals are sorted."""
    grouped = solution.grouped
    grouping = grouped.grouping
    is_of_originals = not grouping.has_noise and not grouping.regroups(grouped.rule)
    if not is_of_originals or not isinstance(grouped, GroupedColumn):
        return None
    if grouped.path is None:
        return solution.loss
    fixed = replace(grouped, key=f"{grouped.key}-fixed", path=None)
    return aggregate(runner, fixed, keep_values=False)
