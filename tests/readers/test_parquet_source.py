import datetime
import pickle
import random

import msgspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from parquet_inputs import BUDGET, batches_of, parquet_bytes, put, source_of, table_of

from microagg_dist.errors import InputError, RunError
from microagg_dist.readers import column_names
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.table import FileInfo, assemble_source
from microagg_dist.storage import open_store
from microagg_dist.storage.store import Entry

ONE = {"income": [1.5]}
LAST_DAY = datetime.datetime(9999, 12, 31)
INT96 = {"use_deprecated_int96_timestamps": True, "store_schema": False}


def test_files_of_other_writers_read_as_pyarrow_reads_them(shared_data):
    paths = sorted((shared_data / "parquet-testing").glob("*.parquet"))
    assert paths
    for path in paths:
        source, expected = source_of(path), pq.read_table(path)
        assert source.rows == expected.num_rows
        assert source.reader.schema == expected.schema
        assert repr(table_of(source).to_pylist()) == repr(expected.to_pylist())  # NaN too


def test_partition_values_keep_their_spelling(tmp_path):
    codes = ["01", "1", "__HIVE_DEFAULT_PARTITION__", "a%2Fb"]
    put(tmp_path, {f"_y=-7/big=3000000000/code={code}/p.parquet": ONE for code in codes})
    source = pickle.loads(pickle.dumps(source_of(tmp_path, required=["code"])))
    assert source.reader.partition_keys == source.reader.folder_keys == ("_y", "big", "code")
    assert source.reader.schema.types[1:] == [pa.int32(), pa.int64(), pa.string()]
    assert table_of(source, ["code", "_y"]).to_pydict() == {
        "code": ["01", "1", None, "a/b"],
        "_y": [-7] * 4,
    }


def test_a_key_that_only_some_files_store_comes_from_the_folder_in_the_others(tmp_path):
    put(tmp_path, {"y=1/a.parquet": ONE | {"y": pa.array([1], "int16")}, "y=2/a.parquet": ONE})
    source = source_of(tmp_path)
    assert (source.reader.partition_keys, source.reader.folder_keys) == ((), ("y",))
    assert table_of(source)["y"].to_pylist() == [1, 2]
    with pytest.raises(InputError, match="y=x"):
        source_of(put(tmp_path, {"y=x/a.parquet": ONE}))


@pytest.mark.parametrize("other", ["p.parquet", "b=1/a=1/p.parquet", "a=2/p.parquet"])
def test_inconsistent_folder_levels_are_refused(tmp_path, other):
    with pytest.raises(InputError, match="partitioned by"):
        source_of(put(tmp_path, {"a=1/b=1/p.parquet": ONE, other: ONE}))


@pytest.mark.parametrize("key", ["income", "Income"])
def test_a_protected_partition_key_is_refused_without_quoting_a_folder(tmp_path, key):
    put(tmp_path, {f"{key}=98765/p.parquet": ONE})
    with pytest.raises(InputError, match=key) as caught:
        source_of(tmp_path, ["income"])
    assert "98765" not in str(caught.value)


def test_a_missing_column_names_the_file_and_a_close_spelling(tmp_path):
    put(tmp_path, {"a.parquet": ONE, "b.parquet": {"Income": [1.0]}})
    with pytest.raises(InputError, match=r"b\.parquet has no column 'income'.*'Income'"):
        source_of(tmp_path, ["income"])
    with pytest.raises(InputError, match=r"--drop names 'incme'.*'(i|I)ncome'"):
        source_of(tmp_path, dropped=["incme"])


@pytest.mark.parametrize("twin", ["INCOME", " income\xa0", "\ufeffincome", "ｉncome", "income.1"])
def test_another_spelling_of_a_protected_column_must_be_dropped_or_protected(tmp_path, twin):
    put(tmp_path, {"a.parquet": ONE | {twin: [1.5], "income.2020": [1]}})
    with pytest.raises(InputError, match=r"a\.parquet.*originals"):
        source_of(tmp_path, ["income"])
    source_of(tmp_path, ["income"], dropped=[twin])
    source_of(tmp_path, ["income", twin])


def test_repeats_and_drift_matter_only_in_columns_that_are_read(tmp_path):
    twice = pa.table([[1], [1.5], [2]], ["note", "income", "note"])
    put(tmp_path, {"a.parquet": twice, "b.parquet": ONE | {"note": ["x"]}})
    assert table_of(source_of(tmp_path, dropped=["note"]), ["income"]).num_rows == 2
    for roles in ({}, {"required": ["note"], "dropped": ["note"]}):
        with pytest.raises(InputError, match=r"a\.parquet has 2 columns called 'note'"):
            source_of(tmp_path, **roles)


def test_files_without_rows_decide_the_schema_only_if_all_are_so(tmp_path):
    put(tmp_path, {"a.parquet": {"other": pa.array([], "string")}})
    assert source_of(tmp_path, ["other"]).reader.schema.names == ["other"]
    with pytest.raises(InputError, match="no column 'income'"):
        source_of(tmp_path, ["income"])
    source = source_of(put(tmp_path, {"y=1/b.parquet": ONE}), ["income"])
    assert table_of(source).to_pydict() == ONE | {"y": [1]}
    assert source.files[0].row_groups(0, 0).rows == 0


def test_pandas_notes_are_kept_only_while_true_of_every_file(tmp_path):
    frame = pd.DataFrame({"income": [1.5, 2], "n": [1, 2]}).set_index("income", drop=False)
    frame.to_parquet(tmp_path / "a.parquet")
    frame[:1].to_parquet(tmp_path / "b.parquet")
    assert b"pandas" in source_of(tmp_path).reader.schema.metadata
    frame.astype({"n": "Int64"}).to_parquet(tmp_path / "c.parquet")
    reader = source_of(tmp_path).reader
    assert reader.schema.empty_table().to_pandas()["n"].dtype == "Int64"
    frame.astype({"n": "Float64"}).reset_index(drop=True).to_parquet(tmp_path / "d.parquet")
    reader = source_of(tmp_path).reader
    notes = reader.schema.pandas_metadata
    assert "n" not in [column["name"] for column in notes["columns"]]
    assert notes["index_columns"] == []
    assert reader.pandas_index == {"__index_level_0__": "income"}


@pytest.mark.parametrize("notes", ["{", "[]", '{"columns": [1], "index_columns": 2}'])
def test_damaged_pandas_notes_are_left_out(tmp_path, notes):
    put(tmp_path, {"a.parquet": pa.table(ONE, metadata={"pandas": notes})})
    assert not source_of(tmp_path).reader.schema.metadata


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "0 bytes"), (parquet_bytes(ONE)[:-9], "cut short"), (b"PARE12345678PARE", "encrypted")],
    ids=["empty", "short", "encrypted"],
)
def test_an_unreadable_file_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"b\.parquet .*{cause}"):
        source_of(put(tmp_path, {"a.parquet": ONE, "b.parquet": content}))


def test_encrypted_columns_under_a_plain_footer_are_refused(tmp_path):
    encryption = pytest.importorskip("pyarrow.parquet.encryption")

    class Vault(encryption.KmsClient):
        def wrap_key(self, key, name):
            return key.hex()

    properties = encryption.CryptoFactory(lambda _: Vault()).file_encryption_properties(
        encryption.KmsConnectionConfig(),
        encryption.EncryptionConfiguration(
            footer_key="f", column_keys={"c": ["income"]}, plaintext_footer=True
        ),
    )
    with pytest.raises(InputError, match="encrypted"):
        source_of(put(tmp_path, {"a.parquet": ONE}, encryption_properties=properties))


@pytest.mark.slow
def test_damage_anywhere_gives_all_rows_or_an_error_without_arrows_words(tmp_path):
    columns = {"a": [1.5, None] * 50, "s": ["x", "yy"] * 50, "l": [[1], []] * 50}
    data = parquet_bytes(columns, row_group_size=60, store_schema=False)
    rng, refused = random.Random(1), 0
    for at in range(0, len(data), 2):
        damaged = data[:at] + bytes([rng.randrange(256)]) + data[at + 1 :]
        try:
            source = source_of(put(tmp_path, {"a.parquet": damaged}) / "a.parquet")
            assert sum(map(len, batches_of(source))) == source.rows == 100
        except InputError as error:
            assert "a.parquet" in str(error)
            assert error.__context__ is None
            refused += 1
    assert refused


def test_a_file_rewritten_after_the_footers_were_read_fails_the_run(tmp_path):
    source = source_of(put(tmp_path, {"a.parquet": ONE}))
    put(tmp_path, {"a.parquet": {"income": [1.0, 2.0]}})
    with pytest.raises(RunError, match="changed"):
        table_of(source)


def test_too_many_columns_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(column_names, "MAX_COLUMNS", 1)
    with pytest.raises(InputError, match="limit is 1"):
        source_of(put(tmp_path, {"a.parquet": ONE | {"b": [1]}}))


def test_a_source_can_be_assembled_without_any_file(tmp_path):
    listing = Listing(open_store(str(tmp_path)), (Entry("y=1/a.csv", 9, "", 0),), "parquet")
    infos = [FileInfo(pa.table(ONE).schema, (5, 2), 8)]
    source = assemble_source(listing, infos, required=["y"], protected=["income"], dropped=[])
    assert (source.rows, source.reader.schema.names) == (7, ["income", "y"])
    assert source.reader.least_budget <= BUDGET


@pytest.mark.parametrize(
    "column",
    [
        pa.array([LAST_DAY, None, datetime.datetime(1, 1, 1, 0, 0, 0, 1)], pa.timestamp("us")),
        pa.array([[LAST_DAY, None], None], pa.list_(pa.timestamp("us"))),
        pa.array([1, None, -1], pa.timestamp("ns")),
    ],
)
def test_int96_keeps_far_dates_and_nanoseconds(tmp_path, column):
    def run_tasks(function, tasks):
        results = [function(*pickle.loads(pickle.dumps(task))) for task in tasks]
        kind = function.__annotations__["return"]
        return [msgspec.msgpack.decode(msgspec.msgpack.encode(x), type=kind) for x in results]

    source = source_of(put(tmp_path, {"a.parquet": {"t": column}}, **INT96), run_tasks=run_tasks)
    assert table_of(source)["t"].combine_chunks() == column


def test_int96_with_both_far_dates_and_nanoseconds_is_refused_unless_dropped(tmp_path):
    fine = pa.array([1], pa.timestamp("ns"))
    put(tmp_path, {"a.parquet": {"t": [LAST_DAY]}, "b.parquet": {"t": fine}}, **INT96)
    with pytest.raises(InputError, match=r"'t' of .*a\.parquet.*'t' of .*b\.parquet"):
        source_of(tmp_path)
    source_of(tmp_path, dropped=["t"], run_tasks=lambda *_: pytest.fail("no pass is needed"))


def test_int96_gives_way_to_far_dates_in_another_file(tmp_path):
    put(tmp_path, {"a.parquet": {"t": [datetime.datetime(2020, 1, 1)]}}, **INT96)
    put(tmp_path, {"b.parquet": {"t": [LAST_DAY]}})
    assert table_of(source_of(tmp_path))["t"][1].as_py() == LAST_DAY
