"""Reads one sheet of an Excel workbook, with the CSV reader's care for titles, totals and codes.

openpyxl streams the cells, and unlike the faster libraries it tells an error such as #DIV/0! from
an empty cell. They are written as compressed CSV in memory, a line for each row of the sheet, and
the CSV reader takes that.
"""

import csv as csv_module
import datetime
import gzip
import io
import itertools
import pickle
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, BinaryIO, NamedTuple, NoReturn

import msgspec
import openpyxl
import pyarrow as pa

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers import csv
from microagg_dist.readers.interface import Description, Part, Request, buffered
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage.store import Entry, Store

_BLOCK_ROWS = 256
_UNCALCULATED = "#UNCALCULATED!"
_THREE_DECIMALS = re.compile(r"\s*-?[1-9]\d{0,2}\.\d{3}\s*")
_ABOUT_TEXT = ("compression", "encoding", "line_end", "separator", "quote", "quoted_newlines")

# They are about features that openpyxl would lose in saving, and some quote a cell's value.
warnings.filterwarnings("ignore", module=r"openpyxl\.(worksheet\._reader|reader\.|styles\.)")


def describe(request: Request) -> Description:
    store, settings = request.listing.store, request.settings
    weights = tuple(rule.weight for rule in settings.rules if rule.weight)
    roles = csv.Roles(settings.protected, weights, settings.named_columns, settings.drop)
    csv.check_options(settings.csv, roles)
    books = [
        _Workbook(store, entry, settings.sheet, settings.csv) for entry in request.listing.entries
    ]
    held = max(store.each(_Workbook.held_bytes, books))
    budget = request.reserve(held, "A sheet of a workbook is held whole.")
    found = request.run_tasks(profile_sheet, [(book, roles, budget) for book in books])
    profiles = [profile for profile, _ in found]
    notes = [note for _, note in found if note]
    with _adding(notes):
        conversion = csv.settle([book.label for book in books], profiles, books[0].options, roles)
    parts = []
    for index, (book, profile) in enumerate(zip(books, profiles, strict=True)):
        reading = conversion.reading(index)
        batches = partial(_batches, book, reading, budget)
        parts.append(Part(index, reading.schema, profile.rows, profile.row_bytes, batches))
    detected = {key: value for key, value in conversion.detected.items() if key not in _ABOUT_TEXT}
    notices = [
        *conversion.warnings,
        *(Notice(Kind.FILE_CONTENTS, note, names_file=True) for note in notes),
    ]
    return Description(parts, notices, detected)


def profile_sheet(
    book: "_Workbook", roles: csv.Roles, budget: int
) -> tuple[csv.FileProfile, str | None]:
    """The CSV reader's profile of the sheet, and a note if it has formulas without results."""
    text = book.as_text()
    note = text.uncalculated and (
        f"{book.label} has formulas that were never calculated, first in cell "
        f"{text.uncalculated}. They are read as '{_UNCALCULATED}'. Open and save it in Excel, or "
        "leave out a closing row of totals with --skip-last."
    )
    with _adding([note] if note else []):
        profile = csv.profile_file(text, text.entry, book.options, roles, budget)
    for column in profile.columns if book.given.decimal_mark is None else ():
        if roles.needs_values(column.name) and column.position in text.ambiguous:
            raise InputError(
                f"Column {column.name!r} of {book.label} has numbers stored as text, in which a "
                "point may mark decimals or thousands. Give --decimal-mark . or --decimal-mark ,"
            )
    return profile, note


def _batches(book: "_Workbook", reading: csv.FileReading, budget: int) -> Iterator[pa.RecordBatch]:
    text = book.as_text()
    return csv.read_batches(text, text.entry, reading, budget)


@contextmanager
def _adding(notes: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(" ".join([*notes[:1], str(error)])) from None


class _Workbook(NamedTuple):
    store: Store
    entry: Entry
    sheet: str | None
    given: CsvOptions

    @property
    def label(self) -> str:
        return self.store.label(self.entry.name)

    @property
    def options(self) -> CsvOptions:
        """How `as_text` writes. Thousands in a text cell count only if the user says so."""
        return msgspec.structs.replace(
            self.given,
            separator="\t",
            quote='"',
            encoding="utf-8",
            line_end="lf",
            decimal_mark=self.given.decimal_mark or ".",
            thousands=self.given.thousands or ("." if self.given.decimal_mark == "," else "none"),
        )

    @contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        """A library's message can quote a cell, so it is neither repeated nor attached."""
        try:
            with buffered(self.store, self.entry) as file:
                yield file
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
        and the cells are held twice in compressed form.
        """
        with self._open() as file, zipfile.ZipFile(file) as archive:
            parts = archive.infolist()
        shared = sum(x.file_size for x in parts if re.search("sharedStrings|styles", x.filename))
        sheets = [x for x in parts if "worksheets/" in x.filename]
        return 8 * shared + max((x.file_size + 4 * x.compress_size for x in sheets), default=0)

    def as_text(self) -> "_Text":
        text = _Text(self.label)
        with self._open() as file, ExitStack() as stack:

            def rows(results: bool) -> Any:
                book = openpyxl.load_workbook(file, True, data_only=results, keep_links=False)
                sheet = self._choose(stack.enter_context(closing(book)))
                sheet.reset_dimensions()  # some writers state too few rows
                return sheet.iter_rows(values_only=results)

            cells = rows(True)
            if _may_lack_results(file):
                cells = itertools.starmap(
                    text.mark_uncalculated, zip(cells, rows(False), strict=True)
                )
            text.fill(cells, self.given)
        return text

    def _choose(self, book: Any) -> Any:
        """Without --sheet, the only sheet that is neither hidden nor empty."""
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if self.sheet is not None:
            if self.sheet in sheets:
                return sheets[self.sheet]
            problem, names = f"has no sheet {self.sheet!r}", list(sheets)
        else:
            names = [name for name, sheet in sheets.items() if _shows_cells(sheet)]
            if len(names) == 1:
                return sheets[names[0]]
            problem = "has several sheets" if names else "shows no sheet that has cells"
        listed = ", ".join(map(repr, names or sheets))
        raise InputError(f"{self.label} {problem}. Give --sheet with one of {listed}.")


def _shows_cells(sheet: Any) -> bool:
    sheet.reset_dimensions()
    cells = itertools.chain.from_iterable(sheet.iter_rows(values_only=True))
    return sheet.sheet_state == "visible" and any(cell is not None for cell in cells)


def _may_lack_results(file: BinaryIO) -> bool:
    """Libraries write formulas without results, and ask Excel to calculate them when it opens."""
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        books = [archive.read(name) for name in names if name.endswith("workbook.xml")]
        if not any(
            re.search(rb'fullCalcOnLoad="(1|true)"', x) or b"calcPr" not in x for x in books
        ):
            return False
        for name in (name for name in names if "worksheets/" in name):
            with archive.open(name) as sheet:
                before = b""
                while chunk := sheet.read(1 << 20):
                    if re.search(rb"</(\w+:)?f>", before + chunk):
                        return True
                    before = chunk[-16:]
    return False


class _Text(Store):
    """A sheet as one file of tab-separated text, in a store that holds nothing else."""

    root = identity = "<sheet>"

    def __init__(self, label: str) -> None:
        self._label, self._data = label, b""
        self.uncalculated: str | None = None  # the first cell with a formula but no result
        self.ambiguous: set[int] = set()  # the columns that have text such as 1.234

    def mark_uncalculated(self, results: tuple[Any, ...], cells: tuple[Any, ...]) -> list[Any]:
        """openpyxl stores no result for a formula, and XlsxWriter stores 0."""
        marked = list(results)
        for at, cell in enumerate(cells):
            if cell.data_type == "f" and not results[at]:
                marked[at], self.uncalculated = _UNCALCULATED, self.uncalculated or cell.coordinate
        return marked

    def fill(self, rows: Iterator[Any], options: CsvOptions) -> None:
        """The rows are held until it is known which columns are used and which have times."""
        blocks, used, timed = [], set(), set()
        while block := list(itertools.islice(rows, _BLOCK_ROWS)):
            for row in block:
                for at, cell in enumerate(row):
                    if cell is not None and cell != "":
                        used.add(at)
                        if type(cell) is datetime.datetime and cell.time() != datetime.time():
                            timed.add(at)
            blocks.append(zlib.compress(pickle.dumps(block), 1))
        columns, data, blank = sorted(used), io.BytesIO(), 0
        with gzip.open(data, "wt", 1, encoding="utf-8", newline="") as file:
            writer = csv_module.writer(file, delimiter="\t", lineterminator="\n")
            for row in (row for one in blocks for row in pickle.loads(zlib.decompress(one))):
                cells = [row[at] if at < len(row) else None for at in columns]
                if all(cell is None for cell in cells):
                    blank += 1  # those at the end are only formatted, and are no rows
                    continue
                for place, cell in enumerate(cells):
                    if type(cell) is str and _THREE_DECIMALS.fullmatch(cell):
                        self.ambiguous.add(place)
                    cells[place] = _spelled(cell, columns[place] in timed, options)
                writer.writerows([*[[""] * len(columns)] * blank, cells])
                blank = 0
        self._data = data.getvalue()

    @property
    def entry(self) -> Entry:
        return Entry("sheet", len(self._data), "", 0.0)

    def label(self, name: str = "") -> str:
        return self._label

    def read_into(self, name: str, offset: int, target: memoryview) -> None:
        target[:] = memoryview(self._data)[offset : offset + target.nbytes]

    def _is_only_read(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise AssertionError("the CSV reader only reads bytes")

    at = stat = entries = level = read = write = writing = remove = clear = _is_only_read


def _spelled(cell: Any, has_times: bool, options: CsvOptions) -> str:
    """A cell as the CSV reader expects it, in the notation that the options give for text cells."""
    if cell is None:
        return ""
    if type(cell) is float:
        return repr(cell).removesuffix(".0").replace(".", options.decimal_mark or ".")
    if isinstance(cell, datetime.date):
        if not isinstance(cell, datetime.datetime):
            cell = datetime.datetime.combine(cell, datetime.time())
        if has_times:
            return str(cell.isoformat(" "))
        return str(cell.strftime(options.date_format or "%Y-%m-%d"))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(abs(cell.total_seconds())), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"
    return str(cell).replace("\r\n", "\n").replace("\r", "\n")
