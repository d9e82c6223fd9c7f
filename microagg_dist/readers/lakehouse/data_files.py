"""Reads a snapshot's Parquet files as the table's rows, and checks them against its log."""

import json
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import FIELD_ID, Flags, from_numpy, plain_type, with_children
from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.parquet.decoding import LEAST_BUDGET
from microagg_dist.readers.interface import Description, Part, Request
from microagg_dist.readers.lakehouse.snapshot import STORED_NAMES, WAY_OUT, DataFile, Snapshot
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.parquet.footers import read_footer
from microagg_dist.readers.table import Source, assemble_source


class Table(NamedTuple):
    """What a task needs to know of a snapshot, besides its own file."""

    title: str
    root: str
    schema: pa.Schema

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Table":
        return cls(snapshot.title, snapshot.root.root, snapshot.schema)


class _Measured(NamedTuple):
    rows: int  # without the deleted ones
    row_bytes: int
    least_budget: int


def describe_snapshot(request: Request, detected: dict[str, Any]) -> Description:
    """One part for each data file."""
    snapshot = request.listing.snapshot
    assert snapshot is not None
    table = Table.of(snapshot)
    schema = _plain_schema(table.schema)
    if not snapshot.files:
        return Description([Part(0, schema, 0, 8, partial(iter, ()))], detected=detected)
    deleted = snapshot.read_deleted()
    measured = snapshot.root.each(partial(_measure, table, deleted), snapshot.files)
    budget = request.reading_budget(max(one.least_budget for one in measured))
    parts = []
    for file, own in zip(snapshot.files, measured, strict=True):
        batches = partial(_batches, table, file, deleted.get(file.location), budget)
        parts.append(Part(0, schema, own.rows, own.row_bytes, batches))
    return Description(parts, detected=detected)


def pack_deleted(deleted: Flags) -> bytes:
    """A flag for each row of a file, small enough to travel with its task."""
    return zlib.compress(np.packbits(deleted).tobytes())


def unpack_deleted(packed: bytes, rows: int) -> Flags:
    """The flags that were packed can end at the last deleted row."""
    return np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=rows).view(bool)


def read_columns(table: Table, file: DataFile, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Some columns of a Parquet file of the table, under the names that it stores."""
    with _hiding_folders(table, file):
        source = _open(table, file)
        if not set(names) <= set(source.reader.schema.names):
            raise _damaged(table, file, "lacks a column that it must have")
        yield from _read(source, names, max(source.reader.least_budget, LEAST_BUDGET))


def _measure(table: Table, deleted: Mapping[str, bytes], file: DataFile) -> _Measured:
    with _hiding_folders(table, file):
        source = _open(table, file)
        _match_columns(table, file, source.reader.schema)
    rows = source.rows
    if file.location in deleted:
        rows -= int(unpack_deleted(deleted[file.location], rows).sum())
    row_bytes = source.files[0].row_bytes + 8 * len(file.constants)
    return _Measured(rows, row_bytes, source.reader.least_budget)


def _batches(
    table: Table, file: DataFile, deleted: bytes | None, budget: int
) -> Iterator[pa.RecordBatch]:
    schema = _plain_schema(table.schema)
    with _hiding_folders(table, file):
        source = _open(table, file)
        stored = _match_columns(table, file, source.reader.schema)
        kept = None if deleted is None else ~unpack_deleted(deleted, source.rows)
        start = 0
        for batch in _read(source, [field.name for field in stored.values()], budget):
            rows = batch.num_rows
            arrays = [
                _converted(table, batch, stored[field.name], field)
                if field.name in stored
                else _constant(file, field, rows)
                for field in schema
            ]
            whole = pa.RecordBatch.from_arrays(arrays, schema=schema)
            yield whole if kept is None else whole.filter(from_numpy(kept[start : start + rows]))
            start += rows


def _read(source: Source, names: Sequence[str], budget: int) -> Iterator[pa.RecordBatch]:
    file = source.files[0]
    return source.reader.read(file.row_groups(0, len(file.group_rows)), names, budget)


def _open(table: Table, file: DataFile) -> Source:
    entry = file.folder.stat(file.name)
    if entry is None:
        raise InputError(
            f"{file.folder.label(file.name)} belongs to the {table.title}, but is not there. "
            "Restore it, or repair the table. A vacuum deletes the files of earlier versions."
        )
    if entry.size != file.size:
        raise _damaged(table, file, f"has {entry.size:,} bytes, and the log says {file.size:,}")
    info = read_footer(file.folder, entry, "us")  # a table's INT96 timestamps are microseconds
    listing = Listing(file.folder, (entry,), "parquet")
    source = assemble_source(listing, [info], required=(), protected=(), dropped=())
    if file.rows not in (None, source.rows):
        raise _damaged(table, file, f"has {source.rows:,} rows, and the log says {file.rows:,}")
    return source.in_int96_unit("us")


def _damaged(table: Table, file: DataFile, problem: str) -> InputError:
    return InputError(
        f"The {table.title} is damaged: {file.folder.label(file.name)} {problem}. Restore the "
        "file, or repair the table."
    )


@contextmanager
def _hiding_folders(table: Table, file: DataFile) -> Iterator[None]:
    """A file's folders are named after values of the partition columns, which may be secret."""
    try:
        yield
    except MicroaggError as error:
        if file.folder.root != table.root:
            folders = file.folder.root.removeprefix(f"{table.root}/").lstrip("/")
            error.args = (re.sub(rf"(?<!\w){re.escape(folders)}/", "*/", str(error)),)
        raise


# From a file's columns to the table's


def _match_columns(table: Table, file: DataFile, in_file: pa.Schema) -> dict[str, pa.Field]:
    """For each column that the file stores: the table's type, under the file's names."""
    has_ids = any(_id_of(field) is not None for field in in_file)
    if not has_ids and not any(_names_of(field) for field in table.schema):
        raise InputError(
            f"The {table.title} finds its columns by their field ids, but "
            f"{file.folder.label(file.name)} has none. {WAY_OUT}"
        )
    stored = _match_fields(list(table.schema), list(in_file), has_ids)
    for field in table.schema:
        if not field.nullable and field.name not in stored and field.name not in file.constants:
            raise _damaged(table, file, f"lacks the required column {field.name!r}")
    return stored


def _match_fields(
    fields: Sequence[pa.Field], in_file: Sequence[pa.Field], has_ids: bool
) -> dict[str, pa.Field]:
    by_id = {_id_of(field): field for field in in_file}
    by_name = {field.name: field for field in in_file}
    stored = {}
    for field in fields:
        if has_ids and _id_of(field) is not None:
            own = by_id.get(_id_of(field))
        else:
            own = next((by_name[name] for name in _names_of(field) if name in by_name), None)
        if own is not None:
            kind = _stored_type(field.type, plain_type(own.type), has_ids)
            stored[field.name] = pa.field(own.name, kind, field.nullable)
    return stored


def _stored_type(kind: pa.DataType, in_file: pa.DataType, has_ids: bool) -> pa.DataType:
    if pa.types.is_struct(kind) and pa.types.is_struct(in_file):
        stored = _match_fields(list(kind), list(in_file), has_ids)
        # A cast fills a field that the file lacks with nulls. Its name must match no other there.
        unused = "_" * max((len(field.name) for field in in_file), default=0)
        return pa.struct(
            stored.get(field.name, _plain_field(field).with_name(unused + field.name))
            for field in kind
        )
    if pa.types.is_map(kind) and pa.types.is_map(in_file):
        parts = iter([in_file.key_type, in_file.item_type])
    elif pa.types.is_list(kind) and hasattr(in_file, "value_field"):
        parts = iter([in_file.value_type])
    elif kind.num_fields and not pa.types.is_null(in_file):
        return pa.null()  # no cast reaches it, so the file is refused
    else:
        return with_children(kind, _plain_field)

    def as_stored(part: pa.Field) -> pa.Field:
        stored_type = _stored_type(part.type, plain_type(next(parts)), has_ids)
        return pa.field(part.name, stored_type, part.nullable)

    return with_children(kind, as_stored)


def _converted(table: Table, batch: pa.RecordBatch, stored: pa.Field, field: pa.Field) -> pa.Array:
    """The cast widens types and matches nested fields by their stored names; the view renames."""
    array = batch[stored.name]
    with suppress(pa.ArrowException):  # its message can quote a value
        widened = array.cast(stored.type)
        return widened if stored.type == field.type else widened.view(field.type)
    raise InputError(
        f"A file of the {table.title} has column {field.name!r} as {array.type}, which is not "
        f"the table's {field.type}. {WAY_OUT}"
    )


def _constant(file: DataFile, field: pa.Field, rows: int) -> pa.Array:
    """A partition's value, or that of a column which was added after the file was written."""
    value = file.constants.get(field.name)
    if value is None or not value.is_valid:
        return pa.nulls(rows, field.type)
    return pa.repeat(value.cast(plain_type(field.type)), rows).cast(field.type)


def _id_of(field: pa.Field) -> int | None:
    text = (field.metadata or {}).get(FIELD_ID)
    return None if text is None else int(text)


def _names_of(field: pa.Field) -> list[str]:
    return list(json.loads(field.metadata[STORED_NAMES]))


def _plain_schema(schema: pa.Schema) -> pa.Schema:
    return pa.schema(map(_plain_field, schema))


def _plain_field(field: pa.Field) -> pa.Field:
    return pa.field(field.name, with_children(field.type, _plain_field), field.nullable)
