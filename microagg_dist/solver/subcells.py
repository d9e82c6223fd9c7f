"""Counts values into the cells of a grid, in any order, with sums that are exact.

A subcell describes some values of one stratum that share a cell, a sign and a binary exponent. Such
floats are evenly spaced, so their bits can be added as integers, in any order and with the same
result. Subcells of the same cell therefore merge exactly, and so do those of a finer grid.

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
SUBCELL_BYTES = 8 * SUBCELL_WORDS
COUNT_BITS = np.uint64(40)
COUNT_MASK = np.uint64(2**40 - 1)
MOST_STRATA = 2**24
FULLEST = 0.7  # the share of a table's slots that may be taken

_MANTISSA_BITS = np.uint64(52)
_SIGN = np.uint64(1 << 63)
_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_ONE = np.uint64(1)
_AHEAD = 128  # rows whose slots are fetched from memory before the first is used


class _Keys(NamedTuple):
    """A grid in terms of ordered words."""

    masks: Words  # by sign and exponent: the bits that tell the cells apart
    lift: np.uint64  # 1 if a negative cell includes its end that is further from zero


def _keys_of(grid: Grid) -> _Keys:
    exponents = np.concatenate([np.arange(2047, -1, -1), np.arange(2048)])
    if grid.width:
        last_places = np.maximum(exponents, 1) - 1075
        spare = np.clip(math.frexp(grid.width)[1] - 1 - last_places, 0, 52)
    else:
        spare = np.where(exponents > 0, 64 - grid.bits, 0)
    masks = np.uint64(2**64 - 1) << spare.astype(np.uint64)
    return _Keys(masks, np.uint64(bool(grid.width)))


@inline
def _key(word: np.uint64, keys: _Keys) -> np.uint64:
    """The least word that shares a subcell with this one."""
    exponent = word >> _MANTISSA_BITS
    lift = keys.lift & ~(word >> np.uint64(63))
    first: np.uint64 = ((word + lift) & keys.masks[exponent]) - lift
    return max(first, exponent << _MANTISSA_BITS)


class Table:
    """A hash table of subcells. It never grows by itself: see `free`."""

    def __init__(self, grid: Grid, capacity: int) -> None:
        self.grid = grid
        self.capacity = capacity
        self.used = 0
        self._keys = _keys_of(grid)
        self._slots = np.zeros((math.ceil(capacity / FULLEST) + 1, SUBCELL_WORDS), np.uint64)

    @property
    def free(self) -> int:
        """How many more values or subcells it is sure to have room for."""
        return self.capacity - self.used

    def count(self, values: Floats, strata: Array) -> None:
        """Add values, but for the NaNs. `strata` numbers the stratum of each."""
        self._check_room(len(values))
        waiting = np.empty((_AHEAD, 3), np.uint64)
        self.used += _count(self._slots, self._keys, values.view(np.uint64), strata, waiting)

    def merge(self, subcells: Words) -> None:
        self._check_room(len(subcells))
        self.used += _merge(self._slots, self._keys, subcells)

    def drain(self) -> Words:
        """The subcells, in no order. The table cannot be used afterwards."""
        slots = self._slots
        del self._slots
        return slots[: _pack(slots)]

    def _check_room(self, more: int) -> None:
        if more > self.free:
            raise AssertionError("the table could overflow")


def table_bytes(capacity: float) -> int:
    return math.ceil(capacity / FULLEST * SUBCELL_BYTES)


@inline
def _home(key: np.uint64, stratum: np.uint64, slots: int) -> np.uint64:
    """The first slot to try. Tables of two sizes differ, or one's order would crowd the other."""
    mixed = (key ^ (key >> _HALF) ^ ((stratum + np.uint64(slots)) * _ODD)) * _ODD
    mixed = (mixed ^ (mixed >> _HALF)) * _ODD
    return (mixed >> _HALF) * np.uint64(slots) >> _HALF


@inline
def _find(
    slots: Words, keys: _Keys, slot: np.uint64, key: np.uint64, stratum: np.uint64
) -> np.uint64:
    """From `slot` on, the one that holds this subcell, or else the first empty one."""
    while slots[slot, HEAD]:
        differs = (slots[slot, HEAD] >> COUNT_BITS) ^ stratum
        if not differs | (_key(slots[slot, LEAST], keys) ^ key):
            break
        slot += _ONE
        if slot == np.uint64(len(slots)):
            slot = np.uint64(0)
    return slot


@inline
def _add(
    subcell: Words,
    head: np.uint64,
    least: np.uint64,
    greatest: np.uint64,
    low: np.uint64,
    high: np.uint64,
) -> bool:
    """Returns whether the subcell was empty."""
    is_new = subcell[HEAD] == 0
    if is_new:
        subcell[HEAD] = head & ~COUNT_MASK
        subcell[LEAST] = least
    subcell[HEAD] += head & COUNT_MASK
    subcell[LEAST] = min(subcell[LEAST], least)
    subcell[GREATEST] = max(subcell[GREATEST], greatest)
    subcell[LOW] += low
    subcell[HIGH] += high + np.uint64(subcell[LOW] < low)
    return bool(is_new)


@kernel
def _count(slots: Words, keys: _Keys, values: Words, strata: Array, waiting: Words) -> int:
    new = 0
    for start in range(0, len(values), _AHEAD):
        held = np.uint64(0)
        for row in range(start, min(start + _AHEAD, len(values))):
            bits = values[np.uint64(row)]
            waiting[held, 0] = ordered(bits)
            waiting[held, 1] = strata[np.uint64(row)]
            held += np.uint64(not np.isnan(np.uint64(bits).view(np.float64)))
        for place in range(held):
            slot = _home(_key(waiting[place, 0], keys), waiting[place, 1], len(slots))
            waiting[place, 2] = slot
            prefetch(slots, np.int64(slot))
            prefetch(slots, np.int64(slot + _ONE))
        for place in range(held):
            word, stratum = waiting[place, 0], waiting[place, 1]
            slot = _find(slots, keys, waiting[place, 2], _key(word, keys), stratum)
            new += _add(slots[slot], stratum << COUNT_BITS | _ONE, word, word, word, np.uint64(0))
    return new


@kernel
def _merge(slots: Words, keys: _Keys, subcells: Words) -> int:
    new = 0
    for place in range(len(subcells)):
        later = subcells[min(place + _AHEAD // 8, len(subcells) - 1)]
        slot = _home(_key(later[LEAST], keys), later[HEAD] >> COUNT_BITS, len(slots))
        prefetch(slots, np.int64(slot))
        prefetch(slots, np.int64(slot + _ONE))
        own = subcells[place]
        key, stratum = _key(own[LEAST], keys), own[HEAD] >> COUNT_BITS
        slot = _find(slots, keys, _home(key, stratum, len(slots)), key, stratum)
        new += _add(slots[slot], own[HEAD], own[LEAST], own[GREATEST], own[LOW], own[HIGH])
    return new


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
    return subcells[: _of_sorted(values.view(np.uint64), strata, _keys_of(grid), subcells)]


@kernel
def _of_sorted(values: Words, strata: Ints, keys: _Keys, subcells: Words) -> int:
    count = row = 0
    for stratum in range(len(strata) - 1):
        end = min(strata[stratum + 1], len(values))
        while row < end:
            key = _key(ordered(values[row]), keys)
            while row < end and _key(ordered(values[np.uint64(row)]), keys) == key:
                word = ordered(values[np.uint64(row)])
                _add(subcells[count], _ONE, word, word, word, np.uint64(0))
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
    # The two cells beside zero, and some negative ones, have values of several exponents.
    return cell.join_parts(parts[:count], np.flatnonzero(begins[:count]), grid)


@kernel
def _to_parts(subcells: Words, begins: Array, keys: _Keys, whole: Words, parts: Floats) -> int:
    """Merge the subcells of each key, and turn them into floats. `begins` is packed alike."""
    count = place = 0
    while place < len(subcells):
        first, key = place, _key(subcells[place, LEAST], keys)
        for word in range(SUBCELL_WORDS):
            whole[word] = subcells[place, word]
        place += 1
        while (
            place < len(subcells)
            and not begins[place]
            and _key(subcells[place, LEAST], keys) == key
        ):
            own = subcells[place]
            _add(whole, own[HEAD], own[LEAST], own[GREATEST], own[LOW], own[HIGH])
            place += 1
        part = parts[count]
        part[cell.COUNT] = part[cell.WEIGHT] = whole[HEAD] & COUNT_MASK
        part[cell.LEAST] = _value(whole[LEAST])
        part[cell.GREATEST] = _value(whole[GREATEST])
        part[cell.EXCESS] = _excess(whole)
        part[cell.SECOND] = part[cell.TOTAL] = np.nan
        begins[count] = begins[first]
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
