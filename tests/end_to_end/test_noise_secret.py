"""Plants the secret, and searches all that a run puts out for it and for the keys made from it."""

import base64
import logging
import os
import re
import traceback

import numpy as np
import pytest
from factors import SECRET, column_keys
from file_contents import contents
from interruptions import JOB, interrupt, values
from seam import hooked

from microagg_dist import InputError, run, verify
from microagg_dist.columns.noise import Noise

NOISE = {"noise": "5%", "noise_key": "id"}


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)


def markers_in(seen):
    """Any eight bytes of a key count: as they are, in hex, or as the number that they make."""
    keys = column_keys("income", "5%") + column_keys("age", "5%")
    markers = [SECRET[:16].encode(), SECRET[-16:].encode(), base64.b64encode(SECRET.encode())[:20]]
    for word in (keys[start : start + 8] for start in range(0, len(keys), 8)):
        markers += [word, word[::-1], word.hex().encode(), repr(word)[2:-1].encode()]
        markers.append(str(int.from_bytes(word, "little")).encode())
    return set(re.findall(b"|".join(map(re.escape, markers)), b"\n".join(seen)))


def files_below(folder):
    return [data for path in folder.rglob("*") if path.is_file() for data in contents(path)]


def all_that_is_put_out(source, out, work, caplog, capfd, **settings):
    """Of a run that is stopped and resumed: its scratch and checkpoints, and all that it leaves."""
    caplog.set_level(logging.DEBUG)
    papers = {"report": out.parent / "report.html", "audit": out.parent / "audit.json"}
    settings |= NOISE | papers | {"work_dir": work, "drop": "id", "verify": True}
    interrupt("write", source, out, done=1, **settings)
    assert list(work.rglob("checkpoints/*"))
    seen = [data for path in work.rglob("*") if path.is_file() for data in raw(path)]
    said = []
    with hooked(on_result=lambda *task: said.append(repr(task))):
        summary = run(source, out, **JOB | settings)
    assert summary.reused_tasks
    said += [repr(summary), repr(verify(out, source)), caplog.text, *capfd.readouterr()]
    with pytest.raises(InputError) as caught:
        run(source, out, **JOB | settings, series="0" * 16)
    said += traceback.TracebackException.from_exception(caught.value).format()
    return [*seen, *files_below(out.parent), *(text.encode() for text in said)]


def raw(path):
    return [str(path).encode(), path.read_bytes()]


@pytest.mark.parametrize(
    "settings",
    [{"min_spread": "10%"}, {"columns": ["income", "age"], "joint": "pca", "min_spread": "10%"}],
    ids=["alone", "joint"],
)
def test_the_secret_and_its_keys_are_in_no_release_paper_log_or_checkpoint(
    source, out, tmp_path, caplog, capfd, settings
):
    seen = all_that_is_put_out(source, out, tmp_path / "work", caplog, capfd, **settings)
    assert not markers_in(seen)
    run(source, tmp_path / "calm", drop="id", **JOB | NOISE | settings)
    assert values(out) == values(tmp_path / "calm")


def test_the_search_finds_a_key_that_is_let_through(
    source, out, tmp_path, caplog, capfd, monkeypatch
):
    multiplied = Noise.multiplied

    def logged(self, *arguments):
        logging.getLogger("microagg_dist").debug("%s", np.frombuffer(self._keys, "<u8"))
        return multiplied(self, *arguments)

    monkeypatch.setattr(Noise, "multiplied", logged)
    assert markers_in(all_that_is_put_out(source, out, tmp_path / "work", caplog, capfd))


def test_a_checkpoint_that_was_made_with_another_secret_is_not_reused(
    source, out, tmp_path, monkeypatch
):
    interrupt("write", source, out, **NOISE)
    monkeypatch.setenv("MICROAGG_SECRET", SECRET.upper())
    assert run(source, out, **JOB | NOISE).reused_tasks == 0
    assert verify(out, source).ok


def test_a_cluster_needs_no_secret_and_shows_none_in_its_task_names_or_logs(
    source, out, tmp_path, cluster
):
    from distributed import Client

    settings = JOB | NOISE | {"columns": ["income", "age"], "joint": "zsum", "min_spread": "10%"}
    on_cluster = {"scheduler": cluster.address, "work_dir": tmp_path / "work", "verify": True}
    run(source, out, **settings, **on_cluster)
    run(source, tmp_path / "local", **settings)
    assert values(out) == values(tmp_path / "local")
    with Client(cluster.address, set_as_default=False) as client:
        assert not any(client.run(os.getenv, "MICROAGG_SECRET").values())
        tasks = client.run_on_scheduler(lambda dask_scheduler: repr(dask_scheduler.transition_log))
    assert "write" in tasks
    assert not markers_in([tasks.encode(), cluster.logs().encode()])
