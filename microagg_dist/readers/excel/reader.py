"""Excel behind the reader interface: profile each workbook, then settle one reading for all."""

import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import msgspec
import openpyxl
import pyarrow as pa

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.readers.column_names import fold
from microagg_dist.readers.csv.column_types import ColumnReading, parse_column
from microagg_dist.readers.csv.convert import changed, settle_columns
from microagg_dist.readers.csv.first_pass import FirstPass, TableProfile
from microagg_dist.readers.csv.header import (
    Header,
    extent_below,
    find_header,
    lines_to_sample,
    looks_numeric,
    name_columns,
    no_lines,
)
from microagg_dist.readers.csv.lines import Extent
from microagg_dist.readers.csv.options import Roles, check_options
from microagg_dist.readers.csv.source import last_lines
from microagg_dist.readers.excel.sheet import UNCALCULATED, Sheet, SheetSample, SheetSource
from microagg_dist.readers.excel.workbook import Workbook
from microagg_dist.readers.interface import Description, Part, Request, buffered
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage.store import Entry, Store

_SEPARATOR = "\t"  # as in a file with tabs, nothing about a sheet says what its decimal mark is


class SheetProfile(TableProfile, frozen=True, kw_only=True):
    title: str
    extent: Extent
    names: list[str]  # of all columns, also those that are left out as empty


class _Input(NamedTuple):
    """One workbook, and all that reading it needs."""

    store: Store
    entry: Entry
    title: str | None
    options: CsvOptions
    roles: Roles

    @property
    def label(self) -> str:
        return self.store.label(self.entry.name)

    @contextmanager
    def _open(self) -> Iterator[zipfile.ZipFile]:
        """A library's message can quote a cell, so it is neither repeated nor attached."""
        try:
            with buffered(self.store, self.entry) as file, zipfile.ZipFile(file) as archive:
                yield archive
            return
        except (MicroaggError, MemoryError):
            raise
        except Exception:
            pass
        raise InputError(
            f"{self.label} is cut short, damaged or no Excel workbook. Save it again as .xlsx."
        )

    def held_bytes(self) -> int:
        """From the sizes in the archive's directory, so nothing is unpacked.

        The shared strings and the styles become Python objects, a little stays behind of each row,
        and the cells are held in compressed form.
        """
        with self._open() as archive:
            parts = archive.infolist()
        shared = [part for part in parts if re.search("sharedStrings|styles", part.filename)]
        sheets = [part for part in parts if "worksheets/" in part.filename]
        largest = max((part.file_size + 4 * part.compress_size for part in sheets), default=0)
        return 8 * sum(part.file_size for part in shared) + largest

    def sheet(self) -> Sheet:
        with self._open() as archive:
            return Sheet(Workbook(archive, self.label), self.title)

    def source(self, sheet: Sheet, extent: Extent, names: list[str], budget: int) -> SheetSource:
        def is_trimmed(name: str) -> bool:
            return self.roles.is_key(name) and name not in self.options.text

        return SheetSource(
            sheet,
            self.label,
            self.entry.name,
            extent,
            width=len(names),
            protected=frozenset(
                at for at, name in enumerate(names) if name in self.roles.protected
            ),
            keys=frozenset(at for at, name in enumerate(names) if is_trimmed(name)),
            options=self.options,
            budget=budget,
        )


def describe(request: Request) -> Description:
    settings = request.settings
    store = request.listing.store
    entries = request.listing.entries
    roles = Roles.of(settings, len(entries))
    options = check_options(settings.csv, roles)
    books = [_Input(store, entry, settings.sheet, options, roles) for entry in entries]
    held = max(store.each(_Input.held_bytes, books))
    budget = request.reserve(held, "A sheet of a workbook is held whole.")
    profiles = request.run_tasks(profile_sheet, [(book, budget) for book in books])
    _keep_text_as_text(profiles, options, roles)
    labels = [book.label for book in books]
    columns = settle_columns(labels, [_SEPARATOR] * len(books), profiles, options, roles)
    parts = []
    for index, (book, profile) in enumerate(zip(books, profiles, strict=True)):
        readings = columns.of_files[index]
        batches = partial(_read_batches, book, profile, readings, budget)
        parts.append(Part(index, _schema(readings), profile.rows, profile.row_bytes, batches))
    titles = list(dict.fromkeys(profile.title for profile in profiles))
    detected = {"sheet": titles if len(titles) > 1 else titles[0], **columns.detected}
    return Description(parts, columns.warnings, detected)


def _keep_text_as_text(profiles: Sequence[SheetProfile], options: CsvOptions, roles: Roles) -> None:
    """A column of text cells is parsed only if the job computes with it, or for --date-format."""
    columns = [column for profile in profiles for column in profile.columns]
    typed = {column.name for column in columns if column.has_typed_cells}
    for column in columns:
        if column.name not in typed and not roles.needs_values(column.name):
            readings = column.readings.items()
            column.readings = {key: own for key, own in readings if key == options.date_format}


def profile_sheet(book: _Input, budget: int) -> SheetProfile:
    """Find the header and check every row. Raises InputError if the sheet is no table."""
    sheet = book.sheet()
    notes = _notes_on_formulas(sheet, book.label)
    try:
        profile = _profile(book, sheet, budget)
    except InputError as error:
        message = " ".join([*notes, str(error)])
    else:
        profile.warnings.extend(notes)
        return profile
    raise InputError(message)


def _profile(book: _Input, sheet: Sheet, budget: int) -> SheetProfile:
    options = book.options
    header, extent = _find_header(book, sheet)
    cells = header.cells + [""] * (len(sheet.columns) - len(header.cells))
    names, warnings = name_columns(cells, book.roles, book.label)
    source = book.source(sheet, extent, names, budget)
    if left_out := last_lines(source, options.skip_last or 0):
        source = replace(source, extent=msgspec.structs.replace(extent, end_line=left_out[0]))
    found = FirstPass(names, options, book.roles)
    found.read(source)
    table = found.conclude(source, source, cells)
    table.warnings[:0] = warnings
    # Other unnamed columns are usual, such as the index that pandas writes.
    under_one_name = _merged_sideways(header, sheet)
    for column in table.columns:
        is_stray = column.position >= header.named_width or column.position in under_one_name
        if is_stray and not cells[column.position] and _is_overlooked(column.name, book.roles):
            table.warnings.append(
                f"Column {_letter(sheet.columns[column.position])} of {book.label} has no name. "
                f"It is read as {column.name!r}, and released unless you --drop it."
            )
    table.warnings.extend(_shared_value_warnings(source, names, header, book.roles))
    return SheetProfile(
        **msgspec.structs.asdict(table), title=sheet.title, extent=source.extent, names=names
    )


def _is_overlooked(name: str, roles: Roles) -> bool:
    return name not in roles.asked_for and not roles.drops(name)


def _find_header(book: _Input, sheet: Sheet) -> tuple[Header[SheetSample], Extent]:
    options = book.options
    sample = SheetSample(sheet, lines_to_sample(options))
    lines = range(options.skip_rows or 0, len(sample))
    filled = [line for line in lines if any(sample.row(line)[0])]
    if not filled:
        raise no_lines(book.label)
    header = find_header([sample], filled, options, book.roles, book.label)
    extent = extent_below(header, options, book.label)
    if not options.names:
        header = _with_merged_rows(header, sheet, book.roles)
    if header.next_line >= extent.first_line:  # --skip-first counts the header's lower rows too
        extent = msgspec.structs.replace(extent, first_line=header.next_line + 1, labels_line=None)
    return header.renamed(options, bool(options.row_names)), extent


def _with_merged_rows(
    header: Header[SheetSample], sheet: Sheet, roles: Roles
) -> Header[SheetSample]:
    """The header with the rows that its names are merged over.

    A column has its lowest name, unless the job asks for one above that which is its own.
    """
    sample = header.sample
    number = sample.rows[header.line].number
    reach = max((one.last_row for one in sheet.merged if one.first_row <= number), default=0)
    protected = set(map(fold, roles.protected))
    asked = set(map(fold, roles.asked_for))
    shared = _merged_sideways(header, sheet)
    while (row := sample.rows.get(header.next_line)) and row.number <= reach:
        below, next_line = sample.row(header.next_line)
        pairs = list(zip(header.cells, below, strict=False))
        if any(fold(name) in protected and looks_numeric(cell) for name, cell in pairs):
            break  # a record
        cells = [
            name if not cell or (fold(name) in asked and position not in shared) else cell
            for position, (name, cell) in enumerate(pairs)
        ]
        header = replace(header, cells=cells, next_line=next_line)
    return header


def _merged_sideways(header: Header[SheetSample], sheet: Sheet) -> set[int]:
    """The positions of the columns that share one cell of the header with others."""
    number = header.sample.rows[header.line].number
    shared: set[int] = set()
    for one in sheet.merged:
        if one.first_row <= number <= one.last_row:
            start = bisect_left(sheet.columns, one.first_column)
            stop = bisect_right(sheet.columns, one.last_column)
            shared.update(range(start, stop) if stop - start > 1 else ())
    return shared


def _shared_value_warnings(
    source: SheetSource, names: list[str], header: Header[SheetSample], roles: Roles
) -> Iterator[str]:
    """One value that stands in k rows can be a group by itself."""
    first = header.sample.rows.get(header.next_line)
    columns = {
        one.first_column
        for one in source.sheet.merged
        if first and first.number <= one.first_row < one.last_row
    }
    for column, name in zip(source.sheet.columns, names, strict=False):
        if column in columns and name in roles.protected:
            yield (
                f"Protected column {name!r} of {source.label} has cells that are merged over "
                "several rows. Each of those records has the value and counts toward k, so it may "
                "be released unchanged. If they belong together, name their key with --unit."
            )


def _notes_on_formulas(sheet: Sheet, label: str) -> list[str]:
    if sheet.uncalculated:
        row, column = sheet.uncalculated
        return [
            f"{label} has formulas that were never calculated, first in cell {_letter(column)}"
            f"{row}. They are read as '{UNCALCULATED}'. Open and save it in Excel, or leave out a "
            "closing row of totals with --skip-last."
        ]
    if sheet.has_doubtful_zeros:
        return [
            f"Every formula in {label} has the saved result 0, and the workbook asks to be "
            "calculated again. They are read as 0. If that is wrong, open and save it in Excel."
        ]
    return []


def _letter(column: int) -> str:
    return str(openpyxl.utils.get_column_letter(column))


def _schema(columns: list[ColumnReading]) -> pa.Schema:
    return pa.schema([(column.name, column.type) for column in columns])


def _read_batches(
    book: _Input, profile: SheetProfile, columns: list[ColumnReading], budget: int
) -> Iterator[pa.RecordBatch]:
    source = book.source(book.sheet(), profile.extent, profile.names, budget)
    if len(source.sheet.columns) > source.width:
        raise changed(book.label)
    end_line = profile.extent.end_line
    for block in source.blocks():
        rows = source.split(block if end_line is None else block.above(end_line))
        if not len(rows.lines):
            continue
        arrays = [parse_column(rows, column, book.options.missing or ()) for column in columns]
        if any(array is None for array in arrays):
            raise changed(book.label)
        yield pa.RecordBatch.from_arrays(arrays, schema=_schema(columns))
