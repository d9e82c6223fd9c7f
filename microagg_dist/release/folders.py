"""Shuffles rows to the folders of --partition-by, so that each folder gets few and large files.

The input is divided into slices, and a slice has one file in each folder that it has rows for.
Each slice is a shuffle of its own. A bucket is one large folder, or several that fit in memory
together, and what is scattered are the bytes of Arrow streams.
"""

import functools
import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import from_numpy, integers, take
from microagg_dist.columns.batches import Batches, tables_of
from microagg_dist.readers.frame_types import check_depth
from microagg_dist.release.naming import MAX_PARTITIONS, folders_of
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.runtime.shuffle import Bucket, Shuffle, by_bucket, count_matrix
from microagg_dist.runtime.tasks import stop_if_asked

_FILE_BYTES = 128 * 10**6  # decoded; more, smaller files keep more threads busy
_COUNTED_ROWS = 1 << 17  # at a time, each of which takes a text for its key
_MOST_TABLES = 256  # of one slice, whose counts grow with their square
_FOOTER_BYTES = 2000  # for each column and row group, while a file is written


class Slice(NamedTuple):
    """Consecutive rows of the input, and how many of them each folder gets."""

    start: int
    folders: list[str]
    rows: list[int]
    borders: list[int]  # the first folder of each bucket, and the number of folders

    @classmethod
    def of(cls, start: int, counts: Mapping[str, int], bucket_rows: int) -> "Slice":
        rows = list(counts.values())
        return cls(start, list(counts), rows, borders_of(rows, bucket_rows))

    @property
    def stop(self) -> int:
        return self.start + sum(self.rows)


class Scattered(NamedTuple):
    """The rows that one task has sent of one slice."""

    slice_start: int
    files: list[str]
    sizes: bytes  # of each bucket in each file
    rows: bytes  # for each folder


class Folders(NamedTuple):
    """The folders of one bucket."""

    first: int  # its place among those of the slice
    rows: list[int]
    bucket: Bucket


def borders_of(rows: Sequence[int], most_rows: int) -> list[int]:
    """Where to cut these counts, so that only a single one can exceed `most_rows`."""
    borders = [0]
    held = 0
    for place, count in enumerate(rows):
        if held and held + count > most_rows:
            borders.append(place)
            held = 0
        held += count
    return [*borders, len(rows)]


def count_folders(batches: Batches, keys: Sequence[str], io_bytes: int) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for table in tables_of(batches, io_bytes // 4, _COUNTED_ROWS):
        folders, places = folders_of(table, keys)
        counts.update(dict(zip(folders, np.bincount(places).tolist(), strict=True)))
    return dict(counts)


def bucket_rows(rows: int, row_bytes: int, io_bytes: int, threads: int) -> int:
    """Rows that fit in memory three times, and few enough to give each thread some."""
    return max(min(io_bytes // (2 * row_bytes), rows // threads), 1)


def plan_slices(
    counts: Sequence[Mapping[str, int]], row_bytes: int, columns: int, io_bytes: int, threads: int
) -> list[Slice]:
    """Slices of whole input partitions, given the rows that each has for each folder."""
    row_groups = io_bytes // (_FOOTER_BYTES * columns)
    most_bytes = min(_MOST_TABLES, row_groups) * io_bytes // 2
    joined: list[Counter[str]] = []
    for own in counts:
        both = joined[-1] + Counter(own) if joined else Counter()
        fits = both.total() * row_bytes <= min(most_bytes, len(both) * _FILE_BYTES)
        if joined and fits and len(both) <= MAX_PARTITIONS:
            joined[-1] = both
        else:
            joined.append(Counter(own))
    most_rows = bucket_rows(sum(one.total() for one in joined), row_bytes, io_bytes, threads)
    slices: list[Slice] = []
    for folders in joined:
        start = slices[-1].stop if slices else 0
        slices.append(Slice.of(start, dict(sorted(folders.items())), most_rows))
    return slices


def slices_with(slices: Sequence[Slice], start: int, rows: int) -> list[Slice]:
    """Those that hold some of these rows."""
    first = bisect_right(slices, start, key=lambda one: one.start) - 1
    return list(slices[first : bisect_left(slices, start + rows, key=lambda one: one.start)])


def scatter_rows(
    work: Scratch,
    batches: Batches,
    start: int,
    slices: Sequence[Slice],
    keys: Sequence[str],
    io_bytes: int,
) -> list[Scattered]:
    """Send rows from position `start` on, which lie in these slices, to their buckets.

    A row whose folder is not among its slice's is left out, as `buckets_of_slice` then tells.
    """
    waiting = iter(slices)
    senders = [_Sender(next(waiting), keys)]
    for table in tables_of(batches, io_bytes // 2, math.inf):
        while table.num_rows:
            if senders[-1].stop == start:
                senders.append(_Sender(next(waiting), keys))
            head = table.slice(0, senders[-1].stop - start)
            senders[-1].send(work, f"folders.{start}", head)
            start += head.num_rows
            table = table.slice(head.num_rows)
    return [sender.result() for sender in senders]


class _Sender:
    def __init__(self, own: Slice, keys: Sequence[str]) -> None:
        self.stop = own.stop
        self._slice = own
        self._keys = keys
        self._number_of = {folder: number for number, folder in enumerate(own.folders)}
        self._files: list[str] = []
        self._sizes: list[int] = []
        self._rows = np.zeros(len(own.folders), np.int64)

    def send(self, work: Scratch, file: str, table: pa.Table) -> None:
        """Write each bucket's rows, with their folder's number as a last column."""
        for field in table.schema:
            check_depth(field, "--partition-by")
        unknown = len(self._rows)
        folders, places = folders_of(table, self._keys)
        numbers = np.array([self._number_of.get(name, unknown) for name in folders], np.int32)
        numbers = numbers[places]
        order, counts = by_bucket(numbers, unknown + 1)
        self._rows += counts[:unknown]
        starts = np.append(0, counts.cumsum())[self._slice.borders]
        columns = [*map(_with_wide_codes, table.columns), from_numpy(numbers)]
        # Without names and metadata, which each bucket would repeat.
        table = pa.Table.from_arrays(columns, [""] * len(columns)).combine_chunks()
        with work.writing(file) as path, pa.OSFile(path, "wb") as sink:
            for first, stop in pairwise(starts):
                before = sink.tell()
                if stop > first:
                    with pa.ipc.new_stream(sink, table.schema) as stream:
                        stream.write_table(_take(table, order[first:stop]))
                self._sizes.append(sink.tell() - before)
        self._files.append(file)

    def result(self) -> Scattered:
        sizes = np.array(self._sizes, np.int64).tobytes()
        return Scattered(self._slice.start, self._files, sizes, self._rows.tobytes())


def by_slice(results: Sequence[Sequence[Scattered]]) -> dict[int, list[Scattered]]:
    """What the tasks have sent, by the start of its slice."""
    found: dict[int, list[Scattered]] = {}
    for result in results:
        for one in result:
            found.setdefault(one.slice_start, []).append(one)
    return found


def buckets_of_slice(own: Slice, sent: Sequence[Scattered]) -> list[Folders] | None:
    """None if the folders did not get the rows that the slice says."""
    if count_matrix([one.rows for one in sent], len(own.rows)).sum(axis=0).tolist() != own.rows:
        return None
    sizes = count_matrix([one.sizes for one in sent], len(own.borders) - 1)
    buckets = Shuffle([file for one in sent for file in one.files], sizes).buckets()
    return [
        Folders(first, own.rows[first:stop], bucket)
        for (first, stop), bucket in zip(pairwise(own.borders), buckets, strict=True)
    ]


def read_folders(
    work: Scratch, folders: Folders, places: Sequence[int], schema: pa.Schema, io_bytes: int
) -> Iterator[Batches]:
    """Each folder's rows in the input's order: the columns in these places, under this schema.

    A bucket that is larger than was expected is read once for each part of it that fits.
    """
    size = int(folders.bucket.counts.sum())
    fitting_rows = sum(folders.rows) * io_bytes // size

    for first, stop in pairwise(borders_of(folders.rows, fitting_rows)):
        numbers = range(folders.first + first, folders.first + stop)
        tables = _gathered(work, folders.bucket, places, numbers, io_bytes // 2)
        if len(numbers) == 1:
            yield (batch for table in tables for batch in _batches(table, schema))
            continue
        # Joined step by step, so that a dictionary is held once, and not once for each shard.
        whole = functools.reduce(lambda *two: pa.concat_tables(two).combine_chunks(), tables)
        whole = _take(whole, np.argsort(_numbers_of(whole), kind="stable"))
        for start, end in pairwise(np.cumsum([0, *folders.rows[first:stop]])):
            yield _batches(whole.slice(start, end - start), schema)


def _with_wide_codes(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The categories of several files may together be more than their codes can number."""
    kind = column.type
    if pa.types.is_dictionary(kind) and kind.index_type.bit_width < 32:
        return column.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))
    return column


def _batches(table: pa.Table, schema: pa.Schema) -> Batches:
    """The rows without their folder's number, in batches whose categories fit their codes again."""
    for batch in table.to_batches():
        pairs = zip(batch.columns, schema.types, strict=False)
        columns = [one if one.type == kind else _with_own_codes(one, kind) for one, kind in pairs]
        if any(column is None for column in columns):
            half = batch.num_rows // 2
            halves = [batch.slice(0, half), batch.slice(half)]
            yield from _batches(pa.Table.from_batches(halves), schema)
        elif columns:
            yield pa.RecordBatch.from_arrays(columns, schema=schema)
        else:
            yield batch.select([])


def _with_own_codes(column: pa.DictionaryArray, kind: pa.DictionaryType) -> pa.Array | None:
    """None if the rows have more different values than this type can number."""
    most = np.iinfo(str(kind.index_type)).max + 1
    if len(column.dictionary) > most:
        column = column.dictionary_decode().dictionary_encode()
    if len(column.dictionary) > most:
        return None
    codes = column.indices.cast(kind.index_type)
    return pa.DictionaryArray.from_arrays(
        codes, column.dictionary, ordered=kind.ordered, safe=False
    )


def _gathered(
    work: Scratch, bucket: Bucket, places: Sequence[int], numbers: range, most_bytes: int
) -> Iterator[pa.Table]:
    """The bucket's rows for the folders of these numbers."""
    shards = bucket.shards()
    for first, stop in pairwise(borders_of([shard.rows for shard in shards], most_bytes)):
        stop_if_asked()
        tables = [
            table.select([*places, table.num_columns - 1])
            for table in _read_shards(work, shards[first:stop])
        ]
        table = pa.concat_tables(tables)
        own = _numbers_of(table)
        is_wanted = (own >= numbers.start) & (own < numbers.stop)
        yield table if is_wanted.all() else _take(table, np.flatnonzero(is_wanted))


def _read_shards(work: Scratch, shards: Sequence[Shard]) -> Iterator[pa.Table]:
    data = pa.py_buffer(work.gather(shards, np.uint8))
    for start, stop in pairwise(np.cumsum([0, *(shard.rows for shard in shards)])):
        yield pa.ipc.open_stream(data[start:stop]).read_all()


def _numbers_of(table: pa.Table) -> NDArray[np.int64]:
    return integers(table.column(table.num_columns - 1).combine_chunks())


def _take(table: pa.Table, rows: NDArray[np.intp]) -> pa.Table:
    return pa.Table.from_arrays([take(column, rows) for column in table], schema=table.schema)
