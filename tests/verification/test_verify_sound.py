"""`verify` raises no false alarm."""

import datetime
import shutil
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from releases import save

from microagg_dist import run, verify

TYPES = {
    "float64": lambda values: pa.array(values),
    "float32": lambda values: pa.array(values, pa.float32()),
    "int64": lambda values: pa.array(values.astype(int)),
    "huge": lambda values: pa.array(values.astype(int) * 2**50 + 1),
    "int16": lambda values: pa.array(values.astype(np.int16)),
    "cents": lambda values: pa.array([Decimal(f"{v:.2f}") for v in values], pa.decimal128(9, 2)),
    "fine": lambda values: pa.array([Decimal(f"{v:.18f}") for v in values], pa.decimal128(38, 18)),
    "date": lambda values: pa.array(values.astype(np.int32), pa.date32()),
    "time": lambda values: pa.array((values * 1e9).astype(int) + 17 * 10**17, pa.timestamp("ns")),
}


def passes(tmp_path, source, **resources):
    """The outcomes of both kinds of check."""
    return verify(tmp_path / "out", **resources), verify(tmp_path / "out", source, **resources)


def random_column(rng, kind, rows):
    values = np.clip(rng.lognormal(3, 1, rows), 0, 900).round(rng.choice([0, 1, 9]))
    values[rng.random(rows) < 0.1] = 20.1
    if kind.startswith("float"):
        values[rng.random(rows) < 0.05] = np.nan
    return TYPES[kind](values).take(pa.array(np.arange(rows), mask=rng.random(rows) < 0.05))


def random_rule(rng, kind, joint):
    rule = {"keep_type": bool(rng.random() < 0.4)}
    if kind not in ("date", "time"):
        rule["decimals"] = [None, None, -1, 0, 1][rng.integers(5)]
    if not joint:
        rule["statistic"] = str(rng.choice(["mean", "mean", "median", "midrange", "max", "min"]))
        rule["k"] = int(rng.integers(2, 7))
    if not joint and kind not in ("date", "time"):
        options = {"keep": [20.1, 7], "above": 20.1, "below": 9.9}
        rule |= {key: value for key, value in options.items() if rng.random() < 0.35}
    return rule


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_a_release_passes_whatever_its_options(tmp_path, seed):
    rng, rows = np.random.default_rng(seed), 150
    kinds = {"a": list(TYPES)[seed % len(TYPES)], "b": str(rng.choice(list(TYPES)))}
    for folder in ("zone=01/year=1", "zone=1/year=1", "zone=__HIVE_DEFAULT_PARTITION__/year=2"):
        save(
            tmp_path / "in" / folder / "x.parquet",
            row_group_size=70,
            **{name: random_column(rng, kind, rows) for name, kind in kinds.items()},
            town=rng.choice(["", "a", "a rather long name", None], rows, p=[0.5, 0.03, 0.4, 0.07]),
            w=rng.lognormal(0, 3, rows),
        )
    joint = "zsum" if seed % 4 == 0 else None
    columns = {name: random_rule(rng, kind, joint) for name, kind in kinds.items()}
    if rng.random() < 0.5:
        for rule in columns.values():
            rule["weight"] = "w" if rule.get("statistic", "mean") == "mean" else None
    layouts = [{}, {"drop": "zone"}, {"drop": ["w", "town"]}, {"partition_by": ["town", "year"]}]
    run(
        tmp_path / "in",
        tmp_path / "out",
        columns=columns,
        joint=joint,
        by=[name for name in ("zone", "town") if rng.random() < 0.6],
        small_strata="suppress",
        method=str(rng.choice(["optimal", "fixed"])),
        chunk_rows=[None, 150][rng.integers(2)],
        **layouts[rng.integers(4)],
    )
    for outcome in passes(tmp_path, tmp_path / "in", chunk_rows=[None, 60][rng.integers(2)]):
        assert (outcome.ok, outcome.rows) == (True, 3 * rows)


@pytest.mark.parametrize("partition_by", [[], ["key"]])
def test_pass_through_columns_of_any_type_agree(tmp_path, partition_by):
    nan = float("nan")
    source = save(
        tmp_path / "in.parquet",
        row_group_size=4,
        x=np.arange(12.0),
        key=[0.0, -0.0, nan, None] * 3,
        floats=pa.array([nan, None, 1.5] * 4, pa.float32()),
        lists=[[nan, None], None, []] * 4,
        structs=[{"a": nan, "b": ["x"]}, None, {"a": None, "b": None}] * 4,
        maps=pa.array([[("a", nan)], None, []] * 4, pa.map_(pa.string(), pa.float64())),
        pairs=pa.array([[nan, 1.0]] * 12, pa.list_(pa.float64(), 2)),
        words=pa.DictionaryArray.from_arrays([2, None, 1] * 4, ["unused", "b", "a"]),
        tags=pa.array([["a"], ["b"], None] * 4, pa.list_(pa.dictionary(pa.int32(), pa.string()))),
        ids=pa.array([bytes(16)] * 12, pa.uuid()),
        nothing=pa.nulls(12),
        days=[datetime.date(2026, 1, 1)] * 12,
    )
    run(source, tmp_path / "out", columns="x", by="key", partition_by=partition_by)
    passes(tmp_path, source, chunk_rows=5)


@pytest.mark.parametrize("kind", [pa.float16(), pa.float32(), pa.decimal128(30, 20)])
@pytest.mark.parametrize("rule", [{"keep": 99.9}, {"above": 99.9}, {"below": 99.9}])
def test_a_value_left_alone_is_known_after_widening_to_float64(tmp_path, kind, rule):
    texts = pa.array(["1", "2", "3", "99.9", "200", "300", "400"])
    source = save(tmp_path / "in.parquet", x=texts.cast(kind))
    run(source, tmp_path / "out", columns="x", **rule)
    alone, _ = passes(tmp_path, source)
    assert "leave alone were not counted" in alone.notes[0]


@pytest.mark.parametrize("values", [[], [None, None], [1e150, -1e150, 3.0], [5e-324, 0.0, 2e-323]])
@pytest.mark.parametrize("partition_by", [[], ["key"]])
def test_empty_and_extreme_columns_pass(tmp_path, values, partition_by):
    keys = pa.array([1] * len(values), pa.int8())
    source = save(tmp_path / "in.parquet", x=pa.array(values, pa.float64()), key=keys)
    run(source, tmp_path / "out", columns="x", by="key", partition_by=partition_by)
    assert [outcome.rows for outcome in passes(tmp_path, source)] == [len(values)] * 2


def test_a_dropped_stratum_column_is_noted(tmp_path):
    source = save(tmp_path / "in.parquet", x=np.arange(12.0), region=["n", "s"] * 6)
    run(source, tmp_path / "out", columns="x", by="region", drop="region")
    [note] = verify(tmp_path / "out").notes
    assert "'region'" in note and "remaining" in note


def test_a_csv_original_is_read_as_the_run_read_it_wherever_it_lies(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("x;code\n" + "".join(f"{n},5;{n % 2}\n" for n in range(20)))
    run(source, tmp_path / "out", columns="x", by="code", text="code")
    passes(tmp_path, shutil.copy(source, tmp_path / "copy.txt"), chunk_rows=7)


def test_the_original_may_have_other_row_groups(tmp_path):
    columns = {"x": np.arange(100.0) % 17, "id": np.arange(100)}
    run(save(tmp_path / "a.parquet", 10, **columns), tmp_path / "out", columns="x", chunk_rows=20)
    passes(tmp_path, save(tmp_path / "b.parquet", 33, **columns), chunk_rows=20)


def test_verify_runs_on_a_cluster_and_leaves_no_scratch(tmp_path):
    from distributed import Client

    source = save(tmp_path / "in.parquet", 20, x=np.arange(60.0), key=[1, 2] * 30)
    run(source, tmp_path / "out", columns="x", by="key", partition_by="key", chunk_rows=20)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **loopback):
        passes(tmp_path, source, work_dir=tmp_path / "work", chunk_rows=20)
    assert not (tmp_path / "work").exists()


def test_verify_loads_neither_the_solver_nor_pandas(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("x,key,other\n" + "".join(f"{n},{n % 2},a\n" for n in range(20)))
    run(source, tmp_path / "out", columns="x", by="key", partition_by="key")
    script = (
        "import sys; from microagg_dist import verify;"
        "verify(sys.argv[1]); verify(*sys.argv[1:]); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, tmp_path / "out", source]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    solver = ("solver", "columns.records", "engine.solve")
    barred = ("pandas", "numba", *(f"microagg_dist.{name}" for name in solver))
    assert not [name for name in loaded if name.startswith(barred)]


def test_a_small_joint_release_of_many_columns_needs_little_memory(tmp_path):
    columns = {f"x{n}": np.random.default_rng(n).random(100) for n in range(50)}
    source = save(tmp_path / "in.parquet", **columns)
    run(source, tmp_path / "out", columns=list(columns), joint="zsum")
    assert [outcome.rows for outcome in passes(tmp_path, source, memory="400MB")] == [100, 100]


def test_a_suppressed_joint_row_may_lose_its_nan(tmp_path):
    source = save(tmp_path / "in.parquet", x=[1.0, 2.0, 3.0, np.nan], y=[1.0, 5.0, 3.0, 4.0])
    run(source, tmp_path / "out", columns=["x", "y"], joint="zsum", small_strata="suppress")
    assert passes(tmp_path, source)[1].rows == 4
