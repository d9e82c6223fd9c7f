"""`--min-spread` and `--p-percent`, against a full search in exact fractions."""

import datetime
from collections import defaultdict
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracles import is_allowed, least_cost_under_rules
from releases import bits, save, stored

from microagg_dist import InputError, microaggregate, run

STEPS = [100, 101, 102, 103, 104, 105, 110, 120, 130]


def released(folder, table, **settings):
    summary = run(save(folder / "in.parquet", **table), folder / "out", columns="x", **settings)
    return stored(folder / "out")["x"], summary


@pytest.mark.parametrize(
    ("values", "rule", "expected"),
    [
        (STEPS, {"min_spread": 4}, [102.5] * 6 + [120] * 3),
        (STEPS, {"min_spread": 10}, [975 / 9] * 9),
        ([5, 5, 5, 5, 6, 9, 9, 9, 12], {"min_spread": 1}, [5.2] * 5 + [9.75] * 4),
        ([*range(10, 90, 10), 1000], {"p_percent": 10}, [30] * 5 + [302.5] * 4),
        ([90, 95, 100, 900, 950, 1000], {"min_spread": "10%"}, [95] * 3 + [950] * 3),
        ([0, 0, 0, 0, 1, 2, 3], {"min_spread": "10%"}, [6 / 7] * 7),
    ],
)
def test_small_cases_give_their_known_groups(tmp_path, values, rule, expected):
    assert released(tmp_path, {"x": values}, **rule)[0].to_pylist() == expected
    assert microaggregate(values, **rule).tolist() == expected


@pytest.mark.parametrize(
    ("values", "rule", "named"),
    [
        (STEPS, {"min_spread": 31}, "--min-spread 31"),
        ([0, 0, 0, 0], {"min_spread": "1%"}, "--min-spread 1%"),
        ([1, 2, 3, 4, 1000], {"p_percent": 10}, "--p-percent 10"),
        ([1, 2, 3, 4, 1000], {"p_percent": 10, "min_spread": 1}, "--p-percent 10"),
    ],
)
def test_a_stratum_that_cannot_meet_a_rule_is_a_small_stratum(tmp_path, values, rule, named):
    with pytest.raises(InputError, match=f"{named}.*--small-strata suppress"):
        released(tmp_path / "a", {"x": values}, **rule)
    assert not (tmp_path / "a/out").exists()
    column, summary = released(tmp_path / "b", {"x": values}, small_strata="suppress", **rule)
    assert column.null_count == len(values) == summary.columns["x"].suppressed_rows
    assert named in summary.warnings[0]


def random_job(seed):
    """Values that are exact in float64, and too far apart to share a cell of the grid."""
    random = np.random.default_rng(seed)
    pick, rows = lambda *items: items[random.integers(len(items))], int(random.integers(1, 130))
    spread = pick(None, 1, 7, 40, "1%", "10%", "35%", "100%")
    p_percent = pick(5, 20, 100) if spread is None or random.random() < 0.3 else None
    values = pick(
        lambda: random.integers(0, 12, rows),
        lambda: random.integers(0, 900, rows),
        lambda: np.floor(random.lognormal(3, 1.2, rows)).clip(0, 999),
        lambda: random.integers(0, 300, rows) * (random.random(rows) < 0.4),
    )().astype(float)
    values -= pick(0, 5, 400) * (p_percent is None)
    if random.random() < 0.3:
        signs = random.choice([1] if p_percent else [1, -1], rows)
        far = signs * random.integers(1, 9, rows) * pick(1e4, 1e12, 2.0**200)
        values = np.where(random.random(rows) < 0.12, far, values)
    elif not str(spread).endswith("%"):
        values += pick(0, 0, 1.7e12)
    values[random.random(rows) < pick(0, 0.1)] = np.nan
    table = {"x": values, "key": random.integers(0, pick(1, 2, 6), rows)}
    table["w"] = random.integers(1, 200, rows) / 8
    settings = {"k": pick(1, 2, 3, 3, 5, 20), "min_spread": spread, "p_percent": p_percent}
    settings |= {"by": "key", "weight": pick(None, "w"), "keep": pick([], [], [0], [0, 3])}
    return table, settings | pick({}, {}, {"above": 8}, {"above": 200, "below": 50})


def strata_of(table, settings):
    above, below, strata = settings.get("above"), settings.get("below"), defaultdict(list)
    for row in np.argsort(table["x"], kind="stable"):
        value = table["x"][row]
        upper, lower = above is not None and value > above, below is not None and value < below
        if (
            not np.isnan(value)
            and value not in settings["keep"]
            and (upper or lower or above is None)
        ):
            strata[table["key"][row], upper].append(row)
    return strata.values()


@pytest.mark.parametrize("seed", range(160))
@pytest.mark.slow
def test_the_groups_meet_the_rules_with_the_least_loss(tmp_path, seed):
    table, settings = random_job(seed)
    chunk_rows = [None, 7, 30][seed % 3] if seed < 60 else None
    column, _ = released(
        tmp_path, table, **settings, small_strata="suppress", chunk_rows=chunk_rows
    )
    rules = [settings[key] for key in ("k", "min_spread", "p_percent")]
    result, alone = column.to_pylist(), set(range(len(column)))
    for rows in strata_of(table, settings):
        alone -= set(rows)
        x = [Fraction(table["x"][row]) for row in rows]
        w = [Fraction(table["w"][row]) if settings["weight"] else 1 for row in rows]
        least, groups = least_cost_under_rules(x, w, *rules), defaultdict(list)
        for row, value, weight in zip(rows, x, w, strict=True):
            groups[result[row]].append((value, weight))
        if least is None:
            assert list(groups) == [None]
            continue
        loss = 0
        for shown, members in groups.items():
            assert is_allowed([value for value, _ in members], *rules)
            mean = sum(v * w for v, w in members) / sum(w for _, w in members)
            assert abs(Fraction(shown) - mean) <= max(abs(v) for v, _ in members) * Fraction(1e-14)
            loss += sum(w * (v - mean) ** 2 for v, w in members)
        assert least <= loss <= least * (1 + Fraction(1e-12))
    for row in alone:
        assert result[row] == table["x"][row] or np.isnan(table["x"][row]) & np.isnan(result[row])


@pytest.mark.parametrize("rule", [{"min_spread": 7}, {"p_percent": 30}])
@pytest.mark.slow
def test_a_far_outlier_does_not_spoil_the_groups_after_it(rule):
    ordinary = np.sort(np.random.default_rng(0).integers(0, 2000, 300)) + 2.0**45
    far = [0.0, 1.0] if "p_percent" in rule else [-3e100, -2e100, -1e100]
    values = np.concatenate([far, ordinary])
    result = microaggregate(values, **rule)
    groups = [[Fraction(x) for x in values[result == shown]] for shown in np.unique(result)][1:]
    loss = sum((x - sum(group) / len(group)) ** 2 for group in groups for x in group)
    rest = [x for group in groups for x in group]
    assert len(rest) > 280
    assert loss == least_cost_under_rules(rest, None, 3, **rule)


@pytest.mark.parametrize(
    "settings",
    [
        {"min_spread": "10%"},
        {"min_spread": 3000, "weight": "w", "by": "key"},
        {"min_spread": "2%", "p_percent": 15, "k": 40, "weight": "w"},
        {"p_percent": 20, "by": "key"},
    ],
)
@pytest.mark.slow
def test_the_bits_are_the_same_for_any_chunks_also_where_a_group_spans_many(tmp_path, settings):
    random, rows = np.random.default_rng(3), 30_000
    values = np.where(
        random.random(rows) < 0.6, random.normal(2e4, 0.3, rows), random.lognormal(9, 1, rows)
    )
    values[0] = 5e7
    table = {"x": values, "w": random.uniform(0.1, 9, rows), "key": random.integers(0, 3, rows)}
    results = [
        released(tmp_path / str(size), table, chunk_rows=size, **settings)
        for size in (rows, 5000, 700)
    ]
    assert bits(results[0][0]) == bits(results[1][0]) == bits(results[2][0])
    sizes = {summary.columns["x"].largest_group for _, summary in results}
    assert len(sizes) == 1
    assert sizes.pop() > (5000 if "min_spread" in settings else 20)


@pytest.mark.parametrize(
    ("file", "name"), [("census", "AGI"), ("eia", "TOTREVENUE"), ("tarragona", "SALES")]
)
@pytest.mark.parametrize("spread", ["5%", "30%", "wide"])
def test_the_grid_costs_less_than_one_percent_on_public_data(shared_data, file, name, spread):
    x = np.sort(pq.read_table(shared_data / f"{file}.parquet")[name].to_numpy().astype(float))
    spread = round(float(x.std())) if spread == "wide" else spread
    sums, squares = (np.append(0, np.cumsum((x - x.mean()) ** power)) for power in (1, 2))
    best = np.append(0, np.full(len(x), np.inf))
    for stop in np.flatnonzero(np.append(x[1:] != x[:-1], True)) + 1:
        start, gap = np.arange(stop), x[stop - 1] - x[:stop]
        larger = np.maximum(abs(x[:stop]), abs(x[stop - 1]))
        needed = larger * float(spread[:-1]) / 100 if isinstance(spread, str) else spread
        cost = squares[stop] - squares[:stop] - (sums[stop] - sums[:stop]) ** 2 / (stop - start)
        allowed = (stop - start >= 3) & (gap > 0) & (gap >= needed)
        best[stop] = (best[:stop] + cost)[allowed].min(initial=np.inf)
    assert 1 - 1e-9 < ((microaggregate(x, min_spread=spread) - x) ** 2).sum() / best[-1] < 1.01


def test_a_spread_is_in_the_columns_own_unit(tmp_path):
    days = [datetime.date(2026, 1, day) for day in (1, 2, 3, 4, 5, 6, 20, 24, 28)]
    column, summary = released(tmp_path / "a", {"x": days}, min_spread="4d")
    assert [day.day for day in column.to_pylist()] == [3] * 6 + [24] * 3
    assert summary.columns["x"].share_within_1pct is None
    cents = pa.array([Decimal(value) / 100 for value in STEPS], pa.decimal128(9, 2))
    column, _ = released(tmp_path / "b", {"x": cents}, min_spread=0.04)
    assert column.to_pylist() == [1.025] * 6 + [1.2] * 3


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        (STEPS, {"min_spread": 0}, "not a positive difference"),
        (STEPS, {"min_spread": "30d"}, "Write it like 500"),
        (STEPS, {"min_spread": "101%"}, "up to 100"),
        (STEPS, {"p_percent": 0}, "above 0"),
        (STEPS, {"p_percent": 10, "statistic": "median"}, "mean only"),
        (STEPS, {"min_spread": 1, "method": "fixed"}, "fixed size"),
        (STEPS, {"p_percent": 1, "joint": "pca"}, "--joint"),
        ([-777, 2, 3], {"p_percent": 10}, "negative value"),
        ([datetime.date(2026, 1, 1)] * 3, {"min_spread": "1%"}, "30d"),
        ([datetime.date(2026, 1, 1)] * 3, {"min_spread": 5}, "30d"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, values, settings, message):
    with pytest.raises(InputError, match=message) as caught:
        released(tmp_path, {"x": values}, **settings)
    assert "777" not in str(caught.value)


def test_a_group_beyond_the_searchs_reach_is_refused_with_a_way_out():
    values = np.append(np.linspace(1, 2, 400_000), 5e6)
    with pytest.raises(InputError, match=r"250,000 others.*--min-spread"):
        microaggregate(values, p_percent=10)
    result = microaggregate(values, p_percent=10, min_spread="1%")
    assert values[result == result[-1]][:-2].sum() >= 5e5


def test_a_spread_so_small_that_every_row_is_a_cell_gives_the_plain_groups():
    random = np.random.default_rng(8)
    values, keys = random.uniform(0, 1e6, 200_000), random.integers(0, 3, 200_000)
    plain = microaggregate(values, by=keys)
    assert np.allclose(microaggregate(values, by=keys, min_spread=1e-7), plain, rtol=1e-14, atol=0)
