"""Decode the input into records, check and count them, and take a sample."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.records import Decoded, Grouping, WeightRange
from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.plan import Plan
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.solver.hashing import sample_rows
from microagg_dist.solver.sort import sort_records
from microagg_dist.solver.standardise import Extent

_FIRST_TASK = threading.Lock()  # of this process; never released


class Profile(NamedTuple):
    """Of one batch, one input partition or the whole input."""

    extent: Extent  # blurred once it leaves its task: the extremes are original values
    weights: WeightRange
    joining: int  # rows that join a group
    kept: list[int]
    loses_digits: list[bool]
    sampled: int

    def merge(self, other: "Profile") -> "Profile":
        one, two = self.extent, other.extent
        return Profile(
            Extent(
                list(map(min, one.lows, two.lows)),
                list(map(max, one.highs, two.highs)),
                list(map(max, one.gaps, two.gaps)),
            ),
            self.weights.merge(other.weights),
            self.joining + other.joining,
            [mine + theirs for mine, theirs in zip(self.kept, other.kept, strict=True)],
            list(map(max, self.loses_digits, other.loses_digits)),
            self.sampled + other.sampled,
        )


class Scanned(NamedTuple):
    grouping: Grouping
    partitions: Sequence[Partition]
    profiles: list[Profile]
    total: Profile
    records: DiskArray  # one per input row, and a file per chunk


def scan(
    runner: Runner, partitions: Sequence[Partition], grouping: Grouping, plan: Plan
) -> list[Profile]:
    """Store the records of these partitions."""
    arguments = [(part, grouping, plan.sample_stride) for part in partitions]
    return runner.map("scan", f"{grouping.key}-scan", _scan_partition, arguments)


def scanned_of(
    grouping: Grouping, partitions: Sequence[Partition], profiles: list[Profile]
) -> Scanned:
    total = functools.reduce(Profile.merge, profiles)
    return Scanned(grouping, partitions, profiles, total, records_of(grouping, partitions))


def records_of(grouping: Grouping, partitions: Sequence[Partition]) -> DiskArray:
    ends = [part.start + end for part in partitions for end in part.chunk_bounds[1:]]
    return DiskArray(
        f"{grouping.key}-records", np.array([0, *ends]), "f8", (grouping.record_words,)
    )


def sample_of(grouping: Grouping, records: Floats, start: int, stride: int) -> Floats:
    """Some of the records that join a group, each followed by its row's position."""
    rows = sample_rows(start, start + len(records), stride)
    sample = np.column_stack([records[rows - start], rows])
    return np.asarray(sample[~np.isnan(grouping.values_of(sample)).all(axis=1)])


def sample_file(grouping: Grouping, index: int) -> str:
    return f"{grouping.key}-sample.{index}"


def exact_extent(work: Scratch, grouping: Grouping, partitions: int) -> Extent:
    """For a task that needs the true least and greatest values."""
    shards = [Shard(_extent_file(grouping, index), 0, 1) for index in range(partitions)]
    lows, highs, gaps = work.gather(shards, np.float64, 3, len(grouping.rules)).swapaxes(0, 1)
    return Extent(lows.min(axis=0).tolist(), highs.max(axis=0).tolist(), gaps.any(axis=0).tolist())


def _extent_file(grouping: Grouping, index: int) -> str:
    return f"{grouping.key}-extent.{index}"


def _scan_partition(work: Scratch, part: Partition, grouping: Grouping, stride: int) -> Profile:
    file = records_of(grouping, []).file
    return scan_chunks(
        work, part, grouping, stride, lambda chunk, _, own: work.put(file(chunk), own)
    )


def scan_chunks(
    work: Scratch,
    part: Partition,
    grouping: Grouping,
    stride: int,
    use: Callable[[int, int, Floats], None],
) -> Profile:
    """`use` gets each chunk's number, its first row's position and its records."""
    if _FIRST_TASK.acquire(blocking=False):
        sort_records(np.zeros((1, 1)), 1)  # loads Numba now, while the other threads can decode
    columns = len(grouping.rules)
    nothing = Extent([np.inf] * columns, [-np.inf] * columns, [False] * columns)
    total = Profile(nothing, WeightRange(), 0, [0] * len(grouping.kept), [False] * columns, 0)
    samples = []
    buffer = np.empty((max(np.diff(part.chunk_bounds), default=0), grouping.record_words))
    for chunk, (start, batches) in zip(
        part.chunks, part.opened(work).chunked(grouping.inputs), strict=True
    ):
        filled = 0
        for label, batch in batches:
            decoded = grouping.decode(batch)
            total = total.merge(_profile(grouping, batch, decoded, label))
            grouping.fill(buffer[filled : filled + batch.num_rows], decoded)
            filled += batch.num_rows
        use(chunk, start, buffer[:filled])
        samples.append(sample_of(grouping, buffer[:filled], start, stride))
    if sampled := sum(map(len, samples)):
        work.put(sample_file(grouping, part.index), np.concatenate(samples))
    work.put(_extent_file(grouping, part.index), np.array(total.extent, np.float64))
    return total._replace(extent=total.extent.blurred(), sampled=sampled)


def _profile(grouping: Grouping, batch: pa.RecordBatch, decoded: Decoded, file: str) -> Profile:
    extent, weights = grouping.check(decoded, file and f" in {file}")
    return Profile(
        extent,
        weights,
        int(np.count_nonzero(decoded.joins())) if all(extent.gaps) else batch.num_rows,
        [int(np.count_nonzero(rows)) for rows in decoded.kept],
        [codec.loses_digits(batch[codec.name]) for codec in grouping.codecs],
        0,
    )
