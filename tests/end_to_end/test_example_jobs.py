"""The job files in configs/ and the release jobs in jobs/, run as they are."""

import ast
import datetime
import os
import re
import signal
import subprocess
import sys
import tomllib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from factors import SECRET as NOISE_SECRET
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from releases import save, stored
from servers import KEY, SECRET, Cluster, environment, wait_until

import microagg_dist
from jobs.monthly_release import gaps_in, previous_month
from microagg_dist import InputError, read_job_file, run, verify

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
MONTHLY = {"local.toml": {"month": 1}, "s3-cluster.toml": {"month": 1, "scheduler": "unused"}}


def people(path, rows=300, without=()):
    random = np.random.default_rng(0)
    columns = {
        "person_id": np.arange(rows),
        "region": random.choice(["north", "south"], rows),
        "sex": random.choice(["f", "m"], rows),
        "weight": random.uniform(50, 200, rows),
        "age": random.integers(18, 90, rows),
        "income": np.where(random.random(rows) < 0.1, 0, random.lognormal(10, 1, rows)),
        "wealth": random.lognormal(13, 1.5, rows),
    }
    return save(path, **{name: columns[name] for name in columns if name not in without})


def pinned(name, folder, **settings):
    """A copy of a monthly job file, with the series that its first try names."""
    with pytest.raises(InputError, match="first release") as caught:
        run(config=CONFIGS / name, var=MONTHLY[name], **settings)
    [series] = re.findall("[0-9a-f]{16}", str(caught.value))
    (folder / name).write_text((CONFIGS / name).read_text().replace("not pinned yet", series))
    return folder / name


def python(*arguments, cwd, **variables):
    command = [sys.executable, *map(str, arguments)]
    env = environment(**variables)
    return subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=300)


def test_the_survey_example_gives_each_column_its_own_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    original = pq.read_table(people(tmp_path / "data/survey-2026.parquet"))
    summary = run(config=CONFIGS / "survey.toml", var={"wave": 2026})
    released = stored("releases/survey-2026")
    assert "person_id" not in released.column_names and released["age"].type == "int64"
    assert summary.columns["wealth"].smallest_group >= 10
    assert np.dot(released["income"], released["weight"]) == pytest.approx(
        np.dot(original["income"], original["weight"]),
        rel=5e-4,  # half of the fourth digit
    )
    assert "unrounded_mean" not in summary.warning_codes
    verify("releases/survey-2026", original="data/survey-2026.parquet")


def test_the_s3_example_runs_on_a_cluster_with_two_profiles(s3, tmp_path):
    private, public = s3.bucket("statistics-private"), s3.bucket("statistics-public")
    source = people(tmp_path / "in/people.parquet", without=["sex", "weight"])
    s3.upload(source.parent, private, "register/2026-01")
    (tmp_path / "secret").write_text(NOISE_SECRET)
    config = pinned("s3-cluster.toml", tmp_path, secret_file=tmp_path / "secret")
    profile = f"aws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n"
    profiles = tmp_path / "credentials"
    profiles.write_text(f"[statistics-private]\n{profile}[statistics-publisher]\n{profile}")
    variables = {"AWS_SHARED_CREDENTIALS_FILE": str(profiles), "AWS_ENDPOINT_URL": s3.endpoint}
    with Cluster(tmp_path, **variables) as cluster:
        cluster.add_workers(1)
        job = (ROOT / "jobs/monthly_release.py", config, "--month", "2026-01")
        variables["MICROAGG_SECRET"] = NOISE_SECRET
        done = python(*job, "--var", f"scheduler={cluster.address}", cwd=tmp_path, **variables)
    assert (done.returncode, done.stdout) == (0, "Released and verified: 300 rows.\n"), done.stderr
    assert len(s3.keys(public)) == 3 and len(s3.keys(private)) == 1
    assert SECRET not in cluster.logs() + done.stderr
    assert NOISE_SECRET not in cluster.logs() + done.stderr


def test_the_monthly_job_releases_last_month_and_fails_on_a_spoilt_release(tmp_path):
    month = previous_month(datetime.date.today())
    source = tmp_path / "data/register" / month / "people.parquet"
    people(source, without=["sex", "weight", "wealth"])
    (tmp_path / "register.secret").write_text(NOISE_SECRET)
    config = pinned("local.toml", tmp_path, secret_file=tmp_path / "register.secret")
    job = (ROOT / "jobs/monthly_release.py", config)
    done = python(*job, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / f"register-{month}.html").exists()
    path = tmp_path / "releases/register" / month / "people.parquet"
    table = pq.read_table(path)
    assert min(Counter(table["income"].to_pylist()).values()) >= 5
    lone = [0.5, *table["income"].to_pylist()[1:]]
    pq.write_table(table.set_column(2, table.field("income"), [lone]), path)
    done = python(*job, cwd=tmp_path)
    assert done.returncode == 1 and "income" in done.stderr and "Traceback" not in done.stderr


def test_the_monthly_job_file_stops_at_a_new_column_and_at_a_new_secret(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people(tmp_path / "data/register/1/people.parquet", without=["weight", "wealth"])
    Path("register.secret").write_text(NOISE_SECRET)
    job = {"config": pinned("local.toml", tmp_path), "var": {"month": 1}}
    with pytest.raises(InputError, match="'sex'"):
        run(**job)
    Path("register.secret").write_text(NOISE_SECRET.upper())
    with pytest.raises(InputError, match="not the one of --series"):
        run(**job, drop_others=True)
    assert not Path("releases/register/1").exists()


def test_the_monthly_job_names_what_a_job_file_lacks():
    for name, variables in MONTHLY.items():
        assert not list(gaps_in(read_job_file(CONFIGS / name, variables)))
    gaps = gaps_in({"columns": {"a": {"noise": "5%"}, "b": {}}})
    assert re.search("'b' has no noise.*No series.*no pass_through", " ".join(gaps))


def test_the_month_before_january_is_december():
    assert previous_month(datetime.date(2026, 1, 31)) == "2025-12"


@pytest.mark.parametrize("name", ["monthly_release.py", "slurm_release.py"])
def test_the_release_jobs_use_public_names_only(name):
    nodes = ast.walk(ast.parse((ROOT / "jobs" / name).read_text()))
    own = [n for n in nodes if isinstance(n, ast.ImportFrom) and "microagg_dist" in n.module]
    assert {node.module for node in own} == {"microagg_dist"}
    assert {alias.name for node in own for alias in node.names} <= set(microagg_dist.__all__)


def modules_not_installed_by(extra):
    """The top-level modules here that `pip install microagg-dist[extra]` would not bring."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    due = list(map(Requirement, project["dependencies"] + project["optional-dependencies"][extra]))
    brought = {"microagg-dist"}
    while due:
        name = canonicalize_name(due.pop().name)
        if name not in brought:
            brought.add(name)
            needs = map(Requirement, metadata.requires(name) or ())
            due += [one for one in needs if not one.marker or one.marker.evaluate({"extra": ""})]
    owners = metadata.packages_distributions().items()
    return [module for module, names in owners if brought.isdisjoint(map(canonicalize_name, names))]


@pytest.fixture
def slurm(tmp_path):
    """Stand-ins that run a batch script on this machine. A job's number is its process's."""
    folder = tmp_path / "bin"
    folder.mkdir()
    scripts = {
        "sbatch": f'cp "$1" {folder}/job.sh; setsid bash {folder}/job.sh >{folder}/log 2>&1 &\n'
        f'echo $! >>{folder}/started; echo "Submitted batch job $!"',
        "scancel": f'echo "$1" >>{folder}/cancelled; kill -- "-$1" || true',
    }
    for name, text in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "started").touch()
    (folder / "cancelled").touch()
    yield folder
    started, cancelled = ((folder / name).read_text().split() for name in ("started", "cancelled"))
    for job in set(started) - set(cancelled):
        with suppress(ProcessLookupError):
            os.killpg(int(job), signal.SIGKILL)


needs_setsid = pytest.mark.skipif(
    sys.platform != "linux", reason="the stand-in for sbatch needs it"
)
RELEASED = (0, "Released and verified: 300 rows.\n")


def slurm_job(folder, slurm, *flags, **variables):
    """Runs the job as if nothing but the package and its extra were installed."""
    people(folder / "data/survey-2026.parquet")
    absent = f"sys.modules.update(dict.fromkeys({modules_not_installed_by('slurm')}))"
    script = (
        f"import runpy, sys; {absent}; runpy.run_module('jobs.slurm_release', None, '__main__')"
    )
    job = ("-c", script, CONFIGS / "survey.toml", "--var", "wave=2026", "--work-dir", "work")
    size = ("--jobs", 1, "--cores", 1, "--memory", "2GB")
    return python(
        *job, *size, *flags, cwd=folder, PATH=f"{slurm}:{os.environ['PATH']}", **variables
    )


@needs_setsid
def test_the_slurm_job_submits_a_worker_releases_and_cancels_it(tmp_path, slurm):
    done = slurm_job(tmp_path, slurm, "--queue", "short", "--walltime", "4:00:00")
    assert (done.returncode, done.stdout) == RELEASED, done.stderr
    script = (slurm / "job.sh").read_text()
    assert "#SBATCH -p short" in script and "tls://127.0.0.1:" in script
    assert "#SBATCH -t 4:00:00" in script
    assert set((slurm / "cancelled").read_text().split()) == {(slurm / "started").read_text()[:-1]}
    assert sorted(os.listdir(tmp_path)) == ["bin", "data", "releases"]


@needs_setsid
def test_the_slurm_job_replaces_a_worker_that_reaches_its_wall_time(tmp_path, slurm):
    soon = {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "100ms"}
    with ThreadPoolExecutor() as pool:
        job = pool.submit(slurm_job, tmp_path, slurm, "--wait", "60s", **soon)
        wait_until(lambda: job.done() or list(tmp_path.glob("work/*/*/checkpoints")), "the run")
        os.killpg(int((slurm / "started").read_text()), signal.SIGKILL)
        done = job.result()
    assert (done.returncode, done.stdout) == RELEASED, done.stderr
    assert len((slurm / "started").read_text().split()) == 2


@needs_setsid
def test_the_slurm_job_gives_up_on_a_queue_after_its_wait(tmp_path, slurm):
    (slurm / "sbatch").write_text('#!/bin/bash\necho "Submitted batch job 7"\n')
    (slurm / "scancel").write_text(f'#!/bin/bash\necho "$1" >>{slurm}/cancelled\n')
    done = slurm_job(tmp_path, slurm, "--wait", "1s")
    assert done.returncode == 1 and "no worker for 1" in done.stderr, done.stderr
    assert set((slurm / "cancelled").read_text().split()) == {"7"}
