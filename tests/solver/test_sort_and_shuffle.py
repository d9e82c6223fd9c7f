import numpy as np
import oracles
import pytest

from microagg_dist.solver import hashing, shuffle
from microagg_dist.solver.sort import sort_records, sorted_rows


@pytest.mark.parametrize("shape", oracles.SHAPES)
@pytest.mark.parametrize("count", [0, 1, 25, 3000, 70_000])
def test_the_order_is_that_of_numpys_stable_sort(shape, count):
    values = oracles.awkward_values(np.random.default_rng(count), shape, count)
    for arranged in (values, np.sort(values), np.sort(values)[::-1]):
        records = arranged[:, None].copy()
        result = sort_records(records, 1)
        assert np.array_equal(result.order, np.argsort(arranged, kind="stable"))
        assert np.array_equal(sorted_rows(records, result, 0)[:, 0], np.sort(values))


def test_keys_of_several_words_sort_word_by_word():
    random = np.random.default_rng(0)
    records = random.integers(-3, 4, (5000, 4)).astype(float)
    result = sort_records(records, 3)
    expected = np.lexsort(records.T[2::-1])
    assert np.array_equal(result.order, expected)
    assert np.array_equal(sorted_rows(records, result, 2), records[expected, 2:])
    firsts = np.unique(records[expected, :2], axis=0, return_index=True)[1]
    assert np.array_equal(result.starts, firsts)


@pytest.mark.parametrize("splitter_count", [0, 1, 7, 8, 300])
@pytest.mark.parametrize("key_words", [1, 3])
@pytest.mark.slow
def test_a_partition_id_counts_the_splitters_at_or_before_the_row(splitter_count, key_words):
    random = np.random.default_rng(splitter_count)
    records = random.integers(-2, 3, (900, key_words)).astype(float)
    keys = [(*key, 100.0 + row) for row, key in enumerate(records.tolist())]
    chosen = sorted(keys[row] for row in random.choice(900, splitter_count, replace=False))
    records[::9, -1] = np.nan
    ids = shuffle.partition_ids(records, 100, np.array(chosen).reshape(-1, key_words + 1))
    expected = np.array([sum(splitter <= key for splitter in chosen) for key in keys])
    expected[::9] = splitter_count + 1
    assert np.array_equal(ids, expected)

    shards, counts = shuffle.split(records, ids, splitter_count + 1)
    records[::9] = np.nan
    restored = shuffle.unsplit(shards, ids, np.cumsum(counts) - counts)
    assert np.array_equal(restored, records, equal_nan=True)


@pytest.mark.parametrize("shape", oracles.SHAPES)
@pytest.mark.parametrize("splitter_count", [1, 2, 23, 255, 256, 3000])
def test_partition_ids_hold_however_the_splitters_crowd(shape, splitter_count):
    random = np.random.default_rng(splitter_count)
    values = oracles.awkward_values(random, shape, 5000) + 0.0
    order = np.argsort(values, kind="stable")
    ranks = np.sort(random.choice(5000, splitter_count, replace=False))
    splitters = np.column_stack([values[order[ranks]], order[ranks]])
    ids = shuffle.partition_ids(values[:, None].copy(), 0, splitters)
    assert np.array_equal(ids[order], np.searchsorted(ranks, np.arange(5000), "right"))


def test_the_sample_does_not_depend_on_where_the_rows_are_cut():
    whole = hashing.sample_rows(0, 7000, 7)
    parts = [hashing.sample_rows(*span, 7) for span in ((0, 3), (3, 4001), (4001, 7000))]
    assert np.array_equal(np.concatenate(parts), whole)
    assert np.array_equal(whole // 7, np.arange(1000))
    assert np.bincount(whole % 7).min() > 100  # so that periodic data cannot hide from it
