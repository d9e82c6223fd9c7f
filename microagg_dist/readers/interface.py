"""What a reader of a format other than Parquet provides, and the spooling that they all share.

A reader is a module with one function, `describe(request) -> Description`, and a line in
`formats.FORMATS`. It divides the input into parts. A task spools each part, which means that it
writes the part's batches as Parquet in the work folder. From there on, all formats are read alike.
Spooling also applies `--where`, so a reader need not know of it.
"""

import io
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from microagg_dist.columns.batches import tables_of
from microagg_dist.columns.metadata import writer_options
from microagg_dist.errors import InputChangedError
from microagg_dist.notices import Notice
from microagg_dist.parquet.decoding import LEAST_BUDGET
from microagg_dist.parquet.writing import repetitive_columns
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.where import RowFilter
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.local import disk_errors
from microagg_dist.storage.store import Entry, RangeReader, StorageError, Store

# Calls a function on each tuple of arguments, as tasks. The results are small, hold no value of
# the data, and are of the function's annotated return type, which msgspec must be able to encode.
RunTasks = Callable[[Callable[..., Any], list[tuple[Any, ...]]], list[Any]]

_MAX_GROUP_ROWS = 1 << 18
_FILE_CHUNKS = 4096  # a footer is held whole, to write or to read, and grows with its chunks
_BUFFER_BYTES = 4 << 20


class Request(NamedTuple):
    listing: Listing
    settings: Settings
    budget: int  # the bytes that one task may hold
    run_tasks: RunTasks
    # Makes room for tasks that hold this many bytes more, and returns their budget. If there is no
    # room, its InputError starts with the sentence given and names the memory that would do.
    reserve: Callable[[int, str], int]
    work: Store | None = None  # the work folder, which a dry run does not have
    compute: Callable[[list[Any]], list[Any]] = list  # runs steps of a user's own Dask graph

    def reading_budget(self, least: int) -> int:
        """A task's room for decoding Parquet that needs at least `least`, beside its spooling."""
        unusual = max(least - LEAST_BUDGET, 0)
        return self.reserve(unusual, "") // 2 + unusual


class Part(NamedTuple):
    """The rows that one task reads: a whole file, or a stretch of one."""

    file: int  # its place in the listing
    schema: pa.Schema  # the same for all parts of a file; labels belong in its fields' metadata
    rows: int
    row_bytes: int  # an estimate of one decoded row
    batches: Callable[[], Iterator[pa.RecordBatch]]  # is pickled, and called on a worker
    is_filtered: bool = False  # the reader has applied `--where` itself


class Description(NamedTuple):
    parts: Sequence[Part]  # in the order of their rows, and at least one for each file
    warnings: Sequence[Notice] = ()
    detected: dict[str, Any] | None = None  # for the summary
    # For a protected column, the values in it that the input declares missing. They are kept.
    missing_codes: Mapping[str, Sequence[float]] = {}


class _WatchedReader(RangeReader):
    failure: StorageError | None = None

    def readinto(self, buffer: Any) -> int:
        try:
            return super().readinto(buffer)
        except StorageError as error:
            self.failure = error
            raise


@contextmanager
def buffered(store: Store, entry: Entry) -> Iterator[BinaryIO]:
    """A file on any store, for a library that reads it in small steps.

    A failure of the store is raised as such, even if the library took it for damage or for the end.
    """
    size = _BUFFER_BYTES // 16 if store.is_local else _BUFFER_BYTES
    raw = _WatchedReader(store, entry.name, entry.size)
    try:
        with io.BufferedReader(raw, size) as file:
            yield file
    finally:
        if raw.failure:
            raise raw.failure from None


def spool(
    part: Part,
    label: str,
    writing: Callable[[int], AbstractContextManager[str]],
    budget: int,
    compression: str | None = None,
    unreleased: Collection[str] = (),
    row_filter: RowFilter | None = None,
) -> None:
    """Write the part as one or more Parquet files. `writing(number)` gives each a local path.

    The release copies the column chunks as they are, so all but the `unreleased` columns are
    encoded as it should have them.
    """
    groups = tables_of(_wanted_batches(part, label, row_filter), budget // 2, _MAX_GROUP_ROWS)
    group = next(groups, None)
    released = [name for name in part.schema.names if name not in unreleased]
    repetitive = [] if group is None else _repetitive(group, unreleased)
    for number in itertools.count():
        with (
            writing(number) as path,
            disk_errors("write", path),
            pa.OSFile(path, "wb") as file,
            pq.ParquetWriter(
                file,
                part.schema,
                compression=compression or "snappy",
                write_statistics=released or False,
                **writer_options(part.schema, repetitive),
            ) as writer,
        ):
            for _ in range(max(_FILE_CHUNKS // max(len(part.schema), 1), 1)):
                if group is None:
                    break
                writer.write_table(group, row_group_size=_MAX_GROUP_ROWS)
                del group  # or it would be held while the next one is gathered
                group = next(groups, None)
        if group is None:
            break


def count_wanted(part: Part, label: str, row_filter: RowFilter) -> int:
    """The rows that `spool` would write."""
    if part.is_filtered:
        return part.rows
    return sum(batch.num_rows for batch in _wanted_batches(part, label, row_filter))


def _wanted_batches(
    part: Part, label: str, row_filter: RowFilter | None
) -> Iterator[pa.RecordBatch]:
    rows = 0
    for batch in part.batches():
        rows += batch.num_rows
        yield batch if row_filter is None or part.is_filtered else row_filter.matching(batch)
    if rows != part.rows:
        raise InputChangedError(f"{label} changed while it was being read. Run the command again.")


def _repetitive(table: pa.Table, unreleased: Collection[str]) -> list[str]:
    places = [at for at, name in enumerate(table.schema.names) if name not in unreleased]
    return repetitive_columns(table.select(places).to_batches()[0]) if places else []
