"""Text as these files hold it: padded to a fixed width, in an encoding that they may not name."""

import codecs
from collections.abc import Callable, Iterator

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from microagg_dist.columns.arrays import texts
from microagg_dist.columns.labels import Code, Labels
from microagg_dist.readers.labelled.variables import WRONG_ENCODING, UnreadableError

BYTES = "latin-1"  # gives each byte the character of the same number, so no byte is lost
_GUESSES = ("utf-8", "cp1252")


def unpadded(cells: NDArray[np.uint8], ends_at_nul: bool = False) -> pa.Array:
    """Each row of bytes as a binary value, without NULs and without the blanks at its end."""
    kept = cells != 0
    if ends_at_nul:
        kept = np.logical_and.accumulate(kept, axis=1)
    is_ink = kept & (cells != ord(" "))
    kept &= np.logical_or.accumulate(is_ink[:, ::-1], axis=1)[:, ::-1]
    offsets = np.zeros(len(cells) + 1, np.int32)
    np.cumsum(np.count_nonzero(kept, axis=1), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(cells[kept])]
    return pa.Array.from_buffers(pa.binary(), len(cells), buffers)


def decoded(array: pa.Array, encoding: str) -> pa.Array:
    """Binary values as strings. ASCII is itself in any of these files' encodings."""
    if _is_ascii(array):
        return array.view(pa.string())
    distinct = pc.dictionary_encode(array)
    entries = (_decode(raw, encoding)[0] for raw in distinct.dictionary.to_pylist())
    return texts(entries).take(distinct.indices)


def with_texts(labels: Labels, change: Callable[[str], str]) -> Labels:
    def code(value: Code) -> Code:
        return change(value) if isinstance(value, str) else value

    return msgspec.structs.replace(
        labels,
        variable=labels.variable and change(labels.variable),
        values=tuple((code(value), change(label)) for value, label in labels.values),
        missing=tuple(map(code, labels.missing)),
        format=labels.format and change(labels.format),
    )


class EncodingSearch:
    """Finds the first encoding in which all of a file's text is valid."""

    def __init__(self, known: str | None) -> None:
        self._is_known = known is not None
        self._possible = [known] if known else list(_GUESSES)
        self._is_cut = False

    @property
    def encoding(self) -> str:
        return self._possible[0]

    def add(self, array: pa.Array) -> None:
        if not _is_ascii(array):
            for raw in pc.unique(array).drop_null().to_pylist():
                self._add(raw)

    def add_from_header(self, text: str) -> str:
        self._add(text.encode(BYTES))
        return text

    def decode_from_header(self, text: str) -> str:
        return _decode(text.encode(BYTES), self.encoding)[0]

    def warnings(self) -> Iterator[str]:
        if self._is_cut:
            yield (
                "has text that ends within a character, which is left out. If the file is not in "
                f"{self.encoding}, give --encoding."
            )
        if not self._is_known and self.encoding != _GUESSES[0]:
            yield "does not name its encoding, and is read as Windows-1252. Else give --encoding."

    def _add(self, raw: bytes) -> None:
        self._possible = [encoding for encoding in self._possible if self._fits(raw, encoding)]
        if not self._possible:
            raise UnreadableError(WRONG_ENCODING)

    def _fits(self, raw: bytes, encoding: str) -> bool:
        try:
            _, is_cut = _decode(raw, encoding)
        except UnicodeError:
            return False
        self._is_cut |= is_cut and self._is_known
        return self._is_known or not is_cut


def _is_ascii(array: pa.Array) -> bool:
    return bool(np.frombuffer(array.buffers()[2] or b"", np.uint8).max(initial=0) < 128)


def _decode(raw: bytes, encoding: str) -> tuple[str, bool]:
    """The text, and whether it ended within a character, as when it was cut to a fixed width."""
    try:
        return raw.decode(encoding), False
    except UnicodeDecodeError:
        return codecs.getincrementaldecoder(encoding)().decode(raw), True
