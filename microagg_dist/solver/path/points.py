"""Distances, means and medians of rows, which the trees and the search share."""

from microagg_dist.solver.compiled import Floats, Ints, helper, inline


@inline
def distance(these: Floats, this: int, those: Floats, that: int) -> float:
    """The squared distance between a row of one table and a row of another."""
    total = 0.0
    for column in range(these.shape[1]):
        gap = these[this, column] - those[that, column]
        total += gap * gap
    return total


@helper
def widest_column(z: Floats, rows: Ints, mean: Floats) -> int:
    """The column in which `rows` vary most, or -1 if they are all equal. Also fills `mean`."""
    widest, most = -1, 0.0
    for column in range(z.shape[1]):
        origin = z[rows[0], column]
        total = squares = 0.0
        for row in rows:
            offset = z[row, column] - origin
            total += offset
            squares += offset * offset
        mean[column] = origin + total / len(rows)
        spread = squares - total * total / len(rows)
        if spread > most:
            widest, most = column, spread
    return widest


@helper
def select(keys: Floats, rows: Ints, rank: int) -> tuple[int, int]:
    """Rearrange `rows` around the one whose key has `rank`; return the span of keys equal to it."""
    # Keys before `start` are smaller, and keys from `stop` on larger, than all those between.
    start, stop, draw = 0, len(rows), 1
    while True:
        draw = draw * 48271 % 2147483647
        pivot = keys[rows[start + draw % (stop - start)]]
        low, at, high = start, start, stop
        while at < high:
            row = rows[at]
            if keys[row] < pivot:
                rows[at], rows[low] = rows[low], row
                low += 1
                at += 1
            elif keys[row] > pivot:
                high -= 1
                rows[at], rows[high] = rows[high], row
            else:
                at += 1
        if rank < low:
            stop = low
        elif rank >= high:
            start = high
        else:
            return low, high


@helper
def halve(z: Floats, rows: Ints, column: int, keys: Floats) -> tuple[int, float]:
    """Split `rows` as evenly as ties allow in a column that varies, with `keys` as scratch.

    Returns the size of the lower part and a threshold that exactly the upper part exceeds.
    """
    for row in rows:
        keys[row] = z[row, column]
    count = len(rows)
    low, high = select(keys, rows, count // 2)
    lower = low if low > 0 and low >= count - high else high
    below, above = keys[rows[0]], keys[rows[count - 1]]
    for at in range(lower):
        below = max(below, keys[rows[at]])
    for at in range(lower, count):
        above = min(above, keys[rows[at]])
    middle = below + (above - below) / 2
    return lower, middle if middle < above else below
