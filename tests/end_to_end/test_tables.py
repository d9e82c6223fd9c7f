"""Delta and Iceberg tables with a history, on disk and in a bucket."""

import json
import shutil

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from iceberg_tables import SCHEMA, catalog_in, data_files, delete_positions, wages
from releases import stored
from servers import KEY, SECRET

from microagg_dist import InputError, RunError, VerificationError, run, verify
from microagg_dist.release import publish

PLACES = ["disk", pytest.param("bucket", marks=pytest.mark.slow)]
JANUARY = {"columns": "pay", "where": {"month": "2026-01"}}


@pytest.fixture(params=PLACES)
def bucket(request):
    """The server and a new bucket's name; None on disk."""
    if request.param == "disk":
        return None
    s3 = request.getfixturevalue("s3")
    return s3, s3.bucket()


@pytest.fixture
def options(bucket):
    return {"input_storage_options": bucket[0].options} if bucket else {}


@pytest.fixture
def catalog(bucket, tmp_path):
    properties = {}
    if bucket:
        properties = {
            "warehouse": f"s3://{bucket[1]}/warehouse",
            "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO",
            "s3.endpoint": bucket[0].endpoint,
            "s3.access-key-id": KEY,
            "s3.secret-access-key": SECRET,
            "s3.region": "us-east-1",
        }
    with catalog_in(tmp_path, **properties) as opened:
        yield opened


def test_an_iceberg_table_gives_the_rows_of_pyicebergs_scan_now_and_earlier(catalog, options, out):
    table = catalog.create_table("db.wages", SCHEMA)
    table.append(wages([1, 2, 3, 4], "2026-01"))
    table.append(wages([5, 6, 7, 8], "2026-02"))
    table.delete("id = 2")
    earlier = table.current_snapshot().snapshot_id
    table.update_schema().rename_column("month", "period").commit()
    table.update_spec().add_identity("period").commit()
    names = ["id", "pay", "period"]
    months = [wages([9, 10, 11], "2026-01", names), wages([12, 13], "a/b %", names)]
    table.append(pa.concat_tables([*months, wages([14], None, names)]))
    table.delete("id = 6")
    for file in data_files(table):
        if file.record_count == 3:
            delete_positions(table, file, [1])

    for version, key, rows in ((None, "period", 9), (earlier, "month", 7)):
        for where in ({}, {key: "2026-01"}):
            scan = table.scan(snapshot_id=version).to_arrow()
            assert scan.num_rows == rows
            expected = [x for x in scan.sort_by("id").to_pylist() if where.items() <= x.items()]
            settings = {"columns": "pay", "k": 1, "table_version": version, "where": where}
            run(table.metadata_location, out, **settings, **options, overwrite=True)
            assert stored(out).sort_by("id").to_pylist() == expected
            assert verify(out, original=table).rows == len(expected)  # with the catalog's keys


@pytest.mark.parametrize("partition_by", [["month"], None])
def test_a_month_of_a_delta_table_stays_verified_and_up_to_date(
    bucket, options, tmp_path, out, partition_by
):
    folder = tmp_path / "wages"

    def table():
        return bucket[0].upload(folder, bucket[1], "wages") if bucket else folder

    def append(ids, month):
        write_deltalake(folder, wages(ids, month), mode="append", partition_by=partition_by)

    append([1, 2, 3], "2025-12")
    append([4, 5, 6, 7], "2026-01")
    assert run(table(), out, **JANUARY, **options).rows == 4
    append([8, 9, 10], "2026-02")
    DeltaTable(folder).delete("month = '2025-12'")
    DeltaTable(folder).create_checkpoint()
    append([11, 12, 13], "2026-03")
    assert verify(out, original=table(), **options).rows == 4
    assert run(table(), out, **JANUARY, **options).up_to_date

    append([14], "2026-01")
    assert verify(out, original=table(), **options).rows == 4
    assert run(table(), out, **JANUARY, **options, table_version=4).up_to_date
    with pytest.raises(VerificationError):
        verify(out, original=table(), **options, table_version=5)
    with pytest.raises(InputError, match="--overwrite"):
        run(table(), out, **JANUARY, **options)


@pytest.fixture
def delta(tmp_path):
    folder = tmp_path / "wages"
    write_deltalake(folder, wages([1, 2, 3], "2026-01"), partition_by=["month"])
    return folder


def test_a_version_that_the_log_has_lost_can_be_replaced_by_a_later_one(delta, out):
    run(delta, out, **JANUARY)
    write_deltalake(delta, wages([4, 5, 6], "2026-02"), mode="append")
    DeltaTable(delta).create_checkpoint()
    (delta / f"_delta_log/{0:020d}.json").unlink()
    with pytest.raises(InputError, match=r"no longer has version 0.*--table-version"):
        verify(out, original=delta)
    assert verify(out, original=delta, table_version=1).rows == 3
    with pytest.raises(InputError, match=r"no version 2\. Its newest is 1"):
        verify(out, original=delta, table_version=2)


def test_a_version_is_refused_for_what_has_none(delta, out):
    rows = wages([1, 2, 3], "2026-01")
    shutil.copy(next(delta.glob("*/*.parquet")), file := delta.with_name("a.parquet"))
    for source in (file, rows):
        with pytest.raises(InputError, match="--table-version is for Delta and Iceberg"):
            run(source, out, columns="pay", table_version=0)
    run(delta, out, columns="pay")
    assert verify(out, original=rows).rows == 3
    with pytest.raises(InputError, match="--original"):
        verify(out, table_version=0)


def test_a_run_resumes_past_a_commit_to_another_month(delta, out, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(publish, "publish", None)
        run(delta, out, **JANUARY)
    write_deltalake(delta, wages([4, 5, 6], "2026-02"), mode="append")
    assert run(delta, out, **JANUARY).reused_tasks
    assert verify(out, original=delta).rows == 3


def test_the_audit_record_has_the_version_and_the_files_that_were_read(delta, out, tmp_path):
    write_deltalake(delta, wages([4, 5, 6], "2026-02"), mode="append")
    run(delta, out, **JANUARY, audit=tmp_path / "audit.json")
    found = json.loads((tmp_path / "audit.json").read_text())["input"]
    [file] = delta.glob("month=2026-01/*")
    assert found["table_version"] == 1
    assert [(one["name"], one["size"]) for one in found["files"]] == [
        (file.name, file.stat().st_size)
    ]


@pytest.mark.parametrize("bucket", ["bucket"], indirect=True)
def test_a_cluster_filters_an_iceberg_table_in_a_bucket(catalog, cluster, out, tmp_path):
    table = catalog.create_table("db.wages", SCHEMA)
    table.append(pa.concat_tables([wages([1, 2, 3, 4], "2026-01"), wages([5, 6], "2026-02")]))
    delete_positions(table, data_files(table)[0], [0])
    run(table, out, **JANUARY, scheduler=cluster.address, work_dir=tmp_path / "work")
    assert stored(out)["id"].to_pylist() == [2, 3, 4]
