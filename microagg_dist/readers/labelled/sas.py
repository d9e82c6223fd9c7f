"""SAS data sets (.sas7bdat), whose rows pandas streams, and transport files (.xpt)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyreadstat
from numpy.typing import NDArray
from pandas.io.sas.sas7bdat import SAS7BDATReader

from microagg_dist.columns.arrays import from_values
from microagg_dist.columns.labels import TAGS, tagged_missing
from microagg_dist.readers.interface import Description, Request
from microagg_dist.readers.labelled.header import read_header
from microagg_dist.readers.labelled.reader import describe_with
from microagg_dist.readers.labelled.text import unpadded
from microagg_dist.readers.labelled.variables import DAMAGED, Opened, UnreadableError, Variable

_LINE = 80  # a transport file is made of lines of this many bytes
_NEXT_MEMBER = b"HEADER RECORD*******MEMB"

# The NaN for each byte that can mark a missing value. A transport file has the tag's letter. A
# data set has either that or the tag's place in this order: "._", ".", ".A" to ".Z".
_NANS = np.full(256, np.nan)
_IS_TAG = np.zeros(256, bool)
for _place, _tag in zip([*range(2, 28), 0], TAGS, strict=True):
    _NANS[[_place, ord(_tag.upper())]] = tagged_missing(_tag)
    _IS_TAG[[_place, ord(_tag.upper())]] = True


def describe(request: Request) -> Description:
    return describe_with(open_sas, request)


def open_sas(file: BinaryIO, size: int) -> Opened:
    head = file.read(_LINE)
    file.seek(0)
    if head.startswith(b"**COMPRESSED**"):
        raise UnreadableError(
            "was written by PROC CPORT, which only SAS reads. Restore it with PROC CIMPORT, and "
            "name the .sas7bdat file."
        )
    if head.startswith(b"HEADER RECORD"):
        header = read_header(pyreadstat.read_xport, file, "sas")._replace(rows=None)
        return Opened(header, None, partial(_transported, file, size, header.variables))
    header = read_header(pyreadstat.read_sas7bdat, file, "sas")
    reader = SAS7BDATReader(
        file, convert_dates=False, blank_missing=False, encoding=None, convert_text=False
    )
    if reader.row_count != header.rows:  # ReadStat leaves those out, and pandas does not
        raise UnreadableError(
            "still holds rows that were deleted. Copy it in SAS with `data new; set old; run;`, "
            "and name the copy."
        )
    declared = reader.inferred_encoding
    encoding = None if declared.startswith("unknown") else declared
    # SAS on Windows writes its own characters into files that it calls Latin-1.
    encoding = "cp1252" if encoding == "latin1" else encoding
    return Opened(header, encoding, partial(_stored, reader))


def _stored(reader: Any, rows: int) -> Iterator[list[pa.Array]]:
    while len(frame := reader.read(rows)):
        arrays = []
        for _, column in frame.items():
            values = column.to_numpy()
            if values.dtype == np.float64:
                marks = (~values.view(np.uint64) >> np.uint64(40)).astype(np.uint8)
                arrays.append(_numbers(values, np.isnan(values), marks))
            else:
                arrays.append(pa.array(values, pa.binary()))
        yield arrays


def _numbers(
    values: NDArray[np.float64], missing: NDArray[np.bool_], marks: NDArray[np.uint8]
) -> pa.Array:
    tagged = np.where(missing, _NANS[marks], values)
    return from_values(tagged, pa.float64(), ~missing | _IS_TAG[marks])


def _transported(
    file: BinaryIO, size: int, variables: list[Variable], rows: int
) -> Iterator[list[pa.Array]]:
    """The rows follow the header. There is no count of them, and blanks fill the last line."""
    start = file.tell()
    ends = np.cumsum([variable.width for variable in variables])
    width = int(ends[-1])
    file.seek(size - _LINE)
    blanks = _LINE - len(file.read(_LINE).rstrip(b" "))
    filled = size - start - min(blanks, _LINE - 1)
    begun = -(-filled // width)
    whole = min(begun, (size - start) // width)
    file.seek(start)
    before = b""
    for done in range(0, whole, rows):
        data = file.read(min(rows, whole - done) * width)
        if _NEXT_MEMBER in before + data:
            raise UnreadableError("holds several data sets. Write each to a file of its own.")
        before = (before + data[-_LINE:])[-_LINE:]
        cells = np.split(np.frombuffer(data, np.uint8).reshape(-1, width), ends[:-1], axis=1)
        yield [
            unpadded(own) if variable.is_text else _hexadecimal_floats(own)
            for variable, own in zip(variables, cells, strict=True)
        ]
    if size % _LINE or whole < begun:
        raise UnreadableError(DAMAGED)


def _hexadecimal_floats(cells: NDArray[np.uint8]) -> pa.Array:
    """IBM's numbers have a sign, a power of 16 that is stored plus 64, and a 56-bit fraction."""
    first = cells[:, 0]
    digits = np.zeros((len(cells), 8), np.uint8)
    digits[:, 1 : cells.shape[1]] = cells[:, 1:]
    fraction = digits.view(">u8").ravel().astype(np.float64)
    values = np.ldexp(fraction, 4 * ((first & 127).astype(np.int32) - 64) - 56)
    missing = (fraction == 0) & (first & 127 != 0) & (first != 64)
    return _numbers(np.where(first > 127, -values, values), missing, first)
