"""Detects from a file's first lines its separator, its quote, its header and the columns' names.

The header is the line that names the columns asked for. No other line is ever taken for it, so
a file without a header cannot have its first record repeated in a message.
"""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import islice, pairwise, product
from typing import NamedTuple

from msgspec.structs import replace

from microagg_dist.errors import InputError
from microagg_dist.readers.column_names import MAX_COLUMNS, fold
from microagg_dist.readers.csv.blocks import (
    MAX_ROW_BYTES,
    NO_SEPARATOR,
    Dialect,
    row_too_long,
    with_doubled_quotes,
)
from microagg_dist.readers.csv.decoding import (
    BadBytesError,
    TextFile,
    detect_line_end,
    with_line_feeds,
)
from microagg_dist.readers.csv.options import Roles, given_names, skipped_lines
from microagg_dist.settings.declarations import CsvOptions

_SEPARATORS = ",;\t|"
_MAX_TITLE_LINES = 200
_ROWS_COMPARED = 20
_INVISIBLE = "\ufeff\u200b"
_MAX_LINES_OF_A_ROW = 50
_NUMERIC = re.compile(r"\W{0,3}\d[\d\W]*(e[-+]?\d+)?", re.I)


def looks_numeric(cell: str) -> bool:
    """Roughly: a number or a date."""
    return len(cell) < 64 and _NUMERIC.fullmatch(cell) is not None


def _trimmed(cell: str) -> str:
    return cell.strip().strip(_INVISIBLE).strip()


class _Sample:
    """The first lines of a file, split into cells under a separator and a quote on trial."""

    def __init__(self, lines: list[str], separator: str, quote: str, has_escapes: bool) -> None:
        if has_escapes and separator.isascii():
            text = with_doubled_quotes("".join(lines).encode(), separator, quote).decode()
            lines = [f"{line}\n" for line in text.replace("\x1d", "\\").split("\n")[:-1]]
        self.lines, self.separator, self.quote = lines, separator, quote
        s, q = re.escape(separator), re.escape(quote or "\0")
        pad = "" if separator == " " else " *+"
        quoted = f"{pad}{q}((?:[^{q}]++|{q}{q})*+)"
        self._cell = re.compile(rf"(?:{quoted}{q}{pad}\r?|([^{s}\n]*+))({s}|\n)")
        self._open = re.compile(rf"(?:^|{s}){quoted}\Z")

    def row(self, line: int) -> tuple[list[str], int]:
        """The trimmed cells of the row that starts on this line, and the line after it."""
        text = self.lines[line]
        if not self.quote or self.quote not in text:
            return list(map(_trimmed, text.split(self.separator, MAX_COLUMNS))), line + 1
        if self._open.search(text):
            text = "".join(self.lines[line : line + _MAX_LINES_OF_A_ROW])
        cells = []
        for cell in self._cell.finditer(text):
            cells.append(_trimmed(cell[2] or (cell[1] or "").replace(2 * self.quote, self.quote)))
            if cell[3] == "\n":
                return cells, line + text.count("\n", 0, cell.end())
        return cells, line + 1

    def rows(self, line: int) -> Iterator[list[str]]:
        """The rows from this line on that are not empty."""
        while line < len(self.lines):
            cells, line = self.row(line)
            if any(cells):
                yield cells


class _Header(NamedTuple):
    sample: _Sample
    line: int  # counted from 0
    cells: list[str]
    next_line: int

    def rows_below(self) -> list[list[str]]:
        return list(islice(self.sample.rows(self.next_line), _ROWS_COMPARED))

    def above_records(self, count: int, label: str) -> "_Header":
        """The header, taken to reach over this many rows that are not empty."""
        line = self.next_line
        while count and line < len(self.sample.lines):
            cells, line = self.sample.row(line)
            count -= any(cells)
        if count and line > _MAX_TITLE_LINES:
            raise InputError(f"--skip-first reaches too far into {label}. Give --skip-line N-M.")
        return self._replace(next_line=line)

    @property
    def named_width(self) -> int:
        return max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)


def detect_dialect(file: TextFile, options: CsvOptions, roles: Roles) -> tuple[Dialect, list[str]]:
    """The dialect and the header's cells."""
    label = file.label
    line_end, lines = _first_lines(file, options)
    declared = re.fullmatch(r'"?sep=(\\t|.)"?[,;\t ]*\r?\n', lines[0], re.I) if lines else None
    separators = options.separator or (declared[1].replace("\\t", "\t") if declared else None)
    first = max(options.skip_rows or 0, bool(declared))
    filled = [place for place in range(first, len(lines)) if lines[place].strip(' \r\n,;\t|"')]
    if not filled:
        raise InputError(
            f"{label} is empty: it has no header. Leave it out with a glob, or check --skip-rows."
        )
    quotes = ['"', "'"] if options.quote is None else [options.quote]
    # R's write.table puts spaces between quoted names.
    spaces = " " * bool(re.match(r'"[^"]*" "', lines[filled[0]]))
    samples = [
        _Sample(lines, separator, quote, options.backslash_escapes)
        for quote, separator in product(quotes, separators or NO_SEPARATOR + _SEPARATORS + spaces)
        if quote != separator
    ]
    if options.names:
        header = _given_header(samples, filled[0], options, label)
    else:
        header = _own_header(samples, filled, options, roles, label)
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(f"{label} has more than {MAX_COLUMNS:,} columns, the limit. Split it.")
    labels_line = header.next_line + 1 if options.skip_first else None
    header = header.above_records(options.skip_first or 0, label)
    repeated = header.cells[: header.named_width] if options.skip_repeated_headers else []
    has_row_names = _has_row_names(header, options, label)
    cells = [""] * has_row_names + header.cells
    for position, name in given_names(options).items():
        cells += [""] * (position + 1 - len(cells))
        cells[position] = name
    header = header._replace(cells=cells)
    dialect = Dialect(
        compression=file.compression,
        encoding=file.encoding,
        line_end=line_end,
        separator=header.sample.separator,
        quote=header.sample.quote or None,
        skipped_lines=header.line,
        first_line=header.next_line + 1,
        width=max(_row_width(header), len(cells) * options.pad_rows),
        labels_line=labels_line,
        left_out=skipped_lines(options, label),
        repeated_header=tuple(repeated),
        has_row_names=has_row_names,
        pads_rows=options.pad_rows,
        has_escapes=options.backslash_escapes,
        allows_stray_bytes=options.allow_stray_bytes,
    )
    if dialect.left_out and dialect.left_out[0][0] < dialect.first_line:
        raise InputError(
            f"--skip-line is for the rows of {label}, which begin on line {dialect.first_line}. "
            "Leave out the lines above a header with --skip-rows."
        )
    return dialect, header.cells[: header.named_width]


def _own_header(
    samples: list[_Sample], filled: list[int], options: CsvOptions, roles: Roles, label: str
) -> _Header:
    places = filled[: _MAX_TITLE_LINES + 1 if options.skip_rows is None else 1]
    renamed = given_names(options).values()
    sought = replace(roles, protected=tuple(n for n in roles.protected if n not in renamed))
    header = _find_header(samples, places, sought)
    if header is None:
        header = _Header(samples[0], filled[0], [], filled[0] + 1)
        if len(filled) > 1 or re.search(r"(?<!\w)\d", samples[0].lines[filled[0]]):
            raise _no_header(samples, places, sought, label)
    if (
        options.skip_rows is None
        and renamed
        and not sought.protected
        and any(map(looks_numeric, header.cells))
    ):
        # No name vouches for this line, and a record's cells must not become the columns' names.
        raise InputError(
            f"{label}, line {header.line + 1} has numbers. Give --skip-rows {header.line} if it is "
            "the header. If there is none, name the columns with --names A,B,C."
        )
    if options.skip_rows is None and _has_records_above(header, roles):
        raise InputError(
            f"{label} has lines that look like records above its header, on line "
            f"{header.line + 1}. Give --skip-rows {header.line} to leave them out. If they belong "
            "to the table, give its --names and --skip-repeated-headers."
        )
    return header


def _given_header(samples: list[_Sample], line: int, options: CsvOptions, label: str) -> _Header:
    """The names of --names, with the separator under which the rows have as many cells."""
    names = list(map(_trimmed, options.names))

    def fitting(header: _Header) -> int:
        least = min(2, len(names)) if options.pad_rows else len(names)
        return sum(len(row) >= least and not any(row[len(names) :]) for row in header.rows_below())

    headers = [
        found._replace(cells=names, next_line=line) for found in _candidates(samples, [line])
    ]
    header = max(headers, key=fitting)
    is_one_too_few = len(names) == 1 and not options.separator and len(headers) > 1
    if not fitting(header) or is_one_too_few:
        raise InputError(
            f"The rows of {label} do not have as many cells as --names has names ({len(names)}). "
            "Name every column, or give --separator or --skip-rows."
        )
    return header


def _has_row_names(header: _Header, options: CsvOptions, label: str) -> bool:
    """Whether each row starts with a cell that the header lacks, as R's write.table has it.

    The further cell could also be the last, or half of a number. Then every name would be given
    to the wrong column, so only R's own spelling is taken for certain: distinct names in quotes.
    """
    if options.row_names is not None:
        return options.row_names
    rows, sample, width = header.rows_below(), header.sample, len(header.cells) + 1
    is_wider = all(len(row) == width for row in rows) and any(row[-1] for row in rows)
    if not is_wider or options.names or width - 1 in given_names(options):
        return False
    firsts = {row[0] for row in rows}
    starts = (sample.lines[header.line], sample.lines[header.next_line])
    is_quoted = sample.quote and all(line.startswith(sample.quote) for line in starts)
    is_unsplit = sample.separator != "," or all(map(str.isdigit, firsts))
    if is_quoted and is_unsplit and len(firsts) == len(rows):
        return True
    raise InputError(
        f"{label}, line {header.next_line + 1}: the rows have one cell more than the header. Give "
        f"--row-names if the first column has no name, or --column-name {width}=NAME if the last "
        "has none. Give neither if numbers hold the separator without quotes."
    )


def _first_lines(file: TextFile, options: CsvOptions) -> tuple[str, list[str]]:
    """The kind of line end, and enough whole lines to find the header in."""
    skipped = (options.skip_rows or 0) + (options.skip_first or 0)
    wanted = skipped + _MAX_TITLE_LINES + _ROWS_COMPARED
    chunks: list[bytes] = []
    size = breaks = 0
    is_whole, problem = False, None
    try:
        with closing(file.text()) as text:
            for chunk in text:
                chunks.append(chunk)
                size += len(chunk)
                breaks += chunk.count(b"\n") or chunk.count(b"\r")
                if breaks > wanted or (breaks > skipped + 8 and size > 1e6) or size > MAX_ROW_BYTES:
                    break
            else:
                is_whole = True
    except BadBytesError as error:
        problem = str(error)
    if problem:
        raise InputError(f"{file.label}, line {breaks + 1}: {problem}")
    line_end = detect_line_end(b"".join(chunks)) if breaks else options.line_end or "lf"
    if options.line_end not in (None, line_end):
        raise InputError(
            f"The lines of {file.label} end in {line_end}, but --line-end is "
            f"{options.line_end}. Leave --line-end out."
        )
    lines = b"".join(with_line_feeds(chunks, line_end)).split(b"\n")[: -1 if is_whole else -2]
    if not lines and not is_whole:
        raise row_too_long(file.label, 1)
    return line_end, [line.decode() + "\n" for line in lines[:wanted]]


def _find_header(samples: list[_Sample], places: list[int], roles: Roles) -> _Header | None:
    """Of the lines that name a protected column, the first of those most like a header."""
    protected = set(map(fold, roles.protected))
    named = protected | set(map(fold, (*roles.numeric, *roles.named)))

    def merit(header: _Header) -> tuple[int, ...]:
        rows = header.rows_below()
        fitting = sum(header.named_width <= len(row) <= len(header.cells) + 1 for row in rows)
        return (
            len(named.intersection(map(fold, header.cells))),
            header.named_width > 1 and sum(map(bool, header.cells)) > 1,
            2 * fitting >= len(rows),
            not any(map(looks_numeric, header.cells)) and not _is_above_names(header, protected),
            -header.line,
            len(header.cells),
        )

    headers = (
        header
        for header in _candidates(samples, places)
        if not protected or protected.intersection(map(fold, header.cells))
    )
    return max(headers, key=merit, default=None)


def _is_above_names(header: _Header, protected: set[str]) -> bool:
    """Whether a fuller line with a protected name follows, as it does below a title."""
    below = next(header.sample.rows(header.next_line), [])
    is_fuller = sum(map(bool, below)) > sum(map(bool, header.cells))
    return (
        is_fuller and not any(map(looks_numeric, below)) and bool(protected & {*map(fold, below)})
    )


def _candidates(samples: list[_Sample], places: list[int]) -> Iterator[_Header]:
    for sample, line in product(samples, places):
        text = sample.lines[line]
        can_differ = sample.separator in text or sample.separator == samples[0].separator
        if can_differ and (sample.quote == samples[0].quote or sample.quote in text):
            cells, next_line = sample.row(line)
            yield _Header(sample, line, cells, next_line)


def _no_header(samples: list[_Sample], places: list[int], roles: Roles, label: str) -> InputError:
    name = roles.protected[0]
    cells = {
        fold(cell): cell
        for header in _candidates(samples, places[:5])
        if not any(map(looks_numeric, header.cells))
        for cell in header.cells
        if not set(cell) & set(_SEPARATORS)
    }
    if close := difflib.get_close_matches(fold(name), cells, n=1, cutoff=0.75):
        return InputError(f"{label} has no column {name!r}. Did you mean {cells[close[0]]!r}?")
    return InputError(
        f"{label} has no column {name!r}, or no header line. Check the name, or say how to find "
        "the header with --separator, --skip-rows or --encoding. If there is none, name the "
        "columns with --names A,B,C."
    )


def _has_records_above(header: _Header, roles: Roles) -> bool:
    """Whether more than a title is above, as in a sorted file or one with several tables."""
    above = [header.sample.row(line)[0] for line in range(header.line)]
    protected = set(map(fold, roles.protected))
    for names, cells in pairwise(above):
        if any(
            fold(n) in protected and looks_numeric(c) for n, c in zip(names, cells, strict=False)
        ):
            return True
    below = header.rows_below()
    pattern = [looks_numeric(cell) for cell in below[0]] if below else None
    alike = [
        row
        for row in above
        if len(row) == len(header.cells)
        and any(numeric := [looks_numeric(cell) for cell in row])
        and pattern in (None, numeric)
    ]
    # One such line may be a title like "Wages by region, 2026".
    return len(alike) > 1 or any(not set(row[0]) & set(" :") for row in alike)


def _row_width(header: _Header) -> int:
    """Rows may have trailing separators that the header lacks, or lack those that it has."""
    rows = header.rows_below()
    widths = Counter(map(len, rows))
    if not rows or len(header.cells) in widths or header.sample.separator == NO_SEPARATOR:
        return max(len(header.cells), 1)
    width = widths.most_common(1)[0][0]
    fits = header.named_width <= width <= MAX_COLUMNS
    return width if fits else len(header.cells)


def name_columns(header: list[str], roles: Roles, label: str) -> tuple[list[str], list[str]]:
    """A distinct name for each of the header's cells, and warnings."""
    asked = (*roles.protected, *roles.numeric, *roles.named, *roles.dropped)
    # A name may be stored with other code points than it is typed with, or with its padding.
    typed = {_composed(name): name for name in asked}
    header = [cell if cell in asked else typed.get(_composed(cell), cell) for cell in header]
    for name, count in Counter(header).items():
        if count > 1 and name in asked:
            position = len(header) - header[::-1].index(name)
            raise InputError(
                f"{label} has {count} columns named {name!r}. Give the last another name with "
                f"--column-name {position}=NAME, and drop or protect it if it holds the same."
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
    return unicodedata.normalize("NFC", _trimmed(name))
