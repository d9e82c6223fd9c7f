"""Released values, brought back from a shuffle into the order of the input's rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Array, Floats, Ints
from microagg_dist.engine.partitions import Partition
from microagg_dist.errors import RunError
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.solver import shuffle

# Stands for the released value of a row that keeps its own. No input with an infinity is grouped,
# and a NaN must not do: that means suppressed, and the two must never be mistaken.
LEFT_ALONE = np.inf


class Shuffled(NamedTuple):
    """Results for one input partition's rows: for each of its chunks, a shard of each file."""

    name: str
    dtype: str
    columns: int
    ids: list[str]  # by chunk: which file each row went to
    offsets: Ints
    counts: Ints

    @classmethod
    def by_partition(
        cls,
        name: str,
        dtype: str,
        columns: int,
        ids: str,
        counts: Ints,
        partitions: Sequence[Partition],
    ) -> list["Shuffled"]:
        """`counts` has a row per chunk and a column per file. A row may have gone to no file."""
        offsets, found = np.cumsum(counts, axis=0) - counts, []
        for part in partitions:
            own, names = (
                slice(part.chunks.start, part.chunks.stop),
                [f"{ids}.{c}" for c in part.chunks],
            )
            found.append(cls(name, dtype, columns, names, offsets[own], counts[own]))
        return found

    def load(self, work: Scratch, place: int) -> tuple[Array, Array, Ints]:
        """The arguments of `shuffle.unsplit` for the partition's chunk at this place."""
        counts = self.counts[place]
        spans = enumerate(zip(self.offsets[place].tolist(), counts.tolist(), strict=True))
        shards = [Shard(f"{self.name}.{file}", *span) for file, span in spans]
        ids = work.load(self.ids[place], shuffle.id_type(len(counts)))
        return work.gather(shards, self.dtype, self.columns), ids, np.cumsum(counts) - counts


class ReleasedPart(NamedTuple):
    """One grouping's released values for one input partition."""

    grouping: Grouping
    values: Shuffled
    complete: bool  # every row has a released value, so no original is needed
    units: str | None = None  # the values are those of a chunk's units, and this numbers its rows


class ReleasedStream:
    """Hands out a `ReleasedPart` in runs of any length, and holds a chunk at a time."""

    def __init__(self, work: Scratch, partition: Partition, part: ReleasedPart) -> None:
        self.names, self.complete = part.grouping.names, part.complete
        self._work, self._chunks, self._part = work, partition.chunks, part
        self._loaded = 0
        self._ids: Array = np.empty(0)  # for the rest of the chunk: each row's file, or its unit

    def release(self, originals: dict[str, pa.Array], rows: int) -> dict[str, pa.Array]:
        """The next rows' columns. Their `originals` are not needed if the part is complete."""
        released = self.marked(rows)
        if self.complete and not np.isfinite(released).all():
            raise RunError("A row has no released value. Did the input change during the run?")
        alone = np.zeros(rows, bool) if self.complete else released[:, 0] == LEFT_ALONE
        if not self.complete:
            np.copyto(released, np.nan, where=alone[:, None])
        return self._part.grouping.restore(originals, released, alone)

    def marked(self, rows: int) -> Floats:
        """The next rows' values, with `LEFT_ALONE` for those that joined no group."""
        runs = []
        while rows:
            if not len(self._ids):
                self._load()
            ids, self._ids = self._ids[:rows], self._ids[rows:]
            runs.append(self._values.take(ids, axis=0) if self._part.units else self._unsplit(ids))
            rows -= len(ids)
        nothing = np.empty((0, len(self.names)))
        return runs[0] if len(runs) == 1 else np.concatenate([nothing, *runs])

    def _unsplit(self, ids: Array) -> Floats:
        values = shuffle.unsplit(self._values, ids, self._cursors)
        if not self.complete:
            np.copyto(values, LEFT_ALONE, where=(ids == len(self._cursors))[:, None])
        return values

    def _load(self) -> None:
        self._values: Floats = np.empty((0, 0))  # free the last chunk first
        self._values, self._ids, self._cursors = self._part.values.load(self._work, self._loaded)
        if self._part.units:
            self._values = self._unsplit(self._ids)
            self._ids = self._work.load(
                f"{self._part.units}.{self._chunks[self._loaded]}", np.uint32
            )
        self._loaded += 1
