"""Numbers the units among some rows, in the order of their first rows.

A row is three words: the 128-bit hash of its stratum and unit, and a hash of the values that all
the rows of a unit must share.
"""

import numpy as np

from microagg_dist.compiled.kernels import Array, Words, kernel
from microagg_dist.compiled.operations import prefetch

ROW_WORDS = 3
_AHEAD = 16  # rows


def number_units(rows: Words) -> tuple[Array, Array] | None:
    """Each row's unit and each unit's first row; None if two rows of a unit differ."""
    numbers = np.empty(len(rows), np.uint32)
    firsts = np.empty(len(rows), np.uint32)
    table = np.zeros(1 << (len(rows) * 3 // 2).bit_length(), np.uint32)
    count = _number_units(rows, table, numbers, firsts)
    return None if count < 0 else (numbers, firsts[:count])


@kernel
def _number_units(rows: Words, table: Array, numbers: Array, firsts: Array) -> int:
    """The table is open-addressed. A slot holds one more than the first row of its unit."""
    count = 0
    mask = np.uint64(len(table) - 1)
    for row in range(len(rows)):
        prefetch(table, np.int64(rows[min(row + _AHEAD, len(rows) - 1), 1] & mask))
        slot = rows[row, 1] & mask
        while table[slot]:
            first = table[slot] - 1
            if rows[first, 1] == rows[row, 1] and rows[first, 0] == rows[row, 0]:
                if rows[first, 2] != rows[row, 2]:
                    return -1
                numbers[row] = numbers[first]
                break
            slot = (slot + np.uint64(1)) & mask
        else:
            table[slot] = row + 1
            numbers[row] = count
            firsts[count] = row
            count += 1
    return count


def first_rows(numbers: Array, chosen: Array) -> Array:
    """A flag on the first row of each unit that is `chosen`."""
    flags = np.empty(len(numbers), bool)
    _first_rows(numbers, chosen, flags)
    return flags


@kernel
def _first_rows(numbers: Array, chosen: Array, flags: Array) -> None:
    seen = 0
    for row in range(len(numbers)):
        is_first = numbers[row] == seen
        flags[row] = is_first & chosen[numbers[row]]
        seen += is_first
