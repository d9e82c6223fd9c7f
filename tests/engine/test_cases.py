"""Small inputs that break other tools, with their right results."""

import csv
import math

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import bits, files_of, save, stored

from microagg_dist import InputError, run

NAN = math.nan


@pytest.mark.parametrize(
    ("values", "k", "expected"),
    [
        ([2, 3, 3, 20, 21], 2, [8 / 3] * 3 + [20.5] * 2),
        ([832, 966, 2987, 3088, 3211, 3313], 2, [899, 899, 3037.5, 3037.5, 3262, 3262]),
        (
            [1700000000000 + i for i in range(12)],
            3,
            [1700000000001 + i // 3 * 3 for i in range(12)],
        ),
        ([2, 1, 2, 3, 2, 2], 3, [5 / 3, 5 / 3, 5 / 3, 7 / 3, 7 / 3, 7 / 3]),
        (np.full(128, 1000001, np.float32), 3, [1000001] * 128),
        ([0.1] * 7, 3, [0.1] * 7),
        ([16777217, 16777219, 16777221], 3, [16777219] * 3),
        ([-3e12, -2e12, -1e12, 0, 10, 11, 12, 20, 21, 22], 3, [-2e12] * 3 + [8.25] * 4 + [21] * 3),
        ([5, 1, 3, 2, 4], 3, [3] * 5),
        ([9, None, 1, NAN, 2], 3, [4, None, 4, NAN, 4]),
        ([-0.0, 0.0, -0.0], 3, [0.0] * 3),
        ([5e-324] * 3 + [1e154] * 3, 3, [5e-324] * 3 + [1e154] * 3),
    ],
)
def test_the_released_values_are_the_known_ones(tmp_path, values, k, expected):
    run(save(tmp_path / "in.parquet", x=values), tmp_path / "out", columns=["x"], k=k)
    released = stored(tmp_path / "out")["x"]
    assert released.type == pa.float64()
    if any(value and value % 0.25 > 0.05 and value != 0.1 for value in expected):  # thirds
        assert released.to_pylist() == pytest.approx(expected, rel=3e-16)
    else:
        assert bits(released) == bits(pa.array(expected, pa.float64()))


@pytest.mark.slow
def test_all_forty_reference_optima_are_reached_out_of_core(tmp_path, shared_data):
    with open(shared_data / "optimal_sse.csv") as file:
        for number, case in enumerate(csv.DictReader(file)):
            source, name, output = (
                shared_data / case["file"],
                case["column"],
                tmp_path / str(number),
            )
            summary = run(source, output, columns=[name], k=int(case["k"]), chunk_rows=500)
            before, after = pq.read_table(source)[name].to_numpy(), stored(output)[name].to_numpy()
            optimum = pytest.approx(float(case["optimal_sse"]), rel=1e-9)
            assert ((before - after) ** 2).sum() == optimum
            assert summary.columns[name].sse == optimum
            assert summary.columns[name].sst == pytest.approx(before.var() * len(before), rel=1e-9)
    assert number == 39


@pytest.mark.parametrize("kind", [pa.float64(), pa.null()])
@pytest.mark.parametrize("rows", [0, 4])
def test_a_column_without_values_is_released_as_it_is_with_a_warning(tmp_path, rows, kind):
    source = save(tmp_path / "in.parquet", x=pa.nulls(rows, kind), y=np.arange(rows))
    summary = run(source, tmp_path / "out", columns=["x"])
    assert pq.read_table(tmp_path / "out").to_pydict() == {"x": [None] * rows, "y": [*range(rows)]}
    assert any("no rows" in text or "no value to protect" in text for text in summary.warnings)


def test_integers_beyond_float64_keep_every_row_and_are_warned_of(tmp_path):
    source = save(tmp_path / "in.parquet", x=[2**60 + step for step in range(7)])
    summary = run(source, tmp_path / "out", columns=["x"])
    assert stored(tmp_path / "out")["x"].to_pylist() == [2.0**60] * 7
    assert any("float64" in text for text in summary.warnings)


def test_files_with_only_nulls_or_no_rows_count_as_part_of_one_table(tmp_path):
    save(tmp_path / "in/a.parquet", x=[9.0, 1.0])
    save(tmp_path / "in/b.parquet", x=pa.nulls(3))
    save(tmp_path / "in/c.parquet", x=pa.array([], pa.float64()))
    save(tmp_path / "in/d.parquet", x=[2.0])
    run(tmp_path / "in", tmp_path / "out", columns=["x"])
    assert pq.read_table(tmp_path / "out")["x"].to_pylist() == [4, 4, None, None, None, 4]


@pytest.mark.parametrize(
    ("columns", "settings", "cause"),
    [
        ({"x": [1, 2, None]}, {}, "fewer than k=3"),
        ({"x": [1, 2, math.inf]}, {}, r"'x' in .*in\.parquet holds an infinity"),
        ({"x": [1, 2, -1e155]}, {}, r"'x' in .*in\.parquet .* too large to square"),
        ({"x": list("abc")}, {}, "type string"),
        ({"x": [True, False, True]}, {}, "type bool"),
        ({}, {"columns": ["X"]}, "'x'"),
        ({}, {"columns": ["x", "x"]}, "twice"),
        ({}, {"columns": []}, "No column"),
        ({}, {"partition_by": ["x"]}, "--partition-by"),
        ({}, {"by": ["x"]}, "--by"),
        ({}, {"weight": "x"}, "--weight"),
        ({}, {"drop": ["x"]}, "--drop"),
        ({}, {"drop": ["z"]}, "'z'"),
        ({"X": [1, 2, 3]}, {}, r"in\.parquet"),
        ({"w": [1, None, 1]}, {"weight": "w"}, "weight 'w'"),
        ({"w": [1, 0, 1]}, {"weight": "w"}, "weight above zero"),
        ({"w": [1, -1, 1]}, {"weight": "w"}, "weight 'w'"),
        ({"w": list("abc")}, {"weight": "w"}, "numbers are needed"),
        ({"s": [1, 1, 2]}, {"by": ["s"]}, r"2 strata have .*'s'.*--small-strata suppress"),
        ({"s": [[1], [1], [1]]}, {"by": ["s"]}, "--by cannot use"),
        ({}, {"above": 2}, "in the tail"),
        ({}, {"above": 1, "below": 2}, "overlap"),
        ({}, {"keep": ["zero"]}, "not a value"),
        ({}, {"k": 0}, "k is wrong"),
        ({}, {"colums": ["x"]}, "Did you mean 'columns'"),
        ({}, {"memory": "lots"}, "--memory takes a size"),
        ({}, {"memory": "100MB"}, r"at least --memory \d+MB"),
        ({}, {"separator": ";"}, "for CSV"),
        ({"y": [1, 5, 3]}, {"columns": ["x", "y"], "joint": "pca", "above": 0}, "--above"),
        (
            {"y": [1, 5, 3]},
            {"columns": ["x", "y"], "joint": "pca", "statistic": "max"},
            "mean only",
        ),
        ({"y": [1, 5, 3]}, {"columns": {"x": {"k": 2}, "y": {}}, "joint": "pca"}, "same k"),
        ({"y": [1, None, 3]}, {"columns": ["x", "y"], "joint": "pca"}, "pattern of missing"),
    ],
)
def test_bad_input_is_refused_with_its_cause_and_leaves_nothing(
    tmp_path, default_work_parent, columns, settings, cause
):
    source = save(tmp_path / "in.parquet", **({"x": [1, 2, 3]} | columns))
    with pytest.raises(InputError, match=cause):
        run(source, tmp_path / "out", **({"columns": ["x"]} | settings))
    assert [path.name for path in tmp_path.iterdir()] == ["in.parquet"]
    assert not list(default_work_parent.iterdir())


def test_a_protected_partition_key_is_refused(tmp_path):
    save(tmp_path / "in/x=5/a.parquet", y=[1, 2, 3])
    with pytest.raises(InputError, match="partition key"):
        run(tmp_path / "in", tmp_path / "out", columns=["x"])


def test_the_least_budget_that_a_refusal_names_is_accepted(tmp_path):
    source = save(tmp_path / "in.parquet", x=np.arange(100_000))
    with pytest.raises(InputError) as refusal:
        run(source, tmp_path / "out", columns=["x"], memory="50MB")
    least = int(str(refusal.value).split("--memory ")[1].split("MB")[0])
    with pytest.raises(InputError):
        run(source, tmp_path / "out", columns=["x"], memory=f"{least - 1}MB")
    assert run(source, tmp_path / "out", columns=["x"], memory=f"{least}MB").rows == 100_000


def test_a_dry_run_gives_the_plan_and_writes_nothing(tmp_path, default_work_parent):
    source = save(tmp_path / "in.parquet", x=np.arange(1000))
    summary = run(source, tmp_path / "new/out", columns=["x"], dry_run=True, chunk_rows=100)
    assert (summary.rows, summary.plan.chunk_rows) == (1000, 100)
    assert summary.plan.scratch_bytes > 20_000
    assert [path.name for path in tmp_path.iterdir()] == ["in.parquet"]
    assert not files_of(default_work_parent)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"k": 1}, "protects nothing"),
        ({"k": 2}, "protects little"),
        ({"columns": ["x", "y"]}, "k-anonymous"),
        ({"statistic": "median"}, "real member's value"),
        ({"keep": [77]}, "77 never occurs"),
        ({"keep": [1]}, "kept value 1 occurs fewer than k=3 times"),
    ],
)
def test_risky_settings_are_warned_of(tmp_path, settings, words):
    source = save(tmp_path / "in.parquet", x=[1, 2, 3, 4, 5], y=[5, 9, 7, 1, 1])
    assert run(source, tmp_path / "plain", columns=["x"]).warnings == []
    warnings = run(source, tmp_path / "out", **({"columns": ["x"]} | settings)).warnings
    [warning] = [text for text in warnings if "--min-spread" not in text]
    assert words in warning
