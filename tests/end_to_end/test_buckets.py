import itertools
import os
import re

import fsspec
import numpy as np
import pytest
from gateway import DENIED, FAILED, NO_UPLOAD, gateway
from interruptions import JOB, interrupt, register, values
from servers import KEY, S3, SECRET

from microagg_dist import run
from microagg_dist.errors import InputError, RunError
from microagg_dist.storage import open_store, retries
from microagg_dist.storage.clouds import options_for
from microagg_dist.storage.credentials import public_url
from microagg_dist.storage.store import BLOCK_BYTES


@pytest.fixture
def bucket(s3):
    return s3.bucket()


@pytest.fixture
def tiny(tmp_path):
    return register(tmp_path / "tiny", files=1, rows=9)


@pytest.mark.parametrize("prefix", ["g[1]/a b/", ""])
def test_a_local_input_is_published_to_a_bucket_with_one_set_of_options(
    s3, bucket, source, expected, default_work_parent, prefix
):
    job = JOB | {"output": f"s3://{bucket}/{prefix}", "storage_options": s3.options}
    run(source, **job, k=5)
    run(source, **job, overwrite=True)
    assert values(s3.contents(bucket, prefix)) == expected
    assert run(source, **job).up_to_date
    assert len(s3.keys(bucket)) == 4 and not os.listdir(default_work_parent)


def test_the_same_command_finishes_an_interrupted_publish(s3, bucket, source, expected):
    settings = {"storage_options": s3.options, "workers": 1}
    interrupt("publish", source, f"s3://{bucket}/out", done=1, **settings)
    assert s3.keys(bucket) and "out/_SUCCESS" not in s3.keys(bucket)
    summary = run(source, f"s3://{bucket}/out", **JOB, **settings)
    assert summary.reused_tasks and values(s3.contents(bucket, "out/")) == expected


def test_scratch_that_was_altered_in_a_bucket_is_made_again(s3, bucket, tiny, out, tmp_path):
    settings = {"storage_options": s3.options, "work_dir": f"s3://{bucket}/work"}
    interrupt("write", tiny, out, **settings)
    for key, data in s3.contents(bucket).items():
        if "/checkpoints/" not in key:
            s3.client.put_object(Bucket=bucket, Key=key, Body=bytes(len(data)))
    run(tiny, out, **JOB, **settings)
    run(tiny, tmp_path / "local", **JOB)
    assert values(out) == values(tmp_path / "local") and not s3.keys(bucket)


def test_input_and_output_have_credentials_of_their_own(s3, tiny):
    private, public = s3.bucket(), s3.bucket()

    def only_the_owner(request):
        owner = "READER" if private in request.path else "WRITER"
        return None if f"Credential={owner}/" in request.headers["Authorization"] else DENIED

    with gateway(s3, only_the_owner) as options:
        places = (s3.upload(tiny, private, "in"), f"s3://{public}/out")
        job = JOB | {"storage_options": options | {"key": "READER"}}
        with pytest.raises(RunError, match="PermissionError") as refused:
            run(*places, **job)
        run(*places, **job, output_storage_options={"key": "WRITER"})
    assert "READER" not in str(refused.value) and refused.value.__context__ is None
    assert s3.keys(public) == ["out/_SUCCESS", "out/part-0.parquet"]


def test_a_request_that_fails_now_and_then_is_retried(s3, bucket, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "CLOCK_SPEED", 1000)
    counters = {}

    def every_third(request):
        count = counters.setdefault((request.command, request.path), itertools.count())
        return None if next(count) % 3 else FAILED

    with gateway(s3, every_third) as options:
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
        places = (s3.upload(tiny, bucket, "in"), f"s3://{bucket}/out")
        run(*places, **JOB, work_dir=f"s3://{bucket}/work", storage_options=options)
    run(tiny, tmp_path / "local", **JOB)
    assert values(s3.contents(bucket, "out/")) == values(tmp_path / "local")
    assert len(s3.keys(bucket)) == 3


def test_credentials_from_the_environment_work_and_are_never_quoted(s3, bucket, tiny, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)

    def locked(request):
        return DENIED if request.command == "PUT" and "/locked" in request.path else None

    with gateway(s3, locked) as options:
        settings = JOB | {"storage_options": {"endpoint_url": options["endpoint_url"]}}
        run(tiny, f"s3://{bucket}/out", **settings)
        with pytest.raises(RunError, match=r"Credential=\*\*\*/"):
            run(tiny, f"s3://{bucket}/out2", **settings, work_dir=f"s3://{bucket}/locked")


def test_a_bucket_that_does_not_exist_is_named_before_any_work(s3, tiny):
    with pytest.raises(InputError, match="s3://absent/out"):
        run(tiny, "s3://absent/out", **JOB, storage_options=s3.options)


def test_one_bucket_name_at_two_endpoints_is_two_places(s3, bucket, tiny, tmp_path):
    other = S3(tmp_path)
    try:
        url = s3.upload(tiny, other.bucket(bucket), "data")
        run(url, url, **JOB, storage_options=s3.options, output_storage_options=other.options)
        assert other.keys(bucket) == ["data/_SUCCESS", "data/part-0.parquet"]
    finally:
        other.server.kill()


def test_two_endpoints_of_one_server_do_not_hide_an_overlap(s3, bucket, tiny):
    url = s3.upload(tiny, bucket, "in")
    job = JOB | {"storage_options": s3.options}
    with gateway(s3) as alias:
        with pytest.raises(InputError, match="one server"):
            inside = {"work_dir": f"s3://{bucket}/out/work", "work_storage_options": alias}
            run(url, f"s3://{bucket}/out", **job, **inside)
        with pytest.raises(InputError, match="one server"):
            run(url, f"{url}/out", **job, output_storage_options=alias)
    assert s3.keys(bucket) == ["in/part-0.parquet"]


def test_unfinished_uploads_of_a_killed_try_are_aborted(s3, bucket, tiny):
    settings = {"storage_options": s3.options, "work_dir": f"s3://{bucket}/work"}
    interrupt("sort", tiny, f"s3://{bucket}/out", **settings)
    for key in (f"{s3.keys(bucket)[0]}.big", "out/part-0.parquet", "work/theirs", "output"):
        s3.client.create_multipart_upload(Bucket=bucket, Key=key)
    run(tiny, f"s3://{bucket}/out", **JOB, **settings)
    left = s3.client.list_multipart_uploads(Bucket=bucket)["Uploads"]
    assert sorted(upload["Key"] for upload in left) == ["output", "work/theirs"]


def test_a_run_that_may_not_look_for_unfinished_uploads_says_so(s3, bucket, tiny, out, caplog):
    with gateway(s3, lambda request: DENIED if "uploads" in request.path else None) as options:
        run(tiny, out, **JOB, work_dir=f"s3://{bucket}/work", storage_options=options)
    assert "s3:ListBucketMultipartUploads" in caplog.text and not s3.keys(bucket)


def test_a_file_larger_than_an_upload_part_comes_back_whole(s3, bucket):
    store = open_store(f"s3://{bucket}/work", s3.options)
    data = np.random.default_rng(0).bytes(2 * BLOCK_BYTES + 5)
    store.write("big", data)
    assert store.open("big", len(data)).read() == data


@pytest.mark.parametrize(
    "scheme, extra",
    [("s3", "s3"), ("gs", "gcs"), ("abfs", "azure"), ("sftp", "sftp"), ("https", "http")],
)
def test_a_missing_extra_is_named(source, monkeypatch, scheme, extra):
    def not_installed(protocol):
        raise ImportError

    monkeypatch.setattr(fsspec, "get_filesystem_class", not_installed)
    with pytest.raises(InputError, match=rf"microagg-dist\[{extra}\]"):
        run(source, f"{scheme}://bucket/out", **JOB)


def test_options_for_s3_do_not_reach_another_kind_of_store():
    for_s3 = {"key": KEY, "secret": SECRET, "client_kwargs": {"region_name": "eu-west-1"}}
    web = fsspec.get_filesystem_class("https")
    assert options_for("https://host/a", for_s3 | {"headers": {}}, web) == {"headers": {}}
    assert options_for("gs://bucket/a", for_s3 | {"token": "anon"}, object) == {"token": "anon"}
    assert options_for("s3a://bucket/a", for_s3, object) == for_s3


def test_an_option_that_two_clouds_would_both_take_is_refused(s3):
    with pytest.raises(InputError, match="endpoint_url would go to both gcs and s3"):
        run("s3://a/in", "gs://b/out", **JOB, storage_options=s3.options)


def test_credentials_in_a_url_are_never_repeated(s3, source):
    with pytest.raises(InputError, match="cannot hold credentials") as refused:
        run(source, "s3://user:sec/ret@bucket/out", **JOB, storage_options=s3.options)
    assert "sec/ret" not in str(refused.value)
    assert public_url("sftp://user:sec/ret@host/a?sig=1") == "sftp://host/a"
    assert public_url("http://host:80/a@b") == "http://host:80/a@b"


@pytest.mark.parametrize("answer", [NO_UPLOAD, FAILED], ids=["as rclone", "always failing"])
def test_a_server_that_cannot_list_uploads_does_not_stop_an_overwrite(
    s3, bucket, source, expected, monkeypatch, answer
):
    monkeypatch.setattr(retries, "ATTEMPTS", 1)
    whole = []

    def refusal(request):
        if "uploads" in request.path:
            whole.append("out/_SUCCESS" in s3.keys(bucket))
            return answer
        return None

    run(source, f"s3://{bucket}/out", **JOB, k=5, storage_options=s3.options)
    with gateway(s3, refusal) as options:
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
        run(source, f"s3://{bucket}/out", **JOB, overwrite=True, storage_options=options)
    assert values(s3.contents(bucket, "out/")) == expected and whole and all(whole)


def test_a_range_that_comes_with_the_whole_objects_checksum_is_read(s3, bucket, tiny, out):
    def as_rclone(request):
        return [("x-amz-checksum-crc32", "H0ksfA==")] * ("Range" in request.headers)

    with gateway(s3, added=as_rclone) as options:
        assert run(s3.upload(tiny, bucket, "in"), out, **JOB, storage_options=options).rows == 9


def test_a_server_that_ignores_the_prefix_does_not_cost_others_their_uploads(s3, bucket, tiny):
    def without_prefix(request):
        if "uploads" in request.path:
            request.path = re.sub(r"&?prefix=[^&]*", "", request.path)

    for key in ("theirs", "out/ours"):
        s3.client.create_multipart_upload(Bucket=bucket, Key=key)
    with gateway(s3, without_prefix) as options:
        run(tiny, f"s3://{bucket}/out", **JOB, storage_options=options)
    left = s3.client.list_multipart_uploads(Bucket=bucket)["Uploads"]
    assert [upload["Key"] for upload in left] == ["theirs"]


def test_the_neighbours_of_a_named_file_and_of_output_are_never_listed(s3, bucket, tiny):
    url, answers = s3.upload(tiny, bucket, "in"), []
    for key in ("in/neighbour.parquet", "neighbour"):
        s3.client.put_object(Bucket=bucket, Key=key, Body=b"x")
    with gateway(s3, answers=answers) as options:
        run(f"{url}/part-0.parquet", f"s3://{bucket}/out", **JOB, storage_options=options)
    assert answers and not any(b"neighbour" in answer for answer in answers)


@pytest.mark.parametrize("where", ["locked", "absent"])
def test_a_report_that_cannot_be_written_is_refused_before_the_work(s3, bucket, tiny, out, where):
    def refusal(request):
        return DENIED if request.command == "PUT" and "locked" in request.path else None

    with gateway(s3, refusal) as options:
        report = f"s3://{bucket}/locked/r.html" if where == "locked" else "s3://absent/r.html"
        with pytest.raises(InputError, match=r"report.*cannot be written"):
            run(tiny, out, **JOB, report=report, storage_options=options)
    assert not os.listdir(out.parent)


def test_a_report_in_a_bucket_leaves_nothing_beside_it(s3, bucket, tiny, out):
    run(tiny, out, **JOB, report=f"s3://{bucket}/r.html", storage_options=s3.options)
    assert s3.keys(bucket) == ["r.html"]


@pytest.mark.parametrize("then", ["another folder", "the disk", "the environment's keys"])
def test_the_scratch_of_a_try_with_another_remote_work_folder_is_removed(
    s3, bucket, tiny, out, default_work_parent, nothing_left, monkeypatch, then
):
    interrupt("write", tiny, out, work_dir=f"s3://{bucket}/first", storage_options=s3.options)
    notes = b"".join(path.read_bytes() for path in default_work_parent.rglob("*") if path.is_file())
    assert s3.keys(bucket) and notes and not re.search(f"{KEY}|{SECRET}", notes.decode())
    settings = {"storage_options": s3.options}
    if then == "another folder":
        settings["work_dir"] = f"s3://{bucket}/second"
    elif then == "the environment's keys":
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        settings = {}
    run(tiny, out, **JOB, **settings)
    assert not s3.keys(bucket) and nothing_left()


def test_scratch_that_this_try_cannot_reach_is_named_and_not_forgotten(
    s3, bucket, tiny, out, nothing_left, caplog
):
    first = {"work_dir": f"s3://{bucket}/first", "storage_options": s3.options}
    interrupt("write", tiny, out, **first)
    with gateway(s3) as elsewhere:
        run(tiny, out, **JOB, work_dir=f"s3://{bucket}/second", storage_options=elsewhere)
    assert f"original values in s3://{bucket}/first" in caplog.text and not nothing_left()
    assert run(tiny, out, **JOB, **first).up_to_date
    assert not s3.keys(bucket) and nothing_left()
