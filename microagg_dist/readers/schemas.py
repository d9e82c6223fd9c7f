"""One schema for files whose schemas have drifted."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
from pyarrow import types

from microagg_dist.columns import labels
from microagg_dist.columns.arrays import EXTENSION_KEYS, TYPE_KEYS, nested_fields
from microagg_dist.errors import InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers import geo_metadata, pandas_metadata, spark_metadata

_OWN_PREFIX = b"microagg"
# These begin the keys that are carried over, or that tell only how a file was written.
_KNOWN_TABLE_KEYS = (
    *(_OWN_PREFIX, pandas_metadata.KEY, geo_metadata.KEY, b"org.apache.spark.", b"ARROW:"),
    *(b"duckdb.", b"writer.", b"parquet.", b"iceberg.schema", b"content_defined_chunking"),
)


class Layout(NamedTuple):
    """A schema that some of the files have, with the first of them to name in messages."""

    label: str
    schema: pa.Schema
    blank: frozenset[str]  # columns of nulls only: their type is the writer's guess


class Notes(NamedTuple):
    """What any of the files has in its metadata, of which the common schema may show nothing."""

    columns: frozenset[str] = frozenset()  # those with metadata that describes no type
    table: bool = False  # whether the table as a whole has such metadata
    row_ranges: tuple[str, ...] = ()  # the names of pandas' RangeIndexes
    column_levels: bool = False  # whether pandas' columns are a MultiIndex
    coverings: tuple[tuple[str, str], ...] = ()  # a geometry, and the column of its bounds
    geometries: frozenset[str] = frozenset()
    relabelled: frozenset[str] = frozenset()  # the columns in which a code has several labels


class _Use(NamedTuple):
    label: str
    field: pa.Field
    blank: bool


def unify_fields(layouts: Sequence[Layout], unread: Collection[str]) -> list[pa.Field]:
    """Every column, in order of first appearance. Raises InputError if data could be lost."""
    uses: dict[str, list[_Use]] = {}
    for label, schema, blank in layouts:
        for field in schema:
            uses.setdefault(field.name, []).append(_Use(label, field, field.name in blank))
    fields = []
    for name, found in uses.items():
        field = _unify(found, strict=name not in unread)
        if any(labels.KEY in (use.field.metadata or {}) for use in found):
            field = labels.with_labels(field, labels.merged(use.field for use in found))
        has_nulls = len(found) < len(layouts) or any(use.blank for use in found)
        fields.append(field.with_nullable(True) if has_nulls else field)
    return fields


def shared_metadata(layouts: Sequence[Layout], fields: Sequence[pa.Field]) -> dict[bytes, bytes]:
    """The schema metadata that is true of all the files."""
    schemas = [layout.schema for layout in layouts]
    first, *others = (schema.metadata or {} for schema in schemas)
    shared = {
        key: value
        for key, value in first.items()
        if key not in (geo_metadata.KEY, pandas_metadata.KEY)
        and all(other.get(key) == value for other in others)
    }
    shared |= pandas_metadata.shared(schemas, fields)
    return shared | geo_metadata.shared(schemas, [field.name for field in fields])


def notes_of(layouts: Sequence[Layout]) -> Notes:
    schemas = [layout.schema for layout in layouts]
    keys = {key for schema in schemas for key in schema.metadata or ()}
    columns = {
        field.name
        for schema in schemas
        for field in schema
        for inner in nested_fields(field)
        if any(not key.startswith(_OWN_PREFIX) for key in set(inner.metadata or ()) - TYPE_KEYS)
    }
    texts: dict[tuple[str, labels.Code], set[str]] = {}
    for field in (field for schema in schemas for field in schema):
        for code, text in labels.labels_of(field).values:
            texts.setdefault((field.name, code), set()).add(text)
    return Notes(
        frozenset(columns.union(*map(spark_metadata.annotated_columns, schemas))),
        any(not key.startswith(_KNOWN_TABLE_KEYS) for key in keys)
        or any(map(pandas_metadata.has_attributes, schemas)),
        tuple(sorted({name for name in map(pandas_metadata.range_name, schemas) if name})),
        any(map(pandas_metadata.has_column_levels, schemas)),
        tuple(sorted({pair for schema in schemas for pair in geo_metadata.coverings(schema)})),
        frozenset(name for schema in schemas for name in geo_metadata.geometries(schema)),
        frozenset(name for (name, _), own in texts.items() if len(own) > 1),
    )


def absence_warnings(layouts: Sequence[Layout], expected: Sequence[str]) -> list[Notice]:
    """Say which columns some files lack, for a misspelled header looks just the same."""
    absent: dict[str, str] = {}
    for layout in layouts:
        present = set(layout.schema.names)
        absent = {name: layout.label for name in expected if name not in present} | absent
    warnings = [
        Notice(
            Kind.ABSENT_COLUMN,
            f"Column {name!r} is missing from some files, such as {label}; it is null in "
            "their rows.",
            names_file=True,
        )
        for name, label in list(absent.items())[:5]
    ]
    if len(absent) > len(warnings):
        warnings.append(
            Notice(
                Kind.ABSENT_COLUMN,
                f"{len(absent) - len(warnings)} more columns are missing from some files.",
            )
        )
    return warnings


def _unify(uses: Sequence[_Use], strict: bool) -> pa.Field:
    filled = [use for use in uses if not use.blank]
    deciding = filled or uses
    field = deciding[0].field
    for use in deciding[1:]:
        try:
            field = common_field(field, use.field)
        except LossyDriftError:
            if strict and filled:
                raise _conflict(filled, use) from None
    return field


def _conflict(uses: Sequence[_Use], late: _Use) -> InputError:
    for early in uses:
        with suppress(LossyDriftError):
            common_field(early.field, late.field)
            continue
        break
    else:
        early = uses[0]
    return InputError(
        f"Column {late.field.name!r} is {late.field.type} in {late.label} but {early.field.type} "
        f"in {early.label}, and no type holds both without loss. Write the files with one type, "
        "or leave the column out with --drop."
    )


_UNITS = ("s", "ms", "us", "ns")
_INTEGER_DIGITS = {8: 3, 16: 5, 32: 10, 64: 19}


class LossyDriftError(Exception):
    """No type holds both without loss."""


def common_field(first: pa.Field, second: pa.Field) -> pa.Field:
    """The first field, widened to hold the second's values. Raises LossyDriftError."""
    for key in EXTENSION_KEYS:
        if len({(field.metadata or {}).get(key) for field in (first, second)} - {None}) > 1:
            raise LossyDriftError
    widened = first.with_type(common_type(first.type, second.type))
    return widened.with_nullable(first.nullable or second.nullable)


def common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """Raises LossyDriftError where there is none.

    A 64-bit integer in a float, and a time in a finer unit, are exact only within a range:
    the cast that reading makes checks it.
    """
    if first == second or types.is_null(second):
        return first
    if types.is_null(first):
        return second
    for applies, widen in _FAMILIES:
        if applies(first) and applies(second):
            return widen(first, second)
    if _plain(first) != first or _plain(second) != second:
        return common_type(_plain(first), _plain(second))
    raise LossyDriftError


def _plain(kind: pa.DataType) -> pa.DataType:
    if types.is_dictionary(kind):
        return kind.value_type
    return kind.storage_type if _is_extension(kind) else kind


def _is_extension(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.BaseExtensionType)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_bytes(kind: pa.DataType) -> bool:
    binary = (pa.binary(), pa.large_binary(), pa.binary_view())
    return _is_text(kind) or kind in binary or types.is_fixed_size_binary(kind)


def _is_list(kind: pa.DataType) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _refuse(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    raise LossyDriftError


def _integers(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    if types.is_signed_integer(first) == types.is_signed_integer(second):
        return max(first, second, key=lambda kind: kind.bit_width)
    bits = max(kind.bit_width * (1 + types.is_unsigned_integer(kind)) for kind in (first, second))
    if bits > 64:
        raise LossyDriftError
    return pa.type_for_alias(f"int{bits}")


def _floats(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    bits = max(kind.bit_width * (1 + types.is_integer(kind)) for kind in (first, second))
    return pa.float32() if bits <= 32 else pa.float64()


def _decimals(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    def digits(kind: pa.DataType) -> tuple[int, int]:
        if types.is_decimal(kind):
            return kind.precision - kind.scale, kind.scale
        return _INTEGER_DIGITS[kind.bit_width] + (kind == pa.uint64()), 0

    whole, scale = map(max, digits(first), digits(second))
    if whole + scale > 76:
        raise LossyDriftError
    return (pa.decimal128 if whole + scale <= 38 else pa.decimal256)(whole + scale, scale)


def _bytes(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    if _is_text(first) and _is_text(second):
        return pa.large_string()
    large = {first, second} & {pa.large_binary(), pa.large_string()}
    return pa.large_binary() if large else pa.binary()


def _finer(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    return max(first, second, key=lambda kind: _UNITS.index(kind.unit))


def _moments(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    first, second = (pa.timestamp("ms") if types.is_date(x) else x for x in (first, second))
    if (first.tz is None) != (second.tz is None):
        raise LossyDriftError  # a clock reading is not an instant
    return pa.timestamp(_finer(first, second).unit, first.tz if first.tz == second.tz else "UTC")


def _dictionaries(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    return pa.dictionary(
        common_type(first.index_type, second.index_type),
        common_type(first.value_type, second.value_type),
        first.ordered and second.ordered,
    )


def _lists(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    item = common_field(first.value_field, second.value_field)
    if types.is_large_list(first) or types.is_large_list(second):
        return pa.large_list(item)
    sizes = {getattr(kind, "list_size", -1) for kind in (first, second)}
    return pa.list_(item, sizes.pop() if len(sizes) == 1 else -1)


def _maps(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    return pa.map_(
        common_field(first.key_field, second.key_field),
        common_field(first.item_field, second.item_field),
    )


def _structs(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    ours, theirs = ({field.name: field for field in kind} for kind in (first, second))
    if len(ours) < first.num_fields or len(theirs) < second.num_fields:
        raise LossyDriftError
    return pa.struct(
        common_field(ours[name], theirs[name])
        if name in ours and name in theirs
        else field.with_nullable(True)
        for name, field in (ours | theirs).items()
    )


_Widen = Callable[[pa.DataType, pa.DataType], pa.DataType]
_FAMILIES: list[tuple[Callable[[pa.DataType], bool], _Widen]] = [
    (_is_extension, _refuse),
    (types.is_integer, _integers),
    (lambda kind: types.is_integer(kind) or types.is_floating(kind), _floats),
    (lambda kind: types.is_integer(kind) or types.is_decimal(kind), _decimals),
    (_is_bytes, _bytes),
    (types.is_date, lambda first, second: pa.date64()),
    (lambda kind: types.is_date(kind) or types.is_timestamp(kind), _moments),
    (types.is_time, _finer),
    (types.is_duration, _finer),
    (types.is_dictionary, _dictionaries),
    (types.is_map, _maps),
    (_is_list, _lists),
    (types.is_struct, _structs),
]
