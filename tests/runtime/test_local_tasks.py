"""What a Dask user sees of the tasks that run on local threads."""

import os

import dask
import pytest
from dask.callbacks import Callback
from dask.diagnostics import Profiler
from dask.utils import key_split
from interruptions import JOB, register
from releases import microagg
from seam import failing_tasks

from microagg_dist import InputError, RunError, run


@pytest.fixture
def release(tmp_path):
    source = register(tmp_path / "in")
    return lambda: run(source, tmp_path / "out", **JOB)


def test_dasks_profiler_sees_each_stage_under_keys_that_never_repeat(release, tmp_path):
    with Profiler() as profile:
        summary = release()
    keys = [task.key for task in profile.results]
    assert set(map(key_split, keys)) >= set(summary.stages) >= {"sort", "write"}
    assert len(set(keys)) == len(keys)
    assert str(tmp_path) not in repr(profile.results)


def test_a_failed_task_fails_its_graph_and_shows_no_data(release):
    failed = []
    with (
        Callback(finish=lambda graph, state, errored: failed.append(errored)),
        failing_tasks("sort", "a private value"),
        pytest.raises(RunError, match="DASK_MICROAGG__TRACEBACK") as failure,
    ):
        release()
    assert failed[-1] and not any(failed[:-1])
    assert "a private value" not in str(failure.value) and failure.value.__context__ is None


def test_the_variable_that_the_error_names_gives_the_traceback(release):
    with (
        dask.config.set(dask.config.collect_env({"DASK_MICROAGG__TRACEBACK": "True"})),
        failing_tasks("sort", "no secret"),
        pytest.raises(RunError, match=r"(?s)Traceback.*ValueError: no secret"),
    ):
        release()


@pytest.mark.slow
def test_the_command_prints_the_traceback_line_by_line_and_only_if_asked(tmp_path):
    (tmp_path / "in.parquet").write_bytes(b"PAR1 cut short")
    command = ("run", tmp_path / "in.parquet", tmp_path / "out", "-c", "income", "--quiet")
    plain = microagg(*command)
    full = microagg(*command, env=os.environ | {"DASK_MICROAGG__TRACEBACK": "True"})
    assert plain.returncode == full.returncode == 2 and "Traceback" not in plain.stderr
    assert "Traceback (most recent call last):\n" in full.stderr
    assert full.stderr.endswith(plain.stderr)


def test_a_word_that_means_no_does_not_turn_the_traceback_on(release):
    with dask.config.set({"microagg.traceback": "no"}), pytest.raises(InputError, match="or False"):
        release()
