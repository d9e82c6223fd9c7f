"""From a file's bytes to UTF-8 text with line feeds: compression, encoding and line ends."""

import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import pyarrow as pa

from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage.store import Entry, StorageError, Store

# Fixed, so that nothing that is detected depends on the memory budget.
_CHUNK_BYTES = 1 << 16

# A row is held as text, in Arrow's parser, as cells and in the Parquet writer, some of it twice.
ROW_COPIES = 24
_SHORT_ROW_BYTES = 1 << 20

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)

FALLBACK = "cp1252"
_STRAY = "microagg-stray-bytes"

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
    "utf-8": codecs.BOM_UTF8,
}
# Nonsense in Windows-1252: accented letters, dashes, quotes and the euro sign in UTF-8, and the
# whole words beyond ASCII that Cyrillic, Greek and East Asian code pages have.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80\x82][\x80-\xbf]|[\xa1-\xff]{4}")


class NotUtf8Error(Exception):
    """A file that began as ASCII turned out not to be UTF-8."""


class LongRowError(Exception):
    """A row is too long for the budget, though it may be within the limit."""


class BadBytesError(Exception):
    """The bytes after the last text that was yielded are not text. Its reader knows the line."""


@dataclass
class _History:
    """What all the ranges of a file that were read so far have shown."""

    only_ascii: bool = True


@dataclass(frozen=True)
class TextFile:
    """A file, or a range of its bytes, that is read as a stream in about `budget` bytes."""

    store: Store
    entry: Entry
    budget: int
    compression: str | None = None
    encoding: str = "utf-8"
    guessed: bool = False  # whether a later byte may still prove the encoding wrong
    allows_stray_bytes: bool = False
    start: int = 0
    stop: int | None = None  # None for the end of the file
    line: int = 1  # the one that begins at `start`
    checks_rows_fit: bool = False  # see `check_row_fits`
    history: _History = field(default_factory=_History)

    @property
    def label(self) -> str:
        return self.store.label(self.entry.name)

    @property
    def is_divisible(self) -> bool:
        """Whether reading can start after any byte that is a line feed."""
        is_simple = re.match(r"utf-8$|ascii|cp125|iso8859|koi8|mac-|cp(437|85.)$", self.encoding)
        return self.compression is None and is_simple is not None

    def check_row_fits(self, size: int) -> None:
        """Raises LongRowError if the first pass must start again with more room for a row."""
        if self.checks_rows_fit and size > max(self.budget // ROW_COPIES, _SHORT_ROW_BYTES):
            raise LongRowError

    def text(self) -> Generator[bytes, None, None]:
        """The text in UTF-8, without byte-order marks at the start of the file.

        Raises NotUtf8Error if UTF-8 is a guess that the first byte beyond ASCII contradicts.
        """
        decoder = _Decoder(self)
        with closing(_read_bytes(self)) as chunks:
            for number, chunk in enumerate(chain(chunks, [b""])):
                text, problem = decoder.decode(chunk)
                while number == self.start == 0 and text.startswith(codecs.BOM_UTF8):
                    text = text.removeprefix(codecs.BOM_UTF8)
                if problem:
                    yield text + b"?"  # so that a carriage return before it ends its line
                    raise BadBytesError(problem)
                yield text


def open_text(store: Store, entry: Entry, options: CsvOptions, budget: int) -> TextFile:
    """Detect the compression and the encoding from the first bytes, whatever the file's name."""
    start = bytearray(min(entry.size, 10))
    store.read_into(entry.name, 0, memoryview(start))
    compression = next((name for name, magic in _MAGIC.items() if re.match(magic, start)), None)
    file = TextFile(store, entry, budget, compression)
    with closing(_read_bytes(file)) as chunks:
        encoding = _declared_encoding(next(chunks, b""), options.encoding, file.label)
    return replace(
        file,
        encoding=encoding or "utf-8",
        guessed=not encoding,
        checks_rows_fit=True,
        allows_stray_bytes=options.allow_stray_bytes,
    )


def _read_bytes(source: TextFile) -> Generator[bytes, None, None]:
    """The decompressed content, in chunks."""
    entry = source.entry
    compression = source.compression
    label = source.label
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(source.store.open(entry.name, entry.size))
            if isinstance(file, io.RawIOBase):
                file = io.BufferedReader(file, max(source.budget // 8, 1 << 16))
            if compression:
                file = stack.enter_context(_decompressed(file, compression, label))
            at = source.start
            stop = source.stop or sys.maxsize
            if at:
                file.seek(at)
            while chunk := file.read(min(_CHUNK_BYTES - at % _CHUNK_BYTES, stop - at)):
                at += len(chunk)
                yield chunk
        return
    except _DAMAGE as error:
        number = getattr(error, "errno", None)
    if number or not compression:
        raise StorageError(f"Could not read {label}: {os.strerror(number or 5)}.")
    raise InputError(f"{label} is cut short or damaged as a {compression} file. Copy it again.")


def _decompressed(file: Any, compression: str, label: str) -> Any:
    match compression:
        case "gzip":
            return gzip.GzipFile(fileobj=file, mode="rb")
        case "xz":
            return _XzReader(file)
        case "zip":
            return _only_member(zipfile.ZipFile(file), label)
    return pa.CompressedInputStream(pa.PythonFile(file, "r"), compression)


class _XzReader(io.RawIOBase):
    """Unlike `lzma.open`, does not take a damaged later stream for the end of the file."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._stream = lzma.LZMADecompressor(lzma.FORMAT_XZ)

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content:
            packed = b""
            if self._stream.eof:
                if not (packed := self._next_stream()):
                    return 0
                self._stream = lzma.LZMADecompressor(lzma.FORMAT_XZ)
            elif self._stream.needs_input and not (packed := self._file.read(_CHUNK_BYTES)):
                raise EOFError
            content = self._stream.decompress(packed, len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def _next_stream(self) -> bytes:
        """Streams may be padded with zeros."""
        start = self._stream.unused_data.lstrip(b"\0")
        while not start and (more := self._file.read(_CHUNK_BYTES)):
            start = more.lstrip(b"\0")
        return start


def _only_member(archive: zipfile.ZipFile, label: str) -> Any:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"^__MACOSX/|\.DS_Store$", member.filename)
    ]
    if len(members) != 1:
        raise InputError(
            f"{label} is a zip archive of {len(members)} files, not of one. Unpack it, and name "
            "the folder or the file."
        )
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise InputError(
            f"{label} has a password or an unusual compression method. Unpack it first."
        ) from None


def _declared_encoding(start: bytes, given: str | None, label: str) -> str | None:
    """The encoding that the option or the first bytes make certain."""
    marked = next(
        (name for name, mark in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None
    )
    if marked and given and not marked.startswith(given):
        raise InputError(
            f"{label} has the byte-order mark of {marked}, but --encoding is {given}. "
            "Leave --encoding out."
        )
    if marked or given not in (None, "utf-16", "utf-32"):
        return marked or given
    even, odd = start[0:4096:2].count(0), start[1:4096:2].count(0)
    order = "be" if even > odd else "le"
    if given:
        return f"{given}-{order}"
    is_wide = max(even, odd) > 4 * min(even, odd) + min(len(start), 4096) // 16
    return f"utf-16-{order}" if is_wide else None


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Reads a stray byte as the program that most likely put it there meant it."""
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    is_wide = error.encoding.startswith(("utf-16", "utf-32"))
    return "\ufffd" if is_wide else stray.decode(FALLBACK, "replace"), error.end


codecs.register_error(_STRAY, _as_windows_1252)


class _Decoder:
    def __init__(self, file: TextFile) -> None:
        self._file = file
        self._encoding = file.encoding
        errors = _STRAY if file.allows_stray_bytes else "strict"
        self._decoder = codecs.getincrementaldecoder(file.encoding)(errors)

    def decode(self, chunk: bytes) -> tuple[bytes, str | None]:
        """The text up to the first problem, and that problem. An empty chunk ends the file."""
        file = self._file
        text, is_whole = self._valid_start(chunk)
        is_fallback = file.guessed and self._encoding == FALLBACK
        if is_fallback and not chunk.isascii() and (found := _NOT_WESTERN.search(chunk)):
            text, _ = self._valid_start(chunk[: found.start()])
            is_whole = False
        file.history.only_ascii &= text.isascii()
        if file.allows_stray_bytes:
            text = text.replace(b"\0", b" ")
        if b"\0" in text:
            return text.partition(b"\0")[0], (
                "a zero byte, so the file is damaged or is not CSV text. If it is text, name its "
                "encoding with --encoding, or read such bytes as spaces with --allow-stray-bytes."
            )
        if is_whole:
            return text, None
        if file.guessed and self._encoding == "utf-8" and file.history.only_ascii:
            raise NotUtf8Error
        expected = "all UTF-8 or all Windows-1252" if file.guessed else f"valid {self._encoding}"
        return text, (
            f"the text is not {expected}. Give --allow-stray-bytes if only some bytes are out of "
            "place, or else name the file's encoding with --encoding."
        )

    def _valid_start(self, chunk: bytes) -> tuple[bytes, bool]:
        if self._encoding in ("utf-8", FALLBACK) and chunk.isascii() and self._is_idle():
            return chunk, True
        try:
            return self._decoder.decode(chunk, final=not chunk).encode(), True
        except UnicodeDecodeError as error:  # holds the bytes, so it is not passed on
            return error.object[: error.start].decode(self._encoding, "ignore").encode(), False
        except UnicodeError:
            return b"", False

    def _is_idle(self) -> bool:
        return not self._decoder.getstate()[0]


def detect_line_end(start: bytes) -> str:
    """The commonest kind outside quotes: spreadsheets break lines within a cell another way."""
    unquoted = re.sub(rb'"[^"]*"', b"", start)
    start = unquoted if b"\n" in unquoted or b"\r" in unquoted else start
    feeds = start.count(b"\n")
    if start.count(b"\r") - start.count(b"\r\n") > feeds:
        return "cr"
    return "crlf" if 2 * start.count(b"\r\n") > feeds else "lf"


def with_line_feeds(chunks: Iterable[bytes], line_end: str) -> Iterator[bytes]:
    """The text with a line feed for each of the file's line ends, and one at its very end."""
    held = b""
    last = b"\n"
    for chunk in chunks:
        text = held + chunk
        # What follows decides on a carriage return, and on the end-of-file mark of DOS.
        held = text[-1:] if text.endswith((b"\r", b"\x1a")) else b""
        text = text.removesuffix(held)
        if line_end != "lf":
            text = text.replace(b"\r\n", b"\n")
        if line_end == "cr":
            text = text.replace(b"\r", b"\n")
        if text:
            last = text[-1:]
            yield text
    if last != b"\n" or held == b"\r":
        yield b"\n"
