"""Checks many pages at once where their headers have the same fields as one that was read in full.

A wide table has thousands of small pages, and reading each header in Python holds the GIL. Here
compiled code compares the headers' tags with those of the first. It accepts only what
`SourceChunk.pages` would, and refuses nothing: at any other page it stops, and that one is read in
full.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Ints, kernel
from microagg_dist.parquet import layouts
from microagg_dist.parquet.copying.dictionaries import Bytes, as_array, varint
from microagg_dist.parquet.pages import Page, ReadAt, page_crc
from microagg_dist.parquet.thrift import BINARY, BOOL, FALSE, I32, I64, STRUCT, Fields

LARGEST_PAGE = 128 << 10  # larger ones are too few to matter
_RUN_BYTES = 512 << 10
_RUN_PAGES = 256


class PageRun(NamedTuple):
    """Whole data pages, one after the other, of one kind and encoding."""

    data: memoryview
    pages: int
    values: int
    saved: int  # the bytes that compression saves


def runs_after(
    first: Page, header: bytes, read_at: ReadAt, stop: int, left: int, is_stored: bool
) -> Iterator[PageRun]:
    """The pages like `first` that follow it, up to `stop` and with at most `left` values.

    `first` is a data page without unknown fields, and `header` is its header's bytes.
    """
    places = {name: place for place, name in enumerate(_numbers_in(first.header))}
    details = layouts.PAGE_DETAILS[first.header["type"]]
    shared = ("type", f"{details}.encoding", f"{details}.definition_level_encoding")
    fixed = np.array([name in shared for name in places])
    size = places["uncompressed_page_size"]
    stored = places["compressed_page_size"]
    count = places[f"{details}.num_values"]
    crc = places.get("crc")
    found = np.empty((_RUN_PAGES, len(places) + 1), np.int64)
    start = first.stop
    while left and start < stop:
        data = read_at(start, min(_RUN_BYTES, stop - start))
        read = _read_headers(as_array(header), as_array(data), fixed, stored, found)
        end = pages = values = saved = 0
        for page in found[:read].tolist():
            body = page[-1]
            gain = page[size] - page[stored]
            if (
                values == left
                or not 0 <= page[count] <= left - values
                or page[size] < 0
                or (is_stored and gain)
                or (crc is not None and page_crc(data[body : body + page[stored]]) != page[crc])
            ):
                break
            end = body + page[stored]
            pages += 1
            values = values + page[count]
            saved += gain
        if not pages:
            return
        yield PageRun(data[:end], pages, values, saved)
        start += end
        left -= values


def _numbers_in(fields: Fields, prefix: str = "") -> Iterator[str]:
    """The names of a struct's integers, in the order in which they are stored."""
    for name, value in fields.items():
        if type(value) is int:
            yield prefix + name
        elif isinstance(value, dict):
            yield from _numbers_in(value, f"{prefix}{name}.")


@kernel
def _read_headers(first: Bytes, data: Bytes, fixed: Array, stored: int, found: Ints) -> int:
    """How many whole pages have the tags of the header `first`, and its `fixed` numbers.

    Each gets a row of `found`: its header's numbers, and then where its header ends.
    """
    at = 0
    for page in range(len(found)):
        place = column = 0
        while place < len(first):
            tag = first[place]
            wire = first[place] & 15
            if at >= len(data) or data[at] != tag or 0 < tag < 16:  # then a field number follows
                return page
            place += 1
            at += 1
            if tag == 0 or wire in (BOOL, FALSE, STRUCT):
                continue
            known, place = varint(first, place)
            value, at = varint(data, at)
            if min(known, value) < 0 or wire not in (I32, I64, BINARY):
                return page
            if wire == BINARY:
                place += known
                at += value
                continue
            if (wire == I32 and value >> 32) or (value != known and fixed[column]):
                return page
            found[page, column] = (value >> 1) ^ -(value & 1)
            column += 1
        if not 0 <= found[page, stored] <= len(data) - at:
            return page
        found[page, column] = at
        at += found[page, stored]
    return len(found)
