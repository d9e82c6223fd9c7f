import random

import pyarrow.parquet as pq
import pytest
from csv_dialects import RandomDialect, random_table
from releases import files_of, stored

from microagg_dist import InputError, run, verify


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_any_dialect_gives_the_clean_files_release_or_a_refusal_that_names_the_flag(tmp_path, seed):
    rng = random.Random(seed)
    table, dialect = random_table(rng, rng.randint(10, 60)), RandomDialect(rng)
    source, output = tmp_path / "in.CSV", tmp_path / "out"
    source.write_bytes(dialect.write(table))
    pq.write_table(table, tmp_path / "clean.parquet")
    settings = {"columns": ["income", "born"], "chunk_rows": 12}
    run(tmp_path / "clean.parquet", tmp_path / "expected", **settings)
    try:
        warnings = run(source, output, **settings).warnings
        if any("stays text" in warning for warning in warnings):
            assert dialect.is_ambiguous(table)
            run(source, output, **settings, **dialect.settling_options, overwrite=True)
    except InputError as error:
        assert dialect.is_ambiguous(table)
        assert "--decimal-mark" in str(error) or "--date-format" in str(error)
        assert not output.exists()
        run(source, output, **settings, **dialect.settling_options)
    assert stored(output) == stored(tmp_path / "expected")
    assert verify(output, original=source).rows == len(table)


def test_a_folder_of_csv_keeps_its_partitions_and_says_what_was_detected(tmp_path):
    for year, text in ((2025, "code;x\n01;1,5\n02;2,5\n"), (2026, "code;x\n03;5\n")):
        (tmp_path / f"in/year={year}").mkdir(parents=True)
        (tmp_path / f"in/year={year}/wages.csv").write_text(text)
    plan = run(tmp_path / "in", tmp_path / "out", columns=["x"], dry_run=True)
    assert not (tmp_path / "out").exists()
    summary = run(tmp_path / "in", tmp_path / "out", columns=["x"])
    assert (plan.rows, plan.detected) == (3, summary.detected)
    assert summary.detected["separator"] == ";"
    assert files_of(tmp_path / "out")[1:] == ["year=2025/wages.parquet", "year=2026/wages.parquet"]
    assert stored(tmp_path / "out").to_pydict() == {"code": ["01", "02", "03"], "x": [3.0] * 3}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,1\n2,2\nhunter2,3\n", r"in\.csv.*line 4"),
        ("x,y\n1,1\n2,2\n1e200,3\n", r"in\.csv holds an infinity"),
        ("x,x\n1,1\n2,2\n3,3\n", r"in\.csv"),
    ],
)
def test_a_bad_csv_is_refused_by_its_own_name_without_its_content(
    tmp_path, default_work_parent, text, cause
):
    (tmp_path / "in.csv").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        run(tmp_path / "in.csv", tmp_path / "out", columns=["x"])
    assert str(tmp_path / "in.csv") in str(refusal.value)
    assert "hunter2" not in str(refusal.value)
    assert files_of(tmp_path) == ["in.csv"]
    assert not files_of(default_work_parent)
