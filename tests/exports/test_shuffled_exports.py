"""Nothing in a shuffled export tells the order of the rows, or a warning says that it does."""

import datetime
import decimal
import os
import re
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from releases import save, stored

from microagg_dist import InputError, export, run
from microagg_dist.columns.labels import Labels, with_labels

ROWS = np.arange(200)
RANDOM = np.random.default_rng(0).permutation(200)


def shuffled(folder, name="a.parquet", **options):
    run(folder / "in.parquet", folder / "out", columns="income", **options)
    return export(folder / "out", folder / name, shuffle=True)


def test_a_dictionary_does_not_list_its_entries_in_the_order_of_the_rows(tmp_path):
    names = pa.array(list("qzamkc")).dictionary_encode()
    # With levels inside a struct, the dictionaries are written at every depth.
    levels = pa.DictionaryArray.from_arrays([0] * 6, ["low"], ordered=True)
    inside = pa.StructArray.from_arrays([names, levels], ["name", "level"])
    listed = pa.ListArray.from_arrays(np.arange(7), names)
    save(tmp_path / "in.parquet", income=ROWS[:6] * 1.0, name=names, inside=inside, listed=listed)
    shuffled(tmp_path)
    table = pq.read_table(tmp_path / "a.parquet")
    for column in (
        table["name"].chunk(0),
        table["inside"].chunk(0).field("name"),
        table["listed"].chunk(0).values,
    ):
        assert column.dictionary.to_pylist() == list("ackmqz")
        assert column.to_pylist() == table["name"].to_pylist()
    low = {row["name"] for row in table.to_pylist() if row["income"] == 1}
    assert low == set("qza")


def as_first_met(rows):
    """A table whose dictionaries and labels are in the order of its rows, as writers make them."""
    incomes, names, codes = zip(*rows, strict=True)
    labels = Labels(values=tuple((code, f"code {code}") for code in dict.fromkeys(codes)))
    table = pa.table(
        {
            "income": pa.array(incomes, pa.float64()),
            "name": pa.array(names, pa.string()).dictionary_encode(),
            "text": pa.array(names, pa.string()),
            "level": pa.DictionaryArray.from_arrays(codes, list("edcba"), ordered=True),
            "code": codes,
        }
    )
    return table.cast(table.schema.set(4, with_labels(table.field("code"), labels)))


def all_but_the_order(path):
    """The sorted rows, and everything else that a reader can see."""
    if path.suffix == ".csv":
        header, *lines = path.read_text().split("\n")
        return header, sorted(lines)
    if path.suffix != ".parquet":
        reader = pyreadstat.read_dta if path.suffix == ".dta" else pyreadstat.read_sav
        frame, about = reader(path)
        described = {key: value for key, value in vars(about).items() if "time" not in key}
        return sorted(map(repr, frame.to_numpy().tolist())), repr(described)
    file = pq.ParquetFile(path)
    table = file.read()
    chunks = file.metadata.row_group(0).to_dict()["columns"]
    plain = pq.read_table(path, read_dictionary=["text"])["text"].chunk(0)
    as_shuffled = table["text"].drop_null().unique()
    assert plain.dictionary.to_pylist() == as_shuffled.to_pylist()
    return (
        sorted(map(repr, table.to_pylist())),
        [table[name].chunk(0).dictionary.to_pylist() for name in ("name", "level")],
        [chunk["statistics"] for chunk in chunks],
        file.metadata.metadata,
    )


@pytest.mark.slow
@settings(max_examples=8)
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 10**6), st.none() | st.text("abé", max_size=3), st.integers(0, 4)),
        min_size=6,
        max_size=30,
        unique_by=lambda row: row[0],
    ),
    random=st.randoms(),
)
def test_two_orders_of_the_same_rows_give_the_same_shuffled_export(rows, random):
    seen = []
    for order in (sorted(rows, key=lambda row: row[0]), random.sample(rows, len(rows))):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            pq.write_table(as_first_met(order), folder / "in.parquet", row_group_size=7)
            files = ["a.parquet", "a.csv", "a.dta", "a.sav"]
            for file in files:
                shuffled(folder, file)
            seen.append([all_but_the_order(folder / file) for file in files])
    assert seen[0] == seen[1]


def named(summary):
    pairs = zip(summary.warning_codes, summary.warnings, strict=True)
    found = [text for code, text in pairs if code == "undone_shuffle"]
    assert all(text.startswith("Sorting undoes the shuffle") for text in found)
    return re.findall(r"'(\w+)'", " ".join(found))


IDENTIFIERS = {
    "numbers": {
        "double": ROWS + 1.0,
        "household": ROWS // 3,
        "falling": 10**18 - ROWS,
        "gaps": [None if row % 7 == 0 else float("nan") if row % 9 == 0 else row for row in ROWS],
        "decimal": [decimal.Decimal(10**25 + int(row)) for row in ROWS],
    },
    "texts": {
        "padded": [f"P{row:05}" for row in ROWS],
        "unpadded": [f"P{row}" for row in ROWS],
        "category": pa.array(sorted(f"{row**3:x}" for row in RANDOM)).dictionary_encode(),
        "levels": pa.DictionaryArray.from_arrays(ROWS, RANDOM.astype(str), ordered=True),
        "uuid": pa.array([uuid.UUID(int=int(row)).bytes for row in ROWS], pa.uuid()),
    },
    "others": {
        "day": [datetime.date(2026, 1, 1) + datetime.timedelta(int(row)) for row in ROWS],
        "moment": pa.array(ROWS, pa.timestamp("ns", "UTC")),
        "inside": [{"other": 1, "id": int(row)} for row in ROWS],
    },
}


@pytest.mark.parametrize("partition_by", [[], ["region"]])
@pytest.mark.parametrize("kind", IDENTIFIERS)
def test_a_column_that_numbers_the_rows_is_named_whatever_its_type(tmp_path, kind, partition_by):
    columns = IDENTIFIERS[kind]
    save(tmp_path / "in.parquet", 50, income=ROWS * 1.5, region=RANDOM % 8, **columns)
    assert named(shuffled(tmp_path, partition_by=partition_by)) == list(columns)


def test_numbers_are_followed_across_row_groups_and_into_a_second_wave(tmp_path):
    save(tmp_path / "in.parquet", 1, income=ROWS * 1.5, id=ROWS % 100)
    assert named(shuffled(tmp_path)) == ["id"]
    assert named(export(tmp_path / "out", tmp_path / "a.csv")) == []


def test_columns_that_do_not_give_the_order_back_are_not_named(tmp_path):
    rows = np.arange(2400)
    save(
        tmp_path / "in.parquet",
        income=rows * 1.5,
        pseudonym=np.random.default_rng(0).permutation(rows),
        month=rows % 12,
        region=rows // 200,
        constant=["a"] * len(rows),
        nothing=pa.nulls(len(rows), pa.float64()),
    )
    assert shuffled(tmp_path).warnings == []


@pytest.mark.slow
def test_long_rows_are_shuffled_within_a_small_budget(tmp_path):
    """10 kB in each row once demanded room for all of the rows, four times over."""
    notes = pa.array([f"{row:05}" * 2000 for row in range(8000)])
    save(tmp_path / "in.parquet", 500, income=np.arange(8000.0), note=notes)
    run(tmp_path / "in.parquet", tmp_path / "out", columns="income")

    def least_budget(**options):
        budget = 10
        while True:
            try:
                export(tmp_path / "out", tmp_path / "a.parquet", memory=f"{budget}MB", **options)
                return budget
            except InputError as error:
                budget = int(re.search(r"--memory (\d+)MB", str(error))[1])

    assert least_budget() + 40 >= least_budget(shuffle=True, overwrite=True)
    assert pq.read_table(tmp_path / "a.parquet").sort_by("note").equals(stored(tmp_path / "out"))


WAITING_EXPORT = """
import sys
from microagg_dist import export
from microagg_dist.exports.text import TextWriter

def write(self, file, batches):
    file.write(b"half")
    file.flush()
    print("writing", flush=True)
    sys.stdin.read()

TextWriter.write = write
export(sys.argv[1], sys.argv[2], shuffle=True)
"""


@pytest.mark.slow
def test_the_next_export_removes_what_a_killed_one_left(tmp_path, default_work_parent):
    save(tmp_path / "in.parquet", income=RANDOM * 1.5)
    run(tmp_path / "in.parquet", release := tmp_path / "out", columns="income")
    public = tmp_path / "public"
    command = [sys.executable, "-c", WAITING_EXPORT, release, public / "a.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"writing"
            [draft] = public.iterdir()
            export(release, public / "b.csv")
            assert draft.read_bytes() == b"half"  # its export is still alive
        finally:
            process.kill()
    export(release, public / "a.csv")
    assert sorted(path.name for path in public.iterdir()) == ["a.csv", "b.csv"]
    assert not list(default_work_parent.iterdir())
    assert len(pd.read_csv(public / "a.csv")) == 200


def test_a_draft_without_a_lock_is_removed_once_it_is_old(tmp_path):
    old, new = (tmp_path / f".{digit * 32}.unfinished" for digit in "01")
    old.touch()
    os.utime(old, (1e9, 1e9))
    new.touch()
    save(tmp_path / "in.parquet", income=RANDOM * 1.5)
    shuffled(tmp_path)
    assert (old.exists(), new.exists()) == (False, True)
