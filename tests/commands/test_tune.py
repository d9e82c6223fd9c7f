"""`tune` finds settings that `run` then passes, and never weaker ones than it was given."""

import datetime
import json

import numpy as np
import pytest
from factors import SECRET
from releases import microagg, save
from seam import watching_tasks

from microagg_dist import InputError, LimitError, run, tune

CENSUS = ["AGI", "FEDTAX", "PTOTVAL", "TAXINC", "FICA"]


@pytest.fixture
def source(tmp_path):
    random = np.random.default_rng(0)
    size = random.lognormal(8, 1, 400)
    start = datetime.date(2020, 1, 1)
    return save(
        tmp_path / "in.parquet",
        x=size * random.lognormal(0, 0.3, 400),
        y=size * random.lognormal(0, 0.3, 400),
        day=[start + datetime.timedelta(int(days)) for days in random.integers(0, 900, 400)],
        id=np.arange(400),
        town=np.minimum(np.arange(400) // 8, 5),
    )


@pytest.mark.slow
def test_the_job_file_for_the_census_passes_with_little_loss(shared_data, tmp_path):
    census = shared_data / "census.parquet"
    limits = {"share_linked": "10%", "share_within_5pct": "40%"}
    found = tune(census, columns=CENSUS, k=5, limits=limits, write=tmp_path / "job.toml")
    assert found.best.information_loss <= 0.065
    passed = [trial.information_loss for trial in found.trials if trial.passes]
    assert found.best.information_loss == min(passed)
    assert min(trial.k for trial in found.trials) == 5
    done = run(census, tmp_path / "out", config=found.job_file)
    assert (done.columns, done.limits) == (found.columns, found.limits)
    assert len(done.limits) == 6


def test_settings_that_already_pass_are_kept(source):
    found = tune(source, columns="x", k=7, min_spread="12.5%", limits={"share_within_1pct": "90%"})
    [only] = found.trials
    assert (only.k, found.settings["min_spread"]) == (7, "12.5%")


def test_joint_groups_are_found_once_for_each_k(source):
    with watching_tasks() as one_run:
        run(source, source.parent / "out", columns=["x", "y"], joint="path")
    with watching_tasks() as tuning:
        found = tune(source, columns=["x", "y"], joint="path", limits={"share_within_5pct": "20%"})
    ks = {trial.k for trial in found.trials}
    assert len(found.trials) > len(ks)
    tours = [sum(task.stage == "tour" for task in seen) for seen in (one_run, tuning)]
    assert 0 < tours[1] <= len(ks) * tours[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"columns": {"x": {"k": 9, "limits": {"share_within_5pct": "30%"}}, "y": {}}},
        {"columns": {"x": {"min_spread": 500}, "y": {"min_spread": "3%"}}},
        {"columns": {"x": {}, "day": {"min_spread": "30d"}}},
        {"columns": ["x", "y"], "statistic": "median"},
        {"columns": ["x", "y"], "by": "town", "known": ["x", "y"], "p_percent": 10},
        {"columns": ["x", "y"], "joint": "pca", "unit": "id", "drop": "id", "chunk_rows": 150},
    ],
)
def test_whatever_is_given_the_best_try_is_what_a_run_gives(source, tmp_path, given):
    report = tmp_path / "tune.html" if "joint" in given else None
    found = tune(source, **given, limits={"share_linked": "25%"}, report=report)
    done = run(source, tmp_path / "out", **found.settings)
    assert len(found.trials) > 1
    assert (done.columns, done.limits) == (found.columns, found.limits)
    for name, own in given["columns"].items() if isinstance(given["columns"], dict) else ():
        chosen = found.settings | found.settings["columns"][name]
        assert chosen.get("k", 3) >= own.get("k", 3)
        assert ("min_spread" in chosen) >= ("min_spread" in own)


def test_noise_is_tried_with_a_key_and_a_secret_and_then_pinned(source, tmp_path):
    (tmp_path / "secret").write_text(SECRET)
    options = {"columns": "x", "noise_key": "id", "secret_file": tmp_path / "secret"}
    options["limits"] = {"share_within_1pct": "15%"}
    assert {bool(trial.noise) for trial in tune(source, **options).trials} == {False, True}

    found = tune(source, **options, noise="2%", write=tmp_path / "job.toml")
    assert all(float(trial.noise[:-1]) >= 2 for trial in found.trials)
    assert SECRET not in (tmp_path / "job.toml").read_text() + repr(found)
    done = run(source, tmp_path / "out", config=tmp_path / "job.toml")
    assert (done.series, done.columns) == (found.settings["series"], found.columns)
    stricter = tune(source, config=tmp_path / "job.toml", limits={"share_within_1pct": "5%"})
    assert {trial.noise for trial in stricter.trials} == {found.best.noise}


@pytest.mark.slow
def test_limits_are_not_met_by_suppression_unless_that_is_allowed(source):
    options = {"columns": "x", "by": "town", "small_strata": "suppress", "known": ["x", "town"]}
    with pytest.raises(LimitError) as missed:
        tune(source, **options, limits={"share_linked": "1%"})
    assert "--limit share_suppressed=" in missed.value.summary.notes[0]
    found = tune(source, **options, limits={"share_linked": "1%", "share_suppressed": "10%"})
    assert found.columns["x"].share_suppressed == 0.1


@pytest.mark.slow
def test_without_a_pass_the_nearest_miss_is_shown_and_no_job_is_written(source, tmp_path):
    limits = ["--limit", "share_linked=1%", "--limit", "information_loss=1%"]
    job = tmp_path / "job.toml"
    done = microagg("tune", source, "-c", "x", "--by", "town", *limits, "--write", job)
    assert done.returncode == 3
    assert "The nearest miss" in done.stdout
    assert "too strong for a stratum" in done.stdout
    assert "None of the" in done.stderr
    assert not job.exists()
    printed = json.loads(microagg("tune", source, "-c", "x", *limits, "--json").stdout)
    misses = [
        max(own["value"] for own in trial["limits"])
        for trial in printed["trials"]
        if trial["limits"]
    ]
    assert max(own["value"] for own in printed["limits"]) == min(misses)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a limit"),
        ({"limits": {"share_liked": 0.1}}, "Did you mean share_linked"),
        ({"limits": {"share_linked": 0.1}, "k": 9, "by": "town"}, "fewer than k=9"),
        ({"limits": {"share_linked": 0.1}, "noise_key": "id"}, "needs a secret"),
    ],
)
def test_faults_of_the_given_settings_are_errors(source, options, message):
    with pytest.raises(InputError, match=message):
        tune(source, columns="x", **options)


@pytest.mark.parametrize("key", ["unit", "noise_key"])
@pytest.mark.slow
def test_noise_is_tried_on_the_columns_that_can_have_it(source, monkeypatch, key):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)
    columns = {"x": {"limits": {"share_within_1pct": "15%"}}, "y": {"above": 0}, "day": {}}
    found = tune(source, columns=columns, **{key: "id"})
    noisy = [trial for trial in found.trials if trial.noise]
    assert any(trial.passes for trial in noisy)
    assert all(trial.columns["day"] == found.trials[0].columns["day"] for trial in noisy[:1])
    assert run(source, source.parent / "out", **found.settings).columns == found.columns


def test_a_copy_of_a_protected_column_is_named_as_by_run(tmp_path):
    wages = np.random.default_rng(0).lognormal(8, 1, 60)
    source = save(tmp_path / "copy.parquet", x=wages, again=wages)
    found = tune(source, columns="x", limits={"share_within_1pct": "90%"})
    assert any("'again'" in warning for warning in found.warnings)
    assert found.warnings == run(source, tmp_path / "out", **found.settings).warnings
