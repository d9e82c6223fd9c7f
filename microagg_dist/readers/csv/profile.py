"""Profiles a text file: detects how it is written, and makes the first pass over its rows.

Tasks may have profiled the middle of a large file already, a range of bytes each. They knew
neither their first line nor whether their range starts with a row. `profile_file` goes through the
ranges in order, takes each profile that turns out to be sound, and reads the other ranges itself.
So the result and every message are those of reading the file from its top.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import msgspec
from msgspec import Struct

from microagg_dist.errors import InputError
from microagg_dist.readers.csv.blocks import Dialect, FalseBorderError
from microagg_dist.readers.csv.column_types import ColumnProfile
from microagg_dist.readers.csv.decoding import (
    FALLBACK,
    LongRowError,
    NotUtf8Error,
    TextFile,
    open_text,
)
from microagg_dist.readers.csv.dialect import detect_dialect
from microagg_dist.readers.csv.first_pass import Counts, FirstPass, TableProfile
from microagg_dist.readers.csv.header import name_columns
from microagg_dist.readers.csv.options import Roles, check_options
from microagg_dist.readers.csv.ranges import ByteRange, Division, next_true_border
from microagg_dist.readers.csv.source import TextSource, last_lines
from microagg_dist.readers.csv.totals import ROWS_KEPT, Subtotal
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage.store import Entry, Store

_LEAST_SUMMED = 10  # a sum of fewer values says too much about them to pass between tasks


class FileProfile(TableProfile, frozen=True, kw_only=True):
    dialect: Dialect
    quoted_newlines: bool
    ranges: list[ByteRange]


class RangeProfile(Struct, frozen=True, kw_only=True):
    """What a range of bytes holds, if it starts with a row. Its lines are counted from 1."""

    encoding: str | None  # None if it is all ASCII
    columns: list[ColumnProfile]
    counts: Counts
    lines: int
    subtotals: list[Subtotal]
    doubtful_line: int | None


class _UndividedError(Exception):
    """Only reading the file from its top can tell whether it has a total or a note."""


def profile_range(
    store: Store,
    entry: Entry,
    options: CsvOptions,
    roles: Roles,
    budget: int,
    division: Division,
    start: int,
    stop: int,
) -> RangeProfile | None:
    """None if anything is amiss, which may only be that the range does not start with a row."""
    options = check_options(options, roles)
    dialect = division.dialect
    file = TextFile(
        store,
        entry,
        budget,
        encoding=dialect.encoding,
        guessed=division.guessed,
        allows_stray_bytes=dialect.allows_stray_bytes,
        start=start,
        stop=stop,
        checks_rows_fit=True,
    )
    source = TextSource(file, dialect, options, len(division.names))
    found = FirstPass(division.names, options, roles)
    try:
        found.read(source, has_margins=False, most_faults=0)
    except (InputError, NotUtf8Error, FalseBorderError, LongRowError):
        return None
    subtotals = found.margins.subtotals()
    if found.faults or any(0 < subtotal.values < _LEAST_SUMMED for subtotal in subtotals):
        return None
    return RangeProfile(
        encoding=None if file.history.only_ascii else file.encoding,
        columns=found.columns,
        counts=found.counts,
        lines=found.line - 1,
        subtotals=subtotals,
        doubtful_line=found.doubtful_line,
    )


def profile_file(
    store: Store,
    entry: Entry,
    options: CsvOptions,
    roles: Roles,
    budget: int,
    borders: Sequence[int] = (),
    known: Sequence[RangeProfile | None] = (),
) -> FileProfile:
    """Detect the file's dialect and check every row, holding about `budget` bytes.

    `known` has what `profile_range` found between each two of the `borders`. Raises InputError,
    with the file and the line but never a cell, for text that is no table, and LongRowError if
    the budget is too small for one of its rows.
    """
    options = check_options(options, roles)

    def profile_as(file: TextFile) -> FileProfile:
        with suppress(_UndividedError):
            return _profile(file, options, roles, borders, known)
        return _profile(file, options, roles, (), ())

    file = open_text(store, entry, options, budget)
    with suppress(NotUtf8Error):
        return profile_as(file)
    profile = profile_as(replace(file, encoding=FALLBACK))
    profile.warnings.append(
        f"{file.label} is not UTF-8 and is read as Windows-1252. If it has another code page, "
        "name that with --encoding."
    )
    return profile


def _profile(
    file: TextFile,
    options: CsvOptions,
    roles: Roles,
    borders: Sequence[int],
    known: Sequence[RangeProfile | None],
) -> FileProfile:
    dialect, header = detect_dialect(file, options, roles)
    names, warnings = name_columns(header, roles, file.label)
    found = FirstPass(names, options, roles)
    source = TextSource(file, dialect, options, len(names))
    ranges, tail = _read_to_last_range(found, source, borders, known)
    if not found.has_given_up:
        tail = _without_last_rows(tail, ROWS_KEPT if ranges else 0)
        found.read(tail)
    suspect = found.suspect()
    if borders and suspect and suspect.sign == "sum":
        raise _UndividedError
    table = found.conclude(source, tail, header)
    table.warnings[:0] = warnings
    if dialect.has_row_names and options.row_names is None:
        table.warnings.append(
            f"The rows of {file.label} start with a name that the header has no cell for. It is "
            f"read as {names[0]!r}, and released unless you --drop it."
        )
    rows_left = table.rows - sum(one.rows for one in ranges)
    return FileProfile(
        **msgspec.structs.asdict(table),
        dialect=tail.extent,
        quoted_newlines=found.counts.spanning_rows > 0,
        ranges=[*ranges, ByteRange(tail.file.start, None, tail.file.line, rows_left)],
    )


def _without_last_rows(tail: TextSource, least_left: int) -> TextSource:
    """The last range, which ends where the rows of --skip-last begin."""
    skipped = tail.options.skip_last or 0
    last = last_lines(tail, skipped + least_left)
    if least_left and len(last) < skipped + least_left:
        raise _UndividedError
    if not skipped or not last:
        return tail
    return replace(tail, extent=msgspec.structs.replace(tail.extent, end_line=last[-skipped:][0]))


def _read_to_last_range(
    found: FirstPass,
    source: TextSource,
    borders: Sequence[int],
    known: Sequence[RangeProfile | None],
) -> tuple[list[ByteRange], TextSource]:
    """The ranges that were read or taken, and the rest of the file."""
    profiles = dict(zip(borders, known, strict=False))
    ranges: list[ByteRange] = []
    file = source.file
    while later := [border for border in borders if border > file.start]:
        rows_above = found.counts.rows
        stop: int | None = later[0]
        if not _take(found, profiles.get(file.start), source):
            stop = next_true_border(file, source.extent, later)
            if stop is None:
                break
            found.read(replace(source, file=replace(file, stop=stop)))
        if found.has_given_up:
            break
        kept_empty_rows = found.counts.empty_rows if found.options.empty_rows == "keep" else 0
        if found.counts.rows - kept_empty_rows < ROWS_KEPT:
            raise _UndividedError
        assert stop is not None
        ranges.append(ByteRange(file.start, stop, file.line, found.counts.rows - rows_above))
        file = replace(file, start=stop, line=found.line)
    return ranges, replace(source, file=file)


def _take(found: FirstPass, known: RangeProfile | None, source: TextSource) -> bool:
    """Add the profile of the next range. False if the range must be read again."""
    if known is None or known.encoding not in (None, source.file.encoding):
        return False
    line = found.line
    end = line + known.lines
    pairs = zip(found.columns, known.columns, strict=True)
    columns = [own.joined(other, line - 1) for own, other in pairs]
    has_bad_cell = any(one.text_line and found.roles.needs_values(one.name) for one in columns)
    has_skipped_line = any(first < end and last >= line for first, last in source.extent.left_out)
    if has_bad_cell or has_skipped_line:
        return False
    found.columns[:] = columns  # the margins share the list
    found.margins.add_subtotals(known.subtotals, line)
    found.counts += known.counts
    found.line = end
    if known.doubtful_line and not found.doubtful_line:
        found.doubtful_line = line - 1 + known.doubtful_line
    source.file.history.only_ascii &= known.encoding is None
    return True
