"""What passes into a release beside a column's values: its type, and no free text.

Metadata and unused dictionary entries can hold anything that was ever in the table. Two keys in a
field's metadata tell the writer what its Arrow type cannot: that its timestamps are stored as
INT96, and that its levels are to be other than those in the input's files.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import (
    ENUM_KEYS,
    FIELD_ID,
    POLARS_KEYS,
    TYPE_KEYS,
    Flags,
    binaries,
    dictionary_columns,
    from_values,
    has_dictionary,
    has_levels,
    integers,
    stored_values,
    take,
    validity,
    with_children,
)
from microagg_dist.notices import Kind, Notice

# From pyarrow 27 on, pages are of version 2 unless asked otherwise, and not every reader has those.
PAGE_OPTIONS: dict[str, Any] = {"data_page_version": "1.0", "write_page_checksum": True}

_INT96 = b"microagg:int96"
_LEVELS = b"microagg:levels"
_DECODED_AS = {"VARIANT": "a struct of bytes", "TIME in UTC": "a time without a zone"}


def clean_field(field: pa.Field) -> pa.Field:
    """The field with only the metadata that describes its type, at any depth."""
    keys = TYPE_KEYS if pa.types.is_dictionary(field.type) else TYPE_KEYS - POLARS_KEYS
    kept = {key: value for key, value in (field.metadata or {}).items() if key in keys}
    return pa.field(
        field.name, with_children(field.type, clean_field), field.nullable, kept or None
    )


def verbatim_field(field: pa.Field) -> pa.Field:
    """The field with all its metadata, but for what an earlier release told its writer."""
    stale = {_INT96, _LEVELS, *(() if pa.types.is_dictionary(field.type) else POLARS_KEYS)}
    kept = {key: value for key, value in (field.metadata or {}).items() if key not in stale}
    return pa.field(field.name, field.type, field.nullable, kept or None)


def protected_field(field: pa.Field, kind: pa.DataType, nullable: bool) -> pa.Field:
    field_id = {key: value for key, value in (field.metadata or {}).items() if key == FIELD_ID}
    return pa.field(field.name, kind, field.nullable or nullable, field_id or None)


def as_int96(field: pa.Field) -> pa.Field:
    """pyarrow writes all of a file's timestamps as INT96 or none, so this must be asked of all."""
    return field.with_metadata((field.metadata or {}) | {_INT96: b"true"})


def with_new_levels(field: pa.Field, levels: Sequence[bytes]) -> pa.Field:
    """The ordered category, to be written with these levels whatever the input's files have."""
    metadata = dict(field.metadata or {})
    listed = b"".join(b"%d;%s" % (len(level), level) for level in levels)  # as Polars lists them
    keys = [_LEVELS, *(key for key in ENUM_KEYS if key in metadata)]
    return field.with_metadata(metadata | dict.fromkeys(keys, listed))


def has_new_levels(field: pa.Field) -> bool:
    """If so, the column cannot be copied as bytes."""
    return _LEVELS in (field.metadata or {})


def enum_levels(field: pa.Field) -> list[bytes]:
    """Those that Polars lists for an Enum. There are none for any other field."""
    metadata = field.metadata or {}
    return _parse_levels(next((metadata[key] for key in ENUM_KEYS if key in metadata), b""))


def _parse_levels(listed: bytes) -> list[bytes]:
    levels = []
    start = 0
    while (end := listed.find(b";", start)) > 0 and listed[start:end].isdigit():
        start = end + 1 + int(listed[start:end])
        levels.append(listed[end + 1 : start])
    return levels


def writer_options(schema: pa.Schema, repetitive: Sequence[str]) -> dict[str, Any]:
    """What a `ParquetWriter` needs to keep the schema's types. `repetitive` get a dictionary."""
    return PAGE_OPTIONS | {
        "use_dictionary": dictionary_columns(schema, repetitive),
        "use_deprecated_int96_timestamps": any(_INT96 in (f.metadata or {}) for f in schema),
    }


def lost_type_warnings(parquet_types: Mapping[str, str], decoded: Collection[str]) -> list[Notice]:
    """For the decoded columns that have a Parquet type which Arrow lacks."""
    return [
        Notice(
            Kind.CHANGED_TYPE,
            f"Column {name!r} has Parquet's type {kind}, which is lost where the column cannot be "
            f"copied as it is, so the release has it as {_DECODED_AS.get(kind, 'plain bytes')}. "
            "To keep it, give the input's files the same types and large row groups.",
        )
        for name, kind in parquet_types.items()
        if name in decoded
    ]


def compact(
    column: pa.ChunkedArray, field: pa.Field | None = None, sort: bool = False
) -> pa.ChunkedArray:
    """The column with only those dictionary entries that its rows use, sorted or in their order.

    An ordered category or an Enum keeps all its levels.
    """
    field = field if field is not None else pa.field("", column.type)
    if has_new_levels(field):
        levels = _parse_levels(field.metadata[_LEVELS])
        entries = binaries(levels).cast(field.type.value_type)
        codes = {level: code for code, level in enumerate(levels)}
        chunks = [_recoded(chunk, codes, entries) for chunk in column.chunks]
        return pa.chunked_array(chunks, column.type)
    if pa.types.is_dictionary(column.type):
        whole = column.unify_dictionaries().combine_chunks()
        return pa.chunked_array([_compact(whole, field, sort)])
    if not has_dictionary(column.type):
        return column
    return pa.chunked_array([_compact(chunk, field, sort) for chunk in column.chunks], column.type)


def _recoded(array: pa.Array, codes: Mapping[bytes, int], entries: pa.Array) -> pa.Array:
    # An entry that is not among the new levels is one that no row uses.
    old = array.dictionary.cast(pa.large_binary()).to_pylist()
    return _with_entries(array, np.array([*(codes.get(level, 0) for level in old), 0]), entries)


def _with_entries(array: pa.Array, new_codes: NDArray[Any], entries: pa.Array) -> pa.Array:
    kind = array.type
    valid = validity(array.indices)
    codes = np.where(valid, stored_values(array.indices, str(kind.index_type)), 0)
    indices = from_values(new_codes[codes].astype(codes.dtype), kind.index_type, valid)
    return pa.DictionaryArray.from_arrays(indices, entries, ordered=kind.ordered, safe=False)


def used_entries(array: pa.Array) -> Flags:
    """For each entry of the array's dictionary, whether a row has it."""
    codes = stored_values(array.indices, str(array.type.index_type))[validity(array.indices)]
    return np.bincount(codes.astype(np.int64), minlength=len(array.dictionary)) > 0


def _compact(array: pa.Array, field: pa.Field, sort: bool) -> pa.Array:
    kind = array.type
    if not has_dictionary(kind) or has_levels(field):
        return array
    if isinstance(array, pa.ExtensionArray):
        storage = _compact(array.storage, field.with_type(kind.storage_type), sort)
        return pa.ExtensionArray.from_storage(kind, storage)
    if pa.types.is_dictionary(kind):
        kept = np.flatnonzero(used_entries(array))
        if sort:
            import pyarrow.compute as pc  # which a run need not load

            kept = kept[integers(pc.sort_indices(take(array.dictionary, kept)))]
        new_codes = np.zeros(len(array.dictionary) + 1, np.int64)
        new_codes[kept] = np.arange(len(kept))
        return _with_entries(array, new_codes, take(array.dictionary, kept))
    # Taking every row leaves the children with only what these rows refer to, from offset 0.
    array = take(array, np.arange(len(array)))
    children = array.flatten() if pa.types.is_struct(kind) else [array.values]
    children = [_compact(child, field.type.field(at), sort) for at, child in enumerate(children)]
    own = array.buffers()[: kind.num_buffers]
    return pa.Array.from_buffers(kind, len(array), own, children=children)
