"""A job that counts into cells survives a kill, damage and a rival, as one that sorts does."""

import os
import shutil

import pytest
from interruptions import FLAGS, JOB, interrupt, paused, register, run_with, values
from releases import files_of
from seam import watching_tasks, with_room_for_cells

from microagg_dist import RunError, run
from microagg_dist.storage import locks

SPREAD = JOB | {"min_spread": "10%", "by": "region", "workers": 2}
SPREAD_FLAGS = (*FLAGS, "--min-spread", "10%", "--by", "region", "--workers", "2")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calm")
    summary = run(register(folder / "in"), folder / "out", **SPREAD)
    assert summary.plan.ways == {"income": "cells"}
    return values(folder / "out")


@pytest.mark.parametrize("stage", ["sweep", "write"])
def test_after_kill_9_nothing_is_counted_again_and_the_bits_and_figures_are_the_same(
    source, out, expected, nothing_left, tmp_path, stage
):
    with paused(stage, "run", source, out, *SPREAD_FLAGS) as process:
        process.kill()
    assert not out.exists()
    with watching_tasks() as tasks:
        summary = run(source, out, **SPREAD)
    assert summary.reused_tasks >= 3
    assert not [task for task in tasks if "count" in str(task.arguments[0])[:20]]
    assert values(out) == expected and nothing_left()
    assert summary.columns == run(source, tmp_path / "calm", **SPREAD).columns


def test_a_second_run_is_refused_and_the_first_ends_unharmed(
    source, out, expected, nothing_left, monkeypatch
):
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0.0)
    with paused("sweep", "run", source, out, *SPREAD_FLAGS) as first:
        with pytest.raises(RunError, match="Another run is writing"):
            run(source, out, **SPREAD, k=5, overwrite=True)
        first.communicate("\n")
        assert first.returncode == 0
    assert values(out) == expected and nothing_left()


def test_any_one_damaged_scratch_file_is_made_again(source, out, tmp_path, expected):
    work, saved = tmp_path / "work", tmp_path / "saved"
    interrupt("write", source, out, **SPREAD, work_dir=work)
    shutil.copytree(work, saved)
    names = [name for name in files_of(saved) if "g0-" in name]
    assert any("-cells" in name for name in names) and any("-lines" in name for name in names)
    for name in names:
        shutil.copytree(saved, work, dirs_exist_ok=True)
        data = bytearray((work / name).read_bytes())
        data[len(data) // 2] ^= 1
        (work / name).write_bytes(data)
        run(source, out, **SPREAD, work_dir=work)
        assert values(out) == expected, name
        shutil.rmtree(out)


def test_a_job_that_fell_back_on_the_sort_resumes_there(source, out, expected):
    with with_room_for_cells(most_cells=50):
        for stage in ("sweep", "sort", "write"):
            interrupt(stage, source, out, **SPREAD)
        assert run(source, out, **SPREAD).reused_tasks > 10
    assert values(out) == expected


def test_rows_that_change_between_the_two_passes_are_never_released(source, out):
    def change_values():
        register(source, seed=1)

    with pytest.raises(RunError, match="changed during the run"):
        run_with(change_values, "write", source, out, **SPREAD)
    assert not os.listdir(out.parent)
