"""Refuses rows that are no records, and works out the flag that would leave them out."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import pyarrow.compute as pc

from microagg_dist.errors import InputError
from microagg_dist.readers.column_names import fold
from microagg_dist.readers.csv.blocks import Block, Dialect, RowError, rows_from
from microagg_dist.readers.csv.column_types import ColumnProfile, observe, start_column
from microagg_dist.readers.csv.decoding import TextFile
from microagg_dist.readers.csv.options import Roles
from microagg_dist.readers.csv.rows import Rows, clean, split_rows
from microagg_dist.readers.csv.totals import LAST_ROWS, Suspect
from microagg_dist.settings.declarations import CsvOptions

_MAX_LABEL_ROWS = 3
_MAX_CLOSING_ROWS = 50


def refuse_unnamed_cells(rows: Rows, block: Block, named: int, label: str) -> None:
    """A cell past the header's last name may be the second half of a protected number."""
    for position in range(named, len(rows.columns)):
        filled = pc.indices_nonzero(clean(rows.columns[position], ()).is_valid())
        if len(filled):
            line = rows.line_of(filled[0].as_py(), position)
            raise RowError(
                f"{label}, line {line}: the row has more cells than the header has names "
                f"({named}). A cell may hold the separator without quotes. If instead a column "
                f"has no name, give --column-name {position + 1}=NAME.",
                block.lines_around(line),
            )


def refuse_bad_cells(
    columns: list[ColumnProfile], rows: Rows, block: Block, roles: Roles, label: str
) -> None:
    failed = [c for c in columns if c.text_line and roles.needs_values(c.name)]
    if not failed:
        return
    column = min(failed, key=lambda column: column.text_line or 0)
    line = column.text_line or 0
    row = int(rows.lines.searchsorted(line, side="right")) - 1
    cell = rows.columns[column.position][row].as_py().strip()
    if fold(cell) == fold(column.name):
        problem = "the header is repeated. Give --skip-repeated-headers if tables were joined."
    elif re.fullmatch(r"#[A-Z/0]+[!?]|#{3,}", cell):
        problem = (
            f"the cell is a spreadsheet's error. Give --also-missing {shlex.quote(cell)} to read "
            "it as missing."
        )
    else:
        wanted = "a number" if column.name in roles.numeric else "a number or a date"
        problem = (
            f"the cell is text, or is not {wanted} spelled like those above it. Say how to read "
            "it with --also-missing, --missing, --decimal-mark, --thousands, --currency or "
            "--date-format."
        )
    message = f"{label}, line {line}, column {column.name!r}: {problem}"
    raise RowError(message, block.lines_around(line))


def with_way_out(
    fault: RowError,
    file: TextFile,
    dialect: Dialect,
    names: Sequence[str],
    options: CsvOptions,
    roles: Roles,
) -> InputError:
    """The fault, with the flag that leaves out its row. `file` is the range that has it."""

    def is_faulty(row: Block) -> bool:
        columns = [
            start_column(n, at, options, roles)
            for at, n in enumerate(names)
            if roles.needs_values(n)
        ]
        try:
            rows = split_rows(row, dialect, False, "")
        except InputError:
            return True
        for column in columns:
            observe(column, rows, options, roles)
        return any(column.text_line for column in columns)

    (first, last), file = fault.lines, replace(file, stop=None)
    rows = rows_from(file, dialect, first, _MAX_CLOSING_ROWS)
    kept = [row for row in rows if dialect.end_line is None or row.lines[0] < dialect.end_line]
    faulty = len(list(takewhile(is_faulty, kept)))
    is_first = not file.start and any(r.lines[0] == first for r in rows_from(file, dialect, 0, 1))
    if is_first and 0 < faulty < len(kept) and faulty <= _MAX_LABEL_ROWS:
        advice = (
            "If the row holds labels or units, leave it out and keep the names with --skip-first "
            f"{faulty + (options.skip_first or 0)}."
        )
    elif not is_first and 0 < faulty == len(kept) and len(rows) < _MAX_CLOSING_ROWS:
        advice = f"If it is a closing note or total, leave it out with --skip-last {len(rows)}."
    else:
        advice = f"To leave the row out, give --skip-line {first}{f'-{last}' * (last > first)}."
    return InputError(f"{fault} {advice}")


def no_record(
    suspect: Suspect, file: TextFile, dialect: Dialect, options: CsvOptions
) -> InputError:
    """`file` is the last range, which has the closing rows."""
    place = f"{file.label}, line {suspect.line}"
    what, keep = f"looks like a {suspect.sign}, not a record", "--keep-total-rows"
    if suspect.sign == "sum":
        what = f"looks like a total: column {suspect.column!r} holds the sum of the other rows"
    elif suspect.sign == "note":
        keep = f"--text {suspect.column!r}"
    elif suspect.sign == "units":
        what, keep = "has only dashes, like a row of units or a rule", "--also-missing=-"
    if suspect.is_first:
        leave_out = f"Leave it out by --skip-first {(options.skip_first or 0) + 1}"
    else:
        count = len(rows_from(file, dialect, suspect.line, (options.skip_last or 0) + LAST_ROWS))
        leave_out = f"Leave it out{' with all below it' * (count > 1)} by --skip-last {count}"
    return InputError(f"{place} {what}. {leave_out}, or give {keep} if it is a record.")
