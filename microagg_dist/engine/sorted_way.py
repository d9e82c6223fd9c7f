"""The stages of the way that sorts the rows, in their order. It serves every rule."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from microagg_dist.columns.records import Grouping
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.released import ReleasedPart, Shuffled
from microagg_dist.engine.small_strata import refuse_broken_rules, refuse_small_strata
from microagg_dist.engine.sorted_column import SortedColumn
from microagg_dist.engine.stages.local_search import local_search
from microagg_dist.engine.stages.scan import Scanned, records_of, scan
from microagg_dist.engine.stages.select import spread_values, tails_by_rank, without_zero_weights
from microagg_dist.engine.stages.shortest_path import Problem, shortest_path
from microagg_dist.engine.stages.shortest_path_with_rules import (
    GroupTable,
    shortest_path_with_rules,
)
from microagg_dist.engine.stages.sort import sort
from microagg_dist.engine.stages.split import Shards, split
from microagg_dist.engine.stages.standardise import standardise
from microagg_dist.engine.stages.trace import GroupedColumn, Loss, Path, released_array, trace
from microagg_dist.engine.stages.units import Units, find_units
from microagg_dist.runtime.runner import Tasks
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver.standardise import Standard
from microagg_dist.solver.sums import scalings_of


class SortedRecords(NamedTuple):
    """One grouping's records in their order, from which groups under any rule can be found."""

    scanned: Scanned
    partitions: Sequence[Partition]  # of the input; with units, of their first rows
    shards: Shards
    column: SortedColumn
    standard: Standard | None
    units: Units | None


def sort_groupings(
    runner: Tasks, plan: Plan, partitions: Sequence[Partition], groupings: Sequence[Grouping]
) -> Iterator[SortedRecords]:
    """Scan all the groupings, so that bad input is refused early. Then sort one after another."""
    of_rows = [grouping for grouping in groupings if not grouping.rule.unit]
    scans = {one.grouping.key: one for one in scan(runner, partitions, of_rows, plan)}
    all_units = {}
    for grouping in groupings:
        if grouping.rule.unit:
            found = all_units[grouping.key] = find_units(runner, partitions, grouping, plan)
            [scans[grouping.key]] = scan(runner, found.partitions, [grouping], plan)
        if 0 < scans[grouping.key].total.joining < grouping.largest_k and not grouping.has_strata:
            refuse_small_strata(grouping, 1, grouping.largest_k)
    for grouping in groupings:
        scanned = scans[grouping.key]
        units = all_units.get(grouping.key)
        own = units.partitions if units else partitions
        records = records_of(grouping, own)
        order = standardise(runner, scanned, records) if grouping.joint else None
        shards = split(runner, scanned, records, order, plan)
        column = sort(runner, shards)
        has_zero = scanned.total.weights.has_zero
        if has_zero:
            column = without_zero_weights(runner, grouping, column)
        refuse_small_strata(grouping, column.strata.small, grouping.largest_k, has_zero)
        yield SortedRecords(scanned, own, shards, column, order.standard if order else None, units)


def find_groups(
    runner: Tasks, key: str, plan: Plan, records: SortedRecords, rule: Rule
) -> tuple[GroupedColumn, int]:
    """The groups, and how many rows the shortest path went over more than once."""
    grouping = records.scanned.grouping
    total = records.scanned.total
    column = records.column
    cost = grouping.cost(total.extent, total.weights)
    path: Path | GroupTable | None = None
    reswept = 0
    if grouping.selection.by_rank:
        column = tails_by_rank(runner, key, grouping, column, rule.k)
        refuse_small_strata(grouping, column.strata.small, rule.k)
    has_any_size = rule.group_rules or rule.method == "single"  # otherwise a group is below 2k
    if len(column.rows) < rule.k:
        pass  # there is no group to choose
    elif has_any_size and not grouping.joint:
        path, failed = shortest_path_with_rules(runner, key, grouping, rule, column, cost)
        refuse_broken_rules(grouping, rule, failed)
    else:
        problem = Problem(column, rule.k, cost, records.standard)
        if records.standard and grouping.joint == "path":
            column = local_search(runner, key, problem, records.standard, plan)
            problem = problem._replace(column=column)
        if rule.method == "optimal":
            backpointers, reswept = shortest_path(runner, key, problem, plan)
            path = trace(runner, key, backpointers, rule.k)
    scalings = scalings_of(total.extent, cost.weight_scale)
    return GroupedColumn(key, grouping, rule, scalings, column, path), reswept


def released_parts(
    runner: Tasks, records: SortedRecords, grouped: GroupedColumn, loss: Loss
) -> tuple[list[ReleasedPart], Loss]:
    """Where each partition finds its values. Rows of weight zero may be suppressed here."""
    grouping = grouped.grouping
    column = records.column if grouping.joint else grouped.column  # as before any local search
    array, nulls = spread_values(runner, column, released_array(grouped), records.standard)
    if nulls:
        chosen = records.column.chosen
        empty = chosen.parent.strata.total - records.column.strata.total if chosen else 0
        loss = loss._replace(
            suppressed=loss.suppressed + nulls, small_strata=loss.small_strata + empty
        )
    splitting, counts = records.shards
    values = Shuffled.by_partition(
        array.name, array.dtype, array.shape[0], splitting.ids, counts, records.partitions
    )
    is_whole = not loss.suppressed and not grouping.selection.by_rank
    parts = [
        ReleasedPart(grouping, own, is_whole and not any(profile.extent.gaps))
        for own, profile in zip(values, records.scanned.profiles, strict=True)
    ]
    return parts, loss
