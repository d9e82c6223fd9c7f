"""What a scheduler reads when a command fails."""

import errno
import json
import os
import pickle

import pytest
from interruptions import register
from seam import failing_tasks, hooked

from microagg_dist import LimitError, MicroaggError, run
from microagg_dist.cli.app import microagg
from microagg_dist.cli.failures import exit_status
from microagg_dist.release.publish import claim
from microagg_dist.storage import locks, open_store


@pytest.fixture
def job(tmp_path):
    return "run", register(tmp_path / "in", files=2, rows=20), tmp_path / "out", "-c", "income"


@pytest.fixture
def command(capsys):
    """The exit status, and the one object on stdout."""

    def call(*words):
        status = exit_status(microagg, list(map(str, words)))
        return status, json.loads(capsys.readouterr().out)

    return call


@pytest.fixture
def failure(command):
    def call(*words):
        status, printed = command(*words, "--json")
        assert printed["error"].keys() == {"code", "message", "retryable"}
        assert printed["error"]["message"]
        return status, printed["error"]["code"], printed["error"]["retryable"]

    return call


def raising(error):
    def fail(stage):
        raise error

    return hooked(in_task=fail)


@pytest.mark.parametrize("more", ["--no-such-flag", "-k x", "-k 0", "stray", "--config absent"])
def test_wrong_flags_are_bad_settings(job, failure, more):
    assert failure(*job, *more.split()) == (2, "bad_settings", False)


def test_a_column_that_the_input_lacks_is_bad_input(job, failure):
    assert failure(*job, "-c", "absent") == (2, "bad_input", False)


def test_an_output_that_holds_another_release_has_a_code_of_its_own(job, command, failure):
    assert command(*job, "--json")[0] == 0
    assert failure(*job, "-k", 7) == (2, "output_exists", False)


def test_a_held_lock_is_retryable(job, failure, monkeypatch):
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0.0)
    with claim(open_store(str(job[2]))):
        assert failure(*job) == (1, "locked", True)


def test_an_input_that_changes_is_retryable(job, failure):
    with hooked(in_task=lambda stage: os.utime(job[1] / "part-0.parquet", (1e9, 1e9))):
        assert failure(*job) == (1, "input_changed", True)


@pytest.mark.parametrize(
    "error, code, retryable",
    [
        (OSError(errno.ENOSPC, ""), "no_room", False),
        (OSError(errno.EACCES, ""), "access_denied", False),
        (OSError(errno.ESTALE, ""), "store_unavailable", True),
        (MemoryError(), "out_of_memory", False),
        (KeyboardInterrupt(), "interrupted", True),
    ],
)
def test_what_stops_a_task_keeps_its_code(job, failure, error, code, retryable):
    with raising(error):
        assert failure(*job) == (1, code, retryable)


def test_a_bug_is_not_retryable_and_its_message_holds_no_value(job, command):
    with failing_tasks("write", "31250"):
        _, printed = command(*job, "--json")
    assert printed["error"]["code"] == "internal_error" and not printed["error"]["retryable"]
    assert "31250" not in str(printed)


def test_a_violation_is_printed_as_before_with_the_error_beside_it(job, command, tmp_path):
    command(*job, "--json")
    os.remove(job[2] / "part-0.parquet")
    for words in (("verify", job[2]), ("export", job[2], tmp_path / "all.csv")):
        status, printed = command(*words, "--json")
        assert (status, printed["ok"], printed["error"]["code"]) == (1, False, "violation")
        assert printed["violations"] and not printed["error"]["retryable"]


def test_a_broken_limit_is_printed_with_the_summary(job, command):
    status, printed = command(*job, "--limit", "information_loss=0.00001", "--json")
    assert (status, printed["error"]["code"], printed["rows"]) == (3, "limit_broken", 40)
    assert printed["broken_limits"]


def test_a_job_file_can_ask_for_json(job, command, tmp_path):
    (tmp_path / "job.toml").write_text("json = true")
    _, printed = command(*job, "-c", "absent", "--config", tmp_path / "job.toml")
    assert printed["error"]["code"] == "bad_input"


def test_without_json_a_failure_prints_nothing_on_stdout(capsys):
    assert exit_status(microagg, ["run", "--no-such-flag"]) == 2
    printed = capsys.readouterr()
    assert not printed.out and printed.err.startswith("Error: ")


def test_errors_keep_their_code_and_their_summary_when_they_are_pickled(job):
    with pytest.raises(MicroaggError) as refused:
        run(*job[1:3], columns=["income"], k=0)
    assert pickle.loads(pickle.dumps(refused.value)).code == "bad_settings"
    with pytest.raises(LimitError) as broken:
        run(*job[1:3], columns=["income"], limits={"information_loss": 1e-5})
    copy = pickle.loads(pickle.dumps(broken.value))
    assert (str(copy), copy.summary) == (str(broken.value), broken.value.summary)
