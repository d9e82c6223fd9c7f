"""A stable radix sort of records by their leading words.

A record is a row of 8-byte words. Its key is its first `key_words`, each compared as a float.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, Words, inline, kernel
from microagg_dist.compiled.operations import leading_zeros

MAX_ROWS = 2**32 - 1
_SIGN = np.uint64(1 << 63)
_SMALL = 24  # rows that insertion sorts faster
_CACHE_BITS = 13  # 2**13 rows, and their counts, stay in a core's own cache


class Sorted(NamedTuple):
    order: Array  # uint32: the record at each sorted position
    keys: Floats  # the last word of the key, in sorted order
    starts: Ints  # where each run begins whose key is equal but for its last word


def sort_records(records: Floats, key_words: int) -> Sorted:
    count = len(records)
    words = records.view(np.uint64)
    order = np.empty(count, np.uint32)
    keys = np.empty(count, np.uint64)
    if not count:
        return Sorted(order, keys.view(np.float64), np.empty(0, np.int64))
    spare = np.empty_like(keys), np.empty_like(order)
    counts = np.empty(1 << (_CACHE_BITS + 1), np.uint32)
    scratch = counts, np.empty(count // 8 + 2, np.uint32)
    buckets = _distribute_records(words, (keys, order), counts)
    _sort_runs(np.append(0, counts[:buckets].astype(np.int64)), (keys, order), spare, scratch)
    bounds = np.array([0, count])
    for word in range(1, key_words):
        differs = np.append(True, keys[1:] != keys[:-1])
        differs[bounds[:-1]] = True
        bounds = np.append(np.flatnonzero(differs), count)
        _load_keys(words, word, order, keys)
        _sort_runs(bounds, (keys, order), spare, scratch)
    _to_floats(keys)
    return Sorted(order, keys.view(np.float64), bounds[:-1])


def sorted_rows(records: Floats, result: Sorted, first_word: int) -> Floats:
    """The records' words from `first_word` on, in sorted order."""
    if first_word == records.shape[1] - 1:  # only the key's last word, which is at hand
        return result.keys.reshape(-1, 1)
    rows = np.empty((len(records), records.shape[1] - first_word))
    _gather(records, result.order, first_word, rows)
    return rows


@kernel
def _gather(records: Floats, order: Array, first_word: int, rows: Floats) -> None:
    for row in range(len(order)):
        for word in range(rows.shape[1]):
            rows[row, word] = records[order[row], first_word + word]


@inline
def ordered(word: np.uint64) -> np.uint64:
    """A float's bits as an integer that sorts as the float does."""
    return word ^ (np.uint64(np.int64(word) >> 63) | _SIGN)


@kernel
def _to_floats(keys: Words) -> None:
    for row in range(len(keys)):
        keys[row] ^= np.uint64(np.int64(~keys[row]) >> 63) | _SIGN


@kernel
def _load_keys(words: Words, word: int, order: Array, keys: Words) -> None:
    for row in range(len(keys)):
        keys[row] = ordered(words[order[row], word])


@kernel
def _distribute_records(words: Words, pair: tuple[Words, Array], counts: Array) -> int:
    """The first pass, straight from the records. Most later ones then stay in the cache."""
    keys, order = pair
    least = most = ordered(words[0, 0])
    for row in range(len(words)):
        key = ordered(words[row, 0])
        least, most = min(least, key), max(most, key)
    shift, buckets = _choose_digit(len(words), most - least, counts)
    for row in range(len(words)):
        counts[(ordered(words[row, 0]) - least) >> shift] += 1
    _to_starts(counts, buckets)
    for row in range(len(words)):
        key = ordered(words[row, 0])
        place = counts[(key - least) >> shift]
        counts[(key - least) >> shift] = place + 1
        keys[place] = key
        order[place] = row
    return buckets


@kernel
def _sort_runs(
    bounds: Ints,
    pair: tuple[Words, Array],
    spare: tuple[Words, Array],
    scratch: tuple[Array, Array],
) -> None:
    """Sort each run by its keys, from their highest differing bits down."""
    keys, order = pair
    counts, stack = scratch
    for run in range(len(bounds) - 1):
        stack[0] = bounds[run]
        stack[1] = bounds[run + 1]
        depth = 2 if bounds[run + 1] - bounds[run] > _SMALL else 0
        while depth:
            depth -= 2
            start, stop = np.int64(stack[depth]), np.int64(stack[depth + 1])
            buckets = _distribute(keys[start:stop], order[start:stop], spare, counts)
            begin = start
            for bucket in range(buckets):
                end = start + counts[bucket]
                if end - begin > _SMALL:
                    stack[depth] = begin
                    stack[depth + 1] = end
                    depth += 2
                begin = end
        # Every row is now within a small bucket's length of its place.
        _insert(keys[bounds[run] : bounds[run + 1]], order[bounds[run] : bounds[run + 1]])


@inline
def _distribute(keys: Words, order: Array, spare: tuple[Words, Array], counts: Array) -> int:
    """One stable counting pass. `counts` gets the buckets' ends. Returns how many to look at."""
    least = most = keys[0]
    descents = 0
    for row in range(1, len(keys)):
        key = keys[np.uint64(row)]
        least, most = min(least, key), max(most, key)
        descents += key < keys[np.uint64(row - 1)]
    if descents == 0:
        return 0
    shift, buckets = _choose_digit(len(keys), most - least, counts)
    for row in range(len(keys)):
        counts[(keys[row] - least) >> shift] += 1
    largest = _to_starts(counts, buckets)
    spare_keys, spare_order = spare
    for row in range(len(keys)):
        digit = (keys[row] - least) >> shift
        place = counts[digit]
        counts[digit] = place + 1
        spare_keys[place] = keys[row]
        spare_order[place] = order[row]
    for row in range(len(keys)):
        keys[row] = spare_keys[row]
    for row in range(len(keys)):
        order[row] = spare_order[row]
    return buckets if largest > _SMALL and shift else 0


@inline
def _choose_digit(rows: int, span: np.uint64, counts: Array) -> tuple[np.uint64, int]:
    """The shift that gives a key's bucket, and the number of buckets. Clears their counts."""
    bits = 64 - leading_zeros(np.uint64(rows))
    if bits > _CACHE_BITS + 1:
        bits = min(max(bits - _CACHE_BITS + 1, 6), 10)
    shift = np.uint64(max(64 - leading_zeros(span) - bits, 0))
    buckets = int(np.int64(span >> shift)) + 1
    for bucket in range(buckets):
        counts[bucket] = 0
    return shift, buckets


@inline
def _to_starts(counts: Array, buckets: int) -> int:
    """Turn the buckets' counts into their starts. Returns the largest count."""
    total = largest = 0
    for bucket in range(buckets):
        largest = max(largest, counts[bucket])
        counts[bucket], total = total, total + counts[bucket]
    return largest


@inline
def _insert(keys: Words, order: Array) -> None:
    one = np.uint64(1)
    for row in range(1, len(keys)):
        place = np.uint64(row)
        key = keys[place]
        if keys[place - one] > key:
            record = order[place]
            while place and keys[place - one] > key:
                keys[place] = keys[place - one]
                order[place] = order[place - one]
                place -= one
            keys[place] = key
            order[place] = record
