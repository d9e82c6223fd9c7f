"""Under a spread: decode the input once, and count its values into the cells of the spread's grid.

Only the cells go to the work folder. A task takes a long run of input partitions, for the more
rows it sees, the more of them share a cell. It gives a column up if its cells outgrow the memory
while they are nearly as many as its rows. That column is then sorted.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.records import Grouping, inputs_of
from microagg_dist.columns.strata import SharedStrata
from microagg_dist.compiled.kernels import Array, Floats
from microagg_dist.engine.left_out import LeftOut, Scattered, most_strata, shuffle_of
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.stages.scan import (
    Profile,
    Scanned,
    empty_profile,
    in_cached_slices,
    load_kernels_early,
    profile_of,
)
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.runtime.shuffle import Shuffle, buckets_of
from microagg_dist.solver.grid import Grid
from microagg_dist.solver.subcells import (
    MOST_STRATA,
    Table,
    by_bucket,
    table_bytes,
)

BUCKETS = 64  # of strata; each can be searched by a task of its own
CHUNKS_PER_TASK = 32  # about the most, as a killed run loses its unfinished tasks
LEAST_CAPACITY = 1 << 10
_SHARE_AT_START = 0.8  # of the room
_MOST_SCALE = 1.5
_FILE_CELLS = 1 << 18
_STRATA_SHARE = 8  # one part in so many of a task's memory is for the strata


class Counting(NamedTuple):
    """One column to count."""

    grouping: Grouping
    grid: Grid
    cells: int  # a generous guess at how many one task meets


class Counted(NamedTuple):
    scanned: Scanned
    grid: Grid
    subcells: Shuffle  # by stratum. One cell can be in several files


class _Result(NamedTuple):
    profile: Profile
    files: list[Scattered]


def room_for_tables(plan: Plan) -> int:
    return plan.cell_bytes - plan.cell_bytes // _STRATA_SHARE


def runs_of(partitions: Sequence[Partition], plan: Plan) -> list[Sequence[Partition]]:
    """Each task's partitions. Every thread gets as many tasks, of about as many rows."""
    ends = np.cumsum([part.rows for part in partitions])
    threads = plan.threads * plan.processes
    rounds = max(math.ceil(ends[-1] / (threads * CHUNKS_PER_TASK * plan.chunk_rows)), 1)
    middles = ends - np.diff(ends, prepend=0) / 2
    cuts = np.searchsorted(middles, np.linspace(0, ends[-1], rounds * threads + 1)[1:-1])
    bounds = sorted({0, *cuts.tolist(), len(partitions)})
    return [partitions[start:stop] for start, stop in itertools.pairwise(bounds)]


def count(
    runner: Tasks,
    key: str,
    plan: Plan,
    partitions: Sequence[Partition],
    countings: Sequence[Counting],
) -> list[Counted | None]:
    """None for a column that was given up. As many are counted together as the memory holds."""
    if not countings:
        return []
    runs = runs_of(partitions, plan)
    sets = _sets_of(countings, room_for_tables(plan))
    arguments = [
        (f"{key}.{index}", run, together, plan)
        for together in sets
        for index, run in enumerate(runs)
    ]
    results = runner.map("scan", key, _count_run, arguments)
    by_column = [
        own
        for first in range(0, len(results), len(runs))
        for own in zip(*results[first : first + len(runs)], strict=True)
    ]
    rows = sum(part.rows for part in partitions)
    return list(map(functools.partial(_counted, rows), countings, by_column))


def _sets_of(countings: Sequence[Counting], room: int) -> list[list[Counting]]:
    sets: list[list[Counting]] = [[]]
    used = 0
    for counting in countings:
        size = table_bytes(counting.cells)
        if sets[-1] and used + size > room:
            sets.append([])
            used = 0
        sets[-1].append(counting)
        used += size
    return sets


def _counted(rows: int, counting: Counting, by_task: Sequence[_Result | None]) -> Counted | None:
    results = [result for result in by_task if result is not None]
    if len(results) < len(by_task):
        return None
    files = [file for result in results for file in result.files]
    scanned = Scanned.of(counting.grouping, rows, [result.profile for result in results])
    return Counted(scanned, counting.grid, shuffle_of(files))


def _count_run(
    work: Arrays,
    name: str,
    partitions: Sequence[Partition],
    countings: Sequence[Counting],
    plan: Plan,
) -> list[_Result | None]:
    load_kernels_early()
    strata = SharedStrata()
    groupings = [counting.grouping for counting in countings]
    room = room_for_tables(plan)
    strata_room = min(most_strata(groupings, plan.cell_bytes - room), MOST_STRATA // 2)
    guessed = sum(table_bytes(counting.cells) for counting in countings)
    # Growing is slow, so the tables take some of what the guesses leave from the start.
    scale = min(room / guessed, max(min(_SHARE_AT_START * room / guessed, _MOST_SCALE), 1))
    spare = _Spare(room - math.ceil(scale * guessed))
    counters = [_Counter(work, name, counting, strata, scale, spare) for counting in countings]
    readers = [part.with_more_room(plan.io_bytes) for part in partitions]  # as nothing is encoded
    batches = (one for part in readers for one in part.labelled(inputs_of(groupings)))
    for label, batch in in_cached_slices(batches):
        for counter in counters:
            if counter.pays:
                counter.add(batch, label)
        if len(strata.known) > strata_room or not any(counter.pays for counter in counters):
            return [None] * len(counters)
    return [counter.finish() for counter in counters]


@dataclass
class _Spare:
    """The memory that a task's tables can still grow into."""

    bytes: int


class _Counter:
    """One column in one task. A table that is full and cannot grow is written out."""

    def __init__(
        self,
        work: Arrays,
        name: str,
        counting: Counting,
        strata: SharedStrata,
        scale: float,
        spare: _Spare,
    ) -> None:
        self.pays = True
        self._work = work
        self._name = f"{counting.grouping.key}-{name}"
        self._grouping = counting.grouping
        self._strata = strata
        self._spare = spare
        self._table = Table(counting.grid, max(int(scale * counting.cells), LEAST_CAPACITY))
        self._rows_in_table = 0
        self._profile = empty_profile(counting.grouping)
        self._left_out = LeftOut(counting.grouping, f"{self._name}-left", BUCKETS)
        self._files: list[Scattered] = []

    def add(self, batch: pa.RecordBatch, label: str) -> None:
        decoded = self._strata.decode(self._grouping, batch)
        profile = profile_of(self._grouping, batch, decoded, label)
        self._profile = self._profile.merge(profile)
        if profile.joining < batch.num_rows:
            self._left_out.add(self._strata, batch, decoded)
        numbers = self._strata.numbers_of_groups(self._grouping, batch, decoded)
        self._count(decoded.values[:, 0], numbers)

    def finish(self) -> _Result | None:
        if not self.pays:
            return None
        self._write_table()
        self._left_out.store(self._work, self._strata)
        extent = self._profile.extent.blurred()
        profile = self._profile._replace(extent=extent, left_out=self._left_out.files)
        return _Result(profile, self._files)

    def _count(self, values: Floats, numbers: Array) -> None:
        while len(values) and self.pays:
            if self._table.free < min(len(values), self._table.capacity // 16):
                self._make_room()
                continue
            rows = min(self._table.free, len(values))
            self._table.count(values[:rows], numbers[:rows])
            self._rows_in_table += rows
            values = values[rows:]
            numbers = numbers[rows:]

    def _make_room(self) -> None:
        grid = self._table.grid
        capacity = self._table.capacity
        size = table_bytes(capacity)
        more = min(capacity, capacity * self._spare.bytes // size)
        if self._spare.bytes >= 2 * size:  # for the new table beside the old one
            subcells = self._table.drain()
            self._table = Table(grid, capacity + more)
            self._table.merge(subcells)
        elif more < capacity // 2 and self._rows_in_table < 2 * self._table.used:
            self.pays = False
            self._table = Table(grid, 0)
            more = -capacity
        else:
            self._write_table()
            self._table = Table(grid, capacity + more)
            self._rows_in_table = 0
        self._spare.bytes = max(self._spare.bytes - table_bytes(more), 0)

    def _write_table(self) -> None:
        subcells = self._table.drain()
        hashes = self._strata.known.hashes
        ids = buckets_of(hashes[:, 1], BUCKETS)
        for start in range(0, len(subcells), _FILE_CELLS):
            rows, counts = by_bucket(subcells[start : start + _FILE_CELLS], hashes, ids, BUCKETS)
            file = f"{self._name}-cells.{len(self._files)}"
            self._work.put(file, rows)
            self._files.append(Scattered(file, counts.tobytes()))
