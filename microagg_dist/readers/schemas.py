"""One schema for files whose schemas have drifted."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.columns import labels
from microagg_dist.columns.arrays import TYPE_KEYS, nested_fields
from microagg_dist.errors import InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers import geo_metadata, pandas_metadata, spark_metadata
from microagg_dist.readers.common_types import LossyDriftError, common_field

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
    has_unknown_keys = any(not key.startswith(_KNOWN_TABLE_KEYS) for key in keys)
    row_ranges = set(filter(None, map(pandas_metadata.range_name, schemas)))
    coverings = {pair for schema in schemas for pair in geo_metadata.coverings(schema)}
    return Notes(
        columns=frozenset(columns.union(*map(spark_metadata.annotated_columns, schemas))),
        table=has_unknown_keys or any(map(pandas_metadata.has_attributes, schemas)),
        row_ranges=tuple(sorted(row_ranges)),
        column_levels=any(map(pandas_metadata.has_column_levels, schemas)),
        coverings=tuple(sorted(coverings)),
        geometries=frozenset(name for own in schemas for name in geo_metadata.geometries(own)),
        relabelled=frozenset(name for (name, _), own in texts.items() if len(own) > 1),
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
    early = next((use for use in uses if not _can_unify(use.field, late.field)), uses[0])
    return InputError(
        f"Column {late.field.name!r} is {late.field.type} in {late.label} but {early.field.type} "
        f"in {early.label}, and no type holds both without loss. Write the files with one type, "
        "or leave the column out with --drop."
    )


def _can_unify(first: pa.Field, second: pa.Field) -> bool:
    try:
        common_field(first, second)
    except LossyDriftError:
        return False
    return True
