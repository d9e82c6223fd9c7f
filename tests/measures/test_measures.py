"""Linkage and shifts, against a plain full search on the release as a reader finds it."""

import datetime
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import outsider
import pandas as pd
import pytest
from factors import SECRET
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from releases import save, stored

from microagg_dist import InputError, run, sweep
from microagg_dist.measures.linkage import sampled_rows
from microagg_dist.measures.table import MEASURES

CENSUS = ["AGI", "FEDTAX", "PTOTVAL", "TAXINC", "FICA"]
PROCEDURES = [
    {},
    {"min_spread": "20%"},
    {"joint": "zsum"},
    {"joint": "pca", "min_spread": "10%"},
    {"statistic": "median"},
    {"above": "70%", "statistic": "max"},
    {"below": 30, "decimals": -1},
    {"noise": "10%", "noise_key": "home"},
    {"noise": "5%", "noise_key": "home", "min_spread": "10%"},
    {"weight": "w", "digits": 2},
]


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)


def households(seed, has_ties):
    """x and y are a household's, and z a person's. One region is too small for any group."""
    random = np.random.default_rng(seed)
    homes = pd.DataFrame({name: random.lognormal(3, 1.5, 90) for name in "xy"})
    homes["y"] *= random.choice([1, 1, -1], 90)
    homes = (homes / 4).round() * 4 if has_ties else homes
    homes = homes.mask(random.random((90, 2)) < 0.15, 0.0).mask(random.random((90, 2)) < 0.1)
    homes["region"] = ["tiny", "tiny", *random.choice(["north", "south", None], 88)]
    homes["w"] = random.uniform(1, 9, 90)
    people = homes.assign(home=range(90)).iloc[random.integers(0, 90, 160)].reset_index(drop=True)
    people["z"] = random.lognormal(3, 1, 160).round(0 if has_ties else 9)
    return people.assign(sex=random.integers(0, 2, 160), total=people["x"] + people["y"])


def release_of(frame, **options):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(Path(folder, "in.parquet"), row_group_size=50)
        summary = run(Path(folder, "in.parquet"), Path(folder, "out"), **options)
        return summary, stored(Path(folder, "out")).to_pandas()


def near(figure):
    return pytest.approx(figure, rel=1e-7, abs=1e-10)


@pytest.mark.slow
@settings(max_examples=4, phases=[Phase.generate])  # a case is slow to shrink
@pytest.mark.parametrize("procedure", PROCEDURES, ids=lambda own: "+".join(own))
@given(
    seed=st.integers(0, 99),
    has_ties=st.booleans(),
    keep=st.sampled_from([[0], []]),
    by=st.sampled_from([["region"], []]),
    unit=st.sampled_from([None, "home"]),
    known=st.sampled_from([None, ["x", "sex"], ["y", "z", "region"], ["sex"], ["total", "z"]]),
    chunk_rows=st.sampled_from([None, 60]),
)
def test_each_measure_is_that_of_a_full_search(
    procedure, seed, has_ties, keep, by, unit, known, chunk_rows
):
    original = households(seed, has_ties)
    columns = {"x": {}, "y": {}, "z": {} if "joint" in procedure else {"unit": None}}
    if unit and "joint" in procedure:
        del columns["z"]
    options = {"keep": keep, "by": by, "unit": unit, "known": known, "chunk_rows": chunk_rows}
    options |= {"small_strata": "suppress", "compare_by": "sex", "totals": {"total": "x+y"}}
    summary, release = release_of(original, columns=columns, **options, **procedure)

    known = known or [*columns, *by]
    protected = [name for name in known if name in (*columns, "total")]
    others = [name for name in known if name not in protected]
    assert summary.known == known
    assert summary.share_linked == near(
        outsider.share_linked(original, release, protected, others, unit)
    )
    assert summary.share_unique == outsider.share_unique(release, known, unit and original[unit])
    weights = original["w"] if "weight" in procedure else None
    for name, own in summary.columns.items():
        before, after = original[name], release[name]
        assert own.quantile_shift == near(outsider.quantile_shift(before, after, weights))
        assert own.mean_shift == near(outsider.mean_shift(before, after, original["sex"], weights))
        once = original.drop_duplicates(unit).index if unit and name != "z" else original.index
        before, after = before[once], after[once]
        assert own.total_shift == near(outsider.total_shift(before, after, weights))
        grouped = list(columns) if "joint" in procedure else [name]
        suppressed = (original[grouped].notna() & release[grouped].isna()).any(axis=1)[once].sum()
        assert own.suppressed_rows == suppressed
        if not {"above", "below"} & procedure.keys():
            errors = (after - before)[~before.isin(keep)].dropna().abs()
            assert own.share_suppressed == suppressed / (len(errors) + suppressed)
            assert own.share_within_5pct == (errors * 20 <= before[errors.index].abs()).mean()


@pytest.mark.slow
def test_a_large_table_is_sampled_and_has_the_same_figures_in_any_chunks():
    random = np.random.default_rng(0)
    original = pd.DataFrame({name: random.lognormal(8, 1, 12_000).round() for name in "xy"})
    original["town"] = random.integers(0, 300, 12_000)
    original["age"] = random.integers(0, 30, 12_000)
    options = {"columns": ["x", "y"], "min_spread": "3%", "compare_by": "town"}
    options["known"] = ["x", "y", "age"]
    whole, release = release_of(original, **options)
    in_chunks, _ = release_of(original, **options, chunk_rows=2500, workers=2)
    assert in_chunks.columns == whole.columns
    assert in_chunks.share_linked == whole.share_linked
    assert in_chunks.share_unique == whole.share_unique
    records = sampled_rows(12_000)
    assert len(set(records)) == 10_000
    linked = outsider.share_linked(original, release, ["x", "y"], ["age"], records=records)
    assert whole.share_linked == near(linked)
    shift = outsider.mean_shift(original["x"], release["x"], original["town"])
    assert whole.columns["x"].mean_shift == near(shift)


@pytest.mark.parametrize(
    ("joint", "spreads", "unique", "linked"),
    [
        (None, ["none", "10%", "50%"], [99.4, 67.1, 5.3], [99.6, 77.3, 8.5]),
        ("path", ["none", "10%", "30%"], [0, 0, 0], [18.9, 15.8, 7.1]),
    ],
)
def test_the_census_has_its_known_figures(shared_data, joint, spreads, unique, linked):
    options = {"columns": CENSUS, "known": CENSUS, "k": 5, "joint": joint, "min_spread": spreads}
    trials = sweep(shared_data / "census.parquet", **options).trials
    assert [100 * trial.share_unique for trial in trials] == pytest.approx(unique, abs=0.5)
    assert [100 * trial.share_linked for trial in trials] == pytest.approx(linked, abs=0.5)


def test_the_measures_on_request_cost_nothing_until_they_are_asked_for():
    original = households(0, False)
    plain, _ = release_of(original, columns=["x", "z"])
    assert "compare" not in plain.stages
    for measure in MEASURES.values():
        figure = measure.value(plain if measure.of == "table" else plain.columns["x"])
        assert (figure is None) == measure.on_request
    assert "--known measures" in plain.warnings[plain.warning_codes.index("separate_columns")]

    limited, _ = release_of(original, columns=["x", "z"], limits={"quantile_shift": 1})
    warning = limited.warnings[limited.warning_codes.index("separate_columns")]
    assert f"who knows 'x' and 'z' finds {limited.share_linked:.1%} of the records" in warning


def test_a_release_stays_up_to_date_and_is_measured_for_another_outsider(tmp_path):
    source = save(tmp_path / "in.parquet", x=[1, 2, 3, 7, 8, 9], sex=[0, 1, 1, 0, 0, 0])
    assert run(source, tmp_path / "out", columns="x", known="x").share_linked == near(1 / 3)
    again = run(source, tmp_path / "out", columns="x", known=["x", "sex"])
    assert again.up_to_date
    assert (again.share_unique, again.share_linked) == near((1 / 6, 3 / 6))


def test_dates_and_decimals_are_linked_and_a_code_is_no_part_of_a_shift(tmp_path):
    days = [datetime.date(2026, 1, day) for day in (1, 2, 3, 21, 22, 23, 24)]
    amounts = [Decimal(f"{own}.00") for own in (1, 7, 2, 8, 6, 12, -99)]
    source = save(tmp_path / "in.parquet", day=days, amount=amounts)
    columns = {"day": {}, "amount": {"keep": -99, "statistic": "median"}}
    summary = run(source, tmp_path / "out", columns=columns, known=["day", "amount"])
    assert summary.share_unique == near(3 / 7)
    assert summary.columns["day"].quantile_shift is None
    assert summary.columns["amount"].total_shift == near(6 / 36)
    before = pd.Series([1, 2, 6, 7, 8, 12])
    shift = outsider.quantile_shift(before, pd.Series([2, 2, 2, 8, 8, 8]))
    assert summary.columns["amount"].quantile_shift == near(shift)


@pytest.mark.parametrize("values", [[], [None] * 4, [5.0] * 4, [1e-300, 2e-300, 1e150, -1e150]])
def test_a_column_without_rows_values_or_variance_is_measured(tmp_path, values):
    frame = pd.DataFrame({"x": pd.Series(values, dtype=float), "key": 1})
    summary, _ = release_of(frame, columns="x", known="x", compare_by="key")
    assert (summary.share_unique, summary.share_linked) == (0, 0.25 if values else 0)
    assert summary.columns["x"].mean_shift is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": "absent"}, "'absent'"),
        ({"known": "id", "drop": "id"}, "'id' is dropped"),
        ({"known": "id", "drop_others": True}, "'id' is dropped"),
        ({"known": "tags"}, "--known cannot use 'tags'"),
        ({"compare_by": "x"}, "cannot be in --compare-by"),
        ({"limits": {"mean_shift": "5%"}}, "Name their column with --compare-by"),
    ],
)
def test_what_cannot_be_measured_is_refused(tmp_path, options, message):
    source = save(tmp_path / "in.parquet", x=[1, 2, 3], id=[1, 2, 3], tags=[[1], [], [2]])
    with pytest.raises(InputError, match=message):
        run(source, tmp_path / "out", columns="x", **options)
