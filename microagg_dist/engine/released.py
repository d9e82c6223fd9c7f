"""Released values in the order of the input's rows: the one door to them, for either way.

After a sort they are brought back from the shuffle. After counting into cells, each row is decoded
again and looked up among the groups.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.blending import fill_rows
from microagg_dist.columns.records import Decoded, Grouping
from microagg_dist.columns.strata import SharedStrata
from microagg_dist.compiled.kernels import Array, Floats, Ints
from microagg_dist.engine.partitions import Partition
from microagg_dist.errors import RunError
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.solver import shuffle
from microagg_dist.solver.lookup import look_up, ranges_of
from microagg_dist.solver.sums import RunningSums, Scaling, Sums

# Stands for the released value of a row that keeps its own. No input with an infinity is grouped,
# and a NaN must not do: that means suppressed, and the two must never be mistaken.
LEFT_ALONE = np.inf
LINE_WORDS = 5  # of a group: its stratum's hash, its least and greatest value, and the released one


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
        offsets = np.cumsum(counts, axis=0) - counts
        found = []
        for part in partitions:
            own = slice(part.chunks.start, part.chunks.stop)
            names = [f"{ids}.{chunk}" for chunk in part.chunks]
            found.append(cls(name, dtype, columns, names, offsets[own], counts[own]))
        return found

    def of_chunk(self, place: int) -> "Shuffled":
        own = slice(place, place + 1)
        return self._replace(ids=self.ids[own], offsets=self.offsets[own], counts=self.counts[own])

    def load(self, work: Arrays, place: int) -> tuple[Array, Array, Ints]:
        """The arguments of `shuffle.unsplit` for the partition's chunk at this place."""
        counts = self.counts[place]
        spans = enumerate(zip(self.offsets[place].tolist(), counts.tolist(), strict=True))
        shards = [Shard(f"{self.name}.{file}", *span) for file, span in spans]
        ids = work.load(self.ids[place], shuffle.id_type(len(counts)))
        return work.gather(shards, self.dtype, self.columns), ids, np.cumsum(counts) - counts


class ReleasedPart(NamedTuple):
    """One grouping's released values for one input partition."""

    grouping: Grouping
    values: Shuffled | list[Shard]  # the latter hold a line for each group
    complete: bool = False  # every row has a released value, so no original is needed
    units: str | None = None  # the values are those of a chunk's units, and this numbers its rows
    scalings: list[Scaling] | None = None  # given while the values are still to be measured

    @property
    def is_looked_up(self) -> bool:
        return not isinstance(self.values, Shuffled)

    @property
    def inputs(self) -> list[str]:
        """The columns that a stream needs in each batch."""
        if self.is_looked_up:
            return self.grouping.inputs
        if self.scalings is not None:
            return self.grouping.measured_inputs
        return [] if self.complete else self.grouping.names


def inputs_of_parts(parts: Iterable[ReleasedPart]) -> list[str]:
    return list(dict.fromkeys(name for part in parts for name in part.inputs))


def open_streams(
    work: Arrays, partition: Partition, parts: Iterable[ReleasedPart]
) -> list["ReleasedStream"]:
    """Give each batch to all of them in turn, and its keys are hashed only once."""
    strata = SharedStrata()
    return [ReleasedStream(work, partition, part, strata) for part in parts]


class ReleasedStream:
    """Hands out a `ReleasedPart` for the partition's batches, which can be of any length."""

    def __init__(
        self,
        work: Arrays,
        partition: Partition,
        part: ReleasedPart,
        strata: SharedStrata | None = None,
    ) -> None:
        self.names = part.grouping.names
        self._running = list(map(RunningSums, part.scalings or ()))
        self._part = part
        self._strata = strata or SharedStrata()
        self._stored = None
        if isinstance(part.values, Shuffled):
            self._stored = _StoredValues(work, partition, part.values, part.units, part.complete)
        else:
            lines = work.gather(part.values, np.float64, LINE_WORDS)
            numbers = self._strata.known.of(lines[:, :2].copy().view(np.uint64))
            self._ranges = ranges_of(numbers, lines[:, 2:])

    @property
    def sums(self) -> list[Sums]:
        """By column, of the rows so far. There are none if the part has been measured before."""
        return [running.total() for running in self._running]

    def release(self, batch: pa.RecordBatch) -> dict[str, pa.Array]:
        """The released columns of the next rows."""
        released = self.marked(batch)
        if self._part.complete and not np.isfinite(released).all():
            raise _changed()
        return self._part.grouping.restore(batch, released, released[:, 0] == LEFT_ALONE)

    def marked(self, batch: pa.RecordBatch) -> Floats:
        """The next rows' values, with `LEFT_ALONE` for those that joined no group."""
        grouping = self._part.grouping
        if self._stored:
            released = self._stored.take(batch.num_rows)
            if self._running:
                self._measure(released, *grouping.originals(batch))
        else:
            decoded = self._strata.decode(grouping, batch)
            released = self._look_up(batch, decoded)
            self._measure(released, decoded.originals, decoded.weights)
        return released

    def _look_up(self, batch: pa.RecordBatch, decoded: Decoded) -> Floats:
        numbers = self._strata.numbers_of_groups(self._part.grouping, batch, decoded)
        released = look_up(self._ranges, decoded.values[:, 0], numbers, LEFT_ALONE)
        if released is None:
            raise _changed()
        return released.reshape(-1, 1)

    def _measure(self, released: Floats, originals: Floats, weights: Floats | None) -> None:
        for column, running in enumerate(self._running):
            own = originals[:, column]
            if weights is not None:  # a row of weight zero is in no group
                own = np.where(weights > 0, own, np.nan)
            running.add(own, released[:, column], weights)


class _StoredValues:
    """Reads `Shuffled` values in the order of their rows, and holds a chunk at a time."""

    def __init__(
        self,
        work: Arrays,
        partition: Partition,
        shuffled: Shuffled,
        units: str | None,
        complete: bool,
    ) -> None:
        self._work = work
        self._chunks = partition.chunks
        self._shuffled = shuffled
        self._units = units
        self._complete = complete
        self._loaded = 0
        self._ids: Array = np.empty(0)  # for the rest of the chunk: each row's file, or its unit

    def take(self, rows: int) -> Floats:
        runs = []
        while rows:
            if not len(self._ids):
                self._load()
            ids = self._ids[:rows]
            self._ids = self._ids[rows:]
            runs.append(self._values.take(ids, axis=0) if self._units else self._unsplit(ids))
            rows -= len(ids)
        nothing = np.empty((0, self._shuffled.columns))
        return runs[0] if len(runs) == 1 else np.concatenate([nothing, *runs])

    def _unsplit(self, ids: Array) -> Floats:
        values = shuffle.unsplit(self._values, ids, self._cursors)
        if not self._complete:
            is_alone = ids == len(self._cursors)
            columns = values.shape[1]
            is_alone = is_alone if columns == 1 else np.repeat(is_alone, columns)
            fill_rows(values.reshape(-1), is_alone, LEFT_ALONE)
        return values

    def _load(self) -> None:
        self._values: Floats = np.empty((0, 0))  # free the last chunk first
        self._values, self._ids, self._cursors = self._shuffled.load(self._work, self._loaded)
        if self._units:
            self._values = self._unsplit(self._ids)
            file = f"{self._units}.{self._chunks[self._loaded]}"
            self._ids = self._work.load(file, np.uint32)
        self._loaded += 1


def _changed() -> RunError:
    return RunError("A row has no released value. Did the input change during the run?")
