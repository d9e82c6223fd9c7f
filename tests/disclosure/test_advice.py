"""Advice that publishes an original, or that protects less, says so."""

import numpy as np
import pyarrow as pa
import pytest
from releases import save

from microagg_dist import InputError, run

X = np.array([5.0, 1, 9, 3, 7, 2])
NOTED = pa.schema([("x", pa.float64()), pa.field("y", pa.int8(), metadata={"max": "9"})])

CASES = {
    "a huge value": ({"x": [*X, 1e200]}, {}, "publish it as it is with --keep"),
    "an overflow": (
        {"x": pa.array([127] * 3, pa.int8())},
        {"keep_type": True, "decimals": -1},
        "--keep the extreme value, which publishes it",
    ),
    "a loss": ({"x": -X}, {"p_percent": 10}, "--min-spread instead, which lets one member"),
    "few rows": ({"x": X}, {"k": 7}, "Lower k (which protects less)"),
    "a wide spread": ({"x": X}, {"min_spread": 50}, "Lower the spread (which protects less)"),
    "a second spelling": ({"x": X, "X": X}, {}, "rename it, and it is published as it is"),
    "a unit": ({"x": X, "u": [1] * 6}, {"unit": "u"}, "leave out --unit; k then counts rows"),
    "metadata": (pa.table([X, [1] * 6], schema=NOTED), {}, "--keep-metadata publishes"),
    "a median": ({"x": X}, {"statistic": "median", "min_spread": 1}, "only. Use the mean."),
    "a threshold": ({"x": X}, {"statistic": "min", "above": "50%"}, "value. Use the mean."),
}


def said(source, output, **settings):
    try:
        return " ".join(run(source, output, overwrite=True, **settings).warnings)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(("table", "settings", "advice"), CASES.values(), ids=CASES)
def test_a_way_out_names_what_it_costs(tmp_path, table, settings, advice):
    assert advice in said(pa.table(table), tmp_path / "out", columns="x", **settings)


@pytest.mark.parametrize("copy", ["gross", "X"], ids=["a warning", "an error"])
def test_advice_to_drop_says_that_the_flag_would_replace_the_job_files_list(tmp_path, copy):
    source = save(tmp_path / "in.parquet", x=X, ssn=list("abcdef"), **{copy: X})
    job = tmp_path / "job.toml"
    job.write_text('columns = ["x"]\ndrop = ["ssn"]\n')
    out = tmp_path / "out"
    assert "Make that change in the job file" in said(source, out, config=job)
    for harmless in ({"columns": "x"}, {"config": job, "pass_through": copy}):
        text = said(source, out, **harmless)
        assert "with --drop" in text
        assert "job file" not in text
