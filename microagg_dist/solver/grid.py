"""Collapses sorted rows into the cells of a fixed grid, for groups that can have millions of rows.

With a least spread, a group's border can fall only between two cells. The shortest path then has a
few thousand cells to a group, whatever the row count. A cell is a row of floats, with the columns
named below. A whole group is described in the same way, as its cells joined into one.
"""

import math
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, inline, kernel

# EXCESS is the weighted sum of (value - LEAST). SECOND is the second largest value, and TOTAL the
# unweighted sum: the p% rule needs those.
COUNT, LEAST, GREATEST, SECOND, WEIGHT, EXCESS, TOTAL = range(7)
CELL_WORDS = 7
CELLS_PER_SPREAD = 1000  # at least
# Rows are summed in stretches that are aligned to the stratum's first row, and their sums are
# then joined in their order. So no sum depends on where a task's rows end.
STRETCH_ROWS = 4096
_MANTISSA_BITS = 52
_LEAST_NORMAL = 2.0**-1022


class Grid(NamedTuple):
    """Linear with cells of this `width`; or else the cells are the leading `bits` of a float.

    Both are exact, so all machines agree. With neither, each stratum is one cell.
    """

    width: float = 0.0
    bits: int = 0

    def refines(self, other: "Grid") -> bool:
        """Whether each of its cells lies within one of the other grid."""
        return 0 < self.width <= other.width or self.bits >= other.bits > 0


def linear_grid(spread: float) -> Grid:
    return Grid(width=math.ldexp(0.5, math.frexp(spread / CELLS_PER_SPREAD)[1]))


def logarithmic_grid(percent: float) -> Grid:
    places = 1 - math.frexp(percent / 100 / CELLS_PER_SPREAD)[1]
    return Grid(bits=64 - _MANTISSA_BITS + min(places, _MANTISSA_BITS))


def stretch_start(strata: Ints, position: int) -> int:
    """The first border between stretches that is at or after `position`."""
    stratum = int(np.searchsorted(strata, position, "right")) - 1
    rest = (int(strata[stratum]) - position) % STRETCH_ROWS
    return min(position + rest, int(strata[stratum + 1])) if rest else position


def collapse(rows: Floats, strata: Ints, grid: Grid, weight_scale: float) -> Floats:
    """The rows of whole stretches as cells. One that spans several comes in as many parts.

    `rows` holds a value and any weight. `strata` are borders, and may lie outside `rows`.
    """
    parts = np.empty((len(rows), CELL_WORDS))  # pages that stay untouched take no memory
    return parts[: _collapse(rows, strata, grid, weight_scale, parts)]


def join_parts(parts: Floats, strata: Ints, grid: Grid) -> Floats:
    """Whole cells from their parts. `strata` holds the index of each stratum's first part."""
    begins = np.zeros(len(parts), bool)
    begins[strata] = True
    _mark_cells(parts, grid, begins)
    return join(parts, np.append(np.flatnonzero(begins), len(parts)))


def join(cells: Floats, cuts: Ints) -> Floats:
    """The cells between each two cuts as one."""
    joined = np.empty((len(cuts) - 1, CELL_WORDS))
    _join(cells, cuts, joined)
    return joined


def means(cells: Floats) -> Floats:
    """Taken from the least value, so that a large offset costs no digits."""
    return cells[:, LEAST] + cells[:, EXCESS] / cells[:, WEIGHT]


@inline
def _edge(value: float, grid: Grid) -> float:
    """A number that is the same for all the values in one cell, and for no others."""
    if grid.width:
        is_coarse = abs(value) >= grid.width * 2.0**_MANTISSA_BITS
        return value if is_coarse else float(np.floor(value / grid.width) * grid.width)
    if not grid.bits:
        return 0.0
    if abs(value) < _LEAST_NORMAL:
        return value
    spare = np.uint64(64 - grid.bits)
    return float(np.uint64(np.float64(value).view(np.uint64) >> spare << spare).view(np.float64))


@kernel
def _collapse(rows: Floats, strata: Ints, grid: Grid, weight_scale: float, parts: Floats) -> int:
    count = row = 0
    for stratum in range(len(strata) - 1):
        end = min(strata[stratum + 1], len(rows))
        while row < end:
            stop = min(row + STRETCH_ROWS - (row - strata[stratum]) % STRETCH_ROWS, end)
            first = row
            least = rows[row, 0]
            edge = _edge(least, grid)
            weights = 0.0
            excess = 0.0
            total = 0.0
            while row < stop and _edge(rows[np.uint64(row), 0], grid) == edge:
                value = rows[np.uint64(row), 0]
                weight = rows[np.uint64(row), 1] * weight_scale if rows.shape[1] > 1 else 1.0
                weights += weight
                excess += weight * (value - least)
                total += value
                row += 1
            part = parts[count]
            part[COUNT] = row - first
            part[LEAST] = least
            part[GREATEST] = rows[row - 1, 0]
            part[SECOND] = rows[max(row - 2, first), 0]
            part[WEIGHT] = weights
            part[EXCESS] = excess
            part[TOTAL] = total
            count += 1
    return count


@kernel
def _mark_cells(parts: Floats, grid: Grid, begins: np.ndarray) -> None:
    for part in range(len(parts)):
        if part == 0 or _edge(parts[part, LEAST], grid) != _edge(parts[part - 1, LEAST], grid):
            begins[part] = True


@kernel
def _join(cells: Floats, cuts: Ints, joined: Floats) -> None:
    for index in range(len(joined)):
        whole = joined[index]
        for word in range(CELL_WORDS):
            whole[word] = cells[cuts[index], word]
        for place in range(cuts[index] + 1, cuts[index + 1]):
            cell = cells[place]
            whole[SECOND] = cell[SECOND] if cell[COUNT] > 1 else whole[GREATEST]
            whole[GREATEST] = cell[GREATEST]
            whole[COUNT] += cell[COUNT]
            whole[WEIGHT] += cell[WEIGHT]
            whole[EXCESS] += cell[EXCESS] + cell[WEIGHT] * (cell[LEAST] - whole[LEAST])
            whole[TOTAL] += cell[TOTAL]
