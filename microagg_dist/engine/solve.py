"""The one order of the stages that turn an input into groups, for files and for arrays alike."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from microagg_dist.columns.records import Grouping
from microagg_dist.engine.partitions import InputPartition, Partition
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.released import ReleasedPart, Shuffled
from microagg_dist.engine.small_strata import refuse_broken_rules, refuse_small_strata
from microagg_dist.engine.sorted_column import SortedColumn
from microagg_dist.engine.stages.local_search import local_search
from microagg_dist.engine.stages.regroup import Regrouped, regroup
from microagg_dist.engine.stages.scan import Scanned
from microagg_dist.engine.stages.scan_and_split import scan_and_split
from microagg_dist.engine.stages.select import spread_values, tails_by_rank, without_zero_weights
from microagg_dist.engine.stages.shortest_path import Problem, shortest_path
from microagg_dist.engine.stages.shortest_path_with_rules import (
    GroupTable,
    shortest_path_with_rules,
)
from microagg_dist.engine.stages.sort import sort
from microagg_dist.engine.stages.split import Shards, split
from microagg_dist.engine.stages.standardise import standardise
from microagg_dist.engine.stages.trace import (
    GroupedColumn,
    Loss,
    Path,
    aggregate,
    released_array,
    trace,
)
from microagg_dist.engine.stages.units import Units, copy_to_members, find_units
from microagg_dist.runtime.runner import Runner
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver.groups import Moments
from microagg_dist.solver.standardise import Standard
from microagg_dist.solver.sums import Sums, scalings_of


@dataclass(frozen=True)
class PlannedJob:
    """An opened and planned input."""

    runner: Runner
    plan: Plan
    partitions: list[InputPartition]
    groupings: list[Grouping]

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.partitions)


class Ordered(NamedTuple):
    """One grouping's records in their order, from which groups of any size can be found."""

    scanned: Scanned
    shards: Shards
    column: SortedColumn
    standard: Standard | None
    units: Units | None


class Solution(NamedTuple):
    """One grouping under one rule."""

    grouped: GroupedColumn
    loss: Loss
    reswept_rows: int

    @property
    def moments(self) -> list[Moments]:
        """Per column."""
        return list(map(Sums.moments, self.loss.sums, self.grouped.scalings))


class Solved(NamedTuple):
    scanned: Scanned
    solutions: list[Solution]  # one for each of the grouping's choices
    released: list[ReleasedPart]  # by input partition

    @property
    def strictest(self) -> Solution:
        """The solution with the largest k and, among those, the fewest groups."""
        return max(self.solutions, key=lambda one: (one.grouped.k, -one.loss.groups))


def solve(
    runner: Runner,
    plan: Plan,
    partitions: Sequence[Partition],
    groupings: Sequence[Grouping],
    keep_values: bool = True,
    keep_groups: bool = True,
) -> list[Solved]:
    """Each grouping under each of its choices.

    Without `keep_values`, no released values are stored. Without `keep_groups`, the sorted rows
    are deleted, and the groups cannot be read afterwards.
    """
    solved = []
    for ordered in sort_columns(runner, plan, partitions, groupings):
        solutions = []
        for rule in ordered.scanned.grouping.choices:
            grouped, reswept = find_groups(runner, plan, ordered, rule)
            loss = aggregate(runner, grouped, keep_values, None if keep_groups else plan)
            solutions.append(Solution(grouped, loss, reswept))
        released: list[ReleasedPart] = []
        if keep_values:
            released, solutions[0] = _released(runner, ordered, solutions[0])
        solved.append(Solved(ordered.scanned, solutions, released))
    return solved


def sort_columns(
    runner: Runner,
    plan: Plan,
    partitions: Sequence[Partition],
    groupings: Sequence[Grouping],
) -> Iterator[Ordered]:
    """Scan all the groupings, so that bad input is refused early. Then sort one after another."""
    scans = []
    for grouping in groupings:
        units = find_units(runner, partitions, grouping, plan) if grouping.rule.unit else None
        own = units.partitions if units else partitions
        scanned, shards = scan_and_split(runner, own, grouping, plan)
        if 0 < scanned.total.joining < grouping.largest_k and not grouping.has_strata:
            refuse_small_strata(grouping, 1, grouping.largest_k)
        scans.append((scanned, shards, units))
    for grouping, (scanned, shards, units) in zip(groupings, scans, strict=True):
        order = standardise(runner, scanned) if grouping.joint else None
        shards = shards or split(runner, scanned, order, plan)
        column, has_zero = sort(runner, shards), scanned.total.weights.has_zero
        if has_zero:
            column = without_zero_weights(runner, grouping, column)
        refuse_small_strata(grouping, column.strata.small, grouping.largest_k, has_zero)
        yield Ordered(scanned, shards, column, order.standard if order else None, units)


def find_groups(
    runner: Runner, plan: Plan, ordered: Ordered, rule: Rule
) -> tuple[GroupedColumn, int]:
    """The groups, and how many rows the shortest path went over more than once."""
    grouping, total, k = ordered.scanned.grouping, ordered.scanned.total, rule.k
    column, cost = ordered.column, grouping.cost(total.extent, total.weights)
    key, reswept = f"{grouping.key}-choice{grouping.choices.index(rule)}", 0
    path: Path | GroupTable | None = None
    if grouping.selection.by_rank:
        column = tails_by_rank(runner, key, grouping, column, k)
        refuse_small_strata(grouping, column.strata.small, k)
    if len(column.rows) < k:
        pass  # there is no group to choose
    elif not grouping.joint and (rule.group_rules or rule.method == "single"):
        rules, grid = grouping.allowed_groups(rule)
        path, failed = shortest_path_with_rules(
            runner, key, grouping.label, column, rules, grid, cost
        )
        refuse_broken_rules(grouping, rule, failed)
    else:
        problem = Problem(column, k, cost, ordered.standard)
        if ordered.standard and grouping.joint == "path":
            column = local_search(runner, key, problem, ordered.standard, plan)
        if rule.method == "optimal":
            backpointers, reswept = shortest_path(
                runner, key, problem._replace(column=column), plan
            )
            path = trace(runner, key, backpointers, k)
    scalings = scalings_of(total.extent, cost.weight_scale)
    grouped = GroupedColumn(key, grouping, column, rule, path, scalings)
    if grouping.regroups(rule) and len(column.rows) >= k:
        grouped = regroup(runner, plan, grouped, functools.partial(_solve_means, runner, plan))
    return grouped, reswept


def _solve_means(
    runner: Runner, plan: Plan, partitions: Sequence[Partition], groupings: Sequence[Grouping]
) -> list[Regrouped]:
    solved = solve(runner, plan, partitions, groupings, keep_groups=False)
    return [Regrouped(one.released, one.solutions[0].loss.small_strata) for one in solved]


def _released(
    runner: Runner, ordered: Ordered, solution: Solution
) -> tuple[list[ReleasedPart], Solution]:
    """Where each input partition finds its values. Rows of weight zero may be suppressed here."""
    grouping, partitions, profiles = ordered.scanned[:3]
    grouped, loss, _ = solution
    column = ordered.column if grouping.joint else grouped.column  # as before any local search
    array, nulls = spread_values(runner, column, released_array(grouped), ordered.standard)
    weighted = ordered.column.strata
    if nulls:
        empty = (
            ordered.column.chosen.parent.strata.total - weighted.total
            if ordered.column.chosen
            else 0
        )
        loss = loss._replace(
            suppressed=loss.suppressed + nulls, small_strata=loss.small_strata + empty
        )
    is_whole = not loss.suppressed and not grouping.selection.by_rank
    values = Shuffled.by_partition(
        array.name,
        array.dtype,
        array.shape[0],
        ordered.shards.splitting.ids,
        ordered.shards.counts,
        partitions,
    )
    parts = [
        ReleasedPart(grouping, own, is_whole and not any(profile.extent.gaps))
        for own, profile in zip(values, profiles, strict=True)
    ]
    if ordered.units:
        parts = copy_to_members(runner, ordered.units, parts)
    return parts, solution._replace(loss=loss)


def baseline(job: PlannedJob, solution: Solution) -> Loss:
    """What groups of fixed size lose along the same order."""
    grouped = solution.grouped
    if grouped.path is None and grouped.regrouped is None:
        return solution.loss
    fixed = replace(grouped, key=f"{grouped.key}-fixed", path=None, regrouped=None)
    return aggregate(job.runner, fixed, keep_values=False)
