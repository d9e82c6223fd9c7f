"""Splits a block of whole rows into cells: by `plain` if it can, and else by Arrow's reader."""

import codecs
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from microagg_dist.columns.arrays import Flags, flags, from_numpy, texts
from microagg_dist.errors import InputError
from microagg_dist.readers.csv.blocks import Dialect, TextBlock
from microagg_dist.readers.csv.lines import Integers, RowError
from microagg_dist.readers.csv.plain import PlainCells, scan
from microagg_dist.readers.csv.typed_cells import TypedCells, spelled

RELEASES_CELL = "That releases the cell as it is, even if it is part of a protected value."
_SHOWN_LENGTH = 200


class Rows(NamedTuple):
    columns: Sequence[pa.Array] | PlainCells  # the text of the cells, "" for a typed one
    lines: Integers  # where each row starts
    filled: Integers  # the rows that are not empty
    empty_rows: int
    text: bytes = b""
    typed: Sequence[TypedCells] = ()  # for each column of a sheet
    doubtful_line: int | None = None  # of a padded row whose cells may have run together

    @property
    def plain(self) -> PlainCells | None:
        return self.columns if isinstance(self.columns, PlainCells) else None

    def line_of(self, row: int, position: int) -> int:
        """The line of one cell. In text, that is below the row's first after a line break."""
        before = (self.columns[place][row].as_py() for place in range(position))
        breaks = 0 if self.typed else sum(cell.count("\n") for cell in before)
        return int(self.lines[row]) + breaks

    def shown(self, position: int, rows: Integers) -> list[str]:
        """How these cells of a column begin, without padding."""
        taken = self.columns[position].take(from_numpy(rows))
        cells = pc.utf8_slice_codeunits(taken, 0, _SHOWN_LENGTH).to_pylist()
        for place, row in enumerate(rows if self.typed else ()):
            if (value := self.typed[position][row]) is not None:
                cells[place] = spelled(value)
        return [cell.strip() for cell in cells]


def split_rows(block: TextBlock, dialect: Dialect, keep_empty: bool, label: str) -> Rows:
    lines = block.lines[:-1]
    if (plain := scan(block, dialect)) is not None:
        return Rows(plain, lines, np.arange(len(lines)), 0, block.text)
    table, misfits = _parse(block.text, dialect)
    if misfits:
        table, _ = _parse(_with_misfits_mended(block, misfits, dialect, label), dialect)
    columns = _columns_of(table, block, dialect, label)
    is_empty = _empty_rows(block, columns, dialect)
    is_header = _headers(columns, dialect)
    is_kept = (~is_empty | keep_empty) & ~is_header
    doubtful = (
        int(block.lines[row])
        for row, cells in misfits.items()
        if not is_empty[row] and not is_header[row] and _is_doubtful(block.row(row), cells, dialect)
    )
    if not is_kept.all():
        columns = [column.filter(from_numpy(is_kept)) for column in columns]
    return Rows(
        columns,
        lines[is_kept],
        filled=np.flatnonzero(~is_empty[is_kept]),
        empty_rows=int(is_empty.sum()),
        text=block.text,
        doubtful_line=next(doubtful, None),
    )


def _columns_of(
    table: pa.Table | None, block: TextBlock, dialect: Dialect, label: str
) -> list[pa.Array]:
    if table is None or table.num_rows != len(block):
        raise InputError(
            f"{label} cannot be split into rows from line {block.lines[0]} on. Check --separator "
            "and --quote."
        )
    columns = [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for column in table.columns
    ]
    for stand_in, meant in dialect.stand_ins.items():
        if stand_in.encode() in block.text:
            columns = [pc.replace_substring(column, stand_in, meant) for column in columns]
    return columns


def _parse(text: bytes, dialect: Dialect) -> tuple[pa.Table | None, dict[int, int]]:
    """The table, and the number of cells in each row of another width."""
    misfits: dict[int, int] = {}

    def note(row: Any) -> str:
        misfits[row.number - 1] = row.actual_columns
        return "skip" if _can_mend(row.text.encode(), row.actual_columns, dialect) else "error"

    if text.startswith(codecs.BOM_UTF8):
        text = codecs.BOM_UTF8 + text  # Arrow drops one, wherever in the file the block starts
    names = list(map(str, range(dialect.width)))
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote or False,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=note,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:  # its message quotes the row
        table = None
    return table, misfits


def _can_mend(row: bytes, cells: int, dialect: Dialect) -> bool:
    if dialect.is_blank(row):
        return True
    if cells >= dialect.width:
        return False
    names = dialect.repeated_header
    is_header = cells == len(names) and all(name.encode() in row for name in names)
    return is_header or (dialect.pads_rows and not _has_run_together(row, cells, dialect))


def _has_run_together(row: bytes, cells: int, dialect: Dialect) -> bool:
    """Whether a short row seems to have its secret value after another separator, as in 3;48000.

    Beside the file's own separator, a comma is more likely part of a number or an address.
    """
    others = b",;\t|" if cells == 1 else b";\t|".replace(dialect.delimiter.encode(), b"")
    pattern = rb"[%s][^\w,;\t|]{0,5}\d" % others
    return cells < dialect.secret_width and re.search(pattern, row) is not None


def _is_doubtful(row: bytes, cells: int, dialect: Dialect) -> bool:
    """Whether a row that was padded over a secret column holds what could be a separator."""
    if cells >= dialect.secret_width:
        return False
    separators = {*b",;\t|", ord(dialect.delimiter)}
    has_spare_separator = sum(map(row.count, separators)) >= cells
    return has_spare_separator or (cells == 1 and re.search(rb"\S[ :]+\d", row) is not None)


def _with_misfits_mended(
    block: TextBlock, misfits: dict[int, int], dialect: Dialect, label: str
) -> bytes:
    """Blank rows of any width become empty lines, and short ones are padded where allowed."""
    parts = []
    read = 0
    for row, cells in misfits.items():
        text = block.row(row)
        if not _can_mend(text, cells, dialect):
            line = int(block.lines[row])
            message = f"{label}, line {line}: {_ragged(text, cells, dialect)}"
            raise RowError(message, block.lines_around(line))
        padding = dialect.delimiter.encode() * (dialect.width - cells)
        mended = b"" if dialect.is_blank(text) else text[:-1] + padding
        parts.append(block.text[read : block.starts[row]] + mended)
        read = block.starts[row + 1]
    return b"\n".join([*parts, block.text[read:]])


def _ragged(row: bytes, cells: int, dialect: Dialect) -> str:
    problem = f"the row has {cells} cell{'s' * (cells != 1)}, not {dialect.width}."
    if cells > dialect.width:
        return (
            f"{problem} A cell may hold the separator without quotes. If instead only some rows "
            f"have a further column, give --pad-rows --column-name {cells}=NAME. {RELEASES_CELL}"
        )
    if _has_run_together(row, cells, dialect):
        return (
            f"{problem} It seems to use another separator, so filling it up could release a "
            "protected or dropped value in another column. Mend the line."
        )
    return (
        f"{problem} Give --pad-rows if rows leave out the empty cells at their end. If a row "
        "lacks an earlier cell instead, that releases its values, unprotected, in other columns."
    )


def _headers(columns: list[pa.Array], dialect: Dialect) -> Flags:
    """The rows that repeat the header. Files that were joined also repeat a byte-order mark."""
    is_header = np.full(len(columns[0]), bool(dialect.repeated_header))
    for column, name in zip(columns, dialect.repeated_header, strict=False):
        if is_header.any():
            spellings = [name, f"\ufeff{name}", f"\ufeff{dialect.quote}{name}{dialect.quote}"]
            is_header &= flags(is_among(pc.utf8_trim_whitespace(column), spellings))
    return is_header


def _empty_rows(block: TextBlock, columns: list[pa.Array], dialect: Dialect) -> Flags:
    is_empty = np.ones(len(columns[0]), np.bool_)
    if dialect.width == 1 and dialect.quote:
        # Writers quote a missing value that is alone in its row, to tell it from an empty line.
        is_empty = np.frombuffer(block.text, np.uint8)[block.starts[:-1]] != ord(dialect.quote)
    for column in columns:
        is_empty &= flags(is_among(column, [""])) | flags(pc.utf8_is_space(column))
        if not is_empty.any():
            break
    return is_empty


def clean(cells: pa.Array, missing: tuple[str, ...]) -> pa.Array:
    """The cells without padding, and null where empty or spelled as one of `missing`."""
    return without(pc.utf8_trim_whitespace(cells), ("", *missing))


_value_set = lru_cache(maxsize=32)(texts)


def is_among(cells: pa.Array, spellings: Iterable[str]) -> pa.Array:
    return pc.is_in(cells, value_set=_value_set(tuple(spellings)))


def without(cells: pa.Array, spellings: Iterable[str]) -> pa.Array:
    """The cells, with null in place of these spellings."""
    found = is_among(cells, spellings)
    return pc.if_else(found, pa.nulls(1, cells.type)[0], cells) if found.true_count else cells
