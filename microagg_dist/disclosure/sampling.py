"""A sample of the input: stretches of consecutive rows from its start, middle, quarters and so on.

Which rows they are follows from the input alone, and not from memory, chunks or workers. A sample
holds original values, so it never leaves the task that reads it.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags, can_be_key, plain, plain_type, validity
from microagg_dist.columns.codec import Codec, is_number, is_time
from microagg_dist.columns.records import stratum_hashes
from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.readers.table import Reader, RowGroups, Source
from microagg_dist.runtime.tasks import stop_if_asked

_MOST_STRETCH_ROWS = 1 << 14
_LEAST_STRETCH_ROWS = 1 << 6
_STRETCH_BYTES = 16 << 20  # as it is decoded
_STRETCH_VALUES = 1 << 19
SAMPLE_BYTES = 48 << 20  # about what a sample of all columns takes, with one copy of it
_LEAST_STRETCHES = 4
_MOST_STRETCHES = 32  # where the files are so small that the sample would else lack rows
_LEAST_SAMPLE_ROWS = 512
# A row group is decoded from its start, so these limit how far inside one a stretch may begin.
_NEAR_STRETCHES = 4
_FAR_ROWS = 1 << 21

Look = Callable[[pa.RecordBatch], None]


class Stretch(NamedTuple):
    """Consecutive rows of one input file."""

    start: int  # the position of the first in the whole input
    rows: int
    row_groups: tuple[RowGroups, ...]  # that hold them
    skipped: int  # rows of the first row group, before the stretch


class _Group(NamedTuple):
    """One row group, with positions in the whole input."""

    start: int
    file_start: int
    part: int  # its place in `Source.files`, where a spooled file has several parts
    number: int


@dataclass(frozen=True)
class Sampler:
    """All that a task needs to read the sample."""

    reader: Reader
    io_bytes: int
    stretches: list[Stretch]  # none if the input has no rows, and else its first rows first
    last: Stretch | None  # the input's last rows, for a column that has no values until then

    @classmethod
    def of(cls, source: Source, io_bytes: int) -> "Sampler":
        reader = replace(source.reader, as_stored=True)  # a dropped column has no common type
        if not source.rows:
            return cls(reader, io_bytes, [], None)
        layout = _Layout(source)
        found: dict[int, Stretch] = {}
        for step in sorted(range(_MOST_STRETCHES), key=lambda step: f"{step:08b}"[::-1]):
            stretch = layout.near(step * source.rows // _MOST_STRETCHES)
            if not any(_overlap(stretch, other) for other in found.values()):
                found[stretch.start] = stretch
            rows = sum(one.rows for one in found.values())
            if len(found) >= _LEAST_STRETCHES and rows >= _LEAST_SAMPLE_ROWS:
                break
        last = layout.ending(after=max(one.start + one.rows for one in found.values()))
        return cls(reader, io_bytes, list(found.values()), last)

    def read(
        self, stretch: Stretch, names: Sequence[str], look: Look | None = None
    ) -> dict[str, Floats]:
        """These columns, as `Sample` holds them. `look` sees the rows as they are stored."""
        fields = [self.reader.schema.field(name) for name in names]
        values = np.full((len(names), stretch.rows), np.nan)
        done = 0
        for batch in self._batches(stretch, names):
            if look:
                look(batch)
            for line, field, array in zip(values, fields, batch.columns, strict=True):
                if array.null_count < len(array):
                    line[done : done + len(array)] = _as_floats(array, field)
            done += batch.num_rows
        return dict(zip(names, values, strict=True))

    def _batches(self, stretch: Stretch, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        skipped = stretch.skipped
        left = stretch.rows
        for groups in stretch.row_groups:
            for batch in self.reader.read(groups, names, self.io_bytes, head=skipped + left):
                stop_if_asked()
                wanted = batch.slice(min(skipped, batch.num_rows), left)
                skipped = max(skipped - batch.num_rows, 0)
                left -= wanted.num_rows
                if wanted.num_rows:
                    yield wanted
                if not left:
                    return


class _Layout:
    """Where the input's files and row groups begin."""

    def __init__(self, source: Source) -> None:
        self._files = source.files
        self._rows = source.rows
        self._is_spooled = source.reader.converted_from is not None
        self._groups: list[_Group] = []
        start = 0
        for _, parts in itertools.groupby(enumerate(source.files), lambda part: part[1].name):
            file_start = start
            for part, file in parts:
                for number, rows in enumerate(file.group_rows):
                    if rows:
                        self._groups.append(_Group(start, file_start, part, number))
                    start += rows
        row_bytes = source.spooled_bytes // source.rows or max(x.row_bytes for x in source.files)
        fitting = min(
            _STRETCH_BYTES // max(row_bytes, 1), _STRETCH_VALUES // len(source.reader.schema)
        )
        fitting = min(max(fitting, _LEAST_STRETCH_ROWS), _MOST_STRETCH_ROWS)
        self._length = 1 << (fitting.bit_length() - 1)

    def near(self, position: int) -> Stretch:
        """A stretch that begins at or before this row, and is cheap to reach."""
        group = self._groups[self._group_at(position)]
        # The row groups of a spooled input depend on memory, so there only its files count.
        origin = group.file_start if self._is_spooled else group.start
        whole_stretches = (position - origin) // self._length
        if whole_stretches >= _NEAR_STRETCHES and not self._is_spooled:
            whole_stretches = 0
        return self._from(origin + whole_stretches * self._length)

    def ending(self, after: int) -> Stretch | None:
        """The last rows, unless they lie before `after`, or too deep in their row group."""
        start = max(self._rows - self._length, self._groups[-1].file_start, after)
        stretch = self._from(start) if start < self._rows else None
        return stretch if stretch and stretch.skipped < _FAR_ROWS else None

    def _group_at(self, position: int) -> int:
        return bisect.bisect_right(self._groups, position, key=lambda group: group.start) - 1

    def _from(self, start: int) -> Stretch:
        touched = self._groups[self._group_at(start) : self._group_at(start + self._length - 1) + 1]
        first = touched[0]
        touched = [group for group in touched if group.file_start == first.file_start]
        runs = []
        for part, in_part in itertools.groupby(touched, lambda group: group.part):
            numbers = [group.number for group in in_part]
            runs.append(self._files[part].row_groups(numbers[0], numbers[-1] + 1))
        skipped = start - first.start
        rows = min(sum(run.rows for run in runs) - skipped, self._length)
        return Stretch(start, rows, tuple(runs), skipped)


def _overlap(one: Stretch, other: Stretch) -> bool:
    return one.start < other.start + other.rows and other.start < one.start + one.rows


def is_ordered(kind: pa.DataType) -> bool:
    """Whether a sample holds the column's values, and not just stand-ins for them."""
    return is_number(kind) or is_time(kind)


def flat_columns(reader: Reader) -> list[str]:
    """Those that a sample can hold."""
    return list(dict.fromkeys(field.name for field in reader.schema if can_be_key(field.type)))


def _as_floats(array: pa.Array, field: pa.Field) -> Floats:
    """A file may store a column in a type of its own, and a folder's name holds it as text."""
    kind = plain_type(field.type)
    if array.type != field.type and not (is_number(array.type) and is_number(kind)):
        try:
            array = plain(array).cast(kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
            return np.full(len(array), np.nan)
    if is_ordered(kind):
        codec = Codec(field.name, array.type)
        return codec.floats(array) / codec.units
    if not can_be_key(array.type):
        return np.full(len(array), np.nan)
    hashes = stratum_hashes(pa.RecordBatch.from_arrays([array], ["key"]), ["key"])[:, 0]
    return np.where(validity(array), hashes >> np.uint64(11), np.nan)


class Sample:
    """The stretches that were read, in the input's order. Not all of them need have all columns.

    A number is itself, a time is its ticks, and anything else is a hash. A missing value is NaN.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._read: dict[int, dict[str, Floats]] = {}

    def extend(
        self, stretches: Sequence[Stretch], names: Sequence[str], look: Look | None = None
    ) -> None:
        """On a remote store, several stretches share the memory and are read at once."""
        reader = self._sampler.reader
        fitting = 1 if reader.store.is_local else self._sampler.io_bytes // reader.least_budget
        at_once = max(min(fitting, len(stretches)), 1)
        sampler = replace(self._sampler, io_bytes=self._sampler.io_bytes // at_once)

        def read(stretch: Stretch) -> None:
            self._read[stretch.start] = sampler.read(stretch, names, look)

        for first in range(0, len(stretches), at_once):
            reader.store.each(read, stretches[first : first + at_once])

    def stretches(self, names: Sequence[str]) -> list[Floats]:
        """For each stretch that has all these columns, a line for each of them."""
        return [np.array([columns[name] for name in names]) for columns in self.having(names)]

    def having(self, names: Sequence[str]) -> list[dict[str, Floats]]:
        ordered = (self._read[start] for start in sorted(self._read))
        return [columns for columns in ordered if all(name in columns for name in names)]

    def column(self, name: str) -> Floats:
        return np.concatenate([columns[name] for columns in self.having([name])])


class Table(NamedTuple):
    """The rows of a sample that have all these columns, with a line of `values` for each column."""

    names: list[str]
    values: Floats
    is_number: Flags  # for each column
    is_ordered: Flags
    stretches: Ints  # for each row, the number of its stretch

    @classmethod
    def of(cls, sample: Sample, names: list[str], schema: pa.Schema) -> "Table":
        stretches = sample.having(names)
        lengths = [len(columns[names[0]]) for columns in stretches]
        values = np.empty((len(names), sum(lengths)))
        for line, name in zip(values, names, strict=True):
            np.concatenate([columns[name] for columns in stretches], out=line)
        kinds = [schema.field(name).type for name in names]
        return cls(
            names,
            values,
            np.array([is_number(kind) for kind in kinds]),
            np.array([is_ordered(kind) for kind in kinds]),
            np.repeat(np.arange(len(stretches)), lengths),
        )

    def select(self, columns: Ints, rows: Ints) -> "Table":
        return Table(
            [self.names[place] for place in columns],
            self.values[np.ix_(columns, rows)],
            self.is_number[columns],
            self.is_ordered[columns],
            self.stretches[rows],
        )


def number_strata(keys: Floats) -> Ints:
    """A number for each row, which is equal where all the keys are. `keys` has a line for each."""
    numbers = np.zeros(keys.shape[1], np.int64)
    for place, key in enumerate(keys):
        levels, codes = np.unique(key, return_inverse=True)
        numbers = numbers * len(levels) + codes
        if place:
            numbers = np.unique(numbers, return_inverse=True)[1]
    return numbers


def evenly(rows: Ints, most: int) -> Ints:
    """At most so many of the rows, from all over."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]
