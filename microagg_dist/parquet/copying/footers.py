"""Reads the footer of a file whose chunks are copied, and writes the row groups of a new one."""

import base64
import functools
import json
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Protocol

import pyarrow as pa
import xxhash

from microagg_dist.columns.arrays import has_dictionary
from microagg_dist.parquet import layouts
from microagg_dist.parquet.copying.chunks import without_bounds
from microagg_dist.parquet.pages import ReadAt
from microagg_dist.parquet.stored_schema import StoredColumn, columns_of
from microagg_dist.parquet.thrift import UNKNOWN, Fields, read_struct, write_struct

_LONG_FOOTER = 1 << 16
_KEPT_FOOTERS = 4
WITHOUT_ORDER = {"VARIANT", "GEOMETRY", "GEOGRAPHY"}
INTERVAL = 21  # among the older names of types


class FileColumns(Protocol):
    """The columns of a file that is being written."""

    @property
    def columns(self) -> list[StoredColumn]: ...

    def footer(self, rows: int, row_groups: list[bytes], orders: list[Fields] | None) -> bytes: ...


class StoredFooter:
    """A footer. The row groups of a long or shared one are read only as they are needed."""

    # Many tasks can share a file, and would each walk through all of its row groups.
    _recent: dict[int, Fields] = {}  # noqa: RUF012
    _lock = threading.Lock()

    def __init__(self, data: bytes, is_shared: bool = False) -> None:
        self._data = data
        if len(data) < _LONG_FOOTER and not is_shared:
            self.fields = read_struct(data, layouts.WHOLE_FILE_METADATA)[0]
            return
        key = xxhash.xxh3_128_intdigest(data)
        with self._lock:
            self.fields = self._recent.pop(key, {}) or read_struct(data, layouts.FILE_METADATA)[0]
            self._recent[key] = self.fields
            if len(self._recent) > _KEPT_FOOTERS:
                del self._recent[next(iter(self._recent))]

    @functools.cached_property
    def columns(self) -> list[StoredColumn]:
        return columns_of(self.fields["schema"])

    def row_groups(self, first: int = 0, stop: int | None = None) -> Iterator[Fields]:
        for group in self.fields["row_groups"][first:stop]:
            is_place = isinstance(group, int)
            yield read_struct(self._data, layouts.ROW_GROUP, group)[0] if is_place else group

    def order(self, leaf: int) -> Fields | None:
        """The order by which the leaf's least and greatest values were found, if it is known."""
        orders = self.fields.get("column_orders", ())
        is_known = leaf < len(orders) and len(orders[leaf]) == 1 and UNKNOWN not in orders[leaf]
        return orders[leaf] if is_known else None

    @functools.cached_property
    def categories(self) -> set[str]:
        """The columns declared as categories. Arrow reads those of numbers as plain numbers."""
        pairs = {x["key"]: x.get("value", b"") for x in self.fields.get("key_value_metadata", ())}
        names: set[str] = set()
        with suppress(KeyError, TypeError, ValueError, RecursionError):
            described = json.loads(pairs[b"pandas"])["columns"]
            categories = (one for one in described if one.get("pandas_type") == "categorical")
            names.update(str(one.get("field_name") or one.get("name")) for one in categories)
        with suppress(KeyError, ValueError, OSError, pa.ArrowException):
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(pairs[b"ARROW:schema"])))
            names.update(field.name for field in schema if has_dictionary(field.type))
        return names


def restore_types(path: str, columns: FileColumns) -> None:
    """Replace the footer of a file that Arrow wrote by one with the types that Arrow lacks."""
    with open(path, "r+b") as file:

        def read_at(start: int, count: int) -> memoryview:
            file.seek(start)
            return memoryview(file.read(count))

        size = os.path.getsize(path)
        data = footer_bytes(read_at, size)
        footer = StoredFooter(data)
        row_groups = []
        leaves = [leaf for column in columns.columns for leaf in column.leaves]
        for group in footer.row_groups():
            for leaf, chunk in zip(leaves, group["columns"], strict=True):
                if has_no_order(leaf.element):
                    without_bounds(chunk["meta_data"])
            row_groups.append(write_struct(group, layouts.ROW_GROUP))
        rows = footer.fields["num_rows"]
        orders = footer.fields.get("column_orders")
        file.seek(size - 8 - len(data))
        file.write(columns.footer(rows, row_groups, orders))
        file.truncate()


def footer_bytes(read_at: ReadAt, size: int) -> bytes:
    length = int.from_bytes(read_at(size - 8, 4), "little")
    return bytes(read_at(size - 8 - length, length))


def row_group_bytes(chunks: Sequence[Fields], rows: int) -> bytes:
    fields = {
        "columns": [{"file_offset": 0, "meta_data": chunk} for chunk in chunks],
        "total_byte_size": sum(chunk["total_uncompressed_size"] for chunk in chunks),
        "num_rows": rows,
        "file_offset": chunks[0]["dictionary_page_offset"] or chunks[0]["data_page_offset"],
        "total_compressed_size": sum(chunk["total_compressed_size"] for chunk in chunks),
    }
    return write_struct(fields, layouts.ROW_GROUP)


def has_no_order(element: Fields) -> bool:
    """Whether the type has no least and greatest value, though the bytes that hold it have."""
    kinds = element.get("logicalType", {})
    return element.get("converted_type") == INTERVAL or not WITHOUT_ORDER.isdisjoint(kinds)
