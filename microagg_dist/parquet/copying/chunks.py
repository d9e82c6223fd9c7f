"""Copies a column chunk page by page, and describes the copy for the new footer.

Only the pages that hold the chunk's values are taken. A page stays byte for byte as it is unless
its header has an unknown field, its compression is to change, or its dictionary does.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.compiled.kernels import Ints
from microagg_dist.parquet import layouts
from microagg_dist.parquet.copying.dictionaries import count_uses, entries_of, has_codes, renumbered
from microagg_dist.parquet.copying.page_runs import LARGEST_PAGE, PageRun, runs_after
from microagg_dist.parquet.pages import (
    CODECS,
    Page,
    ReadAt,
    decompressed,
    level_bytes,
    page_at,
    page_crc,
)
from microagg_dist.parquet.stored_schema import Leaf
from microagg_dist.parquet.thrift import UNKNOWN, Data, Fields, ThriftError, write_struct
from microagg_dist.storage.checksums import ChecksummedFile

_BOUNDS = ("min_value", "max_value", "is_min_value_exact", "is_max_value_exact")


class SourceChunk(NamedTuple):
    """A column chunk in a file that can be read."""

    read_at: ReadAt
    metadata: Fields
    start: int
    stop: int

    @classmethod
    def at(cls, read_at: ReadAt, metadata: Fields) -> "SourceChunk":
        start = metadata["data_page_offset"]
        if 0 < metadata.get("dictionary_page_offset", 0) < start:
            start = metadata["dictionary_page_offset"]
        return cls(read_at, metadata, start, start + metadata["total_compressed_size"])

    def pages(
        self, take: Callable[[Page, PageRun], None] | None = None
    ) -> Iterator[tuple[Page, memoryview]]:
        """Each page with its bytes, header and all. Raises ThriftError where one is damaged.

        Pages that are like the one before them can go to `take` instead, many at a time.
        """
        left = self.metadata["num_values"]
        has_dictionary = False
        is_first = True
        is_stored = self.metadata["codec"] == layouts.UNCOMPRESSED
        at = self.start
        while at < self.stop:
            page = page_at(self.read_at, at, self.stop)
            at = page.stop
            if not page.details:
                continue  # readers pass over a page of an unknown kind
            data = self.read_at(page.start, page.stop - page.start)
            header = page.header
            if "crc" in header and page_crc(data[page.body - page.start :]) != header["crc"]:
                raise ThriftError("a page's checksum is wrong")
            if is_stored and page.size != page.stop - page.body:
                raise ThriftError("a page is not as long as its header says")
            if page.is_dictionary:
                if not is_first or page.values > page.size:
                    raise ThriftError("a dictionary page is misplaced or cut short")
                has_dictionary = True
            else:
                if not has_dictionary and has_codes(page):
                    raise ThriftError("a dictionary page is missing")
                left -= page.values
            if not page.details.get("is_compressed", True) and page.size != page.stop - page.body:
                # Arrow before version 3 compressed such pages and said that it had not.
                page.details["is_compressed"] = header[UNKNOWN] = True
            is_first = False
            stored_header = bytes(data[: page.body - page.start])
            yield page, data
            is_usual = not (page.is_dictionary or UNKNOWN in header or len(data) > LARGEST_PAGE)
            if take and is_usual and left > 0:
                is_plain = is_stored or not page.details.get("is_compressed", True)
                for run in runs_after(page, stored_header, self.read_at, self.stop, left, is_plain):
                    take(page, run)
                    at += len(run.data)
                    left -= run.values
            if left <= 0:
                break
        if left:
            raise ThriftError("a chunk's pages do not hold its values")

    def content(self, page: Page, data: memoryview) -> Data:
        return decompressed(page, data[page.body - page.start :], self.metadata["codec"])


class _NewDictionary(NamedTuple):
    entries: list[bytes]
    codes: list[Ints]  # for each source chunk, the new code of each old one


def copy_chunk(
    file: ChecksummedFile,
    leaf: Leaf,
    sources: Sequence[SourceChunk],
    codec: int | None = None,
    only_used: bool = False,
) -> tuple[Fields, bool]:
    """Append one chunk with the pages of all the sources. Raises ThriftError if one is damaged.

    With `only_used`, its dictionary keeps only the entries that a row has. Returns the chunk's
    metadata, and whether the pages' contents were copied as they are.
    """
    old_codec = sources[0].metadata["codec"]
    codec = old_codec if codec is None else codec
    if len(sources) > 1:
        dictionary = _joined(sources, leaf)
    else:
        dictionary = _pruned(sources[0], leaf) if only_used else None
    if dictionary and codec == layouts.HADOOP_LZ4:
        codec = layouts.LZ4_RAW  # the pages are compressed anew, and without Hadoop's frames
    writer = _PageWriter(file, codec)
    if dictionary:
        details = {"num_values": len(dictionary.entries), "encoding": layouts.PLAIN}
        header = {"type": layouts.DICTIONARY_PAGE, "dictionary_page_header": details}
        writer.encode(Page(header, details, 0, 0, 0), b"".join(dictionary.entries))
    as_is = not dictionary and codec == old_codec
    for number, source in enumerate(sources):
        for page, data in source.pages(writer.copy_run if as_is else None):
            if as_is:
                writer.copy(page, data)
            elif not dictionary:
                writer.encode(page, source.content(page, data))
            elif not page.is_dictionary:
                content = source.content(page, data)
                if has_codes(page):
                    codes = dictionary.codes[number]
                    entries = len(dictionary.entries)
                    content = renumbered(page, content, leaf, codes, entries)
                page.details.pop("statistics", None)  # some writers take them from the dictionary
                writer.encode(page, content)
    metadata = writer.metadata(leaf) | _statistics(sources, bounds_hold=not dictionary)
    return metadata, as_is


def without_bounds(metadata: Fields) -> None:
    """Take the least and greatest value out of a chunk's statistics."""
    for key in ("min", "max", *_BOUNDS):
        metadata.get("statistics", {}).pop(key, None)


def _statistics(sources: Sequence[SourceChunk], bounds_hold: bool) -> Fields:
    """The older `min` and `max` are never kept: whether they are right depends on their writer."""
    found = [source.metadata.get("statistics", {}) for source in sources]
    kept = {
        key: sum(one[key] for one in found)
        for key in ("null_count", "nan_count")
        if all(key in one for one in found)
    }
    if len(sources) > 1 or not bounds_hold:
        return {"statistics": kept} if kept else {}
    kept |= {key: found[0][key] for key in (*_BOUNDS, "distinct_count") if key in found[0]}
    extent = sources[0].metadata.get("geospatial_statistics")
    return {"geospatial_statistics": extent} | ({"statistics": kept} if kept else {})


def _pruned(source: SourceChunk, leaf: Leaf) -> _NewDictionary | None:
    """None if every entry is used, which the first page of rows mostly shows."""
    pages = source.pages()
    page, _ = next(pages)
    if not page.is_dictionary or not page.values:
        return None
    uses = np.zeros(page.values, np.int64)
    for page, data in pages:
        if has_codes(page):
            count_uses(page, source.content(page, data), leaf, uses)
            if uses.all():
                return None
    entries = [entry for entry, used in zip(_entries(source, leaf), uses, strict=True) if used]
    return _NewDictionary(entries, [np.maximum(np.cumsum(uses > 0) - 1, 0)])


def _joined(sources: Sequence[SourceChunk], leaf: Leaf) -> _NewDictionary | None:
    """One dictionary for the pieces of a chunk, if any of them has its own."""
    if not any(source.metadata.get("dictionary_page_offset") for source in sources):
        return None
    known: dict[bytes, int] = {}
    codes = [
        np.array([known.setdefault(x, len(known)) for x in _entries(source, leaf)], np.int64)
        for source in sources
    ]
    return _NewDictionary(list(known), codes)


def _entries(source: SourceChunk, leaf: Leaf) -> list[bytes]:
    page, data = next(source.pages())
    return entries_of(source.content(page, data), page.values, leaf) if page.is_dictionary else []


class _PageWriter:
    """Appends the pages of one chunk, and keeps count of what the footer says about them."""

    def __init__(self, file: ChecksummedFile, codec: int) -> None:
        self._file = file
        self._codec = codec
        self._start = self._first_data = file.size
        self._saved = self._values = 0  # the former are the bytes that compression saves
        self._pages: Counter[tuple[int, int]] = Counter()
        self._levels: set[int] = set()

    def copy(self, page: Page, data: memoryview) -> None:
        if UNKNOWN in page.header:
            self._write_header(page)
            data = data[page.body - page.start :]
        self._file.write(data)
        self._count(page)

    def copy_run(self, first: Page, run: PageRun) -> None:
        self._file.write(run.data)
        self._saved += run.saved
        self._values += run.values
        self._pages[first.header["type"], first.details["encoding"]] += run.pages

    def encode(self, page: Page, content: Data) -> None:
        """Write the page with this content, which is not yet compressed."""
        levels = level_bytes(page)
        body = content
        is_v2 = page.header["type"] == layouts.DATA_PAGE_V2
        compress = self._codec != layouts.UNCOMPRESSED and not (is_v2 and len(content) == levels)
        if compress:
            values = pa.Codec(CODECS[self._codec]).compress(content[levels:], asbytes=True)
            body = bytes(content[:levels]) + values
        page.details["is_compressed"] = compress
        page.header.update(
            uncompressed_page_size=len(content), compressed_page_size=len(body), crc=page_crc(body)
        )
        self._write_header(page)
        self._file.write(body)
        self._count(page)

    def _write_header(self, page: Page) -> None:
        keys = ("type", "uncompressed_page_size", "compressed_page_size", "crc")
        header = {key: page.header.get(key) for key in keys}
        header[layouts.PAGE_DETAILS[page.header["type"]]] = page.details
        self._file.write(write_struct(header, layouts.PAGE_HEADER))

    def _count(self, page: Page) -> None:
        header = page.header
        details = page.details
        self._saved += header["uncompressed_page_size"] - header["compressed_page_size"]
        self._pages[header["type"], details["encoding"]] += 1
        if header["type"] == layouts.DICTIONARY_PAGE:
            self._first_data = self._file.size
        else:
            self._values += details["num_values"]
            self._levels.add(details.get("definition_level_encoding", layouts.RLE))

    def metadata(self, leaf: Leaf) -> Fields:
        size = self._file.size - self._start
        return {
            "type": leaf.element["type"],
            "encodings": sorted({encoding for _, encoding in self._pages} | self._levels),
            "path_in_schema": leaf.path,
            "codec": self._codec,
            "num_values": self._values,
            "total_uncompressed_size": size + self._saved,
            "total_compressed_size": size,
            "data_page_offset": self._first_data,
            "dictionary_page_offset": self._start if self._start < self._first_data else None,
            "encoding_stats": [
                {"page_type": kind, "encoding": encoding, "count": count}
                for (kind, encoding), count in self._pages.items()
            ],
        }
