"""Refuses rows that are no records, and works out the flags that would leave them out."""

import re
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from microagg_dist.errors import InputError
from microagg_dist.readers.column_names import fold
from microagg_dist.readers.csv import typed_cells
from microagg_dist.readers.csv.column_types import ColumnProfile
from microagg_dist.readers.csv.lines import MAX_FAULTS, Block, RowError, Span
from microagg_dist.readers.csv.options import Roles
from microagg_dist.readers.csv.rows import Rows
from microagg_dist.readers.csv.source import AnySource, last_lines, rows_from
from microagg_dist.readers.csv.totals import LAST_ROWS, Suspect
from microagg_dist.settings.declarations import CsvOptions

_MAX_LABEL_ROWS = 3
_MAX_CLOSING_ROWS = 50
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}")


class Search(NamedTuple):
    """The rows of a file that cannot be read, from the top down."""

    faults: Sequence[RowError]
    sound_rows: int
    is_complete: bool  # whether it reached the end of the file


def refuse_bad_cells(
    needed: list[ColumnProfile], rows: Rows, block: Block, roles: Roles, source: AnySource
) -> None:
    """Raises RowError for the first cell that fits no reading of a protected column or a weight."""
    failed = [(column.text_line, column.position, column) for column in needed if column.text_line]
    if not failed:
        return
    line, _, column = min(failed)
    row = int(rows.lines.searchsorted(line, side="right")) - 1
    problem = _problem_with_cell(rows, row, column, roles)
    caution = ""
    if _names_moved_column(rows, row, needed, roles):
        caution = (
            f"Line {line} may be the header of a table with another order of columns. If so, save "
            "that table apart: leaving out only its header would release its original values."
        )
    message = f"{source.place(line)}, column {column.name!r}: {problem}"
    raise RowError(message, block.lines_around(line), caution)


def _problem_with_cell(rows: Rows, row: int, column: ColumnProfile, roles: Roles) -> str:
    wanted = "a number" if column.name in roles.numeric else "a number or a date"
    if rows.typed and (value := rows.typed[column.position][row]) is not None:
        return (
            f"the cell holds a {typed_cells.family_of(value)}, but each must be {wanted}, like "
            "those above it. If it stands for no value, give it to --also-missing."
        )
    cell = rows.columns[column.position][row].as_py().strip()
    if fold(cell) == fold(column.name):
        return "the header is repeated. Give --skip-repeated-headers if tables were joined."
    if _SPREADSHEET_ERROR.fullmatch(cell):
        return (
            f"the cell is a spreadsheet's error. Give --also-missing {shlex.quote(cell)} to read "
            "it as missing."
        )
    return (
        f"the cell is text, or is not {wanted} spelled like those above it. Say how to read it "
        "with --also-missing, --missing, --decimal-mark, --thousands, --currency or --date-format."
    )


def _names_moved_column(rows: Rows, row: int, needed: list[ColumnProfile], roles: Roles) -> bool:
    """Whether the row has a protected column's name in another place than the header has it."""
    places = {fold(one.name): one.position for one in needed if one.name in roles.protected}
    cells = (rows.columns[position][row].as_py()[:200] for position in range(len(rows.columns)))
    return any(places.get(fold(cell), position) != position for position, cell in enumerate(cells))


def with_way_out(
    search: Search, source: AnySource, tail: AnySource, options: CsvOptions, roles: Roles
) -> InputError:
    """The first fault, with the flags that leave out the rows of all."""
    faults = search.faults
    sentences = [str(faults[0])]
    if len(faults) > MAX_FAULTS:
        sentences.append(
            f"At least {MAX_FAULTS} more rows cannot be read, up to line {faults[-1].lines[1]}. "
            "Mend the cause, or leave out a range of lines with --skip-line N-M."
        )
    else:
        if (more := len(faults) - 1) > 0:
            sentences.append(f"{more} more row{'s' * (more > 1)} cannot be read either.")
        sentences += _ways_out(search, source, tail, options, roles)
    sentences += [fault.caution for fault in faults if fault.caution][:1]
    return InputError(" ".join(sentences))


def _ways_out(
    search: Search, source: AnySource, tail: AnySource, options: CsvOptions, roles: Roles
) -> list[str]:
    if search.is_complete and not search.sound_rows and len(search.faults) > 1:
        return []  # no row would be left
    spans = [fault.lines for fault in search.faults]
    labels = _count_labels(spans, source) if search.sound_rows else 0
    spans = spans[labels:]
    has_closing_rows = search.is_complete and search.sound_rows
    closing = _count_closing(spans, tail, options) if has_closing_rows else 0
    spans = spans[: len(spans) - closing]
    ways = []
    if labels:
        ways.append(
            "If the first row holds labels or units, leave it out and keep the names with "
            f"--skip-first {labels + (options.skip_first or 0)}."
        )
    if spans:
        file = f"{source.name}:" if roles.has_several_files else ""
        flags = " ".join(f"--skip-line {shlex.quote(file + span)}" for span in _joined(spans))
        ways.append(f"To leave the row{'s' * (len(spans) > 1)} out, give {flags}.")
    if closing:
        ways.append(
            "If the last row is a closing note or total, leave it out with --skip-last "
            f"{closing + (options.skip_last or 0)}."
        )
    return ways


def _count_labels(spans: list[Span], source: AnySource) -> int:
    """How many of the faults are in the first rows, if so few that they may be labels."""
    if any(first < spans[0][0] for first, _ in source.extent.left_out):
        return 0  # --skip-first would count those lines too
    first_rows = rows_from(source, 0, _MAX_LABEL_ROWS + 1)
    count = _count_alike(spans, (int(row.lines[0]) for row in first_rows))
    return count if count <= _MAX_LABEL_ROWS else 0


def _count_closing(spans: list[Span], tail: AnySource, options: CsvOptions) -> int:
    """How many of the faults are in the last rows, if so few that they may be notes."""
    skipped = options.skip_last or 0
    upwards = last_lines(tail, _MAX_CLOSING_ROWS + skipped)[::-1]
    count = _count_alike(reversed(spans), upwards[skipped:])
    return count if count + skipped < _MAX_CLOSING_ROWS else 0


def _count_alike(spans: Iterable[Span], lines: Iterable[int]) -> int:
    """For how long the spans start on these lines."""
    count = 0
    for (first, _), line in zip(spans, lines, strict=False):
        if first != line:
            break
        count += 1
    return count


def _joined(spans: list[Span]) -> list[str]:
    """The spans as --skip-line takes them, with neighbours as one."""
    joined: list[Span] = []
    for first, last in spans:
        if joined and joined[-1][1] + 1 == first:
            first = joined.pop()[0]
        joined.append((first, last))
    return [f"{first}-{last}" if last > first else str(first) for first, last in joined]


def no_record(suspect: Suspect, tail: AnySource, options: CsvOptions) -> InputError:
    """`tail` has the closing rows."""
    keep = "--keep-total-rows if it is a record. It then counts toward k, and is averaged"
    match suspect.sign:
        case "sum":
            what = f"looks like a total: column {suspect.column!r} holds the sum of the other rows"
        case "total":
            what = "looks like a total, not a record"
        case "note":
            what = "looks like a note, not a record"
            keep = f"--text {suspect.column!r} if it is a record. Its text is then released"
        case "units":
            what = "has only dashes, like a row of units or a rule"
            keep = "--also-missing=- if it is a record"
    if suspect.is_first:
        leave_out = f"Leave it out by --skip-first {(options.skip_first or 0) + 1}"
    else:
        most = (options.skip_last or 0) + LAST_ROWS
        count = sum(1 for _ in rows_from(tail, suspect.line, most))
        leave_out = f"Leave it out{' with all below it' * (count > 1)} by --skip-last {count}"
    return InputError(f"{tail.place(suspect.line)} {what}. {leave_out}, or give {keep}.")
