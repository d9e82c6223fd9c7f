"""What Spark records in a footer: its own schema, and the calendar of its dates.

Spark prefers that schema to Parquet's, which cannot tell its intervals from integers or its vectors
from structs. Each field in it can also carry a comment and any other metadata.
"""

import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

KEY = b"org.apache.spark.sql.parquet.row.metadata"
_CALENDAR_KEYS = [
    b"org.apache.spark." + name
    for name in (b"version", b"legacyDateTime", b"legacyINT96", b"timeZone")
]
_TYPE_KEYS = ("__CHAR_VARCHAR_TYPE_STRING", "__COLLATIONS", "parquet.field.id")
_NAMES = {pa.float64(): "double", pa.int64(): "long", pa.int32(): "integer", pa.string(): "string"}


def annotated_columns(schema: pa.Schema) -> set[str]:
    """The columns with metadata that describes no type."""
    fields = _fields(schema).items()
    return {name for name, own in fields if any(key not in _TYPE_KEYS for key in _keys(own))}


def for_release(
    source: pa.Schema, stored: pa.Schema, protected: Collection[str], verbatim: set[str]
) -> dict[bytes, bytes]:
    """Spark's record for the stored columns. Those in `verbatim` keep all their metadata."""
    metadata = source.metadata or {}
    known = _fields(source)
    calendar = {key: metadata[key] for key in _CALENDAR_KEYS if key in metadata}
    fields = []
    for field in stored if known else ():
        own = known.get(field.name)
        has_new_type = field.name in protected and field.type != source.field(field.name).type
        if own is None or has_new_type:
            if (kind := _type_name(field.type)) is None:
                return calendar  # Spark then goes by Parquet's types.
            own = {"name": field.name, "type": kind, "metadata": {}}
        own = own if field.name in verbatim else _types_only(own)
        fields.append(own | {"nullable": field.nullable})
    record = json.dumps({"type": "struct", "fields": fields}).encode()
    return calendar | ({KEY: record} if fields else {})


def _type_name(kind: pa.DataType) -> str | None:
    if pa.types.is_decimal(kind) and kind.precision <= 38:
        return f"decimal({kind.precision},{kind.scale})"
    return _NAMES.get(kind)


def _types_only(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_types_only, node))
    if not isinstance(node, dict):
        return node
    clean = {key: _types_only(value) for key, value in node.items() if key != "metadata"}
    if isinstance(notes := node.get("metadata"), dict):
        clean["metadata"] = {key: notes[key] for key in _TYPE_KEYS if key in notes}
    return clean


def _keys(node: Any) -> Iterator[str]:
    """Those of the metadata of a field and of the fields inside it."""
    if isinstance(node, dict) and isinstance(node.get("metadata"), dict):
        yield from node["metadata"]
    for child in node.values() if isinstance(node, dict) else node:
        if isinstance(child, dict | list):
            yield from _keys(child)


def _fields(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    with suppress(KeyError, TypeError, ValueError, RecursionError):
        return {own["name"]: own for own in json.loads((schema.metadata or {})[KEY])["fields"]}
    return {}
