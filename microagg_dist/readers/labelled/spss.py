"""SPSS's .sav and .zsav files."""

import codecs
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyreadstat
from numpy.typing import NDArray

from microagg_dist.columns import spss_slots as slots
from microagg_dist.columns.arrays import from_values
from microagg_dist.readers.interface import Description, Request
from microagg_dist.readers.labelled.header import read_header
from microagg_dist.readers.labelled.reader import describe_with
from microagg_dist.readers.labelled.text import unpadded
from microagg_dist.readers.labelled.variables import (
    DAMAGED,
    Opened,
    UnreadableError,
    Variable,
    read_exactly,
)

_HEADER_BYTES = 176
_READ_BYTES = 1 << 17
_ZLIB = 2  # as a kind of compression; 1 is the codes alone
_WEIGHTED = (
    "was saved with WEIGHT BY, which the release and its exports do not switch on. Means are "
    "weighted only with --weight."
)
# The code pages that Python does not know as cp1252 and so on. Files that claim ASCII seldom are.
_ENCODINGS = {
    **dict.fromkeys((2, 3, 20127), "cp1252"),
    **{28590 + part: f"iso8859-{part}" for part in (*range(1, 10), 13, 15)},
    **{10000: "mac-roman", 20866: "koi8-r", 21866: "koi8-u", 54936: "gb18030"},
    **{20932: "euc-jp", 51932: "euc-jp", 51936: "gb2312", 51949: "euc-kr"},
}


@dataclass
class _Layout:
    """What the rows depend on, and pyreadstat does not tell."""

    order: str  # of bytes: "<" or ">"
    compression: int
    rows: int | None
    bias: float
    is_weighted: bool
    data: int = 0  # where the rows start
    segments: list[int] = field(default_factory=list)  # the width of each
    system_missing: float = slots.SYSTEM_MISSING
    encodings: list[str] = field(default_factory=list)  # the names that the file has for its own

    def integers(self, file: BinaryIO, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{count}i", read_exactly(file, 4 * count))

    @property
    def encoding(self) -> str | None:
        for name in self.encodings:
            with suppress(LookupError, ValueError):
                return codecs.lookup(name).name
        return None


def describe(request: Request) -> Description:
    return describe_with(open_spss, request)


def open_spss(file: BinaryIO, size: int) -> Opened:
    layout = _read_layout(file)
    header = read_header(pyreadstat.read_sav, file, "spss", user_missing=True)
    starts = _starts(header.variables, layout.segments)
    columns = list(zip(header.variables, starts, strict=False))

    def read(batch_rows: int) -> Iterator[list[pa.Array]]:
        file.seek(layout.data)
        data: Iterator[bytes] = iter(partial(file.read, _READ_BYTES), b"")
        if layout.compression == _ZLIB:
            data = _inflated(file, layout, size)
        if layout.compression:
            data = _expanded(data, layout)
        for rows in _rows(data, starts[-1], batch_rows, layout.rows):
            yield [_column(rows[:, start:], variable, layout) for variable, start in columns]

    warnings = [_WEIGHTED] if layout.is_weighted else []
    return Opened(header._replace(rows=layout.rows), layout.encoding, read, warnings)


def _read_layout(file: BinaryIO) -> _Layout:
    head = file.read(_HEADER_BYTES)
    if head[8:17] == b"ENCRYPTED":
        raise UnreadableError(
            "is encrypted with a password. Open it in SPSS, and save a copy without one."
        )
    if not head.startswith((b"$FL2", b"$FL3")):
        raise UnreadableError(DAMAGED)
    order = "<" if head[64] else ">"
    compression, weight, rows, bias = struct.unpack_from(f"{order}iiid", head, 72)
    layout = _Layout(order, compression, rows if rows > 0 else None, bias, bool(weight))
    while (kind := layout.integers(file, 1)[0]) != 999:
        _pass_record(file, kind, layout)
    layout.data = file.tell() + 4
    return layout


def _pass_record(file: BinaryIO, kind: int, layout: _Layout) -> None:
    """Go to the end of one record of the header, and note what it says of the rows."""
    [count] = layout.integers(file, 1)
    if kind == 2:  # a slot
        if count >= 0:  # or it continues a text
            layout.segments.append(count)
        has_label, missing_codes, *_ = layout.integers(file, 6)
        label = layout.integers(file, 1)[0] if has_label else 0
        _skip(file, label + -label % 4 + slots.SLOT * abs(missing_codes))
    elif kind == 3:  # value labels
        for _ in range(count):
            label = read_exactly(file, slots.SLOT + 1)[-1]
            _skip(file, label + -(label + 1) % slots.SLOT)
    elif kind == 4:  # the variables that have them
        _skip(file, 4 * count)
    elif kind == 6:  # lines of documents
        _skip(file, 80 * count)
    elif kind == 7:
        _pass_extension(file, count, layout)
    else:
        raise UnreadableError(DAMAGED)


def _pass_extension(file: BinaryIO, subtype: int, layout: _Layout) -> None:
    item_bytes, items = layout.integers(file, 2)
    size = item_bytes * items
    if (subtype, size) == (3, 32):
        page = layout.integers(file, 8)[-1]
        layout.encodings.insert(0, _ENCODINGS.get(page, f"cp{page}"))
    elif (subtype, size) == (4, 24):
        layout.system_missing = struct.unpack(f"{layout.order}3d", read_exactly(file, size))[0]
    elif subtype == 20 and size < 100:
        layout.encodings.append(read_exactly(file, size).decode("latin-1"))
    else:
        _skip(file, size)


def _skip(file: BinaryIO, size: int) -> None:
    if size < 0:
        raise UnreadableError(DAMAGED)
    file.seek(size, os.SEEK_CUR)


def _starts(variables: Sequence[Variable], segments: Sequence[int]) -> list[int]:
    """Where each variable starts in a row, and last where the row ends."""
    starts = [0]
    done = 0
    for variable in variables:
        expected = slots.segment_widths(variable.width if variable.is_text else 0)
        found = segments[done : done + len(expected)]
        done += len(expected)
        size = slots.SLOT * sum(map(slots.slots_of, found))
        is_too_short = size < slots.SLOT * sum(map(slots.slots_of, expected))
        if is_too_short or variable.is_text != bool(found[0]):
            raise UnreadableError(DAMAGED)
        starts.append(starts[-1] + size)
    if done != len(segments) or not variables:
        raise UnreadableError(DAMAGED)
    return starts


def _inflated(file: BinaryIO, layout: _Layout, size: int) -> Iterator[bytes]:
    """A .zsav file has zlib streams, one after another, up to an index of them."""
    _, index, index_bytes = struct.unpack(f"{layout.order}3q", read_exactly(file, 24))
    if index + index_bytes > size:
        raise UnreadableError(DAMAGED)
    data = b""
    while data or file.tell() < index:
        stream = zlib.decompressobj()
        while not stream.eof:
            data = data or read_exactly(file, min(_READ_BYTES, index - file.tell()))
            inflated = stream.decompress(data, _READ_BYTES)
            if not (data or inflated):
                raise UnreadableError(DAMAGED)
            yield inflated
            data = stream.unused_data if stream.eof else stream.unconsumed_tail


def _expanded(compressed: Iterator[bytes], layout: _Layout) -> Iterator[bytes]:
    """The slots that the codes stand for."""
    numbers = np.arange(256) - layout.bias
    numbers[slots.MISSING] = layout.system_missing
    meanings = numbers.astype(f"{layout.order}f8").view(np.uint64)
    meanings[slots.ALL_BLANK] = slots.BLANKS
    rest = b""
    for more in compressed:
        data = rest + more
        words = np.frombuffer(data, np.uint64, len(data) // slots.SLOT)
        is_codes = _find_codes(words)
        words = words[: len(is_codes)]
        rest = data[words.nbytes :]
        codes = words[is_codes].view(np.uint8)
        codes = codes[codes != slots.IGNORED]
        expanded = meanings[codes]
        expanded[codes == slots.VERBATIM] = words[~is_codes]
        ends = np.flatnonzero(codes == slots.END)
        if len(ends):
            yield expanded[: ends[0]].tobytes()
            return
        yield expanded.tobytes()
    if rest:
        raise UnreadableError(DAMAGED)


def _find_codes(words: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Which words are eight codes. It stops before any whose verbatim slots are not all here."""
    is_verbatim = words.view(np.uint8) == slots.VERBATIM
    steps = (np.bitwise_count(is_verbatim.view(np.uint64)) + 1).tobytes()
    is_codes = bytearray(count := len(steps))
    last = 0
    at = 0
    while at < count:
        is_codes[at] = True
        last = at
        at += steps[at]
    return np.frombuffer(is_codes, np.bool_)[: count if at == count else last]


def _rows(
    data: Iterator[bytes], width: int, batch_rows: int, rows: int | None
) -> Iterator[NDArray[np.uint8]]:
    """All the rows, or as many as the header says."""
    held = bytearray()
    done = 0
    while done != rows:
        wanted = width * (batch_rows if rows is None else min(batch_rows, rows - done))
        while len(held) < wanted and (more := next(data, None)) is not None:
            held += more
        batch = np.frombuffer(held[:wanted], np.uint8)
        del held[:wanted]
        if len(batch) % width:
            raise UnreadableError(DAMAGED)
        if not len(batch):
            return
        done += len(batch) // width
        yield batch.reshape(-1, width)


def _column(rows: NDArray[np.uint8], variable: Variable, layout: _Layout) -> pa.Array:
    """The variable with which these rows begin."""
    if variable.is_text:
        return unpadded(rows[:, slots.text_places(variable.width)])
    values: NDArray[Any] = rows[:, : slots.SLOT].view(f"{layout.order}f8")[:, 0].astype(np.float64)
    special = (layout.system_missing, slots.SYSTEM_MISSING, slots.LOWEST, slots.HIGHEST)
    is_missing = np.isnan(values)
    for value in set(special):
        is_missing |= values == value
    return from_values(values, pa.float64(), ~is_missing if is_missing.any() else None)
