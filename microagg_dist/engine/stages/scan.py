"""Decode the input into records for the sort, check and count them, and take a sample.

A task decodes its partition once for many columns, and hashes each key once for all of them.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.records import Decoded, Grouping, WeightRange, inputs_of
from microagg_dist.columns.strata import SharedStrata
from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.left_out import LeftOut, Scattered, most_strata
from microagg_dist.engine.partitions import Labelled, Partition
from microagg_dist.engine.plan import Plan
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.solver.hashing import sample_rows
from microagg_dist.solver.sort import sort_records
from microagg_dist.solver.standardise import Extent

CACHED_ROWS = 1 << 17  # that stay in the processor's cache from one step to the next
_MOST_GROUPINGS = 50  # in one task, as each can hold a file open
_FIRST_TASK = threading.Lock()  # of this process; never released


class Profile(NamedTuple):
    """Of one batch, of one task's rows, or of the whole input."""

    extent: Extent  # blurred once it leaves its task: the extremes are original values
    weights: WeightRange
    joining: int  # rows that join a group
    kept: list[int]
    loses_digits: list[bool]
    sampled: int = 0
    left_out: Sequence[Scattered] = ()  # of one task

    def merge(self, other: "Profile") -> "Profile":
        extent = Extent(
            list(map(min, self.extent.lows, other.extent.lows)),
            list(map(max, self.extent.highs, other.extent.highs)),
            list(map(max, self.extent.gaps, other.extent.gaps)),
        )
        return Profile(
            extent,
            self.weights.merge(other.weights),
            self.joining + other.joining,
            [mine + theirs for mine, theirs in zip(self.kept, other.kept, strict=True)],
            list(map(max, self.loses_digits, other.loses_digits)),
            self.sampled + other.sampled,
        )


class Scanned(NamedTuple):
    """What the first pass over the input has found of one grouping."""

    grouping: Grouping
    records: int  # the input's rows, or its units
    profiles: list[Profile]  # by task
    total: Profile

    @classmethod
    def of(cls, grouping: Grouping, records: int, profiles: Sequence[Profile]) -> "Scanned":
        return cls(grouping, records, list(profiles), functools.reduce(Profile.merge, profiles))


def empty_profile(grouping: Grouping) -> Profile:
    columns = len(grouping.rules)
    nothing = Extent([np.inf] * columns, [-np.inf] * columns, [False] * columns)
    return Profile(nothing, WeightRange(), 0, [0] * len(grouping.kept), [False] * columns)


def profile_of(grouping: Grouping, batch: pa.RecordBatch, decoded: Decoded, file: str) -> Profile:
    """Raises InputError for values that cannot be used."""
    extent, weights = grouping.check(decoded, file and f" in {file}")
    return Profile(
        extent,
        weights,
        int(np.count_nonzero(decoded.joins())) if all(extent.gaps) else batch.num_rows,
        [int(np.count_nonzero(rows)) for rows in decoded.kept],
        [codec.loses_digits(batch[codec.name]) for codec in grouping.codecs],
    )


def in_cached_slices(batches: Iterable[Labelled]) -> Iterator[Labelled]:
    for label, batch in batches:
        for start in range(0, batch.num_rows, CACHED_ROWS):
            yield label, batch.slice(start, CACHED_ROWS)


def scan(
    runner: Tasks, partitions: Sequence[Partition], groupings: Sequence[Grouping], plan: Plan
) -> list[Scanned]:
    """Store each grouping's records; see `records_of`."""
    rows = sum(part.rows for part in partitions)
    buckets = max(math.ceil(2 * rows / plan.chunk_rows), 1)
    scans = []
    for first in range(0, len(groupings), _MOST_GROUPINGS):
        some = groupings[first : first + _MOST_GROUPINGS]
        arguments = [(part, some, plan, buckets) for part in partitions]
        results = runner.map("scan", f"{some[0].key}-scan", _scan_partition, arguments)
        for grouping, *profiles in zip(some, *results, strict=True):
            scans.append(Scanned.of(grouping, rows, profiles))
    return scans


def records_of(grouping: Grouping, partitions: Sequence[Partition]) -> DiskArray:
    """A record for each row, and a file for each chunk."""
    ends = [part.start + end for part in partitions for end in part.chunk_bounds[1:]]
    bounds = np.array([0, *ends])
    return DiskArray(f"{grouping.key}-records", bounds, "f8", (grouping.record_words,))


def sample_file(grouping: Grouping, index: int) -> str:
    return f"{grouping.key}-sample.{index}"


def exact_extent(work: Arrays, grouping: Grouping, partitions: int) -> Extent:
    """For a task that needs the true least and greatest values."""
    shards = [Shard(_extent_file(grouping, index), 0, 1) for index in range(partitions)]
    lows, highs, gaps = work.gather(shards, np.float64, 3, len(grouping.rules)).swapaxes(0, 1)
    return Extent(lows.min(axis=0).tolist(), highs.max(axis=0).tolist(), gaps.any(axis=0).tolist())


def _extent_file(grouping: Grouping, index: int) -> str:
    return f"{grouping.key}-extent.{index}"


def load_kernels_early() -> None:
    """The first task of a process loads Numba at once, while the other threads can decode."""
    if _FIRST_TASK.acquire(blocking=False):
        sort_records(np.zeros((1, 1)), 1)


def _scan_partition(
    work: Arrays, part: Partition, groupings: Sequence[Grouping], plan: Plan, buckets: int
) -> list[Profile]:
    load_kernels_early()
    scanners = [_Scanner(work, part, own, plan.sample_stride, buckets) for own in groupings]
    strata = SharedStrata()
    room = most_strata(groupings, plan.cell_bytes // 2)
    chunks = part.opened(work).chunked(inputs_of(groupings))
    for chunk, (position, batches) in zip(part.chunks, chunks, strict=True):
        with ExitStack() as files:
            names = [records_of(grouping, []).file(chunk) for grouping in groupings]
            appends = [files.enter_context(work.appending(name)) for name in names]
            for label, batch in in_cached_slices(batches):
                for scanner, append in zip(scanners, appends, strict=True):
                    scanner.add(strata, batch, label, position, append)
                position += batch.num_rows
                if len(strata.known) > room:
                    for scanner in scanners:
                        scanner.store_left_out(strata)
                    strata = SharedStrata()
    return [scanner.finish(strata) for scanner in scanners]


class _Scanner:
    """One grouping in one task."""

    def __init__(
        self, work: Arrays, part: Partition, grouping: Grouping, stride: int, buckets: int
    ) -> None:
        self._work = work
        self._index = part.index
        self._grouping = grouping
        self._stride = stride
        self._profile = empty_profile(grouping)
        self._samples: list[Floats] = []
        name = f"{grouping.key}-left.{part.index}"
        self._left_out = LeftOut(grouping, name, buckets if grouping.rule.by else 1)

    def add(
        self,
        strata: SharedStrata,
        batch: pa.RecordBatch,
        label: str,
        position: int,
        append: Callable[[Floats], None],
    ) -> None:
        grouping = self._grouping
        decoded = strata.decode(grouping, batch)
        profile = profile_of(grouping, batch, decoded, label)
        self._profile = self._profile.merge(profile)
        if profile.joining < batch.num_rows:
            self._left_out.add(strata, batch, decoded)
        records = grouping.records(decoded)
        append(records)
        self._samples.append(self._sample(records, position))

    def store_left_out(self, strata: SharedStrata) -> None:
        self._left_out.store(self._work, strata)

    def finish(self, strata: SharedStrata) -> Profile:
        self.store_left_out(strata)
        sampled = sum(map(len, self._samples))
        if sampled:
            self._work.put(sample_file(self._grouping, self._index), np.concatenate(self._samples))
        extent = self._profile.extent
        self._work.put(_extent_file(self._grouping, self._index), np.array(extent, np.float64))
        return self._profile._replace(
            extent=extent.blurred(), sampled=sampled, left_out=self._left_out.files
        )

    def _sample(self, records: Floats, start: int) -> Floats:
        """Some of the records that join a group, each followed by its row's position."""
        rows = sample_rows(start, start + len(records), self._stride)
        sample = np.column_stack([records[rows - start], rows])
        return np.asarray(sample[~np.isnan(self._grouping.values_of(sample)).all(axis=1)])
