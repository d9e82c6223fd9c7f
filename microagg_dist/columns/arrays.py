"""Converts between Arrow, NumPy and Python without importing pandas.

Where pandas is installed, `pa.array`, `pa.scalar` and `Array.to_numpy` import it, which costs
every process about a quarter of a second and 40 to 60 MB. So the conversions here go by the
arrays' buffers, and the rest of the package calls these. They use only Arrow's documented memory
layout. The fallback is pyarrow's own conversions: each function could be a call of one of those
three, with the same results.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from microagg_dist.columns.labels import missing_tags, tagged_missing

Flags = NDArray[np.bool_]
_NAN_OF_TAG = np.array([np.nan, *(tagged_missing(chr(tag)) for tag in range(1, ord("z") + 1))])
ENUM_KEYS = (b"_PL_ENUM_VALUES2", b"_PL_ENUM_VALUES")  # where Polars lists the levels of an Enum
FIELD_ID = b"PARQUET:field_id"
EXTENSION_KEYS = (b"ARROW:extension:name", b"ARROW:extension:metadata")
POLARS_KEYS = frozenset({*ENUM_KEYS, b"_PL_CATEGORICAL2", b"_PL_CATEGORICAL"})
TYPE_KEYS = POLARS_KEYS | {FIELD_ID, *EXTENSION_KEYS}  # the field metadata that describes a type


def plain(array: pa.Array) -> pa.Array:
    """The same values without a dictionary or an extension type around them."""
    if isinstance(array, pa.ExtensionArray):
        return plain(array.storage)
    return plain(array.dictionary_decode()) if pa.types.is_dictionary(array.type) else array


def plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type)
    return plain_type(kind.value_type) if pa.types.is_dictionary(kind) else kind


def has_dictionary(kind: pa.DataType) -> bool:
    """Whether the type is a dictionary or holds one, at any depth."""
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    children = (kind.field(index).type for index in range(kind.num_fields))
    return pa.types.is_dictionary(kind) or any(map(has_dictionary, children))


def has_levels(field: pa.Field) -> bool:
    """Whether it is an ordered category or an Enum, whose entries are part of its type."""
    is_enum = any(key in (field.metadata or {}) for key in ENUM_KEYS)
    return bool(pa.types.is_dictionary(field.type) and (field.type.ordered or is_enum))


def nested_fields(field: pa.Field) -> list[pa.Field]:
    """The field and all those inside it, at any depth."""
    kind = field.type.storage_type if isinstance(field.type, pa.BaseExtensionType) else field.type
    return [field, *(x for at in range(kind.num_fields) for x in nested_fields(kind.field(at)))]


def dictionary_columns(schema: pa.Schema, wanted: Sequence[str]) -> list[str] | bool:
    """A Parquet writer's `use_dictionary`. Levels are stored nowhere but in dictionary pages."""
    if any(has_levels(inner) for field in schema for inner in nested_fields(field)[1:]):
        return True
    return [*wanted, *(field.name for field in schema if has_levels(field))] or False


def stored_values(array: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    """A view of a fixed-width array's values. What lies under a null is arbitrary."""
    kind = np.dtype(dtype)
    if not len(array):
        return np.empty(0, kind)
    return np.frombuffer(array.buffers()[1], kind, len(array), array.offset * kind.itemsize)


def bits(array: pa.Array, buffer: int) -> Flags:
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)[array.offset // 8 :]
    skipped = array.offset % 8
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def flags(array: pa.Array) -> Flags:
    """The values of a boolean array without nulls."""
    return bits(array, 1)


def integers(array: pa.Array) -> NDArray[np.int64]:
    """The values of an array without nulls."""
    return stored_values(array.cast(pa.int64()), np.int64)


def validity(array: pa.Array) -> Flags:
    if array.null_count in (0, len(array)):
        return np.full(len(array), not array.null_count)
    return bits(array, 0)


def from_values(values: NDArray[Any], kind: pa.DataType, valid: Flags | None = None) -> pa.Array:
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values).view(np.uint8))
    return pa.Array.from_buffers(kind, len(values), [bitmap, data])


def from_numpy(values: NDArray[Any]) -> pa.Array:
    data = np.packbits(values, bitorder="little") if values.dtype == np.bool_ else values
    buffers = [None, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def texts(items: Iterable[str]) -> pa.Array:
    return binaries([item.encode() for item in items]).view(pa.string())


def binaries(items: Sequence[bytes]) -> pa.Array:
    offsets = np.cumsum([0, *map(len, items)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(items))]
    return pa.Array.from_buffers(pa.binary(), len(items), buffers)


def scalar(text: str | None, kind: pa.DataType) -> pa.Scalar:
    """The value that the text spells, in this type. None gives a null."""
    if text is None:
        return pa.nulls(1, kind)[0]
    if kind in (pa.int32(), pa.int64()):
        return from_values(np.array([int(text)], str(kind)), kind)[0]
    array = texts([text])
    return (array if kind == array.type else array.cast(kind))[0]  # a cast loads pyarrow.compute


def can_be_key(kind: pa.DataType) -> bool:
    return not pa.types.is_nested(plain_type(kind))


def key_bytes(array: pa.Array) -> tuple[NDArray[np.uint8], NDArray[np.int64], Flags]:
    """Each row's value as bytes that are equal when the values are: data, offsets, validity."""
    array = plain(array)
    kind = array.type
    valid = validity(array)
    values: NDArray[Any]
    if array.null_count == len(array):
        values = np.zeros(len(array), np.uint8)
    elif pa.types.is_boolean(kind):
        values = bits(array, 1)
    elif pa.types.is_floating(kind):
        with np.errstate(invalid="ignore"):
            values = stored_values(array, f"f{kind.byte_width}").astype(np.float64) + 0.0
        if (nans := np.isnan(values)).any():  # one zero, and one NaN for each kind of missing value
            values[nans] = _NAN_OF_TAG[missing_tags(values[nans])]
    elif pa.types.is_primitive(kind) or isinstance(kind, pa.FixedSizeBinaryType):
        values = stored_values(array, f"V{kind.byte_width}")
    else:
        array = array.cast(pa.large_binary())
        offsets = np.frombuffer(array.buffers()[1], np.int64, len(array) + 1, array.offset * 8)
        return np.frombuffer(array.buffers()[2] or b"", np.uint8).copy(), offsets.copy(), valid
    return values.view(np.uint8).copy(), np.arange(len(array) + 1) * values.itemsize, valid


def take(column: pa.Array | pa.ChunkedArray, rows: NDArray[np.intp]) -> Any:
    """Arrow cannot take from string and binary views, so those go by way of their plain form."""
    indices = from_values(rows, pa.int64())
    kind = _without_views(column.type)
    return (
        column.take(indices)
        if kind == column.type
        else column.cast(kind).take(indices).cast(column.type)
    )


def _without_views(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return pa.large_string() if pa.types.is_string_view(kind) else pa.large_binary()
    return with_children(kind, lambda field: field.with_type(_without_views(field.type)))


def with_children(kind: pa.DataType, change: Callable[[pa.Field], pa.Field]) -> pa.DataType:
    if pa.types.is_struct(kind):
        return pa.struct([change(field) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(change(kind.key_field), change(kind.item_field), kind.keys_sorted)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(change(kind.value_field), kind.list_size)
    for is_kind, make in (
        (pa.types.is_list, pa.list_),
        (pa.types.is_large_list, pa.large_list),
        (pa.types.is_list_view, pa.list_view),
        (pa.types.is_large_list_view, pa.large_list_view),
    ):
        if is_kind(kind):
            return make(change(kind.value_field))
    return kind
