"""`verify` finds what is wrong with a release, and says so without any data."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import microagg, save
from spoilt_releases import ROWS, Job, X, group_of_first

from microagg_dist import InputError, run, verify


@pytest.fixture(params=[None, 7])
def job(tmp_path, request):
    return Job(tmp_path, request.param)


@pytest.fixture
def plain(tmp_path):
    return Job(tmp_path, None)


@pytest.mark.parametrize(
    ("spoil", "sentence"),
    [
        (lambda job: (job.output / "_SUCCESS").unlink(), "_SUCCESS is missing"),
        (lambda job: (job.output / "_SUCCESS").write_text("x"), "_SUCCESS is not empty"),
        (lambda job: job.files[1].unlink(), "missing: those present hold 30 of 60 rows"),
        (lambda job: [path.unlink() for path in job.files], "All the files"),
        (lambda job: (job.output / ".note").write_text("x"), ".note is damaged, or is not part"),
        (lambda job: shutil.copy(job.input / "a.parquet", job.output / "c.parquet"), "not part"),
        (lambda job: shutil.copy(job.files[0], job.output / "c.parquet"), "is a duplicate"),
        (lambda job: job.files[0].write_bytes(job.files[0].read_bytes()[:-9]), "is damaged"),
        (lambda job: job.files[0].rename(job.output / "c.parquet"), "out of the rows' order"),
        (lambda job: job.rewrite(lambda table: table.slice(1)), "a.parquet is damaged"),
        (lambda job: job.rewrite(lambda table: table.drop_columns("id")), "other columns"),
        (lambda job: job.rewrite(lambda t: t.drop_columns("x"), slice(2)), "has no column 'x'"),
    ],
)
def test_a_release_that_is_not_whole_fails(plain, spoil, sentence):
    spoil(plain.release())
    assert sentence in plain.violations()


def test_a_file_of_another_release_fails(plain, tmp_path):
    run(plain.release().input, tmp_path / "other", columns="x")
    shutil.copy(tmp_path / "other" / "b.parquet", plain.output)
    assert "b.parquet belongs to another release" in plain.violations()


def test_a_damaged_page_of_a_pass_through_column_fails_without_naming_the_stratum(plain):
    path = plain.release(by="region", partition_by="region").files[0]
    start = pq.read_metadata(path).row_group(0).column(2).data_page_offset
    data = path.read_bytes()
    path.write_bytes(data[:start] + b"\xff" * 16 + data[start + 16 :])
    assert plain.violations() == f"File region=*/{path.name} is damaged."


def test_no_spelling_of_a_stratum_folder_shows_its_label(plain):
    save(plain.input / "r%C3%A9gion=St. Northland" / "a.parquet", x=X)
    run(plain.input, plain.output, columns="x", by="région")
    plain.rewrite(lambda table: table.rename_columns(["y"]))
    assert plain.violations().endswith("gion=*/a.parquet has no column 'x'.")


@pytest.mark.parametrize("original", [False, True])
def test_a_lone_value_fails(job, original):
    job.release(keep=0).edit("x", lambda values: {0: np.nextafter(values[0], 0)})
    assert "'x' has 2 released values shared by fewer than k" in job.violations(original)


def test_a_time_that_differs_by_less_than_float64_shows_is_lone(job):
    job.release(extra={"x": pa.array([17 * 10**17] * ROWS, pa.timestamp("ns"))})
    moved = pa.array([17 * 10**17 + 1] + [17 * 10**17] * 29, pa.timestamp("ns"))
    job.rewrite(lambda table: table.set_column(0, "x", moved))
    assert "1 released value shared" in job.violations()
    assert "1 released value shared" in job.violations(original=True)


def test_originals_that_were_left_in_fail(job):
    job.release(above=7010).edit("x", lambda values: dict(enumerate(X[:30])))
    assert "fewer than k" in job.violations()


def test_a_value_counts_in_its_own_stratum_only(job):
    job.release(by="region").edit("x", lambda values: {0: values[1], 1: values[0]})
    assert "4 released values shared" in job.violations()


def test_each_column_has_its_own_k(job):
    job.release({"x": {"k": 2}, "y": {"k": 6}}, method="fixed")
    job.edit("y", lambda values: dict.fromkeys(range(3), 1.0))
    assert job.violations().startswith("Column 'y' has 2 released values")


@pytest.mark.parametrize("new", [lambda values: values[-1], lambda values: None])
def test_a_unique_combination_fails(job, new):
    job.release(["x", "y"], joint="zsum", k=5).edit("y", lambda values: {0: new(values)})
    assert "released combination" in job.violations()


def test_null_and_nan_are_different_patterns(job):
    job.release(["x", "y"], {"y": [None] * ROWS}, joint="zsum")
    job.edit("y", lambda values: {0: float("nan")})
    assert "released combination" in job.violations()


@pytest.mark.parametrize("partition_by", [[], ["region"]])
@pytest.mark.parametrize(
    ("name", "new"), [("id", -1), ("y", None), ("nested", [{"a": 2.0}, {"a": 1.0}]), ("nested", [])]
)
@pytest.mark.slow
def test_a_changed_pass_through_column_fails(job, partition_by, name, new):
    job.release(partition_by=partition_by, by="region").edit(name, lambda values: {9: new})
    job.check()
    assert f"{name!r} differs from the original in at least 1 row" in job.violations(original=True)


@pytest.mark.parametrize(
    ("change", "sentence"),
    [
        (lambda table: table.drop_columns("id"), "'id' of the original is not in the release"),
        (lambda table: table.append_column("z", table["id"]), "'z' of the release is not in"),
        (lambda table: table.select([1, 0, 2, 3, 4]), "not in the original's order"),
        (lambda t: t.set_column(2, "id", t["id"].cast("int8")), "type int8 instead of int64"),
    ],
)
def test_other_columns_than_the_original_has_fail(plain, change, sentence):
    plain.release().rewrite(change, slice(2))
    assert sentence in plain.violations(original=True)


def test_a_dropped_column_that_is_back_fails(plain):
    plain.release(drop="id").rewrite(lambda t: t.append_column("id", t["y"]), slice(2))
    assert "'id' should have been dropped" in plain.violations()


def test_another_number_of_rows_fails(plain):
    (plain.release().input / "b.parquet").unlink()
    assert "60 rows, but the original 30" in plain.violations(original=True)


def test_a_renamed_partition_fails(job):
    job.release(partition_by="region")
    (job.output / "region=Northland").rename(job.output / "region=East")
    assert "partitions do not hold the original's rows" in job.violations(original=True)


def test_swapped_rows_fail(job):
    job.release().rewrite(lambda table: table.take([29, *range(1, 29), 0]))
    text = job.violations(original=True)
    assert "'id' differs" in text and "'x' has 2 released values that the group's" in text


@pytest.mark.parametrize("statistic", ["mean", "median", "midrange", "max", "min"])
@pytest.mark.parametrize(("k", "step"), [(3, 1e-11), (4, -1e-11), (4, 1), (3, -1)])
@pytest.mark.slow
def test_a_value_that_is_not_the_statistic_fails(plain, statistic, step, k):
    decimals = 0 if abs(step) == 1 else None
    settings = {"statistic": statistic, "decimals": decimals, "k": k, "method": "fixed"}
    plain.release(extra={"x": X * 1.01 - 6000}, **settings)
    plain.edit("x", lambda values: group_of_first(values, values[0] + step))
    plain.check()
    assert "1 released value that the group's statistic" in plain.violations(original=True)


@pytest.mark.parametrize("settings", [{}, {"weight": "w"}, {"columns": ["y", "x"], "joint": "pca"}])
def test_a_changed_mean_breaks_the_total(job, settings):
    job.release(extra={"w": np.arange(1, ROWS + 1)}, **settings)
    job.edit("x", lambda values: group_of_first(values, values[0] + 1e-6))
    assert "'x' does not keep the original's total" in job.violations(original=True)


@pytest.mark.parametrize(
    ("row", "new", "sentence"),
    [
        (0, float("nan"), "original's null or NaN in 1 row, first in a.parquet"),
        (1, None, "original's null or NaN"),
        (2, 1.0, "should be left alone"),
        (3, None, "lacks a released value"),
    ],
)
def test_only_protected_rows_may_change(job, row, new, sentence):
    job.release(extra={"x": [None, float("nan"), 0.0, *X[3:]]}, keep=0)
    job.edit("x", lambda values: {row: new})
    assert sentence in job.violations(original=True)


def test_a_protected_row_cannot_hide_as_a_kept_value(job):
    job.release(keep=0, k=5).edit("x", lambda values: group_of_first(values, 0.0) | {0: 0.0})
    job.check()
    assert "statistic" in job.violations(original=True)


def test_exactly_the_small_strata_are_suppressed(job):
    regions = ["a"] * 29 + ["b"] + ["a"] * 30
    job.release(extra={"region": regions}, by="region", small_strata="suppress")
    job.edit("x", lambda values: group_of_first(values, None) | {29: X[29]})
    text = job.violations(original=True)
    assert "suppressed in 1 stratum with k rows or more" in text
    assert "released in 1 stratum with fewer than k" in text


def test_with_nothing_to_check_the_input_is_wrong(plain):
    for place in (plain.output / "none", plain.release().input, plain.files[0]):
        with pytest.raises(InputError, match="release"):
            verify(place)


def test_a_later_format_asks_for_an_upgrade(plain):
    table = pa.table({"x": [1]}).replace_schema_metadata({"microagg": '{"format": 99}'})
    pq.write_table(table, plain.release().files[0])
    with pytest.raises(InputError, match="Upgrade"):
        plain.check()


def test_the_work_folder_may_not_lie_in_the_release(plain):
    with pytest.raises(InputError, match="--work-dir"):
        verify(plain.release().output, work_dir=plain.output / "work")


@pytest.mark.slow
def test_the_command_exits_0_1_or_2(plain):
    sound = microagg("verify", plain.release().output, "--original", plain.input, "--json")
    assert (sound.returncode, json.loads(sound.stdout)["rows"]) == (0, ROWS)
    assert microagg("verify", plain.output, "--memory", "1MB").returncode == 2
    plain.edit("x", lambda values: {0: 1.0})
    spoilt = microagg("verify", plain.output, "--json")
    assert (spoilt.returncode, json.loads(spoilt.stdout)["ok"]) == (1, False)
    assert "Violation: Column 'x'" in spoilt.stderr


def test_a_changed_label_of_a_dictionary_column_fails(plain):
    labels = pa.array(["a" * 500, "b" * 500, None] * 20).dictionary_encode()
    plain.release(extra={"label": labels}).check(original=True)
    plain.edit("label", lambda values: {0: values[1], 1: None})
    assert "'label' differs from the original in at least 2 rows" in plain.violations(original=True)
