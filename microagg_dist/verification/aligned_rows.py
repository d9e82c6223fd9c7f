"""Divides the release among tasks, which read its rows beside those that they were made from."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.engine.partitions import InputPartition, partitions_of
from microagg_dist.engine.plan import Plan
from microagg_dist.errors import InputError, VerificationError
from microagg_dist.readers.table import Reader, RowGroups, Source
from microagg_dist.release import folders
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.storage.store import Store
from microagg_dist.verification.release_files import Release
from microagg_dist.verification.violations import MISPLACED, Violation, Violations

Pair = tuple[pa.RecordBatch, pa.RecordBatch]  # released rows, and their originals


class _Shuffled(NamedTuple):
    """Rows of the original in the work folder, in the order of the release's folders."""

    work: Store
    schema: pa.Schema
    buckets: list[folders.Folders]

    def read(self, columns: Sequence[str], io_bytes: int) -> Iterator[pa.RecordBatch]:
        places = list(map(self.schema.get_field_index, columns))
        schema = pa.schema(map(self.schema.field, places))
        for bucket in self.buckets:
            contents = folders.read_folders(Scratch(self.work), bucket, places, schema, io_bytes)
            yield from itertools.chain.from_iterable(contents)


@dataclass(frozen=True)
class AlignedRows:
    """One task's partition of the release."""

    reader: Reader
    row_groups: Sequence[RowGroups]
    io_bytes: int
    step: int  # the most rows in one batch
    partition_by: tuple[str, ...]
    original: Reader | None = None
    original_row_groups: Sequence[RowGroups] = ()
    skipped_rows: int = 0  # of the original's row groups, before the partition's first row
    shuffled: _Shuffled | None = None  # in place of the original's row groups

    def alone(self) -> "AlignedRows":
        return replace(self, original=None)

    def pairs(
        self, columns: Sequence[str], original_columns: Sequence[str], violations: Violations
    ) -> Iterator[Pair]:
        """Batches of the same rows; the second has no columns where there is no original.

        Keeps `violations.file` at the file that is being read.
        """
        originals = self._originals(original_columns)
        for file in (file for file in self.row_groups if file.rows):
            violations.file = file.name
            for batch in self._released(file, columns):
                done = 0
                for own in originals.take(batch.num_rows) if originals else [batch.select([])]:
                    yield batch.slice(done, own.num_rows), own
                    done += own.num_rows

    def _released(self, file: RowGroups, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        try:
            for batch in self.reader.read(file, columns, self.io_bytes):
                stop_if_asked()
                for start in range(0, batch.num_rows, self.step):
                    yield batch.slice(start, self.step)
        except InputError:
            raise VerificationError([f"File {file.name} is damaged."]) from None

    def _originals(self, columns: Sequence[str]) -> "_Cursor | None":
        """A cursor that stands at the original of the first row."""
        reader = self.original
        if reader is None:
            return None
        if self.shuffled:
            return _Cursor(self.shuffled.read(columns, self.io_bytes))
        originals = _Cursor(
            batch
            for file in self.original_row_groups
            for batch in reader.read(file, columns, self.io_bytes)
        )
        for _ in originals.take(self.skipped_rows):
            stop_if_asked()
        return originals


class _Cursor:
    """Hands out a stream's rows in runs of any length."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._batches = iter(batches)
        self._rest: pa.RecordBatch = None

    def take(self, rows: int) -> Iterator[pa.RecordBatch]:
        while rows:
            while self._rest is None or not self._rest.num_rows:
                self._rest = next(self._batches)
            head = self._rest.slice(0, min(rows, self._rest.num_rows))
            self._rest = self._rest.slice(head.num_rows)
            rows -= head.num_rows
            yield head


def whole_files(source: Source) -> list[RowGroups]:
    return [file.row_groups(0, len(file.group_rows)) for file in source.files]


def _without_rows(release: Release, plan: Plan, batch_rows: int) -> AlignedRows:
    source = release.source
    widest = max(file.row_bytes for file in source.files)
    step = max(min(plan.io_bytes // (4 * widest), batch_rows, plan.chunk_rows), 1)
    return AlignedRows(source.reader, (), plan.io_bytes, step, release.record.partition_by)


def align(
    release: Release, original: Source | None, plan: Plan, batch_rows: int
) -> list[AlignedRows]:
    """For a release in the original's order, or without the original."""
    empty = _without_rows(release, plan, batch_rows)
    if original is None:
        parts = partitions_of(release.source, plan)
        return [replace(empty, row_groups=part.row_groups) for part in parts]
    partitions = []
    start = 0
    locator = _Locator(original)
    for files in _whole_partitions(release, plan.chunk_rows):
        stop = start + sum(file.rows for file in files)
        covering, skipped = locator.cover(start, stop)
        beside = replace(empty, original=original.reader, original_row_groups=covering)
        partitions.append(replace(beside, row_groups=files, skipped_rows=skipped))
        start = stop
    return partitions


def align_folders(
    runner: Runner,
    release: Release,
    original: Source,
    columns: Sequence[str],
    plan: Plan,
    batch_rows: int,
    violations: Violations,
) -> list[AlignedRows]:
    """For --partition-by. These columns of the original are shuffled to the release's folders.

    The files of one name hold one slice of the original's rows between them.
    """
    keys = release.record.partition_by
    names = list(dict.fromkeys([*columns, *keys]))
    schema = pa.schema(map(original.reader.schema.field, names))
    with_rows = [file for file in whole_files(release.source) if file.rows]
    by_name = itertools.groupby(with_rows, lambda file: _split(file)[1])
    files_of_slices = [list(files) for _, files in by_name]
    slices = _slices_of(files_of_slices, original, plan)
    arguments = [
        (part, names, folders.slices_with(slices, part.start, part.rows), keys)
        for part in partitions_of(original, plan)
    ]
    scattered = folders.by_slice(runner.map("read", "folders", _scatter_originals, arguments))
    empty = replace(_without_rows(release, plan, batch_rows), original=original.reader)
    partitions = []
    for own, files in zip(slices, files_of_slices, strict=True):
        buckets = folders.buckets_of_slice(own, scattered[own.start])
        if buckets is None:
            violations.add([Violation(MISPLACED, (), sum(own.rows), files[0].name)])
            continue
        for some in _about_a_chunk(buckets, plan.chunk_rows):
            stop = some[-1].first + len(some[-1].rows)
            shuffled = _Shuffled(runner.store, schema, some)
            own_files = files[some[0].first : stop]
            partitions.append(replace(empty, row_groups=own_files, shuffled=shuffled))
    return partitions


def _split(file: RowGroups) -> tuple[str, str]:
    """Its folder, with the closing slash, and its own name."""
    folder, slash, name = file.name.rpartition("/")
    return folder + slash, name


def _slices_of(
    files_of_slices: list[list[RowGroups]], original: Source, plan: Plan
) -> list[folders.Slice]:
    row_bytes = max(file.row_bytes for file in original.files)
    threads = plan.threads * plan.processes
    most_rows = folders.bucket_rows(original.rows, row_bytes, plan.io_bytes, threads)
    slices: list[folders.Slice] = []
    for files in files_of_slices:
        start = slices[-1].stop if slices else 0
        counts = {_split(file)[0]: file.rows for file in files}
        slices.append(folders.Slice.of(start, counts, most_rows))
    return slices


def _scatter_originals(
    work: Scratch,
    part: InputPartition,
    columns: list[str],
    slices: list[folders.Slice],
    keys: Sequence[str],
) -> list[folders.Scattered]:
    batches = (batch for _, batch in part.labelled(columns))
    return folders.scatter_rows(work, batches, part.start, slices, keys, part.io_bytes)


def _about_a_chunk(
    buckets: list[folders.Folders], chunk_rows: int
) -> Iterator[list[folders.Folders]]:
    borders = folders.borders_of([sum(bucket.rows) for bucket in buckets], chunk_rows)
    return (buckets[start:stop] for start, stop in itertools.pairwise(borders))


def _whole_partitions(release: Release, chunk_rows: int) -> Iterator[list[RowGroups]]:
    """Runs of about a chunk. An input partition starts where a row group of the original does."""
    held: list[RowGroups] = []
    rows = 0
    numbered = zip(release.input_partitions, whole_files(release.source), strict=True)
    for _, run in itertools.groupby(numbered, lambda pair: pair[0]):
        files = [file for _, file in run]
        added = sum(file.rows for file in files)
        if rows and rows + added > chunk_rows:
            yield held
            held = []
            rows = 0
        held += files
        rows += added
    if rows:
        yield held


class _Locator:
    """Finds the row groups that hold a run of a table's rows."""

    def __init__(self, source: Source) -> None:
        self._files = files = source.files
        self._groups = [(f, g) for f, file in enumerate(files) for g in range(len(file.group_rows))]
        self._starts = [0, *itertools.accumulate(n for file in files for n in file.group_rows)]

    def cover(self, start: int, stop: int) -> tuple[list[RowGroups], int]:
        """The row groups, and how many of their rows come before `start`."""
        first = bisect.bisect_right(self._starts, start) - 1
        groups = self._groups[first : bisect.bisect_left(self._starts, stop)]
        runs = [list(run) for _, run in itertools.groupby(groups, lambda group: group[0])]
        files = [self._files[run[0][0]].row_groups(run[0][1], run[-1][1] + 1) for run in runs]
        return files, start - self._starts[first]
