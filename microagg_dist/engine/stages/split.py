"""Divide each chunk of records among the sorted partitions, by the key (stratum, value, position).

The rows that one chunk gives to one sorted partition are a shard. The position in the key lets
even a column of equal values divide evenly.
"""

import math
from typing import NamedTuple

import numpy as np

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Array, Floats, Ints
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.stages.scan import Scanned, sample_file
from microagg_dist.engine.stages.standardise import JointOrder
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.runtime.shuffle import count_matrix
from microagg_dist.solver import shuffle
from microagg_dist.solver.sort import sort_records


class Splitting(NamedTuple):
    """How one grouping is split. The splitters are originals, so they stay in the work folder."""

    grouping: Grouping
    order: JointOrder | None
    batches: list[range]  # sorted partitions whose shards share a file, and are sorted together

    @property
    def partitions(self) -> int:
        return self.batches[-1].stop

    @property
    def ids(self) -> str:
        """Each row's sorted partition. The split is stable, so that is enough to undo it."""
        return f"{self.grouping.key}-ids"

    def files(self, batch: range, chunks: int) -> list[str]:
        return [self._file(batch, chunk) for chunk in range(chunks)]

    def _file(self, batch: range, chunk: int) -> str:
        return f"{self.grouping.key}-shards{batch.start}.{chunk}"

    def store_splitters(self, work: Arrays, sample: Floats, order: Array) -> None:
        chosen = sample[order[np.arange(1, self.partitions) * len(sample) // self.partitions]]
        work.put(f"{self.grouping.key}-splitters", chosen[:, [*range(self.grouping.key_words), -1]])

    def split(self, work: Arrays, chunk: int, position: int, records: Floats) -> bytes:
        """Store the chunk's shards, and return their lengths."""
        grouping = self.grouping
        listed = Shard(f"{self.grouping.key}-splitters", 0, self.partitions - 1)
        splitters = work.gather([listed], np.float64, grouping.key_words + 1)
        if self.order is not None:
            self.order.add_keys(work, grouping, records)
        if self.partitions == 1 and not np.isnan(records[:, grouping.key_words - 1]).any():
            ids = np.zeros(len(records), np.uint8)
            shards = records
            counts = np.array([len(records)])
        else:
            ids = shuffle.partition_ids(records, position, splitters)
            shards, counts = shuffle.split(records, ids, self.partitions)
        work.put(f"{self.ids}.{chunk}", ids)
        starts = np.append(0, np.cumsum(counts))
        for batch in self.batches:
            work.put(self._file(batch, chunk), shards[starts[batch.start] : starts[batch.stop]])
        return counts.tobytes()


class Shards(NamedTuple):
    splitting: Splitting
    counts: Ints  # how many rows each chunk (a row) gave to each sorted partition (a column)


def split(
    runner: Tasks, scanned: Scanned, records: DiskArray, order: JointOrder | None, plan: Plan
) -> Shards:
    grouping = scanned.grouping
    count = max(min(math.ceil(scanned.total.joining / plan.chunk_rows), scanned.total.sampled), 1)
    splitting = Splitting(grouping, order, plan.batches(count))
    if count > 1:
        sampled = [profile.sampled for profile in scanned.profiles]
        runner.map("split", f"{grouping.key}-splitters", _choose_splitters, [(splitting, sampled)])
    arguments = [
        (splitting, chunk, records.file(chunk), *span) for chunk, span in enumerate(records.spans())
    ]
    frees = {batch.stop: list(map(records.file, batch)) for batch in plan.batches(len(arguments))}
    counts = runner.map("split", f"{grouping.key}-split", _split_chunk, arguments, frees=frees)
    return Shards(splitting, count_matrix(counts, splitting.partitions))


def _choose_splitters(work: Arrays, splitting: Splitting, sampled: list[int]) -> None:
    grouping = splitting.grouping
    shards = [Shard(sample_file(grouping, index), 0, rows) for index, rows in enumerate(sampled)]
    sample = work.gather(shards, np.float64, grouping.record_words + 1)
    if splitting.order is not None:
        splitting.order.add_keys(work, grouping, sample)
    splitting.store_splitters(work, sample, sort_records(sample, grouping.key_words).order)


def _split_chunk(
    work: Arrays, splitting: Splitting, chunk: int, file: str, start: int, stop: int
) -> bytes:
    records = work.gather(
        [Shard(file, 0, stop - start)], np.float64, splitting.grouping.record_words
    )
    return splitting.split(work, chunk, start, records)
