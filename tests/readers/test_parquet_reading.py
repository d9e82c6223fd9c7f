import subprocess
import sys

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pytest
from parquet_inputs import batches_of, memory_folder, put, source_of, table_of

from microagg_dist.parquet import decoding
from microagg_dist.storage.remote import RemoteStore
from microagg_dist.storage.store import StorageError

SMALL = 12 << 20


@pytest.fixture(params=["disk", "url"])
def root(request, tmp_path):
    return tmp_path if request.param == "disk" else memory_folder()


@pytest.fixture
def requests(monkeypatch):
    calls, real = [], RemoteStore.read_into
    monkeypatch.setattr(RemoteStore, "read_into", lambda *args: calls.append(1) or real(*args))
    return calls


def peak_bytes(source, budget):
    """The most that Arrow holds whenever a batch is handed over."""
    before, peak, rows = pa.total_allocated_bytes(), 0, 0
    for batch in batches_of(source, budget=budget):
        peak, rows = max(peak, pa.total_allocated_bytes() - before), rows + len(batch)
    assert rows == source.rows
    return peak


def mixed_table(rows):
    rng = np.random.default_rng(0)
    words = pa.array(rng.integers(0, 50, rows)).cast("string")
    return pa.table(
        {
            "a.b": rng.random(rows),
            "a": pa.StructArray.from_arrays([words, words.dictionary_encode()], ["b", "c"]),
            "é [x]": words.dictionary_encode(),
            "list": pa.ListArray.from_arrays(np.arange(rows + 1, dtype="int32"), words),
            "map": pa.MapArray.from_arrays(np.arange(rows + 1, dtype="int32"), words, words),
            "json": words.cast(pa.json_()),
            "large": words.cast("large_string"),
            "view": words.cast(pa.string_view()),
        }
    )


def test_a_segment_gives_just_its_rows_and_the_columns_in_the_order_asked(root):
    table = mixed_table(1000)
    source = source_of(put(root, {"a.parquet": table}, row_group_size=300))
    segment = source.files[0].row_groups(1, 4)
    for columns in (["a.b"], ["a"], ["list", "a.b"], table.schema.names[::-1]):
        read = pa.Table.from_batches(source.reader.read(segment, columns, SMALL))
        assert read.schema == table.select(columns).schema
        assert read.to_pylist() == table.select(columns)[300:].to_pylist()
    assert sum(map(len, source.reader.read(segment, [], SMALL))) == 700


def test_column_sets_give_the_same_table_as_one_pass(root, monkeypatch):
    table = mixed_table(3000)
    source = source_of(put(root, {"a.parquet": table}, row_group_size=2000))
    monkeypatch.setattr(decoding, "_pack", lambda held, room: [[name] for name in held])
    assert table_of(source).to_pylist() == table.to_pylist()


def test_a_wide_table_stays_within_the_budget(root):
    values = np.random.default_rng(0).random(20_000)
    table = pa.table({f"c{index}": values + index for index in range(120)})
    source = source_of(put(root, {"a.parquet": table}))
    assert peak_bytes(source, SMALL) < SMALL
    assert table_of(source, budget=SMALL) == table


@pytest.mark.parametrize("use_dictionary", [True, False])
def test_long_text_after_short_stays_within_the_budget(root, use_dictionary):
    indices = np.repeat([0, 1], [50_000, 15_000])
    texts = pa.array(["a", "long" * 500]).take(indices)
    put(root, {"a.parquet": {"text": texts}}, use_dictionary=use_dictionary)
    source = source_of(root)
    assert peak_bytes(source, SMALL) < SMALL
    assert table_of(source)["text"].combine_chunks() == texts


@pytest.mark.parametrize("page_bytes", [100, 4000, 15_000])
def test_small_pages_neither_pile_up_nor_cost_a_request_each(root, requests, page_bytes):
    table = pa.table(
        {"x": np.random.default_rng(0).random(2_000_000 if page_bytes > 100 else 9**5)}
    )
    options = {"data_page_size": page_bytes, "write_batch_size": 64, "row_group_size": len(table)}
    source = source_of(put(root, {"a.parquet": table}, use_dictionary=False, **options))
    assert peak_bytes(source, SMALL) < SMALL
    assert len(requests) < 50
    assert table_of(source, budget=SMALL) == table


def test_a_page_larger_than_the_usual_budget_raises_the_least_budget(root):
    texts = pa.array(["x" * 20_000] * 1000)
    source = source_of(put(root, {"a.parquet": {"t": texts}}, use_dictionary=False))
    assert 20_000_000 < peak_bytes(source, source.reader.least_budget) < source.reader.least_budget
    assert source_of(root, dropped=["t"]).reader.least_budget < 20_000_000


@pytest.mark.parametrize(("rows", "most"), [(100_000, 1), (600_000, 5)])
def test_many_small_row_groups_take_few_requests(requests, rows, most):
    table = pa.table(dict(zip("ab", np.random.default_rng(0).random((2, rows)), strict=True)))
    source = source_of(put(memory_folder(), {"a.parquet": table}, row_group_size=5000))
    requests.clear()
    assert table_of(source) == table
    assert len(requests) <= most


def test_a_failing_store_is_not_called_a_corrupt_file(monkeypatch):
    values = np.random.default_rng(0).random(1_000_000)
    source = source_of(put(memory_folder(), {"a.parquet": {"x": values}}))
    batches = batches_of(source, budget=SMALL)
    next(batches)

    def fail(*args):
        raise StorageError("The store is down.")

    monkeypatch.setattr(RemoteStore, "read_into", fail)
    with pytest.raises(StorageError, match="down"):
        list(batches)


@pytest.mark.slow
def test_reading_imports_no_heavy_library(tmp_path):
    put(
        tmp_path, {"y=1/z=a/a.parquet": {"x": [1.5], "t": ["a"]}, "y=2/z=b/a.parquet": {"x": [2.5]}}
    )
    script = """if True:
        import sys
        from microagg_dist.readers.listing import list_input
        from microagg_dist.readers.table import open_source
        listing = list_input(sys.argv[1], {}, None)
        source = open_source(listing, required=[], protected=[], dropped=[])
        for file in source.files:
            assert list(source.reader.read(file.row_groups(0, 1), list("xtyz"), 1 << 25))
        assert not {"pandas", "pyarrow.dataset", "pyarrow.compute"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], check=True)


def test_the_row_size_counts_text_that_a_dictionary_stores_once(root):
    source = source_of(put(root, {"a.parquet": {"text": ["long" * 500] * 1000}}))
    assert 2000 <= source.files[0].row_bytes < 2100


@pytest.mark.parametrize("seed", range(8))
def test_any_layout_of_pages_reads_back_the_same(root, seed):
    rng = np.random.default_rng(seed)
    texts = [rng.bytes(size).hex() for size in rng.integers(0, 10 ** rng.integers(1, 4), 3000)]
    table = pa.table({"x": pa.array(rng.random(3000), mask=rng.random(3000) < 0.5), "t": texts})
    options = {
        "data_page_size": int(2 ** rng.uniform(5, 17)),
        "write_batch_size": int(rng.integers(1, 50)),
        "data_page_version": rng.choice(["1.0", "2.0"]),
        "compression": rng.choice(["none", "snappy", "zstd"]),
        "write_page_checksum": True,
    }
    if seed % 2:
        options |= {"use_dictionary": False, "column_encoding": {"t": "DELTA_BYTE_ARRAY"}}
    assert table_of(source_of(put(root, {"a.parquet": table}, **options)), budget=SMALL) == table


def test_files_from_duckdb_and_polars_make_one_table(tmp_path):
    columns = {"x": [1.5, None], "t": ["a", None], "l": [[1], []], "s": [{"a": "b"}, None]}
    table = pa.table(columns)
    duckdb.from_arrow(table).write_parquet(str(tmp_path / "a.parquet"))
    polars.from_arrow(table).write_parquet(tmp_path / "b.parquet")
    assert table_of(source_of(tmp_path)).to_pylist() == table.to_pylist() * 2
