import re

import pyarrow.parquet as pq
import pytest

from microagg_dist import InputError, run, verify
from microagg_dist.readers import interface
from microagg_dist.readers.csv import blocks


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(blocks, "_MAX_BLOCK_BYTES", 64)
    monkeypatch.setattr(interface, "_MAX_GROUP_ROWS", 16)
    monkeypatch.setattr(interface, "_FILE_CHUNKS", 4)


def write(path, incomes):
    path.parent.mkdir(parents=True)
    path.write_text("id,income\n" + "".join(f"{i},{x}\n" for i, x in enumerate(incomes)))


def test_a_file_converted_in_parts_gives_the_same_release(tmp_path, request):
    for year in (2025, 2026):
        write(tmp_path / f"in/year={year}/wages.csv", [i * 37 % 101 for i in range(200)])
    settings = {"columns": ["income"], "by": ["year"]}
    run(tmp_path / "in", tmp_path / "whole", **settings)
    request.getfixturevalue("small_parts")
    run(tmp_path / "in", tmp_path / "parts", **settings)
    assert (tmp_path / "parts/year=2026/wages-0003.parquet").exists()
    assert pq.read_table(tmp_path / "parts").equals(pq.read_table(tmp_path / "whole"))
    for release in ("whole", "parts"):
        assert verify(tmp_path / release, original=tmp_path / "in").rows == 400


def test_a_fault_in_a_later_part_names_the_csv_file(tmp_path, small_parts):
    write(tmp_path / "in/wages.csv", [*range(150), "inf", 1, 2])
    with pytest.raises(InputError, match=r"in/wages\.csv holds an infinity"):
        run(tmp_path / "in", tmp_path / "out", columns=["income"])


def test_long_rows_are_read_only_with_the_memory_for_them(tmp_path):
    source = tmp_path / "in.csv"
    notes = ["short"] * 500 + ["x" * 3_000_000, "short"]
    source.write_text("income,note\n" + "".join(f"7,{note}\n" for note in notes))
    with pytest.raises(InputError, match="a row of over 1 MiB") as refusal:
        run(source, tmp_path / "out", columns=["income"], memory="450MB")
    memory = re.search(r"--memory (\w+)", str(refusal.value))[1]
    run(source, tmp_path / "out", columns=["income"], memory=memory)
    assert pq.read_table(tmp_path / "out")["note"].to_pylist() == notes
