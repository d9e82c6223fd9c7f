import os

import pytest
from emulators import Azure, Gcs
from interruptions import JOB, register, values
from servers import NO_CLOUD, S3, Cluster

from microagg_dist import run


@pytest.fixture(autouse=True)
def no_real_cloud(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in NO_CLOUD.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    server = S3(tmp_path_factory.mktemp("s3"))
    yield server
    server.server.kill()


@pytest.fixture(scope="session")
def azure(tmp_path_factory):
    emulator = Azure(tmp_path_factory.mktemp("azure"))
    yield emulator
    emulator.server.kill()


@pytest.fixture(scope="session")
def gcs(tmp_path_factory):
    emulator = Gcs(tmp_path_factory.mktemp("gcs"))
    with pytest.MonkeyPatch.context() as environment:
        for name, value in emulator.variables.items():
            environment.setenv(name, value)
        yield emulator
    emulator.server.kill()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with Cluster(folder, TMPDIR=str(folder)) as started:
        started.add_workers(1)
        yield started


@pytest.fixture
def source(tmp_path):
    return register(tmp_path / "in")


@pytest.fixture
def out(tmp_path):
    """OUTPUT, alone in its folder, so that anything left beside it shows."""
    (tmp_path / "public").mkdir()
    return tmp_path / "public" / "out"


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    """The values of an undisturbed local run of `source`."""
    folder = tmp_path_factory.mktemp("reference")
    run(register(folder / "in"), folder / "out", **JOB, work_dir=folder / "work")
    return values(folder / "out")


@pytest.fixture
def nothing_left(out, default_work_parent):
    return lambda: os.listdir(out.parent) == [out.name] and not os.listdir(default_work_parent)
