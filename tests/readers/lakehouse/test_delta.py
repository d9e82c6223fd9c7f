"""Delta tables, written by deltalake or, for what it does not write, by the protocol."""

import datetime
import json
import shutil
from decimal import Decimal

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_tables import (
    action,
    added,
    commit,
    commit_file,
    deletion_vector,
    field,
    metadata,
    people,
    protocol,
    struct_of,
)
from deltalake import DeltaTable, write_deltalake
from parquet_inputs import memory_folder

import microagg_dist
from microagg_dist import InputError
from microagg_dist.cli.app import microagg
from microagg_dist.cli.failures import exit_status

ID_AND_PAY = [field("id", "long", 1, "id"), field("pay", "double", 2, "pay")]


@pytest.fixture
def table(tmp_path):
    return tmp_path / "my wages"


@pytest.fixture(params=["disk", "url"])
def release(request, table):
    def run(**settings):
        source, out = table, table.with_name("out")
        if request.param == "url":
            source = f"{memory_folder()}/wages"
            for file in filter(lambda path: path.is_file(), table.rglob("*")):
                fsspec.filesystem("memory").pipe_file(
                    f"{source}/{file.relative_to(table)}", file.read_bytes()
                )
        microagg_dist.run(source, out, columns="pay", overwrite=True, **settings)
        microagg_dist.verify(out, original=source)
        return pq.read_table(out).sort_by("id").to_pydict()

    return run


def test_only_the_current_rows_are_released(table, release):
    towns, day = ["a b", "50%/é", None, "01"], datetime.date(2026, 1, 2)
    write_deltalake(
        table, people([1, 2, 3, 4], town=towns, day=[day] * 4), partition_by=["town", "day"]
    )
    DeltaTable(table).delete("id = 4")
    DeltaTable(table).create_checkpoint()
    DeltaTable(table).update({"pay": "60"}, predicate="id = 3")
    later = people([10, 11, 12], town=["01"] * 3, day=[day] * 3, new=[True] * 3)
    write_deltalake(table, later, mode="append", schema_mode="merge")
    assert release() == {
        "id": [1, 2, 3, 10, 11, 12],
        "pay": [30.0] * 3 + [110.0] * 3,
        "town": [*towns[:3], "01", "01", "01"],
        "day": [day] * 6,
        "new": [None] * 3 + [True] * 3,
    }


def test_the_version_tells_whether_the_release_is_up_to_date(table):
    def run(**settings):
        return microagg_dist.run(table, table.with_name("out"), columns="pay", **settings)

    write_deltalake(table, people([1, 2, 3, 4]))
    assert not run().up_to_date
    DeltaTable(table).create_checkpoint()
    assert run().up_to_date
    DeltaTable(table).delete("id = 4")
    with pytest.raises(InputError, match="--overwrite"):
        run()
    assert run(overwrite=True).rows == 3


def test_rows_in_a_deletion_vector_are_left_out(table, release):
    write_deltalake(table, people(list(range(20)), town=["a b"] * 20), partition_by=["town"])
    deleted = [0, 4]
    vector = deletion_vector(table, deleted)
    add = action(table, "add")
    remove = {"remove": {"path": add["path"], "dataChange": True}}
    commit(table, 1, protocol("deletionVectors"), remove, {"add": add | {"deletionVector": vector}})
    found = release()
    assert found["id"] == [n for n in range(20) if n not in deleted]
    assert found["pay"][:3] == [20.0] * 3


def test_mapped_columns_have_their_present_names(table, release):
    home = struct_of(field("street", "string", 4, "s"))
    # The column that is stored as "pay" was dropped, and "id" and "town" have swapped names.
    fields = [field("id", "long", 1, "town"), field("pay", "double", 2, "p")]
    fields += [field("home", home, 3, "h"), field("town", "string", 5, "id")]
    stored = {"town": [1, 2, 3], "p": [1.0, 2.0, 6.0], "pay": [7, 8, 9], "h": [{"s": "x"}] * 3}
    add = added(table, "a.parquet", stored, {"id": "Bern"})
    commit(table, 0, protocol("columnMapping"), metadata(fields, ["town"], "name"), add)
    expected = {"id": [1, 2, 3], "pay": [3.0] * 3, "home": [{"street": "x"}] * 3}
    assert release() == expected | {"town": ["Bern"] * 3}


def test_what_cannot_be_read_rightly_is_refused(table, release):
    write_deltalake(table, people([1, 2, 3], ssn=["123-45"] * 3), partition_by=["ssn"])
    with pytest.raises(InputError, match="Leave out --format"):
        release(format="parquet")
    next(table.glob("*/*.parquet")).unlink()
    with pytest.raises(InputError, match=r"wages/\*/part.*is not there"):
        release()
    commit(table, 1, {"add": action(table, "add") | {"path": "file:///elsewhere/a.parquet"}})
    with pytest.raises(InputError, match="shallow clone"):
        release()
    commit(table, 2, protocol("somethingNew"))
    with pytest.raises(InputError, match=r"cannot (be )?read.*Export its current rows"):
        release()


def test_a_table_whose_rows_are_all_deleted_gives_an_empty_release(table, release):
    write_deltalake(table, people([1, 2, 3], town=["a"] * 3), partition_by=["town"])
    DeltaTable(table).delete()
    assert release() == {"id": [], "pay": [], "town": []}


@pytest.mark.parametrize("mapping", ["name", "id"])
def test_a_renamed_partition_does_not_publish_a_dropped_one(table, release, mapping):
    fields = [*ID_AND_PAY, field("area", "string", 3, "code"), field("code", "string", 4, "ssn")]
    rows = people([1, 2, 3]).cast(pa.schema([with_id("id", "int64", 1), with_id("pay", "f8", 2)]))
    add = added(table, "a.parquet", rows, {"code": "north", "ssn": "123-45"})
    commit(table, 0, protocol("columnMapping"), metadata(fields, ["area", "code"], mapping), add)
    expected = {"id": [1, 2, 3], "pay": [20.0] * 3, "area": ["north"] * 3}
    assert release(drop="code") == release(drop="code", where={"area": "north"}) == expected


def with_id(name, kind, number):
    return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})


def test_under_id_mapping_a_files_own_names_do_not_count(table, release):
    home = struct_of(field("street", "string", 5, "s"), field("floor", "long", 6, "f"))
    homes = {"type": "array", "elementType": home, "containsNull": True}
    fields = [*ID_AND_PAY, field("note", "string", 3, "n"), field("homes", homes, 4, "h")]
    # The ids 8 and 9 are those of dropped fields, which have the physical names of present ones.
    inner = pa.struct([with_id("f", "int64", 8), with_id("other", "string", 5)])
    schema = [with_id("pay", "int64", 1), with_id("id", "f8", 2), with_id("n", "string", 9)]
    schema.append(with_id("list", pa.list_(inner), 4))
    lists = [[{"f": 7, "other": "x"}, None], None, []]
    rows = pa.table([[1, 2, 3], [1.0, 2.0, 6.0], ["secret"] * 3, lists], pa.schema(schema))
    add = added(table, "a.parquet", rows)
    commit(table, 0, protocol("columnMapping"), metadata(fields, (), "id"), add)
    assert release() == {
        "id": [1, 2, 3],
        "pay": [3.0] * 3,
        "note": [None] * 3,
        "homes": [[{"street": "x", "floor": None}, None], None, []],
    }
    commit(table, 1, added(table, "b.parquet", people([4, 5, 6])))
    with pytest.raises(InputError, match=r"field ids, but .*b\.parquet has none"):
        release()


def test_no_mapping_applies_at_reader_version_1(table, release):
    fields = [*ID_AND_PAY, field("town", "string", 3, "ssn"), field("ssn", "string", 4, "town")]
    rows = people([1, 2, 3], town=["Bern"] * 3, ssn=["123"] * 3)
    stats = {
        "minValues": {"town": "Bern", "ssn": "123"},
        "maxValues": {"town": "Bern", "ssn": "123"},
    }
    add = added(table, "a.parquet", rows, stats=json.dumps(stats))
    first = {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}
    commit(table, 0, first, metadata(fields, (), "name"), add)
    assert release(drop="ssn")["town"] == ["Bern"] * 3
    assert release(drop="ssn", where={"town": "Bern"})["id"] == [1, 2, 3]


def test_partitions_are_not_mapped_at_reader_version_1_either(table, release):
    fields = [*ID_AND_PAY, field("town", "string", 3, "ssn"), field("ssn", "string", 4, "town")]
    add = added(table, "a.parquet", people([1, 2, 3]), {"town": "Bern", "ssn": "123"})
    first = {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}
    commit(table, 0, first, metadata(fields, ["town", "ssn"], "name"), add)
    assert release(drop="ssn")["town"] == ["Bern"] * 3


def test_a_spark_table_with_deletion_vectors_in_some_files_gives_sparks_rows(shared_data, tmp_path):
    folder = shared_data / "delta/dv-with-columnmapping"
    microagg_dist.run(folder / "delta", tmp_path / "out", columns="col1", k=1, keep_type=True)
    expected = pq.read_table(folder / "expected").sort_by("col1").to_pydict()
    assert pq.read_table(tmp_path / "out").sort_by("col1").to_pydict() == expected
    assert microagg_dist.verify(tmp_path / "out", folder / "delta").rows == 35


def test_every_version_of_a_spark_table_has_the_rows_that_its_commits_count(shared_data, tmp_path):
    table = shared_data / "delta/dv-with-columnmapping/delta"
    for version in range(16):  # the first commit writes 50 rows, and each other deletes one
        settings = {"columns": "col1", "table_version": version, "dry_run": True}
        assert microagg_dist.run(table, tmp_path / "out", **settings).rows == 50 - version


def test_a_file_without_a_deletion_vector_keeps_its_rows_beside_one_with(table, release):
    vector = deletion_vector(table, [1])
    some = added(
        table, "a.parquet", people([1, 2, 3]), deletionVector=vector, stats='{"numRecords": 3}'
    )
    whole = added(table, "b.parquet", people([4, 5, 6]))
    commit(table, 0, protocol("deletionVectors"), metadata(ID_AND_PAY), some, whole)
    assert release()["id"] == [1, 3, 4, 5, 6]
    next(table.glob("deletion_vector_*")).unlink()
    with pytest.raises(InputError, match="missing or damaged deletion vector"):
        release()


def widened(name, before, after):
    return field(name, after, **{"delta.typeChanges": [{"fromType": before, "toType": after}]})


def test_widened_types_are_read_from_the_narrow_files_too(table, release):
    fields = [widened("id", "integer", "long"), widened("pay", "float", "double")]
    fields += [widened("day", "date", "timestamp_ntz"), widened("n", "integer", "decimal(12,2)")]
    day = datetime.datetime(2026, 1, 2)
    types = pa.schema({"id": "int32", "pay": "float32", "day": "date32", "n": "int32"})
    narrow = people([1, 2, 3], day=[day.date()] * 3, n=[7] * 3).cast(types)
    adds = [added(table, "a.parquet", narrow), added(table, "b.parquet", people([2**40]))]
    commit(table, 0, protocol("typeWidening", "timestampNtz"), metadata(fields), *adds)
    found = release()
    assert found["id"] == [1, 2, 3, 2**40]
    assert (found["day"], found["n"]) == ([day] * 3 + [None], [Decimal(7)] * 3 + [None])


def test_a_type_change_that_cannot_be_read_is_refused_by_name(table, release):
    features = protocol("typeWidening", "deletionVectors")
    vector = {"deletionVector": deletion_vector(table, [1]), "stats": '{"numRecords": 4}'}
    add = added(table, "a.parquet", people([1, 2, 3, 4]), **vector)
    commit(table, 0, features, metadata([widened("id", "integer", "long"), ID_AND_PAY[1]]), add)
    with pytest.raises(InputError, match="TypeWidening beside deletion vectors"):
        release()
    commit(table, 1, metadata([ID_AND_PAY[0], widened("pay", "double", "float")]))
    with pytest.raises(InputError, match="'pay' from double to float"):
        release()


def test_a_commit_that_is_cut_at_any_line_is_refused(table):
    rows = people([1, 2, 3, 4], town=list("aabb"))
    write_deltalake(table, rows, partition_by=["town"])
    write_deltalake(table, rows, mode="append")
    DeltaTable(table).delete("id = 2")
    DeltaTable(table).update({"pay": "7"}, predicate="id = 3")
    write_deltalake(table, rows, mode="overwrite")
    merging = DeltaTable(table).merge(rows, "s.id = t.id", source_alias="s", target_alias="t")
    merging.when_matched_update_all().execute()
    write_deltalake(table, rows, mode="append")
    DeltaTable(table).optimize.compact()
    assert_cuts_are_refused(table, range(8), "pay")


def test_a_cut_commit_of_sparks_is_refused(shared_data, table):
    source = shared_data / "delta/dv-with-columnmapping/delta"
    shutil.copytree(source, table, copy_function=shutil.copyfile)
    assert_cuts_are_refused(table, [0, 1, 6, 9, 15], "col1")


def assert_cuts_are_refused(table, versions, column):
    for version in versions:
        settings = {"columns": column, "dry_run": True, "table_version": version}
        file = commit_file(table, version)
        lines = file.read_bytes().splitlines(keepends=True)
        cuts = [b"".join(lines[:count]) for count in range(len(lines))]
        for cut in (*cuts, b"".join(lines)[:-9]):
            file.write_bytes(cut)
            with pytest.raises(InputError, match="damaged log"):
                microagg_dist.run(table, table.with_name("out"), **settings)
        file.write_bytes(b"".join(lines))
        assert microagg_dist.run(table, table.with_name("out"), **settings).rows


def test_a_log_is_held_against_its_checksum_and_may_lack_no_commit(table, release):
    adds = [added(table, f"{n}.parquet", people([n, n + 1, n + 2])) for n in (1, 4)]
    commit(table, 0, protocol(), metadata(ID_AND_PAY), *adds)
    totals = {"numFiles": 2, "tableSizeBytes": sum(add["add"]["size"] for add in adds)}
    totals |= {"numMetadata": 1, "numProtocol": 1, "metadata": metadata(ID_AND_PAY)["metaData"]}
    commit_file(table, 0).with_suffix(".crc").write_text(json.dumps(totals | protocol()))
    assert len(release()["id"]) == 6
    commit(table, 0, protocol(), metadata(ID_AND_PAY), adds[0])
    with pytest.raises(InputError, match="do not add up"):
        release()
    commit(table, 2, adds[1])
    with pytest.raises(InputError, match=r"commit 0+1\.json is missing"):
        release()


def test_a_data_file_that_is_not_as_the_log_says_is_refused(table, release):
    add = added(table, "a.parquet", people([1, 2, 3]), stats='{"numRecords": 4}')
    commit(table, 0, protocol(), metadata(ID_AND_PAY), add)
    with pytest.raises(InputError, match=r"damaged.*has 3 rows, and the log says 4"):
        release()
    commit(table, 0, protocol(), metadata(ID_AND_PAY), added(table, "a.parquet", people([1] * 9)))
    pq.write_table(people([1, 2, 3]), table / "a.parquet")
    with pytest.raises(InputError, match=r"damaged.*bytes, and the log says"):
        release()


def test_the_command_says_which_version_it_read(table, capsys):
    write_deltalake(table, people([1, 2, 3]))
    write_deltalake(table, people([4]), mode="append")
    arguments = ["run", str(table), str(table.with_name("out")), "-c", "pay"]
    assert exit_status(microagg, [*arguments, "--table-version", "0"]) == 0
    shown = capsys.readouterr().out
    assert "Read version 0 of the Delta table.\nReleased 3 rows" in shown
    assert "CSV" not in shown


def test_sparks_int96_timestamps_are_read_in_any_year(table, release):
    moments = [datetime.datetime(year, 12, 31, tzinfo=datetime.UTC) for year in (1, 2026, 9999)]
    add = added(table, "a.parquet", rows := people([1, 2, 3], at=moments))
    pq.write_table(rows, table / "a.parquet", use_deprecated_int96_timestamps=True)
    add["add"]["size"] = (table / "a.parquet").stat().st_size
    commit(table, 0, protocol(), metadata([*ID_AND_PAY, field("at", "timestamp")]), add)
    assert release()["at"] == moments


def test_the_logs_statistics_rule_out_only_files_without_the_value(table, release):
    long = "x" * 100
    for start, town in ((1, f"{long}a"), (4, f"{long}b"), (7, "Bern")):
        day = datetime.date(2026, 1, start)
        rows = people([start, start + 1, start + 2], town=[town] * 3, day=[day] * 3)
        write_deltalake(table, rows, mode="append")
    for file in table.glob("*.parquet"):
        if pq.read_table(file)["town"][0].as_py() == "Bern":
            file.unlink()
    assert release(where={"town": f"{long}b"})["id"] == [4, 5, 6]
    assert release(where={"day": "2026-01-01"})["id"] == [1, 2, 3]
    assert release(where={"id": 6}, k=1)["id"] == [6]
