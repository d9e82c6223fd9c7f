"""Decides, once for a whole release, which columns are copied and how each is stored.

All the files of a release must have one schema. So a column is copied from all the input's files
or from none, and a copied chunk that has to change is changed page by page, in its own type.
"""

import base64
from collections.abc import Collection, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from microagg_dist.columns import metadata
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.parquet import layouts
from microagg_dist.parquet.copying.footers import INTERVAL, WITHOUT_ORDER
from microagg_dist.parquet.stored_schema import StoredColumn, columns_of
from microagg_dist.parquet.thrift import UNKNOWN, Fields, read_struct, write_struct

Variant = tuple[StoredColumn, pa.Field]  # how some of the input's files store a column

# Copying costs the same for each chunk, and decoding for each value. Below so many rows in a row
# group decoding is faster, and it joins the row groups. With few chunks, neither takes long.
_TINY_GROUP_ROWS = 4000
_FEW_CHUNKS = 4096

_BEYOND_ARROW = {"ENUM", "BSON", *WITHOUT_ORDER}
# The numbers of some converted types, Parquet's older annotations.
_ENUM = 4
_TIME_MILLIS = 7
_TIME_MICROS = 8
_BSON = 20
_ANNOTATIONS = ("converted_type", "logicalType")


class ReleaseColumns(NamedTuple):
    """What the footers of a release's files say about their columns."""

    schema: pa.Schema
    columns: list[StoredColumn]
    copied: frozenset[str]
    restored: frozenset[str]  # encoded by Arrow, and then given back a type that Arrow lacks
    states_arrow_schema: bool = True

    @property
    def encoded(self) -> pa.Schema:
        return pa.schema(field for field in self.schema if field.name not in self.copied)

    def footer(self, rows: int, row_groups: list[bytes], orders: list[Fields] | None) -> bytes:
        """All that follows a file's last chunk."""
        pairs = dict(self.schema.metadata or {})
        if self.states_arrow_schema:
            pairs[b"ARROW:schema"] = base64.b64encode(self.schema.serialize())
        root = {"name": b"schema", "repetition_type": layouts.REQUIRED}
        fields = {
            "version": 2,
            "schema": [
                root | {"num_children": len(self.columns)},
                *(element for column in self.columns for element in column.elements),
            ],
            "num_rows": rows,
            "row_groups": row_groups,
            "key_value_metadata": [{"key": key, "value": value} for key, value in pairs.items()],
            "created_by": b"microagg-dist version 1 (build 0)",  # readers parse it in this form
            "column_orders": orders,
        }
        footer = write_struct(fields, layouts.FILE_METADATA)
        return footer + len(footer).to_bytes(4, "little") + layouts.MAGIC


def release_columns(
    schema: pa.Schema, partitions: Sequence[InputPartition], changed: Collection[str], copy: bool
) -> ReleaseColumns:
    """`schema` is that of the release's files. Without `copy`, every column is decoded."""
    schemas = partitions[0].reader.stored_schemas
    inputs = [stored.columns() for stored in schemas]
    columns = []
    copied = set()
    restored = set()
    copy = copy and not _has_tiny_row_groups(partitions, len(schema))
    for field, encoded in zip(schema, _as_arrow_stores(schema), strict=True):
        variants = [own[field.name] for own in inputs if field.name in own]
        column = encoded
        if field.name in changed or not variants:
            pass
        elif copy and len(variants) == len(inputs) and _can_be_copied(field, variants):
            column = variants[0][0]
            copied.add(field.name)
        elif annotated := _with_own_types(field, encoded, variants):
            column = annotated
            restored.add(field.name)
        columns.append(column)
    elements = [{}, *(element for column in columns for element in column.elements)]
    found = ReleaseColumns(schema, columns_of(elements), frozenset(copied), frozenset(restored))
    if any(stored.states_arrow_schema for stored in schemas):
        return found
    return found._replace(states_arrow_schema=_needs_arrows(found))


def _has_tiny_row_groups(partitions: Sequence[InputPartition], columns: int) -> bool:
    runs = [groups for part in partitions for groups in part.row_groups]
    count = sum(groups.stop_group - groups.first_group for groups in runs)
    rows = sum(groups.rows for groups in runs)
    return (
        count * columns > _FEW_CHUNKS and count > 2 * len(runs) and rows < count * _TINY_GROUP_ROWS
    )


def _as_arrow_stores(schema: pa.Schema) -> list[StoredColumn]:
    sink = pa.BufferOutputStream()
    pq.ParquetWriter(sink, schema, **metadata.writer_options(schema, [])).close()
    footer = sink.getvalue().to_pybytes()[len(layouts.MAGIC) :]
    return columns_of(read_struct(footer, layouts.FILE_METADATA, until="schema")[0]["schema"])


def _can_be_copied(field: pa.Field, variants: Sequence[Variant]) -> bool:
    first = variants[0][0]
    return (
        bool(first.leaves)
        and not metadata.has_new_levels(field)
        and all(map(_stands_alone, first.elements))
        and all(
            _allowed(column) == _allowed(first)
            and own.type == field.type
            and own.nullable == field.nullable
            for column, own in variants
        )
    )


def _allowed(column: StoredColumn) -> list[bytes]:
    return [write_struct(element, layouts.SCHEMA_ELEMENT) for element in column.elements]


def _stands_alone(element: Fields) -> bool:
    """Not if its type is unknown, or has its coordinate system in key-values that stay behind."""
    kinds = element.get("logicalType", {})
    return UNKNOWN not in kinds and not any(
        details.get("crs", b"").startswith(b"projjson:") for details in kinds.values()
    )


def _is_beyond_arrow(element: Fields) -> bool:
    kinds = element.get("logicalType", {})
    older = element.get("converted_type")
    if "TIME" in kinds:
        return bool(kinds["TIME"]["isAdjustedToUTC"])
    named = older in (_ENUM, _TIME_MILLIS, _TIME_MICROS, _BSON, INTERVAL)
    return named or not _BEYOND_ARROW.isdisjoint(kinds)


def _with_own_types(
    field: pa.Field, encoded: StoredColumn, variants: Sequence[Variant]
) -> StoredColumn | None:
    """The column as Arrow stores it, with the input's types where Arrow knows only their bytes.

    None if there are no such types, or if the files do not agree on them.
    """
    results = []
    for column, own in variants:
        if own.type != field.type or list(map(_shape, column.elements)) != list(
            map(_shape, encoded.elements)
        ):
            return None
        results.append(
            [
                {key: value for key, value in plain.items() if key not in _ANNOTATIONS}
                | {key: stored[key] for key in _ANNOTATIONS if key in stored}
                if _is_beyond_arrow(stored) and _stands_alone(stored)
                else plain
                for stored, plain in zip(column.elements, encoded.elements, strict=True)
            ]
        )
    if results[0] == encoded.elements or any(other != results[0] for other in results):
        return None
    return encoded._replace(elements=results[0])


def _shape(element: Fields) -> tuple[int | None, int, int]:
    kind = element.get("type")
    width = element.get("type_length", 0) if kind == layouts.FIXED_LEN_BYTE_ARRAY else 0
    return kind, width, element.get("num_children", 0)


def _needs_arrows(columns: ReleaseColumns) -> bool:
    """Whether the Arrow schema says more than Parquet's does.

    Polars believes it over Parquet's, and could read other types than it read in the input.
    """
    bare = layouts.MAGIC + columns._replace(states_arrow_schema=False).footer(0, [], None)
    found = pq.ParquetFile(pa.BufferReader(bare), arrow_extensions_enabled=True).schema_arrow
    return not all(
        own.equals(field) and (own.metadata or {}) == (field.metadata or {})
        for own, field in zip(found, columns.schema, strict=True)
    )
