"""Releases that an earlier version wrote still verify, are up to date, and keep their bits.

`earlier_releases/` holds synthetic inputs, and what the commits below made of them with these
arguments, while each input had the modification time `MODIFIED_NS`. Never write them again.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from releases import bits, files_of, stored

from microagg_dist import export, run, verify

FIXTURE = Path(__file__).with_name("earlier_releases")
MODIFIED_NS = 1_700_000_000 * 10**9
BY_ECD27DB = {
    "strata": (
        "people",
        {"columns": "income", "by": "region", "weight": "w", "keep": -9, "drop": "id"},
    ),
    "tails": (
        "people",
        {
            "columns": {
                "income": {"below": 15_000, "above": 40_000, "keep": -9},
                "hours": {"statistic": "median", "k": 4, "keep_type": True},
            },
        },
    ),
    "partitioned": (
        "people/a.parquet",
        {"columns": "income", "by": "region", "partition_by": "region", "decimals": 0},
    ),
    "joint": ("people/a.parquet", {"columns": ["income", "hours"], "joint": "path"}),
    "csv": (
        "firms.csv",
        {"columns": "sales", "by": "code", "text": "code", "small_strata": "suppress"},
    ),
}
BY_1A57029 = {
    "spread": (
        "households.parquet",
        {"columns": ["wage", "rent"], "k": 4, "min_spread": "10%", "by": "area", "keep": 0},
    ),
    "weighted_spread": (
        "households.parquet",
        {"columns": "wage", "min_spread": 5000, "weight": "w", "digits": 4, "drop": "home"},
    ),
    "dominance": ("households.parquet", {"columns": "wage", "p_percent": 80, "above": "50%"}),
    "units": ("households.parquet", {"columns": "rent", "unit": "home", "compression": "zstd"}),
    "totals": (
        "households.parquet",
        {"columns": ["wage", "rent"], "totals": {"left": "wage-rent"}, "keep_type": True},
    ),
    "delta": ("payroll", {"columns": "pay", "by": "month"}),
    "labels": ("survey.dta", {"columns": "income", "k": 4}),
}
JOBS = BY_ECD27DB | BY_1A57029


@pytest.fixture(params=JOBS)
def earlier(request, tmp_path):
    """A copy of one job's input and release, and its settings."""
    inputs = shutil.copytree(FIXTURE / "inputs", tmp_path / "inputs")
    for name in files_of(inputs):  # Git keeps no times, and a release's digest covers them.
        os.utime(inputs / name, ns=(MODIFIED_NS, MODIFIED_NS))
    source, settings = JOBS[request.param]
    return inputs / source, shutil.copytree(FIXTURE / request.param, tmp_path / "old"), settings


def test_an_earlier_release_verifies_alone_and_against_its_original(earlier):
    source, release, _ = earlier
    assert verify(release).rows == verify(release, source).rows == stored(release).num_rows > 0


def test_an_earlier_release_is_up_to_date(earlier):
    source, release, settings = earlier
    assert run(source, release, **settings).up_to_date


def test_a_fresh_run_gives_the_bits_of_an_earlier_release(earlier, tmp_path):
    source, release, settings = earlier
    run(source, tmp_path / "new", **settings)
    old, new = stored(release), stored(tmp_path / "new")
    assert files_of(tmp_path / "new") == files_of(release)
    assert new.schema.equals(old.schema)
    for name in old.column_names:
        if "min_spread" in settings and name in settings["columns"]:  # its sums may be reordered
            np.testing.assert_allclose(new[name].to_numpy(), old[name].to_numpy(), rtol=1e-12)
        else:
            assert bits(new[name]) == bits(old[name]), name


def test_an_earlier_release_is_exported_whole(earlier, tmp_path):
    _, release, _ = earlier
    export(release, tmp_path / "one.parquet")
    old, exported = stored(release), pq.read_table(tmp_path / "one.parquet")
    for name in old.column_names:
        assert bits(exported[name]) == bits(old[name]), name


def test_an_earlier_release_keeps_its_labels_in_an_export(tmp_path):
    export(FIXTURE / "labels", tmp_path / "one.dta")
    with pd.read_stata(tmp_path / "one.dta", iterator=True) as reader:
        assert reader.variable_labels()["income"] == "Yearly income"
        assert set(reader.read()["sex"]) == {"female", "male"}
