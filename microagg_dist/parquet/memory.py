"""Estimates of the memory that decoding a column chunk takes.

Arrow holds a page whole, and a footer does not say how large pages are, so their headers are read.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.parquet.byte_ranges import Span
from microagg_dist.parquet.file import ParquetFile, corrupt
from microagg_dist.parquet.pages import Page, walk_pages
from microagg_dist.parquet.thrift import ThriftError

USUAL_PAGE_BYTES = 1_100_000  # most writers close a page or a dictionary just past 1 MiB
_READER_BYTES = 24 << 10
_FOOTER_BYTES_PER_CHUNK = 1000
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12}
_OFFSET_BYTES = 8


class PageSizes(NamedTuple):
    data: int = USUAL_PAGE_BYTES
    dictionary: int = USUAL_PAGE_BYTES


class Chunk(NamedTuple):
    """One Parquet column in one row group."""

    group: int
    leaf: int
    rows: int
    values: int
    start: int
    stored: int  # bytes in the file
    encoded: int  # bytes once decompressed
    width: int  # bytes per decoded value, without the text itself
    is_text: bool
    dictionary: int  # at most this many bytes; 0 if there is none

    @property
    def span(self) -> Span:
        return self.start, self.start + self.stored

    @property
    def row_bytes(self) -> float:
        """Decoded bytes per row. Too low for text that the encoding does not repeat."""
        text = self.encoded if self.is_text else 0
        return (self.values * self.width + text) / max(self.rows, 1)

    def held_bytes(self, sizes: Mapping[int, PageSizes]) -> int:
        """What Arrow holds to decode it: a page as stored and decompressed, and the dictionary."""
        usual = PageSizes()
        data, dictionary = sizes.get(self.leaf, usual)
        dictionary = min(dictionary, self.dictionary if dictionary <= usual[1] else self.encoded)
        page = min(max(data, dictionary), self.encoded)
        # Each entry of a text dictionary gets a pointer and an offset, which short ones double.
        index = min(dictionary, USUAL_PAGE_BYTES) if self.is_text else 0
        return _READER_BYTES + min(page, self.stored) + page + dictionary + index


def group_chunks(file: ParquetFile, group: int, leaves: list[int]) -> list[Chunk]:
    """The chunks of these leaves. Raises InputError if the footer contradicts itself."""
    details = file.metadata.row_group(group)
    rows = details.num_rows
    if rows < 0 or details.num_columns != file.metadata.num_columns:
        raise corrupt(file.label)
    chunks = []
    for leaf in leaves if rows else ():
        column = details.column(leaf)
        schema = file.leaf_schemas[leaf]
        start = first_data = column.data_page_offset
        if column.has_dictionary_page and 0 < column.dictionary_page_offset < start:
            start = column.dictionary_page_offset
        stored = column.total_compressed_size
        encoded = column.total_uncompressed_size
        values = column.num_values
        is_list = schema.max_repetition_level > 0
        in_file = 0 <= start <= start + stored <= file.size and not column.file_path
        if not in_file or values < rows or (values > rows and not is_list):
            raise corrupt(file.label)
        dictionary = 0
        if start < first_data:  # the data pages cannot have grown by being compressed
            dictionary = max(encoded - (start + stored - first_data), first_data - start)
        elif any("DICTIONARY" in encoding for encoding in column.encodings):
            dictionary = encoded
        kind = schema.physical_type
        width = _WIDTHS.get(kind) or max(schema.length, _OFFSET_BYTES)
        width = max(width, 16) if schema.precision > 0 else width
        width += _OFFSET_BYTES * is_list
        is_text = kind == "BYTE_ARRAY"
        chunks.append(
            Chunk(group, leaf, rows, values, start, stored, encoded, width, is_text, dictionary)
        )
    return chunks


def footer_bytes(file: ParquetFile) -> int:
    """What the parsed footer takes."""
    chunks = file.metadata.num_row_groups * file.metadata.num_columns
    return int(chunks * _FOOTER_BYTES_PER_CHUNK + 2 * file.metadata.serialized_size)


def type_width(kind: pa.DataType) -> int:
    """Bytes per row of a column of this type that holds only nulls."""
    try:
        return max(int(kind.bit_width) // 8, 1)
    except ValueError:
        children = (kind.field(index).type for index in range(kind.num_fields))
        return _OFFSET_BYTES + sum(map(type_width, children)) * getattr(kind, "list_size", 1)


def sample_page_sizes(file: ParquetFile, chunk: Chunk) -> PageSizes:
    """The largest pages among the chunk's first. Each header is a request on an object store."""
    count = 256 if file.is_local and chunk.is_text else 2
    pages = list(islice(_pages(file, chunk), count))
    return PageSizes(
        max([USUAL_PAGE_BYTES, *(page.size for page in pages if not page.is_dictionary)]),
        max([USUAL_PAGE_BYTES, *(page.size for page in pages if page.is_dictionary)]),
    )


def densest_page(file: ParquetFile, chunk: Chunk) -> float:
    """Bytes per value where the chunk's text is longest."""
    pages = (page for page in _pages(file, chunk) if not page.is_dictionary)
    return max((page.size / page.values for page in pages if page.values > 0), default=0)


def mean_entry(file: ParquetFile, chunk: Chunk) -> float:
    """Bytes per entry of the chunk's dictionary."""
    page = next(_pages(file, chunk), None)
    return page.size / page.values if page and page.is_dictionary and page.values > 0 else 0


def longest_entry(as_dictionary: pa.Array) -> int:
    """The longest entry in the dictionary of a single leaf, which may be nested."""
    array = as_dictionary
    while not pa.types.is_dictionary(array.type):
        if isinstance(array, pa.ExtensionArray):
            array = array.storage
        elif array.type.num_fields:
            array = array.field(0) if pa.types.is_struct(array.type) else array.values
        else:
            return 0
    entries = array.dictionary
    if not len(entries):
        return 0
    large = entries.type in (pa.large_string(), pa.large_binary())
    offsets = np.frombuffer(entries.buffers()[1], np.int64 if large else np.int32, len(entries) + 1)
    return int(np.diff(offsets).max())


def _pages(file: ParquetFile, chunk: Chunk) -> Iterator[Page]:
    with suppress(ThriftError):  # the damage is reported when the chunk is decoded or copied
        yield from walk_pages(file.ranges.read_at, *chunk.span)
