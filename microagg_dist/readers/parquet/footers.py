"""The few facts that are kept of each file's footer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa
from pyarrow.parquet import ParquetSchema

from microagg_dist.parquet.file import ParquetFile, open_parquet
from microagg_dist.parquet.memory import (
    USUAL_PAGE_BYTES,
    Chunk,
    PageSizes,
    footer_bytes,
    group_chunks,
    mean_entry,
    sample_page_sizes,
)
from microagg_dist.parquet.stored_schema import StoredSchema
from microagg_dist.readers.column_names import check_count
from microagg_dist.storage.store import Entry, Store

_SAMPLED_ABOVE = 2 * USUAL_PAGE_BYTES
_BEYOND_ARROW = ("ENUM", "INTERVAL", "GEOMETRY", "GEOGRAPHY", "BSON")
_REMOTE_SAMPLES = 4
_SHORT_DICTIONARY = 256
_NOTABLE_BYTES = 5 * USUAL_PAGE_BYTES


@dataclass(frozen=True)
class FileInfo:
    """What a footer says. `row_bytes` estimates a decoded row of all the columns."""

    schema: pa.Schema
    group_rows: tuple[int, ...]
    row_bytes: int
    blank: frozenset[str] = frozenset()  # columns that hold only nulls
    int96: frozenset[str] = frozenset()
    timestamps: frozenset[str] = frozenset()  # columns with timestamps that are not INT96
    parquet_types: Mapping[str, str] = field(default_factory=dict)  # that Arrow lacks, by column
    page_sizes: Mapping[int, PageSizes] = field(default_factory=dict)  # by leaf, if unusual
    held_bytes: Mapping[str, int] = field(default_factory=dict)  # by column, if unusual
    footer_bytes: int = 0
    stored_schema: StoredSchema | None = None


def read_footer(store: Store, entry: Entry, int96_unit: str = "ns") -> FileInfo:
    """Raises InputError if the file is not whole, plain Parquet within the limits."""
    with open_parquet(store, entry.name, entry.size, int96_unit) as file:
        check_count(file.label, file.metadata.num_columns)
        file.check_chunks()
        leaves = list(range(file.metadata.num_columns))
        group_rows = []
        decoded = 0.0
        largest: dict[int, Chunk] = {}
        for group in range(file.metadata.num_row_groups):
            group_rows.append(file.metadata.row_group(group).num_rows)
            for chunk in group_chunks(file, group, leaves):
                decoded += chunk.row_bytes * chunk.rows
                if chunk.encoded >= largest.get(chunk.leaf, chunk).encoded:
                    largest[chunk.leaf] = chunk
        page_sizes = _page_sizes(file, list(largest.values()))
        repeated = _repeated_text(file, list(largest.values()))
        held = {
            name: sum(largest[leaf].held_bytes(page_sizes) for leaf in own if leaf in largest)
            for name, own in file.leaves.items()
        }
        return FileInfo(
            file.schema,
            tuple(group_rows),
            max(math.ceil(decoded / max(sum(group_rows), 1) + repeated), 1),
            blank=frozenset(name for name in file.leaves if _is_blank(file, name, group_rows)),
            int96=frozenset(name for name in file.leaves if int96_leaves(file, name)),
            timestamps=frozenset(name for name in file.leaves if _has_timestamp(file, name)),
            parquet_types={x: kind for x in file.leaves if (kind := _parquet_type(file, x))},
            page_sizes=page_sizes,
            held_bytes={name: size for name, size in held.items() if size > _NOTABLE_BYTES},
            footer_bytes=footer_bytes(file),
            stored_schema=file.stored_schema,
        )


def int96_leaves(file: ParquetFile, name: str) -> list[int]:
    return [leaf for leaf in file.leaves[name] if file.leaf_schemas[leaf].physical_type == "INT96"]


def _has_timestamp(file: ParquetFile, name: str) -> bool:
    leaves = (file.leaf_schemas[leaf] for leaf in file.leaves[name])
    return any(leaf.logical_type.type == "TIMESTAMP" for leaf in leaves)


def _parquet_type(file: ParquetFile, name: str) -> str | None:
    """The name of a logical type in the column that does not survive a round trip through Arrow."""
    for leaf in (file.leaf_schemas[leaf] for leaf in file.leaves[name]):
        text = str(leaf.logical_type)
        if text.startswith("Time(isAdjustedToUTC=true"):
            return "TIME in UTC"
        if (kind := text.partition("(")[0].upper()) in _BEYOND_ARROW:
            return kind
        # A variant is a group with such a part, and pyarrow shows a group's type only in print.
        group, _, last = leaf.path.rpartition(".")
        printed = f" {group.rpartition('.')[2]} (Variant"
        if group and last == "metadata" and printed in str(ParquetSchema(file.metadata)):
            return "VARIANT"
    return None


def _page_sizes(file: ParquetFile, chunks: list[Chunk]) -> dict[int, PageSizes]:
    """Some writers put a whole chunk in one page, and most do so with a thousand long texts."""
    large = [chunk for chunk in chunks if chunk.encoded > _SAMPLED_ABOVE]
    large.sort(key=lambda chunk: -chunk.encoded)
    sizes = {}
    last = PageSizes()
    for rank, chunk in enumerate(large):
        if file.is_local or rank < _REMOTE_SAMPLES:
            last = sample_page_sizes(file, chunk)
        if last != PageSizes():
            sizes[chunk.leaf] = last
    return sizes


def _repeated_text(file: ParquetFile, chunks: list[Chunk]) -> float:
    """Bytes per row of the text that a dictionary stores only once."""
    texts = [chunk for chunk in chunks if chunk.is_text and chunk.dictionary > _SHORT_DICTIONARY]
    texts.sort(key=lambda chunk: -chunk.dictionary)
    return sum(
        max((mean_entry(file, chunk) * chunk.values - chunk.encoded) / chunk.rows, 0)
        for chunk in (texts if file.is_local else texts[:_REMOTE_SAMPLES])
    )


def _is_blank(file: ParquetFile, name: str, group_rows: list[int]) -> bool:
    leaf = file.leaves[name][0]
    schema = file.leaf_schemas[leaf]
    is_nested = schema.path != name or schema.max_repetition_level
    if is_nested or not schema.max_definition_level:
        return False
    for group, rows in enumerate(group_rows):
        if rows:
            column = file.metadata.row_group(group).column(leaf)
            # pyarrow aborts on statistics that it cannot decode, so they are asked for last.
            is_tiny = column.total_uncompressed_size <= rows // 2 + 256
            is_sound = column.physical_type == schema.physical_type
            found = column.statistics if is_tiny and is_sound else None
            null_count = found.null_count if found and found.has_null_count else None
            if null_count != rows:
                return False
    return any(group_rows)
