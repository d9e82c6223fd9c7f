"""Finds the entries of a dictionary page that rows use, and renumbers the rows' codes.

This works on Parquet's own bytes, so it serves every type, and those that Arrow lacks too. Codes
and levels are stored in runs. A run repeats one number, or packs numbers in groups of eight.
"""

import numpy as np
from numpy.typing import NDArray

from microagg_dist.compiled.kernels import Ints, inline, kernel
from microagg_dist.parquet import layouts
from microagg_dist.parquet.pages import Page, level_bytes
from microagg_dist.parquet.stored_schema import Leaf
from microagg_dist.parquet.thrift import Data, ThriftError

Bytes = NDArray[np.uint8]

_WIDTHS = {layouts.INT32: 4, layouts.FLOAT: 4, layouts.INT64: 8, layouts.FLOAT64: 8}
_WIDTHS[layouts.INT96] = 12


def has_codes(page: Page) -> bool:
    encodings = (layouts.PLAIN_DICTIONARY, layouts.RLE_DICTIONARY)
    return not page.is_dictionary and page.details["encoding"] in encodings


def entries_of(content: Data, count: int, leaf: Leaf) -> list[bytes]:
    """The entries of a dictionary page, each as it is stored."""
    data = bytes(content)
    kind = leaf.element["type"]
    width = _WIDTHS.get(kind) or leaf.element.get("type_length", 0)
    entries = []
    at = 0
    for _ in range(count):
        if kind == layouts.BYTE_ARRAY:
            width = 4 + int.from_bytes(data[at : at + 4], "little")
        if width <= 0 or at + width > len(data):
            raise ThriftError("a dictionary page is cut short")
        entries.append(data[at : at + width])
        at += width
    return entries


def count_uses(page: Page, content: Data, leaf: Leaf, uses: Ints) -> None:
    """Add to `uses` how often the page's rows have each entry."""
    data = as_array(content)
    start, count = _codes_in(page, data, leaf)
    if count and not _count(data[start + 1 :], int(data[start]), count, uses):
        raise ThriftError("a page's codes are damaged")


def renumbered(page: Page, content: Data, leaf: Leaf, codes: Ints, entries: int) -> bytes:
    """The page's content with `codes[old]` for each old code, for a dictionary of this length."""
    data = as_array(content)
    start, count = _codes_in(page, data, leaf)
    width = max((entries - 1).bit_length(), 1)
    out = np.zeros(count * width // 8 + 5 * len(data) + 64, np.uint8)
    size = 0
    if count:
        size = _renumber(data[start + 1 :], int(data[start]), count, codes, width, out)
    if size < 0:
        raise ThriftError("a page's codes are damaged")
    return b"".join((content[:start], bytes([width]), out[:size].data))


def as_array(content: Data) -> Bytes:
    data = np.frombuffer(content, np.uint8)
    data.flags.writeable = False  # one kind of array, so each kernel is compiled once
    return data


def _codes_in(page: Page, data: Bytes, leaf: Leaf) -> tuple[int, int]:
    """Where the codes start, after the levels, and how many there are: a null has none."""
    count = page.values
    start = level_bytes(page)
    if page.header["type"] == layouts.DATA_PAGE_V2:
        count -= page.details["num_nulls"]
    else:
        if most := leaf.max_repetition_level:
            start, _ = _levels(page, data, start, most, page.details["repetition_level_encoding"])
        if most := leaf.max_definition_level:
            encoding = page.details["definition_level_encoding"]
            start, count = _levels(page, data, start, most, encoding)
    if not 0 <= count <= page.values or start + (count > 0) > len(data):
        raise ThriftError("a page is cut short")
    return start, count


def _levels(page: Page, data: Bytes, start: int, most: int, encoding: int) -> tuple[int, int]:
    """Where the levels at `start` end, and how many of them are the highest."""
    width = most.bit_length()
    if encoding == layouts.BIT_PACKED:  # an old encoding without runs, and the highest bit first
        stop = start + (page.values * width + 7) // 8
        if stop > len(data):
            raise ThriftError("a page is cut short")
        bits = np.unpackbits(data[start:stop], count=page.values * width).reshape(-1, width)
        return stop, int((bits == [int(bit) for bit in f"{most:b}"]).all(axis=1).sum())
    stop = start + 4 + int.from_bytes(data[start : start + 4].data, "little")
    counts = np.zeros(most + 1, np.int64)
    if stop > len(data) or not _count(data[start + 4 : stop], width, page.values, counts):
        raise ThriftError("a page's levels are damaged")
    return stop, int(counts[most])


@inline
def varint(data: Bytes, at: int) -> tuple[int, int]:
    """A number and where it ends. It is -1 if it is cut short or has more than eight bytes."""
    value = 0
    for place in range(min(8, len(data) - at)):
        value |= (int(data[at + place]) & 127) << (7 * place)
        if data[at + place] < 128:
            return value, at + place + 1
    return -1, at


@inline
def _run(data: Bytes, at: int, width: int, left: int) -> tuple[int, int, int, int]:
    """The run at `at`: where its numbers start and stop, how many are wanted, and the one that it
    repeats, or -1 if they are packed. The count is -1 if the run does not lie within the data.
    """
    header, end = varint(data, at)
    if header < 0 or end - at > 5 or width > 32:
        return at, at, -1, -1
    at = end
    if header & 1:
        count = min((header >> 1) * 8, left)
        whole = at + (count * width + 7) // 8 <= len(data)
        return at, at + (header >> 1) * width, count if whole else -1, -1
    stop = at + (width + 7) // 8
    value = 0
    if stop > len(data):
        return at, at, -1, -1
    for byte in range(stop - at):
        value |= int(data[at + byte]) << (8 * byte)
    return at, stop, min(header >> 1, left), value


@kernel
def _count(data: Bytes, width: int, left: int, counts: Ints) -> bool:
    """Count the first `left` numbers by value. False if there are fewer, or one is too large."""
    stop = 0
    while left > 0:
        at, stop, count, value = _run(data, stop, width, left)
        if count < 0 or (count > 0 and value >= len(counts)):
            return False
        if value >= 0 and count > 0:
            counts[value] += count
        bits = held = 0
        for _ in range(count if value < 0 else 0):
            while held < width:
                bits = bits | int(data[at]) << held
                held = held + 8
                at += 1
            number = bits & ((1 << width) - 1)
            if number >= len(counts):
                return False
            counts[number] += 1
            bits = bits >> width
            held = held - width
        left -= count
    return True


@kernel
def _renumber(data: Bytes, width: int, left: int, codes: Ints, new_width: int, out: Bytes) -> int:
    """Write the same runs with new codes to `out`, which is zeros. Returns their size, or -1."""
    stop = size = 0
    while left > 0:
        at, stop, count, value = _run(data, stop, width, left)
        if count < 0 or (count > 0 and value >= len(codes)):
            return -1
        if count == 0:
            continue
        groups = (count + 7) // 8
        header = count << 1 if value >= 0 else groups << 1 | 1
        while header > 127:
            out[size] = header & 127 | 128
            size += 1
            header = header >> 7
        out[size] = header
        size += 1
        bits = held = 0
        for place in range(count if value < 0 else 1):
            while value < 0 and held < width:
                bits = bits | int(data[at]) << held
                held = held + 8
                at += 1
            number = value if value >= 0 else bits & ((1 << width) - 1)
            if number >= len(codes):
                return -1
            bits = bits >> width
            held = held - width
            byte = size + place * new_width // 8
            code = codes[number] << (place * new_width % 8)
            while code:
                out[byte] = out[byte] | (code & 255)
                byte = byte + 1
                code = code >> 8
        size += groups * new_width if value < 0 else (new_width + 7) // 8
        left -= count
    return size
