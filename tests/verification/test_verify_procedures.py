"""Rules on groups, units, tails by rank, totals, digits, blocks and weights of zero."""

import importlib.util
import pickle
import struct
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from releases import save, stored
from seam import watching_tasks

from microagg_dist import run, verify
from microagg_dist.columns.labels import tagged_missing


def generator_of(name):
    """The pipeline's own random jobs, whose releases its tests compare with an exact oracle."""
    path = Path(__file__).parents[1] / "engine" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(f"jobs_of_{name}", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.random_job


GENERATORS = [generator_of("test_rules"), generator_of("test_procedures")]


def passes(folder, table, chunk_rows=None, **settings):
    """The outcomes of both kinds of check."""
    source = save(folder / "in.parquet", 50, **table)
    run(source, folder / "out", **{"columns": "x"} | settings)
    return [verify(folder / "out", given, chunk_rows=chunk_rows) for given in (None, source)]


def in_units(random, table):
    """Each row becomes a household, whose members are scattered."""
    rows = len(table["x"])
    members = random.permutation(np.repeat(np.arange(rows), random.integers(1, 4, rows)))
    return {name: column[members] for name, column in table.items()} | {"home": members}


@pytest.mark.parametrize("seed", range(120))
@pytest.mark.slow
def test_a_release_of_one_column_passes_whatever_its_options(tmp_path, seed):
    table, settings = GENERATORS[seed % 3 > 0](seed)
    random = np.random.default_rng([seed, 1])
    pick = lambda *items: items[random.integers(len(items))]  # noqa: E731
    if random.random() < 0.3:
        table, settings = in_units(random, table), settings | {"unit": "home"}
    if np.nanmax(np.abs(table["x"]), initial=0) < 1000 and random.random() < 0.4:
        kind = pick(pa.float32(), pa.int16(), pa.decimal128(9, 2))
        table["x"] = pa.array(table["x"], from_pandas=True).cast(kind)
    settings |= pick({}, {}, {"digits": 1}, {"digits": 2}, {"decimals": -1})
    settings |= pick({}, {}, {"keep_type": True})
    settings |= pick({}, {}, {"drop": pick(*sorted(table.keys() - {"x"}))})
    if "drop" not in settings and random.random() < 0.15:
        settings["partition_by"] = "key"
    outcomes = passes(tmp_path, table, pick(None, None, 24), small_strata="suppress", **settings)
    assert [outcome.rows for outcome in outcomes] == [len(table["key"])] * 2


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_a_release_of_blocks_and_totals_passes_whatever_its_options(tmp_path, seed):
    random, rows = np.random.default_rng(seed), 120
    pick = lambda *items: items[random.integers(len(items))]  # noqa: E731
    table = {n: random.integers(-3, 400, rows) * (random.random(rows) < 0.8) for n in "xyzabc"}
    table["y"] = np.where(random.random(rows) < 0.05, np.nan, table["y"])
    table |= {"sum": table["x"] + table["a"], "all": table["c"] * 2}
    table |= {"key": random.integers(0, 2, rows), "w": random.integers(0, 4, rows)}
    table = in_units(random, table)
    for name in "xa":
        table[name] = pa.array(table[name], mask=table["home"] % 31 == ord(name) % 31)
    if seed % 3 == 0:
        table["a"] = table["a"].cast(pa.decimal128(22, 2))
    one = {"block": "one", "unit": pick([], ["home"]), "weight": pick(None, "w")}
    two = {"block": "two", "k": pick(2, 5)}
    columns = {
        "x": one | {"keep": pick([], [0], [0, -1]), "digits": pick(None, 1)},
        "a": two | {"keep": pick([], [0])},
        "z": {"above": "80%", "method": pick("single", "optimal")},
        "y": one | {"keep": pick([], [0, 17])},
        "b": two,
    }
    settings = {"joint": pick("zsum", "pca"), "by": pick([], ["key"]), "keep_type": seed % 2 == 0}
    settings |= {"totals": {"sum": pick("x+a", "-x+y+b"), "all": "sum-c+key"}}
    settings |= pick({}, {}, {"drop": ["home", "w"]}, {"partition_by": ["key", "w"]})
    chunk_rows = pick(None, 70)
    outcomes = passes(
        tmp_path, table, chunk_rows, columns=columns, small_strata="suppress", **settings
    )
    for outcome in outcomes:
        assert "'all' equals sum-c+key in every row" in outcome.checks


@pytest.mark.parametrize("settings", [{"min_spread": "50%"}, {"method": "single", "weight": "w"}])
def test_the_mean_of_a_very_large_group_passes(tmp_path, settings):
    random, rows = np.random.default_rng(0), 200_000
    source = save(
        tmp_path / "in.parquet", x=np.sort(random.normal(0.1, 1, rows)), w=random.random(rows)
    )
    summary = run(source, tmp_path / "out", columns="x", **settings)
    assert summary.columns["x"].largest_group > 20_000
    assert verify(tmp_path / "out", source).rows == rows


def test_a_spread_of_dates_or_decimals_is_in_the_columns_own_unit(tmp_path):
    days, cents = np.arange(40, dtype=np.int32), [Decimal(n) / 100 for n in range(40)]
    table = {"x": pa.array(days, pa.date32()), "y": pa.array(cents, pa.decimal128(5, 2))}
    columns = {"x": {"min_spread": "7d"}, "y": {"min_spread": 0.07}}
    checks = passes(tmp_path, table, columns=columns)[1].checks
    assert "the originals in each group of 'x' spread over at least 7d" in checks
    assert "the originals in each group of 'y' spread over at least 0.07" in checks


@pytest.mark.parametrize(
    ("settings", "note", "check"),
    [
        ({"min_spread": "10%"}, "meet --min-spread 10% was not checked", "at least 10%"),
        ({"p_percent": 15}, "meet --p-percent 15 was not checked", "p% rule at 15%"),
        ({"unit": "home", "drop": "home"}, "in rows and not in units", "in at least 3 units"),
        ({"above": "80%"}, "right rows of 'x' was not checked", "--above 80% takes are protected"),
        ({"weight": "w", "drop": "w"}, "weight zero were counted", "of the nearest group"),
        ({"method": "single", "by": "w", "drop": "w"}, "single", "has one released value"),
    ],
)
def test_what_only_the_original_shows_is_noted_without_it(tmp_path, settings, note, check):
    table = {"x": np.arange(60.0), "home": np.arange(60), "w": np.arange(60) % 3}
    alone, beside = passes(tmp_path, table, **settings)
    assert note in " ".join(alone.notes) and check not in " ".join(alone.checks)
    assert check in " ".join(beside.checks) and note not in " ".join(beside.notes)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_k_below_three_is_remarked_on(tmp_path, k):
    for outcome in passes(tmp_path, {"x": np.arange(9.0)}, k=k):
        assert [f"k = {k} for 'x'" in note for note in outcome.notes] == [True] * (k < 3)


@pytest.mark.parametrize("settings", [{"by": "y"}, {"columns": ["x", "y"], "joint": "zsum"}])
def test_each_tagged_missing_value_is_a_stratum_or_a_pattern_of_its_own(tmp_path, settings):
    tags = np.array([tagged_missing(letter) for letter in "ababababc"])
    table = {"x": np.arange(9.0), "y": tags}
    assert passes(tmp_path, table, small_strata="suppress", **settings)[1].rows == 9
    assert stored(tmp_path / "out")["x"].to_pylist() == [3, 4] * 4 + [None]


def households(rows=300):
    """Incomes whose digits can be looked for."""
    random = np.random.default_rng(0)
    table = {"x": 77_700_000 + random.permutation(rows) * 1.0, "w": random.integers(0, 4, rows)}
    return in_units(random, table | {"key": random.integers(0, 2, rows)})


EVERY_STEP = {"unit": "home", "by": "key", "weight": "w", "above": "80%", "below": "10%"}


def test_no_task_returns_a_threshold_and_no_message_holds_one(tmp_path):
    table = households()
    source = save(tmp_path / "in.parquet", 50, **table)
    run(source, tmp_path / "out", columns="x", **EVERY_STEP)
    with watching_tasks() as tasks:
        outcome = verify(tmp_path / "out", source, chunk_rows=60)
    told = pickle.dumps([outcome, *(task.result for task in tasks)])
    assert b"7770" not in told
    for value in table["x"]:
        # The outer bytes are left out, as a sort key changes the sign bit.
        assert not any(struct.pack(order, value)[1:-1] in told for order in ("<d", ">d"))


def test_units_and_ranks_are_checked_on_a_cluster_and_leave_no_scratch(tmp_path):
    from distributed import Client

    source = save(tmp_path / "in.parquet", 50, **households())
    run(source, tmp_path / "out", columns="x", min_spread=5, **EVERY_STEP)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **loopback):
        for given in (None, source):
            outcome = verify(tmp_path / "out", given, work_dir=tmp_path / "work", chunk_rows=200)
            assert "the rows of each unit" in " ".join(outcome.checks)
    assert not (tmp_path / "work").exists()


@pytest.mark.parametrize("name", ["in.dta", "in.sav"])
def test_declared_missing_codes_of_an_original_are_left_alone(tmp_path, name):
    pyreadstat, pd = pytest.importorskip("pyreadstat"), pytest.importorskip("pandas")
    if name == "in.dta":
        frame = pd.DataFrame({"x": [*map(float, range(9)), "a", "b"]})
        pyreadstat.write_dta(frame, tmp_path / name, missing_user_values={"x": ["a", "b"]})
    else:
        frame = pd.DataFrame({"x": [*map(float, range(9)), 98.0, 99.0]})
        pyreadstat.write_sav(frame, tmp_path / name, missing_ranges={"x": [98, 99]})
    summary = run(tmp_path / name, tmp_path / "out", columns="x", above="50%")
    assert summary.columns["x"].protected_rows == 5
    assert [verify(tmp_path / "out", given).rows for given in (None, tmp_path / name)] == [11, 11]
