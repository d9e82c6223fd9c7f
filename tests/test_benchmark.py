"""The benchmark runs. Its figures are not judged here: a test machine's timing proves nothing."""

import json
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest

JOBS = Path(__file__).parents[1] / "jobs"


@pytest.mark.slow
def test_the_benchmark_measures_whole_processes_and_prints_each_figure(tmp_path):
    arguments = ["strata", "memory", "--scale", "0.0001", "--repeats", "1", "--folder", tmp_path]
    command = [sys.executable, JOBS / "benchmark.py", *arguments, "--json", tmp_path / "all.json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "| 500,000 strata / none |" in done.stdout
    results = json.loads((tmp_path / "all.json").read_text())
    assert [result["printed"]["rows"] for result in results.values()] == [
        6000,
        6000,
        10_000,
        10_000,
    ]


@pytest.mark.slow
def test_the_plain_copy_writes_the_whole_table(tmp_path):
    source, copy = tmp_path / "in.parquet", tmp_path / "copy"
    for script, *arguments in (
        ("tables", "skewed", "1000", source),
        ("rivals", "copy", source, copy),
    ):
        subprocess.run([sys.executable, JOBS / f"benchmarks/{script}.py", *arguments], check=True)
    assert pq.read_table(copy).sort_by("id").equals(pq.read_table(source))


@pytest.mark.slow
def test_duckdbs_groups_have_three_rows_or_more_and_keep_the_other_columns(tmp_path):
    source, output = tmp_path / "in", tmp_path / "out"
    for script, *arguments in (
        ("tables", "wide", "100", source),
        ("rivals", "duckdb_groups", source, output),
    ):
        subprocess.run([sys.executable, JOBS / f"benchmarks/{script}.py", *arguments], check=True)
    original, grouped = pq.read_table(source), pq.read_table(output).sort_by("id")
    assert original.num_columns == 40
    assert grouped.drop_columns("income").equals(original.drop_columns("income"))
    assert sorted(grouped["income"].value_counts().field("counts").to_pylist()) == [3] * 32 + [4]


@pytest.mark.slow
def test_duckdbs_register_job_keeps_zeros_and_each_stratums_total(tmp_path):
    source, output = tmp_path / "in", tmp_path / "out"
    for script, *arguments in (
        ("tables", "wide", "5000", source),
        ("rivals", "duckdb_register", source, output, "income", "amount0"),
    ):
        subprocess.run([sys.executable, JOBS / f"benchmarks/{script}.py", *arguments], check=True)
    before, after = (pq.read_table(table).to_pandas() for table in (source, output))
    assert list(after) == list(before.drop(columns="id"))
    assert (after["amount0"] == 0).sum() == (before["amount0"] == 0).sum()
    assert after["income"].nunique() < 1200
    totals = [table.groupby("code2")[["income", "amount0"]].sum() for table in (before, after)]
    assert (totals[0] - totals[1]).abs().max().max() < 1e-6
