"""How many rows are released so close to their originals that little is hidden."""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, inline, kernel


class Risk(NamedTuple):
    """Counts of the rows that release a value in one column. Each includes the one after it."""

    rows: int = 0
    within_1pct: int = 0
    within_0_1pct: int = 0
    unchanged: int = 0

    def merge(self, other: "Risk") -> "Risk":
        return Risk._make(map(sum, zip(self, other, strict=True)))


def risk_of(rows: Floats, released: Floats, column: int) -> Risk:
    return Risk(*_count_close(rows.reshape(-1), released.reshape(-1), len(rows), column))


@kernel
def _count_close(
    rows: Floats, released: Floats, count: int, column: int
) -> tuple[int, int, int, int]:
    if len(rows) == count:  # the usual case, which the compiler turns into SIMD
        return _count(rows, 1, released, 1, count)
    return _count(
        rows[column:], len(rows) // count, released[column:], len(released) // count, count
    )


@inline
def _count(
    rows: Floats, row_words: int, released: Floats, columns: int, count: int
) -> tuple[int, int, int, int]:
    """A NaN fails every comparison."""
    shown = near = nearer = same = 0
    for row in range(count):
        original = rows[np.uint64(row * row_words)]
        error, size = abs(released[np.uint64(row * columns)] - original), abs(original)
        shown += error >= 0
        near += error * 100 <= size
        nearer += error * 1000 <= size
        same += error == 0
    return shown, near, nearer, same
