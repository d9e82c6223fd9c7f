"""A store that stops answering for a while. The seam makes the retries' clock run faster."""

import datetime
import signal
import threading
import time

import fsspec
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from gateway import DENIED, gateway
from interruptions import JOB, register, run_with, values
from seam import hooked
from servers import LOOPBACK, unused_port
from storage_faults import ObjectStore

from microagg_dist import InputError, MicroaggError, RunError, export, run, verify
from microagg_dist.storage import locks

SPEED = 45  # an outage of 45 seconds takes one
UNAVAILABLE = (503, "ServiceUnavailable")
NO_OWN_RETRIES = {"config_kwargs": {"retries": {"total_max_attempts": 1}}}


class Outage:
    """The gateway's refusal: every request fails for some time after `begin`."""

    def __init__(self, seconds):
        self._seconds = seconds
        self._end = 0.0
        self.refused = []

    def begin(self):
        self._end = time.monotonic() + self._seconds / SPEED

    def end(self):
        self._end = 0.0

    def __call__(self, request):
        if time.monotonic() > self._end:
            return None
        self.refused.append(f"{request.command} {request.path}")
        return UNAVAILABLE


@pytest.fixture(autouse=True)
def fast_clock():
    with hooked(clock_speed=SPEED):
        yield


@pytest.fixture
def bucket(s3):
    return s3.bucket()


@pytest.fixture
def places(s3, bucket, source):
    """And one chunk, for few requests."""
    return {
        "input": s3.upload(source, bucket, "in"),
        "output": f"s3://{bucket}/out",
        "work_dir": f"s3://{bucket}/work",
        "chunk_rows": 600,
    }


@pytest.mark.parametrize("stage", ["write", "publish"])
def test_an_outage_of_45_seconds_is_survived_with_retry_for(
    s3, bucket, places, expected, stage, caplog
):
    outage = Outage(45)
    with gateway(s3, outage) as options:
        run_with(outage.begin, stage, **places, storage_options=options, retry_for="5m")
    assert outage.refused and values(s3.contents(bucket, "out/")) == expected
    assert {key.partition("/")[0] for key in s3.keys(bucket)} == {"in", "out"}
    assert caplog.text.count("is failing. Trying again for up to 300 s.") == 1


@pytest.mark.parametrize("retry_for", [None, "20s"])
def test_an_outage_that_outlasts_the_retries_is_retryable_and_the_next_try_resumes(
    s3, bucket, places, expected, retry_for
):
    outage = Outage(10**6)  # however busy this machine is
    with gateway(s3, outage) as options:
        job = {**places, "storage_options": options | NO_OWN_RETRIES, "retry_for": retry_for}
        with pytest.raises(RunError) as failed:
            run_with(outage.begin, "write", **job)
        assert (failed.value.code, failed.value.retryable) == ("store_unavailable", True)
        # Tidying up is tried, but does not wait for the store all over again.
        assert len([line for line in outage.refused if line.startswith("DELETE")]) == 1
        outage.end()
        assert run(**JOB | job).reused_tasks
    assert values(s3.contents(bucket, "out/")) == expected


def test_verify_and_export_ride_out_an_outage_too(s3, bucket, tmp_path):
    url = f"s3://{bucket}/out"
    run(register(tmp_path / "in", files=1, rows=9), url, **JOB, storage_options=s3.options)
    outage = Outage(20)
    with gateway(s3, outage) as options:
        patient = {"storage_options": options, "retry_for": datetime.timedelta(minutes=5)}
        outage.begin()
        assert verify(url, **patient).rows == 9
        outage.begin()
        assert export(url, tmp_path / "all.csv", **patient).rows == 9
    assert outage.refused


@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
def test_wherever_an_outage_begins_it_is_reported_as_one(tmp_path, name):
    fsspec.register_implementation("objects", ObjectStore, clobber=True)
    table = pa.table({"income": [1.0, 2, 3, 5, 8, 13]})
    (pyarrow.csv.write_csv if name.endswith("csv") else pq.write_table)(table, tmp_path / name)
    input, output = f"objects://private/{name}", "objects://public/out"
    faults = ObjectStore.faults

    def release():
        ObjectStore.objects.clear()
        ObjectStore.objects[f"private/{name}"] = (tmp_path / name).read_bytes()
        run(input, output, **JOB, audit="objects://private/audit.json")

    for command in (release, lambda: verify(output, original=input)):
        codes = []
        while True:
            faults.arm(len(codes), crash=True)
            try:
                with hooked(attempts=1):
                    command()
                break
            except MicroaggError as error:
                codes.append(error.code)
            finally:
                faults.arm(None)
        assert len(codes) > 5 and set(codes) == {"store_unavailable"}


def test_denied_access_is_not_tried_again(s3, places):
    asked = []
    denying = gateway(s3, lambda request: asked.append(request.path) or DENIED)
    with denying as options, pytest.raises(RunError) as failed:
        run(**JOB | places, storage_options=options, retry_for="1h")
    assert (failed.value.code, failed.value.retryable) == ("access_denied", False)
    assert len(asked) == len(set(asked))


def test_verify_names_denied_access_too(s3, places, out):
    run(places["input"], out, **JOB, storage_options=s3.options)
    with gateway(s3, lambda request: DENIED) as options, pytest.raises(RunError) as failed:
        verify(out, original=places["input"], storage_options=options)
    assert failed.value.code == "access_denied"


def test_a_run_whose_lock_was_taken_over_during_an_outage_changes_nothing(
    s3, bucket, source, monkeypatch
):
    monkeypatch.setattr(locks, "_FRESH_SECONDS", 0.0)
    taken = threading.Event()

    def take_over_at_the_first_copy(request):
        if request.command != "PUT" or "/out/" not in request.path or taken.is_set():
            return None
        for key in s3.keys(bucket):
            s3.client.delete_object(Bucket=bucket, Key=key)
        taken.set()
        return UNAVAILABLE

    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 600.0)
    one_file = source / "part-0.parquet"
    with gateway(s3, take_over_at_the_first_copy) as options, pytest.raises(RunError) as failed:
        run(one_file, f"s3://{bucket}/out", **JOB, storage_options=options, retry_for="5m")
    assert failed.value.code == "locked" and not s3.keys(bucket)


def test_ctrl_c_ends_the_waiting(s3, places):
    outage = Outage(10**6)
    pressed = threading.Lock()

    def refusal(request):
        if len(outage.refused) > 5 and pressed.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        return outage(request)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with gateway(s3, refusal) as options, pytest.raises(KeyboardInterrupt):
            run_with(outage.begin, "write", **places, storage_options=options, retry_for="1000h")
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_a_server_that_is_called_on_opening_and_is_down_is_an_outage(out):
    with unused_port() as holder, pytest.raises(RunError) as failed:
        run(f"ftp://{LOOPBACK}:{holder.getsockname()[1]}/in", out, **JOB)
    assert failed.value.code == "store_unavailable"


@pytest.mark.parametrize("given", ["soon", "-5s", "5 parsecs", "", -1, float("inf"), True])
def test_what_is_no_duration_is_refused(source, out, given):
    with pytest.raises(InputError, match="--retry-for takes a duration") as refused:
        run(source, out, **JOB, retry_for=given)
    assert refused.value.code == "bad_settings"
