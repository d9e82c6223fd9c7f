"""Arrow can hold columns that Parquet cannot store. A frame's are converted or refused by name."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from microagg_dist.columns.arrays import from_values, has_dictionary, texts, validity
from microagg_dist.columns.frames import is_bands
from microagg_dist.errors import InputError

_MAX_DEPTH = 60  # an Arrow stream, in which rows go to the work folder, has little more


class StorableColumns:
    """Brings batches of one schema to `schema`, which Parquet can store."""

    def __init__(self, schema: pa.Schema, unread: Collection[str]) -> None:
        fields = [_storable_field(field, field.name in unread) for field in schema]
        self.schema = pa.schema(fields, schema.metadata)
        self.bands = [field.name for field in schema if is_bands(field.type)]
        self._to_convert = [
            place
            for place, (old, new) in enumerate(zip(schema.types, self.schema.types, strict=True))
            if old != new or has_dictionary(old)
        ]

    def convert(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        if not self._to_convert:
            return batch
        columns = batch.columns
        for place in self._to_convert:
            columns[place] = _converted(columns[place], self.schema.field(place))
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)


def check_depth(field: pa.Field, what: str) -> None:
    """Raises InputError if an Arrow stream cannot hold the column. `what` needs that."""
    if _depth(field.type) > _MAX_DEPTH:
        raise InputError(
            f"Column {field.name!r} is nested more than {_MAX_DEPTH} levels deep, the limit for "
            f"{what}. Convert it to JSON text, or leave it out with --drop."
        )


def _depth(kind: pa.DataType) -> int:
    return max((1 + _depth(kind.field(place).type) for place in range(kind.num_fields)), default=0)


def _storable_field(field: pa.Field, is_unread: bool) -> pa.Field:
    kind = field.type
    if is_unread and _depth(kind) > _MAX_DEPTH:
        return pa.field(field.name, pa.null())
    check_depth(field, "a table in memory")
    if is_bands(kind):
        kind = pa.dictionary(kind.index_type, pa.string(), kind.ordered)
    elif pa.types.is_dictionary(kind) and not _has_plain_entries(kind):
        kind = kind.value_type
    # An extension type has no hash, but its bytes have.
    if _can_store(pa.schema([("", kind)]).serialize().to_pybytes()):
        return field.with_type(kind)
    if is_unread:
        return pa.field(field.name, pa.null())
    raise InputError(
        f"Column {field.name!r} has the type {field.type}, which Parquet cannot store. Convert it, "
        "or leave it out with --drop."
    )


def _has_plain_entries(kind: pa.DictionaryType) -> bool:
    entries = kind.value_type
    return not (pa.types.is_nested(entries) or isinstance(entries, pa.BaseExtensionType))


@lru_cache(maxsize=256)
def _can_store(serialized_schema: bytes) -> bool:
    try:
        schema = pa.ipc.read_schema(pa.py_buffer(serialized_schema))
        pq.ParquetWriter(pa.MockOutputStream(), schema).close()
    except (pa.ArrowException, OSError):
        return False
    return True


def _converted(array: pa.Array, field: pa.Field) -> pa.Array:
    if pa.types.is_null(field.type):
        return pa.nulls(len(array))
    if not pa.types.is_dictionary(array.type):
        if _has_null_entry(array):
            raise InputError(
                f"Column {field.name!r} holds a dictionary with a null entry, which Parquet cannot "
                "store inside another type. Decode that dictionary first."
            )
        return array
    if not pa.types.is_dictionary(field.type):
        return array.dictionary_decode()
    entries = _labels(array.dictionary) if is_bands(array.type) else array.dictionary
    indices = array.indices
    if entries.null_count:  # Parquet has null rows, but no null entry
        is_kept = validity(entries)
        new_codes = (np.cumsum(is_kept) - 1).astype(str(indices.type))
        indices = from_values(new_codes, indices.type, is_kept).take(indices)
        entries = entries.drop_null()
    return pa.DictionaryArray.from_arrays(indices, entries, ordered=field.type.ordered, safe=False)


def _labels(intervals: pa.ExtensionArray) -> pa.Array:
    """As pandas prints them, such as (0, 10]."""
    opening = "[" if intervals.type.closed in ("left", "both") else "("
    closing = "]" if intervals.type.closed in ("right", "both") else ")"
    bounds = intervals.storage.to_pylist()
    return texts(f"{opening}{one['left']}, {one['right']}{closing}" for one in bounds)


def _has_null_entry(array: pa.Array) -> bool:
    if isinstance(array, pa.ExtensionArray):
        return _has_null_entry(array.storage)
    if not has_dictionary(array.type):
        return False
    if pa.types.is_dictionary(array.type):
        return bool(array.dictionary.null_count)
    is_struct = pa.types.is_struct(array.type)
    return any(map(_has_null_entry, array.flatten() if is_struct else [array.values]))
