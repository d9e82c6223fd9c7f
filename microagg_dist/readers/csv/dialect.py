"""Detects from a text file's first lines its line ends, its separator and its quote.

Each likely separator and quote is tried, and `header` says under which the header is found.
"""

import re
from collections import Counter
from contextlib import closing
from itertools import product

import msgspec

from microagg_dist.errors import InputError
from microagg_dist.readers.column_names import MAX_COLUMNS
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
from microagg_dist.readers.csv.header import (
    SEPARATORS,
    Header,
    extent_below,
    find_header,
    lines_to_sample,
    name_columns,
    no_lines,
    trimmed,
)
from microagg_dist.readers.csv.options import Roles, given_names
from microagg_dist.settings.declarations import CsvOptions

_MAX_LINES_OF_A_ROW = 50
_SAMPLE_BYTES = 10**6  # of long lines, a few are enough
_FEW_LINES = 8


class _TextSample:
    """The first lines of a file, split into cells under a separator and a quote on trial."""

    flags = "--separator, --skip-rows or --encoding"

    def __init__(
        self, lines: list[str], separator: str, quote: str, has_escapes: bool, needed: set[str]
    ) -> None:
        """A line without the `needed` characters is split alike by an earlier sample."""
        if has_escapes and separator.isascii():
            text = with_doubled_quotes("".join(lines).encode(), separator, quote).decode()
            lines = [f"{line}\n" for line in text.replace("\x1d", "\\").split("\n")[:-1]]
        self.lines = lines
        self.separator = separator
        self.quote = quote
        self._needed = needed
        s, q = re.escape(separator), re.escape(quote or "\0")
        pad = "" if separator == " " else " *+"
        quoted = f"{pad}{q}((?:[^{q}]++|{q}{q})*+)"
        self._cell = re.compile(rf"(?:{quoted}{q}{pad}\r?|([^{s}\n]*+))({s}|\n)")
        self._open = re.compile(rf"(?:^|{s}){quoted}\Z")

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, line: int) -> tuple[list[str], int]:
        text = self.lines[line]
        if not self.quote or self.quote not in text:
            return list(map(trimmed, text.split(self.separator, MAX_COLUMNS))), line + 1
        if self._open.search(text):
            text = "".join(self.lines[line : line + _MAX_LINES_OF_A_ROW])
        cells = []
        for cell in self._cell.finditer(text):
            quoted, bare, border = cell.groups("")
            cells.append(trimmed(bare or quoted.replace(2 * self.quote, self.quote)))
            if border == "\n":
                return cells, line + text.count("\n", 0, cell.end())
        return cells, line + 1

    def may_have_header(self, line: int) -> bool:
        return all(character in self.lines[line] for character in self._needed)


_Header = Header[_TextSample]


def detect_dialect(file: TextFile, options: CsvOptions, roles: Roles) -> tuple[Dialect, list[str]]:
    """The dialect and the header's cells."""
    label = file.label
    line_end, lines = _first_lines(file, options)
    declared = _declared_separator(lines[0]) if lines else None
    first = max(options.skip_rows or 0, bool(declared))
    filled = [place for place in range(first, len(lines)) if re.search(r'[^\s,;|"]', lines[place])]
    if not filled:
        raise no_lines(label)
    separators = options.separator or declared or _usual_separators(lines[filled[0]])
    header = find_header(_samples(lines, separators, options), filled, options, roles, label)
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(f"{label} has more than {MAX_COLUMNS:,} columns, the limit. Split it.")
    extent = extent_below(header, options, label)
    header = header.above_records(options.skip_first or 0, label)
    has_row_names = _has_row_names(header, options, label)
    header = header.renamed(options, has_row_names)
    cells = header.cells[: header.named_width]
    names, _ = name_columns(cells, roles, label)
    secret_places = [place for place, name in enumerate(names, 1) if roles.is_secret(name)]
    dialect = Dialect(
        **msgspec.structs.asdict(extent),
        compression=file.compression,
        encoding=file.encoding,
        line_end=line_end,
        separator=header.sample.separator,
        quote=header.sample.quote or None,
        width=max(_row_width(header), len(header.cells) if options.pad_rows else 0),
        secret_width=max(secret_places, default=0),
        has_row_names=has_row_names,
        pads_rows=options.pad_rows,
        has_escapes=options.backslash_escapes,
        allows_stray_bytes=options.allow_stray_bytes,
    )
    return dialect, cells


def _declared_separator(first_line: str) -> str | None:
    declared = re.fullmatch(r'"?sep=(\\t|.)"?[,;\t ]*\r?\n', first_line, re.I)
    return declared[1].replace("\\t", "\t") if declared else None


def _usual_separators(first_line: str) -> str:
    has_spaces = re.match(r'"[^"]*" "', first_line)  # as R's write.table has between quoted names
    return NO_SEPARATOR + SEPARATORS + (" " if has_spaces else "")


def _samples(lines: list[str], separators: str, options: CsvOptions) -> list[_TextSample]:
    quotes = ['"', "'"] if options.quote is None else [options.quote]
    trials = [(separator, quote) for quote, separator in product(quotes, separators)]
    trials = [(separator, quote) for separator, quote in trials if separator != quote]
    return [
        _TextSample(lines, *trial, options.backslash_escapes, set(trial) - set(trials[0]))
        for trial in trials
    ]


def _has_row_names(header: _Header, options: CsvOptions, label: str) -> bool:
    """Whether each row starts with a cell that the header lacks, as R's write.table has it.

    The further cell could also be the last, or half of a number. Then every name would be given
    to the wrong column, so only R's own spelling is taken for certain: distinct names in quotes.
    """
    if options.row_names is not None:
        return options.row_names
    rows = header.rows_below()
    sample = header.sample
    width = len(header.cells) + 1
    is_wider = all(len(row) == width for row in rows) and any(row[-1] for row in rows)
    is_named = options.names or width - 1 in given_names(options)
    if not is_wider or is_named:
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
        "has none. Give neither if numbers hold the separator without quotes. With the wrong "
        "flag, original values are released under another column's name."
    )


def _first_lines(file: TextFile, options: CsvOptions) -> tuple[str, list[str]]:
    """The kind of line end, and enough whole lines to find the header in."""
    chunks, breaks, is_whole = _first_chunks(file, options)
    line_end = detect_line_end(b"".join(chunks)) if breaks else options.line_end or "lf"
    if options.line_end not in (None, line_end):
        raise InputError(
            f"The lines of {file.label} end in {line_end}, but --line-end is "
            f"{options.line_end}. Leave --line-end out."
        )
    lines = b"".join(with_line_feeds(chunks, line_end)).split(b"\n")[: -1 if is_whole else -2]
    if not lines and not is_whole:
        raise row_too_long(file.label, 1)
    return line_end, [line.decode() + "\n" for line in lines[: lines_to_sample(options)]]


def _first_chunks(file: TextFile, options: CsvOptions) -> tuple[list[bytes], int, bool]:
    """The start of the text, its number of line breaks, and whether it is the whole text."""
    wanted = lines_to_sample(options)
    least = (options.skip_rows or 0) + (options.skip_first or 0) + _FEW_LINES
    chunks: list[bytes] = []
    size = breaks = 0
    try:
        with closing(file.text()) as text:
            for chunk in text:
                chunks.append(chunk)
                size += len(chunk)
                breaks += chunk.count(b"\n") or chunk.count(b"\r")
                file.check_row_fits(size // (breaks + 1))
                has_enough = breaks > (least if size > _SAMPLE_BYTES else wanted)
                if has_enough or size > MAX_ROW_BYTES:
                    return chunks, breaks, False
        return chunks, breaks, True
    except BadBytesError as error:
        problem = str(error)
    raise InputError(f"{file.label}, line {breaks + 1}: {problem}")


def _row_width(header: _Header) -> int:
    """Rows may have trailing separators that the header lacks, or lack those that it has."""
    widths = Counter(map(len, header.rows_below()))
    has_one_column = header.sample.separator == NO_SEPARATOR
    if not widths or len(header.cells) in widths or has_one_column:
        return max(len(header.cells), 1)
    width = widths.most_common(1)[0][0]
    fits = header.named_width <= width <= MAX_COLUMNS
    return width if fits else len(header.cells)
