"""Walks the pages of a column chunk by their headers, and decompresses one."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.parquet import layouts
from microagg_dist.parquet.thrift import CutShortError, Data, Fields, ThriftError, read_struct

ReadAt = Callable[[int, int], memoryview]  # so many bytes from this place on

CODECS = {
    layouts.SNAPPY: "snappy",
    layouts.GZIP: "gzip",
    layouts.BROTLI: "brotli",
    layouts.ZSTD: "zstd",
    layouts.LZ4_RAW: "lz4_raw",
    layouts.HADOOP_LZ4: "lz4_raw",
}
_HEADER_BYTES = 2048  # enough unless the statistics quote long values
_LONGEST_HEADER = 16 << 20


class Page(NamedTuple):
    header: Fields
    details: Fields  # the part of the header that belongs to its kind; empty for an unknown kind
    start: int
    body: int  # where the header ends
    stop: int

    @property
    def is_dictionary(self) -> bool:
        return bool(self.header["type"] == layouts.DICTIONARY_PAGE)

    @property
    def size(self) -> int:
        """Its bytes once decompressed."""
        return int(self.header["uncompressed_page_size"])

    @property
    def values(self) -> int:
        return int(self.details.get("num_values", 0))


def walk_pages(read_at: ReadAt, start: int, stop: int) -> Iterator[Page]:
    """The pages between two places. Raises ThriftError on reaching a header that makes no sense."""
    while start < stop:
        page = page_at(read_at, start, stop)
        yield page
        start = page.stop


def page_at(read_at: ReadAt, start: int, stop: int) -> Page:
    """The page at `start`, which must end by `stop`."""
    header, length = _read_header(read_at, start, stop)
    key = layouts.PAGE_DETAILS.get(header["type"])
    if key and key not in header:
        raise ThriftError("a page header lacks its details")
    details = header[key] if key else {}
    body = start + length
    page = Page(header, details, start, body, body + header["compressed_page_size"])
    if not body <= page.stop <= stop or page.size < 0 or page.values < 0:
        raise ThriftError("a page has an impossible size")
    return page


def _read_header(read_at: ReadAt, start: int, stop: int) -> tuple[Fields, int]:
    size = _HEADER_BYTES
    while True:
        try:
            return read_struct(read_at(start, min(size, stop - start)), layouts.PAGE_HEADER)
        except CutShortError:
            if size >= min(stop - start, _LONGEST_HEADER):
                raise
            size *= 16


def page_crc(body: Data) -> int:
    return (zlib.crc32(body) ^ 1 << 31) - (1 << 31)  # Thrift's numbers have a sign


def level_bytes(page: Page) -> int:
    """A page of version 2 starts with this many bytes of levels, which are never compressed."""
    if page.header["type"] != layouts.DATA_PAGE_V2:
        return 0
    sizes = [page.details[f"{kind}_levels_byte_length"] for kind in ("repetition", "definition")]
    if min(sizes) < 0 or sum(sizes) > min(page.size, page.stop - page.body):
        raise ThriftError("a page's levels have an impossible size")
    return int(sum(sizes))


def decompressed(page: Page, body: memoryview, codec: int) -> Data:
    """The page's `page.size` bytes. Raises ThriftError if they are damaged."""
    levels = level_bytes(page)
    if codec == layouts.UNCOMPRESSED or not page.details.get("is_compressed", True):
        content: Data = body
    elif page.size == levels:
        content = body[:levels]
    else:
        try:
            values = _decompress(body[levels:], page.size - levels, codec)
        except (OSError, pa.ArrowInvalid, KeyError):
            raise ThriftError("a page cannot be decompressed") from None
        content = bytes(body[:levels]) + values if levels else values
    if len(content) != page.size:
        raise ThriftError("a page is not as long as its header says")
    return content


def _decompress(data: memoryview, size: int, codec: int) -> Data:
    if codec == layouts.HADOOP_LZ4:
        with suppress(OSError, ThriftError):  # some writers put bare LZ4 under this number
            return b"".join(_hadoop_frames(data, size))
    return memoryview(pa.Codec(CODECS[codec]).decompress(data, size)).cast("B")


def _hadoop_frames(data: memoryview, size: int) -> Iterator[Data]:
    while len(data):
        plain = int.from_bytes(data[:4], "big")
        stored = int.from_bytes(data[4:8], "big")
        if plain > size or 8 + stored > len(data):
            raise ThriftError("not Hadoop's frames")
        yield _decompress(data[8 : 8 + stored], plain, layouts.LZ4_RAW)
        data = data[8 + stored :]
        size -= plain
