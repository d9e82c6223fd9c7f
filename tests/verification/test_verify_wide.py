"""The work of `verify --original` grows with the columns, and not with their pairs."""

import numpy as np
import pyarrow as pa
from releases import save

from microagg_dist import run, verify
from microagg_dist.parquet.file import ParquetFile
from microagg_dist.verification import leaks


def test_twice_the_columns_open_no_more_files_and_compare_no_more_pairs(tmp_path, monkeypatch):
    calls = []

    def count(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *own: calls.append(name) or real(*own))

    count(ParquetFile, "__init__")
    count(leaks._Values, "differs")
    rng = np.random.default_rng(0)
    work = []
    for width in (80, 160):
        columns = {f"c{number}": rng.normal(size=30) for number in range(width)}
        columns |= {f"t{number}": rng.choice(list("abc"), 30) for number in range(width)}
        columns["copy"] = pa.array(columns["c3"]).cast(pa.string())
        source = save(tmp_path / f"{width}.parquet", **columns)
        run(source, tmp_path / str(width), columns=list(columns)[: width // 20])
        calls.clear()
        (note,) = verify(tmp_path / str(width), original=source).notes
        assert "'copy' holds the original values of 'c3'" in note
        work.append(sorted(calls))
    assert work[0] == work[1]
