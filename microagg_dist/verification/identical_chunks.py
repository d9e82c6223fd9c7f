"""Finds the columns that a release holds byte for byte as the original does.

The same bytes, stored in the same type and with the same compression, decode to the same values.
So such a column need not be decoded to be compared. Any doubt leaves a column to be decoded.
"""

import itertools
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

import pyarrow as pa

from microagg_dist.errors import InputError
from microagg_dist.parquet.byte_ranges import Span
from microagg_dist.parquet.file import ParquetFile, open_parquet
from microagg_dist.parquet.memory import group_chunks
from microagg_dist.readers.hive import hiding_keys
from microagg_dist.readers.table import Reader, RowGroups
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.verification.aligned_rows import AlignedRows

_LOCAL_PIECE_BYTES = 256 << 10  # two of these stay in the processor's cache


class _RowGroup(NamedTuple):
    file: ParquetFile
    number: int

    @property
    def metadata(self) -> Any:
        return self.file.metadata.row_group(self.number)


class _Chunk(NamedTuple):
    start: int
    size: int
    stated: tuple[Any, ...]  # what else the footer says of it

    def span(self, start: int, stop: int) -> Span:
        return self.start + start, self.start + stop


class _Piece(NamedTuple):
    """Some bytes of a column that must be the same in the two files."""

    column: str
    released: Span
    original: Span


def identical_columns(partition: AlignedRows, columns: Sequence[str]) -> set[str]:
    """Those whose every chunk in the partition equals the original's chunk of the same rows."""
    original = partition.original
    has_other_row_groups = partition.partition_by or partition.skipped_rows
    if original is None or has_other_row_groups:
        return set()
    same = set(columns)
    room = partition.io_bytes // 2
    files: tuple[ParquetFile, ...] = ()
    ours = _row_groups(partition.reader, partition.row_groups)
    theirs = _row_groups(original, partition.original_row_groups)
    # If a file is damaged, decoding will say which.
    with hiding_keys(original.dropped), suppress(InputError), closing(ours), closing(theirs):
        for one in ours:
            other = next(theirs, None)
            if other is None or one.metadata.num_rows != other.metadata.num_rows:
                return set()
            if files != (one.file, other.file):
                files = one.file, other.file
                same = {name for name in same if _is_stored_alike(name, *files)}
            same -= _differing(one, other, sorted(same), room)
            if not same:
                break
        return same
    return set()


def _row_groups(reader: Reader, runs: Sequence[RowGroups]) -> Generator[_RowGroup, None, None]:
    """Those that have rows. A file stays open until the next is asked for."""
    for run in (run for run in runs if run.rows):
        with open_parquet(reader.store, run.stored_name, run.size, reader.int96_unit) as file:
            numbers = range(run.first_group, min(run.stop_group, file.metadata.num_row_groups))
            groups = [_RowGroup(file, number) for number in numbers]
            yield from (group for group in groups if group.metadata.num_rows)


def _is_stored_alike(name: str, one: ParquetFile, other: ParquetFile) -> bool:
    places = [file.schema.get_field_index(name) for file in (one, other)]
    if min(places) < 0 or one.schema.field(places[0]).type != other.schema.field(places[1]).type:
        return False
    return _leaf_types(one, name) == _leaf_types(other, name)


def _leaf_types(file: ParquetFile, name: str) -> list[tuple[Any, ...]]:
    """All that decides how the leaves' bytes are read."""
    return [
        (
            x.path,
            x.physical_type,
            x.length,
            x.max_definition_level,
            x.max_repetition_level,
            x.converted_type,
            str(x.logical_type),
        )
        for x in (file.leaf_schemas[leaf] for leaf in file.leaves[name])
    ]


def _chunks(group: _RowGroup, name: str) -> Iterator[_Chunk]:
    for chunk in group_chunks(group.file, group.number, group.file.leaves[name]):
        stated = group.metadata.column(chunk.leaf)
        first_page = stated.data_page_offset - chunk.start
        yield _Chunk(chunk.start, chunk.stored, (chunk.values, stated.compression, first_page))


def _differing(one: _RowGroup, other: _RowGroup, names: Sequence[str], room: int) -> set[str]:
    is_local = one.file.is_local and other.file.is_local
    step = _LOCAL_PIECE_BYTES if is_local else room
    differing = set()
    pieces = []
    for name in names:
        for ours, theirs in zip(_chunks(one, name), _chunks(other, name), strict=True):
            if (ours.size, ours.stated) != (theirs.size, theirs.stated):
                differing.add(name)
            for start, stop in itertools.pairwise([*range(0, ours.size, step), ours.size]):
                pieces.append(_Piece(name, ours.span(start, stop), theirs.span(start, stop)))
    pieces = sorted((p for p in pieces if p.column not in differing), key=lambda p: p.released)
    for some in _batches(pieces, room):
        stop_if_asked()
        # From an object store, neighbouring chunks come in one request.
        one.file.ranges.expect((piece.released for piece in some), room)
        other.file.ranges.expect((piece.original for piece in some), room)
        for name, released, original in some:
            data = _read(one.file, released)
            is_whole = data.size == released[1] - released[0]
            if not (is_whole and data.equals(_read(other.file, original))):
                differing.add(name)
    return differing


def _batches(pieces: Sequence[_Piece], room: int) -> Iterator[list[_Piece]]:
    batch: list[_Piece] = []
    size = 0
    for piece in pieces:
        added = piece.released[1] - piece.released[0]
        if batch and size + added > room:
            yield batch
            batch = []
            size = 0
        batch.append(piece)
        size += added
    yield batch


def _read(file: ParquetFile, span: Span) -> pa.Buffer:
    return pa.py_buffer(file.ranges.read_at(span[0], span[1] - span[0]))
