"""Sums of integers by key, over all the partitions, through the shuffle by key.

A tally is a row of unsigned words: two of its key, and then the sums, which wrap around.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Words, inline, kernel
from microagg_dist.compiled.operations import prefetch
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.runtime.shuffle import Bucket, Shuffle, buckets_of, count_matrix, scatter

KEY_WORDS = 2
WORDS_PER_ROW = 3  # of a chunk: so much a task holds of one kind of tallies
_AHEAD = 16  # rows


class Merged(NamedTuple):
    tallies: Words  # one for each key, in the order in which the keys first occur
    firsts: Array  # for each of those, the row in which it did
    numbers: Array  # for each row, its tally


def merge(tallies: Words) -> Merged:
    """Add up the tallies of each key. This overwrites them."""
    firsts, numbers = np.empty((2, len(tallies)), np.uint32)
    table = np.zeros(1 << (len(tallies) * 3 // 2).bit_length(), np.uint32)
    count = _merge(tallies, table, firsts, numbers)
    return Merged(tallies[:count], firsts[:count], numbers)


@kernel
def _merge(tallies: Words, table: Array, firsts: Array, numbers: Array) -> int:
    """The table is open-addressed. A slot holds one more than the number of its tally."""
    count = 0
    mask = np.uint64(len(table) - 1)
    for row in range(len(tallies)):
        prefetch(table, np.int64(_hash(tallies, min(row + _AHEAD, len(tallies) - 1)) & mask))
        slot = _hash(tallies, row) & mask
        while table[slot]:
            number = np.uint64(table[slot] - 1)
            if tallies[number, 0] == tallies[row, 0] and tallies[number, 1] == tallies[row, 1]:
                for word in range(KEY_WORDS, tallies.shape[1]):
                    tallies[number, word] += tallies[row, word]
                break
            slot = (slot + np.uint64(1)) & mask
        else:
            for word in range(tallies.shape[1]):
                tallies[np.uint64(count), word] = tallies[row, word]
            firsts[np.uint64(count)] = row
            count += 1
            table[slot] = count
        numbers[row] = table[slot] - 1
    return count


@inline
def _hash(tallies: Words, row: int) -> np.uint64:
    """A key need not be a hash itself."""
    word = tallies[np.uint64(row), 0] + tallies[np.uint64(row), 1]
    word = (word ^ (word >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return word >> np.uint64(32)  # type: ignore[no-any-return]


def by_hash(tallies: Words, buckets: int) -> Array:
    return buckets_of(tallies[:, 1], buckets)


def by_first_word(tallies: Words, buckets: int) -> Array:
    return tallies[:, 0]


class Route(NamedTuple):
    """How one kind of tallies gets from the partitions to the tasks that finish them."""

    name: str  # of its files
    width: int
    most_rows: int  # that a task holds at once
    buckets: int
    choose_buckets: Callable[[Words, int], Array]

    @classmethod
    def hashed(cls, name: str, width: int, rows: int, chunk_rows: int) -> "Route":
        """For keys that are hashes. A bucket fits a task even if each row has a key of its own."""
        most_rows = _most_rows(width, chunk_rows)
        return cls(name, width, most_rows, max(-(-rows // most_rows), 1), by_hash)

    @classmethod
    def numbered(cls, name: str, width: int, buckets: int, chunk_rows: int) -> "Route":
        """For keys whose first word is their bucket."""
        return cls(name, width, _most_rows(width, chunk_rows), buckets, by_first_word)

    def file(self, partition: int, number: int) -> str:
        return f"{self.name}.{partition}.{number}"

    def shuffle(self, sent: Sequence[bytes]) -> Shuffle:
        """From what `Sender.finish` returned in each partition."""
        files = [
            self.file(partition, number)
            for partition, counts in enumerate(sent)
            for number in range(len(counts) // (8 * self.buckets))
        ]
        return Shuffle(files, count_matrix(sent, self.buckets))

    def pieces(self, work: Scratch, bucket: Bucket) -> Iterator[Words]:
        """A bucket's tallies, about `most_rows` at a time. A key can be in several pieces."""
        shards: list[Shard] = []
        rows = 0
        for shard in bucket.shards():
            if shards and rows + shard.rows > self.most_rows:
                yield work.gather(shards, np.uint64, self.width)
                shards = []
                rows = 0
            shards.append(shard)
            rows += shard.rows
        yield work.gather(shards, np.uint64, self.width)


def _most_rows(width: int, chunk_rows: int) -> int:
    return max(chunk_rows * WORDS_PER_ROW // width, 1)


class Sender:
    """Collects one partition's tallies, and stores them whenever it holds too many."""

    def __init__(self, work: Scratch, route: Route, partition: int) -> None:
        self._work = work
        self._route = route
        self._partition = partition
        self._held: list[Words] = []
        self._rows = 0
        self._counts: list[bytes] = []

    def add(self, tallies: Words) -> None:
        if self._rows + len(tallies) > self._route.most_rows:
            self._store()
        self._held.append(tallies.copy())  # a view would keep all of its slice
        self._rows += len(tallies)

    def finish(self) -> bytes:
        self._store()
        return b"".join(self._counts)

    def _store(self) -> None:
        if not self._rows:
            return
        route = self._route
        tallies = np.concatenate(self._held)
        self._held = []
        self._rows = 0
        file = route.file(self._partition, len(self._counts))
        ids = route.choose_buckets(tallies, route.buckets)
        self._counts.append(scatter(self._work, file, tallies, ids, route.buckets))
