"""Finds columns that repeat a secret one, protected or dropped, and would publish its values.

Two columns are duplicates if they agree on every row in which both have a value. The first rows
nearly always tell columns apart, so only those that they leave in doubt are read to the end.
"""

import functools
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags, can_be_key, key_bytes, plain, plain_type, validity
from microagg_dist.columns.codec import Codec, is_number, is_time
from microagg_dist.columns.selection import tick_nanoseconds
from microagg_dist.compiled.kernels import Words
from microagg_dist.disclosure.sampling import flat_columns
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.column_names import secret_behind
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.solver import hashing

Pair = tuple[str, str]  # another column, and a secret one
Suspects = dict[str, list[str]]  # for each secret column, those that may still repeat it
_NO_COINCIDENCE = 10  # rows
_UNNAMED_INDEX = "__index_level_"
_FIRST_ROWS = 64
_CELLS = 1 << 18  # compared at once


class Duplicates(NamedTuple):
    indexes: list[Pair]  # pandas indexes, which are left out of the release
    others: list[Pair]
    unread: list[str]  # dropped columns that are too large to compare within the budget


class _InFile(NamedTuple):
    """The outcome of a `Comparison` of some rows of one file."""

    file: str
    suspects: Suspects
    agreeing: dict[str, dict[str, int]]


class CopySearch:
    """Its `suspects` are first compared in the sample, and `finish` takes those that are left."""

    def __init__(
        self, partitions: list[InputPartition], protected: Sequence[str], dropped: Sequence[str]
    ) -> None:
        reader = replace(partitions[0].reader, as_stored=True)  # a dropped column's types vary
        self._partitions = [replace(part, reader=reader) for part in partitions]
        secret = dict.fromkeys((*protected, *dropped))
        # These are known to repeat a secret column by their names alone.
        self.named_indexes = {
            name: behind
            for name, label in reader.pandas_index.items()
            if name not in secret and label and (behind := secret_behind(label, tuple(secret)))
        }
        flat = dict.fromkeys(flat_columns(reader))
        self._others = [x for x in flat if x not in secret and x not in self.named_indexes]
        self._indexes = {
            name for name in flat if name in reader.pandas_index or name.startswith(_UNNAMED_INDEX)
        }
        budget = partitions[0].io_bytes
        self.unread = [name for name, least in reader.dropped_budgets.items() if least > budget]
        readable = [name for name in secret if name in flat and name not in self.unread]
        self.suspects: Suspects = dict.fromkeys(readable if self._others else (), self._others)

    def finish(self, runner: Runner, left: Suspects) -> Duplicates:
        # Files saved at different times can have different indexes, so each is asked about those.
        indexes = [name for name in self._others if name in self._indexes]
        suspects = {
            secret: list(dict.fromkeys([*left.get(secret, ()), *indexes]))
            for secret in self.suspects
            if secret in left or indexes
        }
        calls = [(part, suspects) for part in self._partitions if suspects]
        found = [one for some in runner.map("scan", "duplicates", _compare, calls) for one in some]
        alike = [
            (name, secret)
            for secret in suspects
            for name in _repeating(secret, suspects, found, self._indexes)
        ]
        repeating_indexes = {name: secret for name, secret in alike if name in self._indexes}
        return Duplicates(
            list((repeating_indexes | self.named_indexes).items()),
            [(name, secret) for name, secret in alike if name not in self._indexes],
            self.unread if self._others else [],
        )


def _repeating(
    secret: str, suspects: Suspects, found: list[_InFile], indexes: set[str]
) -> Iterator[str]:
    """The columns that repeat this one in all files, and the indexes that do so in some."""
    differing: dict[str, set[str]] = {}
    for one in found:
        for name in set(suspects[secret]).difference(one.suspects.get(secret, ())):
            differing.setdefault(name, set()).add(one.file)
    rows: Counter[str] = Counter()
    for one in found:
        for name, count in one.agreeing.get(secret, {}).items():
            if one.file not in differing.get(name, ()):
                rows[name] += count
    for name in suspects[secret]:
        if name not in differing:
            if rows[name]:
                yield name
        elif name in indexes and rows[name] >= _NO_COINCIDENCE:
            yield name


def _compare(work: Scratch, part: InputPartition, suspects: Suspects) -> list[_InFile]:
    found = []
    for groups in (groups for groups in part.row_groups if groups.rows):
        comparison = Comparison(suspects)
        for batch in part.read(groups, comparison.columns()):
            comparison.add(batch)
            if not comparison.suspects:
                break
        found.append(_InFile(groups.name, comparison.suspects, comparison.agreeing))
    return found


class Comparison:
    """Counts the rows on which each suspect agrees, and clears those that differ."""

    def __init__(self, suspects: Suspects) -> None:
        self.suspects = dict(suspects)
        # The rows, by secret column and suspect.
        self.agreeing: dict[str, dict[str, int]] = {name: {} for name in suspects}

    def columns(self) -> list[str]:
        """Those that are still compared."""
        others = (name for names in self.suspects.values() for name in names)
        return list(dict.fromkeys([*self.suspects, *others]))

    def add(self, batch: pa.RecordBatch) -> None:
        start = 0
        rows = _FIRST_ROWS
        while start < batch.num_rows and self.suspects:
            filled = [name for name in self.columns() if batch[name].null_count < batch.num_rows]
            if start:
                rows = _CELLS // max(len(filled), 1)
            self._narrow({name: plain(batch[name].slice(start, rows)) for name in filled})
            start += rows

    def _narrow(self, arrays: dict[str, pa.Array]) -> None:
        kinds = {name: _kind(array.type) for name, array in arrays.items()}
        words = functools.cache(lambda name, kind: _words(arrays[name], kind))

        def equal_rows(secret: str, name: str) -> int | None:
            """None if the two differ."""
            kind = _common_kind(kinds[secret], kinds[name])
            other = kind and words(name, kind)
            own = other and words(secret, kind)
            if not own or not other:
                return None
            both = own.is_present & other.is_present
            is_different = (both & (own.words != other.words)).any()
            return None if is_different else int(np.count_nonzero(both))

        for secret in [name for name in self.suspects if name in arrays]:
            agreeing = self.agreeing[secret]
            left = []
            for name in self.suspects[secret]:
                if name not in arrays:
                    left.append(name)
                elif (rows := equal_rows(secret, name)) is None:
                    agreeing.pop(name, None)
                else:
                    left.append(name)
                    agreeing[name] = agreeing.get(name, 0) + rows
            if left:
                self.suspects[secret] = left
            else:
                del self.suspects[secret]


class _Words(NamedTuple):
    words: Words  # one for each row, and equal where the values are
    is_present: Flags


def _kind(kind: pa.DataType) -> str | None:
    kind = plain_type(kind)
    if is_number(kind):
        return "float32" if kind == pa.float32() else "number"
    if is_time(kind):
        return "duration" if pa.types.is_duration(kind) else "time"
    if "string" in str(kind) or "binary" in str(kind):
        return "text" if can_be_key(kind) else None
    return str(kind) if can_be_key(kind) else None


@functools.cache
def _common_kind(one: str | None, other: str | None) -> str | None:
    """What two columns are compared as; None if the one cannot repeat the other."""
    kinds = {one, other}
    if kinds <= {"text", "number", "float32"}:
        return next(kind for kind in ("float32", "number", "text") if kind in kinds)
    return one if one == other else "time" if kinds == {"text", "time"} else None


def _words(array: pa.Array, kind: str) -> _Words | None:
    """None for text that does not spell what it is compared with."""
    if kind in ("number", "float32", "time") and _kind(array.type) == "text":
        try:
            array = array.cast(pa.large_string())
            array = array.cast(pa.timestamp("us") if kind == "time" else pa.float64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
    if is_time(array.type):  # as nanoseconds, which may wrap around, whatever the unit and zone
        ticks = Codec("", array.type).exact(array).astype(np.int64).view(np.uint64)
        return _Words(ticks * np.uint64(tick_nanoseconds(array.type)), validity(array))
    if is_number(array.type):
        codec = Codec("", array.type)
        values = codec.floats(array) / codec.units
        if kind == "float32":
            with np.errstate(over="ignore"):
                values = values.astype(np.float32).astype(np.float64)
        return _Words(values.view(np.uint64), ~np.isnan(values))
    hashes = hashing.new_hashes(len(array))
    hashing.absorb_bytes(hashes, *key_bytes(array))
    return _Words(hashes[:, 0], validity(array))


def duplicate_warnings(duplicates: Duplicates) -> Iterator[Notice]:
    for other, name in duplicates.indexes:
        yield Notice(
            Kind.DROPPED_COLUMN,
            f"The pandas index {other!r} repeats {name!r}, so it is left out of the release.",
        )
    for other, name in duplicates.others:
        yield Notice(
            Kind.DUPLICATE_COLUMN,
            f"Column {other!r} holds the same values as {name!r}, and is released unprotected. "
            f"Leave it out with --drop {shlex.quote(other)}.",
        )
    for name in duplicates.unread:
        yield Notice(
            Kind.UNCHECKED_COLUMN,
            f"The dropped column {name!r} is too large to read in this --memory, so the release "
            "was not searched for copies of it. Give more --memory to have that checked.",
        )
