"""The steps that lead from a release's rows to its groups, which `group_rules` then judges.

A release does not list its groups. Here a group is the protected records of one stratum that have
the same released value, or with --joint the same combination.

Each row is read as a record. With --unit, one record of each unit goes on. Where a check depends on
the order of a stratum's values, the records are sorted. Last, they are added up in tables of
counts: "groups", and "strata" if a rule is about a whole stratum. Each step spills to the next.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Bucket
from microagg_dist.settings.declarations import Rule
from microagg_dist.verification import count_by_key, sorted_records
from microagg_dist.verification.aligned_rows import AlignedRows
from microagg_dist.verification.count_by_key import Counts, Spill, Spiller, Words, keyed, only
from microagg_dist.verification.group_rules import GroupRule, Sums
from microagg_dist.verification.sorted_records import SortedCheck, SortedPartition, SortingSpiller
from microagg_dist.verification.violations import UNIT_DIFFERS, Violation, Violations

_UNITS = "units"
_SORTED = "sorted"
_TABLES = "tables"
_CARRIED = "of_"  # a field under this prefix is not merged, so a unit keeps one of its rows'


class Records(NamedTuple):
    """One for each row. `sum_rows` among the fields is 0 for a weight of zero, and else 1."""

    fields: Counts
    joins: Flags  # the rows that go on to be counted
    unit: Sequence[Words] = ()  # the hash of the stratum and the unit
    shared: Words | None = None  # the hash of what the rows of a unit must agree in


class Groups(ABC):
    """The groups of one protected column, or of one block of columns with --joint."""

    columns: list[str]  # read from the release
    original_columns: list[str]
    rules: dict[str, list[GroupRule]]  # by table of counts
    has_units: bool
    in_order: SortedCheck | None = None
    layouts: dict[str, np.dtype[Any]]  # of all that is spilled

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.rule = rules[0]
        self.names = [rule.name for rule in rules]

    @abstractmethod
    def read(
        self, released: pa.RecordBatch, original: pa.RecordBatch, violations: Violations
    ) -> Records:
        """Also flags what is wrong with a row by itself."""

    @abstractmethod
    def entries(self, records: Counts) -> dict[str, Counts]:
        """The records' entries in each table of counts."""

    @abstractmethod
    def checked(self) -> Iterable[str]:
        """What the user is told if nothing was wrong."""

    @abstractmethod
    def unchecked(self) -> Iterable[str]:
        """A note for each promise that could not be checked."""

    def step_after(self, step: str | None) -> str:
        """None stands for the reading of the rows."""
        if step is None and self.has_units:
            return _UNITS
        if step != _SORTED and self.in_order:
            return _SORTED
        return _TABLES

    def _find_layouts(self, *schemas: pa.Schema) -> dict[str, np.dtype[Any]]:
        released, original = (
            pa.RecordBatch.from_arrays([pa.nulls(0, s.field(name).type) for name in names], names)
            for s, names in zip(schemas, (self.columns, self.original_columns), strict=True)
        )
        records = self.read(released, original, Violations())
        tables = self.entries(records.fields)
        if self.has_units:
            tables[_UNITS] = _by_unit(records)
        if self.in_order:
            tables[_SORTED] = sorted_records.entries_of(records.fields)
        return {name: count_by_key.layout_of(entries) for name, entries in tables.items()}


def _by_unit(records: Records) -> Counts:
    """The rows of a unit agree if the greatest of their hashes is also the least."""
    shared = np.zeros(len(records.joins), np.uint64) if records.shared is None else records.shared
    carried = {_CARRIED + name: array for name, array in records.fields.items()}
    return (
        keyed(records.unit)
        | carried
        | {
            "joins": records.joins,
            "max_shared": shared,
            "max_inverse": ~shared,
        }
    )


class _Sizes(NamedTuple):
    chunk_rows: int
    buckets: int  # so many that each is about half a chunk at most
    step: int  # the most records in one batch


class _Done(NamedTuple):
    violations: list[Violation]
    spills: dict[str, list[Spill]]


class _Outlet:
    """Takes one task's records to the step after the task's own."""

    def __init__(
        self, work: Scratch, groups: Groups, sizes: _Sizes, step: str | None, index: int | str
    ) -> None:
        """`index` tells the task's files from those of others."""
        self._groups = groups
        self._next = groups.step_after(step)
        self.violations = Violations()
        kind = SortingSpiller if self._next == _SORTED else Spiller
        self._spillers = {
            name: kind(work, f"{name}-{index}", groups.layouts[name], *sizes[:2])
            for name in (groups.rules if self._next == _TABLES else [self._next])
        }

    def add(self, records: Records) -> None:
        if self._next == _UNITS:
            tables = {_UNITS: _by_unit(records)}
        elif self._next == _SORTED:
            tables = {_SORTED: sorted_records.entries_of(only(records.fields, records.joins))}
        else:
            tables = self._groups.entries(only(records.fields, records.joins))
        for name, entries in tables.items():
            self._spillers[name].add(entries)

    def finish(self) -> _Done:
        spills = {name: spiller.finish() for name, spiller in self._spillers.items()}
        return _Done(self.violations.found(), spills)


class _Judged(NamedTuple):
    violations: list[Violation]
    sums: Sums


def check_groups(
    runner: Runner,
    chunk_rows: int,
    partitions: Sequence[AlignedRows],
    groupings: Sequence[Groups],
    violations: Violations,
) -> None:
    """Read the rows once for all these groupings, and then check each."""
    rows = sum(file.rows for partition in partitions for file in partition.row_groups)
    if not rows:
        return
    sizes = _Sizes(chunk_rows, 2 * rows // chunk_rows + 1, partitions[0].step)
    arguments = [(groupings, sizes, index, part) for index, part in enumerate(partitions)]
    by_partition = runner.map("count", "count-rows", _read_rows, arguments)
    for groups, read in zip(groupings, zip(*by_partition, strict=True), strict=True):
        _check_records(runner, groups, sizes, read, violations)


def _check_records(
    runner: Runner, groups: Groups, sizes: _Sizes, read: Sequence[_Done], violations: Violations
) -> None:
    """Take the records through each step, and then judge the totals of the groups and strata."""
    chunk_rows = sizes.chunk_rows

    def spills_of(results: Sequence[_Done]) -> dict[str, list[Spill]]:
        spills: dict[str, list[Spill]] = {name: [] for name in groups.layouts}
        for done in results:
            violations.add(done.violations)
            for name, own in done.spills.items():
                spills[name] += own
        return spills

    def run(step: str, function: Any, parts: Iterable[Any]) -> dict[str, list[Spill]]:
        arguments = [(groups, sizes, index, part) for index, part in enumerate(parts)]
        return spills_of(runner.map("count", f"count-{step}", function, arguments))

    spills = spills_of(read)
    if groups.has_units:
        units = spills[_UNITS]
        spills = run(_UNITS, _read_units, count_by_key.buckets_in(units, chunk_rows))
        runner.delete("count", [spill.name for spill in units])
    if groups.in_order:
        layout = groups.layouts[_SORTED]
        parts = sorted_records.sort(runner, spills[_SORTED], layout, groups.in_order, *sizes[:2])
        spills = run(_SORTED, _read_sorted, parts)
        runner.delete("count", [part.file for part in parts])
    spans = [
        (groups, table, bucket, sizes.step)
        for table in groups.rules
        for bucket in count_by_key.buckets_in(spills[table], chunk_rows)
    ]
    sums: Counter[str] = Counter()
    for judged in runner.map("judge", "judge", _judge, spans):
        violations.add(judged.violations)
        sums.update(judged.sums)
    runner.delete("judge", [spill.name for own in spills.values() for spill in own])
    for rule in groups.rules["groups"]:
        rule.conclude(dict(sums), violations)


def _read_rows(
    work: Scratch, groupings: Sequence[Groups], sizes: _Sizes, index: int, partition: AlignedRows
) -> list[_Done]:
    outlets = [
        _Outlet(work, groups, sizes, None, f"{index}-{number}")
        for number, groups in enumerate(groupings)
    ]
    columns = dict.fromkeys(name for groups in groupings for name in groups.columns)
    originals = dict.fromkeys(name for groups in groupings for name in groups.original_columns)
    reading = Violations()
    with np.errstate(all="ignore"):  # a spoilt release can hold any number
        for pair in partition.pairs(list(columns), list(originals), reading):
            for groups, outlet in zip(groupings, outlets, strict=True):
                outlet.violations.file = reading.file
                outlet.add(groups.read(*pair, outlet.violations))
        return [outlet.finish() for outlet in outlets]


def _read_units(work: Scratch, groups: Groups, sizes: _Sizes, index: int, bucket: Bucket) -> _Done:
    outlet = _Outlet(work, groups, sizes, _UNITS, index)
    with np.errstate(all="ignore"):
        for units in count_by_key.totals(work, bucket, groups.layouts[_UNITS], sizes.step):
            differ = units["max_shared"] != ~units["max_inverse"]
            outlet.violations.flag(UNIT_DIFFERS, groups.names, differ)
            carried = (name for name in units if name.startswith(_CARRIED))
            fields = {name.removeprefix(_CARRIED): units[name] for name in carried}
            outlet.add(Records(fields, units["joins"]))
        return outlet.finish()


def _read_sorted(
    work: Scratch, groups: Groups, sizes: _Sizes, index: int, part: SortedPartition
) -> _Done:
    if groups.in_order is None:
        raise AssertionError("the records were not sorted")
    outlet = _Outlet(work, groups, sizes, _SORTED, index)
    with np.errstate(all="ignore"):
        records = part.load(work, groups.layouts[_SORTED])
        joins = groups.in_order.check(records, outlet.violations)
        for start in range(0, len(joins), sizes.step):
            some = slice(start, start + sizes.step)
            outlet.add(
                Records({n: array[some] for n, array in records.fields.items()}, joins[some])
            )
        return outlet.finish()


def _judge(work: Scratch, groups: Groups, table: str, bucket: Bucket, step: int) -> _Judged:
    violations = Violations()
    sums: Counter[str] = Counter()
    with np.errstate(all="ignore"):
        for totals in count_by_key.totals(work, bucket, groups.layouts[table], step):
            for rule in groups.rules[table]:
                sums.update(rule.judge(totals, violations))
    return _Judged(violations.found(), dict(sums))
