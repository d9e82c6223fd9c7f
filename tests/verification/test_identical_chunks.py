"""A chunk that equals the original's is compared as bytes, and anything else by its values."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from microagg_dist import VerificationError, run, verify
from microagg_dist.readers.table import Reader

ROWS = 90_000
PLAIN = {"compression": "none", "use_dictionary": False, "write_statistics": False}


@pytest.fixture
def table():
    ids = np.arange(ROWS)
    lists = pa.ListArray.from_arrays(np.arange(ROWS + 1, dtype=np.int32), ids * 0.5)
    return pa.table({"x": ids % 977, "id": ids + 10**12, "lists": lists})


@pytest.fixture
def folders(tmp_path, table):
    pq.write_table(table, tmp_path / "in.parquet", row_group_size=ROWS // 2, **PLAIN)
    run(tmp_path / "in.parquet", tmp_path / "out", columns="x")
    return tmp_path / "out", tmp_path / "in.parquet"


@pytest.fixture
def decoded(monkeypatch):
    """The release's columns that were decoded."""
    names, read = set(), Reader.read

    def watched(self, groups, columns, *more):
        names.update(columns if self.store.label().endswith("out") else ())
        return read(self, groups, columns, *more)

    monkeypatch.setattr(Reader, "read", watched)
    return names


def test_copied_columns_are_decoded_only_without_the_original(folders, decoded):
    verify(*folders)
    assert decoded == {"x"}
    verify(folders[0])
    assert decoded == {"x", "id", "lists"}


@pytest.mark.parametrize(
    "change", [{"compression": "zstd"}, {"row_group_size": ROWS // 3}, {"use_dictionary": True}]
)
def test_an_original_that_was_saved_again_is_compared_by_its_values(
    folders, table, decoded, change
):
    pq.write_table(table, folders[1], **PLAIN | {"row_group_size": ROWS // 2} | change)
    verify(*folders)
    assert decoded == {"x", "id", "lists"}


@pytest.mark.parametrize("row", [0, ROWS // 2 - 1, ROWS - 1])
def test_one_changed_byte_of_a_copied_chunk_fails(folders, row):
    [path] = folders[0].glob("*.parquet")
    data = bytearray(path.read_bytes())
    data[data.index((row + 10**12).to_bytes(8, "little"))] ^= 1
    path.write_bytes(data)
    with pytest.raises(VerificationError, match="'id' differs from the original in at least 1 row"):
        verify(*folders)


def test_the_same_bytes_in_another_unit_fail(tmp_path):
    def save(name, unit):
        times = pa.array([1, 2, 3], pa.timestamp(unit))
        pq.write_table(pa.table({"x": [1, 2, 3], "at": times}), tmp_path / "in" / name, **PLAIN)

    (tmp_path / "in").mkdir()
    save("a.parquet", "us")
    save("b.parquet", "us")
    run(tmp_path / "in", tmp_path / "out", columns="x")
    save("b.parquet", "ms")
    with pytest.raises(VerificationError, match="'at' differs from the original in at least 3"):
        verify(tmp_path / "out", tmp_path / "in")
