"""Divides the release among tasks, which read its rows beside those that they were made from."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from microagg_dist.engine.partitions import partitions_of
from microagg_dist.engine.plan import Plan
from microagg_dist.errors import InputError, VerificationError
from microagg_dist.readers.table import Reader, RowGroups, Source
from microagg_dist.release.naming import hive_partitions
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.verification.release_files import Release
from microagg_dist.verification.violations import MISPLACED, Violation, Violations

Pair = tuple[pa.RecordBatch, pa.RecordBatch]  # released rows, and their originals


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

    def alone(self) -> "AlignedRows":
        return replace(self, original=None)

    def pairs(
        self, columns: Sequence[str], original_columns: Sequence[str], violations: Violations
    ) -> Iterator[Pair]:
        """Batches of the same rows; the second has no columns where there is no original.

        Keeps `violations.file` at the file that is being read.
        """
        for file, originals in self._aligned(original_columns, violations):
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

    def _aligned(
        self, columns: Sequence[str], violations: Violations
    ) -> Iterator[tuple[RowGroups, "_Cursor | None"]]:
        """Each file, with a cursor that stands at the original of its first row."""
        reader = self.original
        keys = self.partition_by
        files = [file for file in self.row_groups if file.rows]
        if reader is None:
            yield from ((file, None) for file in files)
            return
        wanted = list(dict.fromkeys([*columns, *keys]))
        originals = _Cursor(
            batch
            for file in self.original_row_groups
            for batch in reader.read(file, wanted, self.io_bytes)
        )
        for _ in originals.take(self.skipped_rows):
            stop_if_asked()
        if not keys:
            yield from ((file, originals) for file in files)
            return
        for block in blocks(files):
            rows = sum(file.rows for file in block)
            folders = _by_folder(pa.Table.from_batches(originals.take(rows)), keys)
            sizes = {folder: table.num_rows for folder, table in folders.items()}
            if sizes == {_folder(file): file.rows for file in block}:
                yield from ((s, _Cursor(folders[_folder(s)].to_batches())) for s in block)
            else:
                violations.add([Violation(MISPLACED, (), rows, block[0].name)])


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


def blocks(files: Iterable[RowGroups]) -> Iterator[list[RowGroups]]:
    """With --partition-by, the files of one name hold one run of the input's rows between them."""
    runs = itertools.groupby(files, lambda file: file.name.rpartition("/")[2])
    return (list(run) for _, run in runs)


def _folder(file: RowGroups) -> str:
    return "".join(file.name.rpartition("/")[:2])


def _by_folder(table: pa.Table, keys: Sequence[str]) -> dict[str, pa.Table]:
    """Each partition's rows with their keys, which pass under a name that no key can have."""
    names = table.column_names
    both = pa.table([*table.columns, *map(table.column, keys)], ["_"] * len(names) + list(keys))
    return {folder: rows.rename_columns(names) for folder, rows in hive_partitions(both, keys)}


def whole_files(source: Source) -> list[RowGroups]:
    return [file.row_groups(0, len(file.group_rows)) for file in source.files]


def align(
    release: Release, original: Source | None, plan: Plan, batch_rows: int
) -> list[AlignedRows]:
    source = release.source
    widest = max(file.row_bytes for file in source.files)
    step = max(min(plan.io_bytes // (4 * widest), batch_rows, plan.chunk_rows), 1)
    empty = AlignedRows(source.reader, (), plan.io_bytes, step, release.record.partition_by)
    if original is None:
        return [replace(empty, row_groups=part.row_groups) for part in partitions_of(source, plan)]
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
