"""Moves records into sorted partitions, and results back to the rows that they came from.

A shard is the records of one input partition that go to one sorted partition.
"""

from typing import Any

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, Words, inline, kernel
from microagg_dist.compiled.operations import leading_zeros, prefetch, select
from microagg_dist.solver.sort import ordered

_MOST_BINS = 1 << 14
_INFINITY = np.float64(np.inf).view(np.uint64)
_AHEAD = 24  # rows. The processor cannot foresee the next ones among so many shards


def id_type(partitions: int) -> np.dtype[np.unsignedinteger]:
    return np.min_scalar_type(partitions)


def partition_ids(records: Floats, first_row: int, splitters: Floats) -> Array:
    """Each record's partition id: the number of splitters at or before it.

    A splitter is a key and then a row position, so that even equal keys divide evenly. A record
    whose key ends in NaN joins no group; its id is one past the last partition's.
    """
    ids = np.empty(len(records), id_type(len(splitters) + 1))
    leading = np.full(2 << len(splitters).bit_length(), 2**64 - 1, np.uint64)
    bins = np.empty(min(64 * len(leading), _MOST_BINS), np.uint32)
    words = records.view(np.uint64).reshape(-1)
    borders = splitters.view(np.uint64)
    _by_leading_word(words, records.shape[1], borders, leading, bins, ids)
    _break_ties(words, records.shape[1], first_row, borders, leading, ids)
    return ids


@kernel
def _by_leading_word(
    words: Words, width: int, splitters: Words, leading: Words, bins: Array, ids: Array
) -> None:
    """Count the splitters whose leading word is below the record's. This fills `leading`."""
    count = len(splitters)
    last_word = splitters.shape[1] - 2
    one = np.uint64(1)
    for splitter in range(count):
        leading[splitter] = ordered(splitters[splitter, 0])
    least, most = leading[0], leading[max(count - 1, 0)]
    shift, first_step = _fill_bins(bins, leading, count, most - least)
    for row in range(len(ids)):
        key = ordered(words[np.uint64(row * width)])
        near = np.uint64(bins[(min(max(key, least), most) - least) >> shift])
        step = first_step
        while step > one:
            near += select(leading[near + step - one] < key, step, np.uint64(0))
            step >>= one
        is_nan = words[np.uint64(row * width + last_word)] << one > _INFINITY << one
        ids[row] = select(is_nan, np.uint64(count + 1), near + np.uint64(leading[near] < key))


@kernel
def _break_ties(
    words: Words, width: int, first_row: int, splitters: Words, leading: Words, ids: Array
) -> None:
    for row in range(len(ids)):
        if leading[ids[row]] == ordered(words[np.uint64(row * width)]):
            record = words[row * width :]
            position = float(first_row + row)
            ids[row] = _among_ties(record, position, splitters, np.int64(ids[row]))


@inline
def _fill_bins(
    bins: Array, leading: Words, count: int, span: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """Cut the span of the leading words into equal bins, and count the splitters before each.

    Returns the shift that gives a word's bin, and the first step of a binary search within one.
    """
    shift = np.uint64(max(leading_zeros(np.uint64(len(bins))) + 1 - leading_zeros(span), 0))
    before = fullest = 0
    for at in range(len(bins)):
        bins[at] = before
        while before < count and (leading[before] - leading[0]) >> shift == np.uint64(at):
            before += 1
        fullest = max(fullest, before - np.int64(bins[at]))  # type: ignore[assignment]
    return shift, np.uint64((1 << (64 - leading_zeros(np.uint64(fullest)))) >> 1)


@inline
def _among_ties(record: Words, position: float, splitters: Words, low: Any) -> Any:
    high = splitters.shape[0]
    key_words = splitters.shape[1] - 1
    while low < high:
        middle = (low + high) // 2
        word = 0
        while word < key_words and splitters[middle, word] == record[word]:
            word += 1
        own = record[word] if word < key_words else np.float64(position).view(np.uint64)
        if ordered(splitters[middle, word]) <= ordered(own):
            low = middle + 1
        else:
            high = middle
    return low


def split(records: Floats, ids: Array, partitions: int) -> tuple[Floats, Ints]:
    """The records that join a group, shard after shard in their order, and each shard's size."""
    counts = np.zeros(partitions + 1, np.int64)
    _count(ids, counts)
    shards = np.empty_like(records)
    _split(records, ids, np.cumsum(counts) - counts, shards)
    return shards[: len(records) - counts[-1]], counts[:-1]


@kernel
def _count(ids: Array, counts: Ints) -> None:
    for partition in ids:
        counts[partition] += 1


@kernel
def _split(records: Floats, ids: Array, cursors: Ints, shards: Floats) -> None:
    for row in range(len(ids)):
        place = cursors[ids[row]]
        cursors[ids[row]] = place + 1
        _copy_row(records, row, shards, place)
        prefetch(shards, place + _AHEAD)


def unsplit(shards: Floats, ids: Array, cursors: Ints) -> Floats:
    """Undo `split` for the next rows, moving `cursors` on. A row in no partition gets NaN."""
    rows = np.empty((len(ids), shards.shape[1]))
    _unsplit(shards.reshape(-1), ids, cursors, rows.reshape(-1), rows.shape[1])
    return rows


@kernel
def _unsplit(shards: Floats, ids: Array, cursors: Ints, rows: Floats, width: int) -> None:
    if width == 1:  # the usual case, compiled without the inner loops
        _take_rows(shards, ids, cursors, rows, 1)
    else:
        _take_rows(shards, ids, cursors, rows, width)


@inline
def _take_rows(shards: Floats, ids: Array, cursors: Ints, rows: Floats, width: int) -> None:
    for row in range(len(ids)):
        partition = ids[row]
        if partition < len(cursors):
            place = cursors[partition]
            cursors[partition] = place + 1
            for column in range(width):
                rows[np.uint64(row * width + column)] = shards[np.uint64(place * width + column)]
            prefetch(shards, (place + _AHEAD) * width)
        else:
            for column in range(width):
                rows[np.uint64(row * width + column)] = np.nan


def unsort(rows: Floats, order: Array) -> Floats:
    """Sorted rows, back in the order that they had before."""
    restored = np.empty_like(rows)
    _unsort(rows, order, restored)
    return restored


@kernel
def _unsort(rows: Floats, order: Array, restored: Floats) -> None:
    for row in range(len(order)):
        _copy_row(rows, row, restored, order[row])


@inline
def _copy_row(source: Floats, row: int, target: Floats, place: int) -> None:
    if source.shape[1] == 1:  # the usual case, without a loop's overhead
        target[np.uint64(place), 0] = source[np.uint64(row), 0]
    else:
        for column in range(source.shape[1]):
            target[np.uint64(place), column] = source[np.uint64(row), column]
