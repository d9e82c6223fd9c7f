"""Divides a large file into ranges of bytes, so that several tasks can read it at once.

A border follows a line feed. Whether that ends a row or lies in a quoted cell is certain only to
who has read all that is above it, so a border is a guess until `profile` has confirmed it.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import msgspec
from msgspec import Struct

from microagg_dist.errors import InputError
from microagg_dist.readers.csv.blocks import Dialect, FalseBorderError, cut, cut_text
from microagg_dist.readers.csv.decoding import (
    FALLBACK,
    LongRowError,
    NotUtf8Error,
    TextFile,
    open_text,
)
from microagg_dist.readers.csv.dialect import detect_dialect
from microagg_dist.readers.csv.header import name_columns
from microagg_dist.readers.csv.options import Roles, check_options
from microagg_dist.readers.csv.rows import split_rows
from microagg_dist.readers.csv.source import TextSource, rows_from
from microagg_dist.readers.csv.totals import ROWS_KEPT
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage.store import Entry, Store

# The division depends on the file alone, so that every try of a run makes the same tasks.
_RANGE_BYTES = 32 << 20
_USUAL_RANGES = 64  # each range becomes a file of the release
_MOST_GROWTH = 8
_ROWS_TRIED = 16
_LINES_TRIED = 50
_MAX_WINDOW_BYTES = 4 << 20
_AS_ASCII = bytes(range(128)) + b"?" * 128


class ByteRange(NamedTuple):
    start: int
    stop: int | None  # None for the end of the file
    line: int  # the one that begins at `start`
    rows: int


class Division(Struct, frozen=True):
    """Where to divide a file, and what a task must know to read a range.

    The ranges above the first border and below the last are short. They have the rows that may be
    totals or notes, and are left to the one task that judges those.
    """

    dialect: Dialect
    guessed: bool
    names: list[str]
    borders: list[int]


def is_large(entry: Entry) -> bool:
    return entry.size > _RANGE_BYTES


def divide(
    store: Store, entry: Entry, options: CsvOptions, roles: Roles, budget: int
) -> Division | None:
    """None if one task must read the file, or has to say what is wrong with it."""
    options = check_options(options, roles)
    with suppress(InputError, LongRowError):
        file = open_text(store, entry, options, budget)
        with suppress(NotUtf8Error):
            return _divide(file, options, roles)
        return _divide(replace(file, encoding=FALLBACK), options, roles)
    return None


def _divide(file: TextFile, options: CsvOptions, roles: Roles) -> Division | None:
    if not file.is_divisible:
        return None
    dialect, header = detect_dialect(file, options, roles)
    dialect = msgspec.structs.replace(dialect, left_out=())
    source = TextSource(file, dialect, options, len(header))
    first_sizes = [row.size + 1 for row in rows_from(source, 0, ROWS_KEPT)]
    if dialect.line_end == "cr" or not first_sizes:
        return None
    size = file.entry.size
    row_bytes = sum(first_sizes) // len(first_sizes)
    head = row_bytes * (4 * ROWS_KEPT + dialect.first_line)
    middle = size - head - row_bytes * 4 * (ROWS_KEPT + (options.skip_last or 0))
    if middle <= 0:
        return None
    most = min(max(size // _USUAL_RANGES, _RANGE_BYTES), _MOST_GROWTH * _RANGE_BYTES)
    count = 2 * math.ceil(middle / most / 2)  # an odd number would leave a core idle at the end
    places = [head + middle * number // count for number in range(count + 1)]
    window = min(_ROWS_TRIED * row_bytes, _MAX_WINDOW_BYTES)
    found = file.store.each(lambda place: _row_start(file, dialect, place, window), places)
    borders = sorted({border for border in found if border})
    return Division(dialect, file.guessed, name_columns(header, roles, file.label)[0], borders)


def _row_start(file: TextFile, dialect: Dialect, place: int, size: int) -> int | None:
    """The first line from this place on that is followed by `size` bytes of sound rows."""
    window = bytearray(min(size, file.entry.size - place))
    file.store.read_into(file.entry.name, place, memoryview(window))
    text = bytes(window.translate(_AS_ASCII))
    at = 0
    if not dialect.separator.isascii():
        return place + at if (at := text.find(b"\n") + 1) else None
    for _ in range(_LINES_TRIED):
        if not (at := text.find(b"\n", at) + 1):
            break
        block, _rest, fault = cut(text[at:], dialect, 1, "")
        if block.text and not fault:
            with suppress(InputError):
                split_rows(block, dialect, False, "")
                return place + at
    return None


def next_true_border(file: TextFile, dialect: Dialect, borders: Sequence[int]) -> int | None:
    """One of the borders at which a row ends, given that the file's range starts with a row."""
    tried = 0
    while tried < len(borders):
        with suppress(FalseBorderError):
            with suppress(InputError):  # reading the range will meet this fault or an earlier one
                for _ in cut_text(replace(file, stop=borders[tried]), dialect):
                    pass
            return borders[tried]
        tried += 1 + tried // 4  # growing steps keep the time linear
    return None


def joined_ends(ranges: Sequence[ByteRange]) -> list[ByteRange]:
    """The ranges, with the short first and last one joined to their neighbours."""

    def joined(some: Sequence[ByteRange]) -> ByteRange:
        return some[0]._replace(stop=some[-1].stop, rows=sum(one.rows for one in some))

    if len(ranges) < 4:
        return [joined(ranges)]
    return [joined(ranges[:2]), *ranges[2:-2], joined(ranges[-2:])]
