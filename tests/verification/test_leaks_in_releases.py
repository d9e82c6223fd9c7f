"""`verify` looks for the originals of protected and dropped columns in the release."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import files_of, save

from microagg_dist import VerificationError, run, verify

# Commit ecd27db wrote these with `-c income --drop ssn`. The numbers in them are made up.
LEAKING = Path(__file__).with_name("leaking_releases")
X = 7000.0 + np.arange(30) ** 2
SSN = 900_000 + 7 * np.arange(30)


def violations(*places):
    with pytest.raises(VerificationError) as caught:
        verify(*places)
    assert "900" not in str(caught.value)
    return str(caught.value)


def released_with(tmp_path, name, values, **table):
    """The release of a run that let the column pass, and its original."""
    source = save(tmp_path / "in.parquet", x=X, later=values, **table)
    run(source, tmp_path / "out", columns="x", drop=list(table))
    for path in (source, tmp_path / "out" / "in.parquet"):
        stored = pq.read_table(path)
        renamed = stored.rename_columns({"later": name})
        pq.write_table(renamed.replace_schema_metadata(stored.schema.metadata), path)
    return tmp_path / "out", source


def test_a_dropped_column_that_an_earlier_version_left_in_the_index_fails():
    for original in (None, LEAKING / "index.parquet"):
        assert "index '__index_level_0__' repeats 'ssn'" in violations(
            LEAKING / "index_out", original
        )


def test_another_spelling_that_an_earlier_version_released_fails():
    assert "'SSN' is 'ssn' under another" in violations(LEAKING / "csv_out", LEAKING / "csv")
    assert "'SSN' is named like 'ssn'" in verify(LEAKING / "csv_out").notes[0]


@pytest.mark.parametrize(("values", "secret"), [(SSN.astype(str), "ssn"), (X.astype(int), "x")])
def test_an_unnamed_index_that_repeats_a_secret_column_fails(tmp_path, values, secret):
    places = released_with(tmp_path, "__index_level_0__", values, ssn=SSN)
    assert f"repeats {secret!r}" in violations(*places)


@pytest.mark.parametrize(
    ("name", "values", "ssn", "note"),
    [
        ("copy", SSN * 1.0, SSN, "'copy' holds the original values of 'ssn'"),
        ("copy", X.astype(np.float32), SSN, "'copy' holds the original values of 'x'"),
        ("SSN", SSN[::-1], SSN, "'SSN' is named like 'ssn'"),
        ("__index_level_0__", [0, 1] * 15, [0, 1] * 15, "holds the original values"),
        ("constant", [1] * 30, [1] * 30, None),
        ("nearly", [*SSN[:-1], 0], SSN, None),
        ("empty", pa.nulls(30), SSN, None),
    ],
)
def test_what_proves_no_leak_is_a_note_at_most(tmp_path, name, values, ssn, note):
    notes = verify(*released_with(tmp_path, name, values, ssn=ssn)).notes
    assert [note in text for text in notes] == ([True] if note else [])


def test_a_dropped_value_in_a_folder_name_is_noted_without_the_value(tmp_path):
    for town in ("Northland", "Southland"):
        save(tmp_path / "in" / town / "a.parquet", x=X, town=[town] * 30)
    run(tmp_path / "in", tmp_path / "out", columns="x", drop="town")
    [note] = verify(tmp_path / "out", tmp_path / "in").notes
    assert "give away values of 'town'" in note and "land" not in note


def test_a_folder_of_a_dropped_column_fails_without_its_value(tmp_path):
    run(save(tmp_path / "in.parquet", x=X, ssn=SSN), tmp_path / "out", columns="x", drop="ssn")
    (tmp_path / "out" / "ssn=900007").mkdir()
    shutil.move(tmp_path / "out" / files_of(tmp_path / "out")[1], tmp_path / "out" / "ssn=900007")
    assert "ssn=*/in.parquet lies in a folder" in violations(tmp_path / "out")


def test_a_dropped_column_whose_type_differs_between_files_is_no_violation(tmp_path):
    save(tmp_path / "in" / "a.parquet", x=X, other=X + 1, ssn=SSN)
    save(tmp_path / "in" / "b.parquet", x=X, other=X + 1, ssn=[[1]] * 30)
    run(tmp_path / "in", tmp_path / "out", columns="x", drop="ssn")
    assert verify(tmp_path / "out", tmp_path / "in").rows == 60
