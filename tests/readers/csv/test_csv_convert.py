import gzip
import subprocess
import sys
from contextlib import nullcontext

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from microagg_dist.errors import RunError
from microagg_dist.readers.csv import Roles, profile_file, settle
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage import open_store

OPTIONS, ROLES, BUDGET = CsvOptions(), Roles(protected=("x",)), 1 << 22


def planned(store, name):
    entry = store.stat(name)
    profile = profile_file(store, entry, OPTIONS, ROLES, BUDGET)
    return entry, settle([name], [profile], OPTIONS, ROLES).reading(0)


def test_row_groups_are_small_enough_to_slice(read):
    read("x\n" + "1\n" * 300_000, budget=64 << 20)
    footer = pq.read_metadata(read.path)
    assert max(footer.row_group(n).num_rows for n in range(footer.num_row_groups)) <= 1 << 18


def test_arrow_holds_no_more_than_the_budget(tmp_path, convert, monkeypatch):
    (tmp_path / "in.csv").write_text("x,y,z\n" + "1.5,some text,1\n" * 500_000)
    store = open_store(str(tmp_path))
    entry, reading = planned(store, "in.csv")
    before, held = pa.total_allocated_bytes(), []
    monkeypatch.setattr(
        pq.ParquetWriter, "write_table", lambda *_, **__: held.append(pa.total_allocated_bytes())
    )
    convert(store, entry, reading, lambda _: nullcontext(str(tmp_path / "out")), BUDGET)
    assert max(held) - before < BUDGET


@pytest.mark.parametrize("changed", ["x\n1\n", "x\n1\nSECRET\n"])
def test_a_file_that_changed_since_its_profile_is_not_converted(tmp_path, convert, changed):
    (tmp_path / "in.csv").write_text("x\n1\n2\n")
    store = open_store(str(tmp_path))
    entry, reading = planned(store, "in.csv")
    (tmp_path / "in.csv").write_text(changed)
    with pytest.raises(RunError, match="changed while"):
        convert(store, entry, reading, lambda _: nullcontext(str(tmp_path / "out")), BUDGET)


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lambda b: pa.compress(b, "zstd", asbytes=True)]
)
def test_a_file_behind_a_url_is_read(tmp_path, convert, pack):
    store = open_store(f"memory://{tmp_path.name}")
    store.write("in.csv", pack(b"x\n1\n2\n"))
    assert (
        convert(
            store, *planned(store, "in.csv"), lambda _: nullcontext(str(tmp_path / "out")), BUDGET
        )
        == 2
    )
    store.clear()


@pytest.mark.slow
def test_reading_does_not_import_pandas(tmp_path):
    (tmp_path / "in.csv").write_text("x;day;ok\n(1,5 €);25 Mar 2026;true\n;;\nNA;;\n", "utf-8")
    script = """
import sys
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.readers.csv import Roles, read_batches, settle, profile_file
from microagg_dist.storage import open_store
store, given = open_store("."), (CsvOptions(), Roles(("x",)))
entry = store.stat("in.csv")
plan = settle(["in"], [profile_file(store, entry, *given, 1 << 22)], *given)
assert list(read_batches(store, entry, plan.reading(0), 1 << 22))
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
