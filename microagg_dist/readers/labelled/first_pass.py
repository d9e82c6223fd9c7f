"""Reads a file once for what its header does not say.

That is the number of its rows, which columns hold missing codes, whether a date is a whole day, and
the encoding of its text.
"""

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import stored_values, validity
from microagg_dist.columns.clocks import DAY, Clock
from microagg_dist.columns.labels import Labels
from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.readers.interface import buffered
from microagg_dist.readers.labelled.text import EncodingSearch, with_texts
from microagg_dist.readers.labelled.variables import (
    DAMAGED,
    WRONG_ENCODING,
    Opened,
    Opener,
    UnreadableError,
    Variable,
)
from microagg_dist.storage.store import Entry, Store

MAX_CODES = 200  # each costs a pass over its column, and a place in the release's footer
_BATCH_COPIES = 8
_MOST_BATCH_ROWS = 1 << 16


class File(NamedTuple):
    opener: Opener
    store: Store
    entry: Entry
    encoding: str | None  # from --encoding
    budget: int

    @property
    def label(self) -> str:
        return self.store.label(self.entry.name)

    @contextmanager
    def open(self) -> Iterator[tuple[Opened, Iterator[list[pa.Array]]]]:
        """A library's message can quote the data, so it is neither repeated nor attached."""
        try:
            with buffered(self.store, self.entry) as file:
                opened = self.opener(file, self.entry.size)
                rows = self.budget // _BATCH_COPIES // max(opened.row_bytes, 1)
                yield opened, opened.read(min(max(rows, 1), _MOST_BATCH_ROWS))
            return
        except (MicroaggError, MemoryError):
            raise
        except UnreadableError as error:
            reason = str(error)
        except UnicodeError:
            reason = WRONG_ENCODING
        except Exception:
            reason = DAMAGED
        raise InputError(f"{self.label} {reason}")


class Holds(enum.IntFlag):
    """What a column of numbers can hold."""

    TAGS = enum.auto()
    NON_TIMES = enum.auto()  # in a date or time: missing codes, labelled values, huge numbers
    PARTS_OF_DAYS = enum.auto()
    OTHER_DAYS = enum.auto()  # than the first, so that it is no time of day


class Column(msgspec.Struct):
    name: str
    type: str
    clock: Clock | None
    labels: Labels
    holds: int
    codes: list[float]  # the declared missing values that occur, if the job computes with it


class Profile(msgspec.Struct):
    rows: int
    row_bytes: int
    encoding: str
    columns: list[Column]
    label: str
    has_notes: bool
    warnings: list[str]


def profile(file: File, computed: set[str]) -> Profile:
    with file.open() as (opened, batches):
        header = opened.header
        text = EncodingSearch(file.encoding or opened.encoding)
        text.add_from_header(header.label)
        for variable in header.variables:
            text.add_from_header(variable.name)
            with_texts(variable.labels, text.add_from_header)

        rows = 0
        text_bytes = 0
        findings = [_Findings(variable) for variable in header.variables]
        for arrays in batches:
            rows += len(arrays[0])
            for found, array in zip(findings, arrays, strict=True):
                if found.variable.is_text:
                    text.add(array)
                    text_bytes += array.nbytes
                else:
                    found.add(array)
        if header.rows not in (None, rows):
            raise UnreadableError(DAMAGED)
        return Profile(
            rows,
            8 * len(findings) + text_bytes // max(rows, 1),
            text.encoding,
            [found.column(text, computed) for found in findings],
            text.decode_from_header(header.label),
            header.has_notes,
            [f"{file.label} {warning}" for warning in (*opened.warnings, *text.warnings())],
        )


class _Findings:
    """Of one variable's numbers."""

    def __init__(self, variable: Variable) -> None:
        self.variable = variable
        self._holds = Holds(0)
        self._codes: set[float] = set()

    def add(self, array: pa.Array) -> None:
        values = stored_values(array, np.float64)
        if array.null_count:
            values = values[validity(array)]
        self._add_codes(values)
        if np.isnan(values).any():
            self._holds |= Holds.TAGS
        elif self.variable.clock:
            self._holds |= self._as_times(values, self.variable.clock)

    def column(self, text: EncodingSearch, computed: set[str]) -> Column:
        variable = self.variable
        name = text.decode_from_header(variable.name)
        labels = with_texts(variable.labels, text.decode_from_header)
        codes = sorted(self._codes) if name in computed else []
        return Column(name, str(variable.type), variable.clock, labels, int(self._holds), codes)

    def _add_codes(self, values: NDArray[np.float64]) -> None:
        if len(self._codes) <= MAX_CODES:
            declared = self.variable.labels.missing_among(values)
            self._codes.update(declared[: MAX_CODES + 1].tolist())

    def _as_times(self, values: NDArray[np.float64], clock: Clock) -> Holds:
        labelled = [code for code, _ in self.variable.labels.values if not isinstance(code, str)]
        has_codes = self._codes or np.isin(values, labelled).any()
        if has_codes or (np.abs(values) > 2**60 / clock.tick).any():
            return Holds.NON_TIMES
        days, rest = np.divmod(clock.elapsed(values), DAY)
        holds = Holds(0)
        if rest.any():
            holds |= Holds.PARTS_OF_DAYS
        if days.any():
            holds |= Holds.OTHER_DAYS
        return holds
