"""No byte of a release holds an original value, however it got into the input."""

import json
import pickle
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import files_of, save, stored
from seam import failing_tasks, watching_tasks

from microagg_dist import InputError, RunError, run

SECRET = 987654.321
INCOMES = [SECRET, *np.linspace(10.5, 500.5, 19)]


def release_of(tmp_path, **settings):
    output = tmp_path / "out"
    summary = run(tmp_path / "in", output, columns=["income"], compression="none", **settings)
    for name in files_of(output):
        data = (output / name).read_bytes()
        if name != "_SUCCESS":  # the Arrow schema in the footer is in base64
            data += pq.read_schema(output / name).serialize().to_pybytes()
        for trace in (struct.pack("<d", SECRET), b"987654", str(tmp_path).encode()):
            assert trace not in data
    return summary


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in/a.parquet"


def test_schema_and_field_metadata_stay_behind_but_field_ids_do_not(tmp_path, source):
    note = {"largest": str(SECRET)}
    inner = pa.field(
        "element", pa.struct([pa.field("n", pa.int64(), metadata=note)]), metadata=note
    )
    fields = [
        pa.field("income", pa.float64(), metadata=note | {"PARQUET:field_id": "7"}),
        pa.field("nested", pa.list_(inner), metadata=note | {"PARQUET:field_id": "8"}),
    ]
    pq.write_table(pa.table([INCOMES, [[{"n": 1}]] * 20], schema=pa.schema(fields, note)), source)
    release_of(tmp_path)
    release = stored(tmp_path / "out")
    assert [field.metadata[b"PARQUET:field_id"] for field in release.schema] == [b"7", b"8"]
    assert release["nested"].to_pylist() == [[{"n": 1}]] * 20


def test_pandas_attrs_stay_behind_and_its_dtypes_survive(tmp_path, source):
    frame = pd.DataFrame({"income": pd.array([987654, *range(19)], "Int64")})
    frame["code"] = pd.array([2**60 + 1, None] * 10, "Int64")
    frame.index = pd.Index(list("abcdefghijklmnopqrst"), name="key")
    frame.attrs["largest"] = SECRET
    frame.to_parquet(source)
    release_of(tmp_path)
    back = pd.read_parquet(tmp_path / "out")
    assert back.attrs == {}
    assert back["income"].dtype == np.float64
    pd.testing.assert_series_equal(back["code"], frame["code"])


@pytest.mark.parametrize("index", ["named", "unnamed", "renamed", "stale", "with another"])
def test_a_pandas_index_that_repeats_the_column_is_left_out(tmp_path, source, index):
    frame = pd.DataFrame({"income": INCOMES, "id": range(20)})
    frame = frame.set_index(["income", "id"] if index == "with another" else "income", drop=False)
    if index in ("unnamed", "renamed"):
        frame.index.name = "copy" if index == "renamed" else None
    if index == "stale":
        frame["income"] *= 1.5
    frame.to_parquet(source)
    summary = release_of(tmp_path)
    assert list(pd.read_parquet(tmp_path / "out").columns) == ["income", "id"]
    assert any("pandas index" in warning for warning in summary.warnings)


def test_an_index_that_repeats_the_column_in_one_file_only_is_left_out(tmp_path, source):
    pd.DataFrame({"income": INCOMES}, index=np.arange(20) + 0.5).iloc[1:].to_parquet(source)
    pd.DataFrame({"income": INCOMES}, index=INCOMES).to_parquet(source.with_name("b.parquet"))
    release_of(tmp_path)
    assert stored(tmp_path / "out").column_names == ["income"]


TIMES = pd.Series(pd.date_range("2020-01-01", periods=20, freq="D", tz="UTC", unit="ns"))


@pytest.mark.parametrize(
    "income, copy",
    [
        (TIMES, TIMES.dt.tz_convert("Europe/Oslo")),
        (TIMES, TIMES.dt.as_unit("ms")),
        (TIMES.dt.date, TIMES),
        (TIMES - TIMES[0], (TIMES - TIMES[0]).dt.as_unit("ms")),
        (pd.Series(INCOMES[1:]), pd.Series(INCOMES[1:]).astype(str)),
    ],
    ids=["zone", "unit", "date", "duration", "text"],
)
def test_a_copy_in_another_zone_or_unit_or_as_text_is_recognised(tmp_path, source, income, copy):
    frame = pd.DataFrame({"income": income, "copy": copy, "other": copy[::-1].array, "name": "a"})
    frame.set_axis(pd.Index(copy)).to_parquet(source)
    index, column = release_of(tmp_path).warnings
    assert "pandas index" in index and "--drop copy" in column
    assert stored(tmp_path / "out").column_names == ["income", "copy", "other", "name"]


def test_an_index_that_repeats_the_column_cannot_name_the_folders(tmp_path, source):
    pd.DataFrame({"income": INCOMES, "copy": INCOMES}).set_index("copy").to_parquet(source)
    with pytest.raises(InputError, match="repeats a protected column"):
        run(source, tmp_path / "out", columns=["income"], partition_by=["copy"])
    assert not (tmp_path / "out").exists()


def test_a_range_index_of_originals_is_left_out(tmp_path, source):
    frame = pd.DataFrame({"income": range(987654, 987674)})
    frame.set_axis(pd.RangeIndex(987654, 987674, name="income")).to_parquet(source)
    release_of(tmp_path)


def test_a_protected_index_is_released_as_the_index(tmp_path, source):
    pd.DataFrame({"income": INCOMES, "id": range(20)}).set_index("income").to_parquet(source)
    release_of(tmp_path)
    assert pd.read_parquet(tmp_path / "out").index.value_counts().min() >= 3


@pytest.mark.parametrize("wrap", ["plain", "list", "struct", "map"])
def test_unused_dictionary_entries_stay_behind(tmp_path, source, wrap):
    entries = pa.array(["low", str(SECRET), "high"])
    band = pa.DictionaryArray.from_arrays(pa.array([2, 0, None, 0] * 5, pa.int8()), entries)
    offsets = pa.array(range(21), pa.int32())
    column = {
        "plain": band,
        "list": pa.ListArray.from_arrays(offsets, band),
        "struct": pa.StructArray.from_arrays([band], ["band"], mask=pa.array([False, True] * 10)),
        "map": pa.MapArray.from_arrays(offsets, pa.array(["key"] * 20), band),
    }[wrap]
    save(source, income=INCOMES, band=column)
    release_of(tmp_path)
    release, original = stored(tmp_path / "out"), pq.read_table(source)
    assert release["band"].type == original["band"].type
    assert release["band"].to_pylist() == column.to_pylist()


def test_a_copy_of_the_column_is_released_with_a_warning_that_names_it(tmp_path, source):
    almost = [*INCOMES[:-1], 0.0]
    save(source, 7, income=INCOMES, gross=np.float32(INCOMES), almost=almost)
    summary = run(source, tmp_path / "warned", columns=["income"], chunk_rows=1)
    warning, about_almost = summary.warnings
    assert "'almost' often equals 'income'" in about_almost
    assert "'gross'" in warning
    assert "--drop" in warning
    assert "gross" in stored(tmp_path / "warned").column_names
    assert release_of(tmp_path, drop=["gross", "almost"]).warnings == []


def test_the_footer_has_a_version_and_public_parameters_but_no_loss_or_path(tmp_path, source):
    save(source, income=INCOMES)
    summary = release_of(tmp_path, k=4)
    text = pq.read_metadata(tmp_path / "out/a.parquet").metadata[b"microagg"].decode()
    footer = json.loads(text)
    assert footer["format"] == 1
    assert footer["release"]["columns"][0]["k"] == 4
    assert "a.parquet" not in text
    assert str(summary.columns["income"].sse)[:9] not in text


def test_a_librarys_error_text_never_reaches_the_user(tmp_path, source):
    save(source, income=INCOMES)
    with (
        failing_tasks("scan", f"cannot convert {SECRET}"),
        pytest.raises(RunError, match="Unexpected ValueError") as failure,
    ):
        run(source, tmp_path / "out", columns=["income"])
    assert "987654" not in str(failure.value)
    assert failure.value.__context__ is None


@pytest.mark.parametrize("joint", [None, "path"])
def test_no_original_value_passes_through_the_driver(tmp_path, source, joint):
    table = np.random.default_rng(0).lognormal(size=(2, 200))
    save(source, 50, a=table[0], b=table[1])
    settings = {"joint": joint, "chunk_rows": 50, "report": tmp_path / "r.html"}
    with watching_tasks() as tasks:
        run(source, tmp_path / "out", columns=["a", "b"], **settings)
    returned = pickle.dumps([task.result for task in tasks])
    assert len(returned) > 1000
    for value in table.flat:  # by its digits alone, for a scaled value is still the value
        assert struct.pack(">d", value)[2:] not in returned
        assert struct.pack("<d", value)[:6] not in returned
