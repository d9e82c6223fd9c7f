"""Columns that do not change are copied as bytes, and every reader finds them as they were."""

import struct

import dask.dataframe as dd
import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from parquet_inputs import ROWS, memory_folder, mixed
from parquet_surgery import chunks_of, page_versions, rewrite
from releases import microagg
from seam import watching_tasks

from microagg_dist import InputError, export, run, verify
from microagg_dist.engine import plan


def release(tmp_path, source="in.parquet", **options):
    summary = run(tmp_path / source, tmp_path / "out", **{"columns": ["wage"]} | options)
    return summary, sorted((tmp_path / "out").rglob("*.parquet"))


def others(path, read=pq.read_table):
    return read(path).drop_columns("wage")


def codecs(path):
    group = pq.read_metadata(path).row_group(0)
    return {x.path_in_schema: x.compression for x in map(group.column, range(group.num_columns))}


WRITERS = {
    "pyarrow": lambda table, path: pq.write_table(
        table, path, 1000, compression="zstd", data_page_version="1.0"
    ),
    "version 2": lambda table, path: pq.write_table(
        table, path, data_page_version="2.0", max_rows_per_page=700, write_page_checksum=True
    ),
    "duckdb": lambda table, path: duckdb.from_arrow(table).write_parquet(str(path)),
    "polars": lambda table, path: pl.from_arrow(table).write_parquet(path, row_group_size=1000),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_the_other_columns_chunks_are_the_inputs_byte_for_byte(writer, tmp_path):
    WRITERS[writer](mixed(), source := tmp_path / "in.parquet")
    summary, [file] = release(tmp_path)
    before, after = chunks_of(source), chunks_of(file)
    assert before.pop("wage") != after.pop("wage") and before == after
    assert summary.copied_bytes == sum(len(x) for own in before.values() for x in own)
    assert summary.copied_bytes + summary.encoded_bytes == file.stat().st_size
    assert others(file) == others(source) and verify(tmp_path / "out", original=source).ok
    assert pl.read_parquet(file).drop("wage").equals(pl.read_parquet(source).drop("wage"))


def test_statistics_of_copied_and_released_columns_serve_a_filter(tmp_path):
    WRITERS["pyarrow"](mixed(), tmp_path / "in.parquet")
    _, [file] = release(tmp_path)
    group, wages = pq.read_metadata(file).row_group(1), pq.read_table(file)["wage"][1000:2000]
    ids, released = group.column(0).statistics, group.column(1).statistics
    assert (ids.min, ids.max, ids.null_count) == (1000, 1999, 0)
    assert (released.min, released.max) == (min(wages.to_pylist()), max(wages.to_pylist()))
    assert duckdb.sql(f"select count(*) from '{file}' where id > 1499").fetchall() == [(1500,)]


@pytest.mark.parametrize("writer", ["pyarrow", "version 2"])
@pytest.mark.parametrize("compression", ["none", "snappy", "gzip", "zstd", "lz4"])
def test_a_compression_that_is_asked_for_is_that_of_every_column(compression, writer, tmp_path):
    WRITERS[writer](mixed(), source := tmp_path / "in.parquet")
    _, [file] = release(tmp_path, compression=compression)
    assert set(codecs(file).values()) == {compression.replace("none", "uncompressed").upper()}
    assert others(file, lambda x: pq.read_table(x, page_checksum_verification=True)) == others(
        source
    )
    query = "select * exclude (wage) from '{}'"
    assert duckdb.sql(query.format(file)).fetchall() == duckdb.sql(query.format(source)).fetchall()
    assert pl.read_parquet(file).drop("wage").equals(pl.read_parquet(source).drop("wage"))


@pytest.mark.parametrize(
    ("source", "options", "copied"),
    [
        ("in.parquet", {}, "2.0"),
        ("in.parquet", {"partition_by": ["flag"]}, "1.0"),
        ("in.csv", {}, "1.0"),
    ],
    ids=str,
)
def test_what_is_encoded_has_pages_of_version_1(source, options, copied, tmp_path):
    table = mixed().select(["id", "wage", "flag"])
    WRITERS["version 2"](table, tmp_path / "in.parquet")
    table.to_pandas().to_csv(tmp_path / "in.csv", index=False)
    _, [file, *_] = release(tmp_path, source, **options)
    assert page_versions(file)["wage"] == {"1.0"} and page_versions(file)["id"] == {copied}
    export(tmp_path / "out", exported := tmp_path / "one.parquet")
    assert page_versions(exported) == {name: {"1.0"} for name in table.column_names}


def test_a_release_that_kept_its_compression_is_not_up_to_date_for_snappy(tmp_path):
    WRITERS["pyarrow"](mixed(), tmp_path / "in.parquet")
    _, [file] = release(tmp_path)
    assert (codecs(file)["id"], codecs(file)["wage"]) == ("ZSTD", "SNAPPY")
    assert release(tmp_path)[0].up_to_date
    with pytest.raises(InputError, match="other settings"):
        release(tmp_path, compression="snappy")
    release(tmp_path, compression="snappy", overwrite=True)
    assert release(tmp_path, compression="snappy")[0].up_to_date
    with pytest.raises(InputError, match="other settings"):
        release(tmp_path)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_dictionary_keeps_just_the_entries_that_rows_use(seed, version, tmp_path):
    rng = np.random.default_rng(seed)
    size = [2, 3, 17, 300, 5000, 70_000][seed]
    used = rng.choice(np.arange(1, size), min(size - 1, 900), replace=False)  # padding is entry 0
    codes = np.repeat(rng.choice(used, ROWS), rng.choice([1, 1, 1, 30], ROWS))[:ROWS]
    missing = (rng.random(ROWS) < 0.2) | (np.arange(ROWS) >= 2000)  # the last row group is null
    levels = pa.array([f"level {code}" for code in range(size)])
    plain = pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32(), mask=missing), levels)
    offsets = np.sort(np.append(rng.integers(0, ROWS, ROWS - 1), [0, ROWS])).astype(np.int32)
    table = pa.table(
        {"wage": rng.random(ROWS), "a": plain, "b": pa.ListArray.from_arrays(offsets, plain)}
    )
    options = {"data_page_version": version, "max_rows_per_page": 333, "store_schema": False}
    pq.write_table(table, source := tmp_path / "in.parquet", 1000, **options)
    _, [file] = release(tmp_path)
    assert others(file) == others(source)
    assert pl.read_parquet(file).drop("wage").equals(pl.read_parquet(source).drop("wage"))
    query = "select a, b from '{}'"
    assert duckdb.sql(query.format(file)).fetchall() == duckdb.sql(query.format(source)).fetchall()
    opened = pq.ParquetFile(file, read_dictionary=["a", "b.list.element"])
    for rows in map(opened.read_row_group, range(3)):
        for array in (rows["a"].chunk(0), rows["b"].chunk(0).values):
            assert set(array.dictionary.to_pylist()) == set(array.to_pylist()) - {None}


BEYOND_ARROW = """
    select range::double * range as wage, range % 2 as half, to_days(range::int) as span,
        uuid() as key, '{"a": 1}'::json as doc, timetz '10:00:00+00' as clock,
        ('POINT(' || range || ' 2)')::geometry as place, range::variant as anything
    from range(12)
"""


@pytest.mark.parametrize(
    "options", [{}, {"compression": "gzip"}, {"partition_by": ["half"]}], ids=str
)
def test_duckdb_finds_the_types_that_arrow_lacks(options, tmp_path):
    duckdb.sql(BEYOND_ARROW).write_parquet(str(source := tmp_path / "in.parquet"))
    summary, files = release(tmp_path, **options)
    before, after = (
        duckdb.sql(f"select * exclude (wage, half) from read_parquet({paths}) order by span")
        for paths in ([str(source)], list(map(str, files)))
    )
    assert list(map(str, before.types)) == list(map(str, after.types))
    as_text = "columns(*)::varchar"
    assert before.select(as_text).fetchall() == after.select(as_text).fetchall()
    assert not [text for text in summary.warnings if "Parquet's type" in text]


def as_enum(fields):
    fields["schema"][-1].update(converted_type=4, logicalType={"ENUM": {}})


@pytest.mark.parametrize("second", ["alike", "absent", "bytes"])
def test_an_enum_is_kept_unless_the_files_disagree_and_then_a_warning_says_so(second, tmp_path):
    (tmp_path / "in").mkdir()
    table = pa.table({"wage": [1.0, 2, 3], "sex": [b"f", b"m", b"f"]})
    for name in "ab":
        own = table.select([0]) if (name, second) == ("b", "absent") else table
        pq.write_table(own, path := tmp_path / f"in/{name}.parquet", store_schema=False)
        if name == "a" or second == "alike":
            rewrite(path, footer=as_enum)
    summary, files = release(tmp_path, "in")
    kinds = {pq.read_metadata(file).schema.column(1).converted_type for file in files}
    assert kinds == {"NONE" if second == "bytes" else "ENUM"}
    assert any("ENUM" in text for text in summary.warnings) == (second == "bytes")


def test_all_files_have_one_schema_though_the_input_stores_a_column_in_two_ways(tmp_path):
    (tmp_path / "in").mkdir()
    table = mixed(30).append_column("wait", pa.array(range(30), pa.duration("s")))
    pq.write_table(table, tmp_path / "in/a.parquet", store_decimal_as_integer=True)
    later = table.set_column(7, "wait", table["wait"].cast(pa.duration("ms")))
    pq.write_table(later, tmp_path / "in/b.parquet")
    summary, (first, second) = release(tmp_path, "in")
    assert pq.read_metadata(first).schema == pq.read_metadata(second).schema
    assert others(first) == others(second) == later.drop_columns("wage") and summary.copied_bytes


READERS = {
    "pyarrow": lambda path: pq.read_table(path).to_pandas(),
    "pandas": pd.read_parquet,
    "dask": lambda path: dd.read_parquet(path).compute(),
    "polars": lambda path: described(pl.read_parquet(path)),
    "duckdb": lambda path: duckdb.sql(
        f"select typeof(columns(*)), columns(*)::varchar from '{path}'"
    ).df(),
}


def described(frame):
    return pd.DataFrame({x.name: [str(x.dtype), *map(repr, x.to_list())] for x in frame})


@pytest.mark.slow
def test_every_reader_reads_the_formats_own_test_files_from_a_release(shared_data, tmp_path):
    compared = 0
    for source in sorted((shared_data / "parquet-testing").glob("*.parquet")):
        schema = pq.read_schema(source)
        numbers = [x.name for x in schema if str(x.type).startswith(("int", "float", "dou", "dec"))]
        if not numbers:
            continue
        out, wage = tmp_path / source.stem, numbers[0]
        summary = run(source, out, columns=[wage], k=2, small_strata="suppress")
        assert bool(summary.copied_bytes) == (len(schema) > 1)
        [file] = out.glob("*.parquet")
        for name, read in READERS.items():
            try:
                before = read(source)
            except Exception:
                continue
            if len(before) < summary.rows:  # one file's footer says 0 rows, and Polars believes it
                continue
            kept = [x for x in before if x not in (wage, f"{wage}_1")]
            pd.testing.assert_frame_equal(read(file)[kept], before[kept], obj=f"{source} {name}")
            compared += 1
    assert compared >= 50


def test_a_row_group_that_exceeds_the_memory_is_written_in_pieces(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    for name, levels in (("a", ["low", "high"]), ("b", ["low", "mid", "high"])):
        grade = pd.Categorical(np.repeat(["high", "low"], 10_000), levels, ordered=True)
        frame = mixed(20_000).select(["id", "wage", "town"]).to_pandas().assign(grade=grade)
        frame.assign(tax=frame.wage / 3, gross=0.0).to_parquet(tmp_path / f"in/{name}.parquet")
    job = {"columns": ["wage", "tax"], "totals": {"gross": "wage+tax"}, "chunk_rows": 7000}
    run(tmp_path / "in", tmp_path / "whole", **job)
    estimate = plan._estimate
    monkeypatch.setattr(
        plan, "_estimate", lambda *given: estimate(*given)._replace(io_bytes=200_000)
    )
    _, files = release(tmp_path, "in", **job)
    assert [pq.read_metadata(file).num_row_groups for file in files] == [1, 1]
    assert chunks_of(files[0])["wage"] != chunks_of(tmp_path / "whole/a.parquet")["wage"]
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "out"), pd.read_parquet(tmp_path / "whole")
    )
    assert list(pd.read_parquet(files[0]).grade.cat.categories) == ["low", "mid", "high"]
    assert pl.read_parquet(files).equals(pl.read_parquet(tmp_path / "whole/*.parquet"))
    query = f"select count(*) from '{files[0]}' where gross = wage + tax"
    assert duckdb.sql(query).fetchall() == [(20_000,)]


@pytest.mark.parametrize(
    "options", [{}, {"unit": ["id"]}, {"totals": {"gross": "wage+tax"}}], ids=str
)
def test_several_tasks_encode_one_long_row_group(options, tmp_path, monkeypatch):
    table = mixed(20_000).select(["id", "wage", "town"])
    table = table.append_column("tax", table["wage"][::-1]).append_column("gross", table["id"])
    pq.write_table(table, tmp_path / "in.parquet")
    job = {"columns": ["wage", "tax"], "chunk_rows": 7000, "workers": 2} | options
    run(tmp_path / "in.parquet", tmp_path / "whole", **job)
    estimate = plan._estimate
    monkeypatch.setattr(plan, "_estimate", lambda *x: estimate(*x)._replace(io_bytes=100_000))
    with watching_tasks() as tasks:
        _, [file] = release(tmp_path, **job)
    assert [task.stage for task in tasks].count("write") == 3 + 1
    assert pq.read_metadata(file).num_row_groups == 1
    assert pq.read_table(file, page_checksum_verification=True) == pq.read_table(tmp_path / "whole")


def test_polars_reads_a_file_without_an_arrow_schema_as_it_read_the_input(tmp_path):
    rows = duckdb.sql("select range::double as wage, '{}'::json as doc from range(6)")
    rows.write_parquet(str(source := tmp_path / "in.parquet"))
    _, [file] = release(tmp_path)
    assert pl.read_parquet(file).schema == pl.read_parquet(source).schema


def test_many_tiny_row_groups_are_decoded_and_joined(tmp_path):
    pq.write_table(mixed(), source := tmp_path / "in.parquet", row_group_size=4)
    summary, [file] = release(tmp_path)
    assert not summary.copied_bytes and pq.read_metadata(file).num_row_groups == 1
    assert others(file) == others(source)


def test_chunks_are_copied_between_object_stores(tmp_path):
    WRITERS["pyarrow"](mixed(), source := tmp_path / "in.parquet")
    folder, files = memory_folder(), fsspec.filesystem("memory")
    files.put_file(source, f"{folder}/in/a.parquet")
    run(f"{folder}/in", f"{folder}/out", columns=["wage"])
    files.get_file(f"{folder}/out/a.parquet", tmp_path / "a.parquet")
    assert chunks_of(tmp_path / "a.parquet")["town"] == chunks_of(source)["town"]


@pytest.mark.parametrize("options", [{}, {"partition_by": ["part"]}], ids=str)
def test_nans_keep_their_payloads(options, tmp_path):
    words = np.tile(
        np.array([0x7FF0006100000000, 0x7FF8006200000000, 0x7FF8000000000000], "u8"), 40
    )
    wage = np.append(words.view(float), [1.0, 2, 3])
    table = pa.table({"wage": wage, "other": wage, "part": np.zeros(len(wage), int)})
    pq.write_table(table, tmp_path / "in.parquet", use_dictionary=False)
    _, [file] = release(tmp_path, **options)
    for name in ("wage", "other"):
        assert (pq.ParquetFile(file).read()[name].to_numpy().view("u8")[:-3] == words).all()


def in_hadoops_frames(name, header, body):
    framed = struct.pack(">II", header["uncompressed_page_size"], len(body)) + body
    header["compressed_page_size"] = len(framed)
    return framed


def with_bit_packed_levels(name, header, body):
    if name != "town" or "data_page_header" not in header:
        return body
    valid = np.packbits(mixed()["town"].is_valid().to_numpy()).tobytes()
    body = valid + body[4 + int.from_bytes(body[:4], "little") :]
    header["data_page_header"]["definition_level_encoding"] = 4
    header["compressed_page_size"] = header["uncompressed_page_size"] = len(body)
    return body


def with_a_false_flag(name, header, body):
    if name == "id":
        header.get("data_page_header_v2", {})["is_compressed"] = False
    return body


def all_chunks(fields):
    return [chunk["meta_data"] for group in fields["row_groups"] for chunk in group["columns"]]


def with_short_sizes(fields):
    fields["created_by"] = b"parquet-mr version 1.2.8"
    all_chunks(fields)[2]["total_compressed_size"] -= 15


OLD_WRITERS = {
    "Hadoop's LZ4": (
        {"compression": "lz4"},
        {"page": in_hadoops_frames, "footer": lambda x: [y.update(codec=5) for y in all_chunks(x)]},
    ),
    "bit-packed levels": ({"compression": "none"}, {"page": with_bit_packed_levels}),
    "short sizes": ({}, {"footer": with_short_sizes}),
    "Arrow 2": (
        {"data_page_version": "2.0", "use_dictionary": False},
        {
            "page": with_a_false_flag,
            "footer": lambda x: x.update(created_by=b"parquet-cpp version 1.5.1"),
        },
    ),
}


@pytest.mark.parametrize("options", [{}, {"compression": "zstd"}], ids=str)
@pytest.mark.parametrize("writer", OLD_WRITERS)
def test_the_habits_of_old_writers_are_understood(writer, options, tmp_path):
    table = mixed().select(["id", "wage", "town"])
    writing, habit = OLD_WRITERS[writer]
    source = tmp_path / "in.parquet"
    pq.write_table(table, source, **{"data_page_version": "1.0"} | writing)
    before = chunks_of(source)
    rewrite(source, **habit)
    assert chunks_of(source) != before
    _, [file] = release(tmp_path, **options)
    assert others(file) == others(source)


def test_a_pruned_dictionary_in_hadoops_lz4_is_written_as_raw_lz4(tmp_path):
    towns = pa.DictionaryArray.from_arrays([0, 2] * 50, ["Aarau", "unused", "Chur"])
    source = tmp_path / "in.parquet"
    table = pa.table({"id": range(100), "wage": range(100), "town": towns})
    pq.write_table(table, source, compression="lz4", data_page_version="1.0")
    rewrite(source, **OLD_WRITERS["Hadoop's LZ4"][1])
    _, [file] = release(tmp_path)
    chunks = duckdb.execute("select * from parquet_metadata(?)", [str(file)]).df()
    codec_of = dict(zip(chunks["path_in_schema"], chunks["compression"], strict=True))
    assert (codec_of["id"], codec_of["town"]) == ("LZ4", "LZ4_RAW")
    assert pq.read_table(file)["town"].chunk(0).dictionary.to_pylist() == ["Aarau", "Chur"]
    assert pl.read_parquet(file, columns=["town"])["town"].to_list() == towns.to_pylist()


@pytest.mark.slow
def test_the_command_says_how_many_bytes_took_each_way(tmp_path):
    pq.write_table(mixed(), source := tmp_path / "in.parquet")
    copied = sum(len(x) for name, own in chunks_of(source).items() for x in own if name != "wage")
    done = microagg("run", source, tmp_path / "out", "--column", "wage")
    assert f"Copied {copied / 1000:.0f} kB of the input as it was, and encoded " in done.stdout
