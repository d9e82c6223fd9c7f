"""Puts one file of a release together, from the input's chunks and newly encoded ones.

The file has the input's row groups. For each, Arrow writes the columns that change into a Parquet
file of their own, from which their chunks are then copied like the input's.
"""

import functools
import itertools
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.columns.arrays import has_levels, nested_fields
from microagg_dist.columns.batches import Batches, tables_of
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.errors import InputChangedError, InputError
from microagg_dist.parquet import layouts
from microagg_dist.parquet.byte_ranges import ReadAhead
from microagg_dist.parquet.copying.chunks import SourceChunk, copy_chunk, without_bounds
from microagg_dist.parquet.copying.footers import (
    StoredFooter,
    footer_bytes,
    has_no_order,
    row_group_bytes,
)
from microagg_dist.parquet.file import corrupt
from microagg_dist.parquet.pages import CODECS, ReadAt
from microagg_dist.parquet.thrift import Fields, ThriftError
from microagg_dist.parquet.writing import Encoder
from microagg_dist.readers.hive import hiding_keys
from microagg_dist.readers.parquet.reader import RowGroups
from microagg_dist.release.copied_columns import ReleaseColumns
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.storage.checksums import ChecksummedFile
from microagg_dist.storage.local import disk_errors
from microagg_dist.storage.store import Store

_CODEC_NUMBERS = {
    "none": layouts.UNCOMPRESSED,
    "snappy": layouts.SNAPPY,
    "gzip": layouts.GZIP,
    "zstd": layouts.ZSTD,
    "lz4": layouts.LZ4_RAW,
}
_PIECE_ROOM = 4 << 20
_USUAL_ORDER: Fields = {"TYPE_ORDER": {}}
# These versions left the dictionary page's header out of a chunk's size.
_SHORT_SIZES = re.compile(rb"parquet-mr( version 1\.[0-2]\.|$)")
_HEADER_ROOM = 100


class EncodedPieces(NamedTuple):
    """One row group's new columns, which other tasks have written as Parquet files, in order."""

    store: Store
    files: list[tuple[str, int]]  # the name and size of each

    @contextmanager
    def opened(self) -> Iterator[tuple[StoredFooter, list[list[SourceChunk]]]]:
        @functools.lru_cache(maxsize=1)  # so that only one buffer is held
        def source(name: str, size: int) -> ReadAhead:
            opened = ReadAhead(self.store, name, size, _PIECE_ROOM)
            opened.expect([(0, size)])
            return opened

        def read_at(file: tuple[str, int], start: int, count: int) -> memoryview:
            return source(*file).read_at(start, count)

        files = [
            (functools.partial(read_at, file), StoredFooter(source(*file).footer()))
            for file in self.files
        ]
        yield files[0][1], _by_leaf(files)


def _by_leaf(files: Sequence[tuple[ReadAt, StoredFooter]]) -> list[list[SourceChunk]]:
    groups = [
        [SourceChunk.at(read_at, chunk["meta_data"]) for chunk in group["columns"]]
        for read_at, footer in files
        for group in footer.row_groups()
    ]
    return [list(pieces) for pieces in zip(*groups, strict=True)]


class CopyingWriter:
    """Writes the files of one input partition."""

    def __init__(
        self, part: InputPartition, columns: ReleaseColumns, compression: str | None, room: int
    ) -> None:
        """`room` is for the new columns of one row group, before they are encoded."""
        self._part = part
        self._columns = columns
        self._room = room
        self._codec = None if compression is None else _CODEC_NUMBERS[compression]
        self.encoded = columns.encoded
        self._encoder = Encoder(self.encoded, compression or "snappy")
        self._has_levels = [  # by leaf
            has_levels(inner)
            for field in columns.schema
            for inner in nested_fields(field)
            if len(nested_fields(inner)) == 1
        ]
        self.copied_bytes = 0

    def write(
        self,
        file: ChecksummedFile,
        groups: RowGroups,
        new: Batches | EncodedPieces,
        schema: pa.Schema,
    ) -> None:
        """`new` has the `encoded` columns of these rows. `schema` goes into the footer."""
        reader = self._part.reader
        budget = self._part.io_bytes
        file.write(layouts.MAGIC)
        row_groups: list[bytes] = []
        orders: list[Fields] = []
        with hiding_keys(reader.dropped):
            label = reader.label(groups.name)
            source = ReadAhead(reader.store, groups.stored_name, groups.size, budget // 2)
            batches = iter(()) if isinstance(new, EncodedPieces) else new
            rows = _RowCutter(batches)
            counter = 0
            try:
                for footer, chunks, count in self._input(source, groups, label):
                    with (
                        new.opened()
                        if isinstance(new, EncodedPieces)
                        else self._encode(rows.take(count), count)
                    ) as (new_footer, pieces):
                        orders = []
                        leaves = self._leaves(file, footer, chunks, new_footer, pieces, orders)
                        row_groups.append(row_group_bytes(list(leaves), count))
                    counter += count
            except ThriftError:
                raise corrupt(label) from None
            if counter != groups.rows or next(batches, None) is not None:
                raise _changed(label)
        file.write(
            self._columns._replace(schema=schema).footer(counter, row_groups, orders or None)
        )

    def _input(
        self, source: ReadAhead, groups: RowGroups, label: str
    ) -> Iterator[tuple[StoredFooter, dict[int, SourceChunk], int]]:
        """For each row group with rows: the file's footer, the chunks to copy, and the rows."""
        if not groups.rows:
            return
        data = source.footer()
        if not any(data.startswith(known.head) for known in self._part.reader.stored_schemas):
            raise _changed(label)
        footer = StoredFooter(data, is_shared=groups.first_group > 0)
        leaves = {
            column.first_leaf + number: leaf
            for column in footer.columns
            if column.name in self._columns.copied
            for number, leaf in enumerate(column.leaves)
        }
        spare = _HEADER_ROOM * bool(_SHORT_SIZES.match(footer.fields.get("created_by", b"")))
        end = source.size - len(data) - 8
        room = len(footer.fields["schema"])

        def chunks_of(group: Fields) -> dict[int, SourceChunk]:
            chunks = {}
            for number, leaf in leaves.items():
                if number >= len(group["columns"]):
                    raise ThriftError("a row group lacks a column")
                chunk = SourceChunk.at(source.read_at, group["columns"][number]["meta_data"])
                details = chunk.metadata
                if (
                    not 0 < chunk.start < chunk.stop <= end
                    or details["type"] != leaf.element["type"]
                ):
                    raise ThriftError("a chunk is not what the footer says")
                if details["codec"] != layouts.UNCOMPRESSED and details["codec"] not in CODECS:
                    raise InputError(f"{label} has a compression that pyarrow lacks. Rewrite it.")
                chunks[number] = chunk._replace(stop=min(chunk.stop + spare, end))
            return chunks

        stored = footer.row_groups(groups.first_group, groups.stop_group)
        filled = ((chunks_of(group), group["num_rows"]) for group in stored if group["num_rows"])
        # Several row groups are looked at together, so that one request can fetch them all.
        while some := list(itertools.islice(filled, max(2048 // room, 1))):
            source.expect((x.start, x.stop) for chunks, _ in some for x in chunks.values())
            yield from ((footer, chunks, rows) for chunks, rows in some)

    @contextmanager
    def _encode(
        self, batches: Batches, rows: int
    ) -> Iterator[tuple[StoredFooter, list[list[SourceChunk]]]]:
        """One row group's new columns as a Parquet file: its footer, and each leaf's pieces.

        Rows that do not fit in memory together are encoded in pieces, and wait on disk.
        """
        tables = tables_of(batches, self._room, rows)
        first = [next(tables)]
        is_whole = first[0].num_rows == rows
        tables = itertools.chain((first.pop() for _ in range(1)), tables)
        folder = self._part.reader.spill_folder or tempfile.gettempdir()
        with ExitStack() as stack:
            if is_whole:
                sink = pa.BufferOutputStream()
                self._encoder.write(sink, tables)
                data = memoryview(sink.getvalue()).cast("B")
                size = len(data)

                def read_at(start: int, count: int) -> memoryview:
                    return data[start : start + count]
            else:
                with disk_errors("write a temporary file in", folder):
                    spill = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                    self._encoder.write(pa.PythonFile(spill, mode="w"), tables, dictionaries=False)
                    spill.flush()
                size = spill.tell()

                def read_at(start: int, count: int) -> memoryview:
                    spill.seek(start)
                    return memoryview(spill.read(count))

            footer = StoredFooter(footer_bytes(read_at, size))
            yield footer, _by_leaf([(read_at, footer)])

    def _leaves(
        self,
        file: ChecksummedFile,
        footer: StoredFooter,
        chunks: dict[int, SourceChunk],
        new_footer: StoredFooter,
        pieces: list[list[SourceChunk]],
        orders: list[Fields],
    ) -> Iterator[Fields]:
        """Write one row group's chunks. Yields the metadata of each, and notes its order."""
        places = {x.name: x.first_leaf for x in (*footer.columns, *new_footer.columns)}
        for column in self._columns.columns:
            name = column.name
            for number, leaf in enumerate(column.leaves):
                stop_if_asked()
                place = places[name] + number
                if name in self._columns.copied:
                    is_text = leaf.element["type"] >= layouts.BYTE_ARRAY
                    only_used = is_text or name in footer.categories
                    only_used &= not self._has_levels[column.first_leaf + number]
                    metadata, as_is = copy_chunk(
                        file, leaf, [chunks[place]], self._codec, only_used
                    )
                    self.copied_bytes += metadata["total_compressed_size"] * as_is
                    order = footer.order(place)
                else:
                    metadata, _ = copy_chunk(file, leaf, pieces[place])
                    order = None if has_no_order(leaf.element) else new_footer.order(place)
                if order is None:
                    without_bounds(metadata)
                orders.append(order or _USUAL_ORDER)
                yield metadata


class _RowCutter:
    """Hands out a stream of batches in runs of so many rows."""

    def __init__(self, batches: Batches) -> None:
        self._batches = batches
        self._rest: pa.RecordBatch | None = None

    def take(self, rows: int) -> Batches:
        while rows:
            batch = next(self._batches, None) if self._rest is None else self._rest
            if batch is None:
                raise ThriftError("the row groups have more rows than were read")
            self._rest = batch.slice(rows) if batch.num_rows > rows else None
            yield batch.slice(0, rows)
            rows -= min(batch.num_rows, rows)


def _changed(label: str) -> InputChangedError:
    return InputChangedError(
        f"{label} changed during the run. Run again once the input is complete."
    )
