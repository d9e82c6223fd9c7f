import csv
import datetime
import decimal
import gzip
import json
import os
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import bits, files_of, microagg, save, stored

from microagg_dist import InputError, RunError, VerificationError, export, run
from microagg_dist.exports.text import TextWriter


@pytest.fixture
def release_of(tmp_path):
    def make(settings=None, **columns):
        rows = len(next(iter(columns.values())))
        columns = {"x": np.arange(rows) * 1.1} | columns
        source = save(tmp_path / "in.parquet", row_group_size=100, **columns)
        run(source, tmp_path / "out", columns="x", **settings or {})
        return tmp_path / "out"

    return make


def cells_of(path, **options):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **options))


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.csv.gz", "A.TSV.GZ", "a.parquet"])
def test_floats_read_back_with_the_same_bits(tmp_path, release_of, name):
    any_bits = np.random.default_rng(0).integers(0, 2**64, 500, np.uint64).view(np.float64)
    odd = np.append(any_bits[np.isfinite(any_bits)], [-0.0, 5e-324, 1e21, np.inf, -np.inf])
    release = release_of(odd=odd, whole=np.arange(len(odd)) * 1.0)
    summary = export(release, path := tmp_path / "new" / name)
    assert (summary.rows, summary.columns, summary.warnings) == (len(odd), 3, [])
    assert summary.file_bytes == path.stat().st_size
    if name.endswith("parquet"):
        tables = [pq.read_table(path)]
        assert b"microagg" not in pq.read_metadata(path).metadata
    else:
        separator = "," if "csv" in name else "\t"
        exactly = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}
        frame = pd.read_csv(path, sep=separator, **exactly)
        packing = "gzip" if name.lower().endswith("gz") else "none"
        by_duckdb = duckdb.read_csv(str(path), compression=packing).to_arrow_table()
        tables = [pa.Table.from_pandas(frame), by_duckdb]
    for table in tables:
        for column in ("x", "odd", "whole"):
            assert bits(table[column]) == bits(stored(release)[column])


def test_text_dates_and_nulls_read_back_as_they_were(tmp_path, release_of):
    columns = {
        "text": ['a,"b"\nc', "", None, "José\t007"],
        "level": pa.array(["u", None, "v", "u"]).dictionary_encode(),
        "day": [datetime.date(2026, 1, 2), None, datetime.date(1, 1, 1), datetime.date.max],
        "time": [datetime.datetime(2026, 1, 2, 3, 4, 5, 6), None, None, None],
        "flag": [True, False, None, True],
        "big": [2**63 - 1, -1, None, 0],
    }
    release = release_of(**columns)
    for name in ("a.csv", "a.tsv"):
        export(release, tmp_path / name)
        table = duckdb.read_csv(str(tmp_path / name), allow_quoted_nulls=False).to_arrow_table()
        assert table.to_pydict() == stored(release).to_pydict()


def test_bytes_and_durations_are_written_with_a_warning(tmp_path, release_of):
    release = release_of(
        raw=[b"\0\xff"] * 3,
        wait=pa.array([90] * 3, pa.duration("s")),
        cents=[decimal.Decimal("1.10")] * 3,
    )
    warnings = export(release, tmp_path / "a.csv").warnings
    assert cells_of(tmp_path / "a.csv")[1][1:] == ["00ff", "90", "1.10"]
    assert [text.split(": ")[-1] for text in warnings] == ["'wait'.", "'raw'."]


def test_a_null_in_the_only_column_is_still_a_row(tmp_path, release_of):
    export(release_of(x=[1.0, None, 2.0, 3.0]), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["x"].isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_release_without_rows_gives_its_columns(tmp_path, release_of, name):
    release = release_of(y=pa.array([], pa.string()))
    assert export(release, tmp_path / name, shuffle=True).rows == 0
    assert duckdb.sql(f"from '{tmp_path / name}'").columns == ["x", "y"]


def test_formulas_get_an_apostrophe_in_cells_and_headers_but_numbers_do_not(tmp_path, release_of):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "＝1", "-1\n=2"]
    harmless = ["-5", "-1.5e3", "-", "a=b"]
    release = release_of(**{"=cmd": formulas + harmless, "loss": [-1.5] * 12})
    [warning] = export(release, tmp_path / "a.csv").warnings
    header, *rows = cells_of(tmp_path / "a.csv")
    assert header == ["x", "'=cmd", "loss"]
    assert [row[1] for row in rows] == [f"'{text}" for text in formulas] + harmless
    assert {row[2] for row in rows} == {"-1.5"}
    assert "9 cells" in warning and "--raw-text" in warning
    assert export(release, tmp_path / "raw.csv", raw_text=True).warnings == []
    assert [row[1] for row in cells_of(tmp_path / "raw.csv")] == ["=cmd", *formulas, *harmless]


def test_partition_keys_become_columns_with_their_spelling(tmp_path, release_of):
    codes = ["01", "1", "a/b c", None] * 2
    release = release_of({"partition_by": ["code", "year"]}, code=codes, year=[2026] * 8)
    export(release, tmp_path / "a.parquet")
    table = pq.read_table(tmp_path / "a.parquet")
    assert sorted(table["code"].to_pylist(), key=str) == sorted(codes, key=str)
    assert table["year"].to_pylist() == [2026] * 8


def test_a_shuffle_keeps_each_row_whole_and_mixes_all_chunks(tmp_path, release_of):
    ids = np.arange(2000)
    levels = pa.DictionaryArray.from_arrays(ids // 700, ["low", "mid", "high"], ordered=True)
    release = release_of(id=ids, text=[f"n{i}" for i in ids], level=levels)
    orders = []
    for name in ("a.parquet", "b.parquet"):
        [warning] = export(release, tmp_path / name, shuffle=True, chunk_rows=150).warnings
        table = pq.read_table(tmp_path / name)
        assert table.sort_by("id").to_pydict() == stored(release).to_pydict()
        assert list(table.to_pandas()["level"].cat.categories) == ["low", "mid", "high"]
        assert "undoes the shuffle" in warning and "'id', 'text'." in warning
        orders.append(table["id"].to_numpy())
    # Each bound is more than six standard deviations of a uniform order.
    for order in orders:
        assert abs(np.corrcoef(order, ids)[0, 1]) < 0.15
        assert abs((np.diff(order) > 0).mean() - 0.5) < 0.05
        assert (np.abs(np.diff(order)) < 100).mean() < 0.15
    assert (orders[0] == orders[1]).sum() < 15


def test_a_file_is_replaced_only_when_asked_and_never_by_a_part(tmp_path, release_of, monkeypatch):
    release, path = release_of(y=[1, 2, 3]), tmp_path / "public/a.csv"
    path.parent.mkdir()
    path.write_text("old")
    with pytest.raises(InputError, match="--overwrite"):
        export(release, path)

    def full_disk(self, file, batches):
        file.write(b"half")
        raise OSError(28, "")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space"):
        patch.setattr(TextWriter, "write", full_disk)
        export(release, path, overwrite=True)
    assert (files_of(path.parent), path.read_text()) == (["a.csv"], "old")
    export(release, path, overwrite=True)
    assert len(cells_of(path)) == 4


def test_a_release_that_changes_meanwhile_is_not_exported(tmp_path, release_of, monkeypatch):
    release, write = release_of(y=[1, 2, 3]), TextWriter.write

    def and_touch(self, file, batches):
        os.utime(release / "in.parquet", (0, 0))
        return write(self, file, batches)

    monkeypatch.setattr(TextWriter, "write", and_touch)
    with pytest.raises(RunError, match="changed during the export"):
        export(release, tmp_path / "a.csv")
    assert not (tmp_path / "a.csv").exists()


@pytest.mark.slow
def test_a_release_that_is_not_sound_is_not_exported(tmp_path, release_of):
    release = release_of(y=[1, 2, 3])
    table = pq.read_table(release / "in.parquet")
    pq.write_table(table.set_column(0, "x", [[1.0, 2.0, 3.0]]), release / "in.parquet")
    with pytest.raises(VerificationError):
        export(release, tmp_path / "a.csv")
    done = microagg("export", release, tmp_path / "a.csv")
    assert done.returncode == 1
    assert "Violation:" in done.stderr and "nothing was exported" in done.stderr
    with pytest.raises(InputError, match="is a file"):
        export(tmp_path / "in.parquet", tmp_path / "a.csv")
    assert not (tmp_path / "a.csv").exists()


def test_what_cannot_be_exported_is_refused_with_a_way_out(tmp_path, release_of):
    release = release_of(items=[[1], [], None])
    (tmp_path / "folder.csv").mkdir()
    for name, options, cause in [
        ("a.xlsx", {}, r"must end in \.csv"),
        ("a.parquet", {"raw_text": True}, "--raw-text is for"),
        ("out/a.parquet", {}, "inside the release"),
        ("folder.csv", {"overwrite": True}, "is a folder"),
        ("a.csv", {}, r"'items'\. Export to \.parquet"),
        ("a.parquet", {"memory": "10MB"}, "at least --memory"),
        ("a.parquet", {"shuffle": "no"}, "true or false"),
    ]:
        with pytest.raises(InputError, match=cause):
            export(release, tmp_path / name, **options)
    export(release, tmp_path / "a.parquet", shuffle=True)
    assert pq.read_table(tmp_path / "a.parquet").schema.field("items").type == pa.list_(pa.int64())


def test_the_release_the_file_and_the_work_folder_can_be_urls(tmp_path):
    import fsspec

    root = f"memory://{tmp_path.name}"
    run(save(tmp_path / "in.parquet", x=[1.0, 2.0, 6.0]), f"{root}/out", columns="x")
    export(f"{root}/out", f"{root}/a.csv.gz", shuffle=True, work_dir=f"{root}/work")
    with fsspec.open(f"{root}/a.csv.gz") as file:
        assert gzip.decompress(file.read()) == b'"x"\n3.0\n3.0\n3.0\n'


def test_an_output_named_like_a_file_is_a_release_with_a_pointer_to_export(tmp_path):
    summary = run(save(tmp_path / "in.parquet", x=[1.0, 20, 60]), tmp_path / "o.csv", columns="x")
    assert stored(tmp_path / "o.csv").num_rows == 3
    assert "microagg export" in summary.warnings[-1]


@pytest.mark.slow
def test_no_format_needs_an_extra_to_be_exported(tmp_path, release_of):
    release = release_of(y=["a", "b", "=c"])
    script = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['pandas', 'polars', 'pyreadstat']))\n"
        "from microagg_dist.cli import main; main()"
    )

    def command(name):
        words = [sys.executable, "-c", script, "export", release, tmp_path / name]
        return subprocess.run([*words, "--shuffle", "--json"], capture_output=True, text=True)

    done = command("a.csv")
    assert json.loads(done.stdout)["rows"] == 3
    assert "Warning: A spreadsheet" in done.stderr
    for name, read in (("a.dta", pd.read_stata), ("a.sav", pd.read_spss)):
        assert command(name).returncode == 0
        assert sorted(read(tmp_path / name)["y"]) == ["=c", "a", "b"]


def test_a_parquet_type_that_an_export_loses_is_warned_of(tmp_path):
    rows = "select range::double as x, interval 1 month as wait from range(100000)"
    duckdb.sql(rows).write_parquet(str(tmp_path / "in.parquet"))
    run(tmp_path / "in.parquet", tmp_path / "out", columns="x")
    [warning] = export(tmp_path / "out", tmp_path / "a.parquet").warnings
    assert "INTERVAL" in warning and "'wait'" in warning
