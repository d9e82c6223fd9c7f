"""The first pass over a file: checks every row, and learns what each column can be.

Tasks may have profiled the middle of a large file already, a range of bytes each. They knew
neither their first line nor whether their range starts with a row. `profile_file` goes through the
ranges in order, takes each profile that turns out to be sound, and reads the other ranges itself.
So the result and every message are those of reading the file from its top.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import msgspec
from msgspec import Struct

from microagg_dist.errors import InputError
from microagg_dist.readers.csv import refusals
from microagg_dist.readers.csv.blocks import (
    Block,
    Dialect,
    FalseBorderError,
    RowError,
    check_quoted_newlines,
    last_rows,
    read_blocks,
    rows_from,
)
from microagg_dist.readers.csv.column_types import ColumnProfile, observe, start_column
from microagg_dist.readers.csv.decoding import FALLBACK, NotUtf8Error, TextFile, open_text
from microagg_dist.readers.csv.dialect import detect_dialect, name_columns
from microagg_dist.readers.csv.options import Roles, check_options
from microagg_dist.readers.csv.ranges import ByteRange, Division, next_true_border
from microagg_dist.readers.csv.rows import Rows, split_rows
from microagg_dist.readers.csv.totals import ROWS_KEPT, Margins, Subtotal
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage.store import Entry, Store

_LEAST_SUMMED = 10  # a sum of fewer values says too much about them to pass between tasks


class FileProfile(Struct, frozen=True, kw_only=True):
    """What the first pass learned of a file. It passes between tasks, and holds no cell."""

    dialect: Dialect
    columns: list[ColumnProfile]
    rows: int
    row_bytes: int
    empty_rows: int
    quoted_newlines: bool
    warnings: list[str]
    ranges: list[ByteRange]


class _Counts(Struct):
    rows: int = 0
    empty_rows: int = 0
    text_bytes: int = 0
    spanning_blocks: int = 0  # those with a line break in a cell

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts(*map(sum, zip(*map(msgspec.structs.astuple, (self, other)), strict=True)))


class RangeProfile(Struct, frozen=True, kw_only=True):
    """What a range of bytes holds, if it starts with a row."""

    encoding: str | None  # None if it is all ASCII
    columns: list[ColumnProfile]
    counts: _Counts
    lines: int
    subtotals: list[Subtotal]


class _UndividedError(Exception):
    """Only reading the file from its top can tell whether it has a total or a note."""


class _Pass:
    """What the rows so far have shown."""

    def __init__(
        self, dialect: Dialect, names: list[str], options: CsvOptions, roles: Roles
    ) -> None:
        self.dialect, self.names, self.options, self.roles = dialect, names, options, roles
        self.columns = [start_column(name, at, options, roles) for at, name in enumerate(names)]
        self.margins = Margins(self.columns, options, roles)
        self.counts, self.line = _Counts(), 1

    def read(self, file: TextFile, has_margins: bool) -> None:
        for block in read_blocks(file, self.dialect):
            self.line = int(block.lines[-1])
            if block.text:
                self.add(block, file.label, has_margins)

    def add(self, block: Block, label: str, has_margins: bool) -> None:
        """Raises the fault of the first row that has one."""
        fault = None
        while block.text:
            try:
                rows = self._split(block, label)
            except RowError as error:
                fault, block = error, block.above(error.lines[0])
                continue
            for column in self.columns:
                observe(column, rows, self.options, self.roles)
            refusals.refuse_bad_cells(self.columns, rows, block, self.roles, label)
            (self.margins.add if has_margins else self.margins.add_to_sums)(rows)
            break
        if fault:
            raise fault

    def _split(self, block: Block, label: str) -> Rows:
        rows = split_rows(block, self.dialect, self.options.empty_rows == "keep", label)
        spans = check_quoted_newlines(block, self.dialect, self.options.quoted_newlines, label)
        refusals.refuse_unnamed_cells(rows, block, len(self.names), label)
        count = len(rows.lines) if self.columns else 0
        self.counts += _Counts(count, rows.empty_rows, len(block.text), int(spans))
        return rows

    def take(self, known: RangeProfile | None, file: TextFile) -> bool:
        """Add the profile of the next range. False if the range must be read again."""
        if known is None or known.encoding not in (None, file.encoding):
            return False
        line, end = self.line, self.line + known.lines
        pairs = zip(self.columns, known.columns, strict=True)
        columns = [own.joined(other, line - 1) for own, other in pairs]
        has_bad_cell = any(c.text_line and self.roles.needs_values(c.name) for c in columns)
        if has_bad_cell or any(
            first < end and last >= line for first, last in self.dialect.left_out
        ):
            return False
        self.columns[:] = columns  # the margins share the list
        self.margins.add_subtotals(known.subtotals, line)
        self.counts += known.counts
        self.line = end
        file.history.only_ascii &= known.encoding is None
        return True

    def is_record(self, row: Block) -> bool:
        """Whether nothing would speak against this row."""
        trial = deepcopy(self)
        try:
            trial.add(row, "", True)
        except InputError:
            return False
        return not any(suspect.line == row.lines[0] for suspect in trial.margins.suspects())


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
    options, dialect = check_options(options, roles), division.dialect
    file = TextFile(
        store,
        entry,
        budget,
        None,
        dialect.encoding,
        division.guessed,
        dialect.allows_stray_bytes,
        start,
        stop,
    )
    found = _Pass(dialect, division.names, options, roles)
    try:
        found.read(file, has_margins=False)
    except (InputError, NotUtf8Error, FalseBorderError):
        return None
    subtotals = found.margins.subtotals()
    if any(0 < subtotal.values < _LEAST_SUMMED for subtotal in subtotals):
        return None
    return RangeProfile(
        encoding=None if file.history.only_ascii else file.encoding,
        columns=found.columns,
        counts=found.counts,
        lines=found.line - 1,
        subtotals=subtotals,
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
    with the file and the line but never a cell, for text that is no table.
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
    found = _Pass(dialect, names, options, roles)
    ranges, tail = _read_to_last_range(found, file, borders, known)
    skipped = options.skip_last or 0
    wanted = skipped + ROWS_KEPT * bool(ranges)
    last = last_rows(tail, dialect, wanted) if wanted else []
    if ranges and len(last) < wanted:
        raise _UndividedError
    if left_out := last[-skipped:] if skipped else []:
        found.dialect = msgspec.structs.replace(dialect, end_line=int(left_out[0].lines[0]))
    _read_or_refuse(found, tail)
    counts = found.counts
    ranges.append(ByteRange(tail.start, None, tail.line, counts.rows - sum(r.rows for r in ranges)))
    if any(last_line >= found.line for _, last_line in dialect.left_out):
        raise InputError(f"--skip-line is past the end of {file.label}, line {found.line - 1}.")
    for suspect in found.margins.suspects():
        if suspect.sign not in ("sum", "total") or not options.keep_total_rows:
            if suspect.sign == "sum" and borders:
                raise _UndividedError
            raise refusals.no_record(suspect, tail, dialect, options)
    return FileProfile(
        dialect=found.dialect,
        columns=[
            c
            for c in found.columns
            if header[c.position] or c.has_values or c.missing or c.name in options.text
        ],
        rows=counts.rows,
        row_bytes=counts.text_bytes // max(counts.rows, 1) + 6 * len(names) + 1,
        empty_rows=counts.empty_rows,
        quoted_newlines=counts.spanning_blocks > 0,
        warnings=warnings + _warnings(found, left_out, file),
        ranges=ranges,
    )


def _read_to_last_range(
    found: _Pass, file: TextFile, borders: Sequence[int], known: Sequence[RangeProfile | None]
) -> tuple[list[ByteRange], TextFile]:
    """The ranges that were read or taken, and the rest of the file."""
    profiles = dict(zip(borders, known, strict=False))
    ranges: list[ByteRange] = []
    while later := [border for border in borders if border > file.start]:
        rows_above, stop = found.counts.rows, later[0]
        if not found.take(profiles.get(file.start), file):
            if (true_border := next_true_border(file, found.dialect, later)) is None:
                break
            stop = true_border
            _read_or_refuse(found, replace(file, stop=stop))
        if (
            found.counts.rows - found.counts.empty_rows * (found.options.empty_rows == "keep")
            < ROWS_KEPT
        ):
            raise _UndividedError
        ranges.append(ByteRange(file.start, stop, file.line, found.counts.rows - rows_above))
        file = replace(file, start=stop, line=found.line)
    return ranges, file


def _read_or_refuse(found: _Pass, file: TextFile) -> None:
    try:
        return found.read(file, has_margins=True)
    except RowError as error:
        fault = error
    raise refusals.with_way_out(fault, file, found.dialect, found.names, found.options, found.roles)


def _record_skipped_first(found: _Pass, file: TextFile) -> int | None:
    """The line of the last row that --skip-first leaves out, if that looks like a record."""
    if found.dialect.labels_line is None:
        return None
    dialect = msgspec.structs.replace(found.dialect, first_line=found.dialect.labels_line)
    trial = _Pass(dialect, found.names, found.options, found.roles)
    for row in rows_from(file, dialect, 0, found.options.skip_first or 0)[-1:]:
        with suppress(InputError):
            trial.add(row, "", True)
            has_values = any(
                c.has_values and found.roles.needs_values(c.name) for c in trial.columns
            )
            if has_values and not trial.margins.could_be_total_of(found.margins):
                return int(row.lines[0])
    return None


def _warnings(found: _Pass, left_out: list[Block], file: TextFile) -> list[str]:
    warnings, options, label = [], found.options, file.label
    if line := _record_skipped_first(found, file):
        warnings.append(
            f"{label}, line {line} looks like a record, but --skip-first leaves it out. The option "
            "applies to every file."
        )
    if left_out and found.is_record(left_out[0]):
        warnings.append(
            f"{label}, line {found.dialect.end_line} looks like a record, but --skip-last leaves "
            "it out. The option applies to every file."
        )
    if found.counts.empty_rows and len(found.names) == 1 and options.empty_rows is None:
        warnings.append(
            f"{label} has one column, and its empty lines are skipped. If they are missing "
            "values, give --empty-rows keep."
        )
    if found.dialect.has_row_names and options.row_names is None:
        warnings.append(
            f"The rows of {label} start with a name that the header has no cell for. It is read "
            f"as {found.names[0]!r}, and released unless you --drop it."
        )
    return warnings
