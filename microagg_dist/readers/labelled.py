"""What the readers of Stata, SPSS and SAS files share: labels, missing codes, dates and old text.

A format supplies an `Opener`, which gives the variables and streams their values as stored. Each
file is read twice. The first pass counts the rows and learns what the header does not say: which
columns hold missing codes, whether a date is a whole day, and the text's encoding. The second
converts the values to the types that were settled from that.
"""

import codecs
import datetime
import enum
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from microagg_dist.columns.arrays import from_values, stored_values, texts, validity
from microagg_dist.columns.labels import Code, Labels, with_labels
from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers import csv
from microagg_dist.readers.interface import Description, Part, Request, buffered
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.store import Entry, Store

MAX_CODES = 200  # each costs a pass over its column, and a place in the release's footer
BYTES = "latin-1"  # gives each byte the character of the same number, so no byte is lost
_GUESSES = ("utf-8", "cp1252")
_DAY = 86_400_000_000  # in microseconds
_BATCH_COPIES = 8
_MOST_BATCH_ROWS = 1 << 16


class Clock(NamedTuple):
    """How the numbers of a variable with a date or time format count time."""

    shows: str  # "date", "timestamp", "time" or "duration"
    tick: int  # in microseconds
    epoch: datetime.date | None = None

    def microseconds(self, values: NDArray[np.float64]) -> NDArray[np.int64]:
        """Since 1970. The fraction is scaled apart, as the product could lose its last digits."""
        whole = np.floor(values)
        start = (self.epoch - datetime.date(1970, 1, 1)).days * _DAY if self.epoch else 0
        fraction = np.rint((values - whole) * self.tick).astype(np.int64)
        return np.asarray(whole.astype(np.int64) * self.tick + fraction + start)


class Variable(NamedTuple):
    """Its texts are still the file's bytes, one character for each."""

    name: str
    type: pa.DataType  # a number's, or string
    width: int  # in bytes
    labels: Labels
    clock: Clock | None = None


class Opened(NamedTuple):
    """`read(rows)` yields that many rows at a time, as one array for each variable.

    Text comes as binary. Numbers come as float64, with null for the plain missing value and the
    NaNs of `columns.labels` for the tagged ones.
    """

    variables: Sequence[Variable]
    rows: int | None  # if the header says
    encoding: str | None  # if the header says
    read: Callable[[int], Iterator[list[pa.Array]]]

    @property
    def row_bytes(self) -> int:
        return sum(max(variable.width, 8) + 4 for variable in self.variables)


# Takes the file, its size, and whether the header's encoding is to be ignored.
Opener = Callable[[BinaryIO, int, bool], Opened]


class UnreadableError(Exception):
    """An opener's reason to refuse a file, as the rest of a sentence that starts with its name."""


class Holds(enum.IntFlag):
    """What the first pass can find in a column of numbers."""

    TAGS = enum.auto()
    NON_TIMES = enum.auto()  # in a date or time: missing codes, labelled values, huge numbers
    PARTS_OF_DAYS = enum.auto()
    OTHER_DAYS = enum.auto()  # than the first, so that it is no time of day


class Column(msgspec.Struct):
    name: str
    labels: Labels
    holds: int
    codes: list[float]  # the declared missing values that occur, if the job computes with it


class Profile(msgspec.Struct):
    rows: int
    row_bytes: int
    encoding: str
    columns: list[Column]
    types: list[str]
    clocks: list[Clock | None]
    warnings: list[str]


def describe_with(opener: Opener, request: Request) -> Description:
    listing, settings, budget = request.listing, request.settings, request.budget
    encoding = csv.check_options(settings.csv, csv.Roles()).encoding
    files = [_File(opener, listing.store, entry, encoding, budget) for entry in listing.entries]
    computed = {*settings.protected, *settings.components, *_weights(settings)}
    profiles: list[Profile] = request.run_tasks(profile, [(file, computed) for file in files])
    by_name: dict[str, list[Column]] = {}
    for column in (column for found in profiles for column in found.columns):
        by_name.setdefault(column.name, []).append(column)
    holds = {
        name: Holds(int(np.bitwise_or.reduce([c.holds for c in own])))
        for name, own in by_name.items()
    }
    parts: list[Part] = []
    undated: dict[str, None] = {}
    for index, (file, found) in enumerate(zip(files, profiles, strict=True)):
        fields = []
        for column, stored, clock in zip(found.columns, found.types, found.clocks, strict=True):
            name, labels = column.name, column.labels
            kind = _type_of(stored, clock, holds[name], name in settings.protected)
            if pa.types.is_temporal(kind):  # no row has a code, and no code is of this type
                labels = Labels(variable=labels.variable, format=labels.format)
            elif clock and not settings.drops(name):
                undated[name] = None
            fields.append(with_labels(pa.field(name, kind), labels))
        schema = pa.schema(fields)
        batches = partial(_batches, file, schema, found.encoding)
        parts.append(Part(index, schema, found.rows, found.row_bytes, batches))
    warnings = [
        Notice(Kind.FILE_CONTENTS, text, names_file=True)
        for found in profiles
        for text in found.warnings
    ][:10]
    if undated:
        text = (
            "No date or time type can hold the missing codes or other special values of "
            f"{', '.join(map(repr, undated))}. The release has the file's own numbers there, "
            "which an export to the same format shows as dates again."
        )
        warnings.append(Notice(Kind.CHANGED_TYPE, text))
    for name in dict.fromkeys([*_weights(settings), *settings.components]):
        if any(column.codes for column in by_name.get(name, ())):
            text = (
                f"Column {name!r} holds declared missing codes, which count as numbers in a "
                "weight or a total. Recode them as system-missing to leave them out."
            )
            warnings.append(Notice(Kind.MISSING_CODES, text))
    codes = {rule.name: _codes(by_name.get(rule.name, ())) for rule in settings.rules}
    return Description(parts, warnings, missing_codes=codes)


def _weights(settings: Settings) -> list[str]:
    return [rule.weight for rule in settings.rules if rule.weight]


def _codes(columns: Sequence[Column]) -> list[float]:
    """A protected column's declared missing values, which must mean the same in all files."""
    codes = sorted({code for column in columns for code in column.codes})
    if len(codes) > MAX_CODES:
        raise InputError(
            f"Column {columns[0].name!r} has more than {MAX_CODES} different values in its range "
            "of missing values, and each would be released as it is. Recode them to a few codes, "
            "or remove the declaration to protect them."
        )
    if not all(column.labels.is_missing(code) for column in columns for code in codes):
        raise InputError(
            f"The files declare different missing values for column {columns[0].name!r}. Declare "
            "the same in all, or release each file by itself."
        )
    return codes


def _type_of(stored: str, clock: Clock | None, holds: Holds, is_protected: bool) -> pa.DataType:
    """The type that the format suggests, or else the nearest one that loses nothing."""
    if holds & (Holds.TAGS | Holds.NON_TIMES) and stored != "string":
        return pa.float64()
    if clock is None:
        return pa.type_for_alias(stored)
    if clock.shows == "date" and Holds.PARTS_OF_DAYS not in holds:
        return pa.date32()
    if clock.shows == "time" and Holds.OTHER_DAYS not in holds:
        return pa.duration("us") if is_protected else pa.time64("us")
    return pa.timestamp("us") if clock.epoch else pa.duration("us")


class _File(NamedTuple):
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
                opened = self.opener(file, self.entry.size, self.encoding is not None)
                rows = self.budget // _BATCH_COPIES // max(opened.row_bytes, 1)
                batches = opened.read(min(max(rows, 1), _MOST_BATCH_ROWS))
                try:
                    yield opened, batches
                finally:
                    batches.close()  # type: ignore[attr-defined]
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


DAMAGED = "is cut short or damaged. Copy or save it again."
WRONG_ENCODING = (
    "holds text in another encoding than expected. Name it with --encoding, such as cp1252, "
    "cp1250 or cp1251."
)


def profile(file: _File, computed: set[str]) -> Profile:
    """The first pass over one file."""
    with file.open() as (opened, batches):
        variables, known = opened.variables, file.encoding or opened.encoding
        text = _TextCheck(known)
        for variable in variables:
            _recoded(variable.labels, text.add_header)
            text.add_header(variable.name)
        rows, text_bytes, holds = 0, 0, [Holds(0)] * len(variables)
        codes: list[set[float]] = [set() for _ in variables]
        for arrays in batches:
            rows += len(arrays[0])
            for at, (variable, array) in enumerate(zip(variables, arrays, strict=True)):
                if variable.type == pa.string():
                    text.add(array)
                    text_bytes += array.nbytes
                else:
                    holds[at] |= _examine(variable, array, codes[at])
        if opened.rows not in (None, rows):
            raise UnreadableError(DAMAGED)
        encoding, columns = text.encoding, []

        def decode(raw: str) -> str:
            return _decode(raw.encode(BYTES), encoding)[0]

        for variable, found, own in zip(variables, holds, codes, strict=True):
            name, labels = decode(variable.name), _recoded(variable.labels, decode)
            wanted = sorted(own) if name in computed else []
            columns.append(Column(name, labels, int(found), wanted))
    return Profile(
        rows,
        8 * len(variables) + text_bytes // max(rows, 1),
        encoding,
        columns,
        [str(variable.type) for variable in variables],
        [variable.clock for variable in variables],
        [f"{file.label} {warning}" for warning in text.warnings()],
    )


def _examine(variable: Variable, array: pa.Array, codes: set[float]) -> Holds:
    """What these numbers hold. Adds the declared missing values among them to `codes`."""
    values, labels = stored_values(array, np.float64), variable.labels
    values = values[validity(array)] if array.null_count else values
    holds = Holds.TAGS if np.isnan(values).any() else Holds(0)
    if (labels.missing or labels.missing_ranges) and len(codes) <= MAX_CODES:
        declared = np.isin(values, labels.missing)
        for low, high in labels.missing_ranges:
            declared |= (values >= (-np.inf if low is None else low)) & (
                values <= (np.inf if high is None else high)
            )
        codes.update(np.unique(values[declared])[: MAX_CODES + 1].tolist())
    if (clock := variable.clock) is None or holds:
        return holds
    labelled = [code for code, _ in labels.values if not isinstance(code, str)]
    if codes or np.isin(values, labelled).any() or (np.abs(values) > 2**60 / clock.tick).any():
        return Holds.NON_TIMES
    since_start = clock._replace(epoch=None).microseconds(values)
    if (since_start % _DAY).any():
        holds |= Holds.PARTS_OF_DAYS
    return holds | Holds.OTHER_DAYS if (since_start // _DAY).any() else holds


def _batches(file: _File, schema: pa.Schema, encoding: str) -> Iterator[pa.RecordBatch]:
    """The second pass."""
    with file.open() as (opened, batches):
        for arrays in batches:
            columns = zip(arrays, opened.variables, schema.types, strict=True)
            converted = [_convert(array, own.clock, kind, encoding) for array, own, kind in columns]
            yield pa.RecordBatch.from_arrays(converted, schema=schema)


def _convert(array: pa.Array, clock: Clock | None, kind: pa.DataType, encoding: str) -> pa.Array:
    if kind == pa.string():
        return recode(array, lambda raw: _decode(raw, encoding)[0])
    if clock is None or not pa.types.is_temporal(kind):
        return array if array.type == kind else array.cast(kind)
    valid = validity(array)
    clock = clock if kind in (pa.date32(), pa.timestamp("us")) else clock._replace(epoch=None)
    ticks = clock.microseconds(np.where(valid, stored_values(array, np.float64), 0.0))
    return from_values(
        (ticks // _DAY).astype(np.int32) if kind == pa.date32() else ticks, kind, valid
    )


def recode(array: pa.Array, decode: Callable[[bytes], str]) -> pa.Array:
    """Binary values as strings. ASCII is itself in any of these files' encodings."""
    if is_ascii(array):
        return array.view(pa.string())
    distinct = pc.dictionary_encode(array)
    return texts(map(decode, distinct.dictionary.to_pylist())).take(distinct.indices)


def is_ascii(array: pa.Array) -> bool:
    return bool(np.frombuffer(array.buffers()[2] or b"", np.uint8).max(initial=0) < 128)


def _decode(raw: bytes, encoding: str) -> tuple[str, bool]:
    """The text, and whether it ended within a character, as when it was cut to a fixed width."""
    try:
        return raw.decode(encoding), False
    except UnicodeDecodeError:
        return codecs.getincrementaldecoder(encoding)().decode(raw), True


def _recoded(labels: Labels, change: Callable[[str], str]) -> Labels:
    def code(value: Code) -> Code:
        return change(value) if isinstance(value, str) else value

    return msgspec.structs.replace(
        labels,
        variable=labels.variable and change(labels.variable),
        values=tuple((code(value), change(label)) for value, label in labels.values),
        missing=tuple(map(code, labels.missing)),
    )


class _TextCheck:
    """Finds the first encoding in which all of a file's text is valid."""

    def __init__(self, known: str | None) -> None:
        self._is_known, self._is_cut = known is not None, False
        self._possible = [known] if known else list(_GUESSES)

    @property
    def encoding(self) -> str:
        return self._possible[0]

    def add(self, array: pa.Array) -> None:
        for raw in () if is_ascii(array) else pc.unique(array).drop_null().to_pylist():
            self._add(raw)

    def add_header(self, text: str) -> str:
        self._add(text.encode(BYTES))
        return text

    def _add(self, raw: bytes) -> None:
        self._possible = [encoding for encoding in self._possible if self._fits(raw, encoding)]
        if not self._possible:
            raise UnreadableError(WRONG_ENCODING)

    def _fits(self, raw: bytes, encoding: str) -> bool:
        try:
            is_cut = _decode(raw, encoding)[1]
        except UnicodeError:
            return False
        self._is_cut |= is_cut and self._is_known
        return self._is_known or not is_cut

    def warnings(self) -> Iterator[str]:
        if self._is_cut:
            yield (
                "has text that ends within a character, which is left out. If the file is not in "
                f"{self.encoding}, give --encoding."
            )
        if not self._is_known and self.encoding != _GUESSES[0]:
            yield "does not name its encoding, and is read as Windows-1252. Else give --encoding."
