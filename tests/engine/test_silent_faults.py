"""Inputs whose release would mislead or reveal without a word."""

import math
import tracemalloc
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from releases import save, stored

from microagg_dist import InputError, microaggregate, run


def released(tmp_path, table, **settings):
    source = save(tmp_path / "in.parquet", **table)
    summary = run(source, tmp_path / "out", **{"columns": ["x"]} | settings)
    return stored(tmp_path / "out"), " ".join(summary.warnings)


@pytest.mark.parametrize("kind", [pa.float64(), pa.int16(), pa.decimal128(20, 8)])
def test_a_mean_that_equals_a_kept_value_is_warned_of(tmp_path, kind):
    values = pa.array([-9, -9, -9, -12, -10, -5, 20, 30, 40]).cast(pa.int16()).cast(kind)
    table, warnings = released(tmp_path, {"x": values}, keep=[-9])
    assert table["x"].to_pylist() == [-9] * 6 + [30] * 3
    assert "3 protected rows are released as a value that is also given with --keep" in warnings


def test_a_mean_that_is_rounded_to_a_kept_value_is_warned_of(tmp_path):
    values = [0, 0, 0, 0.1, 0.2, 0.4, 7, 8, 9]
    assert "--keep" in released(tmp_path / "a", {"x": values}, keep=[0], decimals=0)[1]
    assert not released(tmp_path / "b", {"x": values}, keep=[0])[1]


def test_a_suppressed_joint_row_is_null_where_it_was_nan(tmp_path):
    columns = {"x": [1.0, 2, 3, math.nan, *[math.nan] * 3], "y": [1.0, 2, 3, 4, *[None] * 3]}
    settings = {"joint": "pca", "small_strata": "suppress"}
    table, _ = released(tmp_path, columns, columns=["x", "y"], **settings)
    for result in (table, microaggregate(pa.table(columns), **settings)):
        assert result.slice(3, 1).to_pylist() == [{"x": None, "y": None}]
        assert all(map(math.isnan, result["x"].to_pylist()[4:]))  # nothing to protect, so untouched


@pytest.mark.parametrize("chunk_rows", [12, 1000])
def test_a_member_with_nearly_all_the_weight_is_warned_of(tmp_path, chunk_rows):
    values = np.tile([30000.0, 41234, 52000], 20) + np.repeat(np.arange(20) * 1e6, 3)
    weights = np.tile([1, 5000, 1, 1, 30, 1], 10)
    table = {"x": values, "w": weights}
    _, warnings = released(tmp_path, table, weight="w", chunk_rows=chunk_rows)
    assert "in 10 of the groups, one member has 95% of the weight or more" in warnings
    assert "41" not in warnings


@pytest.mark.parametrize(("text", "loses"), [("1.234567890123456789", True), ("1234.5", False)])
def test_a_decimal_that_loses_digits_is_warned_of(tmp_path, text, loses):
    values = pa.array([Decimal(text)] * 3, pa.decimal128(38, 18))
    table, warnings = released(tmp_path, {"x": values}, keep_type=True)
    assert (table["x"].to_pylist() != values.to_pylist()) == loses
    assert ("rounds their last digits" in warnings) == loses


def test_long_labels_of_a_category_are_not_repeated_in_memory():
    rows, labels = 20_000, pa.array([letter * 50_000 for letter in "abc"])
    codes = np.arange(rows, dtype=np.int32) % 3
    by, values = pa.DictionaryArray.from_arrays(codes, labels), np.arange(rows) ** 1.5
    expected = microaggregate(values, by=codes)
    tracemalloc.start()
    result = microaggregate(values, by=by)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(result, expected)
    assert peak < rows * 50_000 / 10


@pytest.mark.parametrize("chunk_rows", [12, 17, 1000])
def test_small_strata_are_counted_and_refused_before_any_group_is_made(tmp_path, chunk_rows):
    sizes = np.random.default_rng(1).choice([1, 2, 3, 5, 40], 60)
    keys = np.repeat(np.arange(60), sizes)
    source = save(tmp_path / "in.parquet", x=np.arange(len(keys)) * 1.0, key=keys)
    with pytest.raises(InputError, match=f"{(sizes < 3).sum()} strata have fewer than k=3"):
        run(source, tmp_path / "out", columns="x", by="key", chunk_rows=chunk_rows)


def test_missing_values_with_different_tags_are_different_strata():
    tags = np.array([ord(letter) for letter in "abababab"], np.uint64)
    by = (np.full(8, np.nan).view(np.uint64) | tags << np.uint64(32)).view(np.float64)
    assert microaggregate(np.arange(8.0), 4, by=by).tolist() == [3, 4] * 4
