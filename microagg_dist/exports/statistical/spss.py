"""Writes a compressed .sav file in UTF-8, as GNU PSPP's developers' guide describes it."""

import datetime
import itertools
import re
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns import spss_slots as slots
from microagg_dist.columns.arrays import stored_values, validity
from microagg_dist.columns.labels import Code
from microagg_dist.exports.statistical.packages import SPSS, SPSS_FORMAT_CODES
from microagg_dist.exports.statistical.records import converted, padded
from microagg_dist.exports.statistical.variables import Variable

_BIAS = 100
_TEXT_FORMAT = 1
_UTF8 = 65001
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MEASURES = {"nominal": 1, "ordinal": 2, "scale": 3}
_ALIGNMENTS = {"left": 0, "right": 1, "center": 2}


class _Placed(NamedTuple):
    variable: Variable
    first_slot: int
    segments: dict[str, int]  # the short name and the width of each

    @property
    def short_name(self) -> str:
        return next(iter(self.segments))

    @property
    def end(self) -> int:
        return self.first_slot + sum(map(slots.slots_of, self.segments.values()))

    @property
    def is_wide(self) -> bool:
        """If so, its codes do not fit a slot, and have records of their own."""
        return self.variable.width > slots.SLOT


def write_sav(
    file: BinaryIO,
    variables: Sequence[Variable],
    label: str,
    rows: int,
    batches: Iterator[pa.RecordBatch],
) -> None:
    placed = _place(variables)
    file.write(_header(placed[-1].end, rows, label))
    for one in placed:
        file.writelines(_variable_records(one))
    file.writelines(_value_labels(x) for x in placed if x.variable.labels.values and not x.is_wide)
    file.writelines(_extensions(placed, rows))
    file.write(_integers(999, 0))
    for arrays in converted(batches, variables, slots.SLOT * placed[-1].end):
        file.write(_compressed(*_slots(placed, arrays)))


def _place(variables: Sequence[Variable]) -> list[_Placed]:
    """The records have names of eight bytes, which must not be another variable's long name."""
    taken = {variable.name.upper() for variable in variables}
    made_up = (name for number in itertools.count(1) if (name := f"V{number}") not in taken)
    placed: list[_Placed] = []
    for variable in variables:
        is_short = variable.name.isascii() and len(variable.name) <= slots.SLOT
        names = itertools.chain([variable.name.upper()] if is_short else [], made_up)
        segments = {next(names): width for width in slots.segment_widths(variable.width)}
        placed.append(_Placed(variable, placed[-1].end if placed else 0, segments))
    return placed


def _integers(*numbers: int) -> bytes:
    return struct.pack(f"<{len(numbers)}i", *numbers)


def _counted(text: bytes) -> bytes:
    return _integers(len(text)) + text


def _filled(text: bytes, multiple: int) -> bytes:
    return text + b" " * (-len(text) % multiple)


def _header(row_slots: int, rows: int, label: str) -> bytes:
    now = datetime.datetime.now()
    return b"".join(
        [
            b"$FL2@(#) SPSS DATA FILE microagg-dist".ljust(64),
            _integers(2, row_slots, 1, 0, rows if rows < 2**31 else -1),  # compressed, unweighted
            struct.pack("<d", _BIAS),
            f"{now:%d} {_MONTHS[now.month - 1]} {now:%y%H:%M:%S}".encode(),
            label.encode().ljust(64),
            bytes(3),
        ]
    )


def _variable_records(placed: _Placed) -> Iterator[bytes]:
    """One for each slot. Only the first has the label and the missing codes."""
    labels = placed.variable.labels
    label = (labels.variable or "").encode()
    missing: list[Code] = [] if placed.is_wide else list(labels.missing)
    missing_count = len(missing)
    for low, high in labels.missing_ranges:
        missing[:0] = slots.LOWEST if low is None else low, slots.HIGHEST if high is None else high
        missing_count = -len(missing)
    for name, width in placed.segments.items():
        format = _format(labels.format, width)
        is_first = name == placed.short_name
        flags = (bool(label), missing_count) if is_first else (0, 0)
        yield _integers(2, width, *flags, format, format) + name.encode().ljust(slots.SLOT)
        if is_first:
            yield _filled(_counted(label), 4) if label else b""
            yield from map(_slot, missing)
        continuation = _integers(2, -1, 0, 0, 0, 0) + b" " * slots.SLOT
        yield continuation * (slots.slots_of(width) - 1)


def _format(format: str | None, text_width: int) -> int:
    if text_width:
        return _TEXT_FORMAT << 16 | text_width << 8
    found = re.fullmatch(SPSS.number_formats, format or "F8.2")
    assert found
    name, width, decimals = found.groups("0")
    return SPSS_FORMAT_CODES[name] << 16 | int(width) << 8 | int(decimals)


def _slot(code: Code) -> bytes:
    return code.encode().ljust(slots.SLOT) if isinstance(code, str) else struct.pack("<d", code)


def _value_labels(placed: _Placed) -> bytes:
    values = [(code, text.encode()) for code, text in placed.variable.labels.values]
    entries = (_slot(code) + _filled(bytes([len(x)]) + x, slots.SLOT) for code, x in values)
    return _integers(3, len(values)) + b"".join(entries) + _integers(4, 1, placed.first_slot + 1)


def _extensions(placed: Sequence[_Placed], rows: int) -> Iterator[bytes]:
    long_names = "\t".join(f"{x.short_name}={x.variable.name}" for x in placed)
    segmented = (x for x in placed if len(x.segments) > 1)
    long_widths = "".join(f"{x.short_name}={x.variable.width:05}\0\t" for x in segmented)
    wide = [x.variable for x in placed if x.is_wide]
    records = {  # for each subtype, the size of its items, and all of them
        3: (4, _integers(20, 0, 0, -1, 1, 1, 2, _UTF8)),  # version 20, IEEE, little-endian
        4: (8, struct.pack("<3d", slots.SYSTEM_MISSING, slots.HIGHEST, slots.LOWEST)),
        11: (4, b"".join(_display(x.variable) * len(x.segments) for x in placed)),
        13: (1, long_names.encode()),
        14: (1, long_widths.encode()),
        16: (8, struct.pack("<2q", 1, rows)),
        20: (1, b"UTF-8"),
        21: (1, b"".join(_wide_value_labels(x) for x in wide if x.labels.values)),
        22: (1, b"".join(_wide_missing_codes(x) for x in wide if x.labels.missing)),
    }
    for subtype, (size, content) in records.items():
        if content:
            yield _integers(7, subtype, size, len(content) // size) + content


def _display(variable: Variable) -> bytes:
    labels = variable.labels
    alignment = _ALIGNMENTS.get(labels.alignment or "", 0 if variable.width else 1)
    width = min(max(labels.display_width or 8, 1), 255)
    return _integers(_MEASURES.get(labels.measure or "", 0), width, alignment)


def _wide_value_labels(variable: Variable) -> bytes:
    values = variable.labels.values
    entries = (
        _counted(str(code).encode().ljust(variable.width)) + _counted(text.encode())
        for code, text in values
    )
    head = _counted(variable.name.encode()) + _integers(variable.width, len(values))
    return head + b"".join(entries)


def _wide_missing_codes(variable: Variable) -> bytes:
    codes = variable.labels.missing
    head = _counted(variable.name.encode()) + bytes([len(codes)]) + _integers(slots.SLOT)
    return head + b"".join(map(_slot, codes))


def _slots(
    placed: Sequence[_Placed], arrays: Sequence[pa.Array]
) -> tuple[NDArray[np.uint64], NDArray[np.uint8]]:
    """The rows' slots, and the code of each."""
    words = np.full((len(arrays[0]), placed[-1].end), slots.BLANKS, "<u8")
    numbers = words.view("<f8")
    is_number = np.zeros(placed[-1].end, bool)
    for (variable, slot, _), array in zip(placed, arrays, strict=True):
        if variable.width:
            places = slots.SLOT * slot + slots.text_places(variable.width)
            words.view(np.uint8)[:, places] = padded(array, variable.width, b" ")
        else:
            numbers[:, slot] = np.where(validity(array), stored_values(array, np.float64), np.nan)
            is_number[slot] = True

    with np.errstate(invalid="ignore"):
        biased = np.clip(numbers + _BIAS, 1, slots.END - 1).astype(np.uint8)
    has_code = (biased - float(_BIAS)).astype("<f8").view("<u8") == words  # bit for bit
    codes = np.where(is_number & has_code & (biased > 0), biased, np.uint8(slots.VERBATIM))
    codes[is_number & np.isnan(numbers)] = slots.MISSING
    codes[~is_number & (words == slots.BLANKS)] = slots.ALL_BLANK
    return words.ravel(), codes.ravel()


def _compressed(words: NDArray[np.uint64], codes: NDArray[np.uint8]) -> bytes:
    """Eight codes at a time, each followed by their verbatim slots."""
    spare = (0, -len(codes) % slots.SLOT)
    eights = np.pad(codes, spare, constant_values=slots.IGNORED).reshape(-1, slots.SLOT)
    everything = np.hstack([eights.view("<u8"), np.pad(words, spare).reshape(-1, slots.SLOT)])
    is_written = np.hstack([np.ones((len(eights), 1), bool), eights == slots.VERBATIM])
    return bytes(everything[is_written].tobytes())
