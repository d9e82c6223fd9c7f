"""Counting into cells, against exact fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from microagg_dist.solver import grid as cell
from microagg_dist.solver import subcells
from microagg_dist.solver.grid import Grid, linear_grid, logarithmic_grid
from microagg_dist.solver.lookup import StratumNumbers, look_up, ranges_of

NEAR_BORDERS = [0.0, 5e-324, 2.0**-1022, 0.25, 0.5, 1.0, 2.0, 1024.0, 2.0**53]
NUMBERS = st.one_of(
    st.floats(-1e150, 1e150),
    st.floats(-4, 4),
    st.builds(
        lambda base, sign, steps: sign * (base + steps * math.ulp(base)),
        st.sampled_from(NEAR_BORDERS),
        st.sampled_from([-1, 1]),
        st.integers(-2, 2),
    ),
).map(lambda number: number + 0.0)
ROWS = st.lists(st.tuples(st.integers(0, 2), NUMBERS), min_size=1, max_size=60)
GRIDS = st.one_of(
    st.sampled_from([1e-12, 0.001, 10, 99]).map(logarithmic_grid),
    st.sampled_from([1e-200, 1, 500, 3000, 1e20]).map(linear_grid),
)


def cell_of(value, grid):
    if grid.width:
        return math.floor(Fraction(value) / Fraction(grid.width))
    if abs(value) < 2.0**-1022:
        return value
    fraction, exponent = math.frexp(value)
    return exponent, math.trunc(Fraction(fraction) * 2 ** (grid.bits - 11))


def counted(rows, counted_in, grid, tasks=1):
    merged = subcells.Table(counted_in, len(rows))
    for task in range(tasks):
        own = rows[task::tasks]
        table = subcells.Table(counted_in, len(own))
        strata = np.array([stratum for stratum, _ in own], np.uint32)
        table.count(np.array([value for _, value in own], float), strata)
        merged.merge(table.drain())
    return subcells.to_cells(*subcells.in_order(merged.drain()), grid)


@given(ROWS, GRIDS)
def test_each_cell_has_the_count_the_ends_and_the_sum_of_its_values(rows, grid):
    # Dividing so small a value by the width underflows, which puts it in the cell of zero.
    rows = [(s, x) for s, x in rows if not (grid.width and x and not x / grid.width)] or [(0, 0.0)]
    runs = itertools.groupby(sorted(rows), lambda row: (row[0], cell_of(row[1], grid)))
    expected = [[value for _, value in run] for _, run in runs]
    for found, values in zip(counted(rows, grid, grid), expected, strict=True):
        assert found[cell.COUNT] == len(values)
        assert (found[cell.LEAST], found[cell.GREATEST]) == (values[0], values[-1])
        excess = float(sum(Fraction(value) - Fraction(values[0]) for value in values))
        assert found[cell.EXCESS] == pytest.approx(excess, rel=1e-14 * bool(grid.width), abs=0)


@given(ROWS, GRIDS, st.integers(1, 4), st.integers(0, 9))
def test_cells_have_the_same_bits_from_sorted_rows_any_tasks_and_any_finer_grid(
    rows, grid, tasks, finer
):
    fine = Grid(grid.width / 2**finer, grid.bits and min(grid.bits + finer, 64))
    assert fine.refines(grid)
    strata, values = map(np.array, zip(*sorted(rows), strict=True))
    borders = np.append(np.unique(strata, return_index=True)[1], len(rows))
    parts = subcells.of_sorted(values, borders, grid)
    starts = np.cumsum(parts[:, subcells.HEAD]) - parts[:, subcells.HEAD]
    from_sorted = subcells.to_cells(parts, np.searchsorted(starts, borders[:-1]), grid)
    assert counted(rows, fine, grid, tasks).tobytes() == from_sorted.tobytes()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sum_of_a_cell_of_billions_of_rows_is_rounded_only_once_or_twice(sign):
    grid = linear_grid(1e6)
    values = sign * np.array([1.0 + 2**-52, 1.3, 1.999])
    table = subcells.Table(grid, 3)
    table.count(values, np.zeros(3, np.uint32))
    for _ in range(36):
        half = table.drain()
        table = subcells.Table(grid, 2)
        table.merge(np.concatenate([half, half]))
    [found] = subcells.to_cells(*subcells.in_order(table.drain()), grid)
    excess = sum(Fraction(value) - Fraction(values.min()) for value in values) * 2**36
    assert found[cell.COUNT] == 3 * 2**36
    assert found[cell.EXCESS] == pytest.approx(float(excess), rel=3e-16)


def test_strata_are_numbered_as_they_are_first_met_while_the_table_grows():
    hashes = np.random.default_rng(0).integers(0, 100, (20_000, 2)).astype(np.uint64)
    expected = {}
    numbers = StratumNumbers()
    for some in np.split(hashes, 4):
        plain = [expected.setdefault(tuple(pair), len(expected)) for pair in some.tolist()]
        assert numbers.of(some).tolist() == plain


@pytest.mark.parametrize(("value", "stratum"), [(2.5, 1), (0.5, 1), (9.0, 1), (1.0, 0), (1.0, 7)])
def test_a_value_that_no_group_holds_is_never_given_the_value_of_one(value, stratum):
    ranges = ranges_of(np.array([1, 1], np.uint32), np.array([[1, 2, 1.5], [3, 4, 3.5]]))
    strata = np.array([1, 1, stratum], np.uint32)
    assert look_up(ranges, np.array([2, 3, np.nan]), strata, -1.0).tolist() == [1.5, 3.5, -1]
    assert look_up(ranges, np.array([2, 3, value]), strata, -1.0) is None
