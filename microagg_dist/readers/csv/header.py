"""Finds the header among the first lines of a text file or a sheet, and names the columns.

The header is the line that names the columns asked for. No other line is ever taken for it, so
a file without a header cannot have its first record repeated in a message.
"""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, product
from typing import Generic, Protocol, Self, TypeVar

import msgspec

from microagg_dist.errors import InputError
from microagg_dist.readers.column_names import fold
from microagg_dist.readers.csv.lines import Extent
from microagg_dist.readers.csv.options import Roles, given_names, skipped_lines
from microagg_dist.settings.declarations import CsvOptions

SEPARATORS = ",;\t|"
_MAX_TITLE_LINES = 200
_ROWS_COMPARED = 20
_INVISIBLE = "\ufeff\u200b"
_NUMERIC = re.compile(r"\W{0,3}\d[\d\W]*(e[-+]?\d+)?", re.I)


class Sample(Protocol):
    """The first lines of a file, as cells. Here, lines are counted from 0."""

    @property
    def flags(self) -> str:
        """Those that help to find the header, for a message."""

    def __len__(self) -> int:
        """The number of lines."""

    def row(self, line: int) -> tuple[list[str], int]:
        """The trimmed cells of the row that starts on this line, and the line after it."""

    def may_have_header(self, line: int) -> bool:
        """False where another sample of the same file is the better reading of this line."""


OwnSample = TypeVar("OwnSample", bound=Sample)


@dataclass(frozen=True)
class Header(Generic[OwnSample]):
    sample: OwnSample
    line: int  # counted from 0
    cells: list[str]
    next_line: int

    def rows_below(self, count: int = _ROWS_COMPARED) -> list[list[str]]:
        return list(islice(_filled_rows(self.sample, self.next_line), count))

    def above_records(self, count: int, label: str) -> Self:
        """The header, taken to reach over this many rows that are not empty."""
        line = self.next_line
        while count and line < len(self.sample):
            cells, line = self.sample.row(line)
            count -= any(cells)
        if count and line > _MAX_TITLE_LINES:
            raise InputError(f"--skip-first reaches too far into {label}. Give --skip-line N-M.")
        return replace(self, next_line=line)

    def renamed(self, options: CsvOptions, has_row_names: bool) -> Self:
        """With a cell for the row names, and with the names of --column-name."""
        cells = [""] * has_row_names + self.cells
        for position, name in given_names(options).items():
            cells += [""] * (position + 1 - len(cells))
            cells[position] = name
        return replace(self, cells=cells)

    @property
    def named_width(self) -> int:
        return max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)


def _filled_rows(sample: Sample, line: int) -> Iterator[list[str]]:
    while line < len(sample):
        cells, line = sample.row(line)
        if any(cells):
            yield cells


def lines_to_sample(options: CsvOptions) -> int:
    """How many lines are enough to find the header in."""
    skipped = (options.skip_rows or 0) + (options.skip_first or 0)
    return skipped + _MAX_TITLE_LINES + _ROWS_COMPARED


def looks_numeric(cell: str) -> bool:
    """Roughly: a number or a date."""
    return len(cell) < 64 and _NUMERIC.fullmatch(cell) is not None


def trimmed(cell: str) -> str:
    return cell.strip().strip(_INVISIBLE).strip()


def no_lines(label: str) -> InputError:
    return InputError(
        f"{label} is empty: it has no header. Leave it out with a glob, or check --skip-rows."
    )


def find_header(
    samples: Sequence[OwnSample], filled: list[int], options: CsvOptions, roles: Roles, label: str
) -> Header[OwnSample]:
    """The header, in the sample that shows it best. `filled` are the lines that may hold it."""
    if options.names:
        return _given_header(samples, filled[0], options, label)
    return _own_header(samples, filled, options, roles, label)


def extent_below(header: Header[OwnSample], options: CsvOptions, label: str) -> Extent:
    """The lines that the options leave for records. Those of --skip-last are found later."""
    first_line = header.above_records(options.skip_first or 0, label).next_line + 1
    left_out = skipped_lines(options, label)
    if left_out and left_out[0][0] < first_line:
        raise InputError(
            f"--skip-line is for the rows of {label}, which begin on line {first_line}. "
            "Leave out the lines above a header with --skip-rows."
        )
    repeated = header.cells[: header.named_width] if options.skip_repeated_headers else []
    return Extent(
        skipped_lines=header.line,
        first_line=first_line,
        labels_line=header.next_line + 1 if options.skip_first else None,
        left_out=left_out,
        repeated_header=tuple(repeated),
    )


def _own_header(
    samples: Sequence[OwnSample], filled: list[int], options: CsvOptions, roles: Roles, label: str
) -> Header[OwnSample]:
    is_sought = options.skip_rows is None
    places = filled[: _MAX_TITLE_LINES + 1 if is_sought else 1]
    renamed = given_names(options).values()
    in_file = tuple(name for name in roles.protected if name not in renamed)
    sought = msgspec.structs.replace(roles, protected=in_file)
    header = _likeliest_header(samples, places, sought)
    if header is None:
        first_cells, _ = samples[0].row(filled[0])
        has_number = any(re.search(r"(?<!\w)\d", cell) for cell in first_cells)
        if len(filled) > 1 or has_number:
            raise _no_header(samples, places, sought, label)
        header = Header(samples[0], filled[0], [], filled[0] + 1)
    # If no name vouches for the line, a record's cells could become the columns' names.
    is_unconfirmed = is_sought and not in_file
    if is_unconfirmed and any(map(looks_numeric, header.cells)):
        raise InputError(
            f"{label}, line {header.line + 1} has numbers. Give --skip-rows {header.line} if it is "
            "the header: its cells are then released as the columns' names. If there is none, "
            "name the columns with --names A,B,C."
        )
    if is_sought and _has_records_above(header, roles):
        raise InputError(
            f"{label} has lines that look like records above its header, on line "
            f"{header.line + 1}. Give --skip-rows {header.line} to leave them out. If they belong "
            "to the table, give its --names and --skip-repeated-headers."
        )
    return header


def _given_header(
    samples: Sequence[OwnSample], line: int, options: CsvOptions, label: str
) -> Header[OwnSample]:
    """The names of --names, in the sample whose rows have as many cells."""
    names = list(map(trimmed, options.names))
    least = min(2, len(names)) if options.pad_rows else len(names)

    def fitting(header: Header[OwnSample]) -> int:
        return sum(len(row) >= least and not any(row[len(names) :]) for row in header.rows_below())

    headers = [replace(one, cells=names, next_line=line) for one in _candidates(samples, [line])]
    header = max(headers, key=fitting)
    is_one_too_few = len(names) == 1 and not options.separator and len(headers) > 1
    if not fitting(header) or is_one_too_few:
        raise InputError(
            f"The rows of {label} do not have as many cells as --names has names ({len(names)}). "
            f"Name every column, or give {header.sample.flags}."
        )
    return header


def _likeliest_header(
    samples: Sequence[OwnSample], places: list[int], roles: Roles
) -> Header[OwnSample] | None:
    """Of the lines that name a protected column, the first of those most like a header."""
    protected = set(map(fold, roles.protected))
    named = protected | set(map(fold, (*roles.numeric, *roles.named)))

    def merit(header: Header[OwnSample]) -> tuple[int, ...]:
        cells = header.cells
        rows = header.rows_below()
        fitting = sum(header.named_width <= len(row) <= len(cells) + 1 for row in rows)
        names_asked_for = len(named.intersection(map(fold, cells)))
        has_several_names = sum(map(bool, cells)) > 1
        fits_the_rows = 2 * fitting >= len(rows)
        is_plain = not any(map(looks_numeric, cells)) and not _is_above_names(header, protected)
        return names_asked_for, has_several_names, fits_the_rows, is_plain, -header.line, len(cells)

    headers = (
        header
        for header in _candidates(samples, places)
        if not protected or protected.intersection(map(fold, header.cells))
    )
    return max(headers, key=merit, default=None)


def _is_above_names(header: Header[OwnSample], protected: set[str]) -> bool:
    """Whether a fuller line with a protected name follows, as it does below a title."""
    for below in header.rows_below(1):
        is_fuller = sum(map(bool, below)) > sum(map(bool, header.cells))
        if is_fuller and not any(map(looks_numeric, below)):
            return not protected.isdisjoint(map(fold, below))
    return False


def _candidates(samples: Sequence[OwnSample], places: list[int]) -> Iterator[Header[OwnSample]]:
    for sample, line in product(samples, places):
        if sample.may_have_header(line):
            cells, next_line = sample.row(line)
            yield Header(sample, line, cells, next_line)


def _no_header(
    samples: Sequence[Sample], places: list[int], roles: Roles, label: str
) -> InputError:
    name = roles.protected[0]
    cells = {
        fold(cell): cell
        for header in _candidates(samples, places[:5])
        if not any(map(looks_numeric, header.cells))
        for cell in header.cells
        if not set(cell) & set(SEPARATORS)
    }
    if close := difflib.get_close_matches(fold(name), cells, n=1, cutoff=0.75):
        return InputError(f"{label} has no column {name!r}. Did you mean {cells[close[0]]!r}?")
    return InputError(
        f"{label} has no column {name!r}, or no header line. Check the name, or say how to find "
        f"the header with {samples[0].flags}. If there is none, name the columns with "
        "--names A,B,C."
    )


def _has_records_above(header: Header[OwnSample], roles: Roles) -> bool:
    """Whether more than a title is above, as in a sorted file or one with several tables."""
    above = [header.sample.row(line)[0] for line in range(header.line)]
    protected = set(map(fold, roles.protected))
    for names, cells in pairwise(above):
        for name, cell in zip(names, cells, strict=False):
            if looks_numeric(cell) and fold(name) in protected:
                return True
    patterns = [list(map(looks_numeric, row)) for row in header.rows_below(1)]

    def is_like_a_record(row: list[str]) -> bool:
        pattern = list(map(looks_numeric, row))
        has_numbers = len(row) == len(header.cells) and any(pattern)
        return has_numbers and (not patterns or pattern in patterns)

    alike = list(filter(is_like_a_record, above))
    # One such line may be a title like "Wages by region, 2026".
    return len(alike) > 1 or any(not set(row[0]) & set(" :") for row in alike)


def name_columns(header: list[str], roles: Roles, label: str) -> tuple[list[str], list[str]]:
    """A distinct name for each of the header's cells, and warnings."""
    asked = roles.asked_for
    # A name may be stored with other code points than it is typed with, or with its padding.
    typed = {_composed(name): name for name in asked}
    header = [cell if cell in asked else typed.get(_composed(cell), cell) for cell in header]
    for name, count in Counter(header).items():
        if count > 1 and name in asked:
            position = len(header) - header[::-1].index(name)
            raise InputError(
                f"{label} has {count} columns named {name!r}. Give the last another name with "
                f"--column-name {position}=NAME. It is then released as it is, unless you also "
                "drop or protect it."
            )
    names: dict[str, None] = {}
    warnings = []
    taken = set(header)
    for position, cell in enumerate(header, 1):
        name = cell
        if not cell or cell in names:
            name = f"{cell or 'column'}_{position}"
            while name in taken:
                name += "_"
            taken.add(name)
        if cell and name != cell:
            warnings.append(f"{label} repeats the column name {cell!r}; it is read as {name!r}.")
        names[name] = None
    return list(names), warnings


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", trimmed(name))
