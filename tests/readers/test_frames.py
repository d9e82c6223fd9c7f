import os
import re
from pathlib import Path

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from releases import bits, files_of, save, stored

from microagg_dist import InputError, RunError, VerificationError, run, sweep, verify
from microagg_dist.commands import run as running
from microagg_dist.readers import frames

SETTINGS = {"columns": ["x"], "k": 4, "by": ["region"]}
KINDS = {
    "pandas": lambda frame, path: frame,
    "polars": lambda frame, path: pl.from_pandas(frame),
    "dask": lambda frame, path: dd.from_pandas(frame, npartitions=3),
    "table": lambda frame, path: pa.Table.from_pandas(frame),
    "batch": lambda frame, path: pa.RecordBatch.from_pandas(frame),
    "dataset": lambda frame, path: ds.dataset(path),
}


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    x = np.where(random.random(300) < 0.1, np.nan, random.lognormal(size=300))
    region = pd.array(random.choice(["n", "s"], 300), "string[pyarrow]")  # in pandas 2 as in 3
    return pd.DataFrame({"id": range(300), "x": x, "region": region})


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_frame_gives_the_release_of_its_parquet_file(tmp_path, frame, kind):
    frame.to_parquet(path := tmp_path / "in.parquet")
    given = KINDS[kind](frame, path)
    expected = run(path, tmp_path / "expected", **SETTINGS)
    assert run(given, tmp_path / "out", dry_run=True, **SETTINGS).rows == 300
    assert run(given, tmp_path / "out", **SETTINGS).columns == expected.columns
    released, wanted = stored(tmp_path / "out"), stored(tmp_path / "expected")
    assert released.column_names == wanted.column_names
    assert list(map(bits, released.columns)) == list(map(bits, wanted.columns))
    assert sweep(given, **SETTINGS).columns["x"][0].sse == expected.columns["x"].sse
    assert verify(tmp_path / "expected", original=given).ok
    assert verify(tmp_path / "out", original=path).ok


def test_a_frame_that_is_not_the_original_is_found_out(tmp_path, frame):
    run(frame, tmp_path / "out", **SETTINGS)
    with pytest.raises(VerificationError):
        verify(tmp_path / "out", original=frame.assign(x=frame["x"] * 2))


def test_a_frame_is_never_up_to_date_and_leaves_nothing_to_resume(
    tmp_path, frame, monkeypatch, default_work_parent
):
    run(frame, tmp_path / "out", **SETTINGS)
    with pytest.raises(InputError, match=r"no version.*--overwrite"):
        run(frame, tmp_path / "out", **SETTINGS)
    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(running, "write", None)
        run(frame, tmp_path / "out", overwrite=True, **SETTINGS)
    assert files_of(default_work_parent) == []
    summary = run(frame, tmp_path / "out", overwrite=True, **SETTINGS)
    assert (summary.up_to_date, summary.reused_tasks) == (False, 0)


@pytest.mark.parametrize("kind", ["pandas", "dask"])
def test_an_index_is_kept_unless_it_repeats_a_secret_column(tmp_path, frame, kind):
    def released(indexed, name, **more):
        run(KINDS[kind](indexed, None), tmp_path / name, **SETTINGS, **more)
        return stored(tmp_path / name).column_names

    assert released(frame.set_index("id"), "kept") == ["x", "region", "id"]
    assert list(pd.read_parquet(tmp_path / "kept").index) == list(range(300))
    assert released(frame.dropna().set_index("x", drop=False), "copy") == ["id", "x", "region"]
    assert released(frame.set_index("id", drop=False), "dropped", drop="id") == ["x", "region"]


def test_ordered_categories_and_enums_keep_their_levels(tmp_path):
    levels, x = ["low", "mid", "high"], [1.0, 2.0, 6.0]
    level = pd.Categorical(["high", "low", "high"], levels, ordered=True)
    run(pd.DataFrame({"x": x, "level": level}), tmp_path / "pandas", columns="x")
    assert pd.read_parquet(tmp_path / "pandas")["level"].dtype == level.dtype
    enum = pl.Series(list(level), dtype=pl.Enum(levels))
    run(pl.DataFrame({"x": x, "level": enum}), tmp_path / "polars", columns="x")
    assert pl.read_parquet(tmp_path / "polars/*.parquet")["level"].dtype == enum.dtype


def test_a_datasets_filter_holds_and_many_parts_keep_their_order(tmp_path, frame, monkeypatch):
    monkeypatch.setattr(frames, "_PART_BYTES", 100)
    frame.to_parquet(tmp_path / "in.parquet", row_group_size=20)
    some = ds.dataset(tmp_path / "in.parquet").filter(ds.field("id") >= 50)
    run(some, tmp_path / "out", **SETTINGS)
    assert stored(tmp_path / "out")["id"].to_pylist() == list(range(50, 300))


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        (pd.DataFrame({"x": [1, 2, 3], "y": [1, "Zq7", 3]}), {}, "Column 'y' has values of"),
        (pd.DataFrame([[1, 2]] * 3, columns=["x", "x"]), {}, "several columns named 'x'"),
        (pd.DataFrame({"y": [1, 2, 3]}), {}, "the DataFrame"),
        (pd.DataFrame({"x": [1, 2, 3]}), {"format": "csv"}, "is for files"),
        (pd.DataFrame({"x": [1, 2, 3]}), {"separator": ";"}, "--separator"),
        (pl.LazyFrame({"x": [1, 2, 3]}), {}, "collect"),
        ([1, 2, 3], {}, "this is a list"),
    ],
)
def test_a_frame_that_cannot_be_read_is_refused_without_its_values(tmp_path, given, options, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        run(given, tmp_path / "out", columns="x", **options)
    assert "Zq7" not in str(refusal.value)


def test_a_column_that_a_dask_frames_meta_lacks_is_not_released(tmp_path, frame):
    def mapped(change, meta):
        return dd.from_pandas(frame, 2).map_partitions(change, meta=meta, enforce_metadata=False)

    run(mapped(lambda part: part.assign(ssn=part["id"] * 7), frame), tmp_path / "out", **SETTINGS)
    assert stored(tmp_path / "out").column_names == ["id", "x", "region"]
    by_id = frame.set_index("id")
    given = mapped(lambda part: part.assign(ssn=7).set_index(["id", "ssn"]), by_id)
    with pytest.raises(InputError, match="another index than its meta"):
        run(given, tmp_path / "index", **SETTINGS)


def test_a_duckdb_query_gives_the_release_of_its_rows(tmp_path, frame):
    frame.to_parquet(path := tmp_path / "in.parquet")
    frame[frame["id"] >= 50].to_parquet(some := tmp_path / "some.parquet", index=False)
    expected = run(some, tmp_path / "expected", **SETTINGS)
    with duckdb.connect() as connection:
        query = connection.sql(f"SELECT id, x, region FROM '{path}' WHERE id >= 50 ORDER BY id")
        assert run(query, tmp_path / "out", **SETTINGS).columns == expected.columns
        assert verify(tmp_path / "out", original=query).rows == 250
    assert stored(tmp_path / "out").to_pydict() == stored(tmp_path / "expected").to_pydict()


class Stream:
    """Has the protocol's one method, and notes what Arrow holds as each batch is asked for."""

    def __init__(self, batches):
        self.opened = 0
        self.held = []
        self._batches = batches

    def __arrow_c_stream__(self, requested_schema=None):
        self.opened += 1
        schema = pa.schema({"x": pa.float64()})
        return pa.RecordBatchReader.from_batches(schema, self._watched()).__arrow_c_stream__()

    def _watched(self):
        for values in self._batches:
            self.held.append(pa.total_allocated_bytes())
            yield pa.record_batch({"x": values})


@pytest.mark.slow
def test_a_stream_is_read_once_and_no_batch_is_kept(tmp_path):
    stream = Stream([float(n) for n in range(start, start + 2000)] for start in range(50))
    summary = run(stream, tmp_path / "out", columns="x", verify=True, report=tmp_path / "r.html")
    assert (summary.rows, stream.opened) == (100_000, 1)
    assert max(stream.held) - stream.held[0] <= 3 * 2000 * 8


def test_a_stream_that_was_used_up_replaces_no_release(tmp_path, frame):
    stream = pa.table(frame).to_reader()
    run(stream, tmp_path / "out", **SETTINGS)
    with pytest.raises(InputError, match="read only once"):
        run(stream, tmp_path / "out", overwrite=True, **SETTINGS)
    assert verify(tmp_path / "out", original=frame).rows == 300


def test_a_stream_that_fails_half_way_releases_nothing_and_quotes_nothing(tmp_path):
    failing = Stream([float(text)] * 5 for text in ("1", "2", "secret"))
    for given in (failing, pa.chunked_array([["secret"]])):
        with pytest.raises(InputError, match="Arrow stream could not be read") as refusal:
            run(given, tmp_path / "out", columns="x")
        assert "secret" not in str(refusal.value)
        assert not (tmp_path / "out").exists()


def test_a_failure_in_the_users_graph_is_named_without_its_text(tmp_path, frame):
    failing = dd.from_pandas(frame, 2).map_partitions(lambda part: int("secret"), meta=frame)
    with pytest.raises(InputError, match="Dask DataFrame failed with ValueError") as refusal:
        run(failing, tmp_path / "out", **SETTINGS)
    assert "secret" not in str(refusal.value)


@pytest.mark.slow
def test_on_a_cluster_each_partition_is_computed_once_and_stays_on_its_worker(tmp_path, frame):
    from distributed import Client, LocalCluster

    (log := tmp_path / "log").mkdir()

    def partition(start):
        class Immovable(pd.DataFrame):
            def __reduce_ex__(self, protocol):
                raise AssertionError("a partition left its worker")

        (log / f"{start}-{os.getpid()}-{os.urandom(4).hex()}").touch()
        return Immovable(frame[start : start + 100])

    parts = [dask.delayed(partition)(start) for start in (0, 100, 200)]
    given = dd.from_delayed(parts, meta=frame[:0], verify_meta=False)
    run(frame, tmp_path / "expected", **SETTINGS)
    on_loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **on_loopback) as cluster,
        Client(cluster),
    ):
        run(given, tmp_path / "out", work_dir=tmp_path / "work", **SETTINGS)
    assert bits(stored(tmp_path / "out")["x"]) == bits(stored(tmp_path / "expected")["x"])
    starts, processes, _ = zip(*(name.split("-") for name in files_of(log)), strict=True)
    assert starts == ("0", "100", "200") and str(os.getpid()) not in processes


def test_the_manuals_query_runs(tmp_path, monkeypatch):
    page = Path(__file__).parents[2] / "docs/tables.md"
    [code] = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    people = {"region": ["n"] * 40, "age": range(1, 41), "income": range(1000, 1040)}
    save(tmp_path / "microagg-demo/register.parquet", **people)
    exec(code, {})
    assert stored(tmp_path / "adults")["income"].to_pylist() == [1032] * 5 + [1037] * 5
