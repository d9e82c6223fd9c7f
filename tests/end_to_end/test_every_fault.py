"""Each storage operation of a small run fails in turn: once, or for good, as in a crash."""

import io
import itertools
import os
import re
import shutil
import tempfile
from pathlib import Path

import fsspec
import pyarrow.parquet as pq
import pytest
from interruptions import contents, register, values
from seam import crash_before_tidying_up, hooked, wrap_exchange
from storage_faults import Faults, ObjectStore, cannot, watch_disk

from microagg_dist import RunError, run


class Disk:
    def __init__(self, root, monkeypatch, can_exchange=True):
        self.root, self.faults = root, Faults()
        self.places = {"output": root / "public" / "out"}
        monkeypatch.setattr(tempfile, "tempdir", str(root / "temp"))
        watch_disk(monkeypatch, self.faults, root, can_exchange)

    def reset(self, files):
        shutil.rmtree(self.root, ignore_errors=True)
        for name in ("public", "temp"):
            (self.root / name).mkdir(parents=True)
        for name, data in files.items():
            self.places["output"].mkdir(exist_ok=True)
            (self.places["output"] / name).write_bytes(data)

    def visible(self):
        return contents(self.places["output"])

    def sizes(self):
        return {str(path): path.stat().st_size for path in self.root.rglob("*")}

    def leftovers(self):
        return {*os.listdir(self.root / "public"), *os.listdir(self.root / "temp")} - {"out"}


class Bucket:
    def __init__(self):
        fsspec.register_implementation("objects", ObjectStore, clobber=True)
        self.faults = ObjectStore.faults
        self.places = {"output": "objects://public/out", "work_dir": "objects://private/work"}

    def reset(self, files):
        ObjectStore.objects.clear()
        ObjectStore.objects.update({f"public/out/{name}": data for name, data in files.items()})

    def visible(self):
        found = ObjectStore.objects.items()
        return {Path(key).name: data for key, data in found if key.startswith("public/out/")}

    def sizes(self):
        return {key: len(data) for key, data in ObjectStore.objects.items()}

    def leftovers(self):
        return {key for key in ObjectStore.objects if not key.startswith("public/out/")}


@pytest.fixture(autouse=True)
def tasks_in_order():
    """The operations then come in one order, and no time goes to starting threads."""
    with hooked(in_order=True, attempts=1):
        yield


def is_new(sizes, seen):
    """Many faults leave the same files, but for random names. One rerun stands for them all."""
    state = tuple(sorted((re.sub(r"[0-9a-f]{8,}", "", name), sizes[name]) for name in sizes))
    known = state in seen
    seen.add(state)
    return not known


def trials(place, tmp_path, overwrite, crash, start_at=None, **more):
    """Yields the old release and what a reader finds after each fault, and checks the rest."""
    job = {"columns": ["income"], "workers": 1, "overwrite": overwrite, **place.places, **more}
    source, old = register(tmp_path / "in", files=2, rows=9), {}
    place.faults.arm(None)
    if overwrite:
        place.reset({})
        run(register(tmp_path / "earlier", files=3, rows=9, seed=1), **job)
        old = place.visible()
    place.reset(old)
    place.faults.arm(None)
    run(source, **job)
    operations = list(place.faults.seen)
    new, rerun_from = values(place.visible()), set()
    for number in itertools.count(operations.index(start_at) if start_at else 0):
        place.reset(old)
        place.faults.arm(number, crash)
        try:
            run(source, **job)
            succeeded = True
        except RunError as error:
            assert "Unexpected" not in str(error)
            succeeded = False
        struck = place.faults.struck
        place.faults.arm(None)
        visible = place.visible()
        if "_SUCCESS" in visible:
            assert visible == old or values(visible) == new, number
        parts = [data for name, data in visible.items() if name != "_SUCCESS"]
        assert len({data in old.values() for data in parts}) <= 1, number
        assert all(pq.ParquetFile(io.BytesIO(data)).read().num_rows == 9 for data in parts)
        yield old, visible
        if succeeded or is_new(place.sizes(), rerun_from):
            if not succeeded:
                run(source, **job)
            assert values(place.visible()) == new, number
            assert not place.leftovers(), number
        if not struck:
            assert number >= len(operations) - 5  # a lock's heartbeats vary
            return


once_and_crash = pytest.mark.parametrize("crash", [False, True], ids=["once", "crash"])
first_and_overwrite = pytest.mark.parametrize("overwrite", [False, True], ids=["first", "again"])


@once_and_crash
@first_and_overwrite
def test_on_disk_a_reader_finds_a_whole_release_whichever_operation_fails(
    tmp_path, monkeypatch, overwrite, crash
):
    disk = Disk(tmp_path / "disk", monkeypatch)
    for old, visible in trials(disk, tmp_path, overwrite, crash):
        assert visible == old or "_SUCCESS" in visible


@once_and_crash
def test_without_the_exchange_call_only_a_crash_between_the_renames_hides_the_old_release(
    tmp_path, monkeypatch, crash
):
    disk = Disk(tmp_path / "disk", monkeypatch, can_exchange=False)
    seen = [visible for _, visible in trials(disk, tmp_path, True, crash, start_at="rename")]
    assert all("_SUCCESS" in visible for visible in seen if visible)
    assert seen.count({}) == crash


@once_and_crash
@first_and_overwrite
def test_in_a_bucket_success_stands_only_beside_a_whole_release_whichever_request_fails(
    tmp_path, overwrite, crash
):
    seen = [visible for _, visible in trials(Bucket(), tmp_path, overwrite, crash)]
    assert any(visible and "_SUCCESS" not in visible for visible in seen)


@pytest.mark.parametrize(("where", "crash"), [("disk", True), ("bucket", False)])
def test_a_job_that_counts_into_cells_leaves_a_whole_release_whichever_operation_fails(
    tmp_path, monkeypatch, where, crash
):
    place = Disk(tmp_path / "disk", monkeypatch) if where == "disk" else Bucket()
    seen = [visible for _, visible in trials(place, tmp_path, False, crash, min_spread="10%")]
    assert {} in seen and "_SUCCESS" in seen[-1]


def test_a_withdrawn_release_is_not_brought_back_from_a_crashed_replacement(
    source, out, monkeypatch
):
    run(source, out, columns=["income"], k=4)
    with monkeypatch.context() as crash:
        wrap_exchange(crash, lambda real: cannot)
        crash_before_tidying_up(crash)
        run(source, out, columns=["income"], k=5, overwrite=True)
    shutil.rmtree(out)
    assert not run(source, out, columns=["income"], k=4).up_to_date
