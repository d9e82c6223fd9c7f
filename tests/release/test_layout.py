"""The release's folders, files and other columns, as the usual readers see them."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import files_of, save, stored

from microagg_dist import InputError, microaggregate, run
from microagg_dist.columns.codec import is_number

READERS = {
    "pyarrow": lambda path: pq.read_table(path)["id"].to_pylist(),
    "pandas": lambda path: pd.read_parquet(path)["id"].tolist(),
    "dask": lambda path: dd.read_parquet(path)["id"].compute(scheduler="sync").tolist(),
    "polars": lambda path: pl.read_parquet(path)["id"].to_list(),
    "duckdb": lambda path: [row[0] for row in duckdb.read_parquet(path).select("id").fetchall()],
}


def save_numbered(folder, names, rows=40, row_group_size=10):
    for number, name in enumerate(names):
        ids = np.arange(rows) + number * rows
        save(folder / name, row_group_size, id=ids, x=ids * 7 % 11, odd=ids % 2)
    return folder


@pytest.mark.parametrize("reader", READERS)
def test_every_reader_opens_the_folder_and_gets_the_rows_in_order(tmp_path, reader):
    names = ["year=2025/a.parquet", "year=2025/b.parquet", "year=2026/a.parquet"]
    run(save_numbered(tmp_path / "in", names), tmp_path / "out", columns=["x"], chunk_rows=12)
    assert READERS[reader](str(tmp_path / "out")) == list(range(120))


def test_files_are_named_after_the_inputs(tmp_path):
    source = save_numbered(tmp_path / "in", ["a b[1].parquet", "sub/é.PARQUET"], rows=20)
    run(source, tmp_path / "whole", columns=["x"])
    assert files_of(tmp_path / "whole") == ["_SUCCESS", "a b[1].parquet", "sub/é.parquet"]
    assert (tmp_path / "whole/_SUCCESS").read_bytes() == b""
    run(source / "a b[1].parquet", tmp_path / "cut", columns=["x"], chunk_rows=12)
    assert files_of(tmp_path / "cut") == ["_SUCCESS", "a b[1]-0000.parquet", "a b[1]-0001.parquet"]


@pytest.mark.parametrize(
    "names",
    [
        ["a-0000.parquet", "a-1.parquet", "a.parquet"],
        ["a.b.parquet", "a.parquet", "a.parquet-x.parquet", "a/b.parquet"],
        ["000000_0", "000000_0.parquet", "000000_0_copy_1"],
    ],
)
@pytest.mark.parametrize("chunk_rows", [12, 1000])
def test_names_that_would_clash_or_swap_keep_the_order(tmp_path, names, chunk_rows):
    run(
        save_numbered(tmp_path / "in", names),
        tmp_path / "out",
        columns=["x"],
        chunk_rows=chunk_rows,
    )
    assert stored(tmp_path / "out")["id"].to_pylist() == list(range(40 * len(names)))


def test_awkward_partitions_keep_their_folders_and_are_separate_strata(tmp_path):
    folders = ["code=01", "code=1", "code=__HIVE_DEFAULT_PARTITION__", "code=a%2Fb"]
    for number, folder in enumerate(folders):
        save(tmp_path / "in" / folder / "p.parquet", x=[number, number + 10, number + 20])
    summary = run(tmp_path / "in", tmp_path / "out", columns=["x"], by=["code"])
    assert files_of(tmp_path / "out") == ["_SUCCESS", *(f"{name}/p.parquet" for name in folders)]
    assert stored(tmp_path / "out").to_pydict() == {"x": np.repeat([10, 11, 12, 13], 3).tolist()}
    assert any("pandas" in warning for warning in summary.warnings)


def test_a_dropped_partition_key_loses_its_folder_level_and_no_row(tmp_path):
    names = [f"year={year}/town={town}/p.parquet" for year in (1, 2) for town in "ab"]
    source = save_numbered(tmp_path / "in", names)
    run(source, tmp_path / "out", columns=["x"], by=["town"], drop=["town", "odd"])
    assert not any("town" in name for name in files_of(tmp_path / "out"))
    release = pq.read_table(tmp_path / "out")
    assert release.column_names == ["id", "x", "year"]
    assert release["id"].to_pylist() == list(range(160))


@pytest.mark.parametrize("chunk_rows", [12, 1000])
def test_partition_by_replaces_the_folders_and_keeps_order_within_each(tmp_path, chunk_rows):
    source = save_numbered(tmp_path / "in", ["code=01/b.parquet", "code=1/a.parquet"])
    run(source, tmp_path / "out", columns=["x"], partition_by=["odd"], chunk_rows=chunk_rows)
    expected = microaggregate(np.arange(80) * 7 % 11)
    for odd in (0, 1):
        assert stored(tmp_path / f"out/odd={odd}").to_pydict() == {
            "id": list(range(odd, 80, 2)),
            "x": expected[odd::2].tolist(),
            "code": ["01"] * 20 + ["1"] * 20,
        }


def test_partition_values_stay_text_in_a_path(tmp_path):
    keys = ["../up", "a/b", "é =%", "", None, "a/b"]
    source = save(tmp_path / "in.parquet", id=range(6), x=[1] * 6, key=keys)
    run(source, tmp_path / "out", columns=["x"], partition_by=["key"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.parquet", "out"]
    rows = pl.read_parquet(tmp_path / "out").sort("id")
    assert [key or None for key in rows["key"]] == [key or None for key in keys]


def test_partitioning_by_an_identifier_is_refused(tmp_path):
    source = save(tmp_path / "in.parquet", id=range(20_000), x=[1] * 20_000)
    with pytest.raises(InputError, match="more than 10,000 folders"):
        run(source, tmp_path / "out", columns=["x"], partition_by=["id"])


def test_an_empty_table_with_partition_by_keeps_its_columns(tmp_path):
    source = save(tmp_path / "in.parquet", x=pa.array([], pa.int8()), key=pa.array([], pa.string()))
    run(source, tmp_path / "out", columns=["x"], partition_by=["key"])
    assert pq.read_table(tmp_path / "out").column_names == ["x", "key"]


@pytest.mark.parametrize(("compression", "codec"), [(None, "SNAPPY"), ("zstd", "ZSTD")])
def test_the_compression_is_the_one_asked_for(tmp_path, compression, codec):
    source = save(tmp_path / "in.parquet", x=[1, 2, 3])
    run(source, tmp_path / "out", columns=["x"], compression=compression)
    assert pq.read_metadata(tmp_path / "out/in.parquet").row_group(0).column(0).compression == codec


def test_every_numeric_column_of_other_writers_files_can_be_released(tmp_path, shared_data):
    released = 0
    for path in sorted((shared_data / "parquet-testing").glob("*.parquet")):
        original = pq.read_table(path)
        for field in (field for field in original.schema if is_number(field.type)):
            output = tmp_path / str(released := released + 1)
            run(path, output, columns=[field.name], small_strata="suppress")
            release = pq.read_table(output)
            assert release.column_names == original.column_names
            assert release[field.name].type == pa.float64()
            assert release.drop_columns(field.name).equals(original.drop_columns(field.name)), (
                path.name
            )
    assert released > 20


def test_columns_of_every_type_pass_through(tmp_path):
    numbers = pa.array([1, None, 3, 1])
    others = {
        "a.b [é]": numbers.cast(pa.uint8()),
        "zoned": numbers.cast(pa.timestamp("ns", "Europe/Oslo")),
        "far": pa.array([253402214400_000_000] * 4, pa.timestamp("us")),
        "time": numbers.cast(pa.time64("us")),
        "span": numbers.cast(pa.duration("s")),
        "money": numbers.cast(pa.decimal256(50, 4)),
        "half": numbers.cast(pa.float16()),
        "flag": numbers.cast(pa.bool_()),
        "nothing": pa.nulls(4),
        "view": pa.array(["a", None, "b" * 40, ""], pa.string_view()),
        "category": pa.array(["b", None, "a", "b"]).dictionary_encode(),
        "uuid": pa.array([bytes(16)] * 4, pa.uuid()),
        "fixed": pa.array([[1, 2]] * 4, pa.list_(pa.int8(), 2)),
        "deep": pa.array([{"m": [[1], None]}, None, {"m": None}, {"m": []}]),
    }
    source = save(tmp_path / "in.parquet", x=[1, 2, 3, 4], key=[0] * 4, **others)
    for name, keys in (("plain", []), ("partitioned", ["key"])):
        run(source, tmp_path / name, columns=["x"], partition_by=keys)
        assert (
            stored(tmp_path / name)
            .select(list(others))
            .equals(pq.read_table(source).select(list(others)))
        )
