"""The sample is the same rows of the input, however a job is divided."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from releases import save

from microagg_dist import run
from microagg_dist.disclosure import sampling
from microagg_dist.readers import interface

ROWS = 9000


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_the_sample_and_its_warnings_depend_on_no_chunk_or_worker(tmp_path, monkeypatch, kind):
    wage = np.random.default_rng(0).lognormal(10, 1, ROWS).round(2)
    wage[::50] = 99_999_999
    columns = {"row": np.arange(ROWS), "wage": wage, "lwage": np.log(wage)}
    save(tmp_path / "in.parquet", 300, **columns)
    pyarrow.csv.write_csv(pa.table(columns), tmp_path / "in.csv")
    read = sampling.Sampler.read
    seen = []

    def watched(sampler, stretch, *arguments):
        found = read(sampler, stretch, *arguments)
        assert list(found["row"]) == list(range(stretch.start, stretch.start + stretch.rows))
        seen.append((stretch.start, stretch.rows))
        return found

    def outcome(spooled_rows, **resources):
        monkeypatch.setattr(interface, "_MAX_GROUP_ROWS", spooled_rows)
        seen.clear()
        out = tmp_path / f"out{spooled_rows}"
        return run(tmp_path / f"in.{kind}", out, columns="wage", **resources).warnings, list(seen)

    monkeypatch.setattr(sampling, "_MOST_STRETCH_ROWS", 512)
    monkeypatch.setattr(sampling.Sampler, "read", watched)
    warnings, stretches = outcome(1 << 18, workers=1)
    assert len(stretches) == 4
    assert sum(text.startswith("In a sample") for text in warnings) == 2
    assert outcome(170, chunk_rows=1000, workers=2) == (warnings, stretches)
