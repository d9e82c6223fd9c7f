"""For `--unit`: find each unit's first row before the other stages, and copy its result afterwards.

Each chunk numbers its own units, so that even a huge unit is one entry per chunk. The entries are
shuffled by their hash into buckets, in the order of the rows, and each bucket numbers them again.
The other stages then see an input that has only the first rows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import plain, stored_values, take
from microagg_dist.columns.batches import without_columns
from microagg_dist.columns.records import Grouping, stratum_hashes
from microagg_dist.compiled.kernels import Array, Ints, Words
from microagg_dist.engine.partitions import Labelled, Partition
from microagg_dist.engine.plan import Plan, even_bounds
from microagg_dist.engine.released import ReleasedPart, ReleasedStream, Shuffled
from microagg_dist.errors import InputError
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.runtime.shuffle import Bucket, Shuffle, buckets_of, count_matrix, scatter
from microagg_dist.solver import shuffle
from microagg_dist.solver import units as solver

# These bits of the hash of what a unit's rows share leave out the weight, to tell which differs.
_VALUE_BITS = np.uint64(0xFFFF)


@dataclass(frozen=True)
class FirstRows(Partition):
    """An input partition without the rows whose unit has come before."""

    whole: Partition
    key: str
    flags: Shuffled  # for each entry of its chunks, whether it is its unit's first
    work: Arrays | None = None

    def opened(self, work: Arrays) -> Partition:
        return replace(self, work=work)

    def labelled(self, columns: Sequence[str]) -> Iterator[Labelled]:
        if self.work is None:
            raise AssertionError("the partition was not opened")
        chunks = zip(self.whole.chunks, self.whole.chunked(columns), strict=True)
        for place, (chunk, (_, batches)) in enumerate(chunks):
            numbers = self.work.load(_numbers_file(self.key, chunk), np.uint32)
            firsts = solver.first_rows(numbers, self.is_first(self.work, place))
            for label, batch in batches:
                rows = np.flatnonzero(firsts[: batch.num_rows])
                firsts = firsts[batch.num_rows :]
                yield label, pa.record_batch({name: take(batch[name], rows) for name in columns})

    def is_first(self, work: Arrays, place: int) -> Array:
        shards, ids, cursors = self.flags.load(work, place)
        return np.asarray(shuffle.unsplit(shards.astype(np.float64), ids, cursors)[:, 0] > 0)


class Units(NamedTuple):
    partitions: list[FirstRows]
    entries: Ints  # how many each chunk (a row) gave to each bucket (a column)
    firsts: Ints  # how many of those are the first of their unit


def find_units(
    runner: Tasks, partitions: Sequence[Partition], grouping: Grouping, plan: Plan
) -> Units:
    key = f"{grouping.key}-units"
    buckets = max(math.ceil(sum(part.rows for part in partitions) / plan.chunk_rows), 1)
    arguments = [(part, grouping, key, buckets) for part in partitions]
    entries = count_matrix(runner.map("units", f"{key}-split", _split_entries, arguments), buckets)
    sent = _shuffle(f"{key}-entries", entries)
    listed = [(grouping, key, index, bucket) for index, bucket in enumerate(sent.buckets())]
    frees = {buckets: sent.files}
    found = runner.map("units", f"{key}-number", _number_bucket, listed, frees=frees)
    firsts = np.frombuffer(b"".join(found), np.int64).reshape(buckets, len(entries)).T
    flags = Shuffled.by_partition(f"{key}-flags", "u1", 1, f"{key}-ids", entries, partitions)
    kept = []
    start = chunk = 0
    for part, own in zip(partitions, flags, strict=True):
        rows = int(firsts[part.chunks.start : part.chunks.stop].sum())
        bounds = tuple(even_bounds(rows, plan.chunk_rows))
        kept.append(FirstRows(part.index, start, chunk, bounds, part, key, own))
        start += rows
        chunk += len(bounds) - 1
    return Units(kept, entries, firsts)


def copy_to_members(
    runner: Tasks, key: str, units: Units, parts: list[ReleasedPart]
) -> list[ReleasedPart]:
    """From the released values of the first rows, those of all the rows. `key` names the choice."""
    of_units = units.partitions[0].key
    grouping = parts[0].grouping
    columns = len(grouping.rules)
    wholes = [first.whole for first in units.partitions]
    senders = [(key, first, part) for first, part in zip(units.partitions, parts, strict=True)]
    runner.map("members", f"{key}-send", _send_values, senders)
    buckets = enumerate(_shuffle(f"{key}-values", units.firsts).buckets())
    receivers = [(key, of_units, columns, index, bucket) for index, bucket in buckets]
    runner.map("members", f"{key}-copy", _copy_values, receivers)
    values = Shuffled.by_partition(
        f"{key}-copied", "f8", columns, f"{of_units}-ids", units.entries, wholes
    )
    complete = all(part.complete for part in parts)
    return [ReleasedPart(grouping, own, complete, f"{of_units}-numbers") for own in values]


def _shuffle(name: str, counts: Ints) -> Shuffle:
    return Shuffle([f"{name}.{chunk}" for chunk in range(len(counts))], counts)


def _numbers_file(key: str, chunk: int) -> str:
    return f"{key}-numbers.{chunk}"


def _split_entries(
    work: Arrays, part: Partition, grouping: Grouping, key: str, buckets: int
) -> bytes:
    counts = []
    columns = list(dict.fromkeys([*grouping.inputs, *grouping.rule.unit]))
    for chunk, (_, batches) in zip(part.chunks, part.chunked(columns), strict=True):
        rows = np.concatenate([_hashes(grouping, batch, label) for label, batch in batches])
        numbers, firsts = _numbered(grouping, rows)
        rows = rows if len(firsts) == len(rows) else rows.take(firsts, axis=0)
        ids = buckets_of(rows[:, 1], buckets)
        work.put(_numbers_file(key, chunk), numbers)
        work.put(f"{key}-ids.{chunk}", ids)
        counts.append(scatter(work, f"{key}-entries.{chunk}", rows, ids, buckets))
        del rows
    return b"".join(counts)


def _hashes(grouping: Grouping, batch: pa.RecordBatch, file: str) -> Words:
    rule = grouping.rule
    for name in rule.unit:
        if _has_missing(batch[name]):
            raise InputError(
                f"The unit {name!r} is missing on some rows{file and f' of {file}'}. Give each "
                "such row a key of its own, or remove it."
            )
    rows = np.empty((batch.num_rows, solver.ROW_WORDS), np.uint64)
    rows[:, :2] = stratum_hashes(batch, [*rule.by, *rule.unit])
    rows[:, 2] = stratum_hashes(batch, _shared(grouping))[:, 1]
    if rule.weight:
        with_weight = stratum_hashes(batch, [*_shared(grouping), rule.weight])[:, 1]
        rows[:, 2] = (rows[:, 2] & _VALUE_BITS) | (with_weight & ~_VALUE_BITS)
    return rows


def _has_missing(key: pa.Array) -> bool:
    """Null, or the NaN by which pandas says so."""
    if pa.types.is_dictionary(key.type):
        return bool(key.null_count) or (_has_missing(key.dictionary) and _has_missing(plain(key)))
    if key.null_count or not pa.types.is_floating(key.type):
        return bool(key.null_count)
    return bool(np.isnan(stored_values(key, f"f{key.type.byte_width}")).any())


def _shared(grouping: Grouping) -> list[str]:
    """What the rows of a unit must agree in, besides the weight."""
    keys = [name for name in grouping.noise_keys if name not in grouping.rule.unit]
    return [*grouping.names, *keys]


def _numbered(grouping: Grouping, rows: Words) -> tuple[Array, Array]:
    if found := solver.number_units(rows):
        return found
    rule = grouping.rule
    start = f"Rows of one unit ({', '.join(map(repr, rule.unit))}) differ in"
    rows[:, 2] &= _VALUE_BITS
    if rule.weight and solver.number_units(rows):
        raise InputError(
            f"{start} the weight {rule.weight!r}, but a unit is one record. Give --weight a "
            "column that is the same for all its rows, such as a household weight. For a "
            "panel, add --by PERIOD."
        )
    raise InputError(
        f"{start} {' or '.join(map(repr, _shared(grouping)))}, but a unit is one record. For a "
        "panel, add --by PERIOD. For a column that varies within a unit, leave out --unit; k then "
        "counts rows, so a group can consist of one unit."
    )


def _number_bucket(work: Arrays, grouping: Grouping, key: str, index: int, bucket: Bucket) -> bytes:
    """Returns how many of each chunk's entries are the first of their unit."""
    rows = bucket.gather(work, np.uint64, solver.ROW_WORDS)
    numbers, firsts = _numbered(grouping, rows)
    flags = np.zeros(len(rows), np.uint8)
    flags[firsts] = 1
    work.put(f"{key}-flags.{index}", flags)
    work.put(f"{key}-members.{index}", numbers)
    return np.diff(np.searchsorted(firsts, np.cumsum(bucket.counts)), prepend=0).tobytes()


def _send_values(work: Arrays, key: str, first: FirstRows, part: ReleasedPart) -> None:
    stream = ReleasedStream(work, first, part)
    buckets = first.flags.counts.shape[1]
    for place, chunk in enumerate(first.whole.chunks):
        ids = work.load(f"{first.key}-ids.{chunk}", shuffle.id_type(buckets))
        ids = ids[first.is_first(work, place)]
        values = stream.marked(without_columns(len(ids)))
        scatter(work, f"{key}-values.{chunk}", values, ids, buckets)


def _copy_values(
    work: Arrays, key: str, of_units: str, columns: int, index: int, bucket: Bucket
) -> None:
    """The values arrive in the order of the units' first rows, which is that of their numbers."""
    values = bucket.gather(work, np.float64, columns)
    numbers = work.load(f"{of_units}-members.{index}", np.uint32)
    work.put(f"{key}-copied.{index}", values.take(numbers, axis=0))
