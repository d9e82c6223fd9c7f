"""Finds a row's stratum by its hash, and its group by its value."""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Words, kernel
from microagg_dist.compiled.operations import select

_AT_ONCE = 256  # rows whose searches take their steps together, so that none waits for memory


class StratumNumbers:
    """Numbers the strata from 0, as they are first met."""

    def __init__(self) -> None:
        self._count = 0
        self._hashes = np.empty((0, 2), np.uint64)
        self._slots = np.zeros(1, np.uint32)

    def __len__(self) -> int:
        return self._count

    @property
    def hashes(self) -> Words:
        return self._hashes[: self._count]

    def of(self, hashes: Words) -> Array:
        numbers = np.empty(len(hashes), np.uint32)
        done = 0
        while done < len(hashes):
            if self._count == len(self._hashes):
                self._grow()
            rows, self._count = _number(
                hashes[done:], numbers[done:], self._slots, self._hashes, self._count
            )
            done += rows
        return numbers

    def _grow(self) -> None:
        known = self.hashes
        room = max(4 * len(known), 1024)
        self._count = 0
        self._hashes = np.empty((room, 2), np.uint64)
        self._slots = np.zeros(2 * room, np.uint32)
        self.of(known)


@kernel
def _number(
    hashes: Words, numbers: Array, slots: Array, known: Words, count: int
) -> tuple[int, int]:
    """A slot holds a number plus one. Returns the rows done until `known` is full, and `count`."""
    mask = np.uint64(len(slots) - 1)
    for row in range(len(hashes)):
        first, second = hashes[row, 0], hashes[row, 1]
        slot = second & mask
        while slots[slot]:
            number = np.uint64(slots[slot] - 1)
            if (known[number, 0] == first) & (known[number, 1] == second):
                break
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            if count == len(known):
                return row, count
            known[count, 0] = first
            known[count, 1] = second
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return len(hashes), count


@kernel
def count_flags(counts: Words, strata: Array, flags: Array) -> None:
    """Add one to the count of the stratum of each row that is flagged."""
    for row in range(len(flags)):
        counts[strata[row]] += flags[row]


class Ranges(NamedTuple):
    """The groups of one column, by stratum and then by value."""

    least: Floats
    greatest: Floats
    released: Floats
    firsts: Array  # by a stratum's number: its first group
    lasts: Array  # and its last
    steps: int  # that a binary search takes in the stratum with most groups


def ranges_of(strata: Array, lines: Floats) -> Ranges:
    """From each group's stratum, and its line: its least, its greatest and its released value.

    One more group, which holds no value, stands for all the strata that have none.
    """
    starts = np.flatnonzero(np.diff(strata.astype(np.int64), prepend=-1))
    stops = np.append(starts, len(strata))[1:]
    firsts = np.full(int(strata.max(initial=0)) + 2, len(lines), np.uint32)
    lasts = firsts.copy()
    firsts[strata[starts]] = starts
    lasts[strata[starts]] = stops - 1
    least, greatest, released = (np.append(column, np.nan) for column in lines.T)
    steps = int((stops - starts).max(initial=1) - 1).bit_length()
    return Ranges(least, greatest, released, firsts, lasts, steps)


def look_up(ranges: Ranges, values: Floats, strata: Array, otherwise: float) -> Floats | None:
    """What each value's group releases; `otherwise` for a NaN. None if a value is in no group."""
    released = np.empty(len(values))
    waiting = np.empty((3, _AT_ONCE), np.uint32)
    missed = _look_up(ranges, values, strata, otherwise, waiting, np.empty(_AT_ONCE), released)
    return None if missed else released


@kernel
def _look_up(
    ranges: Ranges,
    values: Floats,
    strata: Array,
    otherwise: float,
    waiting: Array,
    sought: Floats,
    released: Floats,
) -> bool:
    least = ranges.least
    greatest = ranges.greatest
    means = ranges.released
    rows = waiting[0]
    groups = waiting[1]
    lasts = waiting[2]
    unknown = np.uint32(len(ranges.firsts) - 1)
    missed = False
    for start in range(0, len(values), _AT_ONCE):
        held = np.uint64(0)
        for row in range(start, min(start + _AT_ONCE, len(values))):
            value = values[np.uint64(row)]
            stratum = min(strata[np.uint64(row)], unknown)
            released[np.uint64(row)] = otherwise
            sought[held] = value
            rows[held] = row
            groups[held] = ranges.firsts[stratum]
            lasts[held] = ranges.lasts[stratum]
            held += np.uint64(value == value)
        for step in range(ranges.steps - 1, -1, -1):
            stride = np.uint32(1 << step)
            for place in range(held):
                tried = min(np.uint32(groups[place] + stride), lasts[place])
                groups[place] = select(least[tried] <= sought[place], tried, groups[place])
        for place in range(held):
            group = groups[place]
            released[rows[place]] = means[group]
            missed |= not (least[group] <= sought[place]) & (sought[place] <= greatest[group])
    return missed
