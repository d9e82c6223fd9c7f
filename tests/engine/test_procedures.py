"""Tails by rank, single groups, weights of zero, totals, digits, blocks and joint kept values."""

import math
from collections import Counter, defaultdict
from decimal import ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from oracles import STATISTICS, is_allowed, least_cost_under_rules, statistic_of
from releases import bits, save, stored

from microagg_dist import InputError, microaggregate, run, sweep


def released(folder, table, **settings):
    source = save(folder / "in.parquet", 50, **table)
    summary = run(source, folder / "out", **{"columns": "x"} | settings)
    return stored(folder / "out"), summary


@pytest.mark.parametrize(("k", "tail"), [(3, [998] * 5), (8, [996.5] * 8)])
def test_the_top_half_percent_becomes_its_mean(tmp_path, k, tail):
    table, _ = released(tmp_path, {"x": range(1, 1001)}, above="99.5%", method="single", k=k)
    assert table["x"].to_pylist() == [*range(1, 1001 - len(tail)), *tail]


def test_a_row_of_weight_zero_takes_the_nearest_groups_value(tmp_path):
    table = {"x": [10, 20, 30, 1000], "w": [1, 1, 1, 0]}
    assert released(tmp_path / "a", table, weight="w")[0]["x"].to_pylist() == [20] * 4
    with pytest.raises(InputError, match="fewer than k=4 values of a weight above zero"):
        released(tmp_path / "b", table, weight="w", k=4)
    with pytest.raises(InputError, match="fewer than k=3 values of a weight above zero"):
        released(tmp_path / "c", table | {"w": [0] * 4}, weight="w")


def random_job(seed):
    random = np.random.default_rng(seed)
    pick, rows = lambda *items: items[random.integers(len(items))], int(random.integers(1, 150))
    x = random.integers(0, pick(8, 60, 900), rows).astype(float)
    x[random.random(rows) < pick(0, 0.1)] = np.nan
    weights = random.integers(1, 40, rows) / 4 * (random.random(rows) >= pick(0, 0.2, 0.8))
    table = {"x": x, "key": random.integers(0, pick(1, 2, 7), rows), "w": weights}
    tails = pick(
        {},
        {"above": "90%"},
        {"below": "12.5%"},
        {"above": "70%", "below": "20%"},
        {"above": "99.5%", "below": 4},
        {"above": 40, "below": "1%"},
        {"above": 5},
    )
    settings = {"k": pick(1, 3, 3, 6), "by": "key", "weight": pick(None, "w", "w")} | tails
    if len({type(end) for end in tails.values()}) > 1:
        table["w"] = weights + 1
    settings |= {"keep": pick([], [0]), "method": pick("optimal", "optimal", "single")}
    settings |= pick({}, {}, {"min_spread": 2}, {"p_percent": 50})
    if settings["method"] == "single" and not {"min_spread", "p_percent"} & settings.keys():
        statistics = STATISTICS[:3] if "%" in str(tails) else STATISTICS
        settings["statistic"] = "mean" if settings["weight"] else pick(*statistics)
    return table, settings


def tails_of(counted, settings):
    """Tests of whether a value lies in each of one stratum's tails, found from `counted`."""
    above, below, k, n = settings.get("above"), settings.get("below"), settings["k"], len(counted)
    if above is None and below is None:
        return [lambda value: True]
    least = math.inf if above is None else above + 0.5 if isinstance(above, int) else None
    most = -math.inf if below is None else below - 0.5 if isinstance(below, int) else None
    if not counted and None in (least, most):
        return [lambda value: True]
    if least is None:
        least = counted[-min(max(k, math.ceil(n * (1 - Fraction(above[:-1]) / 100))), n)]
    if most is None:
        most = counted[min(max(k, math.ceil(n * Fraction(below[:-1]) / 100)), n) - 1]
    if most >= least:
        return [lambda value: True]
    return [lambda value: value <= most, lambda value: value >= least]


@pytest.mark.parametrize("seed", range(200))
@pytest.mark.slow
def test_any_combination_gives_the_oracles_groups(tmp_path, seed):
    table, settings = random_job(seed)
    chunk_rows = [9, 40][seed % 2] if seed < 70 else None
    release, _ = released(
        tmp_path, table, **settings, small_strata="suppress", chunk_rows=chunk_rows
    )
    x, result, untouched = table["x"], release["x"].to_pylist(), set(range(len(table["x"])))
    weights = table["w"] if settings["weight"] else np.ones(len(x))
    rules = [settings.get(key) for key in ("k", "min_spread", "p_percent")]
    for key in set(table["key"]):
        joins = (table["key"] == key) & ~np.isnan(x) & ~np.isin(x, settings["keep"])
        stratum = sorted(np.flatnonzero(joins), key=x.__getitem__)
        for is_in in tails_of([x[row] for row in stratum if weights[row]], settings):
            tail = [row for row in stratum if is_in(x[row])]
            untouched -= set(tail)
            counted = [row for row in tail if weights[row]]
            members = [(Fraction(x[row]), Fraction(weights[row]), result[row]) for row in counted]
            check_groups(members, rules, settings)
            for row in set(tail) - set(counted):
                nearest = min((abs(x[other] - x[row]) for other in counted), default=None)
                allowed = [result[other] for other in counted if abs(x[other] - x[row]) == nearest]
                assert result[row] in (allowed or [None])
        counted = [row for row in stratum if weights[row]]
        if "%" in str(settings) and untouched.isdisjoint(counted):
            untouched -= set(stratum)  # where the tails hold every weighted row, they hold all
    for row in untouched:
        assert result[row] == x[row] or np.isnan(x[row]) & np.isnan(result[row])


def check_groups(members, rules, settings):
    values, weights = [m[0] for m in members], [m[1] for m in members]
    groups = defaultdict(list)
    for value, weight, shown in members:
        groups[shown].append((value, weight))
    if not members or not is_allowed(values, *rules):
        assert set(groups) <= {None}
        return
    loss = 0
    for shown, group in groups.items():
        own, own_weights = map(list, zip(*group, strict=True))
        centre = statistic_of(own, settings.get("statistic", "mean"), own_weights)
        assert is_allowed(own, *rules)
        assert shown == pytest.approx(centre, rel=1e-14)
        loss += sum(weight * (value - centre) ** 2 for value, weight in group)
    if settings["method"] == "single":
        assert len(groups) == 1
    else:
        assert loss == pytest.approx(least_cost_under_rules(values, weights, *rules), rel=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        {"above": "60%", "below": "5%", "weight": "w", "method": "single"},
        {"above": "50%", "method": "single", "statistic": "median"},
        {"columns": ["x", "y"], "joint": "path", "weight": "w", "keep": 0},
    ],
)
@pytest.mark.slow
def test_the_bits_are_the_same_for_any_chunks(tmp_path, settings):
    random, rows = np.random.default_rng(1), 1200 if "joint" in settings else 20_000
    x, y, w = random.lognormal(5, 1, (3, rows)) * (random.random((3, rows)) < 0.8)
    table = {"x": x, "y": y, "w": w, "key": random.integers(0, 2, rows)}
    sizes = (rows, rows // 17)
    one, other = (
        released(tmp_path / str(n), table, by="key", chunk_rows=n, **settings)[0] for n in sizes
    )
    assert bits(one["x"]) == bits(other["x"])
    assert 1 < len(set(one["x"].filter(x > np.quantile(x, 0.7)).to_pylist())) < rows / 6


@pytest.mark.parametrize(("digits", "decimals"), [(1, None), (3, None), (4, 0)])
def test_digits_round_as_the_decimal_module_does(tmp_path, digits, decimals):
    random = np.random.default_rng(2)
    x = random.normal(0, 1, 300) * 10.0 ** random.integers(-6, 12, 300)
    x[:8] = [0, 999.5, 1000, 125, 135, -2500, 0.001, 99_999]
    table, _ = released(tmp_path, {"x": x}, k=1, digits=digits, decimals=decimals)
    for value, shown in zip(x, table["x"].to_pylist(), strict=True):
        is_fine = decimals is not None and abs(value) < 10**digits
        expected = (
            round(Decimal(value))
            if is_fine
            else Context(digits, ROUND_HALF_EVEN).plus(Decimal(value))
        )
        assert shown == float(expected)


def accounts(rows=60):
    a, b, c = np.random.default_rng(4).integers(0, 1000, (3, rows))
    table = {"a": a, "b-2": pa.array(b, mask=np.arange(rows) == 7), "c": c, "sub": a + b}
    return table | {"all": a + b - c, "key": np.arange(rows) % 2}


@pytest.mark.parametrize(
    "settings",
    [{}, {"keep_type": True}, {"joint": "pca", "small_strata": "suppress", "partition_by": "key"}],
)
def test_totals_add_up_in_the_release(tmp_path, settings):
    totals = {"all": "sub - c", "sub": "a + `b-2`"}
    _, summary = released(tmp_path, accounts(), columns=["a", "b-2"], totals=totals, **settings)
    frame = pd.read_parquet(tmp_path / "out")
    assert frame["sub"].equals((frame["a"] + frame["b-2"]).astype(float))
    assert frame["all"].equals((frame["sub"] - frame["c"]).astype(float))
    assert frame["all"].isna().sum() == 1
    assert stored(tmp_path / "out")["all"].type == (
        "int64" if "keep_type" in settings else "float64"
    )
    assert list(summary.columns) == ["a", "b-2"]


def test_a_total_of_decimals_is_exact(tmp_path):
    cents = pa.array([Decimal(n) / 10 for n in (1, 1, 1)], pa.decimal128(5, 2))
    table = {"x": cents, "y": cents, "z": cents, "t": [0.3] * 3}
    release, _ = released(tmp_path, table, keep_type=True, totals={"t": "x+y+z"})
    assert release["t"].to_pylist() == [Decimal("0.3")] * 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"totals": {"al": "a+c"}}, "no column 'al'"),
        ({"totals": {"all": "a+b-2"}}, "no column 'b'"),
        ({"totals": {"all": "a++c"}}, "backticks"),
        ({"totals": {"all": "sub-c"}}, "No component"),
        ({"totals": {"a": "sub-c"}}, "Leave out its -c"),
        ({"totals": {"all": "a+sub", "sub": "all-c"}}, "its own sum"),
        ({"totals": {"all": "a+c"}, "drop": "c"}, "dropped column 'c'"),
        ({"totals": {"all": "a+c"}, "by": "all"}, "cannot be in --by"),
        ({"above": "10%", "below": "20%"}, "overlap"),
        ({"above": "90%", "statistic": "min"}, "would release the threshold"),
        ({"below": "10%", "statistic": "max"}, "would release the threshold"),
        ({"above": "90%", "below": 20, "weight": "key"}, "both as values"),
        ({"columns": {"a": {"block": "one"}}}, "Add joint"),
        ({"columns": ["a", "c"], "joint": "pca", "method": "single"}, "--method single"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        released(tmp_path, accounts(), **{"columns": "a"} | settings)


def test_each_block_is_a_job_of_its_own(tmp_path):
    table = dict(zip("abcde", np.random.default_rng(6).lognormal(3, 1, (5, 200)), strict=True))
    one, two, alone = {"block": "one"}, {"block": "two", "k": 7}, {"above": "90%"}
    columns = {"a": one, "c": two, "e": alone, "b": one, "d": two}
    whole, _ = released(tmp_path / "all", table, columns=columns, joint="pca")
    for names, own in (("ab", {"joint": "pca"}), ("cd", {"joint": "pca", "k": 7}), ("e", alone)):
        part, _ = released(tmp_path / names, table, columns=list(names), **own)
        assert [bits(whole[name]) for name in names] == [bits(part[name]) for name in names]


def test_kept_values_stay_and_belong_to_the_joint_pattern(tmp_path):
    random = np.random.default_rng(7)
    x, y = random.integers(1, 500, (2, 300)) * (random.random((2, 300)) < 0.7)
    x[:2], y[:2] = -9, [0, 5]  # the one has nothing to protect, and the other no stratum
    columns = {"x": {"keep": [0, -9]}, "y": {"keep": 0}}
    settings = {"columns": columns, "joint": "zsum", "small_strata": "suppress"}
    table, summary = released(tmp_path, {"x": x, "y": y}, **settings)
    rows = list(zip(table["x"].to_pylist(), table["y"].to_pylist(), strict=True))
    assert rows[:2] == [(-9, 0), (None, None)]
    assert [(a == 0, b == 0) for a, b in rows[2:]] == list(zip(x[2:] == 0, y[2:] == 0, strict=True))
    assert min(Counter(rows[2:]).values()) >= 3
    assert sum(a for a, _ in rows[2:]) == pytest.approx(x[2:].sum())
    assert any("a combination of kept values occurs fewer" in text for text in summary.warnings)


def test_a_total_beside_a_job_file_is_added_to_the_files_totals(tmp_path):
    (tmp_path / "job.toml").write_text('columns = ["a"]\ntotals = {sub = "a+`b-2`"}')
    settings = {"columns": None, "config": tmp_path / "job.toml", "totals": {"all": "a+`b-2`-c"}}
    frame = released(tmp_path, accounts(), **settings)[0].to_pandas()
    assert frame["sub"].equals(frame["a"] + frame["b-2"])
    assert frame["all"].equals(frame["a"] + frame["b-2"] - frame["c"])


@pytest.mark.parametrize(("formula", "warned"), [("a+`b-2`-c", False), ("a+`b-2`", True)])
def test_a_formula_that_the_original_does_not_meet_is_warned_of(tmp_path, formula, warned):
    _, summary = released(tmp_path, accounts(), columns="a", totals={"all": formula})
    assert any("names all of its components" in text for text in summary.warnings) == warned


def test_the_median_of_one_group_is_found_however_far_back_it_lies(tmp_path):
    values = np.random.default_rng(9).random(900_001)
    source = save(tmp_path / "in.parquet", 20_000, x=values)
    settings = {"method": "single", "statistic": "median", "chunk_rows": 20_000, "workers": 1}
    run(source, tmp_path / "out", columns="x", **settings)
    assert stored(tmp_path / "out")["x"].unique().to_pylist() == [np.median(values)]


@pytest.mark.parametrize("joint", ["pca", "path"])
def test_a_joint_row_of_weight_zero_gets_the_values_of_its_equal(joint):
    rows = np.random.default_rng(10).normal(size=(60, 2))
    result = microaggregate(np.vstack([rows, rows]), joint=joint, weights=[1] * 60 + [0] * 60)
    assert np.array_equal(result[:60], result[60:])


def test_sweep_refuses_a_columns_own_k(tmp_path):
    with pytest.raises(InputError, match="column 'a' cannot have its own"):
        sweep(save(tmp_path / "in.parquet", **accounts()), columns={"a": {"k": 4}})
