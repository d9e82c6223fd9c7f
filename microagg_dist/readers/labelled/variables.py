"""What opening a file gives, whichever package wrote it."""

from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from microagg_dist.columns.clocks import Clock
from microagg_dist.columns.labels import Labels

DAMAGED = "is cut short or damaged. Copy or save it again."
WRONG_ENCODING = (
    "holds text in another encoding than expected. Name it with --encoding, such as cp1252, "
    "cp1250 or cp1251."
)


class UnreadableError(Exception):
    """A reason to refuse a file, as the rest of a sentence that starts with its name."""


class Variable(NamedTuple):
    """Its texts are still the file's bytes, one character for each."""

    name: str
    type: pa.DataType  # a number's, or string
    width: int  # in bytes
    labels: Labels
    clock: Clock | None

    @property
    def is_text(self) -> bool:
        return bool(self.type == pa.string())


class Header(NamedTuple):
    variables: list[Variable]
    rows: int | None
    label: str  # the file's own
    has_notes: bool  # free text, or sets of variables, which a release does not carry
    lacks_value_labels: bool  # a variable names a set of them that is not in the file


class Opened(NamedTuple):
    """`read(rows)` yields at most that many rows at a time, as one array for each variable.

    Text comes as binary. Numbers come as float64, with null for the plain missing value and the
    NaNs of `columns.labels` for the tagged ones.
    """

    header: Header
    encoding: str | None  # if the file says
    read: Callable[[int], Iterator[list[pa.Array]]]
    warnings: Sequence[str] = ()  # each is the rest of a sentence that starts with the file's name

    @property
    def row_bytes(self) -> int:
        return sum(max(variable.width, 8) + 4 for variable in self.header.variables)


Opener = Callable[[BinaryIO, int], Opened]  # takes the file and its size


def read_exactly(file: BinaryIO, size: int) -> bytes:
    data = file.read(size) if size >= 0 else b""
    if len(data) != size:
        raise UnreadableError(DAMAGED)
    return data
