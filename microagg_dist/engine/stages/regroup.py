"""For `--joint` with `--min-spread`: group the joint groups' means again, column by column.

The joint groups become a table with a row for each: its stratum, its weight and its means. A
column of that table is then solved like any weighted column, with k = 1. A joint group stays whole,
so k records still share each combination. Its originals lie on both sides of its mean, so they
span at least the spread of the means.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import from_numpy
from microagg_dist.columns.batches import without_columns
from microagg_dist.columns.records import Grouping
from microagg_dist.columns.selection import spread_in
from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.partitions import Labelled, Partition
from microagg_dist.engine.plan import Plan, even_bounds
from microagg_dist.engine.released import LEFT_ALONE, ReleasedPart, ReleasedStream
from microagg_dist.engine.small_strata import refuse_narrow_means
from microagg_dist.engine.stages.trace import GroupedColumn
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver import groups

# A file of joint groups holds these columns one after another, and then each column's means.
_STRATUM, _ROWS, _WEIGHT, _FIRST_MEAN = range(4)


class Regrouped(NamedTuple):
    """One column's means, grouped again."""

    released: list[ReleasedPart]
    narrow_strata: int  # whose means do not span the spread


Solve = Callable[[Sequence[Partition], Sequence[Grouping]], list[Regrouped]]


@dataclass(frozen=True)
class _JointGroups(Partition):
    """The joint groups that begin in one sorted partition. A column's name is its number."""

    file: str
    work: Arrays | None = None

    def opened(self, work: Arrays) -> Partition:
        return replace(self, work=work)

    def labelled(self, columns: Sequence[str]) -> Iterator[Labelled]:
        if self.work is None:
            raise AssertionError("the partition was not opened")
        arrays = {}
        for name in columns:
            shard = Shard(self.file, int(name) * self.rows, self.rows)
            dtype = np.uint64 if int(name) == _STRATUM else np.float64
            arrays[name] = from_numpy(self.work.gather([shard], dtype))
        yield "", pa.record_batch(arrays)


def regroup(runner: Tasks, plan: Plan, grouped: GroupedColumn, solve: Solve) -> GroupedColumn:
    """The same joint groups, with the values that they release under their columns' spreads.

    A group that is suppressed for one column is suppressed in all. The other columns may have
    counted on it for their spread, so they are then grouped again without it.
    """
    rules = grouped.grouping.rules_under(grouped.rule)
    columns = [column for column, rule in enumerate(rules) if rule.min_spread]
    table, bounds = _list_groups(runner, plan, grouped)
    for attempt in itertools.count():
        key = f"{grouped.key}-regrouped{attempt}"
        groupings = [_grouping_of_means(key, grouped, rules[own], own) for own in columns]
        solved = dict(zip(columns, solve(table, groupings), strict=True))
        for column, found in solved.items():
            refuse_narrow_means(rules[column], found.narrow_strata)
        values = DiskArray(key, np.array(bounds), "f8", (len(rules),))
        arguments = [
            (part, {own: solved[own].released[part.index] for own in columns}, values)
            for part in table
        ]
        files = runner.map("trace", f"{key}-values", _write_values, arguments)
        if files == [part.file for part in table]:
            break
        table = [replace(part, file=file) for part, file in zip(table, files, strict=True)]
    return replace(grouped, regrouped=values)


def _list_groups(
    runner: Tasks, plan: Plan, grouped: GroupedColumn
) -> tuple[list[_JointGroups], list[int]]:
    """The table of joint groups, and the borders of the rows that its partitions stand for."""
    spans = [(start, stop) for start, stop in grouped.column.spans() if start < stop]
    files = [f"{grouped.key}-means.{index}" for index in range(len(spans))]
    arguments = [(grouped, file, *span) for file, span in zip(files, spans, strict=True)]
    counts = runner.map("trace", f"{grouped.key}-means", _write_means, arguments)
    table: list[_JointGroups] = []
    bounds = [0]
    start = chunk = 0
    for file, (count, rows) in zip(files, counts, strict=True):
        if count:
            chunk_bounds = tuple(even_bounds(count, plan.chunk_rows))
            table.append(_JointGroups(len(table), start, chunk, chunk_bounds, file))
            bounds.append(bounds[-1] + rows)
            start += count
            chunk += len(chunk_bounds) - 1
    return table, bounds


def _write_means(
    work: Arrays, grouped: GroupedColumn, file: str, start: int, stop: int
) -> tuple[int, int]:
    """List the groups that begin in start..stop-1. Returns their number and that of their rows."""
    cuts = grouped.cuts(work, start, stop)
    cuts = cuts[cuts >= start]
    if len(cuts) < 2:
        return 0, 0
    columns = len(grouped.grouping.rules)
    rows = grouped.column.rows.read(work, int(cuts[0]), int(cuts[-1]))
    firsts = cuts[:-1] - cuts[0]
    means = groups.release(rows, cuts - cuts[0], grouped.k, "mean", columns, grouped.weight_scale)
    table = np.empty((_FIRST_MEAN + columns, len(firsts)))
    table[_FIRST_MEAN:] = means[firsts].T
    table[_ROWS] = table[_WEIGHT] = np.diff(cuts)
    if grouped.rule.weight:
        table[_WEIGHT] = np.add.reduceat(rows[:, -1] * grouped.weight_scale, firsts)
    # These are the hashes of `--by` alone, so the patterns of missing values meet again.
    borders, hashes = grouped.column.strata.named(work, start, stop)
    table[_STRATUM].view(np.uint64)[:] = hashes[np.searchsorted(borders, cuts[:-1], "right") - 1]
    work.put(file, table)
    return len(firsts), len(rows)


def _grouping_of_means(key: str, grouped: GroupedColumn, rule: Rule, column: int) -> Grouping:
    """The means are in the solver's unit, and so must their spread be."""
    spread = str(rule.min_spread)
    if not spread.endswith("%"):
        spread = repr(spread_in(grouped.grouping.codecs[column], spread))
    name = str(_FIRST_MEAN + column)
    of_means = Rule(
        name=name,
        k=1,
        by=(str(_STRATUM),) if rule.by else (),
        weight=str(_WEIGHT),
        min_spread=spread,
        small_strata="suppress",
    )
    types = {name: pa.float64(), str(_WEIGHT): pa.float64(), str(_STRATUM): pa.uint64()}
    return Grouping(f"{key}-column{column}", [of_means], None, pa.schema(types))


def _write_values(
    work: Arrays, part: _JointGroups, released: dict[int, ReleasedPart], values: DiskArray
) -> str:
    """Write each row's values. Returns the file of the groups that remain, new if any is lost."""
    table: Floats = work.load(part.file, np.float64).reshape(-1, part.rows)
    means = table[_FIRST_MEAN:].copy()
    is_lost = np.zeros(part.rows, bool)
    for column, own in released.items():
        found = ReleasedStream(work, part, own).marked(without_columns(part.rows))[:, 0]
        is_lost |= np.isnan(found)
        means[column] = np.where(found == LEFT_ALONE, np.nan, found)
    if is_lost.any():
        table[_FIRST_MEAN:, is_lost] = np.nan
        remaining = f"{values.name}-means.{part.index}"
        work.put(remaining, table)
        return remaining
    work.put(values.file(part.index), np.repeat(means.T, table[_ROWS].astype(np.int64), axis=0))
    return part.file
