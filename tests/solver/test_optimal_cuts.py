import itertools
from fractions import Fraction

import numpy as np
import oracles
import pytest

from microagg_dist.solver import costs, shortest_path, trace


def cuts_of(values, k, statistic="mean", weights=None):
    rows = values[:, None].copy() if weights is None else np.column_stack([values, weights])
    heaviest = None if weights is None else weights.max()
    cost = costs.cost_of(statistic, np.abs(values).max(), heaviest)
    return shortest_path.optimal_cuts(rows, np.array([0, len(values)]), k, cost).tolist()


def assert_optimal(cuts, k, cost):
    sizes = np.diff(cuts)
    assert sizes.min() >= k
    assert sizes.max() < 2 * k
    found = sum(cost(i, j) for i, j in itertools.pairwise(cuts))
    assert found <= oracles.least_cost_of_runs(cuts[-1], k, cost) * (1 + Fraction(1, 10**12))


@pytest.mark.parametrize("statistic", oracles.STATISTICS)
def test_no_partition_at_all_costs_less(statistic):
    random = np.random.default_rng(1)
    for shape in oracles.SHAPES * 2:
        k = int(random.integers(2, 4))
        values = np.sort(oracles.awkward_values(random, shape, int(random.integers(k, 9))))
        exact = [Fraction(value) for value in values]
        runs = itertools.pairwise(cuts_of(values, k, statistic))
        found = sum(oracles.cost_of(exact[i:j], statistic) for i, j in runs)
        least = oracles.least_cost_of_any_partition(exact, k, statistic)
        assert found <= least * (1 + Fraction(1, 10**12))


@pytest.mark.parametrize("statistic", oracles.STATISTICS)
@pytest.mark.parametrize("k", [1, 2, 3, 4, 5, 7, 13, 40])
@pytest.mark.slow
def test_the_cost_is_that_of_the_exact_dynamic_program(statistic, k):
    random = np.random.default_rng(k)
    for shape in oracles.SHAPES:
        values = np.sort(oracles.awkward_values(random, shape, int(random.integers(k, 5 * k + 40))))
        assert_optimal(cuts_of(values, k, statistic), k, oracles.run_cost(values, statistic))


@pytest.mark.parametrize("k", [2, 3, 8, 20])
def test_weighted_runs_are_optimal(k):
    random = np.random.default_rng(k)
    for shape in oracles.SHAPES:
        values = np.sort(oracles.awkward_values(random, shape, int(random.integers(k, 5 * k + 40))))
        weights = random.lognormal(0, 2, len(values)) * 10.0 ** random.integers(-100, 100)
        cost = oracles.run_cost(values, "mean", weights)
        assert_optimal(cuts_of(values, k, "mean", weights), k, cost)


@pytest.mark.parametrize("statistic", oracles.STATISTICS)
@pytest.mark.parametrize("k", [3, 6, 17])
def test_far_outliers_do_not_disturb_the_ordinary_values(statistic, k):
    """The outliers' own cost would hide any mistake, so the ordinary rows are priced alone."""
    random = np.random.default_rng(k)
    for distance in (1e9, 1e12, 1e13) * 5:
        ordinary = np.sort(random.uniform(0, 1000, int(random.integers(2 * k, 6 * k))))
        far = distance * (10 * k + np.sort(random.random(int(random.integers(k, 2 * k)))))
        cuts = cuts_of(np.concatenate([-far[::-1], ordinary, far]), k, statistic)
        inner = [cut - len(far) for cut in cuts[1:-1]]
        assert (inner[0], inner[-1]) == (0, len(ordinary))
        assert_optimal(inner, k, oracles.run_cost(ordinary, statistic))


@pytest.mark.parametrize("statistic", oracles.STATISTICS)
def test_a_huge_code_beside_a_block_does_not_narrow_its_search(statistic):
    random, k = np.random.default_rng(3), 16
    for _ in range(25):
        ordinary = np.sort(random.uniform(0, 1, int(random.integers(3 * k, 6 * k))))
        values = np.concatenate([ordinary, np.full(k + 3, 1e18)])
        assert_optimal(cuts_of(values, k, statistic), k, oracles.run_cost(values, statistic))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("k", [2, 3, 15])
def test_joint_runs_are_optimal_for_the_sum_over_all_columns(k, weighted):
    random = np.random.default_rng(k)
    z = random.normal(size=(90, 4))
    weights = random.uniform(0.2, 9, len(z)) if weighted else None
    parts = [oracles.run_cost(column, "mean", weights) for column in z.T]
    cuts = shortest_path.joint_cuts(z, weights, np.array([0, len(z)]), k).tolist()
    assert_optimal(cuts, k, lambda i, j: sum(cost(i, j) for cost in parts))


@pytest.mark.parametrize("k", [1, 3, 7, 20, 130])
def test_a_search_that_stops_anywhere_gives_the_same_backpointers(k):
    random = np.random.default_rng(k)
    sizes = random.integers(1, 8 * k + 2, 12)
    bounds = np.append(0, np.cumsum(sizes))
    rows = np.concatenate([np.sort(random.lognormal(0, 1, size)) for size in sizes])[:, None]
    cost = costs.cost_of("mean", rows.max(), None)
    whole = shortest_path.backpointers(
        rows, bounds, 0, len(rows), k, cost, shortest_path.guessed_window(k)
    )
    stops = np.unique([0, *random.integers(0, len(rows), 30), len(rows)]).tolist()
    window, parts = shortest_path.guessed_window(k), []
    for start, stop in itertools.pairwise(stops):
        origin = max(start - 3 * k, 0)
        near = rows[origin : stop + k]
        parts.append(
            shortest_path.advance(
                near, bounds - origin, start - origin, stop - origin, k, cost, window
            )
        )
    assert np.concatenate(parts).tolist() == whole.tolist()
    assert set(bounds) <= set(trace.cuts_before(whole, len(rows), 0, k))


@pytest.mark.parametrize(
    ("rows", "sizes"),
    [
        (2, [2]),
        (5, [5]),
        (9, [3, 3, 3]),
        (11, [3, 5, 3]),
        (13, [3, 3, 4, 3]),
        (17, [3, 3, 5, 3, 3]),
    ],
)
def test_fixed_groups_put_the_remainder_in_the_middle(rows, sizes):
    assert np.diff(trace.fixed_cuts(np.array([0, rows]), 0, rows, 3)).tolist() == sizes


def test_fixed_cuts_of_a_part_are_those_of_the_whole():
    bounds = np.array([0, 2, 19, 20, 21, 50])
    whole = trace.fixed_cuts(bounds, 0, 50, 4)
    for start, stop in itertools.combinations(range(51), 2):
        first, last = np.searchsorted(whole, start, "right") - 1, np.searchsorted(whole, stop)
        assert trace.fixed_cuts(bounds, start, stop, 4).tolist() == whole[first : last + 1].tolist()
