import itertools
import tracemalloc

import numpy as np
import pyarrow.parquet as pq
import pytest

from jobs.mdav import information_loss, mdav
from microagg_dist.solver.local_search import order_tiles, tile_bytes, tile_rows
from microagg_dist.solver.shortest_path import joint_cuts

MDAV_LOSS = {
    "tarragona": {3: 16.933, 5: 22.462, 10: 33.193},
    "census": {3: 5.692, 5: 9.088, 10: 14.156},
    "eia": {3: 0.483, 5: 1.667, 10: 3.840},
}
CASC_CASES = [(name, k, loss) for name, row in MDAV_LOSS.items() for k, loss in row.items()]


def standardised(table):
    spread = table.std(axis=0)
    return np.ascontiguousarray((table - table.mean(axis=0)) / np.where(spread > 0, spread, 1))


def read(folder, name, columns=None):
    table = pq.read_table(folder / f"{name}.parquet", columns=columns)
    if name == "eia":
        first = table.column_names.index("RESREVENUE")
        table = table.select(["UTILITYID", *table.column_names[first : first + 10]])
    return standardised(np.column_stack([column.to_numpy() for column in table]).astype(float))


def path_labels(z, k, weights=None):
    bounds = np.array([0, len(z)])
    order = order_tiles(z, weights, bounds, k)
    assert np.array_equal(np.sort(order), np.arange(len(z)))
    cuts = joint_cuts(z[order], None if weights is None else weights[order], bounds, k)
    labels = np.empty(len(z), np.int64)
    labels[order] = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    return labels


def share_of_mdav_loss(z, k):
    return information_loss(z, path_labels(z, k)) / information_loss(z, mdav(z, k))


def weighted_sse(z, weights, labels):
    sums = np.column_stack([np.bincount(labels, weights * column) for column in z.T])
    means = sums / np.bincount(labels, weights)[:, None]
    return weights @ ((z - means[labels]) ** 2).sum(axis=1)


@pytest.mark.parametrize(("name", "k", "loss"), CASC_CASES)
def test_mdav_loses_what_the_literature_reports(shared_data, name, k, loss):
    z = read(shared_data, name)
    assert information_loss(z, mdav(z, k)) == pytest.approx(loss, abs=0.001)


@pytest.mark.parametrize("rows", [4, 7, 8, 11, 12, 13, 50])
def test_mdav_groups_hold_k_to_2k_minus_1_rows(rows):
    sizes = np.bincount(mdav(np.random.default_rng(rows).normal(size=(rows, 3)), 4))
    assert 4 <= sizes.min() <= sizes.max() <= 7


@pytest.mark.parametrize(("name", "k", "loss"), CASC_CASES)
@pytest.mark.slow
def test_path_loses_5_percent_less_than_mdav_on_the_casc_sets(shared_data, name, k, loss):
    z = read(shared_data, name)
    assert information_loss(z, path_labels(z, k)) <= 0.95 * loss


@pytest.mark.parametrize("k", [3, 5, 10])
@pytest.mark.slow
def test_path_loses_15_percent_less_than_mdav_on_a_survey_with_discrete_columns(shared_data, k):
    z = read(shared_data, "household", ["age", "sex", "urbrur", "water", "relat", "income"])
    assert share_of_mdav_loss(z, k) <= 0.85


@pytest.mark.parametrize(("columns", "k"), [(1, 3), (2, 2), (5, 40), (3, 500), (200, 3)])
@pytest.mark.slow
def test_path_loses_less_than_mdav_at_any_width_and_k(columns, k):
    rows = max(600, 5 * k)
    z = standardised(np.random.default_rng(k).lognormal(size=(rows, columns)))
    assert share_of_mdav_loss(z, k) < 1


def test_path_loses_less_than_mdav_when_most_rows_are_copies_and_a_column_is_constant():
    rng = np.random.default_rng(1)
    table = rng.lognormal(size=(3000, 4)) * (rng.random((3000, 1)) < 0.1)
    table[:, 2] = 0
    assert share_of_mdav_loss(standardised(table), 4) < 0.95


def test_rows_that_each_occur_k_times_lose_nothing():
    rng = np.random.default_rng(2)
    z = rng.permutation(np.repeat(rng.normal(size=(60, 3)), rng.integers(5, 30, 60), axis=0))
    assert information_loss(z, path_labels(z, 5)) < 1e-20


def test_equal_rows_are_ordered_without_fuss():
    assert np.bincount(path_labels(np.zeros((20_000, 3)), 3)).min() >= 3


def test_small_tiles_nearly_always_get_their_best_partition():
    rng = np.random.default_rng(3)
    halves = [part for size in (3, 4) for part in itertools.combinations(range(8), size)]
    partitions = [np.isin(np.arange(8), part).astype(int) for part in halves]
    found = 0
    for _ in range(40):
        z, weights = rng.normal(size=(8, 3)), rng.uniform(1, 5, 8)
        best = min(weighted_sse(z, weights, labels) for labels in partitions)
        found += weighted_sse(z, weights, path_labels(z, 3, weights)) <= best * (1 + 1e-9)
    assert found >= 36


def test_weights_steer_the_groups():
    rng = np.random.default_rng(4)
    z, weights = rng.normal(size=(900, 3)), rng.lognormal(sigma=2, size=900)
    heeded = weighted_sse(z, weights, path_labels(z, 3, weights))
    assert heeded < 0.8 * weighted_sse(z, weights, path_labels(z, 3))


def test_weights_of_wildly_different_sizes_still_give_a_permutation():
    rng = np.random.default_rng(5)
    z, weights = rng.normal(size=(300, 2)), 10.0 ** rng.uniform(-200, 200, 300)
    assert sorted(order_tiles(z, weights, np.array([0, 300]), 3)) == list(range(300))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("k", [1, 2, 3, 7])
def test_a_tile_is_ordered_the_same_alone_as_among_others(k, weighted):
    rng = np.random.default_rng(k)
    bounds = np.cumsum([0, 0, 1, 150, 0, *rng.integers(1, 30, 60), 0])
    z = rng.normal(size=(bounds[-1], 3)).round(1)
    weights = rng.lognormal(size=len(z)) if weighted else None
    together = order_tiles(z, weights, bounds, k)
    for start, stop in itertools.pairwise(bounds):
        own = weights[start:stop] if weighted else None
        alone = order_tiles(z[start:stop], own, np.array([0, stop - start]), k)
        assert sorted(alone) == list(range(stop - start))
        assert np.array_equal(together[start:stop], start + alone)


@pytest.mark.parametrize("columns", [1, 5, 200, 10**7])
@pytest.mark.parametrize("k", [1, 3, 1000, 10**6])
def test_a_tile_has_room_for_many_groups(k, columns):
    assert tile_rows(k, columns) >= 8 * k


@pytest.mark.parametrize(("k", "columns"), [(2, 1), (3, 5), (10, 200)])
def test_a_full_tile_fits_in_the_memory_claimed(k, columns):
    rows = tile_rows(k, columns)
    z, weights = np.zeros((rows, columns)), np.ones(rows)
    order_tiles(z[:99], weights[:99], np.array([0, 99]), k)  # compiling takes memory too
    tracemalloc.start()
    try:
        order_tiles(z, weights, np.array([0, rows]), k)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert tile_bytes(k, columns) / 3 < peak <= tile_bytes(k, columns)
