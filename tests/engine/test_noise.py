"""`--noise`: the release is the plain release of the multiplied values."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from factors import SECRET, factor
from hypothesis import given, settings
from hypothesis import strategies as st
from releases import bits, save, stored

from microagg_dist import InputError, microaggregate, run, verify
from microagg_dist.settings.parser import parse_settings

ROWS = 120
NOISE = {"noise": "5%", "noise_key": "id"}


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)


def households(seed):
    """Two rows for each `id`, which agree in everything."""
    random = np.random.default_rng(seed)
    count = ROWS // 2
    table = {name: np.round(random.lognormal(6, 1, count)) for name in ("x", "y")}
    table["x"][random.random(count) < 0.2] = 0
    table["y"][random.random(count) < 0.15] = np.nan
    table["w"] = random.integers(0, 12, count) / 4
    table |= {"id": random.integers(-(2**62), 2**62, count), "key": random.integers(0, 2, count)}
    table |= {"name": np.array([f"H{number}" for number in table["id"]]), "sum": table["x"] + 1}
    rows = random.permutation(ROWS) // 2
    return {name: values[rows] for name, values in table.items()}


def some_of(**options):
    return st.fixed_dictionaries({}, optional=options)


SHARED = some_of(
    k=st.integers(1, 6),
    by=st.just("key"),
    unit=st.just("id"),
    keep=st.just(0),
    digits=st.just(3),
    totals=st.just({"sum": "x+y"}),
    drop=st.just(["id", "name"]),
)
SPREADS = st.sampled_from(["10%", 50])
WAYS = st.one_of(
    some_of(min_spread=SPREADS, p_percent=st.just(10), weight=st.just("w"), border=st.just(420)),
    some_of(min_spread=SPREADS, weight=st.just("w")).flatmap(
        lambda own: st.sampled_from(["zsum", "pca", "path"]).map(lambda way: own | {"joint": way})
    ),
    some_of(
        statistic=st.sampled_from(["median", "max"]),
        method=st.sampled_from(["fixed", "single"]),
        border=st.just(420),
    ),
)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    seed=st.integers(0, 99),
    options=st.tuples(SHARED, WAYS).map(lambda both: both[0] | both[1]),
    noises=st.tuples(st.sampled_from(["5%", "0.1%", "99%"]), st.sampled_from([None, "12.5%"])),
    keys=st.sampled_from([["id"], ["name"], ["name", "key"]]),
    chunk_rows=st.sampled_from([None, 25, 70]),
)
def test_the_release_is_the_plain_release_of_the_multiplied_values(
    tmp_path_factory, seed, options, noises, keys, chunk_rows
):
    folder = tmp_path_factory.mktemp("promise")
    table = households(seed)
    multiplied = dict(table)
    for name, noise in zip("xy", noises, strict=True):
        records = zip(*(table[key] for key in sorted(keys)), strict=True)
        multiplied[name] = table[name] * [factor(name, noise, *r) if noise else 1 for r in records]
    options = options | {"small_strata": "suppress"}
    columns = {"x": {"noise": noises[0]}, "y": {"noise": noises[1]}}
    noisy = options | {"columns": columns, "noise_key": keys}
    source = save(folder / "in.parquet", 50, **table)
    run(source, folder / "out", chunk_rows=chunk_rows, verify=True, **noisy)
    options.pop("drop", None)
    noisy.pop("drop", None)
    plain = microaggregate(pa.table(multiplied), columns=["x", "y"], **options)
    for released in (stored(folder / "out"), microaggregate(pa.table(table), **noisy)):
        for name in ("x", "y", "sum"):
            assert bits(released[name]) == bits(plain[name])


def test_loss_and_risk_are_measured_against_the_true_originals(tmp_path):
    x = np.random.default_rng(0).lognormal(10, 1, 4000)
    source = save(tmp_path / "in.parquet", id=np.arange(len(x)), x=x)
    column = run(source, tmp_path / "out", columns="x", **NOISE).columns["x"]
    released = stored(tmp_path / "out")["x"].to_numpy()
    assert column.sse == pytest.approx(np.square(released - x).sum())
    assert column.sst == pytest.approx(x.var() * len(x))
    assert column.share_within_1pct == np.mean(np.abs(released - x) <= x / 100)
    assert column.total_shift == pytest.approx(abs(released.sum() / x.sum() - 1))


def test_kept_values_and_nulls_are_untouched_and_other_types_are_multiplied():
    table = pa.table(
        {
            "id": range(5),
            "whole": [1000, -9, None, 2000, 3000],
            "money": [Decimal("10.00"), Decimal(-9), None, Decimal(20), Decimal(30)],
            "time": pa.array([1000, 5000, None, 2000, 3000], pa.duration("s")),
        }
    )
    columns = {"whole": {"keep": -9}, "money": {"keep": -9}, "time": {"keep": "5000s"}}
    released = microaggregate(table, 1, columns=columns, keep_type=True, **NOISE)
    released = released.set_column(3, "time", released["time"].cast("int64")).to_pydict()
    for name, kept, unit in (("whole", -9, 1), ("money", -9, Decimal("0.01")), ("time", 5000, 1)):
        a, b, c = (
            round(x * factor(name, "5%", i)) * unit for i, x in ((0, 1e3), (3, 2e3), (4, 3e3))
        )
        assert released[name] == [a, kept, None, b, c]


def test_microaggregate_takes_the_key_as_a_name_an_index_or_a_column():
    frame = pd.DataFrame({"id": [7, 8, 9], "x": [1.0, 2.0, 4.0]})
    expected = [x * factor("x", "5%", id) for id, x in zip(frame["id"], frame["x"], strict=True)]
    assert microaggregate(frame, 1, **NOISE).to_dict("list") == {"id": [7, 8, 9], "x": expected}
    assert microaggregate(frame.set_index("id"), 1, **NOISE)["x"].tolist() == expected
    assert microaggregate(frame, 1, noise="5%", unit="id")["x"].tolist() == expected
    assert microaggregate(frame[["x"]], 1, noise="5%", noise_key=[7, 8, 9]).x.tolist() == expected
    assert microaggregate(frame["x"], 1, noise="5%", noise_key=frame["id"]).tolist() == expected


def test_a_record_has_one_factor_in_a_parquet_file_and_in_a_csv_file(tmp_path):
    (tmp_path / "in.csv").write_text("id,x\n007,100\n8,200\n")
    run(tmp_path / "in.csv", tmp_path / "out", columns="x", k=1, drop="id", **NOISE)
    expected = [100 * factor("x", "5%", "007"), 200 * factor("x", "5%", 8)]
    assert stored(tmp_path / "out").to_pydict() == {"x": expected}
    assert verify(tmp_path / "out", tmp_path / "in.csv").ok


def series(**changes):
    job = {"input": "in", "columns": ["x", "y"], "noise": "5%", "noise_key": ["a", "b"]}
    return parse_settings(job | changes).own_series


def test_the_series_changes_with_the_secret_and_each_noise_setting_and_with_nothing_else(
    monkeypatch,
):
    first = series()
    same = {"columns": ["y", "x"], "noise_key": ["b", "a"], "noise": "5.0 %", "k": 9, "by": "c"}
    assert series(**same, series=first) == first
    others = [series(noise="6%"), series(noise_key="a"), series(columns=["x", "z"])]
    monkeypatch.setenv("MICROAGG_SECRET", SECRET + "!")
    assert len({first, series(), *others}) == 5
    with pytest.raises(InputError, match=f"series is {series()}, not the one.*Restore"):
        series(series=first)
    with pytest.raises(InputError, match=f"first release.*{series()}"):
        series(series="not-pinned-yet")
    assert series(noise=None, noise_key=None) is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_file_wins_over_the_variable_however_it_was_saved(tmp_path, monkeypatch, encoding):
    expected = series()
    monkeypatch.setenv("MICROAGG_SECRET", "another" * 9)
    (tmp_path / "secret").write_bytes(f" {SECRET}\r\n".encode(encoding))
    assert series(secret_file=tmp_path / "secret") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Zq" * 15 + b"x  \n", "fewer than 32"),
        (b"Zq\xff" * 20, "must hold text"),
        (b"Zq" * 40_000, "too large"),
        (None, "cannot be read: No such file"),
    ],
    ids=["short", "binary", "large", "absent"],
)
def test_an_unusable_secret_is_refused_and_not_quoted(tmp_path, content, message):
    path = tmp_path / ("Zq" * 20)
    if content:
        path.write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        series(secret_file=path)
    assert "Zq" not in str(caught.value)


def test_no_secret_is_made_up(monkeypatch):
    monkeypatch.delenv("MICROAGG_SECRET")
    with pytest.raises(InputError, match=r"needs a secret.*--secret-file.*MICROAGG_SECRET"):
        series()


def test_settings_take_no_secret_to_a_worker():
    sent = pickle.dumps(parse_settings({"input": "in", "columns": "x"} | NOISE))
    assert SECRET.encode() not in sent


def test_only_the_same_secret_finds_a_release_up_to_date(tmp_path, monkeypatch):
    source = save(tmp_path / "in.parquet", **households(0))
    job = {"input": source, "output": tmp_path / "out", "columns": "x"} | NOISE
    made = run(**job).series
    (tmp_path / "secret").write_text(SECRET)
    again = run(**job, series=made, secret_file=tmp_path / "secret")
    assert (again.up_to_date, again.series) == (True, made)
    assert run(**job, dry_run=True).series == made
    monkeypatch.setenv("MICROAGG_SECRET", SECRET.upper())
    with pytest.raises(InputError, match="--overwrite"):
        run(**job)
    assert not run(**job, overwrite=True).up_to_date


@pytest.mark.parametrize(
    ("columns", "changes", "message"),
    [
        ({}, {"noise": "100%"}, "above 0 and below 100"),
        ({}, {"noise": "0%"}, "above 0 and below 100"),
        ({}, {"noise": 0.05}, "with its sign"),
        ({}, {"noise_key": None}, "Name it with --noise-key"),
        ({}, {"noise_key": "x"}, "protected, so it cannot be in --noise-key"),
        ({}, {"noise_key": "idd"}, "'idd'"),
        ({}, {"noise": None}, "--noise-key is given, but no column has noise"),
        ({}, {"noise": None, "noise_key": None, "series": "0" * 16}, "--series is given"),
        ({}, {"noise": None, "noise_key": None, "secret_file": "s"}, "--secret-file is given"),
        ({}, {"above": 1}, "gives its factor away"),
        ({}, {"below": "1%"}, "gives its factor away"),
        ({"x": [datetime.date(2026, 1, 1)] * 4}, {}, "holds dates"),
        ({"id": [1, 2, 3, None]}, {}, "'id' is missing on some rows"),
        ({"id": [1, 2, 3, np.nan]}, {}, "'id' is missing on some rows"),
        ({"id": ["a", "b", "c", ""]}, {}, "'id' is missing on some rows"),
        ({"id": [[1]] * 4}, {}, "cannot use 'id'"),
        ({"x": [1, 1, 2, 3], "home": [1, 1, 2, 3]}, {"unit": "home"}, "one unit.*differ in.*'id'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, columns, changes, message):
    source = save(tmp_path / "in.parquet", **{"id": [1, 2, 3, 4], "x": [1, 2, 3, 4]} | columns)
    with pytest.raises(InputError, match=message):
        run(source, tmp_path / "out", columns="x", **NOISE | changes)
    assert not (tmp_path / "out").exists()
