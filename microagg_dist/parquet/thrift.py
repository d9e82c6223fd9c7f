"""Reads and writes Thrift's compact protocol, in which Parquet has its footer and page headers.

A struct is a dict by field name. Only the fields that its `Layout` lists are read or written, so
nothing else can pass from one file into another. Time and memory are linear in the bytes read.
"""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

Fields = dict[str, Any]
Data = bytes | bytearray | memoryview

BOOL = 1
FALSE = 2
BYTE = 3
I16 = 4
I32 = 5
I64 = 6
DOUBLE = 7
BINARY = 8
LIST = 9
STRUCT = 12
_SET = 10
_MAP = 11
_UUID = 13
_BITS = {I16: 16, I32: 32, I64: 64}
_WIDTHS = {BOOL: 1, FALSE: 1, BYTE: 1, DOUBLE: 8, _UUID: 16}
_DEEPEST = 32
_NO_FIELD: tuple[str, int, Any] = ("", -1, None)

# This key is in a struct that held, at any depth, a field that was passed over.
UNKNOWN = "unknown"


class ThriftError(ValueError):
    """The bytes are not such a struct. The text never quotes them."""


class CutShortError(ThriftError):
    """The struct goes on beyond the bytes that were given."""


class Layout:
    """The allowed fields of a struct, as name=(number, type). Those up to `required` must be there.

    A type is one of this module's constants, a `Layout`, or a `ListOf`.
    """

    def __init__(self, required: int = 0, /, **fields: tuple[int, Any]) -> None:
        ordered = sorted(fields.items(), key=lambda item: item[1][0])
        self.fields = {number: (name, _wire(kind), kind) for name, (number, kind) in ordered}
        self.required = {name for name, (number, _) in ordered if number <= required}
        self._given = required, fields

    def with_fields(self, **fields: tuple[int, Any]) -> "Layout":
        return Layout(self._given[0], **self._given[1] | fields)


class ListOf(NamedTuple):
    item: Any


class Place:
    """The type of a struct that is passed over. What is read is where it starts."""


def _wire(kind: Any) -> int:
    return kind if isinstance(kind, int) else LIST if isinstance(kind, ListOf) else STRUCT


def read_struct(data: Data, layout: Layout, at: int = 0, until: str = "") -> tuple[Fields, int]:
    """The struct that starts at `at`, and where it ends. Raises ThriftError.

    Reading stops early, once the list `until` has been read.
    """
    try:
        return _read_struct(data, at, layout, until)
    except IndexError:
        raise CutShortError("a struct is cut short") from None


def _read_struct(data: Data, at: int, layout: Layout, until: str = "") -> tuple[Fields, int]:
    # This loop runs for every field of every page, so the common types are read in place.
    found: Fields = {}
    fields = layout.fields
    number = 0
    while tag := data[at]:
        at += 1
        wire = tag & 15
        if tag > 15:
            number += tag >> 4
        else:
            number, at = _read_integer(data, at, I16)
        name, expected, kind = fields[number] if number in fields else _NO_FIELD  # noqa: SIM401
        if name in found:
            raise ThriftError("a field is there twice")
        if wire != expected:
            if wire == FALSE and expected == BOOL:
                found[name] = False
            else:
                found[UNKNOWN] = True
                at = at if wire in (BOOL, FALSE) else _skip(data, at, wire, 0)
        elif I16 <= wire <= I64:
            if (value := data[at]) < 128:
                at += 1
            elif (second := data[at + 1]) < 128:
                value = value - 128 | second << 7
                at += 2
            elif wire != I16 and (third := data[at + 2]) < 128:
                value = value - 128 | second - 128 << 7 | third << 14
                at += 3
            else:
                found[name], at = _read_integer(data, at, wire)
                continue
            found[name] = (value >> 1) ^ -(value & 1)
        elif wire == BOOL:
            found[name] = True
        elif wire == BINARY and (size := data[at]) < 128:
            at += 1 + size  # past the end, the next tag cannot be read
            found[name] = bytes(data[at - size : at])
        elif wire == STRUCT:
            inner, at = _read_struct(data, at, kind)
            found[name] = inner
            if UNKNOWN in inner:
                found[UNKNOWN] = True
        else:
            found[name], at = _read_value(data, at, kind, found)
            if name == until:
                return found, at
    if layout.required and not layout.required <= found.keys():
        raise ThriftError("a required field is missing")
    return found, at + 1


def _read_value(data: Data, at: int, kind: Any, parent: Fields) -> tuple[Any, int]:
    if kind == BINARY:
        size, at = read_varint(data, at)
        return bytes(data[at : at + size]), _within(data, at + size)
    if isinstance(kind, Layout):
        fields, at = _read_struct(data, at, kind)
        if UNKNOWN in fields:
            parent[UNKNOWN] = True
        return fields, at
    if isinstance(kind, ListOf):
        count, wire, at = _read_list_header(data, at)
        if count and wire != _wire(kind.item):
            raise ThriftError("a list has items of another type")
        items = []
        for _ in range(count):
            item, at = _read_value(data, at, kind.item, parent)
            items.append(item)
        return items, at
    if kind is Place:
        return at, _skip(data, at, STRUCT, 0)
    if kind in _BITS:
        return _read_integer(data, at, kind)
    stop = _within(data, at + _WIDTHS[kind])
    return struct.unpack_from("<d" if kind == DOUBLE else "b", data, at)[0], stop


def _skip(data: Data, at: int, wire: int, depth: int) -> int:
    if depth > _DEEPEST:
        raise ThriftError("structs are nested too deeply")
    if wire == STRUCT:
        while tag := data[at]:
            at = at + 1 if tag > 15 else read_varint(data, at + 1)[1]
            if I16 <= (wire := tag & 15) <= I64:
                while data[at] > 127:
                    at += 1
                at += 1
            elif wire not in (BOOL, FALSE):  # a boolean field is all in its tag
                at = _skip(data, at, wire, depth + 1)
        return at + 1
    if wire == BINARY:
        size, at = read_varint(data, at)
        return _within(data, at + size)
    if wire in _BITS:
        return read_varint(data, at)[1]
    if wire in _WIDTHS:
        return _within(data, at + _WIDTHS[wire])
    if wire in (LIST, _SET):
        count, item, at = _read_list_header(data, at)
        wires = [item]
    elif wire == _MAP:
        count, at = read_varint(data, at)
        wires, at = ([data[at] >> 4, data[at] & 15], at + 1) if count else ([], at)
    else:
        raise ThriftError("a field has no known type")
    for _ in range(count):  # each item takes a byte at least, so a false count ends with the data
        for item in wires:
            at = _skip(data, at, item, depth + 1)
    return at


def _read_list_header(data: Data, at: int) -> tuple[int, int, int]:
    count = data[at] >> 4
    wire = data[at] & 15
    count, at = read_varint(data, at + 1) if count == 15 else (count, at + 1)
    _within(data, at + count)
    return count, wire, at


def _within(data: Data, stop: int) -> int:
    if stop > len(data):
        raise IndexError
    return stop


def _read_integer(data: Data, at: int, wire: int) -> tuple[int, int]:
    value, at = read_varint(data, at)
    if value >> _BITS[wire]:
        raise ThriftError("a number is too large for its type")
    return (value >> 1) ^ -(value & 1), at


def read_varint(data: Data, at: int) -> tuple[int, int]:
    """An unsigned number with seven bits to the byte, and where it ends."""
    value = shift = 0
    while (byte := data[at]) > 127:
        value |= (byte & 127) << shift
        at += 1
        shift = shift + 7
        if shift > 63:
            raise ThriftError("a number is too long")
    return value | byte << shift, at + 1


def write_struct(fields: Mapping[str, Any], layout: Layout) -> bytes:
    """The fields that the layout allows. An inner struct may be given as its bytes."""
    out = bytearray()
    _write_struct(out, fields, layout)
    return bytes(out)


def _write_struct(out: bytearray, fields: Mapping[str, Any], layout: Layout) -> None:
    last = 0
    for number, (name, wire, kind) in layout.fields.items():
        if name not in fields or (value := fields[name]) is None:
            continue
        tag = FALSE if wire == BOOL and not value else wire
        if number - last <= 15:
            out.append((number - last) << 4 | tag)
        else:
            out.append(tag)
            write_varint(out, number << 1)
        last = number
        if I16 <= wire <= I64 and 0 <= value < 64:
            out.append(value << 1)
        elif wire != BOOL:
            _write_value(out, value, wire, kind)
    out.append(0)


def _write_value(out: bytearray, value: Any, wire: int, kind: Any) -> None:
    if I16 <= wire <= I64:
        write_varint(out, value << 1 if value >= 0 else ~(value << 1))
    elif wire == BINARY:
        write_varint(out, len(value))
        out += value
    elif wire == LIST:
        item = _wire(kind.item)
        out.append(min(len(value), 15) << 4 | item)
        if len(value) >= 15:
            write_varint(out, len(value))
        for one in value:
            _write_value(out, one, item, kind.item)
    elif wire != STRUCT:
        out += struct.pack("<d" if wire == DOUBLE else "b", value)
    elif isinstance(value, bytes):
        out += value
    else:
        _write_struct(out, value, kind)


def write_varint(out: bytearray, value: int) -> None:
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)
