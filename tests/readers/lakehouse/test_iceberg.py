"""Iceberg tables on disk, against pyiceberg's own scan. tests/end_to_end has them in a bucket."""

import datetime
import gzip
import json
import shutil
import sys
import uuid
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from iceberg_tables import (
    SCHEMA,
    catalog_in,
    data_files,
    delete_by_vector,
    delete_positions,
    wages,
)
from pyiceberg.manifest import DataFileContent
from pyiceberg.types import LongType, StringType
from releases import stored

from microagg_dist import InputError, run, sweep, verify


@pytest.fixture
def catalog(tmp_path):
    with catalog_in(tmp_path) as opened:
        yield opened


@pytest.fixture
def table(catalog):
    created = catalog.create_table("db.wages", SCHEMA)
    created.append(wages([1, 2, 3, 4], "2026-01"))
    return created


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def path_of(location):
    return Path(location.removeprefix("file://"))


def released(source, out, **settings):
    """With k = 1, the release has the very rows that were read."""
    run(source, out, columns="pay", k=1, overwrite=True, **settings)
    verify(out, original=source)
    return stored(out).to_pylist()


def scanned(table, **options):
    return table.scan(**options).to_arrow().sort_by("id").to_pylist()


def test_rows_come_in_the_order_of_their_commits_and_go_to_every_command(table, out):
    for start in (5, 8, 11):
        table.append(wages([start, start + 1, start + 2], "2026-02"))
    summary = run(table.metadata_location, out, columns="pay")
    assert stored(out)["id"].to_pylist() == list(range(1, 14))
    assert summary.detected == {"iceberg_snapshot": table.current_snapshot().snapshot_id}
    assert sweep(table, columns="pay", k=3).columns["pay"][0].sse == summary.columns["pay"].sse
    assert run(table, out, columns="pay").up_to_date


@pytest.mark.parametrize("delete", [delete_positions, delete_by_vector])
def test_rows_that_a_delete_file_names_are_left_out(table, out, delete):
    [first] = data_files(table)
    table.append(wages([5, 6, 7], "2026-02"))
    run(table, out, columns="pay")
    delete(table, first, [0])
    delete(table, first, [0, 3])
    with pytest.raises(InputError, match="--overwrite"):
        run(table, out, columns="pay")
    assert released(table, out) == scanned(table)
    assert stored(out)["id"].to_pylist() == [2, 3, 5, 6, 7]


def test_a_new_column_does_not_get_the_values_of_a_dropped_one_of_its_name(table, out):
    with table.update_schema() as update:
        update.delete_column("month")
        update.update_column("id", LongType())
    with table.update_schema() as update:
        update.add_column("month", StringType())
    assert released(table, out) == scanned(table)
    assert stored(out)["month"].null_count == 4
    assert [row["id"] for row in released(table, out, where={"id": 3})] == [3]


def test_a_release_verifies_in_the_schema_that_it_was_read_in(table, out):
    table.update_schema().rename_column("month", "period").commit()  # this makes no snapshot
    run(table, out, columns="pay", where={"period": "2026-01"})
    table.update_schema().rename_column("period", "time").commit()
    table.append(wages([5, 6, 7], "2026-01", ["id", "pay", "time"]))
    assert verify(out, original=table).rows == 4


def test_every_type_is_read_also_where_nested_fields_have_changed(catalog, out):
    home = pa.struct({"street": pa.string(), "secret": pa.int64()})
    columns = {
        "id": pa.array([1, 2]),
        "pay": pa.array([1.5, None]),
        "home": pa.array([{"street": "x", "secret": 1}, None], home),
        "homes": pa.array([[{"street": "y", "secret": 2}], []], pa.list_(home)),
        "by_year": pa.array(
            [[(2026, {"street": "z", "secret": 3})], []], pa.map_(pa.int32(), home)
        ),
        "key": pa.array([uuid.UUID(int=5).bytes, None], pa.uuid()),
        "at": pa.array([datetime.datetime(9999, 12, 31), None], pa.timestamp("us", "UTC")),
        "clock": pa.array([datetime.time(1, 2), None]),
        "sum": pa.array([Decimal("1.25"), None], pa.decimal128(9, 2)),
        "bytes": pa.array([b"\xff", None]),
    }
    table = catalog.create_table("db.types", pa.table(columns).schema)
    table.append(pa.table(columns))
    parents = [("home",), ("homes", "element"), ("by_year", "value")]
    with table.update_schema() as update:
        for parent in parents:
            update.delete_column((*parent, "secret"))
            update.rename_column((*parent, "street"), "road")
    with table.update_schema() as update:
        for parent in parents:
            update.add_column((*parent, "secret"), LongType())
    expected = pa.table(columns).to_pylist()
    expected[0] |= {
        "home": {"road": "x", "secret": None},
        "homes": [{"road": "y", "secret": None}],
        "by_year": [(2026, {"road": "z", "secret": None})],
    }
    assert released(table, out) == expected


def test_an_imported_file_goes_by_the_name_mapping(catalog, tmp_path, out):
    table = catalog.create_table("db.imported", SCHEMA)
    pq.write_table(wages([1, 2, 3], "2026-01"), tmp_path / "a.parquet")
    table.add_files([f"file://{tmp_path}/a.parquet"])
    table.update_schema().rename_column("month", "period").commit()
    assert released(table, out) == scanned(table)
    assert stored(out)["period"].to_pylist() == ["2026-01"] * 3


def test_a_column_that_a_file_lacks_has_its_partitions_value_or_its_default(catalog, out):
    table = catalog.create_table("db.hive", SCHEMA)
    table.update_spec().add_identity("month").commit()
    table.append(wages([1, 2, 3], "2026-01"))
    [file] = data_files(table)
    path = path_of(file.file_path)
    pq.write_table(pq.ParquetFile(path).read(["id", "pay"]), path)
    file[5] = path.stat().st_size
    with table.transaction() as transaction:
        transaction.delete("true")
        with transaction.update_snapshot().fast_append() as append:
            append.append_data_file(file)
    table.update_schema().add_column("town", StringType(), default_value="Bern").commit()
    assert released(table, out) == scanned(table)
    assert stored(out).select(["month", "town"]).to_pylist()[0] == {
        "month": "2026-01",
        "town": "Bern",
    }


def test_a_table_without_a_snapshot_gives_an_empty_release_that_stays_verified(catalog, out):
    table = catalog.create_table("db.new", SCHEMA)
    assert released(table, out) == []
    table.append(wages([1, 2, 3], "2026-01"))
    assert verify(out, original=table).rows == 0


def test_files_that_the_metadata_rules_out_are_not_opened(table, out):
    [january] = data_files(table)
    table.append(wages([5, 6, 7], "2026-02"))
    path_of(january.file_path).unlink()
    assert run(table, out, columns="pay", where={"month": "2026-02"}).rows == 3
    table.append(wages([8, 9, 10], "2026-03"))
    assert run(table, out, columns="pay", where={"month": "2026-02"}).up_to_date
    with pytest.raises(InputError, match=r"wages/\*/.*is not there"):
        run(table, out, columns="pay", overwrite=True)


def test_an_earlier_metadata_file_is_read_with_a_warning_also_if_compressed(table, out):
    earlier = path_of(table.metadata_location)
    table.delete("id = 4")
    packed = earlier.with_name(earlier.name.replace(".metadata", ".gz.metadata"))
    packed.write_bytes(gzip.compress(earlier.read_bytes()))
    summary = run(packed, out, columns="pay")
    assert summary.rows == 4
    assert path_of(table.metadata_location).name in summary.warnings[0]
    assert "table_log" not in run(table, out, columns="pay", overwrite=True).warning_codes


def test_what_cannot_be_read_is_refused_by_name(table, out):
    def refusal(source=table, **settings):
        with pytest.raises(InputError) as refused:
            run(source, out, columns="pay", **settings)
        return str(refused.value)

    def with_metadata(change):
        notes = json.loads(path_of(table.metadata_location).read_text())
        change(notes)
        (file := out.with_name("v1.metadata.json")).write_text(json.dumps(notes))
        return refusal(file)

    assert "*.metadata.json" in refusal(table.location())
    assert "Leave out --format" in refusal(format="parquet")
    assert str(table.current_snapshot().snapshot_id) in refusal(table_version=5)
    assert "format version 9" in with_metadata(lambda notes: notes.update({"format-version": 9}))
    assert "type variant" in with_metadata(
        lambda notes: notes["schemas"][0]["fields"][2].update(type="variant")
    )
    assert "another kind of store" in with_metadata(
        lambda notes: notes["snapshots"][0].update({"manifest-list": "memory://elsewhere/list"})
    )
    assert "damaged" in with_metadata(dict.clear)
    delete_positions(table, data_files(table)[0], [0], DataFileContent.EQUALITY_DELETES)
    assert "equality deletes" in refusal()


def test_a_manifest_or_a_list_that_is_cut_between_its_blocks_is_refused(table, out):
    table.append(wages([5, 6, 7], "2026-02"))
    snapshot = table.current_snapshot()
    for location in (snapshot.manifests(table.io)[0].manifest_path, snapshot.manifest_list):
        whole = path_of(location).read_bytes()
        marker = whole[-16:]  # Avro ends its header and each block with this
        path_of(location).write_bytes(whole[: whole.index(marker) + 16])
        with pytest.raises(InputError, match=r"damaged.*cut short"):
            run(table, out, columns="pay")
        path_of(location).write_bytes(whole)


def test_data_files_that_lie_apart_from_their_metadata_get_a_warning(catalog, tmp_path, out):
    properties = {"write.data.path": f"file://{tmp_path}/files"}
    table = catalog.create_table("db.apart", SCHEMA, properties=properties)
    table.append(wages([1, 2, 3, 4], "2026-01"))
    table.delete("id = 4")
    assert "table_log" in run(tmp_path / "files", out, columns="pay").warning_codes
    with pytest.raises(InputError, match="lies inside it"):
        run(table, tmp_path / "files/out", columns="pay")

    shutil.copy(next((tmp_path / "files").iterdir()), plain := tmp_path / "plain.parquet")
    assert "table_log" not in run(plain, out, columns="pay", overwrite=True).warning_codes
    pq.write_table(wages([1, 2, 3], "x").replace_schema_metadata({"iceberg.schema": "{}"}), plain)
    assert "table_log" in run(plain, out, columns="pay", overwrite=True).warning_codes


@pytest.mark.parametrize("inside", ["out", "data/out", "releases/2026/out"])
def test_an_output_inside_a_table_is_refused(table, tmp_path, inside):
    from deltalake import write_deltalake

    rows = wages([1, 2, 3], "2026-01")
    write_deltalake(tmp_path / "delta", rows)
    for folder, kind in ((tmp_path / "delta", "Delta"), (path_of(table.location()), "Iceberg")):
        with pytest.raises(InputError, match=f"inside an? {kind} table"):
            run(rows, folder / inside, columns="pay")
        assert not (folder / inside).exists()


def test_a_filter_finds_its_rows_under_any_partitioning_also_of_a_dropped_column(catalog, out):
    days = [datetime.datetime(2026, 1, n, 12) for n in (1, 1, 2, 2)]
    rows = wages([1, 2, 3, 4], "2026-01").append_column("at", pa.array(days))
    rows = rows.append_column("day", pa.array([day.date() for day in days]))
    rows = rows.append_column("fee", pa.array([Decimal("1.50"), Decimal(2)] * 2))
    table = catalog.create_table("db.keys", rows.schema)
    keys = ["month", "at", "day", "fee"]
    with table.update_spec() as update:
        for key in keys:
            update.add_identity(key)
    table.append(rows)
    for where, ids in (({"at": days[2]}, [3, 4]), ({"day": "2026-01-01", "fee": 1.5}, [1])):
        assert sorted(row["id"] for row in released(table, out, where=where)) == ids
    table.update_spec().remove_field("month").commit()
    table.update_schema().delete_column("month").commit()
    found = sorted(released(table, out), key=lambda row: row["id"])
    assert found == rows.drop_columns("month").to_pylist()


def test_the_missing_library_is_named_with_its_extra(table, out, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyiceberg", None)
    monkeypatch.delitem(sys.modules, "microagg_dist.readers.lakehouse.iceberg", False)
    with pytest.raises(InputError, match=r"pip install 'microagg-dist\[iceberg\]'"):
        run(table.metadata_location, out, columns="pay")
