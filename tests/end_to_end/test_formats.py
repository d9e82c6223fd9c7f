"""One table in every input format, and the formats that have no reader."""

import datetime
import re
import sys
import typing

import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from deltalake import write_deltalake

from microagg_dist import InputError, run, verify
from microagg_dist.readers.formats import FORMATS
from microagg_dist.settings.declarations import Format
from microagg_dist.storage.local import LocalStore
from microagg_dist.storage.store import StorageError

WRITERS = {
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.dta": pyreadstat.write_dta,
    "a.sav": lambda frame, path: pyreadstat.write_sav(frame, path, row_compress=True),
    "a.xpt": pyreadstat.write_xport,
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "delta": lambda frame, path: write_deltalake(path, pa.Table.from_pandas(frame)),
}
JOB = {"columns": ["pay", "born"], "k": 4, "by": "town", "weight": "weight"}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    rng, folder = np.random.default_rng(17), tmp_path_factory.mktemp("formats")
    frame = pd.DataFrame(
        {
            "id": np.arange(200),
            "town": rng.choice(["Zürich", "Genève", "Київ"], 200),
            "pay": np.where(rng.random(200) < 0.1, np.nan, rng.lognormal(10, 1, 200).round(2)),
            "born": [datetime.date.fromordinal(day) for day in rng.integers(710_000, 730_000, 200)],
            "weight": rng.integers(1, 40, 200) / 4,
        }
    )
    for name, write in WRITERS.items():
        write(frame, folder / name)
    return folder


@pytest.fixture(scope="module")
def released(inputs, tmp_path_factory):
    run(inputs / "a.parquet", out := tmp_path_factory.mktemp("reference") / "out", **JOB)
    return pq.read_table(out).to_pydict()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_released_values(inputs, released, name, out):
    planned = run(inputs / name, out, **JOB, dry_run=True)
    assert (planned.rows, out.exists()) == (200, False)
    run(inputs / name, out, **JOB)
    assert pq.read_table(out).to_pydict() == released
    assert verify(out, original=inputs / name).rows == 200
    assert run(inputs / name, out, **JOB).up_to_date


@pytest.mark.parametrize("name", list(WRITERS)[2:])
def test_every_format_is_read_from_a_bucket_by_a_cluster(
    inputs, released, name, out, s3, cluster, tmp_path
):
    bucket = s3.bucket()
    for file in (file for file in inputs.rglob("*") if file.is_file()):
        s3.client.upload_file(str(file), bucket, str(file.relative_to(inputs)))
    where = {"scheduler": cluster.address, "work_dir": tmp_path / "work"}
    run(f"s3://{bucket}/{name}", out, **JOB, **where, storage_options=s3.options)
    assert pq.read_table(out).to_pydict() == released


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("a.parquet", "sheet"),
        ("a.csv", "sheet"),
        ("a.dta", "missing"),
        ("a.xlsx", "encoding"),
        ("delta", "encoding"),
    ],
)
def test_an_option_for_another_format_is_refused(inputs, name, option, out):
    with pytest.raises(InputError, match=f"--{option} is for .* but the input is"):
        run(inputs / name, out, **JOB, **{option: "ascii"})


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("a.dta", "pyreadstat", "stata"),
        ("a.sav", "pyreadstat", "spss"),
        ("a.xpt", "pyreadstat", "sas"),
        ("a.xlsx", "openpyxl", "excel"),
        ("delta", "deltalake", "delta"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(inputs, name, library, extra, out, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"microagg_dist.readers.{FORMATS[extra].reader}", False)
    with pytest.raises(InputError, match=re.escape(f"pip install 'microagg-dist[{extra}]'")):
        run(inputs / name, out, **JOB)


def test_the_values_of_the_format_option_are_the_formats_of_files():
    assert {*typing.get_args(Format), "frame"} == set(FORMATS)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.orc", lambda frame, path: frame.to_orc(path)),
        ("a.feather", lambda frame, path: frame.to_feather(path)),
        ("a.avro", lambda frame, path: polars.from_pandas(frame).write_avro(path)),
        ("a.json", lambda frame, path: frame.to_json(path, orient="records")),
        ("a.jsonl.gz", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
    ],
)
def test_the_hint_for_a_format_without_a_reader_works(tmp_path, name, write, out):
    write(pd.DataFrame({"pay": [1.0, 2.0, 6.0], "town": "Київ"}), tmp_path / name)
    with pytest.raises(InputError) as refusal:
        run(tmp_path / name, out, columns="pay")
    hint = re.search(r"with (\w+)\.(\w+)\(\.\.\.\)\.(\w+)\(", str(refusal.value))
    library = {"pandas": pd, "polars": polars, "duckdb": duckdb}[hint[1]]
    getattr(getattr(library, hint[2])(str(tmp_path / name)), hint[3])(str(tmp_path / "a.parquet"))
    run(tmp_path / "a.parquet", out, columns="pay")
    assert pq.read_table(out).to_pydict() == {"pay": [3.0] * 3, "town": ["Київ"] * 3}


def test_every_public_stata_spss_and_sas_file_is_released(shared_data, out):
    readers = {
        ".dta": "dta",
        ".sav": "sav",
        ".zsav": "sav",
        ".xpt": "xport",
        ".sas7bdat": "sas7bdat",
    }
    paths = [path for path in (shared_data / "readstat").iterdir() if path.suffix in readers]
    assert paths
    for path in paths:
        frame = getattr(pyreadstat, f"read_{readers[path.suffix]}")(path)[0]
        counts = frame.select_dtypes("number").count()
        name = counts.idxmax()
        run(path, out, columns=name, k=min(3, int(counts[name])), overwrite=True)
        assert verify(out, original=path).rows == len(frame)
        found = pd.read_parquet(out)
        assert found[name][frame[name].notna()].sum() == pytest.approx(frame[name].sum())
        for other in frame.columns.drop(name):
            given = frame[other].dropna()
            assert found[other][given.index].tolist() == given.tolist(), (path.name, other)


@pytest.mark.parametrize("name", ["a.dta", "a.sav", "a.xpt", "a.xlsx"])
def test_a_store_that_fails_is_not_taken_for_a_damaged_file(inputs, name, out, monkeypatch):
    real = LocalStore.read_into

    def fail_beyond_the_head(store, file, offset, target):
        if file == name and offset + target.nbytes > 1024:
            raise StorageError("The disk is gone.")
        real(store, file, offset, target)

    monkeypatch.setattr(LocalStore, "read_into", fail_beyond_the_head)
    with pytest.raises(StorageError, match="The disk is gone"):
        run(inputs / name, out, **JOB)
