"""Stata's .dta files, as StataCorp's `help dta` describes them."""

import array
import os
import re
import struct
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyreadstat
from numpy.typing import NDArray

from microagg_dist.columns.arrays import take
from microagg_dist.columns.stata_numbers import STORAGE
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
from microagg_dist.storage.store import Entry, Store

# The versions of the format that brought something new.
_TAGGED_MISSING = 113
_SECTIONS = 117
_UNICODE = 118

_HEAD_BYTES = 1024
_LONG_TEXT_COPIES = 4
_USUAL_LONG_TEXT = 2048  # bytes, by which a batch's rows are reckoned
_BINARY = 129  # the type of a long string that is no text


class _Layout(NamedTuple):
    version: int
    order: str  # of bytes: "<" or ">"
    data: int  # where the rows start
    long_texts: range  # where the strLs lie
    end: int  # of the file, if it says


def describe(request: Request) -> Description:
    store = request.listing.store
    sizes = store.each(partial(_long_text_bytes, store), request.listing.entries)
    held = _LONG_TEXT_COPIES * max(sizes)
    budget = request.reserve(held, "Stata's long strings (strL) are held whole." if held else "")
    return describe_with(open_stata, request._replace(budget=budget))


def _long_text_bytes(store: Store, entry: Entry) -> int:
    head = bytearray(min(entry.size, _HEAD_BYTES))
    store.read_into(entry.name, 0, memoryview(head))
    layout = _mapped_layout(bytes(head))
    return len(layout.long_texts) if layout and layout.long_texts.stop <= entry.size else 0


def open_stata(file: BinaryIO, size: int) -> Opened:
    """Before Stata 14, a file has the encoding of the machine that wrote it, and does not say."""
    layout = _mapped_layout(file.read(_HEAD_BYTES)) or _old_layout(file)
    if max(layout.end, layout.long_texts.stop) > size:
        raise UnreadableError(DAMAGED)
    header = read_header(pyreadstat.read_dta, file, "stata")
    variables = header.variables
    rows = header.rows or 0
    record = np.dtype([(str(at), _cell_type(x, layout.order)) for at, x in enumerate(variables)])
    data_end = layout.data + rows * record.itemsize

    warnings = []
    if layout.version >= _SECTIONS:
        file.seek(data_end)
        if file.read(len(b"</data>")) != b"</data>":
            raise UnreadableError(DAMAGED)
    else:
        _check_value_labels(file, layout, data_end, size)
        if header.lacks_value_labels:
            warnings.append("lacks value labels that its variables name. It may be cut short.")
    long_texts = _LongTexts(file, layout)
    if long_texts.has_binary:
        warnings.append("has long strings (strL) of binary data, which are read as empty text.")

    def read(batch_rows: int) -> Iterator[list[pa.Array]]:
        file.seek(layout.data)
        for start in range(0, rows if variables else 0, batch_rows):
            data = read_exactly(file, min(batch_rows, rows - start) * record.itemsize)
            batch = np.frombuffer(data, record)
            for records in long_texts.split(batch, variables, batch_rows):
                yield [
                    _column(records[str(at)], variable, layout.version, long_texts)
                    for at, variable in enumerate(variables)
                ]

    sized = [x._replace(width=_USUAL_LONG_TEXT) if _is_long(x) else x for x in variables]
    encoding = "utf-8" if layout.version >= _UNICODE else None
    return Opened(header._replace(variables=sized), encoding, read, warnings)


def _mapped_layout(head: bytes) -> _Layout | None:
    """From Stata 13 on, a map gives the offset of each section."""
    found = re.match(
        rb"<stata_dta><header><release>(\d{3})</release><byteorder>([LM])SF.*?<map>(.{112})</map>",
        head,
        re.DOTALL,
    )
    if not found:
        return None
    order = ">" if found[2] == b"M" else "<"
    *_, data, long_texts, value_labels, _, end = struct.unpack(f"{order}14Q", found[3])
    texts = range(long_texts + len("<strls>"), value_labels - len("</strls>"))
    return _Layout(int(found[1]), order, data + len("<data>"), texts, end)


def _old_layout(file: BinaryIO) -> _Layout:
    """The rows follow a header of fixed fields, and a list of characteristics."""
    file.seek(0)
    head = read_exactly(file, 10)
    version = head[0]
    order = ">" if head[1] == 1 else "<"
    [count] = struct.unpack_from(f"{order}H", head, 4)
    label = 81 if version >= 108 else 32
    name = 33 if version >= 110 else 9
    format = 49 if version >= 114 else 12 if version >= 105 else 7
    timestamp = 18 if version >= 105 else 0
    sort_order = 2 * (count + 1)
    file.seek(len(head) + label + timestamp + count * (1 + 2 * name + format + label) + sort_order)
    characteristic = struct.Struct(f"{order}B{'I' if version >= 110 else 'H'}")
    has_more = version >= 105
    while has_more:
        has_more, length = characteristic.unpack(read_exactly(file, characteristic.size))
        file.seek(length, os.SEEK_CUR)
    return _Layout(version, order, file.tell(), range(0), 0)


def _check_value_labels(file: BinaryIO, layout: _Layout, start: int, size: int) -> None:
    """In an old file they come last, and ReadStat silently leaves out a table that is cut short."""
    while start < size and layout.version >= 110:
        file.seek(start)
        head = file.read(40)  # a length, a name and padding
        if not head.strip(b"\0\x1a"):  # old systems filled a file's last block with these
            return
        start += 40 + struct.unpack_from(f"{layout.order}I", head)[0]
    if start > size:
        raise UnreadableError(DAMAGED)


def _is_long(variable: Variable) -> bool:
    return variable.labels.storage == "strL"


def _cell_type(variable: Variable, order: str) -> Any:
    if _is_long(variable):
        return f"{order}u8"
    if variable.is_text:
        return np.uint8, (variable.width,)
    return order + STORAGE[str(variable.labels.storage)].dtype


def _column(
    cells: NDArray[Any], variable: Variable, version: int, long_texts: "_LongTexts"
) -> pa.Array:
    if _is_long(variable):
        return long_texts.named_by(cells)
    if variable.is_text:
        return unpadded(cells, ends_at_nul=True)
    storage = STORAGE[str(variable.labels.storage)]
    stored = cells.astype(storage.dtype)
    if version < _TAGGED_MISSING:
        if stored.dtype.kind == "i":  # only the very greatest integer was missing
            storage = storage._replace(missing=np.iinfo(storage.dtype).max)
        elif version <= 105 and storage.dtype == "f8":
            stored[stored == 2.0**333] = np.nan
    return storage.decode(stored)


class _LongTexts:
    """The strLs. A cell names one by the variable and the row that had it first."""

    def __init__(self, file: BinaryIO, layout: _Layout) -> None:
        file.seek(layout.long_texts.start)
        data = read_exactly(file, len(layout.long_texts))
        head = struct.Struct(f"{layout.order}3sI{'Q' if layout.version >= _UNICODE else 'I'}BI")
        variable_bits = {117: 32, 118: 16}.get(layout.version, 24)
        self.has_binary = False
        keys = array.array("Q", [0])  # which names the empty text
        bounds = array.array("q", [0, 0])
        at = 0
        while at < len(data):
            mark, variable, row, kind, length = head.unpack_from(data, at)
            start = at + head.size
            at = start + length
            if mark != b"GSO" or at > len(data):
                raise UnreadableError(DAMAGED)
            if layout.order == "<":
                keys.append(variable | row << variable_bits)
            else:
                keys.append(variable << (64 - variable_bits) | row)
            self.has_binary |= kind == _BINARY
            bounds.extend((start, start if kind == _BINARY else max(at - 1, start)))  # no NUL

        # Every second value is a text, and those between them are what precedes each.
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(data)]
        self._values = pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, buffers)
        self._lengths = np.diff(bounds)
        order = np.argsort(keys)
        self._keys = np.asarray(keys)[order]
        self._places = 2 * order

    def named_by(self, cells: NDArray[np.uint64]) -> pa.Array:
        return take(self._values, self._find(cells)).cast(pa.binary())

    def split(
        self, records: NDArray[Any], variables: Sequence[Variable], batch_rows: int
    ) -> list[NDArray[Any]]:
        """Shorter batches, where the texts are longer than was reckoned with."""
        columns = [records[str(at)] for at, x in enumerate(variables) if _is_long(x)]
        if not columns:
            return [records]
        sizes = np.sum([self._lengths[self._find(cells)] for cells in columns], axis=0)
        pieces = np.cumsum(sizes) // (batch_rows * len(columns) * _USUAL_LONG_TEXT)
        return np.split(records, np.flatnonzero(np.diff(pieces)) + 1)

    def _find(self, cells: NDArray[np.uint64]) -> NDArray[np.intp]:
        found = np.searchsorted(self._keys, cells, side="right") - 1
        if (self._keys[found] != cells).any():
            raise UnreadableError(DAMAGED)
        return np.asarray(self._places[found])
