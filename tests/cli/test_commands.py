import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
from releases import files_of, microagg, save, stored

from microagg_dist import microaggregate


@pytest.fixture
def source(tmp_path):
    random = np.random.default_rng(0)
    return save(tmp_path / "in.parquet", x=random.lognormal(size=500), s=random.integers(0, 3, 500))


@pytest.mark.slow
def test_json_is_one_object_on_stdout_and_progress_a_line_per_stage(tmp_path, source):
    done = microagg("run", source, tmp_path / "out", "-c", "x", "-k", 4, "--json")
    summary = json.loads(done.stdout)
    assert done.returncode == 0
    assert {
        "rows",
        "seconds",
        "stages",
        "reused_tasks",
        "reswept_rows",
        "warnings",
    } < summary.keys()
    assert (summary["rows"], summary["up_to_date"]) == (500, False)
    column = summary["columns"]["x"]
    assert (column["protected_rows"], column["smallest_group"]) == (500, 4)
    assert column["groups"] == len(stored(tmp_path / "out")["x"].unique())
    assert column["information_loss"] == pytest.approx(column["sse"] / column["sst"])
    stages = ["scan", "split", "sort", "sweep", "trace", "write"]
    assert list(summary["stages"]) == stages
    shares, words = zip(*re.findall(r"\[ *(\d+)%\] ([^:\n]*)\n", done.stderr), strict=True)
    assert [line.split()[0] for line in words] == [
        "Reading",
        "Partitioning",
        "Sorting",
        "Finding",
        "Computing",
        "Looking",
        "Writing",
        "Done",
    ]
    assert list(map(int, shares)) == sorted(set(map(int, shares)))

    again = microagg("run", source, tmp_path / "out", "-c", "x", "-k", 4, "--json", "--quiet")
    assert (again.returncode, again.stderr) == (0, "")
    assert json.loads(again.stdout)["up_to_date"] is True
    assert json.loads(again.stdout)["columns"]["x"]["sse"] is None


@pytest.mark.slow
def test_a_terminal_gets_bars(tmp_path, source):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "microagg_dist", "run", source, tmp_path / "out", "-c", "x"]
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with pytest.raises((OSError, EOFError)):
            while block := os.read(ours, 4096):
                shown += block
            raise EOFError
    os.close(ours)
    assert re.search("Writing the release.*━", shown.decode())
    assert re.search("Whole job.*━.*%", shown.decode())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["-c", "X"], "'x'"),
        (["-c", "x", "-k", "three"], "-k"),
        (["-c", "x", "-k", "3", "-k", "5"], "more than once"),
        (["-c", "x", "--k", "5"], "Did you mean -k?"),
        (["--columns", "x"], "Did you mean --column?"),
        (["-c", "x", "-keep", "0"], "Did you mean --keep?"),
        (["-c", "x", "--storage_option=key=hunter2"], "Did you mean --storage-option?"),
        (["-c", "x", "-k=5"], "with a blank"),
        (["-c", "x", "-k", "3,5"], "microagg sweep"),
        (["-c", "x", "s"], "-c wage -c tax"),
        (["-c", "x", "--output", "o"], "microagg run INPUT OUTPUT"),
        (["-c", "x", "--nonsense"], "--nonsense"),
        (["-c", "x", "--storage-option", "hunter2"], "KEY=VALUE"),
        (["-c", "x", "--storage-option", "secret=", "hunter2"], "Too many arguments"),
    ],
)
@pytest.mark.slow
def test_wrong_settings_exit_2_with_one_line(tmp_path, source, flags, cause):
    done = microagg("run", source, tmp_path / "out", *flags)
    [line] = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in line
    assert "hunter2" not in line
    assert files_of(tmp_path) == ["in.parquet"]


def test_a_flag_of_another_command_is_named_as_such():
    assert "-k is a flag of run and sweep" in microagg("verify", "out", "-k", 5).stderr


@pytest.mark.slow
def test_progress_counts_the_rounds_of_a_stage_and_never_goes_back(source):
    lines = microagg("sweep", source, "-c", "x", "-c", "s", "-k", "3,5").stderr
    assert re.findall(r"best groups \((\d) of 4\)\n", lines) == list("1234")
    shares = list(map(int, re.findall(r"\[ *(\d+)%\]", lines)))
    assert shares == sorted(shares)
    assert shares[len(shares) // 2] < 75


def test_a_dry_run_prints_the_plan(tmp_path, source):
    done = microagg("run", source, tmp_path / "out", "-c", "x", "--dry-run", "--memory", "1GiB")
    for words in ("500 rows", "Tasks:", "of 1,074 MB allowed", "Scratch:"):
        assert words in done.stdout


@pytest.mark.slow
def test_sweep_gives_each_ks_loss_at_full_precision_and_writes_nothing(
    tmp_path, source, default_work_parent
):
    done = microagg(
        "sweep", source, "-c", "x", "-k", "3,5,10", "--by", "s", "--chunk-rows", 90, "--json"
    )
    points = json.loads(done.stdout)["columns"]["x"]
    table = stored(tmp_path)
    values, strata = table["x"].to_numpy(), table["s"].to_numpy()
    assert [point["k"] for point in points] == [3, 5, 10]
    for point in points:
        optimal, fixed = (
            microaggregate(values, point["k"], by=strata, method=m) for m in ("optimal", "fixed")
        )
        sse = ((values - optimal) ** 2).sum()
        assert point["sse"] == pytest.approx(sse, rel=1e-12)
        assert point["gain"] == pytest.approx(((values - fixed) ** 2).sum() / sse, rel=1e-12)
        assert point["groups"] == len(np.unique(optimal))
    assert files_of(tmp_path) == ["in.parquet"]
    assert not list(default_work_parent.iterdir())
    assert len(microagg("sweep", source, "-c", "x", "-k", "3,5").stdout.splitlines()) == 3


@pytest.mark.slow
def test_the_demo_releases_verifies_and_reports(tmp_path):
    done = microagg("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    refused, _, passed = done.stdout.partition("Released 200,000 rows")
    assert "Refused" in refused and "linked" in refused
    assert "checks of --verify" in passed
    assert {"register.parquet", "report.html", "release/_SUCCESS"} < set(
        files_of(tmp_path / "microagg-demo")
    )


def test_the_demo_does_not_replace_a_users_file(tmp_path):
    before = save(tmp_path / "register.parquet", x=[1]).read_bytes()
    assert microagg("demo", tmp_path).returncode == 2
    assert (tmp_path / "register.parquet").read_bytes() == before


@pytest.mark.slow
def test_a_plain_run_imports_neither_pandas_nor_distributed(tmp_path, source):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = microagg("run", source, tmp_path / "out", "-c", "x", "--by", "s", env=environment)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {"pandas", "distributed", "matplotlib"}


@pytest.mark.slow
def test_a_sweeps_gain_does_not_depend_on_the_unit(tmp_path):
    values = np.random.default_rng(0).random(300)
    source = save(tmp_path / "in.parquet", usual=values, tiny=values * 2.0**-700)
    columns = json.loads(
        microagg("sweep", source, "-c", "usual", "-c", "tiny", "-k", 3, "--json").stdout
    )["columns"]
    assert columns["tiny"][0]["gain"] == columns["usual"][0]["gain"] > 1.2


def test_a_key_with_two_values_is_refused_without_showing_them(tmp_path, source):
    for flag in ("--total", "--storage-option"):
        done = microagg("run", source, tmp_path / "out", "-c", "x", flag, "s=x", flag, "s=hidden")
        assert done.returncode == 2
        assert "s is given more than once" in done.stderr and "hidden" not in done.stderr
