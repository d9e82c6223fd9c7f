"""Sorts records by stratum and value out of core, and tells each how many lie on either side of it.

Each chunk is spilled in order, with a regular sample of its keys. The samples give the borders of
the sorted partitions. Equal records are merged first, so a common value crowds no partition, and
records of equal value never lie in two. The borders are original values, so they stay in the work
folder: a task returns only counts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Bucket
from microagg_dist.verification.count_by_key import (
    Counts,
    Indexes,
    RowHashes,
    Spill,
    Spiller,
    Words,
    keyed,
)
from microagg_dist.verification.violations import Violations

Ints = NDArray[np.int64]
# The fields that records are sorted by.
STRATUM = ("stratum0", "stratum1")
VALUE = "value0"
_KEY = np.dtype("S24")
_BORDERS = "sorted-borders"


def entries_of(records: Counts) -> Counts:
    """Under a key that is equal for records that differ in nothing but their sums."""
    hashes = RowHashes(len(records[VALUE]))
    hashes.absorb(records["sum_rows"] > 0)
    for name, array in records.items():
        if not name.startswith("sum"):
            hashes.absorb(array.view(f"u{array.itemsize}"))
    return keyed(hashes.words) | records


def _order(records: Any) -> Indexes:
    order = np.argsort(records[VALUE])
    first, second = (records[name][order] for name in STRATUM)
    return order[np.lexsort((second, first))]


def _keys(records: Any) -> NDArray[np.bytes_]:
    """Bytes that compare as the records do."""
    bits = np.ascontiguousarray(records[VALUE]).view(np.uint64)
    value = np.where(bits >> np.uint64(63), ~bits, bits | np.uint64(1 << 63))
    words = np.column_stack([*(records[name] for name in STRATUM), value])
    return words.astype(">u8").view(_KEY).reshape(-1)


def _stride(chunk_rows: int, buckets: int) -> int:
    """A partition reads up to two strides more of each spill than it keeps."""
    return max(chunk_rows // (8 * buckets), 1)


class SortingSpiller(Spiller):
    def _arrange(
        self, name: str, entries: Counts, leaders: Indexes, hashes: Words
    ) -> tuple[Indexes, Ints]:
        fields = (*STRATUM, VALUE)
        leaders = leaders[_order({key: entries[key].take(leaders) for key in fields})]
        sample = leaders[:: _stride(self._room, self._buckets)]
        self._work.put(f"{name}.sample", _keys({key: entries[key].take(sample) for key in fields}))
        return leaders, np.array([len(leaders)])


@dataclass(frozen=True)
class SortedPartition:
    """`before` and `after` hold the tallies of its first and last stratum in other partitions."""

    index: int
    before: dict[str, int] = field(default_factory=dict)
    after: dict[str, int] = field(default_factory=dict)

    @property
    def file(self) -> str:
        return f"sorted.{self.index}"

    def load(self, work: Scratch, layout: np.dtype[Any]) -> "SortedRecords":
        packed = np.frombuffer(work.store.read(self.file), layout)
        names = [name for name in layout.names or () if not name.startswith("key")]
        return SortedRecords(work, self, {name: packed[name].copy() for name in names})


class Around(NamedTuple):
    """For each record, the counts of its whole stratum at lesser, equal and greater values."""

    less: Ints
    equal: Ints
    greater: Ints

    @property
    def total(self) -> Ints:
        return self.less + self.equal + self.greater


class SortedRecords:
    """One partition's. `stratum` and `tie` number its strata, and its runs of equal values."""

    def __init__(self, work: Scratch, partition: SortedPartition, fields: Counts) -> None:
        self.work = work
        self.partition = partition
        self.fields = fields
        first, second, values = (fields[name] for name in (*STRATUM, VALUE))
        new_stratum = np.append(True, (first[1:] != first[:-1]) | (second[1:] != second[:-1]))
        new_value = new_stratum | np.append(True, values[1:] != values[:-1])
        self.stratum = np.cumsum(new_stratum) - 1
        self.tie = np.cumsum(new_value) - 1
        self._strata = np.append(np.flatnonzero(new_stratum), len(values))
        self._ties = np.append(np.flatnonzero(new_value), len(values))

    def around(self, tally: str, counts: NDArray[Any]) -> Around:
        running = np.append(0, np.cumsum(counts, dtype=np.int64))
        strata = running[self._strata]
        ties = running[self._ties]
        strata[0] -= self.partition.before[tally]
        strata[-1] += self.partition.after[tally]
        start, stop = ties[self.tie], ties[self.tie + 1]
        return Around(start - strata[self.stratum], stop - start, strata[self.stratum + 1] - stop)

    def at_ends(self, counts: NDArray[Any]) -> tuple[int, int]:
        return int(counts[: self._strata[1]].sum()), int(counts[self._strata[-2] :].sum())


Tally = Callable[[SortedRecords], Counts]


class SortedCheck(ABC):
    """A check that depends on the order of each stratum's values."""

    @abstractmethod
    def tallies(self) -> Sequence[Tally]:
        """Each makes a pass over all the partitions. `around` then knows the counts it returns."""

    @abstractmethod
    def check(self, records: SortedRecords, violations: Violations) -> Flags:
        """Flag what is wrong. Returns the records that go on to be counted by group."""

    @abstractmethod
    def checked(self) -> Iterator[str]:
        """What the user is told if nothing was wrong."""


class _Shape(NamedTuple):
    is_one_stratum: bool
    continues: bool  # its last stratum, in the next partition


def sort(
    runner: Runner,
    spills: list[Spill],
    layout: np.dtype[Any],
    check: SortedCheck,
    chunk_rows: int,
    buckets: int,
) -> list[SortedPartition]:
    """The partitions, each with all the check's tallies. None is empty."""
    if not spills:
        return []
    names = [spill.name for spill in spills]
    stride = _stride(chunk_rows, buckets)
    [found] = runner.map("count", "borders", _choose_borders, [(spills, stride, chunk_rows)])
    starts, stops = np.frombuffer(found, np.uint32).reshape(2, -1, len(spills))
    parts = [SortedPartition(index) for index in range(len(starts))]
    arguments = [(p, Bucket(names, starts[p.index], stops[p.index]), layout) for p in parts]
    shapes = runner.map("count", "sort", _sort_partition, arguments)
    runner.delete("count", [_BORDERS, *names, *(f"{name}.sample" for name in names)])
    for number, tally in enumerate(check.tallies()):
        ends = runner.map("count", f"tally{number}", _tally, [(p, layout, tally) for p in parts])
        for name in ends[0]:
            carried = 0
            for part, shape, own in zip(parts, shapes, ends, strict=True):
                part.before[name] = carried
                carried = (own[name][1] + carried * shape.is_one_stratum) * shape.continues
            for part, shape, own in zip(parts[::-1], shapes[::-1], ends[::-1], strict=True):
                part.after[name] = carried = carried * shape.continues
                carried = own[name][0] + carried * shape.is_one_stratum
    return parts


def _choose_borders(work: Scratch, spills: list[Spill], stride: int, chunk_rows: int) -> bytes:
    """Returns where each partition starts and stops reading in each spill."""
    samples = [work.load(f"{spill.name}.sample", _KEY) for spill in spills]
    borders = np.unique(np.sort(np.concatenate(samples))[:: max(chunk_rows // 2 // stride, 1)])
    work.put(_BORDERS, borders)
    sizes = np.array([np.frombuffer(spill.counts, np.uint32)[0] for spill in spills], np.int64)
    reached = np.column_stack([np.searchsorted(sample, borders) for sample in samples]) * stride
    stops = np.vstack([np.minimum(reached[1:], sizes), sizes])
    return np.array([(reached - stride + 1).clip(0), stops], np.uint32).tobytes()


def _sort_partition(
    work: Scratch, part: SortedPartition, bucket: Bucket, layout: np.dtype[Any]
) -> _Shape:
    packed = bucket.gather(work, layout)
    packed = packed.take(_order(packed))
    borders = work.load(_BORDERS, _KEY)[part.index : part.index + 2]
    keys = _keys(packed)
    start, stop = [*np.searchsorted(keys, borders).tolist(), len(keys)][:2]
    work.put(part.file, packed[start:stop])
    ends = np.concatenate([keys[[start, stop - 1]], borders[1:]])
    first, last, *following = ends.view(np.uint64).reshape(-1, 3)[:, :2].tolist()
    return _Shape(first == last, following == [last])


def _tally(
    work: Scratch, part: SortedPartition, layout: np.dtype[Any], tally: Tally
) -> dict[str, tuple[int, int]]:
    records = part.load(work, layout)
    return {name: records.at_ends(counts) for name, counts in tally(records).items()}
