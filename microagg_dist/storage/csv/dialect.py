"""Finds the separator, the quote and the header in the first lines of a file.

The header is the line that names the columns asked for. No other line is ever taken for it, so
a file without a header cannot have its first record repeated in a message.
"""

import difflib
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import islice, product
from typing import NamedTuple

from microagg_dist.errors import InputError
from microagg_dist.settings import CsvOptions
from microagg_dist.storage.csv.decoding import detect_line_end, with_line_feeds
from microagg_dist.storage.csv.facts import NO_SEPARATOR, Dialect, Roles
from microagg_dist.storage.csv.limits import (
    MAX_COLUMNS,
    MAX_ROW_BYTES,
    MAX_TITLE_LINES,
    row_too_long,
)
from microagg_dist.storage.csv.names import fold
from microagg_dist.storage.csv.sample import Sample, looks_numeric
from microagg_dist.storage.csv.source import Source

_SEPARATORS = ",;\t|"
_ROWS_COMPARED = 20


class _Header(NamedTuple):
    sample: Sample
    line: int  # counted from 0
    cells: list[str]
    next_line: int

    def rows_below(self) -> list[list[str]]:
        return list(islice(self.sample.rows(self.next_line), _ROWS_COMPARED))

    @property
    def named_width(self) -> int:
        return max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)


def detect_dialect(
    source: Source,
    compression: str | None,
    encoding: str,
    guessed: bool,
    options: CsvOptions,
    roles: Roles,
) -> tuple[Dialect, list[str]]:
    """The dialect and the header's cells."""
    label = source.label
    line_end, lines = _first_lines(source, compression, encoding, guessed, options)
    declared = re.fullmatch(r'"?sep=(\\t|.)"?[,;\t ]*\r?\n', lines[0], re.I) if lines else None
    separators = options.separator or (declared[1].replace("\\t", "\t") if declared else None)
    if separators and not separators.isascii():
        raise InputError(f"{label} declares a separator beyond ASCII. Save it with commas.")
    first = max(options.skip_rows or 0, bool(declared))
    filled = [place for place in range(first, len(lines)) if lines[place].strip(' \r\n,;\t|"')]
    if not filled:
        raise InputError(f"{label} is empty: it has no header. Remove it, or check --skip-rows.")
    quotes = ['"', "'"] if options.quote is None else [options.quote]
    samples = [
        Sample(lines, separator, quote)
        for quote, separator in product(quotes, separators or NO_SEPARATOR + _SEPARATORS)
        if quote != separator
    ]
    places = filled[: MAX_TITLE_LINES + 1 if options.skip_rows is None else 1]
    header = _find_header(samples, places, roles)
    if header is None:
        header = _Header(samples[0], filled[0], [], filled[0] + 1)
        if len(filled) > 1 or re.search(r"(?<!\w)\d", lines[filled[0]]):
            raise _no_header(samples, places, roles, label)
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(f"{label} has more than {MAX_COLUMNS:,} columns, the limit. Split it.")
    if options.skip_rows is None:
        _refuse_records_above(header, label)
    dialect = Dialect(
        compression=compression,
        encoding=encoding,
        line_end=line_end,
        separator=header.sample.separator,
        quote=header.sample.quote or None,
        skipped_lines=header.line,
        first_line=header.next_line + 1,
        width=_row_width(header),
    )
    return dialect, header.cells[: header.named_width]


def _first_lines(
    source: Source, compression: str | None, encoding: str, guessed: bool, options: CsvOptions
) -> tuple[str, list[str]]:
    """The kind of line end, and enough whole lines to find the header in."""
    wanted = (options.skip_rows or 0) + MAX_TITLE_LINES + _ROWS_COMPARED
    chunks: list[bytes] = []
    size = breaks = 0
    is_whole = False
    with closing(source.text(compression, encoding, guessed)) as text:
        for chunk in text:
            chunks.append(chunk)
            size += len(chunk)
            breaks += chunk.count(b"\n") or chunk.count(b"\r")
            has_enough = breaks > wanted or (breaks > (options.skip_rows or 0) + 8 and size > 1e6)
            if has_enough or size > MAX_ROW_BYTES:
                break
        else:
            is_whole = True
    line_end = detect_line_end(b"".join(chunks)) if breaks else options.line_end or "lf"
    if options.line_end not in (None, line_end):
        raise InputError(
            f"The lines of {source.label} end in {line_end}, but --line-end is "
            f"{options.line_end}. Leave --line-end out."
        )
    lines = b"".join(with_line_feeds(chunks, line_end)).split(b"\n")[: -1 if is_whole else -2]
    if not lines and not is_whole:
        raise row_too_long(source.label, 1)
    return line_end, [line.decode() + "\n" for line in lines[:wanted]]


def _find_header(samples: list[Sample], places: list[int], roles: Roles) -> _Header | None:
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


def _candidates(samples: list[Sample], places: list[int]) -> Iterator[_Header]:
    for sample, line in product(samples, places):
        text = sample.lines[line]
        can_differ = sample.separator in text or sample.separator == samples[0].separator
        if can_differ and (sample.quote == samples[0].quote or sample.quote in text):
            cells, next_line = sample.row(line)
            yield _Header(sample, line, cells, next_line)


def _no_header(samples: list[Sample], places: list[int], roles: Roles, label: str) -> InputError:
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
        f"{label} has no column {name!r}, or no header line. Check the name, add a header, or "
        "say how to find it with --separator, --skip-rows or --encoding."
    )


def _refuse_records_above(header: _Header, label: str) -> None:
    """A sorted file has its header among the records; those above it are no title."""
    below = header.rows_below()
    pattern = [looks_numeric(cell) for cell in below[0]] if below else None
    above = (header.sample.row(line)[0] for line in range(header.line))
    alike = [
        row
        for row in above
        if len(row) == len(header.cells)
        and any(numeric := [looks_numeric(cell) for cell in row])
        and pattern in (None, numeric)
    ]
    if len(alike) > 1 or (alike and " " not in alike[0][0] and ":" not in alike[0][0]):
        raise InputError(
            f"{label} has lines that look like records above its header, on line "
            f"{header.line + 1}. Move the header up, or give --skip-rows {header.line} to leave "
            "them out."
        )


def _row_width(header: _Header) -> int:
    """Rows may have trailing separators that the header lacks, or lack those that it has."""
    rows = header.rows_below()
    widths = Counter(map(len, rows))
    if not rows or len(header.cells) in widths or header.sample.separator == NO_SEPARATOR:
        return max(len(header.cells), 1)
    width = widths.most_common(1)[0][0]
    fits = header.named_width <= width <= MAX_COLUMNS
    return width if fits else len(header.cells)
