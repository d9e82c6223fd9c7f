"""`--where` gives the release of the matching rows alone, from any input."""

import datetime
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from releases import files_of, stored

from microagg_dist import (
    InputError,
    VerificationError,
    inspect,
    read_job_file,
    run,
    sweep,
    tune,
    verify,
)
from microagg_dist.cli.app import microagg
from microagg_dist.cli.failures import exit_status
from microagg_dist.readers.parquet import filtering

WHERE = {"month": "2026-01", "site": 2}
JANUARY = {"columns": "pay", "where": {"month": "2026-01"}}
WRITERS = {
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "hive": lambda frame, path: frame.to_parquet(path, partition_cols=["month"], index=False),
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "delta": lambda frame, path: write_deltalake(path, frame, partition_by=["site"]),
    "pandas": lambda frame, path: frame,
    "dask": lambda frame, path: dd.from_pandas(frame, 3),
}


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    columns = {"id": range(90), "pay": random.integers(1, 10**6, 90) / 4}
    columns |= {"site": random.integers(1, 3, 90), "month": ["2025-12", "2026-01", "2026-02"] * 30}
    return pd.DataFrame(columns)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def monthly_files(frame, folder):
    folder.mkdir()
    for month, rows in frame.groupby("month"):
        rows.to_parquet(folder / f"{month}.parquet", index=False)
    return folder


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.slow
def test_every_kind_of_input_gives_the_release_of_its_matching_rows(
    frame, tmp_path, out, kind, monkeypatch
):
    monkeypatch.setattr(filtering, "_TASK_ROWS", 10)
    source = WRITERS[kind](frame, tmp_path / kind)
    source = tmp_path / kind if source is None else source
    matching = frame.query("month == '2026-01' and site == 2").reset_index(drop=True)
    expected = run(matching, tmp_path / "expected", columns="pay")
    assert run(source, out, columns="pay", where=WHERE, dry_run=True).rows == len(matching)
    assert run(source, out, columns="pay", where=WHERE).columns == expected.columns
    assert pq.read_table(out).to_pydict() == stored(tmp_path / "expected").to_pydict()
    assert verify(out, original=source).rows == len(matching)
    assert sweep(source, columns="pay", where=WHERE).rows == len(matching)
    for dry_run in (True, False):
        with pytest.raises(InputError, match="No row of the input has month=2026-03"):
            run(
                source,
                tmp_path / "none",
                columns="pay",
                where={"month": "2026-03"},
                dry_run=dry_run,
            )


def test_a_file_that_its_folder_rules_out_is_not_opened_and_changes_nothing(frame, tmp_path, out):
    frame.to_parquet(source := tmp_path / "in", partition_cols=["month", "site"], index=False)
    next(source.glob("month=2025-12/*/*")).write_bytes(b"ARROW1\0 and no more")
    summary = run(source, out, columns="pay", where=WHERE)
    assert summary.copied_bytes
    assert {name.rpartition("/")[0] for name in files_of(out)} == {"", "month=2026-01/site=2"}
    frame.assign(month="2026-03").to_parquet(source, partition_cols=["month", "site"], index=False)
    assert run(source, out, columns="pay", where={"site": "2", "month": "2026-01"}).up_to_date
    assert verify(out, original=source).rows == summary.rows
    with pytest.raises(InputError, match="--overwrite"):
        run(source, out, **JANUARY)


def test_files_that_match_in_all_rows_keep_their_very_bytes(frame, tmp_path, out):
    source = monthly_files(frame, tmp_path / "in")
    rows = pq.read_table(file := source / "2026-01.parquet")
    pq.write_table(rows, file, compression="gzip", use_dictionary=False)
    run(source, out, **JANUARY)
    assert files_of(out) == ["2026-01.parquet", "_SUCCESS"]
    chunk = pq.read_metadata(file).row_group(0).column(0)
    ids = file.read_bytes()[chunk.data_page_offset :][: chunk.total_compressed_size]
    assert ids in (out / "2026-01.parquet").read_bytes()


def test_nothing_of_the_other_rows_is_in_the_release(tmp_path, out):
    names = pa.array(["ann", "bob", "eve", "Zq-other"]).dictionary_encode()
    rows = pa.table({"pay": [1, 2, 6, 9], "name": names, "note": names.dictionary_decode()})
    rows = rows.append_column("month", pa.array(["2026-01"] * 3 + ["Zq-later"]))
    (source := tmp_path / "in").mkdir()
    pq.write_table(rows, source / "a.parquet", compression="none")
    pq.write_table(rows[3:], source / "Zq-file.parquet")
    run(source, out, **JANUARY, compression="none")
    assert files_of(out) == ["_SUCCESS", "a.parquet"]
    assert b"Zq-" not in (out / "a.parquet").read_bytes()
    assert stored(out)["name"].to_pylist() == ["ann", "bob", "eve"]


NOON = datetime.datetime(2026, 1, 31, 12, tzinfo=datetime.UTC)


@pytest.mark.parametrize(
    ("kind", "value", "other", "text"),
    [
        (pa.string(), "01", "1", "01"),
        (pa.string_view(), "", " ", ""),
        (pa.dictionary(pa.int8(), pa.string()), "a=b", "a", "a=b"),
        (pa.int64(), 2**60 + 1, 2**60, str(2**60 + 1)),
        (pa.uint8(), 7, 0, "07"),
        (pa.float32(), 0.1, 0.2, "0.1"),
        (pa.bool_(), False, True, "false"),
        (pa.decimal128(5, 2), Decimal("1.50"), Decimal(1), "1.5"),
        (pa.date32(), NOON.date(), datetime.date.min, "2026-01-31"),
        (pa.timestamp("ms", "Europe/Paris"), NOON, NOON.replace(hour=13), "2026-01-31T13:00+01:00"),
    ],
)
def test_a_value_is_compared_in_its_columns_type_and_never_with_a_null(
    tmp_path, out, kind, value, other, text
):
    keys = pa.array([value, other, None, value, value], kind)
    pq.write_table(pa.table({"pay": [1, 50, 70, 2, 6], "key": keys}), source := tmp_path / "a.pq")
    run(source, out, columns="pay", where={"key": value})
    assert stored(out)["pay"].to_pylist() == [3, 3, 3]
    arguments = ["run", str(source), str(out), "-c", "pay", "--where", f"key={text}"]
    assert exit_status(microagg, [*arguments, "--overwrite", "--rebuild"]) == 0
    assert stored(out)["pay"].to_pylist() == [3, 3, 3]


def test_files_whose_types_differ_are_filtered_and_unified_as_a_whole(tmp_path, out):
    (source := tmp_path / "in").mkdir()
    first = {"pay": [1, 2, 50], "year": pa.array([2026, 2026, 2025], "int16"), "ssn": [1, 2, 3]}
    pq.write_table(pa.table(first), source / "a.parquet")
    second = {"pay": [70.5, 6.0], "year": [2025.5, 2026.0], "ssn": ["x", "y"]}
    pq.write_table(pa.table(second), source / "b.parquet")
    run(source, out, columns="pay", drop="ssn", where={"year": "2026.0"})
    assert stored(out).to_pydict() == {"pay": [3.0] * 3, "year": [2026.0] * 3}
    assert verify(out, original=source).rows == 3


def test_sparks_timestamps_and_a_pandas_index_outlast_the_filter(frame, tmp_path, out):
    frame = frame.assign(at=np.datetime64("9999-12-31", "us")).set_index("id", drop=True)
    frame.to_parquet(
        source := tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, index=True
    )
    run(source, out, **JANUARY)
    file = pq.ParquetFile(out / "a.parquet", coerce_int96_timestamp_unit="us")
    assert "INT96" in [column.physical_type for column in file.schema]
    released = file.read().to_pandas()
    assert released["at"].equals(frame.query("month == '2026-01'")["at"])
    assert verify(out, original=source).rows == 30


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"where": {"pay": 1}}, "'pay' is protected"),
        ({"where": {"site": 1}, "drop": "site"}, "'site' is dropped"),
        ({"where": {"site": 1}, "drop_others": True}, "'site' is dropped"),
        ({"where": {"Month": "2026-01"}}, "no column 'Month'. Did you mean 'month'"),
        ({"where": {"site": "north"}}, "has the type int64"),
        ({"where": {"site": [1, 2]}}, "one text, number"),
        ({"where": {"site": None}}, "one text, number"),
        ({"where": "site=1"}, "maps each column"),
    ],
)
def test_a_filter_that_cannot_be_honoured_is_refused(frame, tmp_path, out, settings, cause):
    for source in (frame, monthly_files(frame, tmp_path / "in")):
        with pytest.raises(InputError, match=cause):
            run(source, out, columns="pay", **settings)


def test_a_filter_on_an_index_that_repeats_a_dropped_column_is_refused(frame, out):
    frame = frame.set_index("month", drop=False).rename_axis("key")
    with pytest.raises(InputError, match=r"--where names 'key'.*repeats a secret"):
        run(frame, out, columns="pay", drop="month", where={"key": "2026-01"})


def test_a_job_files_filter_takes_variables_and_a_flag_adds_to_it(frame, tmp_path, out):
    source = monthly_files(frame, tmp_path / "in")
    (job := tmp_path / "job.toml").write_text('columns = ["pay"]\nwhere = {month = "{month}"}')
    run(source, out, config=job, var={"month": "2026-01"}, where={"site": 2})
    assert stored(out)["id"].to_pylist() == list(frame.query("month == '2026-01' and site == 2").id)
    with pytest.raises(VerificationError, match="job file's where"):
        verify(out, config=job, var={"month": "2026-02"})


def test_inspect_and_tune_read_the_matching_rows_and_write_the_filter_down(frame, tmp_path, out):
    write_deltalake(source := tmp_path / "delta", frame)
    write_deltalake(source, frame, mode="append")
    reading = {"where": {"month": "2026-01"}, "table_version": 0}
    assert inspect(source, **reading, write=tmp_path / "draft.toml").rows == 30
    assert read_job_file(tmp_path / "draft.toml")["where"] == reading["where"]
    goal = {"columns": "pay", "limits": {"share_within_1pct": "5%"}}
    tuned = tune(source, **reading, **goal, write=tmp_path / "job.toml")
    assert run(source, out, config=tmp_path / "job.toml").rows == tuned.rows == 30
    stream = pa.table(frame).to_reader()
    assert tune(stream, where=reading["where"], **goal).columns == tuned.columns


def test_the_report_says_which_rows_it_is_about(frame, tmp_path, out):
    frame = frame.assign(month=frame["month"] + "<b>")
    where = {"month": "2026-01<b>", "site": 2}
    summary = run(frame, out, columns="pay", where=where, report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"{summary.rows} rows with month = 2026-01&lt;b&gt; and site = 2" in page
