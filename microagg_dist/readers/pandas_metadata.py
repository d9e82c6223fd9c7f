"""What pandas records in a footer: which columns are its index, and their dtypes.

A release gets a new record, built from the entries that describe types and no others.
"""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

KEY = b"pandas"
_COLUMN_KEYS = ("name", "field_name", "pandas_type", "numpy_type")
_DTYPE_KEYS = ("name", "pandas_type", "numpy_type")
_NULLABLE = re.compile(r"U?Int\d|u?int\d+\[pyarrow\]")
_TYPE_DETAILS = ("timezone", "ordered", "num_categories", "precision", "scale", "encoding")


def stored_index(schemas: Iterable[pa.Schema]) -> dict[str, str | None]:
    """The index's name for each field that holds a level of an index, in any of the schemas."""
    found: dict[str, str | None] = {}
    for schema in schemas:
        notes = _parse(schema)
        names = {_field_name(column): column.get("name") for column in notes.get("columns", ())}
        for level in _stored_levels(notes):
            if level in schema.names and found.get(level) is None:
                name = names.get(level)
                found[level] = None if name is None or name == _unnamed(level) else str(name)
    return found


def shared(schemas: Sequence[pa.Schema], fields: Sequence[pa.Field]) -> dict[bytes, bytes]:
    """A record that is true of all the files, read as `fields`. Empty if none has a record.

    It leaves out each column on which they differ, and pandas then goes by the Arrow type.
    """
    records = list(map(_parse, schemas))
    if not any(records):
        return {}
    files = [
        (schema, {_field_name(column): column for column in record.get("columns", ())})
        for schema, record in zip(schemas, records, strict=True)
    ]
    columns = [entry for field in fields if (entry := _shared_entry(field, files))]
    record = next(filter(None, records)) | {"columns": columns}
    levels = _stored_levels(record)
    has_one_index = all(_stored_levels(other) == levels for other in records)
    if not has_one_index or not set(levels) <= set(map(_field_name, columns)):
        record["index_columns"] = []
    return {KEY: json.dumps(record).encode()}


def _shared_entry(
    field: pa.Field, files: Sequence[tuple[pa.Schema, dict[str, dict[str, Any]]]]
) -> dict[str, Any] | None:
    entries = [described[field.name] for _, described in files if field.name in described]
    if not entries:
        return None
    places = [(schema, schema.get_field_index(field.name)) for schema, _ in files]
    keeps_type = all(at >= 0 and schema.field(at).type == field.type for schema, at in places)
    dtypes = {str([entry.get(key) for key in _DTYPE_KEYS]) for entry in entries}
    if keeps_type and len(entries) == len(files) and len(dtypes) == 1:
        return entries[0]
    if not pa.types.is_integer(field.type):
        return None
    # pandas reads plain integers with nulls as floats, in which large identifiers collide.
    is_absent = any(at < 0 or schema.field(at).type == pa.null() for schema, at in places)
    if is_absent or any(_NULLABLE.match(str(entry.get("numpy_type"))) for entry in entries):
        nullable = str(field.type).capitalize().replace("Uint", "UInt")
        return entries[0] | _dtype(field.type) | {"numpy_type": nullable}
    return None


def range_name(schema: pa.Schema) -> str | None:
    """That of a RangeIndex, which is data if it has one. pandas stores no column for it."""
    match _parse(schema).get("index_columns"):
        case [{"kind": "range", "name": name}] if name is not None:
            return str(name)
    return None


def has_column_levels(schema: pa.Schema) -> bool:
    """Whether the columns' names are a MultiIndex."""
    levels = _parse(schema).get("column_indexes")
    return isinstance(levels, list) and len(levels) > 1


def has_attributes(schema: pa.Schema) -> bool:
    return bool(_parse(schema).get("attributes"))


def without_row_range(schema: pa.Schema) -> pa.Schema:
    """The schema without the rows of a RangeIndex, which fit one file in its own order.

    A named one stays as an empty range, which pandas passes over, so that a warning can name it.
    """
    notes = _parse(schema)
    if not notes:
        return schema
    name = range_name(schema)
    empty = [{"kind": "range", "name": name, "start": 0, "stop": 0, "step": 1}] if name else []
    notes["index_columns"] = _stored_levels(notes) or empty
    return schema.with_metadata(schema.metadata | {KEY: json.dumps(notes).encode()})


def for_release(
    source: pa.Schema, stored: pa.Schema, protected: Iterable[str]
) -> dict[bytes, bytes]:
    """Enough of the source's record for pandas to restore the index and the columns' dtypes."""
    notes = _parse(source)
    names = set(stored.names)
    protected = set(protected)
    with suppress(KeyError, TypeError, AttributeError):
        columns = []
        for column in notes["columns"]:
            if (name := column["field_name"]) in names:
                kind = stored.field(name).type
                # pandas' count of a protected column's categories is a fact about its originals.
                is_stale = name in protected and column["pandas_type"] == "categorical"
                is_stale |= kind != source.field(name).type
                columns.append(_entry(column) | (_dtype(kind) if is_stale else {}))
        index = [level for level in _stored_levels(notes) if level in names]
        # pandas parses every column's name by these levels, and fails on one that came later.
        is_whole = {_field_name(column) for column in notes["columns"]} >= set(source.names)
        levels = [_entry(level) for level in notes.get("column_indexes", ()) if is_whole]
        record = {"index_columns": index, "column_indexes": levels, "columns": columns}
        return {KEY: json.dumps(record | {"pandas_version": "2.0.0"}).encode()}
    return {}


def _entry(column: dict[str, Any]) -> dict[str, Any]:
    details = column.get("metadata") or {}
    kept = {key: details[key] for key in _TYPE_DETAILS if key in details}
    return {key: column[key] for key in _COLUMN_KEYS} | {"metadata": kept or None}


def _dtype(kind: pa.DataType) -> dict[str, Any]:
    """How pandas describes a type that a release gave a column."""
    details: dict[str, Any] | None = None
    if pa.types.is_decimal(kind):
        names = ("decimal", "object")
        details = {"precision": kind.precision, "scale": kind.scale}
    elif pa.types.is_timestamp(kind):
        names = ("datetimetz" if kind.tz else "datetime", f"datetime64[{kind.unit}]")
        details = {"timezone": kind.tz} if kind.tz else None
    elif pa.types.is_floating(kind):
        names = (f"float{kind.bit_width}",) * 2
    else:
        names = (str(kind) if pa.types.is_integer(kind) else "object",) * 2
    return {"pandas_type": names[0], "numpy_type": names[1], "metadata": details}


def _parse(schema: pa.Schema) -> dict[str, Any]:
    """The notes; empty if there are none, or not in the shape that pandas writes."""
    try:
        notes: dict[str, Any] = json.loads((schema.metadata or {})[KEY])
        columns = notes["columns"]
        levels = notes["index_columns"]
    except (KeyError, TypeError, ValueError, RecursionError):
        return {}
    if not isinstance(columns, list) or not isinstance(levels, list):
        return {}
    return notes if all(isinstance(column, dict) for column in columns) else {}


def _field_name(column: dict[str, Any]) -> str:
    return str(column.get("field_name", column.get("name")))


def _unnamed(level: str) -> str | None:
    return level if level.startswith("__index_level_") else None


def _stored_levels(notes: dict[str, Any]) -> list[str]:
    return [level for level in notes.get("index_columns", ()) if isinstance(level, str)]
