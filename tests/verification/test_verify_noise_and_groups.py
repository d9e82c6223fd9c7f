"""`verify` on sound and spoilt releases with noise, borders, or a spread for joint groups."""

import numpy as np
import pytest
from factors import SECRET
from releases import stored
from spoilt_releases import ROWS, Job, X, group_of_first

from microagg_dist import InputError, verify
from microagg_dist.columns.noise import Noise

NOISE = {"noise": "5%", "noise_key": "id"}
JOINT = {"columns": ["x", "y"], "joint": "path"}


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)
    return Job(tmp_path, 25)


@pytest.fixture
def forget_secret(monkeypatch):
    return lambda: monkeypatch.delenv("MICROAGG_SECRET")


def test_with_the_secret_every_check_is_made(job, forget_secret, tmp_path):
    job.release(min_spread="5%", border=8000, drop="id", **NOISE)
    forget_secret()
    (tmp_path / "secret").write_text(SECRET)
    found = verify(job.output, job.input, secret_file=tmp_path / "secret")
    checks = " ".join(found.checks)
    assert (
        "after the noise of 5%" in checks and "at least 5%" in checks and "side of 8000" in checks
    )
    assert not found.notes


@pytest.mark.parametrize(
    "settings",
    [
        {"min_spread": "5%", "border": 8000, "small_strata": "suppress"},
        {"min_spread": "90%", "small_strata": "suppress"},
        {"statistic": "median", "method": "single", "border": 8000},
        {"weight": "w", "digits": 2, "extra": {"w": np.arange(ROWS) % 4}},
        JOINT | {"min_spread": "5%"},
    ],
    ids=lambda settings: ",".join(settings),
)
def test_without_the_secret_a_sound_release_passes_with_notes(job, forget_secret, settings):
    job.release(**settings, **NOISE)
    assert "noise of 5% was not checked" in " ".join(job.check().notes)
    forget_secret()
    found = job.check(original=True)
    [note] = [note for note in found.notes if "factors of 'x' are unknown" in note]
    assert ("--min-spread" in note) == ("min_spread" in settings)
    assert ("--border" in note) == ("border" in settings)
    assert not [check for check in found.checks if "spread" in check or "side of" in check]


def test_another_secret_is_refused_and_is_no_violation(job, monkeypatch):
    job.release(**NOISE)
    monkeypatch.setenv("MICROAGG_SECRET", SECRET.upper())
    with pytest.raises(InputError, match="Give the secret that it was made with"):
        job.check(original=True)


def test_a_release_whose_values_were_never_multiplied_is_caught(job, monkeypatch):
    monkeypatch.setattr(Noise, "multiplied", lambda self, values, batch: values)
    assert "statistic does not give" in job.release(**NOISE).violations(original=True)


def test_a_slightly_wrong_mean_is_caught_with_the_secret_and_a_far_one_without(job, forget_secret):
    job.release(**NOISE)

    def scale(by):
        value = min(job_values(job))
        job.rewrite(lambda table: scaled(table, value, by), slice(None))

    scale(1 - 1e-9)
    assert "statistic does not give" in job.violations(original=True)
    forget_secret()
    assert job.check(original=True).ok
    scale(0.85)
    assert "further from the group's mean than --noise allows" in job.violations(original=True)


def job_values(job):
    return stored(job.output)["x"].to_pylist()


def scaled(table, value, by):
    values = [own * by if own == value else own for own in table["x"].to_pylist()]
    return table.set_column(0, table.field("x"), [values])


def test_a_rare_value_is_caught_without_the_secret(job, forget_secret):
    job.release(**NOISE).edit("x", lambda values: {0: values[0] + 1})
    forget_secret()
    assert "fewer than k" in job.violations(original=True)


def test_a_group_across_a_border_is_caught(job):
    job.release(k=5).claim(border=[str(X[7])])
    assert "on the other side of a --border in 2 rows" in job.violations(original=True)
    assert "--border" in job.check().notes[0]


def test_a_value_that_was_rounded_across_a_border_is_caught(job):
    job.release(border=7010, decimals=-2, method="single")
    assert job.check().ok and job.check(original=True).ok
    job.edit("x", lambda values: group_of_first(values, 7100.0))
    assert "on the other side of a --border in 4 rows" in job.violations(original=True)


@pytest.mark.parametrize(
    ("made", "claimed"), [({}, "5%"), ({"min_spread": "2%"}, "5%")], ids=["none", "smaller"]
)
def test_joint_groups_without_their_spread_are_caught(job, made, claimed):
    job.release(**JOINT, **made).claim(min_spread=claimed)
    violations = job.violations(original=True)
    assert all(f"Column '{name}' has" in violations for name in "xy")
    assert "closer together than --min-spread" in violations


def test_a_regrouped_value_that_is_not_the_mean_is_caught(job):
    job.release(**JOINT, min_spread="5%").edit("y", lambda values: group_of_first(values, 84.0))
    assert "'y' has 1 released value that the group's statistic" in job.violations(original=True)


def test_a_rare_combination_of_common_regrouped_values_is_caught(job):
    job.release(**JOINT, min_spread="2%").edit("y", lambda values: {0: values[-1]})
    assert "1 released combination shared by fewer than k" in job.violations()
