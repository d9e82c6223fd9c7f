"""Finds columns that repeat a secret one, protected or dropped, and would publish its values.

Two columns are duplicates if they agree on every row in which both have a value. The first rows
nearly always tell columns apart, so only those that they leave in doubt are read to the end.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags, can_be_key, key_bytes, plain, plain_type, validity
from microagg_dist.columns.codec import Codec, is_number, is_time
from microagg_dist.columns.selection import tick_nanoseconds
from microagg_dist.compiled.kernels import Words
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.column_names import secret_behind
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.solver import hashing

Pair = tuple[str, str]  # another column, and a secret one
Suspects = dict[str, list[str]]  # for each secret column, those that may still repeat it
Look = Callable[[Scratch, pa.RecordBatch], None]
_NO_COINCIDENCE = 10  # rows
_FIRST_ROWS = 64
HEAD_ROWS = 1 << 14  # that are read for a first look
_CELLS = 1 << 18  # compared at once


class Duplicates(NamedTuple):
    indexes: list[Pair]  # pandas indexes, which are left out of the release
    others: list[Pair]
    unread: list[str]  # dropped columns that are too large to compare within the budget


class _Comparison(NamedTuple):
    """Of some rows of one file."""

    file: str
    suspects: Suspects
    agreeing: dict[str, dict[str, int]]  # rows, by secret column and suspect


def find_duplicates(
    runner: Runner,
    partitions: list[InputPartition],
    protected: Sequence[str],
    dropped: Sequence[str],
    look: Look,
) -> Duplicates:
    """`look` is called with the input's first batch, if there are any columns to compare."""
    reader = replace(partitions[0].reader, as_stored=True)  # a dropped column has no common type
    partitions = [replace(part, reader=reader) for part in partitions]
    secret, names = dict.fromkeys((*protected, *dropped)), reader.schema.names
    named = {
        name: behind
        for name, label in reader.pandas_index.items()
        if name not in secret and label and (behind := secret_behind(label, tuple(secret)))
    }
    flat = dict.fromkeys(field.name for field in reader.schema if can_be_key(field.type))
    others = [name for name in flat if name not in secret and name not in named]
    indexes = {x for x in names if x in reader.pandas_index or x.startswith("__index_level_")}
    unread = [x for x, least in reader.dropped_budgets.items() if least > partitions[0].io_bytes]
    suspects = {name: others for name in secret if others and name in flat and name not in unread}
    first = next((part for part in partitions if part.rows), None)
    if not suspects or first is None:
        return Duplicates(list(named.items()), [], unread if others else [])
    [[head]] = runner.map("scan", "first-rows", _compare, [(first, suspects, look)])
    # Files saved at different times can have different indexes, so each file is asked about those.
    stored_indexes = [name for name in others if name in indexes]
    suspects = {
        name: left
        for name in suspects
        if (left := list(dict.fromkeys([*head.suspects.get(name, ()), *stored_indexes])))
    }
    calls = [(part, suspects, None) for part in partitions if suspects]
    found = [one for some in runner.map("scan", "duplicates", _compare, calls) for one in some]
    alike = [(x, name) for name in suspects for x in _repeating(name, suspects, found, indexes)]
    return Duplicates(
        list((dict(pair for pair in alike if pair[0] in indexes) | named).items()),
        [pair for pair in alike if pair[0] not in indexes],
        unread,
    )


def _repeating(
    secret: str, suspects: Suspects, found: list[_Comparison], indexes: set[str]
) -> Iterator[str]:
    """The columns that repeat this one in all files, and the indexes that do so in some."""
    differing: dict[str, set[str]] = {}
    for file, left, _ in found:
        for name in set(suspects[secret]).difference(left.get(secret, ())):
            differing.setdefault(name, set()).add(file)
    rows: Counter[str] = Counter()
    for file, _, agreeing in found:
        for name, count in agreeing.get(secret, {}).items():
            rows[name] += 0 if file in differing.get(name, ()) else count
    for name in suspects[secret]:
        if name not in differing:
            if rows[name]:
                yield name
        elif name in indexes and rows[name] >= _NO_COINCIDENCE:
            yield name


def _compare(
    work: Scratch, part: InputPartition, suspects: Suspects, look: Look | None
) -> list[_Comparison]:
    """With `look`, only the first batch is compared."""
    columns = list(dict.fromkeys([*suspects, *(x for names in suspects.values() for x in names)]))
    found = []
    for groups in (groups for groups in part.row_groups if groups.rows):
        state = _Comparison(groups.name, dict(suspects), {name: {} for name in suspects})
        for batch in part.read(groups, columns, HEAD_ROWS if look else None):
            if look:
                look(work, batch)
            filled = [name for name in columns if batch[name].null_count < batch.num_rows]
            start, step = 0, _FIRST_ROWS
            while start < batch.num_rows and state.suspects:
                _narrow(state, {name: plain(batch[name].slice(start, step)) for name in filled})
                left = {*state.suspects, *(x for names in state.suspects.values() for x in names)}
                filled = [name for name in filled if name in left]
                start, step = start + step, _CELLS // max(len(filled), 1)
            if look or not state.suspects:
                break
        found.append(state)
        if look:
            break
    return found


def _narrow(state: _Comparison, arrays: dict[str, pa.Array]) -> None:
    """Count the rows on which each suspect agrees, and clear those that differ."""
    kinds = {name: _kind(array.type) for name, array in arrays.items()}
    words = functools.cache(lambda name, kind: _words(arrays[name], kind))
    for secret in [name for name in state.suspects if name in arrays]:
        cleared, agreeing = set(), state.agreeing[secret]
        for name in filter(arrays.__contains__, state.suspects[secret]):
            kind = _common_kind(kinds[secret], kinds[name])
            other = kind and words(name, kind)
            one = other and words(secret, kind)
            if not one or not other or ((both := one[1] & other[1]) & (one[0] != other[0])).any():
                cleared.add(name)
                agreeing.pop(name, None)
            else:
                agreeing[name] = agreeing.get(name, 0) + int(np.count_nonzero(both))
        state.suspects[secret] = [name for name in state.suspects[secret] if name not in cleared]
        if not state.suspects[secret]:
            del state.suspects[secret]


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


def _words(array: pa.Array, kind: str) -> tuple[Words, Flags] | None:
    """A word per row that is equal where the values are, and the rows that have a value."""
    if kind in ("number", "float32", "time") and _kind(array.type) == "text":
        try:
            array = array.cast(pa.large_string())
            array = array.cast(pa.timestamp("us") if kind == "time" else pa.float64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
    if is_time(array.type):  # as nanoseconds, which may wrap around, whatever the unit and zone
        ticks = Codec("", array.type).exact(array).astype(np.int64).view(np.uint64)
        return ticks * np.uint64(tick_nanoseconds(array.type)), validity(array)
    if is_number(array.type):
        codec = Codec("", array.type)
        values = codec.floats(array) / codec.units
        if kind == "float32":
            with np.errstate(over="ignore"):
                values = values.astype(np.float32).astype(np.float64)
        return values.view(np.uint64), ~np.isnan(values)
    hashes = hashing.new_hashes(len(array))
    hashing.absorb_bytes(hashes, *key_bytes(array))
    return hashes[:, 0], validity(array)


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
            f"Leave it out with --drop {other}.",
        )
    for name in duplicates.unread:
        yield Notice(
            Kind.UNCHECKED_COLUMN,
            f"The dropped column {name!r} is too large to read in this --memory, so the release "
            "was not searched for copies of it. Give more --memory to have that checked.",
        )
