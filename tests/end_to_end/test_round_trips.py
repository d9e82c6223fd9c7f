"""A job on S3 asks little, and asks many things at once. Nothing here is timed."""

import threading
from collections import Counter
from contextlib import suppress

import pytest
from gateway import DENIED, gateway
from interruptions import register, values

from microagg_dist import RunError, run
from microagg_dist.storage import open_store, remote
from microagg_dist.storage.overlap import overlapping

FILES = 12
JOB = {"columns": ["income"], "min_spread": "10%", "workers": 1}


@pytest.fixture
def bucket(s3):
    return s3.bucket()


@pytest.fixture
def release(s3, bucket, tmp_path):
    """Runs the job through a gateway, and checks its values against those of a local run."""
    many = register(tmp_path / "many", files=FILES, rows=50)
    run(many, tmp_path / "local", **JOB)
    places = s3.upload(many, bucket, "in"), f"s3://{bucket}/out"

    def through(**how):
        with gateway(s3, **how) as options:
            run(*places, **JOB, work_dir=f"s3://{bucket}/work", storage_options=options)
        assert values(s3.contents(bucket, "out/")) == values(tmp_path / "local")
        assert {key.partition("/")[0] for key in s3.keys(bucket)} == {"in", "out"}

    return through


def kind_of(line):
    """Such as "PUT staged" for a request about one data file, or else None."""
    method, path = line.split(" ", 1)
    return f"{method} {path.split('/')[-2]}" if path.endswith(".parquet") else None


def test_a_small_file_costs_four_requests_and_the_rest_of_a_job_under_sixty(release):
    log = []
    release(log=log)
    beats = [request for request in log if "_microagg-lock-" in request.line]  # one every 3 s
    counts = Counter(kind_of(request.line) for request in log if request not in beats)
    assert counts.pop(None) < 60
    counts["GET in"] -= 2  # each listing looks at one file's first bytes
    assert counts == dict.fromkeys(["GET in", "PUT staged", "GET staged", "PUT out"], FILES)


def test_the_requests_about_all_the_files_are_under_way_together(release, monkeypatch):
    monkeypatch.setattr(remote, "_KEPT_BYTES", 0)  # as for a larger input
    kinds = ["GET in", "PUT staged", "GET staged", "PUT out"]
    barriers = {kind: threading.Barrier(FILES, timeout=60) for kind in kinds}
    seen = set()
    planned = threading.Event()

    def hold_until_all_have_come(request):
        """From the first stage on, the first request about each file waits for all the others."""
        line = f"{request.command} {request.path}"
        if line.endswith("-plan"):
            planned.set()
        if planned.is_set() and kind_of(line) and line not in seen:
            seen.add(line)
            with suppress(threading.BrokenBarrierError):
                barriers[kind_of(line)].wait()

    release(refusal=hold_until_all_have_come)
    assert len(seen) == len(kinds) * FILES
    assert not [kind for kind, barrier in barriers.items() if barrier.broken]


def test_scratch_goes_although_the_server_cannot_delete_many_keys_at_once(release):
    release(refusal=lambda request: (501, "NotImplemented") if "delete" in request.path else None)


def test_an_upload_that_fails_in_the_background_fails_the_run(release, s3, bucket):
    def refusal(request):
        is_last = request.path.endswith(f"staged/part-{FILES - 1}.parquet")
        return DENIED if request.command == "PUT" and is_last else None

    with pytest.raises(RunError, match="Could not write"):
        release(refusal=refusal)
    assert not s3.contents(bucket, "out/")


def test_a_task_finds_what_it_has_just_written(s3, bucket):
    store = open_store(f"s3://{bucket}/work", s3.options)
    with overlapping():
        for number in range(5):
            store.write("a", b"%d" % number)
            store.write(f"sub/{number}", b"")
        assert store.read("a") == b"4" and len(store.child("sub").entries()) == 5
        store.write("b", b"1")
        store.remove(["a", "b"])
        store.write("c", b"1")
    assert [key for key in s3.keys(bucket) if "/sub/" not in key] == ["work/c"]


def test_a_listing_of_several_pages_is_whole(s3, bucket):
    def two_to_a_page(request):
        request.path += "&max-keys=2" * ("list-type" in request.path)

    names = ["a", "b", "c/d", "e/f", "g"]
    for name in names:
        s3.put(bucket, f"top/{name}", b"1")
    with gateway(s3, two_to_a_page) as options:
        store = open_store(f"s3://{bucket}/top", options)
        assert [entry.name for entry in store.entries()] == names
        assert (list(store.level().files), store.level().folders) == (["a", "b", "g"], ["c", "e"])
