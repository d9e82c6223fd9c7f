"""`--border`, against a full search in exact fractions on each side."""

import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from oracles import least_cost_under_rules
from releases import bits, save, stored

from microagg_dist import InputError, microaggregate, run


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_each_side_has_its_least_loss_and_keeps_its_rows(tmp_path, seed):
    random = np.random.default_rng(seed)
    rows = int(random.integers(30, 90))
    x = random.integers(-20, 200, rows).astype(float)
    table = {
        "x": x,
        "key": random.integers(0, 1 + seed % 2, rows),
        "w": random.integers(1, 9, rows),
    }
    borders = sorted({float(x[0]), *random.integers(0, 360, seed % 3) / 2})
    rules = [{}, {"min_spread": 15}, {"min_spread": "20%"}, {"min_spread": 3}][seed // 2 % 4]
    settings = {"k": 3, "by": "key", "border": borders, "small_strata": "suppress"} | rules
    settings["weight"] = "w" if seed >= 8 else None
    source = save(tmp_path / "in.parquet", 20, **table)
    run(source, tmp_path / "out", columns="x", chunk_rows=16, verify=True, **settings)
    column = stored(tmp_path / "out")["x"]
    assert bits(column) == bits(microaggregate(pa.table(table), columns="x", **settings)["x"])
    released = column.to_numpy()
    weights = table["w"] if settings["weight"] else np.ones(rows, int)
    sides = np.searchsorted(borders, x, "right")
    for key, side in set(zip(table["key"], sides, strict=True)):
        own = np.flatnonzero((table["key"] == key) & (sides == side))
        own = own[np.argsort(x[own], kind="stable")]
        least = least_cost_under_rules(x[own].tolist(), weights[own].tolist(), 3, **rules)
        if least is None:
            assert np.isnan(released[own]).all()
            continue
        assert (np.searchsorted(borders, released[own], "right") == side).all()
        loss = sum(int(weights[i]) * (Fraction(x[i]) - Fraction(released[i])) ** 2 for i in own)
        assert float(loss) == pytest.approx(float(least), rel=1e-9, abs=1e-12)


def test_a_value_at_the_border_belongs_above_it():
    values = [1, 2, 3, 4, 5, 100, 101, 102]
    assert microaggregate(values).tolist() == [3] * 5 + [101] * 3
    assert microaggregate(values, border=4).tolist() == [2] * 3 + [62.4] * 5


@pytest.mark.parametrize(
    ("values", "settings", "expected"),
    [
        ([995, 996, 997, 1000, 1001, 1002], {"border": 1000, "digits": 2}, [990, 1000]),
        ([9.7, 9.8, 9.9, 10, 10, 10], {"border": 10, "decimals": 0}, [9, 10]),
        ([1, 2, 3, 1210, 1220, 1230], {"border": 1205, "decimals": -2}, [0, 1300]),
        ([-1, -1, -2, 0, 0, 0], {"border": 0, "decimals": -1}, [-10, 0]),
        (
            [1, 2, 3, 1210, 1220, 1230],
            {"border": 1205, "decimals": -2, "statistic": "median"},
            [0, 1300],
        ),
    ],
)
def test_rounding_takes_no_value_across_a_border(tmp_path, values, settings, expected):
    source = save(tmp_path / "in.parquet", x=values)
    run(source, tmp_path / "out", columns="x", verify=True, **settings)
    assert stored(tmp_path / "out")["x"].to_pylist() == np.repeat(expected, 3).tolist()


@pytest.mark.parametrize(
    ("values", "border"),
    [
        (pa.array([0.5, 0.6, 0.7, 0.7, 0.9], pa.float32()), 0.7),
        (pa.array(map(Decimal, ["10.08", "10.09", "10.10", "10.10", "10.10"])), "10.1"),
        (pa.array([datetime.date(2026, 1, day) for day in (1, 3, 4, 4, 30)]), "2026-01-04"),
    ],
    ids=["float32", "decimal", "date"],
)
def test_a_border_is_compared_in_the_columns_own_type(tmp_path, values, border):
    source = save(tmp_path / "in.parquet", x=values)
    run(source, tmp_path / "out", columns="x", k=2, border=border, method="single", verify=True)
    released = stored(tmp_path / "out")["x"].to_pylist()
    assert released[0] == released[1] < released[2] == released[3] == released[4]


def test_a_border_divides_a_tail_and_leaves_kept_values_alone():
    values = [1, 5, 11, 12, 13, 20, 21, 22, 23]
    released = microaggregate(values, above=10, keep=20, border=[3, 15], method="single")
    assert released.tolist() == [1, 5, 12, 12, 12, 20, 22, 22, 22]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"border": 2}, "1 stratum has fewer than k=3 values.*side of --border.*move a border"),
        ({"border": "5%"}, "--border '5%' is not a value"),
        ({"border": 4, "joint": "path"}, "--border.*cannot be combined with --joint"),
        ({"border": 4, "above": "50%"}, "tail by rank"),
        ({"border": [4, 7], "decimals": -1}, "no value lies between two of its borders"),
    ],
)
def test_what_cannot_be_honoured_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        microaggregate(np.arange(1, 10), **settings)
