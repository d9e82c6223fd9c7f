"""What the checks of rows need of a text file or a sheet, and the text file's side of it."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Protocol, Self, TypeVar

import msgspec
import pyarrow.compute as pc

from microagg_dist.errors import InputError
from microagg_dist.readers.csv.blocks import Dialect, TextBlock, check_quoted_newlines, cut_text
from microagg_dist.readers.csv.decoding import TextFile
from microagg_dist.readers.csv.lines import Block, Extent, RowError
from microagg_dist.readers.csv.rows import RELEASES_CELL, Rows, clean, split_rows
from microagg_dist.settings.declarations import CsvOptions

OwnBlock = TypeVar("OwnBlock", bound=Block)


class RowSource(Protocol[OwnBlock]):
    """The rows below a header. They can be read any number of times."""

    @property
    def label(self) -> str:
        """How a message names the file."""

    @property
    def name(self) -> str:
        """The file's path inside the input."""

    @property
    def extent(self) -> Extent: ...

    def place(self, line: int) -> str:
        """How a message names the file and this line of it."""

    def starting_at(self, line: int) -> Self:
        """The same rows, but from this line on."""

    def blocks(self) -> Iterator[OwnBlock | RowError]:
        """All rows but those of --skip-line, and a fault for each that has no clear end."""

    def is_blank(self, block: OwnBlock, row: int) -> bool: ...

    def split(self, block: OwnBlock) -> Rows:
        """The cells by column. Raises RowError for a row that does not fit the header."""


AnySource = RowSource[Any]


def rows_from(source: RowSource[OwnBlock], line: int, count: int) -> Iterator[OwnBlock]:
    """Up to `count` rows that are not empty, from this line on, each as a block."""
    rows = (
        block.part(row, row + 1)
        for block in _sound_blocks(source)
        for row in range(block.first_row_from(line), len(block))
        if not source.is_blank(block, row)
    )
    return islice(rows, count)


def last_lines(source: AnySource, count: int) -> list[int]:
    """Where the last `count` rows that are not empty start."""
    last: deque[int] = deque(maxlen=count)
    for block in _sound_blocks(source) if count else ():
        upwards = (row for row in reversed(range(len(block))) if not source.is_blank(block, row))
        last += [int(block.lines[row]) for row in sorted(islice(upwards, count))]
    return list(last)


def _sound_blocks(source: RowSource[OwnBlock]) -> Iterator[OwnBlock]:
    """Faults are left to the pass that checks every row."""
    with suppress(InputError):
        yield from (block for block in source.blocks() if not isinstance(block, RowError))


@dataclass(frozen=True)
class TextSource:
    """A text file, or a range of its bytes, as a `RowSource`."""

    file: TextFile
    extent: Dialect
    options: CsvOptions
    named_columns: int

    @property
    def label(self) -> str:
        return self.file.label

    @property
    def name(self) -> str:
        return self.file.entry.name

    def place(self, line: int) -> str:
        return f"{self.label}, line {line}"

    def starting_at(self, line: int) -> Self:
        return replace(self, extent=msgspec.structs.replace(self.extent, first_line=line))

    def blocks(self) -> Iterator[TextBlock | RowError]:
        return cut_text(self.file, self.extent)

    def is_blank(self, block: TextBlock, row: int) -> bool:
        return self.extent.is_blank(block.row(row))

    def split(self, block: TextBlock) -> Rows:
        rows = split_rows(block, self.extent, self.options.empty_rows == "keep", self.label)
        check_quoted_newlines(block, self.extent, self.options.quoted_newlines, self.label)
        self._refuse_unnamed_cells(rows, block)
        return rows

    def _refuse_unnamed_cells(self, rows: Rows, block: TextBlock) -> None:
        """A cell past the header's last name may be the second half of a protected number."""
        for position in range(self.named_columns, len(rows.columns)):
            filled = pc.indices_nonzero(clean(rows.columns[position], ()).is_valid())
            if len(filled):
                line = rows.line_of(filled[0].as_py(), position)
                raise RowError(
                    f"{self.place(line)}: the row has more cells than the header has names "
                    f"({self.named_columns}). A cell may hold the separator without quotes. If "
                    f"instead a column has no name, give --column-name {position + 1}=NAME. "
                    f"{RELEASES_CELL}",
                    block.lines_around(line),
                )
