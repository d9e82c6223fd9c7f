"""Counts values into the cells of a grid, in any order, with sums that are exact.

A subcell describes some values of one stratum that share a cell and lie between the same two powers
of two. Such floats are evenly spaced, so their bits can be added as integers, in any order and with
the same result. Subcells therefore merge exactly, also into those of a coarser grid.

A subcell is a row of 64-bit words, with the columns named below. Values are `ordered` words.
"""

import math
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, Words, inline, kernel
from microagg_dist.compiled.operations import prefetch
from microagg_dist.solver import grid as cell
from microagg_dist.solver.grid import CELL_WORDS, Grid
from microagg_dist.solver.sort import ordered, sort_records

# HEAD holds the count, and above it the stratum's number. The sum is HIGH * 2**64 + LOW.
HEAD, LEAST, GREATEST, LOW, HIGH = range(5)
SUBCELL_WORDS = 5
STORED_WORDS = 2 + SUBCELL_WORDS  # in a file, its stratum's hash comes first and has no number
SUBCELL_BYTES = 8 * SUBCELL_WORDS
COUNT_BITS = np.uint64(40)
COUNT_MASK = np.uint64(2**40 - 1)
MOST_STRATA = 2**24
FULLEST = 0.7  # the share of a table's slots that may be taken

_MANTISSA_BITS = np.uint64(52)
_SIGN = np.uint64(1 << 63)
_INFINITY = np.float64(np.inf).view(np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the fractions of irrational numbers
_SILVER = np.uint64(0x6A09E667F3BCC909)
_STRATUM_FACTOR = np.uint64(0xBB67AE8584CAA73B)
_WORDS = np.uint64(SUBCELL_WORDS)
_HALF = np.uint64(32)
_ONE = np.uint64(1)
_AHEAD = 128  # rows whose slots are fetched from memory before the first is used


class _Keys(NamedTuple):
    """A grid in terms of ordered words."""

    spare_bits: Array  # by sign and exponent: the last bits, in which a subcell's words differ
    lift: np.uint64  # 1 if a negative cell includes its end that is further from zero


def _keys_of(grid: Grid) -> _Keys:
    exponents = np.concatenate([np.arange(2047, -1, -1), np.arange(2048)])
    if grid.width:
        last_places = np.maximum(exponents, 1) - 1075
        spare = np.clip(math.frexp(grid.width)[1] - 1 - last_places, 0, 52)
    else:
        spare = np.where(exponents > 0, 64 - grid.bits, 0)
    return _Keys(spare.astype(np.uint8), np.uint64(bool(grid.width)))


@inline
def _span(word: np.uint64, keys: _Keys) -> tuple[np.uint64, np.uint64]:
    """The first word of this one's subcell, and the spare bits that tell its length."""
    lift = keys.lift & ~(word >> np.uint64(63))
    spare = np.uint64(keys.spare_bits[(word + lift) >> _MANTISSA_BITS] & 63)
    return ((word + lift) >> spare << spare) - lift, spare


@inline
def _holds(first: np.uint64, spare: np.uint64, word: np.uint64) -> bool:
    return bool((word - first) >> spare == 0)


class Table:
    """A hash table of subcells. It never grows by itself: see `free`."""

    def __init__(self, grid: Grid, capacity: int, merges: bool = False) -> None:
        """With `merges`, it takes the subcells of tables that may be larger than itself."""
        self.grid = grid
        self.capacity = capacity
        self.used = 0
        self._keys = _keys_of(grid)
        # Not `np.zeros`: a page of that faults twice if it is read before it is written.
        self._slots = np.full((math.ceil(capacity / FULLEST) + 1) * SUBCELL_WORDS, 0, np.uint64)
        # Those come in the order of their slots, and would crowd the start of a table like theirs.
        self._factor = _SILVER if merges else _GOLDEN

    @property
    def free(self) -> int:
        """How many more values or subcells it is sure to have room for."""
        return self.capacity - self.used

    def count(self, values: Floats, strata: Array) -> None:
        """Add values, but for the NaNs. `strata` numbers the stratum of each."""
        self._check_room(len(values))
        waiting = np.empty((5, _AHEAD), np.uint64)
        words = values.view(np.uint64)
        self.used += _count(self._slots, self._keys, self._factor, words, strata, waiting)

    def merge(self, subcells: Words) -> None:
        self._check_room(len(subcells))
        self.used += _merge(self._slots, self._keys, self._factor, subcells)

    def drain(self) -> Words:
        """The subcells, in no order. The table cannot be used afterwards."""
        slots = self._slots.reshape(-1, SUBCELL_WORDS)
        del self._slots
        return slots[: _pack(slots)]

    def _check_room(self, more: int) -> None:
        if more > self.free:
            raise AssertionError("the table could overflow")


def table_bytes(capacity: float) -> int:
    return math.ceil(capacity / FULLEST * SUBCELL_BYTES)


@inline
def _home(
    first: np.uint64, spare: np.uint64, stratum: np.uint64, factor: np.uint64, slots: Words
) -> np.uint64:
    """Where the search for a subcell starts. The factor spreads neighbouring ones evenly."""
    mixed = (first >> spare) * factor + stratum * _STRATUM_FACTOR
    return ((mixed >> _HALF) * (np.uint64(len(slots)) // _WORDS) >> _HALF) * _WORDS


@inline
def _fetch(slots: Words, home: np.uint64) -> None:
    prefetch(slots, np.int64(home))
    prefetch(slots, np.int64(home + np.uint64(8)))


@inline
def _find(
    slots: Words, at: np.uint64, first: np.uint64, spare: np.uint64, stratum: np.uint64
) -> np.uint64:
    """From `at` on, the slot that holds this subcell, or else the first empty one."""
    while True:
        head = slots[at]
        differs = ((slots[at + _ONE] - first) >> spare) | ((head >> COUNT_BITS) ^ stratum)
        if min(differs, head) == 0:
            return at
        at += _WORDS
        if at == np.uint64(len(slots)):
            at = np.uint64(0)


@inline
def _add(
    slots: Words,
    at: np.uint64,
    head: np.uint64,
    least: np.uint64,
    greatest: np.uint64,
    low: np.uint64,
    high: np.uint64,
) -> int:
    """Add to the subcell that starts `at`. Returns 1 if it was empty, with all its words zero."""
    before = slots[at]
    slots[at] = (before & COUNT_MASK) + head
    slots[at + np.uint64(LEAST)] = min(slots[at + np.uint64(LEAST)] - _ONE, least - _ONE) + _ONE
    slots[at + np.uint64(GREATEST)] = max(slots[at + np.uint64(GREATEST)], greatest)
    total = slots[at + np.uint64(LOW)] + low
    slots[at + np.uint64(LOW)] = total
    slots[at + np.uint64(HIGH)] += high + np.uint64(total < low)
    return int(before == 0)


@kernel
def _count(
    slots: Words, keys: _Keys, factor: np.uint64, values: Words, strata: Array, waiting: Words
) -> int:
    """In three short loops, so that the slots are on their way before the first is needed."""
    words = waiting[0]
    owners = waiting[1]
    firsts = waiting[2]
    spares = waiting[3]
    homes = waiting[4]
    new = 0
    for start in range(0, len(values), _AHEAD):
        held = np.uint64(0)
        for row in range(np.uint64(start), np.uint64(min(start + _AHEAD, len(values)))):
            bits = values[row]
            words[held] = bits
            owners[held] = strata[row]
            held += np.uint64(bits << _ONE <= _INFINITY << _ONE)
        for place in range(held):
            word = ordered(words[place])
            first, spare = _span(word, keys)
            home = _home(first, spare, owners[place], factor, slots)
            _fetch(slots, home)
            words[place] = word
            firsts[place] = first
            spares[place] = spare
            homes[place] = home
        for place in range(held):
            word = words[place]
            at = _find(slots, homes[place], firsts[place], spares[place], owners[place])
            head = owners[place] << COUNT_BITS | _ONE
            new += _add(slots, at, head, word, word, word, np.uint64(0))
    return new


@kernel
def _merge(slots: Words, keys: _Keys, factor: np.uint64, subcells: Words) -> int:
    new = 0
    for place in range(len(subcells)):
        later = min(place + _AHEAD // 4, len(subcells) - 1)
        first, spare = _span(subcells[later, LEAST], keys)
        _fetch(slots, _home(first, spare, subcells[later, HEAD] >> COUNT_BITS, factor, slots))
        first, spare = _span(subcells[place, LEAST], keys)
        stratum = subcells[place, HEAD] >> COUNT_BITS
        at = _find(slots, _home(first, spare, stratum, factor, slots), first, spare, stratum)
        new += _add_subcell(slots, at, subcells[place])
    return new


@inline
def _add_subcell(slots: Words, at: np.uint64, more: Words) -> int:
    return _add(slots, at, more[HEAD], more[LEAST], more[GREATEST], more[LOW], more[HIGH])


@kernel
def _pack(slots: Words) -> int:
    """Move the subcells to the front."""
    packed = np.uint64(0)
    for slot in range(len(slots)):
        is_taken = slots[slot, HEAD] != 0
        for word in range(SUBCELL_WORDS):
            slots[packed, word] = slots[slot, word]
        packed += np.uint64(is_taken)
    return int(packed)


def by_bucket(subcells: Words, hashes: Words, ids: Array, buckets: int) -> tuple[Words, Ints]:
    """The subcells as they are stored, bucket after bucket, and how many each bucket has.

    `hashes` and `ids` give each stratum's hash and bucket.
    """
    stored = np.empty((len(subcells), STORED_WORDS), np.uint64)
    counts = np.zeros((2, buckets), np.int64)
    _by_bucket(subcells, hashes, ids, counts[0], counts[1], stored)
    return stored, counts[0]


@kernel
def _by_bucket(
    subcells: Words, hashes: Words, ids: Array, counts: Ints, cursors: Ints, stored: Words
) -> None:
    for place in range(len(subcells)):
        counts[ids[subcells[place, HEAD] >> COUNT_BITS]] += 1
    for bucket in range(1, len(counts)):
        cursors[bucket] = cursors[bucket - 1] + counts[bucket - 1]
    for place in range(len(subcells)):
        stratum = subcells[place, HEAD] >> COUNT_BITS
        row = np.uint64(cursors[ids[stratum]])
        cursors[ids[stratum]] += 1
        stored[row, 0] = hashes[stratum, 0]
        stored[row, 1] = hashes[stratum, 1]
        for word in range(SUBCELL_WORDS):
            stored[row, 2 + word] = subcells[place, word]
        stored[row, 2 + HEAD] &= COUNT_MASK


def in_order(subcells: Words) -> tuple[Words, Ints]:
    """The subcells by stratum and value, and the index of each stratum's first."""
    keys = np.empty((len(subcells), 2))
    keys[:, 0] = subcells[:, HEAD] >> COUNT_BITS
    _values(subcells, keys)
    order, _, starts = sort_records(keys, 2)
    del keys
    return subcells.take(order, axis=0), starts


@kernel
def _values(subcells: Words, keys: Floats) -> None:
    for place in range(len(subcells)):
        keys[place, 1] = _value(subcells[place, LEAST])


@inline
def _value(word: np.uint64) -> float:
    """Undoes `ordered`."""
    bits = word ^ (np.uint64(np.int64(~word) >> 63) | _SIGN)
    return float(np.uint64(bits).view(np.float64))


def of_sorted(values: Floats, strata: Ints, grid: Grid) -> Words:
    """The subcells of sorted values. `strata` are borders, and may lie outside `values`."""
    subcells = np.zeros((len(values), SUBCELL_WORDS), np.uint64)  # untouched pages take no memory
    count = _of_sorted(values.view(np.uint64), strata, _keys_of(grid), subcells.reshape(-1))
    return subcells[:count]


@kernel
def _of_sorted(values: Words, strata: Ints, keys: _Keys, slots: Words) -> int:
    count = row = 0
    for stratum in range(len(strata) - 1):
        end = min(strata[stratum + 1], len(values))
        while row < end:
            first, spare = _span(ordered(values[row]), keys)
            at = np.uint64(count * SUBCELL_WORDS)
            while row < end and _holds(first, spare, ordered(values[np.uint64(row)])):
                word = ordered(values[np.uint64(row)])
                _add(slots, at, _ONE, word, word, word, np.uint64(0))
                row += 1
            count += 1
    return count


def to_cells(subcells: Words, strata: Ints, grid: Grid) -> Floats:
    """The cells of `grid`, from ordered subcells of it or of a finer one.

    `strata` holds the index of each stratum's first subcell. The cells lack what the p% rule needs.
    """
    begins = np.zeros(len(subcells), bool)
    begins[strata] = True
    parts = np.empty((len(subcells), CELL_WORDS))
    count = _to_parts(subcells, begins, _keys_of(grid), np.empty(SUBCELL_WORDS, np.uint64), parts)
    if not grid.width:
        return parts[:count]
    # The two cells beside zero have values of several exponents.
    return cell.join_parts(parts[:count], np.flatnonzero(begins[:count]), grid)


@kernel
def _to_parts(subcells: Words, begins: Array, keys: _Keys, whole: Words, parts: Floats) -> int:
    """Merge the subcells that the grid does not tell apart, as floats. Packs `begins` alike."""
    count = place = 0
    while place < len(subcells):
        begins[count] = begins[place]
        first, spare = _span(subcells[place, LEAST], keys)
        for word in range(SUBCELL_WORDS):
            whole[word] = subcells[place, word]
        place += 1
        while place < len(subcells) and not begins[place]:
            if not _holds(first, spare, subcells[place, LEAST]):
                break
            _add_subcell(whole, np.uint64(0), subcells[place])
            place += 1
        part = parts[count]
        part[cell.COUNT] = part[cell.WEIGHT] = whole[HEAD] & COUNT_MASK
        part[cell.LEAST] = _value(whole[LEAST])
        part[cell.GREATEST] = _value(whole[GREATEST])
        part[cell.EXCESS] = _excess(whole)
        part[cell.SECOND] = part[cell.TOTAL] = np.nan
        count += 1
    return count


@inline
def _excess(subcell: Words) -> float:
    """The sum of (value - least), from the sum of their words."""
    if subcell[LEAST] == subcell[GREATEST]:
        return 0.0
    count = subcell[HEAD] & COUNT_MASK
    low = float(subcell[LOW] - count * subcell[LEAST])  # exact in 64 bits, whatever overflows
    rough = (
        float(subcell[HIGH]) * 2.0**64 + float(subcell[LOW]) - float(count) * float(subcell[LEAST])
    )
    high = np.rint((rough - low) * 2.0**-64)
    step = _value(subcell[LEAST] + _ONE) - _value(subcell[LEAST])
    return float((high * 2.0**64 + low) * step)
