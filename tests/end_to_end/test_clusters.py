import asyncio
import json
import os
import shutil
import subprocess
import sys

import dask
import pyarrow.csv
import pytest
from distributed import Client, LocalCluster, get_task_stream
from interruptions import FLAGS, JOB, TELLTALE, interrupt, run_with, values
from releases import microagg, save, stored
from seam import failing_tasks
from servers import KEY, LOOPBACK, PACKAGE, SECRET, Cluster, environment, unused_port, wait_until

from microagg_dist import InputError, RunError, run


@pytest.fixture
def on_cluster(cluster, tmp_path):
    return {"scheduler": cluster.address, "work_dir": str(tmp_path / "work")}


def assert_discreet(text):
    for private in (KEY, SECRET, str(int(TELLTALE)) + ".4"):
        assert private not in text


def test_on_s3_with_a_worker_killed_midway_the_release_has_the_bits_of_a_local_run(
    s3, cluster, source, expected, caplog
):
    private, scratch, public = s3.bucket(), s3.bucket(), s3.bucket()
    [doomed] = cluster.add_workers(1)

    def look_and_kill():
        doomed.kill()
        assert_discreet(repr(s3.contents(scratch)))

    try:
        run_with(
            look_and_kill,
            "split",
            s3.upload(source, private, "in"),
            f"s3://{public}/out",
            done=1,
            scheduler=cluster.address,
            work_dir=f"s3://{scratch}/work",
            storage_options=s3.options,
        )
    finally:
        doomed.kill()
    assert values(s3.contents(public, "out/")) == expected
    assert not s3.keys(scratch) and len(s3.keys(public)) == 4
    with Client(cluster.address, set_as_default=False) as client:
        history = client.run_on_scheduler(
            lambda dask_scheduler: repr([*dask_scheduler.transition_log])
        )
        events = repr(client.get_events())
    assert "split-microagg" in history
    assert_discreet(cluster.logs() + history + events + caplog.text + repr(s3.contents(public)))


def test_the_command_finds_the_cluster_by_its_scheduler_file(
    cluster, source, out, tmp_path, expected
):
    where = ("--scheduler-file", cluster.file, "--work-dir", tmp_path / "work")
    done = microagg("run", source, out, *FLAGS, *where, "--json", "--quiet", env=environment())
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["plan"]["memory_budget_bytes"] == 1_400_000_000
    assert values(out) == expected


def test_the_measures_on_a_cluster_are_those_of_a_local_run(on_cluster, tmp_path):
    rows = range(600)
    columns = {"x": [row * 37 % 211 + 1.0 for row in rows], "sex": [row % 2 for row in rows]}
    source = save(tmp_path / "people.parquet", row_group_size=200, **columns)
    job = {"columns": "x", "min_spread": "5%", "known": ["x", "sex"], "compare_by": "sex"}
    here = run(source, tmp_path / "here", **job)
    there = run(source, tmp_path / "there", **job, **on_cluster, chunk_rows=200)
    assert (there.share_linked, there.share_unique) == (here.share_linked, here.share_unique)
    assert there.columns == here.columns
    assert here.share_linked and here.columns["x"].mean_shift


def test_the_scheduler_never_imports_the_package(cluster, on_cluster, source, out):
    run(source, out, **JOB, **on_cluster)
    with Client(cluster.address, set_as_default=False) as client:
        assert "microagg_dist" not in client.run_on_scheduler(lambda: list(sys.modules))


def test_an_active_client_is_used_and_left_open(cluster, source, out, tmp_path, expected):
    with Client(cluster.address) as client:
        with pytest.raises(InputError, match="needs --work-dir"):
            run(source, out, **JOB)
        summary = run(source, out, **JOB, work_dir=tmp_path / "work")
        assert client.status == "running"
    assert summary.plan.memory_budget_bytes == 1_400_000_000 and values(out) == expected


@pytest.mark.parametrize(
    "settings",
    [
        {"by": ["region"], "weight": "weight", "partition_by": ["region"]},
        {"columns": ["income", "age"], "joint": "pca"},
        {"columns": ["income", "age"], "joint": "path"},
        {"format": "csv"},
    ],
    ids=str,
)
def test_every_kind_of_job_has_the_same_bits_on_a_cluster(
    on_cluster, source, out, tmp_path, settings
):
    if "format" in settings:
        pyarrow.csv.write_csv(stored(source), tmp_path / "in.csv")
        source = tmp_path / "in.csv"
    run(source, tmp_path / "local", **JOB | settings)
    run(source, out, **JOB | settings, **on_cluster)
    assert values(out) == values(tmp_path / "local")


def test_sweep_gives_the_same_figures_on_a_cluster(on_cluster, source):
    where = ("--scheduler", on_cluster["scheduler"], "--work-dir", on_cluster["work_dir"])
    there, here = (
        json.loads(microagg("sweep", source, *FLAGS, "-k", "3,5", "--json", *more).stdout)
        for more in (where, ())
    )
    assert there["columns"] == here["columns"] and not os.path.exists(on_cluster["work_dir"])


def test_an_interrupted_cluster_run_resumes(on_cluster, source, out, expected, nothing_left):
    interrupt("write", source, out, done=1, **on_cluster)
    assert not os.listdir(out.parent)
    assert run(source, out, **JOB, **on_cluster).reused_tasks > 0
    assert values(out) == expected and nothing_left()


def test_a_library_error_on_a_worker_fails_its_task_and_shows_its_text_nowhere(
    cluster, on_cluster, source, out
):
    with (
        Client(cluster.address, set_as_default=False) as client,
        get_task_stream(client) as stream,
        failing_tasks("scan", f"{TELLTALE} {SECRET}"),
        pytest.raises(RunError, match="ValueError") as failed,
    ):
        run(source, out, **JOB, **on_cluster)
    assert "error" in {task["status"] for task in stream.data if "scan" in task["key"]}
    assert "RunError: Unexpected ValueError" in cluster.logs()
    assert failed.value.__context__ is None
    assert_discreet(str(failed.value) + cluster.logs() + repr(stream.data))
    with Client(cluster.address, set_as_default=False) as client:
        assert "microagg_dist" not in client.run_on_scheduler(lambda: list(sys.modules))


def test_the_clients_switch_gives_the_traceback_of_a_task_on_a_worker(on_cluster, source, out):
    with (
        dask.config.set({"microagg.traceback": True}),
        failing_tasks("scan", "no secret"),
        pytest.raises(RunError, match=r"(?s)Traceback.*in fail\n.*ValueError: no secret"),
    ):
        run(source, out, **JOB, **on_cluster)


def test_wrong_input_that_a_worker_finds_is_an_input_error(on_cluster, out, tmp_path):
    source = save(tmp_path / "in.parquet", income=[1.0, 2.0, float("inf")])
    with pytest.raises(InputError, match="infinit"):
        run(source, out, **JOB, **on_cluster)


def in_process(workers, threads=1):
    """A real scheduler and workers in this process, which start in no time."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        memory_limit="8GB",
        processes=False,
        protocol="tcp://",
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        worker_dashboard_address=None,
    )


def test_an_adaptive_cluster_scales_from_zero_and_back(source, out, tmp_path, expected):
    with in_process(0) as adaptive, Client(adaptive) as client:
        adaptive.adapt(minimum=0, maximum=1, interval="50ms")
        with dask.config.set({"microagg.worker-wait": "60s"}):
            run(source, out, **JOB, work_dir=tmp_path / "work")
        wait_until(lambda: not client.nthreads(), "the cluster to scale down")
    assert values(out) == expected


@pytest.mark.parametrize("workers, cause", [(0, "no worker"), (1, "only paused workers")])
def test_a_cluster_that_can_run_nothing_fails_the_run_after_the_wait(
    source, out, tmp_path, workers, cause
):
    settings = {"distributed.worker.memory.pause": 1e-6, "microagg.worker-wait": "300ms"}
    with dask.config.set(settings), in_process(workers) as idle, Client(idle):
        wait_until(lambda: not idle.scheduler.running, "the workers to pause")
        with pytest.raises(RunError, match=f"{cause} for 300"):
            run(source, out, **JOB, work_dir=tmp_path / "work")
    assert not os.listdir(out.parent)


@pytest.mark.parametrize("wait", ["soon", "", -1, None])
def test_a_wait_that_is_no_duration_is_refused(on_cluster, source, out, wait):
    with (
        dask.config.set({"microagg.worker-wait": wait}),
        pytest.raises(InputError, match="duration"),
    ):
        run(source, out, **JOB, **on_cluster)


@pytest.mark.parametrize("on_its_cluster", [False, True])
def test_a_run_inside_a_task_keeps_to_its_worker_and_does_not_deadlock(
    cluster, on_cluster, source, out, expected, on_its_cluster
):
    job = JOB | (on_cluster if on_its_cluster else {})
    with Client(cluster.address, set_as_default=False) as client:
        plan = client.submit(run, source, out, **job).result(timeout=120).plan
    assert (plan.memory_budget_bytes, plan.threads) == (1_400_000_000, 1)
    assert values(out) == expected


@pytest.mark.parametrize("threads, budget", [(4, 1_400_000_000), (32, 500_000_000)])
def test_a_run_inside_a_task_takes_its_threads_share_of_the_memory(source, out, threads, budget):
    with in_process(1, threads) as shared, Client(shared) as client:
        plan = client.submit(run, source, out, **JOB).result(timeout=120).plan
    assert (plan.memory_budget_bytes, plan.threads) == (budget, 1)


def test_an_asynchronous_client_is_refused_with_a_way_out_that_works(
    cluster, source, out, tmp_path, expected
):
    async def main():
        async with Client(cluster.address, asynchronous=True):
            with pytest.raises(InputError, match="to_thread"):
                run(source, out, **JOB, work_dir=tmp_path / "work")
            return await asyncio.to_thread(run, source, out, **JOB, work_dir=tmp_path / "work")

    assert asyncio.run(main()).plan.memory_budget_bytes == 1_400_000_000
    assert values(out) == expected


def test_a_worker_that_cannot_see_the_work_folder_stops_the_run_at_once(cluster, source, out):
    with pytest.raises(InputError, match="cannot see the work folder"):
        run(source, out, **JOB, scheduler=cluster.address, work_dir="memory://only-here")
    assert not os.listdir(out.parent)


@pytest.mark.parametrize("setting", [{"workers": 2}, {"memory": "3GB"}], ids=str)
def test_resources_that_a_cluster_cannot_honour_are_refused(on_cluster, source, out, setting):
    with pytest.raises(InputError, match=f"--{next(iter(setting))}"):
        run(source, out, **JOB, **on_cluster, **setting)


def test_a_worker_of_another_version_is_refused(cluster, on_cluster, source, out, tmp_path):
    other = tmp_path / "other" / "microagg_dist"
    shutil.copytree(PACKAGE, other, ignore=shutil.ignore_patterns("__pycache__"))
    (other / "added.py").write_text("LATER = True\n")
    [stranger] = cluster.add_workers(1, PYTHONPATH=str(other.parent))
    try:
        with pytest.raises(InputError, match="same version everywhere"):
            run(source, out, **JOB, **on_cluster)
    finally:
        stranger.kill()


def test_a_scheduler_that_is_not_there_is_named(source, out, tmp_path):
    job = JOB | {"work_dir": tmp_path / "work"}
    with unused_port() as closed, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        with pytest.raises(RunError, match="Could not reach a Dask scheduler"):
            run(source, out, **job, scheduler=f"tcp://{LOOPBACK}:{closed.getsockname()[1]}")
        with pytest.raises(InputError, match="does not exist"):
            run(source, out, **job, scheduler_file=tmp_path / "absent.json")


def test_workers_on_another_python_are_refused_before_any_code_is_sent(
    on_cluster, source, out, monkeypatch
):
    monkeypatch.setattr("microagg_dist.runtime.cluster._PYTHON", "3.99")
    for sender in ("run", "map"):
        monkeypatch.delattr(Client, sender)
    with pytest.raises(InputError, match=r"Worker .* has Python 3\.\d+, but this is 3\.99") as bad:
        run(source, out, **JOB, **on_cluster)
    assert bad.value.code == "bad_cluster"


@pytest.mark.parametrize(
    "files, cause", [(None, "no certificates are set"), ("absent.pem", "cannot be loaded")]
)
def test_tls_without_certificates_is_refused_by_its_cause(source, out, tmp_path, files, cause):
    settings = {f"distributed.comm.tls.{name}": files for name in ("ca-file", "client.cert")}
    with unused_port() as holder, dask.config.set(settings):
        address = f"tls://{LOOPBACK}:{holder.getsockname()[1]}"
        with pytest.raises(InputError, match=cause) as refused:
            run(source, out, **JOB, scheduler=address, work_dir=tmp_path / "work")
    assert refused.value.code == "bad_settings"


def tls_settings(folder):
    certificate, key = folder / "cert.pem", folder / "key.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test"
    subprocess.run([*request.split(), "-out", certificate, "-keyout", key], check=True)
    settings = {"REQUIRE_ENCRYPTION": True, "TLS__CA_FILE": certificate}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings |= {f"TLS__{role}__CERT": certificate, f"TLS__{role}__KEY": key}
    return {f"DASK_DISTRIBUTED__COMM__{name}": str(value) for name, value in settings.items()}


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_over_tls_a_run_that_loses_its_scheduler_fails_and_resumes_on_a_new_cluster(
    source, out, tmp_path, expected
):
    variables, first, second = tls_settings(tmp_path), tmp_path / "first", tmp_path / "second"
    first.mkdir(), second.mkdir()
    settings = dask.config.collect_env(
        variables | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
    )
    with (
        Cluster(first, "tls", **variables) as doomed,
        Cluster(second, "tls", **variables) as spare,
        dask.config.set(flattened(settings)),
    ):
        doomed.add_workers(1), spare.add_workers(1)
        job = {"work_dir": tmp_path / "work", "scheduler": doomed.address}
        with pytest.raises(RunError, match="stopped answering"):
            run_with(doomed.scheduler.kill, "sort", source, out, **job)
        assert spare.address.startswith("tls://")
        assert run(source, out, **JOB, **job | {"scheduler": spare.address}).reused_tasks > 0
    assert values(out) == expected


def flattened(settings, prefix=""):
    """`dask.config.set` would replace whole sections."""
    flat = {}
    for key, value in settings.items():
        nested = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat
