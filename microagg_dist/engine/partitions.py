"""The input as tasks take it: input partitions of whole row groups, each read as a stream.

A chunk is as many rows as a task holds at once. An input partition is mostly one chunk, but a row
group that is larger than a chunk gives it several.
"""

import bisect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from microagg_dist.engine.plan import Plan, even_bounds, plan_partitions
from microagg_dist.readers.table import Reader, RowGroups, Source
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.runtime.tasks import stop_if_asked

Labelled = tuple[str, pa.RecordBatch]  # rows, and how a message names their file


@dataclass(frozen=True)
class Partition(ABC):
    """A run of the input's rows, in files or in memory."""

    index: int
    start: int  # its first row's position in the whole input
    first_chunk: int
    chunk_bounds: tuple[int, ...]  # from 0 to its row count

    @property
    def rows(self) -> int:
        return self.chunk_bounds[-1]

    @property
    def chunks(self) -> range:
        return range(self.first_chunk, self.first_chunk + len(self.chunk_bounds) - 1)

    def opened(self, work: Arrays) -> "Partition":
        """Itself, ready to be read in the task that has this access to the work folder."""
        return self

    def with_more_room(self, more_bytes: int) -> "Partition":
        """Itself, read in longer batches."""
        return self

    @abstractmethod
    def labelled(self, columns: Sequence[str]) -> Iterator[Labelled]:
        """All its rows, in batches of any length."""

    def head(self, columns: Sequence[str], rows: int) -> pa.RecordBatch:
        """Its first rows: at least one, and at most so many."""
        return next(self.labelled(columns))[1].slice(0, rows)

    def batches(self, columns: Sequence[str]) -> Iterator[tuple[str, int, pa.RecordBatch]]:
        """Each batch with its label and its first row's position. None crosses a chunk's end."""
        done = 0
        ends = list(reversed(self.chunk_bounds))
        for label, batch in self.labelled(columns):
            while batch.num_rows:
                while ends[-1] <= done:
                    ends.pop()
                head = batch.slice(0, ends[-1] - done)
                yield label, self.start + done, head
                done += head.num_rows
                batch = batch.slice(head.num_rows)

    def chunked(self, columns: Sequence[str]) -> Iterator[tuple[int, Iterator[Labelled]]]:
        """For each chunk, its first row's position and its batches."""

        def chunk_of(item: tuple[str, int, pa.RecordBatch]) -> int:
            return bisect.bisect_right(self.chunk_bounds, item[1] - self.start) - 1

        for chunk, items in itertools.groupby(self.batches(columns), chunk_of):
            yield self.start + self.chunk_bounds[chunk], ((label, b) for label, _, b in items)


@dataclass(frozen=True)
class InputPartition(Partition):
    """Row groups of one or more files."""

    row_groups: tuple[RowGroups, ...]
    reader: Reader
    io_bytes: int

    def with_more_room(self, more_bytes: int) -> "InputPartition":
        return replace(self, io_bytes=self.io_bytes + more_bytes)

    def read(
        self, groups: RowGroups, columns: Sequence[str], head: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        for batch in self.reader.read(groups, columns, self.io_bytes, head):
            stop_if_asked()
            if batch.num_rows:
                yield batch

    def head(self, columns: Sequence[str], rows: int) -> pa.RecordBatch:
        groups = next(groups for groups in self.row_groups if groups.rows)
        return next(self.read(groups, columns, rows))

    def expect_files(self) -> None:
        """Have a remote store fetch the small files ahead, as this task will read them all."""
        self.reader.store.expect((groups.stored_name, groups.size) for groups in self.row_groups)

    def labelled(self, columns: Sequence[str]) -> Iterator[Labelled]:
        self.expect_files()
        for groups in self.row_groups:
            label = self.reader.label(groups.name)
            yield from ((label, batch) for batch in self.read(groups, columns))


def partitions_of(source: Source, plan: Plan) -> list[InputPartition]:
    files = source.files
    layout = plan_partitions(
        [file.group_rows for file in files], [file.row_bytes for file in files], plan
    )
    partitions = []
    start = chunk = 0
    for index, spans in enumerate(layout):
        runs = tuple(files[s.file].row_groups(s.first_group, s.stop_group) for s in spans)
        bounds = tuple(even_bounds(sum(groups.rows for groups in runs), plan.chunk_rows))
        partitions.append(
            InputPartition(index, start, chunk, bounds, runs, source.reader, plan.io_bytes)
        )
        start += bounds[-1]
        chunk += len(bounds) - 1
    return partitions
