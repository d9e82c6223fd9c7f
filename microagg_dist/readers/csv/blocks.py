"""Cuts text into blocks of whole rows, knowing each row's line.

Arrow's reader accepts any quoting: one stray quote makes it swallow the rows that follow into a
text cell, protected values and all. So quotes are checked here, before rows are split into cells.
A fault comes only after the rows above it. That way a file's faults are reported in their order,
wherever the blocks end.
"""

import re
from bisect import insort
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from microagg_dist.columns.arrays import Flags
from microagg_dist.errors import InputError
from microagg_dist.readers.csv.decoding import BadBytesError, TextFile, with_line_feeds
from microagg_dist.readers.csv.lines import (
    MAX_FAULTS,
    Block,
    Extent,
    Integers,
    RowError,
    Span,
    partly_left_out,
)

MAX_ROW_BYTES = 8 << 20
# Characters that text does not hold. The first is the separator of a file with one column. The
# others stand for a separator beyond ASCII and for an escaped backslash until cells are split.
NO_SEPARATOR = "\x1f"
_WIDE_SEPARATOR = "\x1e"
_BACKSLASH = "\x1d"

# A block is held as text, as Arrow's parsed form, as strings and as values, and a cell of one
# byte takes up to eight in each.
_BLOCKS_PER_BUDGET = 24
_MAX_BLOCK_BYTES = 4 << 20
_FEED, _RETURN = ord("\n"), ord("\r")
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)")


class FalseBorderError(Exception):
    """A range of bytes ends inside a quoted cell."""


class Dialect(Extent, frozen=True, kw_only=True):
    """How a file's bytes become rows of cells."""

    compression: str | None
    encoding: str
    line_end: str
    separator: str
    quote: str | None
    width: int  # cells in a row, with the empty ones after a trailing separator
    secret_width: int  # cells up to the last of a protected or dropped column
    has_row_names: bool = False
    pads_rows: bool = False
    has_escapes: bool = False
    allows_stray_bytes: bool = False

    @property
    def delimiter(self) -> str:
        """The one byte that is between the cells of a block."""
        return self.separator if self.separator.isascii() else _WIDE_SEPARATOR

    @property
    def stand_ins(self) -> dict[str, str]:
        """The characters in a block's cells that stand for others."""
        found = {} if self.separator.isascii() else {_WIDE_SEPARATOR: self.separator}
        return found | ({_BACKSLASH: "\\"} if self.has_escapes else {})

    def is_blank(self, row: bytes) -> bool:
        bare = row.replace(self.delimiter.encode(), b"")
        return not bare.replace(2 * (self.quote or "").encode(), b"").decode().strip()


@dataclass(frozen=True)
class TextBlock(Block):
    text: bytes
    starts: Integers  # where each row starts, and where the last one ends

    @property
    def size(self) -> int:
        return len(self.text)

    def row(self, number: int) -> bytes:
        return self.text[self.starts[number] : self.starts[number + 1]]

    def part(self, start: int, stop: int) -> Self:
        starts = self.starts[start : stop + 1]
        text = self.text[starts[0] : starts[-1]]
        return type(self)(self.lines[start : stop + 1], text, starts - starts[0])


def read_blocks(file: TextFile, dialect: Dialect) -> Iterator[TextBlock]:
    """The rows that are not left out. A block may be empty. Raises the first fault."""
    for block in cut_text(file, dialect):
        if isinstance(block, RowError):
            raise block
        yield block if dialect.end_line is None else block.above(dialect.end_line)


def cut_text(file: TextFile, dialect: Dialect) -> Iterator[TextBlock | RowError]:
    """All rows but those of --skip-line. After a fault, it goes on as if that were one of them.

    A block may be empty, and the last one ends the text.
    """
    size = min(max(file.budget // _BLOCKS_PER_BUDGET, 64), _MAX_BLOCK_BYTES)
    cutter = _Cutter(dialect, file.line if file.start else dialect.first_line, file.label)
    wanted = size
    problem = None
    try:
        for piece in _below_header(file, dialect, size):
            cutter.rest += piece
            if len(cutter.rest) >= wanted:
                yield from cutter.whole_rows(is_at_end=False)
                file.check_row_fits(len(cutter.rest))
                # Doubling keeps the time linear where a row is longer than a block.
                wanted = max(size, min(2 * len(cutter.rest), MAX_ROW_BYTES + 1))
    except BadBytesError as error:
        problem = str(error)
    yield from cutter.whole_rows(is_at_end=not problem and file.stop is None)
    if problem:
        line = cutter.line + cutter.rest.count(b"\n")
        raise InputError(f"{file.label}, line {line}: {problem}")
    if cutter.rest:
        raise FalseBorderError
    yield TextBlock(np.array([cutter.line]), b"", np.zeros(1, np.int64))


def _below_header(file: TextFile, dialect: Dialect, size: int) -> Iterator[bytes]:
    lines_above = 0 if file.start else dialect.first_line - 1
    for chunk in with_line_feeds(file.text(), dialect.line_end):
        if lines_above:
            *above, chunk = chunk.split(b"\n", lines_above)
            lines_above -= len(above)
        if not lines_above:
            yield from (chunk[start : start + size] for start in range(0, len(chunk), size))


class _Cutter:
    """Takes whole rows off the start of `rest`, which begins on `line`."""

    def __init__(self, dialect: Dialect, line: int, label: str) -> None:
        self.rest = bytearray()
        self.line = line
        self._dialect = dialect
        self._label = label
        self._left_out = list(dialect.left_out)
        self._faults = 0

    def whole_rows(self, is_at_end: bool) -> Iterator[TextBlock | RowError]:
        while fault := (yield from self._sound_rows()) or self._fault_of_rest(is_at_end):
            yield fault
            self._faults += 1
            if self._faults > MAX_FAULTS:
                raise InputError(str(fault))  # each costs a search through the text below it
            insort(self._left_out, fault.lines)

    def _sound_rows(self) -> Generator[TextBlock, None, RowError | None]:
        """Yields the rows down to the first fault, and returns that."""
        for span in self._left_out:
            if self.line < span[0]:
                block, rest, _ = self._cut()
                if span[0] > block.lines[-1]:
                    break
                above = block.above(span[0])
                self._keep(block.text[above.size :] + rest, above)
                yield above
                if self.line < span[0]:
                    raise partly_left_out(self._label, span, block.lines_around(span[0]))
            if not self._pass_over(span):
                return None
        block, rest, fault = self._cut()
        self._keep(rest, block)
        yield block
        return fault

    def _cut(self) -> tuple[TextBlock, bytes, RowError | None]:
        return cut(bytes(self.rest), self._dialect, self.line, self._label)

    def _keep(self, rest: bytes, taken: TextBlock) -> None:
        self.rest = bytearray(rest)
        self.line = int(taken.lines[-1])

    def _pass_over(self, span: Span) -> bool:
        """Drop the text of these lines. False if they go on beyond it."""
        at = 0
        end = self.rest.rfind(b"\n") + 1 if self.line <= span[1] else 0
        while self.line <= span[1] and (found := _LINE.match(self.rest, at, end)):
            at = found.end()
            self.line += 1
        self.rest = self.rest[at:] if at else self.rest
        if self.line <= span[1] and b"\r" not in self.rest:
            self.rest = bytearray()  # the line may go on past the limit of a row
        return self.line > span[1]

    def _fault_of_rest(self, is_at_end: bool) -> RowError | None:
        if len(self.rest) > MAX_ROW_BYTES:
            return row_too_long(self._label, self.line)
        if not (self.rest and is_at_end):
            return None
        advice = _quote_advice(bytes(self.rest), self._dialect)
        message = f"{self._label}, line {self.line}: a quote is never closed. {advice}"
        return RowError(message, (self.line, self.line))


def cut(
    text: bytes, dialect: Dialect, line: int, label: str
) -> tuple[TextBlock, bytes, RowError | None]:
    """The sound rows at the start of the text, the rest, and the fault that it starts with."""
    end = text.rfind(b"\n") + 1
    whole = text[:end]
    if not dialect.separator.isascii():
        whole = whole.replace(dialect.separator.encode(), _WIDE_SEPARATOR.encode())
    if dialect.has_escapes and dialect.quote:
        whole = with_doubled_quotes(whole, dialect.delimiter, dialect.quote)
    quoting = _find_quotes(whole, dialect.delimiter, dialect.quote)
    if b"\r" in quoting.text:
        quoting = _find_quotes(_without_returns(quoting), dialect.delimiter, dialect.quote)
    feeds = _places_of(quoting.text, "\n")
    if len(quoting.edges):
        row_ends = np.flatnonzero(quoting.is_outside(feeds))
    else:
        row_ends = np.arange(len(feeds))
    starts = np.concatenate([[0], feeds[row_ends] + 1])
    lines = np.concatenate([[line], line + row_ends + 1])
    block = TextBlock(lines, quoting.text[: starts[-1]], starts)
    fault = None
    if end > MAX_ROW_BYTES and (is_long := np.diff(starts) > MAX_ROW_BYTES).any():
        block = block.part(0, int(is_long.argmax()))
        fault = row_too_long(label, int(block.lines[-1]))
    elif quoting.stray is not None:
        line += quoting.text.count(b"\n", 0, quoting.stray.start)
        fault = RowError(
            f"{label}, line {line}: a quoted cell is not closed where it ends, or a quote inside "
            f"it is not doubled. {_quote_advice(quoting.text[quoting.stray], dialect)}",
            (int(block.lines[-1]), line),
        )
    return block, quoting.text[len(block.text) :] + text[end:], fault


def with_doubled_quotes(text: bytes, separator: str, quote: str) -> bytes:
    """Quoted cells without their backslash escapes. Doing this twice changes nothing more."""
    if b"\\" not in text:
        return text
    s, q = re.escape(separator), re.escape(quote)
    own = quote.encode()

    def unescaped(cell: re.Match[bytes]) -> bytes:
        return cell[0].replace(b"\\\\", _BACKSLASH.encode()).replace(b"\\" + own, 2 * own)

    pattern = rf"(?<![^{s}\r\n]) *+{q}(?:[^{q}\\]++|\\.|{q}{q})*+{q}?"
    return re.sub(pattern.encode(), unescaped, text, flags=re.DOTALL)


def _quote_advice(cell: bytes, dialect: Dialect) -> str:
    escaped = f"\\{dialect.quote}"
    if escaped.encode() in cell and not dialect.has_escapes:
        return f"Give --backslash-escapes if the file writes such quotes as {escaped}."
    return "Give --quote none if quotes are plain text in this file."


def row_too_long(label: str, line: int) -> RowError:
    return RowError(
        f"{label}, line {line}: the row is longer than the limit of {MAX_ROW_BYTES >> 20} MiB, or "
        "a quote in it is never closed. Give --quote none if quotes are plain text in this file.",
        (line, line),
    )


class _Quoting(NamedTuple):
    text: bytes  # without padding around quoted cells
    edges: Integers  # opening and closing quotes in turn; the last may be open
    stray: slice | None = None  # the first cell whose closing quote is followed by more text

    def is_outside(self, places: Integers) -> Flags:
        is_outside: Flags = np.searchsorted(self.edges, places) % 2 == 0
        return is_outside


def _places_of(text: bytes, character: str) -> Integers:
    return np.flatnonzero(np.frombuffer(text, np.uint8) == ord(character))


def _find_quotes(text: bytes, separator: str, quote: str | None) -> _Quoting:
    """`text` starts with a row and ends with a line feed."""
    if quote is None or quote.encode() not in text:
        return _Quoting(text, np.zeros(0, np.int64))
    codes = np.frombuffer(text, np.uint8)
    edges = _places_of(text, quote)
    is_border = np.zeros(256, np.bool_)
    is_border[[ord(separator), ord(quote), _FEED, _RETURN]] = True
    # Before the first byte, the index wraps round to the final line feed.
    if is_border[codes[edges[0::2] - 1]].all() and is_border[codes[edges[1::2] + 1]].all():
        return _Quoting(text, edges)
    return _find_irregular_quotes(text, separator, quote)


def _find_irregular_quotes(text: bytes, separator: str, quote: str) -> _Quoting:
    """Cell by cell, for text with padded quotes or with quotes inside unquoted cells."""
    s, q = re.escape(separator), re.escape(quote)
    pad = "" if separator == " " else " *+"
    cell = rf"(?<![^{s}\r\n]){pad}({q}(?:[^{q}]++|{q}{q})*+({q})?){pad}"
    borders = separator.encode() + b"\r\n"
    parts = []
    edges = []
    read = written = 0
    for found in re.finditer(cell.encode(), text):
        parts += [text[read : found.start()], found[1]]
        opening = written + found.start() - read
        read = found.end()
        written = opening + len(found[1])
        edges += [opening, written - 1] if found[2] else [opening]
        if found[2] and text[read] not in borders:
            left_open = np.array(edges[:-1], np.int64)  # so that no row ends after it
            return _Quoting(b"".join([*parts, text[read:]]), left_open, slice(opening, written))
    return _Quoting(b"".join([*parts, text[read:]]), np.array(edges, np.int64))


def _without_returns(quoting: _Quoting) -> bytes:
    """The text with a line feed for every other line end outside quotes."""
    returns = _places_of(quoting.text, "\r")
    returns = returns[quoting.is_outside(returns)]
    codes = np.frombuffer(quoting.text, np.uint8).copy()
    is_half = codes[returns + 1] == _FEED
    codes[returns] = _FEED
    return np.delete(codes, returns[is_half]).tobytes()


def check_quoted_newlines(
    block: TextBlock, dialect: Dialect, allowed: bool | None, label: str
) -> None:
    """Refuses a row that spans lines, if that is forbidden or if it is likely several rows."""
    spanning = np.flatnonzero(np.diff(block.lines) > 1)
    if allowed is False and len(spanning):
        line = int(block.lines[spanning[0]])
        raise RowError(
            f"{label}, line {line}: a quoted cell holds a line break, against "
            "--no-quoted-newlines. Leave the option out if it is one cell.",
            block.lines_around(line),
        )
    if allowed is None and dialect.width > 1 and len(spanning):
        feeds = _places_of(block.text, "\n")
        separators = np.searchsorted(_places_of(block.text, dialect.delimiter), feeds)
        partial_lines = np.cumsum(np.diff(separators, prepend=0) < dialect.width - 1)
        partial_per_row = np.diff(np.append(0, partial_lines)[block.lines - block.lines[0]])
        for row in spanning[partial_per_row[spanning] == 0]:
            raise RowError(
                f"{label}, line {block.lines[row]}: a quoted cell spans lines that each look like "
                "a whole row. Give --quote none if quotes are plain text in this file, or "
                "--quoted-newlines if it is one cell. Such a cell is then released as it is, with "
                "any original values in its lines.",
                block.lines_around(block.lines[row]),
            )
