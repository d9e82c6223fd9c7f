import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from interruptions import FLAGS, JOB, paused, run_with, values
from servers import wait_until

from microagg_dist import run
from microagg_dist.errors import RunError
from microagg_dist.release.publish import claim, side_folder
from microagg_dist.storage import locks, open_store


@pytest.fixture(params=["disk", "s3"])
def output(request, out):
    if request.param == "disk":
        return open_store(str(out))
    s3 = request.getfixturevalue("s3")
    return open_store(f"s3://{s3.bucket()}/out", s3.options)


@pytest.fixture
def from_afar(monkeypatch):
    """Every other run seems to be on another machine."""
    monkeypatch.setattr(locks, "is_alive", lambda owner: None)
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.2)


@pytest.mark.parametrize("machines", ["one machine", "several"])
def test_of_runs_that_start_together_exactly_one_gets_the_lock(
    output, request, monkeypatch, machines
):
    if machines == "several":
        request.getfixturevalue("from_afar")
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 60.0)
    outlast, all_written = locks._outlast_rivals, threading.Barrier(4)
    monkeypatch.setattr(locks, "_outlast_rivals", lambda own: [all_written.wait(), outlast(own)][1])

    def contend(_):
        try:
            with claim(output):
                return len(locks.locks_in(side_folder(output)))
        except RunError as error:
            assert "Another run" in str(error)
            return 0

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(contend, range(4))) == [0, 0, 0, 1]
    assert not side_folder(output).entries()


def test_runs_that_come_and_go_never_hold_the_lock_together(output, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.1)
    inside, turns = threading.Lock(), []

    def contend(_):
        try:
            with claim(output) as held:
                assert inside.acquire(blocking=False)
                held.check()
                turns.append(1)
                inside.release()
        except RunError as error:
            assert "Another run" in str(error)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(contend, range(300 if output.is_local else 20)))
    assert turns and not side_folder(output).entries()


def test_a_second_run_is_refused_and_the_first_ends_unharmed(
    source, out, expected, nothing_left, monkeypatch
):
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0.0)
    with paused("write", "run", source, out, *FLAGS) as first:
        with pytest.raises(RunError, match="Another run is writing"):
            run(source, out, **JOB, k=5, overwrite=True)
        first.communicate("\n")
        assert first.returncode == 0
    assert values(out) == expected and nothing_left()


def test_a_run_on_another_machine_keeps_its_lock_while_its_heart_beats(
    output, from_afar, monkeypatch
):
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0.0)
    with claim(output) as held:
        with pytest.raises(RunError, match="Another run"), claim(output):
            pass
        held.check()


def test_the_lock_of_a_silent_run_on_another_machine_is_taken_over(output, from_afar, monkeypatch):
    monkeypatch.setattr(locks, "TAKEOVER_SECONDS", 0.2)
    side = side_folder(output)
    side.create()
    side.write(f"{locks.LOCK_PREFIX}elsewhere-1-1-1")
    with claim(output) as held:
        assert list(locks.locks_in(side)) == [held.name]


def test_a_run_that_lost_its_lock_publishes_nothing(source, out, monkeypatch):
    def take_over():
        [lock] = out.parent.rglob(f"{locks.LOCK_PREFIX}*")
        os.remove(lock)

    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 600.0)
    with pytest.raises(RunError, match="lost its lock"):
        run_with(take_over, "write", source, out)
    assert not out.exists()


def test_a_run_that_wakes_from_a_stall_beside_a_rival_gives_up_its_lock(out, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.01)
    side, clock = open_store(str(out)), time.time
    with locks.hold(side, "OUTPUT") as held:
        side.write(f"{locks.LOCK_PREFIX}elsewhere-1-1-1")
        stalls = iter(range(0, 10**9, 60))
        monkeypatch.setattr(time, "time", lambda: clock() + next(stalls))
        wait_until(lambda: side.stat(held.name) is None, "the lock to go")
