"""--partition-by shuffles the rows, so that each value gets about one file."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import files_of, save, stored

from microagg_dist import VerificationError, run, verify
from microagg_dist.engine import plan
from microagg_dist.release import folders

ROWS = 3000


@pytest.fixture
def small_tasks(monkeypatch):
    """So little memory that a task holds a few hundred rows."""
    estimate = plan._estimate
    monkeypatch.setattr(plan, "_estimate", lambda *own: estimate(*own)._replace(io_bytes=100_000))
    monkeypatch.setattr(folders, "_FOOTER_BYTES", 1)


@pytest.fixture
def source(tmp_path):
    """Half the rows share a key, and those of three other keys are far longer than the rest."""
    rng = np.random.default_rng(0)
    keys = rng.integers(0, 40, ROWS) * rng.integers(0, 2, ROWS)
    notes = ["long " * 400 if key in (7, 8, 9) else "short" for key in keys]
    return save(
        tmp_path / "in.parquet",
        500,
        id=np.arange(ROWS),
        pay=rng.lognormal(size=ROWS),
        key=keys,
        side=pa.array(rng.choice(["a/b", "c", None], ROWS)),
        kind=pa.array(rng.choice(list("xyz"), ROWS)).dictionary_encode(),
        note=pa.array(notes, pa.string_view()),
    )


def rows_by_folder(release):
    found = {}
    for name in files_of(release):
        if name.endswith(".parquet"):
            rows = pq.ParquetFile(release / name).read().to_pylist()
            found.setdefault(name.rpartition("/")[0], []).extend(rows)
    return found


def expected_by_folder(source, keys):
    run(source, source.with_name("plain"), columns="pay")
    spelled = {"a/b": "a%2Fb", None: "__HIVE_DEFAULT_PARTITION__"}
    found = {}
    for row in stored(source.with_name("plain")).to_pylist():
        values = [row.pop(key) for key in keys]
        levels = (f"{k}={spelled.get(v, v)}" for k, v in zip(keys, values, strict=True))
        found.setdefault("/".join(levels), []).append(row)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["key"], ["side", "key"]])
def test_each_folder_has_one_file_with_its_rows_in_order(source, tmp_path, small_tasks, keys):
    out = tmp_path / "out"
    run(source, out, columns="pay", partition_by=keys, chunk_rows=500)
    expected = expected_by_folder(source, keys)
    assert rows_by_folder(out) == expected
    assert len(files_of(out)) == len(expected) + 1
    assert verify(out, original=source).rows == ROWS


@pytest.mark.slow
def test_a_large_input_gives_a_folder_a_file_for_each_slice(
    source, tmp_path, small_tasks, monkeypatch
):
    monkeypatch.setattr(folders, "_FILE_BYTES", 1)
    out = tmp_path / "out"
    run(source, out, columns="pay", partition_by="side", chunk_rows=1000)
    assert rows_by_folder(out) == expected_by_folder(source, ["side"])
    assert len(files_of(out)) == 3 * 3 + 1
    assert verify(out, original=source, chunk_rows=700).rows == ROWS


@pytest.mark.parametrize(
    ("change", "violation"),
    [
        (lambda keys: np.where(np.arange(ROWS) == 2000, 99, keys), "do not hold the original's"),
        (lambda keys: np.roll(keys, 1), "differs from the original"),
    ],
)
@pytest.mark.slow
def test_verify_finds_rows_in_the_wrong_folder(source, tmp_path, small_tasks, change, violation):
    run(source, tmp_path / "out", columns="pay", partition_by="key")
    table = pq.read_table(source)
    pq.write_table(table.set_column(2, "key", [change(table["key"].to_numpy())]), source)
    with pytest.raises(VerificationError, match=violation):
        verify(tmp_path / "out", original=source)


def test_files_whose_categories_together_exceed_their_codes_can_share_a_folder(tmp_path):
    for file in range(3):
        names = [f"{file}-{number}" for number in range(100)]
        towns = pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), names)
        save(tmp_path / f"in/{file}.parquet", pay=range(100), key=[0, 1] * 50, town=towns)
    run(tmp_path / "in", tmp_path / "out", columns="pay", partition_by="key")
    assert len(set(pq.read_table(tmp_path / "out")["town"].to_pylist())) == 300
    assert verify(tmp_path / "out", original=tmp_path / "in").rows == 300
