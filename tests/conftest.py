import os
import tempfile
from pathlib import Path

import hypothesis
import pytest

# No test may look for credentials on a cloud's metadata service.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_GCE_CHECK="true")

# Every run tries the same examples, and none of them is timed.
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_itemcollected(item):
    if item.path.parent.name == "end_to_end":
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data is not beside this checkout, in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def default_work_parent(tmp_path_factory, monkeypatch):
    """Each test has an empty temporary folder of its own, where the default work folder goes."""
    folder = tmp_path_factory.mktemp("temp")
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder
