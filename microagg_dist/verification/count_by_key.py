"""A group-by that runs out of core: hashes rows to keys, and adds up their figures by key.

Entries are merged within each chunk, spilled in the order of a hash, and merged again bucket by
bucket. A key is in a spill at most once, so no key, however common, crowds its bucket.
"""

import functools
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags, key_bytes, stored_values, take, validity
from microagg_dist.columns.codec import Codec, Floats
from microagg_dist.columns.labels import missing_tags
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Bucket, Shuffle, by_bucket

# Arrays by name, with an entry for each row or key. A name that starts with `key` is a word of the
# key. Those with `sum` are added up, and of those with `max` the largest is kept. One with
# `second` is the second largest of its `max`. Any other has the value of one of the key's entries.
Counts = dict[str, NDArray[Any]]

Words = NDArray[np.uint64]
_NAN = np.uint64(0x7FF8 << 48)
_NULL = np.uint64(0x7FF9 << 48)
_MASKS = np.array([(1 << 8 * min(size, 7)) - 1 for size in range(9)] + [0], np.uint64)
_TAGS = np.arange(10, dtype=np.uint64) << np.uint64(56)
Indexes = NDArray[np.intp]
_MERGES = {"sum": np.add, "max": np.maximum}
_CACHED_ROWS = 1 << 16
_LONG_BYTES = 256  # a longer value is hashed by itself, as each seven bytes cost a pass


def mix(words: Words) -> Words:
    """A bijection in which each bit affects all others: the finaliser of MurmurHash3."""
    words = words ^ (words >> np.uint64(33))
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        words *= np.uint64(factor)
        words ^= words >> 33
    return words


class RowHashes:
    """A 128-bit hash per row of all that was absorbed. `words` is empty until something is."""

    def __init__(self, rows: int, words: Sequence[Words] = ()) -> None:
        self.words = list(words)
        self._rows = rows

    def copy(self) -> "RowHashes":
        return RowHashes(self._rows, [word.copy() for word in self.words])

    def both(self) -> list[Words]:
        """Two new words, also if nothing was absorbed."""
        return self.copy().words or list(np.zeros((2, self._rows), np.uint64))

    def absorb(self, words: NDArray[Any], rows: Any = slice(None)) -> None:
        if not self.words:
            seeds = (0x243F6A8885A308D3, 0x13198A2E03707344)
            self.words = [np.full(self._rows, seed, np.uint64) for seed in seeds]
        low, high = self.words
        mixed = mix(low[rows] ^ words) + high[rows]
        low[rows] = mixed
        high[rows] = mix(high[rows] ^ mixed)

    def absorb_column(self, array: pa.Array) -> None:
        """A dictionary is hashed by its entries, as decoding long labels takes much memory."""
        if not pa.types.is_dictionary(array.type):
            self._absorb_bytes(array)
            return
        _, firsts, places = np.unique(dictionary_codes(array), True, True)
        used = RowHashes(len(firsts))
        used._absorb_bytes(take(array, firsts))
        for word in used.words:
            self.absorb(word[places])

    def _absorb_bytes(self, array: pa.Array) -> None:
        """Seven bytes at a time. The eighth says how many count, that more follow, or null."""
        data, offsets, valid = key_bytes(array)
        padded = np.concatenate([data[offsets[0] : offsets[-1]], np.zeros(8, np.uint8)])
        windows = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
        starts = offsets[:-1] - offsets[0]
        left = np.where(valid, np.diff(offsets), -1)
        if len(long := np.flatnonzero(left > _LONG_BYTES)):
            values = (padded[starts[row] : starts[row] + left[row]].data for row in long)
            hashed = b"".join(hashlib.blake2b(value, digest_size=16).digest() for value in values)
            for words in np.frombuffer(hashed, np.uint64).reshape(-1, 2).T:
                self.absorb(words, long)
            left[long] = 0
        rows: Any = slice(None)
        while True:
            sizes = np.minimum(left, 8)
            self.absorb(windows[starts] & _MASKS[sizes] | _TAGS[sizes], rows)
            more = left > 7
            if not more.any():
                return
            if not more.all():
                rows = np.arange(self._rows)[rows][more]
                starts = starts[more]
                left = left[more]
            starts = starts + 7
            left = left - 7


def dictionary_codes(array: pa.Array) -> NDArray[np.int64]:
    """Each row's place in the dictionary, counted from 1, and 0 for null."""
    codes = stored_values(array.indices.cast(pa.int64()), np.int64)
    return np.where(validity(array.indices), codes + 1, 0)


def value_words(array: pa.Array, values: Floats) -> Words:
    """The floats' bits, with one word for null, one for NaN, and one for each tagged NaN."""
    missing = np.isnan(values)
    if not missing.any():
        return values.view(np.uint64)
    words = values.view(np.uint64).copy()
    rows = np.flatnonzero(missing)
    words[rows] = np.where(validity(array)[rows], _NAN | missing_tags(values[rows]), _NULL)
    return words


def needs_hash(codec: Codec) -> bool:
    """Whether different values of the column can be the same float."""
    return not codec.is_float and codec.type.byte_width >= 8


class Spill(NamedTuple):
    """A file of entries in the order of their buckets."""

    name: str
    counts: bytes  # uint32: how many entries each bucket has


def keyed(words: Sequence[Words]) -> Counts:
    return {f"key{index}": word for index, word in enumerate(words)}


def only(entries: Counts, rows: Flags) -> Counts:
    if rows.all():
        return entries
    chosen = np.flatnonzero(rows)
    return {name: array.take(chosen) for name, array in entries.items()}


def layout_of(entries: Counts) -> np.dtype[Any]:
    return np.dtype([(name, array.dtype) for name, array in entries.items()])


def row_bytes(layout: np.dtype[Any]) -> int:
    """The memory for one row of a chunk: its entry twice, the hash table and the indexes."""
    return 2 * layout.itemsize + 88


class Spiller:
    """Gathers entries, and writes a spill whenever it has a chunk of them."""

    def __init__(
        self, work: Scratch, name: str, layout: np.dtype[Any], chunk_rows: int, buckets: int
    ) -> None:
        self._work = work
        self._name = name
        self._layout = layout
        self._buckets = buckets
        self._held = {name: np.empty(chunk_rows, layout[name]) for name in layout.names or ()}
        self._rows = 0
        self._room = chunk_rows
        self._spills: list[Spill] = []

    def add(self, entries: Counts) -> None:
        rows = len(entries["key0"])
        if self._rows + rows > self._room:
            self._spill()
        for name, array in entries.items():
            self._held[name][self._rows : self._rows + rows] = array
        self._rows += rows

    def finish(self) -> list[Spill]:
        if self._rows:
            self._spill()
        return self._spills

    def _spill(self) -> None:
        entries = {name: array[: self._rows] for name, array in self._held.items()}
        hashes = _hashes(entries)
        file = f"{self._name}.{len(self._spills)}"
        leaders, counts = self._arrange(file, entries, _merge(entries, hashes), hashes)
        packed = np.empty(len(leaders), self._layout)
        for name, array in entries.items():
            packed[name] = array.take(leaders)
        self._work.put(file, packed)
        self._spills.append(Spill(file, counts.astype(np.uint32).tobytes()))
        self._rows = 0

    def _arrange(
        self, name: str, entries: Counts, leaders: Indexes, hashes: Words
    ) -> tuple[Indexes, NDArray[np.int64]]:
        """The leaders in the order of the spill, and how many each bucket has."""
        # The low bits, because the high ones choose the slots when a bucket is merged.
        ids = hashes.astype(np.uint32)[leaders] % np.uint32(self._buckets)
        order, counts = by_bucket(ids, self._buckets)
        return leaders[order], counts


def buckets_in(spills: Sequence[Spill], most_rows: int) -> Iterator[Bucket]:
    """Buckets that are joined while they hold `most_rows` entries at most."""
    if spills:
        counts = np.stack([np.frombuffer(spill.counts, np.uint32) for spill in spills])
        yield from Shuffle([spill.name for spill in spills], counts).joined_buckets(most_rows)


def totals(work: Scratch, bucket: Bucket, layout: np.dtype[Any], step: int) -> Iterator[Counts]:
    """One entry for each key of the bucket, `step` at a time."""
    packed = bucket.gather(work, layout)
    entries = {name: packed[name].astype(_widened(name, layout)) for name in layout.names or ()}
    del packed
    leaders = _merge(entries, _hashes(entries))
    for start in range(0, len(leaders), step):
        some = leaders[start : start + step]
        yield {name: array.take(some) for name, array in entries.items()}


def _widened(name: str, layout: np.dtype[Any]) -> np.dtype[Any]:
    """A count fits 32 bits within a chunk only."""
    is_count = name.startswith("sum") and layout[name].kind == "u"
    return np.dtype(np.int64) if is_count else layout[name]


def _keys(entries: Counts) -> list[Words]:
    return [array for name, array in entries.items() if name.startswith("key")]


def _hashes(entries: Counts) -> Words:
    keys = _keys(entries)
    hashes = np.empty_like(keys[0])
    for start in range(0, len(hashes), _CACHED_ROWS):
        first, *others = (key[start : start + _CACHED_ROWS] for key in keys)
        mixed = functools.reduce(lambda done, key: mix(done ^ key), others, mix(first))
        hashes[start : start + _CACHED_ROWS] = mixed
    return hashes


def _merge(entries: Counts, hashes: Words) -> Indexes:
    """Fold each key's entries into one of them, its leader. Returns the leaders' rows.

    Each round, the rows left race for the slots of a table. A slot's winner leads the rows that
    have its key; those with another key try again, with new hashes. So collisions cost only time.
    """
    keys = _keys(entries)
    is_leader = np.zeros(len(hashes), bool)
    rows = np.arange(len(hashes))
    while len(rows):
        winners = _race(rows, hashes)
        won = winners == rows
        is_leader[rows] = won
        lost = np.flatnonzero(~won)
        rows = rows.take(lost)
        winners = winners.take(lost)
        hashes = hashes.take(lost)
        same = np.logical_and.reduce([key.take(rows) == key.take(winners) for key in keys])
        followers = rows.compress(same)
        leaders = winners.compress(same)
        for name, array in entries.items():
            if name.startswith("second"):
                _merge_seconds(array, entries[name.replace("second", "max", 1)], leaders, followers)
        for name, array in entries.items():
            if name[:3] in _MERGES:
                _MERGES[name[:3]].at(array, leaders, array.take(followers))
        rows = rows.compress(~same)
        hashes = mix(hashes.compress(~same))
    return np.flatnonzero(is_leader)


def _merge_seconds(seconds: Floats, largest: Floats, leaders: Indexes, followers: Indexes) -> None:
    """The largest values of all the entries but one that has the very largest are candidates."""
    own = largest.take(leaders)
    theirs = largest.take(followers)
    merged = largest.copy()
    np.maximum.at(merged, leaders, theirs)
    top = merged.take(leaders)
    at_top = np.bincount(leaders[theirs == top], minlength=len(largest))[leaders] + (own == top)
    lesser = np.maximum(np.where(own < top, own, -np.inf), np.where(theirs < top, theirs, -np.inf))
    candidates = np.maximum(np.where(at_top > 1, top, lesser), seconds.take(followers))
    np.maximum.at(seconds, leaders, candidates)


def _race(rows: Indexes, hashes: Words) -> Indexes:
    bits = len(rows).bit_length() + 1
    slots = (hashes >> np.uint64(64 - bits)).view(np.int64)
    table = np.empty(1 << bits, np.int32)
    table[slots] = rows.astype(np.int32)
    return table.take(slots).astype(np.intp)
