"""One contract for every kind of store, a whole release on each, and each kind's own traps."""

import os
import pickle
import shutil
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import paramiko
import pyarrow.parquet as pq
import pytest
from gateway import DENIED, gateway
from interruptions import JOB, interrupt, paused, register, run_with, values
from store_servers import LOGIN, PASSWORD, ArrowDisk, sftp_server, web_server

from microagg_dist import run, verify
from microagg_dist.errors import InputError, RunError
from microagg_dist.storage import open_store, retries
from microagg_dist.storage.store import MissingFileError, StorageError

CLOUDS = ["s3", "azure", "gcs"]
WRITABLE = ["disk", *CLOUDS, "sftp", "arrow"]
writable = pytest.mark.parametrize("place", WRITABLE, indirect=True)
DATA = np.random.default_rng(0).bytes(300_000)


@pytest.fixture(autouse=True)
def served(tmp_path, monkeypatch):
    """The folder behind the servers. No test waits between retries or sees the user's SSH files."""
    monkeypatch.setattr(retries, "CLOCK_SPEED", 1000)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "served").mkdir()
    return tmp_path / "served"


@pytest.fixture
def sftp(served):
    with sftp_server(served) as server:
        yield server


@pytest.fixture
def web(served):
    with web_server(served) as server:
        yield server


@pytest.fixture
def arrow(served, monkeypatch):
    fsspec.register_implementation("arrow", ArrowDisk, clobber=True)
    monkeypatch.setattr(ArrowDisk, "errors", {})
    return f"arrow://{served}"


@pytest.fixture(params=[*WRITABLE, "http"])
def place(request, served, monkeypatch):
    """A store, with ways to put and to see its files behind its back, and to close a folder."""

    def put(name, data):
        path = served / name
        later = path.stat().st_mtime + 2 if path.exists() else 1e9  # some clocks count seconds
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, (later, later))

    def files():
        found = filter(Path.is_file, served.rglob("*"))
        return {str(path.relative_to(served)): path.read_bytes() for path in found}

    place = SimpleNamespace(url=str(served), options={}, put=put, files=files)
    if request.param in CLOUDS:
        cloud = request.getfixturevalue(request.param)
        bucket = cloud.bucket()
        closed = []
        place.url, place.close = f"{cloud.scheme}://{bucket}", closed.append
        place.put = lambda name, data: cloud.put(bucket, name, data)
        place.files = lambda: cloud.contents(bucket)
        with gateway(
            cloud, lambda r: DENIED if closed and "prefix=" in r.path else None
        ) as options:
            place.options = options
            yield place
        return
    if request.param == "sftp":
        server = request.getfixturevalue("sftp")
        place.url, place.options, place.close = server.url, LOGIN, server.closed.add
    elif request.param == "arrow":
        place.url = request.getfixturevalue("arrow")
        place.close = lambda name: ArrowDisk.errors.update({name: PermissionError()})
    elif request.param == "http":
        place.url = request.getfixturevalue("web").url
    else:
        scandir = os.scandir

        def scan(path, closed):
            if Path(str(path)).name == closed:
                raise PermissionError(13, "closed")
            return scandir(path)

        place.close = lambda name: monkeypatch.setattr(os, "scandir", lambda p: scan(p, name))
    yield place


@pytest.fixture
def store(place):
    return pickle.loads(pickle.dumps(open_store(f"{place.url}/top", place.options)))


def upload(place, folder, prefix):
    for path in folder.iterdir():
        place.put(f"{prefix}/{path.name}", path.read_bytes())


def test_any_range_of_a_file_can_be_read_by_many_threads(place, store):
    place.put("top/a b", DATA)

    def read(span):
        target = bytearray(span[1] - span[0])
        store.read_into("a b", span[0], memoryview(target))
        return target

    spans = [(0, 1), (0, 0), (7, 7), (5, 70_000), (299_999, 300_000), (0, 300_000)] * 2
    assert store.each(read, spans) == [DATA[start:end] for start, end in spans]
    assert store.read("a b") == store.open("a b", len(DATA)).read() == DATA
    with pytest.raises(StorageError):
        read((299_990, 300_001))


def test_a_version_changes_with_the_content_and_a_missing_file_has_none(place, store):
    place.put("top/sub/a", b"one")
    before = store.stat("sub/a")
    assert before.size == 3 and before.version and store.stat("sub/a") == before
    place.put("top/sub/a", b"two")
    assert store.stat("sub/a").version != before.version
    assert store.stat("absent") is None and store.stat("sub") is None
    with pytest.raises(MissingFileError):
        store.read("absent")


@writable
def test_what_is_written_is_listed_and_what_is_deleted_is_gone(place, store):
    assert store.entries() == [] and not any(store.level())
    store.create()
    files = {"B": b"", "a/b/é": DATA, "g1": b"1", "g[1]": b"2"}
    store.write("g1", b"replaced")
    for name, data in files.items():
        store.write(name, data)
    assert place.files() == {f"top/{name}": data for name, data in files.items()}
    assert [entry[:3] for entry in store.entries()] == [store.stat(name)[:3] for name in files]
    assert (sorted(store.level().files), store.level().folders) == (["B", "g1", "g[1]"], ["a"])
    store.remove(["g[1]", "absent"])
    assert sorted(place.files()) == ["top/B", "top/a/b/é", "top/g1"]
    store.sweep_up()
    assert len(place.files()) == 3
    place.put("topmost", b"3")
    store.clear()
    assert list(place.files()) == ["topmost"] and not any(store.level())


@writable
def test_a_write_that_fails_leaves_nothing(place, store):
    store.create()
    with pytest.raises(KeyError), store.writing("a") as path:
        Path(path).write_bytes(b"half")
        raise KeyError
    assert place.files() == {}


@writable
def test_a_partition_that_cannot_be_listed_fails_the_listing_and_the_run(place, store, source, out):
    upload(place, source, "top/y=1")
    upload(place, source, "top/y=2")
    place.close("y=2")
    with pytest.raises(StorageError, match="Could not"):
        store.entries()
    with pytest.raises(RunError, match="Could not") as failed:
        run(f"{place.url}/top", out, **JOB, storage_options=place.options)
    assert not out.exists() and failed.value.code == "access_denied"


@writable
def test_a_whole_release_is_made_replaced_and_verified_within_one_store(place, served, tmp_path):
    small = register(tmp_path / "small", files=2, rows=9)
    upload(place, small, "in")
    input, output = f"{place.url}/in", f"{place.url}/out"
    job = JOB | {"storage_options": place.options}
    run(input, output, **job, partition_by=["region"], k=4)
    run(input, output, **job, overwrite=True, work_dir=f"{place.url}/work")
    assert run(input, output, **job).up_to_date
    verify(output, original=input, storage_options=place.options)
    run(small, tmp_path / "local", **JOB)
    files = {name: data for name, data in place.files().items() if not name.startswith("in/")}
    released = {name.removeprefix("out/"): data for name, data in files.items()}
    assert values(released) == values(tmp_path / "local")
    assert not [*served.glob("out/region*"), *served.glob(".*"), *served.glob("work/*")]


@pytest.mark.parametrize("place", CLOUDS, indirect=True)
def test_an_object_that_is_named_like_a_folder_neither_hides_it_nor_is_replaced(
    place, store, source
):
    for name in ("top", "top/a", "top/sub/b", "topmost/c"):
        place.put(name, b"1")
    assert [entry.name for entry in store.entries()] == ["a", "sub/b"]
    with pytest.raises(InputError, match="is a file"):
        run(source, f"{place.url}/top", **JOB, storage_options=place.options)


@pytest.mark.parametrize("place", CLOUDS, indirect=True)
def test_a_missing_bucket_is_named_in_each_cloud(place, source):
    with pytest.raises(InputError, match=r"bucket of OUTPUT .* does not exist"):
        run(source, f"{place.url}absent/out", **JOB, storage_options=place.options)


@pytest.mark.parametrize("place", ["azure", "gcs"], indirect=True)
def test_a_run_that_is_killed_resumes_in_each_cloud(place, source, expected):
    upload(place, source, "in")
    input, output, work = (f"{place.url}/{name}" for name in ("in", "out", "work"))
    flags = [f"--storage-option={key}={value}" for key, value in place.options.items()]
    with paused("write", "run", input, output, "--work-dir", work, "-c", "income", *flags):
        pass  # leaving the block is kill -9
    assert {name.partition("/")[0] for name in place.files()} == {"in", "work", ".out.microagg"}
    again = run(input, output, columns=["income"], work_dir=work, storage_options=place.options)
    assert again.reused_tasks
    files = {name: data for name, data in place.files().items() if not name.startswith("in/")}
    assert values({name.removeprefix("out/"): data for name, data in files.items()}) == expected


@pytest.mark.parametrize("error", [TimeoutError(), FileNotFoundError(), "swallowed"])
def test_a_folder_whose_listing_times_out_or_is_denied_as_missing_is_not_left_out(
    arrow, served, out, error
):
    for year in (1, 2):
        register(served / f"y={year}", files=1, rows=9)
    ArrowDisk.errors["y=2"] = error
    with pytest.raises(RunError, match=r"Could not list .*y=2"):
        run(arrow, out, **JOB)


def test_a_look_for_a_table_log_that_fails_is_an_error_and_one_that_is_denied_a_warning(
    arrow, served, out
):
    register(served / "in", files=1, rows=9)
    ArrowDisk.errors["_delta_log"] = TimeoutError()
    with pytest.raises(RunError, match="_delta_log"):
        run(f"{arrow}/in", out, **JOB)
    ArrowDisk.errors["_delta_log"] = PermissionError()
    assert "Could not check whether" in " ".join(run(f"{arrow}/in", out, **JOB).warnings)
    (served / "in" / "_delta_log").mkdir()
    with pytest.raises(RunError, match="_delta_log"):
        run(f"{arrow}/in", out, **JOB)


def test_the_draft_of_a_killed_upload_does_not_block_the_next_try(arrow, served, source, expected):
    interrupt("publish", source, f"{arrow}/out", done=1, workers=1)
    (served / "out" / f".{'0' * 32}.unfinished").write_bytes(b"PAR1")
    run(source, f"{arrow}/out", **JOB, workers=1)
    assert values(served / "out") == expected


def test_sftp_follows_links_and_refuses_a_broken_one(sftp, served, out, tmp_path):
    register(served / "in" / "y=1", files=1, rows=9)
    (served / "in" / "y=2").symlink_to(register(tmp_path / "far", files=1, rows=9))
    run(f"{sftp.url}/in/y=?", out, **JOB, storage_options=LOGIN)
    assert pq.read_table(out).num_rows == 18
    shutil.rmtree(tmp_path / "far")
    with pytest.raises(InputError, match=f"{sftp.url}/in/y=2 is a link to nothing"):
        run(f"{sftp.url}/in", out, **JOB, storage_options=LOGIN)


def test_sftp_replaces_a_file_where_only_the_standard_rename_is_known(sftp, served):
    sftp.files.rename = sftp.files.posix_rename
    del sftp.files.posix_rename
    for data in (b"old", b"new"):
        open_store(sftp.url, LOGIN).write("a", data)
    assert {path.name: path.read_bytes() for path in served.iterdir()} == {"a": b"new"}


def test_sftp_connects_again_after_the_server_hangs_up(sftp, served, out, expected):
    register(served / "in")
    run_with(sftp.hang_up, "write", f"{sftp.url}/in", out, storage_options=LOGIN)
    assert values(out) == expected


def test_scratch_on_sftp_is_private_and_its_note_holds_no_password(
    sftp, served, out, tmp_path, default_work_parent
):
    work = f"{sftp.url.replace('://', f'://user:{PASSWORD}@')}/work"
    small = register(tmp_path / "small", files=1, rows=9)
    interrupt("sort", small, out, work_dir=work, storage_options=LOGIN | {"password": None})
    [scratch] = served.glob("work/*/*")
    [note] = filter(Path.is_file, default_work_parent.rglob("*"))
    assert not scratch.stat().st_mode & 0o77 and PASSWORD not in note.read_text()


def test_sftp_refuses_a_wrong_password_and_a_changed_host_key(sftp, tmp_path, out):
    with pytest.raises(RunError, match="Authentication") as refused:
        run(f"{sftp.url}/in", out, **JOB, storage_options=LOGIN | {"password": "mistaken"})
    assert "mistaken" not in str(refused.value) and len(sftp.connections) == 1
    known, other = paramiko.HostKeys(), paramiko.ECDSAKey.generate()
    known.add(f"[127.0.0.1]:{sftp.port}", other.get_name(), other)
    (tmp_path / ".ssh").mkdir()
    known.save(tmp_path / ".ssh" / "known_hosts")
    with pytest.raises(RunError, match="BadHostKey"):
        run(f"{sftp.url}/in", out, **JOB, storage_options=LOGIN)


@pytest.fixture
def url(web, served):
    register(served, files=1, rows=600)
    return f"{web.url}/part-0.parquet"


def test_a_web_file_that_changes_but_keeps_its_size_is_seen_as_changed(web, served, out):
    job = (f"{web.url}/a.csv", out)
    (served / "a.csv").write_text("income\n1\n2\n3\n")
    os.utime(served / "a.csv", (1e9, 1e9))
    run(*job, **JOB)
    assert run(*job, **JOB).up_to_date
    (served / "a.csv").write_text("income\n4\n5\n6\n")
    assert not run(*job, **JOB, overwrite=True).up_to_date
    assert pq.read_table(out)["income"].to_pylist() == [5, 5, 5]


def test_an_input_without_a_version_is_never_up_to_date_nor_resumed(web, url, out):
    web.without = ["Last-Modified"]
    interrupt("write", url, out)
    summary = run(url, out, **JOB)
    assert not summary.reused_tasks and "no version" in " ".join(summary.warnings)
    with pytest.raises(InputError, match=r"no version.*--overwrite"):
        run(url, out, **JOB)
    assert not run(url, out, **JOB, overwrite=True).up_to_date


def test_a_503_at_the_last_check_is_retried_and_a_403_is_named(web, url, out):
    def fail_twice():
        statuses = [503, 503]  # to the HEAD, and to the GET that follows it
        web.refusal = lambda r: "Range" not in r.headers and statuses and statuses.pop()

    run_with(fail_twice, "write", url, out)
    assert (out / "_SUCCESS").exists() and not web.refusal(SimpleNamespace(headers={}))
    web.refusal = lambda request: 403
    with pytest.raises(RunError, match="403"):
        run(url, out, **JOB)


@pytest.mark.parametrize("name", ["", "/", "/*.parquet", "/sub"])
def test_a_folder_or_a_glob_on_the_web_is_refused_by_its_cause(web, url, served, out, name):
    (served / "sub").mkdir()
    with pytest.raises(InputError, match="HTTP has no listing"):
        run(web.url + name, out, **JOB)


@pytest.mark.parametrize("setting", ["output", "work_dir", "report"])
def test_nothing_is_written_over_http(web, source, out, setting):
    with pytest.raises(InputError, match="only one named file can be read"):
        run(source, **JOB, **{"output": out, setting: f"{web.url}/new"})
    assert not out.exists()


@pytest.mark.parametrize("without", [[], ["Content-Length"]])
def test_a_server_without_ranges_sends_the_file_once(web, url, served, out, tmp_path, without):
    web.ranges, web.without = False, without
    run(url, out, **JOB)
    run(served, tmp_path / "local", **JOB)
    assert values(out) == values(tmp_path / "local")
    # Where HEAD gives no size, each look at the file also starts a GET, and drops it.
    assert web.downloads == 1 + 2 * len(without)


def test_a_cluster_reads_ranges_over_http_and_refuses_a_server_without(
    web, url, served, out, cluster
):
    register(served, files=1, rows=200_000)  # a small file is read whole anyway
    job = {"columns": ["income"], "scheduler": cluster.address, "work_dir": out.parent / "work"}
    run(url, out, **job)
    assert web.downloads == 0
    web.ranges = False
    with pytest.raises(InputError, match="only whole files"):
        run(url, out, **job, k=4, overwrite=True)
