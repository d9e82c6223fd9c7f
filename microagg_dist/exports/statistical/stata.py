"""Writes format 118 of .dta, which Stata 14 and later read, as StataCorp's `help dta` has it."""

import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.labels import LETTERS, Code
from microagg_dist.columns.stata_numbers import STORAGE
from microagg_dist.exports.statistical.records import converted, padded
from microagg_dist.exports.statistical.variables import Variable

MOST_VARIABLES = 32_767
_NAME_BYTES = 129
_FORMAT_BYTES = 57
_LABEL_BYTES = 321
_LONG_TEXT_TYPE = 32_768
_TEXT = 130  # the kind of a strL that ends in a NUL
_MAP = struct.Struct("<14Q")


def write_dta(
    file: BinaryIO,
    variables: Sequence[Variable],
    label: str,
    rows: int,
    batches: Iterator[pa.RecordBatch],
) -> None:
    offsets = [0]  # of each section, for the map

    def section(tag: str, content: bytes = b"") -> None:
        offsets.append(file.tell())
        file.write(_tagged(tag, content))

    file.write(b"<stata_dta>" + _header(len(variables), rows, label))
    section("map", bytes(_MAP.size))
    section("variable_types", np.array(list(map(_type_code, variables)), "<u2").tobytes())
    section("varnames", _fixed((x.name for x in variables), _NAME_BYTES))
    section("sortlist", bytes(2 * (len(variables) + 1)))
    section("formats", _fixed(map(_format, variables), _FORMAT_BYTES))
    labelled = (x.name if x.labels.values else "" for x in variables)
    section("value_label_names", _fixed(labelled, _NAME_BYTES))
    section("variable_labels", _fixed((x.labels.variable or "" for x in variables), _LABEL_BYTES))
    section("characteristics")
    offsets += _write_rows(file, variables, rows, batches)
    section("value_labels", b"".join(_value_labels(x) for x in variables if x.labels.values))
    offsets.append(file.tell())
    file.write(b"</stata_dta>")
    offsets.append(file.tell())
    file.seek(offsets[1] + len("<map>"))
    file.write(_MAP.pack(*offsets))
    file.seek(offsets[-1])


def _tagged(tag: str, content: bytes) -> bytes:
    return f"<{tag}>".encode() + content + f"</{tag}>".encode()


def _fixed(texts: Iterable[str], size: int) -> bytes:
    return b"".join(text.encode().ljust(size, b"\0") for text in texts)


def _header(count: int, rows: int, label: str) -> bytes:
    fields = {
        "release": b"118",
        "byteorder": b"LSF",
        "K": struct.pack("<H", count),
        "N": struct.pack("<Q", rows),
        "label": struct.pack("<H", len(label.encode())) + label.encode(),
        "timestamp": b"\0",  # none
    }
    return _tagged("header", b"".join(itertools.starmap(_tagged, fields.items())))


def _is_long(variable: Variable) -> bool:
    return variable.labels.storage == "strL"


def _type_code(variable: Variable) -> int:
    if _is_long(variable):
        return _LONG_TEXT_TYPE
    return variable.width or STORAGE[str(variable.labels.storage)].code


def _cell_type(variable: Variable) -> Any:
    if _is_long(variable):
        return "<u8"
    if variable.width:
        return np.uint8, (variable.width,)
    return f"<{STORAGE[str(variable.labels.storage)].dtype}"


def _format(variable: Variable) -> str:
    return variable.labels.format or STORAGE[str(variable.labels.storage)].format


def _write_rows(
    file: BinaryIO, variables: Sequence[Variable], rows: int, batches: Iterator[pa.RecordBatch]
) -> list[int]:
    """Write the sections of the rows and of their strLs side by side, and return their offsets."""
    record = np.dtype([(str(at), _cell_type(x)) for at, x in enumerate(variables)])
    data = file.tell()
    file.write(b"<data>")
    first_row = file.tell()
    file.seek(first_row + rows * record.itemsize)
    file.write(b"</data>")
    long_texts = file.tell()
    file.write(b"<strls>")
    end = file.tell()
    long_places = [at for at, variable in enumerate(variables) if _is_long(variable)]
    done = 0
    for arrays in converted(batches, variables, record.itemsize):
        records = np.zeros(len(arrays[0]), record)
        for at, (variable, array) in enumerate(zip(variables, arrays, strict=True)):
            if not variable.width:
                records[str(at)] = STORAGE[str(variable.labels.storage)].encode(array)
            elif not _is_long(variable):
                records[str(at)] = padded(array, variable.width, b"\0")
        file.seek(end)
        _write_long_texts(file, {at: arrays[at] for at in long_places}, records, done)
        end = file.tell()
        file.seek(first_row + done * record.itemsize)
        file.write(records.tobytes())
        done += len(records)
    file.seek(end)
    file.write(b"</strls>")
    return [data, long_texts]


def _write_long_texts(
    file: BinaryIO, columns: dict[int, pa.Array], records: NDArray[Any], first_row: int
) -> None:
    """A cell names its text by the variable and the row that had it first, both counted from 1."""
    keys = {b"": 0}
    cells = [records[str(at)] for at in columns]
    texts = (array.cast(pa.large_binary()).to_pylist() for array in columns.values())
    for row, own in enumerate(zip(*texts, strict=True)):
        for at, column, text in zip(columns, cells, own, strict=True):
            if text not in keys:
                number = first_row + row + 1
                keys[text] = at + 1 | number << 16
                file.write(struct.pack("<3sIQBI", b"GSO", at + 1, number, _TEXT, len(text) + 1))
                file.write(text + b"\0")
            column[row] = keys[text]


def _value_labels(variable: Variable) -> bytes:
    labels = {_label_key(code): text.encode() + b"\0" for code, text in variable.labels.values}
    codes = sorted(labels)
    *starts, size = itertools.accumulate((len(labels[code]) for code in codes), initial=0)
    numbers = np.array([len(codes), size, *starts, *codes], "<i4")
    table = numbers.tobytes() + b"".join(labels[code] for code in codes)
    name = _fixed([variable.name], _NAME_BYTES + 3)
    return _tagged("lbl", struct.pack("<I", len(table)) + name + table)


def _label_key(code: Code) -> int:
    if isinstance(code, str):
        return STORAGE["long"].missing + 1 + LETTERS.index(code[1])
    return int(code)
