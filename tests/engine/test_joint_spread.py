"""`--joint` with `--min-spread`: k records in each combination, and a spread for each value."""

import datetime
from collections import Counter, defaultdict
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from oracles import is_allowed, least_cost_under_rules
from releases import bits, save, stored

from microagg_dist import InputError, microaggregate, run, sweep, verify

NAMES = ["a", "b", "c"]


def amounts(seed, rows):
    random = np.random.default_rng(seed)
    size = random.lognormal(5, 0.8, rows)
    table = {name: np.ceil(size * random.lognormal(0, 0.4, rows)) for name in NAMES}
    return table | {"key": random.integers(0, 3, rows), "w": random.integers(1, 9, rows) / 2}


def behind_each_value(table, released, name, by):
    originals = defaultdict(list)
    for row, value in enumerate(released[name].to_pylist()):
        if value is not None and value > 0:
            originals[table["key"][row] if by else 0, value].append(Fraction(table[name][row]))
    return [sorted(group) for group in originals.values()]


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
def test_both_promises_hold_with_the_same_bits_for_any_chunking(tmp_path, seed):
    table = amounts(seed, 400)
    random = np.random.default_rng(seed)
    table["a"][random.random(400) < 0.3 * (seed % 2)] = 0
    table["b"][random.random(400) < 0.05 * (seed % 4)] = np.nan
    table["w"][random.random(400) < 0.05 * (seed == 8)] = 0
    spreads = {"a": "20%", "b": 40, "c": [None, "10%"][seed % 2]}
    settings = {
        "columns": {name: {"min_spread": spread} for name, spread in spreads.items()},
        "joint": ["zsum", "pca", "path"][seed % 3],
        "k": 4,
        "by": "key" if seed > 3 else None,
        "weight": "w" if seed > 5 else None,
        "keep": 0,
        "small_strata": "suppress",
    }
    source = save(tmp_path / "in.parquet", 150, **table)
    run(source, tmp_path / "out", chunk_rows=[17, 90][seed % 2], **settings)
    released = stored(tmp_path / "out")
    whole = microaggregate(pa.table(table), **settings)
    assert all(bits(released[name]) == bits(whole[name]) for name in NAMES)
    combinations = Counter(zip(*(bits(released[name]) for name in NAMES), strict=True))
    assert min(count for values, count in combinations.items() if any(values)) >= 4
    for name, spread in spreads.items():
        groups = behind_each_value(table, released, name, settings["by"])
        assert len(groups) > 3
        assert all(is_allowed(group, 4, spread) for group in groups)
    assert verify(tmp_path / "out", source).ok


@pytest.mark.parametrize("seed", range(3))
def test_the_means_are_grouped_with_the_least_loss(seed):
    table = pa.table(amounts(seed, 60)).select(NAMES)
    joint = microaggregate(table, 3, joint="path")
    spread = microaggregate(table, 3, joint="path", min_spread="15%")
    for name in NAMES:
        means, sizes = np.unique(joint[name], return_counts=True)
        least = least_cost_under_rules(means.tolist(), sizes.tolist(), 1, "15%")
        loss = np.square(np.subtract(joint[name], spread[name])).sum()
        assert loss == pytest.approx(float(least), rel=1e-9)


def test_a_group_that_one_column_cannot_protect_is_null_and_no_other_column_counts_on_it(tmp_path):
    # Only the last three rows have an `a`, so it has one mean. Without them, b spans 10 to 30.
    table = {"a": [0.0] * 6 + [5.0, 6.0, 7.0], "b": [10.0] * 3 + [30.0] * 3 + [31.0] * 3}
    table = {name: values * 2 for name, values in table.items()} | {"key": [0] * 9 + [1] * 9}
    table["b"][12:15] = [11.0] * 3  # here b has its spread only with the rows that are lost
    source = save(tmp_path / "in.parquet", **table)
    settings = {"columns": ["a", "b"], "joint": "zsum", "min_spread": 5, "keep": 0, "by": "key"}
    with pytest.raises(InputError, match=r"'a'.* in 2 of the strata.*--min-spread 5.*suppress"):
        run(source, tmp_path / "out", **settings)
    summary = run(source, tmp_path / "out", small_strata="suppress", **settings)
    released = stored(tmp_path / "out").to_pydict()
    assert released["a"] == [0] * 6 + [None] * 12
    assert released["b"] == [20] * 6 + [None] * 12
    assert summary.columns["b"].suppressed_rows == 12
    assert any("(strata: 3; suppressed rows: 12)" in text for text in summary.warnings)
    assert verify(tmp_path / "out", source).ok


def test_each_column_has_its_spread_in_its_own_unit_and_is_rounded_last():
    days = [datetime.date(2026, 1, day) for day in (1, 2, 3, 4, 5, 6, 21, 22, 23, 27, 28, 29)]
    cents = [Decimal(value) / 100 for value in (1, 2, 3, 4, 5, 6, 21, 22, 23, 27, 28, 30)]
    columns = {"day": {"min_spread": "3d"}, "sum": {"min_spread": 0.05, "keep_type": True}}
    released = microaggregate(pa.table({"day": days, "sum": cents}), joint="zsum", columns=columns)
    assert [day.day for day in released["day"].to_pylist()] == [3] * 6 + [25] * 6  # half to even
    assert released["sum"].to_pylist() == [Decimal("0.14")] * 12


def test_a_sweep_finds_the_figures_of_a_run(tmp_path):
    source = save(tmp_path / "in.parquet", **amounts(1, 300))
    settings = {"columns": NAMES, "joint": "path", "k": 3}
    points = sweep(source, min_spread=["10%", "30%"], **settings).columns
    summary = run(source, tmp_path / "out", min_spread="30%", **settings)
    for name in NAMES:
        assert points[name][0].sse < points[name][1].sse == summary.columns[name].sse
