"""Decodes row groups of one file within a memory budget.

The budget pays for the footer, for a page and a dictionary of each column being read, for
what is fetched ahead, and for a few batches. Columns whose pages do not fit together are
read one set of columns after another, and joined through a temporary file.
"""

import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import IO, Any

import pyarrow as pa

from microagg_dist.columns.arrays import has_dictionary
from microagg_dist.columns.batches import Batches, side_by_side
from microagg_dist.parquet.byte_ranges import LEAST_BUFFER_BYTES
from microagg_dist.parquet.file import ParquetFile, corrupt
from microagg_dist.parquet.memory import (
    Chunk,
    PageSizes,
    densest_page,
    footer_bytes,
    group_chunks,
    longest_entry,
    type_width,
)
from microagg_dist.storage.local import disk_errors

LEAST_BUDGET = 12 << 20
_BATCH_ROWS = 1 << 18
_LEAST_BATCH_BYTES = 1 << 20
_FIRST_TEXT_ROWS = 64
_UNSEEN_TEXT_ROWS = 2048  # where long values could lie ahead, and the pages cannot be looked at
_BATCH_COPIES = 4  # the caller's batch, the next, and Arrow's buffers as they double
_LOCAL_BUFFER_BYTES = 512 << 10
_REMOTE_BUFFER_BYTES = 16 << 20
_RUN_CHUNKS = 4096

Run = dict[str, list[Chunk]]  # each column's chunks in some consecutive row groups


def least_budget(footer: int, held: int, is_local: bool) -> int:
    """The least in which a column that holds `held` bytes can be read."""
    needed = 2 * held + _BATCH_COPIES * _LEAST_BATCH_BYTES  # a buffer is copied when it grows
    return footer + max(needed if is_local else needed * 4 // 3, LEAST_BUDGET)


class Decoder:
    """Reads the columns of `wanted` that the file stores, in the file's own types."""

    def __init__(
        self,
        file: ParquetFile,
        wanted: pa.Schema,
        page_sizes: Mapping[int, PageSizes],
        budget: int,
        spill_folder: str | None,
    ) -> None:
        self._file = file
        self._page_sizes = page_sizes
        self._spill_folder = spill_folder
        self._widths = {field.name: type_width(field.type) for field in wanted}
        self._kept_encoded = {field.name for field in wanted if has_dictionary(field.type)}
        self.names = [name for name in self._widths if file.schema.get_field_index(name) >= 0]
        self._encoded = {
            name for name in self.names if has_dictionary(file.schema.field(name).type)
        }
        budget = max(budget - footer_bytes(file), budget // 4)
        self._fetch_room = 0 if file.is_local else budget // 4
        self._room = budget - self._fetch_room
        self._readers: dict[int, Any] = {}

    def batches(self, groups: range, head: int | None = None) -> Batches:
        """With `head`, only so many first rows are decoded."""
        for run in self._runs(groups):
            held = {name: self._held(chunks) for name, chunks in run.items()}
            column_sets = _pack(held, self._room * 2 // 3)
            if len(column_sets) == 1:
                spare = self._room - sum(held.values())
                batch_bytes = max(spare // _BATCH_COPIES, _LEAST_BATCH_BYTES)
            else:  # joining holds no pages, and no buffer that grows
                batch_bytes = self._room // (_BATCH_COPIES - 1)
            spans = [chunk.span for chunks in run.values() for chunk in chunks]
            self._file.ranges.expect(spans, self._fetch_room)
            widths = self._widths | {
                name: max(self._row_bytes(name, chunks, batch_bytes), self._widths[name])
                for name, chunks in run.items()
            }
            rows = _power_of_two(min(batch_bytes / sum(widths.values()), head or _BATCH_ROWS))
            parts = [{name: run[name] for name in columns} for columns in column_sets]
            streams = (self._decode(part, rows, batch_bytes // len(parts)) for part in parts)
            if head:
                streams = (_first_rows(stream, head) for stream in streams)
            if len(parts) == 1:
                yield from next(streams)
            else:
                yield from join_column_sets(streams, self._spill_folder)
            if head:
                head -= sum({x.group: x.rows for x in next(iter(run.values()))}.values())
                if head <= 0:
                    return

    def _runs(self, groups: range) -> Iterator[Run]:
        """Small row groups are taken together, for fuller batches and fewer requests."""
        owners = {leaf: name for name in self.names for leaf in self._file.leaves[name]}
        # Arrow cannot continue a nested dictionary from one row group into the next.
        room = 0 if self._encoded else self._fetch_room or self._room // 4
        run: Run = {}
        size = count = 0
        for group in groups:
            chunks = group_chunks(self._file, group, list(owners))
            added = sum(max(chunk.stored, chunk.encoded) for chunk in chunks)
            if run and (size + added > room or count > _RUN_CHUNKS):
                yield run
                run = {}
                size = 0
                count = 0
            for chunk in chunks:
                run.setdefault(owners[chunk.leaf], []).append(chunk)
            size += added
            count += len(chunks)
        if run:
            yield run

    def _held(self, chunks: Sequence[Chunk]) -> int:
        by_leaf: dict[int, int] = {}
        for chunk in chunks:
            held = chunk.held_bytes(self._page_sizes) + min(chunk.stored, LEAST_BUFFER_BYTES)
            by_leaf[chunk.leaf] = max(by_leaf.get(chunk.leaf, 0), held)
        return sum(by_leaf.values())

    def _row_bytes(self, name: str, chunks: Sequence[Chunk], batch_bytes: int) -> int:
        """The decoded width of a column where it is widest, as far as that can be known."""
        by_leaf: dict[int, float] = {}
        for chunk in chunks:
            width = chunk.row_bytes
            if chunk.is_text and name not in self._kept_encoded:
                longest = self._longest_text(chunk, batch_bytes)
                width = max(width, (longest + chunk.width) * chunk.values / chunk.rows)
            by_leaf[chunk.leaf] = max(by_leaf.get(chunk.leaf, 0), width)
        return int(sum(by_leaf.values()))

    def _longest_text(self, chunk: Chunk, batch_bytes: int) -> float:
        longest = 0.0
        if chunk.encoded > batch_bytes and self._file.is_local:
            longest = densest_page(self._file, chunk)
        elif chunk.encoded > batch_bytes:
            longest = batch_bytes / _UNSEEN_TEXT_ROWS / len(self.names)
        if chunk.dictionary:
            # Reading one row as a dictionary shows every entry that the rows can repeat.
            with suppress(pa.ArrowNotImplementedError, StopIteration):
                rows = self._dictionaries.iter_batches(1, [chunk.group], [chunk.leaf], False)
                longest = max(longest, longest_entry(next(rows).column(0)))
        return longest

    @cached_property
    def _dictionaries(self) -> Any:
        schemas = enumerate(self._file.leaf_schemas)
        texts = [leaf for leaf, schema in schemas if schema.physical_type == "BYTE_ARRAY"]
        return self._file.reader(read_dictionary=texts)

    def _reader_for(self, chunks: Sequence[Chunk], leaves: int) -> Any:
        """A reader that asks seldom: its chunks are fetched ahead, or buffered well."""
        if self._file.ranges.expect((chunk.span for chunk in chunks), self._fetch_room):
            size = LEAST_BUFFER_BYTES
        elif self._file.is_local:
            size = min(self._room // 16 // leaves, _LOCAL_BUFFER_BYTES)
        else:
            size = min(self._fetch_room // leaves, _REMOTE_BUFFER_BYTES)
        size = max(size // LEAST_BUFFER_BYTES, 1) * LEAST_BUFFER_BYTES
        if size not in self._readers:  # opening one converts the whole schema again
            self._readers[size] = self._file.reader(size)
        return self._readers[size]

    def _decode(self, columns: Run, most_rows: int, batch_bytes: int) -> Batches:
        chunks = [chunk for own in columns.values() for chunk in own]
        leaves = list(dict.fromkeys(chunk.leaf for chunk in chunks))
        groups = {chunk.group: chunk.rows for chunk in chunks}
        # Prefix-encoded and nested values can outgrow every estimate, so they are watched too.
        watched = [
            name
            for name, own in columns.items()
            if name not in self._encoded and any(x.is_text or x.values > x.rows for x in own)
        ]
        reader = self._reader_for(chunks, len(leaves))
        rows = min(most_rows, _FIRST_TEXT_ROWS) if watched else most_rows
        left = sum(groups.values())
        for batch in reader.iter_batches(rows, list(groups), leaves, use_threads=False):
            left -= batch.num_rows
            if watched:
                size = batch.select(watched).get_total_buffer_size()
                fitting = batch_bytes * batch.num_rows / max(size, 1)
                rows = _power_of_two(min(most_rows, fitting, rows * 16))
                reader.set_batch_size(rows)
            yield batch
        if left:
            raise corrupt(self._file.label)


def _first_rows(batches: Batches, rows: int) -> Batches:
    for batch in batches:
        yield batch.slice(0, rows)
        if (rows := rows - batch.num_rows) <= 0:
            return


def _pack(held: Mapping[str, int], room: int) -> list[list[str]]:
    column_sets: list[list[str]] = [[]]
    used = 0
    for name, size in held.items():
        if column_sets[-1] and used + size > room:
            column_sets.append([])
            used = 0
        column_sets[-1].append(name)
        used += size
    return column_sets


def _power_of_two(rows: float) -> int:
    """Rounded down, so that the batches of different column sets tend to end together."""
    return 1 << max(int(rows).bit_length() - 1, 0)


def join_column_sets(column_sets: Iterable[Batches], folder: str | None) -> Batches:
    """Drain each set of columns in turn, then yield their columns side by side."""
    folder = folder or tempfile.gettempdir()
    with disk_errors("write a temporary file in", folder):
        spill = tempfile.TemporaryFile(dir=folder, buffering=256 << 10)  # noqa: SIM115
    try:
        spans = [_spill(columns, spill, folder) for columns in column_sets]
        source = pa.PythonFile(spill, mode="r")
        streams = [pa.ipc.open_stream(source.get_stream(*span)) for span in spans]
        yield from side_by_side([iter(stream) for stream in streams])
    finally:
        with suppress(OSError):  # closing retries a write that failed
            spill.close()


def _spill(columns: Batches, spill: IO[bytes], folder: str) -> tuple[int, int]:
    """Append the batches. Only the writes are guarded: a fault in reading is the input's."""
    start = spill.tell()
    writer = None
    for batch in columns:
        with disk_errors("write a temporary file in", folder):
            writer = writer or pa.ipc.new_stream(spill, batch.schema.remove_metadata())
            writer.write_batch(batch)
    with disk_errors("write a temporary file in", folder):
        if writer:
            writer.close()
        spill.flush()
    return start, spill.tell() - start
