"""Random combinations of options: exactly optimal, and the same bits however the job is divided."""

import itertools
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np
import oracles
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import bits, save, stored

from microagg_dist import microaggregate, run
from microagg_dist.engine.stages import shortest_path


def save_in_pieces(random, table, folder):
    folder.mkdir()
    cuts = [0, *np.sort(random.integers(0, len(table) + 1, random.integers(0, 4))), len(table)]
    for number, (start, stop) in enumerate(itertools.pairwise(cuts)):
        size = int(random.integers(5, 200))
        pq.write_table(table[start:stop], folder / f"{number}.parquet", row_group_size=size)
    return folder


def random_job(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(30, 220))
    values = oracles.awkward_values(random, oracles.SHAPES[seed % len(oracles.SHAPES)], count)
    options = {"k": int(random.choice([2, 3, 3, 5, 14])), "small_strata": "suppress"}
    options["statistic"] = str(random.choice(["mean"] * 3 + list(oracles.STATISTICS)))
    low, high = np.quantile(values, [0.3, 0.6], method="nearest").tolist()
    choices = {"by": ["region", "sex"][: random.integers(1, 3)], "keep": [values[0], values[1]]}
    choices |= {"above": high, "below": low, "weight": "weight"}
    options |= {key: value for key, value in choices.items() if random.random() < 0.4}
    if "weight" in options:
        options["statistic"] = "mean"
    values[2:][random.random(count - 2) < 0.03] = np.nan
    table = pa.table(
        {
            "x": pa.array(values, mask=random.random(count) < random.choice([0, 0.1])),
            "region": random.choice(["a", "b", "", None], count, p=[0.7, 0.2, 0.02, 0.08]).tolist(),
            "sex": random.random(count) < 0.5,
            "weight": random.lognormal(0, 1, count),
        }
    )
    return random, table, options


def strata_of(table, options):
    """The rows to protect, by stratum, in the order of value and position."""
    strata = defaultdict(list)
    for position, row in enumerate(table.to_pylist()):
        x = row["x"]
        if x is None or x != x or x in options.get("keep", ()):
            continue
        tail = x > options.get("above", np.inf), x < options.get("below", -np.inf)
        if any(tail) or not {"above", "below"} & options.keys():
            key = tail, *(row[name] for name in options.get("by", ()))
            strata[key].append((x, position, row["weight"] if "weight" in options else 1))
    return [sorted(rows) for rows in strata.values()]


def assert_optimal_release(rows, released, options):
    """Some optimal division into runs has exactly these released values as its statistics."""
    k, statistic = options["k"], options["statistic"]
    values, positions, weights = map(list, zip(*rows, strict=True))
    if len(rows) < k:
        assert [released[position] for position in positions] == [None] * len(rows)
        return
    cost = oracles.run_cost(values, statistic, weights)
    least = oracles.least_cost_of_runs(len(rows), k, cost)

    def cost_if_released(i, j):
        shown = {released[position] for position in positions[i:j]}
        if len(shown) > 1:
            return 2 * least + 1
        exact = [list(map(Fraction, numbers[i:j])) for numbers in (values, weights)]
        error = abs(Fraction(shown.pop()) - oracles.statistic_of(exact[0], statistic, exact[1]))
        return cost(i, j) if error <= 1e-14 * max(map(abs, values[i:j])) else 2 * least + 1

    found = oracles.least_cost_of_runs(len(rows), k, cost_if_released)
    assert found <= least * (1 + Fraction(1, 10**11))


@pytest.mark.parametrize("seed", range(72))
@pytest.mark.slow
def test_any_combination_of_options_is_optimal_and_has_the_same_bits_in_any_chunks(tmp_path, seed):
    random, table, options = random_job(seed)
    pq.write_table(table, tmp_path / "whole.parquet")
    summary = run(tmp_path / "whole.parquet", tmp_path / "one", columns=["x"], **options)
    release = stored(tmp_path / "one")
    assert release.drop_columns("x").equals(table.drop_columns("x"))

    strata = strata_of(table, options)
    for rows in strata:
        assert_optimal_release(rows, release["x"].to_pylist(), options)
    alone = sorted(set(range(len(table))) - {row[1] for rows in strata for row in rows})
    assert [bits(release["x"])[row] for row in alone] == [bits(table["x"])[row] for row in alone]
    protected = sum(len(rows) for rows in strata if len(rows) >= options["k"])
    assert summary.columns["x"].protected_rows == protected
    assert summary.columns["x"].suppressed_rows == sum(map(len, strata)) - protected

    pieces = save_in_pieces(random, table, tmp_path / "pieces")
    division = {"chunk_rows": int(random.integers(1, 40)), "workers": int(random.integers(1, 4))}
    divided = run(pieces, tmp_path / "many", columns=["x"], **options, **division)
    assert bits(stored(tmp_path / "many")["x"]) == bits(release["x"])
    for figure, value in summary.columns["x"].to_dict().items():
        assert getattr(divided.columns["x"], figure) == (value and pytest.approx(value, rel=1e-9))
    assert divided.warnings == summary.warnings


@pytest.mark.parametrize("k", [3, 12, 140])
@pytest.mark.parametrize("shape", ["even", "lognormal", "zeros", "outliers"])
@pytest.mark.slow
def test_lanes_side_by_side_give_the_bits_of_the_serial_sweep(tmp_path, monkeypatch, shape, k):
    monkeypatch.setattr(
        shortest_path, "count_segments", lambda rows, chunks, k, threads: -(-chunks // 2)
    )
    values = oracles.awkward_values(np.random.default_rng(k), shape, 61 * k + 1)
    source = save(tmp_path / "in.parquet", x=values)
    summary = run(source, tmp_path / "out", columns=["x"], k=k, chunk_rows=1)
    assert stored(tmp_path / "out")["x"].to_numpy().tobytes() == microaggregate(values, k).tobytes()
    assert summary.reswept_rows > 0


def test_few_rows_are_swept_twice_unless_the_values_are_evenly_spaced(tmp_path):
    random = np.random.default_rng(0)
    source = save(
        tmp_path / "in.parquet", x=random.lognormal(size=300_000), even=np.arange(300_000)
    )
    usual, even = (
        run(source, tmp_path / name, columns=[name], chunk_rows=70_001) for name in ("x", "even")
    )
    assert 0 < usual.reswept_rows < 3000
    assert even.reswept_rows > 200_000
    assert np.array_equal(stored(tmp_path / "even")["even"], np.arange(300_000) // 3 * 3 + 1)


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_a_joint_release_is_k_anonymous_keeps_totals_and_has_the_same_bits(tmp_path, seed):
    random = np.random.default_rng(seed)
    count, k, joint = 300, int(random.choice([2, 3, 6])), ("zsum", "pca", "path")[seed % 3]
    columns = {
        "a": pa.array(
            1e9 + random.lognormal(size=count), mask=random.random(count) < 0.1 * (seed % 2)
        ),
        "b": np.where(
            random.random(count) < 0.1 * (seed % 2), np.nan, random.integers(0, 4, count)
        ),
        "c": np.full(count, 0.1) if seed % 4 else random.integers(0, 9, count),
    }
    table = pa.table(
        columns | {"s": random.integers(0, 3, count), "w": random.uniform(1, 5, count)}
    )
    by, weighted = ["s"] * (seed % 5 < 2), seed % 7 < 3
    shared = {"k": k, "joint": joint, "small_strata": "suppress"}
    shared["method"] = "fixed" if seed > 14 else "optimal"
    pieces = save_in_pieces(random, table, tmp_path / "pieces")
    weight = "w" if weighted else None
    run(
        pieces,
        tmp_path / "out",
        columns=list(columns),
        by=by,
        weight=weight,
        chunk_rows=25,
        **shared,
    )
    release = stored(tmp_path / "out")

    keys, weights = table["s"] if by else None, table["w"] if weighted else None
    in_memory = microaggregate(table.select(list(columns)), by=keys, weights=weights, **shared)
    assert [bits(release[name]) for name in columns] == [bits(in_memory[name]) for name in columns]
    shown = release["c"].is_valid()
    combinations = zip(
        *(bits(release.filter(shown)[name]) for name in [*columns, *by]), strict=True
    )
    assert min(Counter(combinations).values()) >= k
    factor = table.filter(shown)["w"].to_numpy() if weighted else 1
    for name in columns:
        before, after = (t.filter(shown)[name].to_numpy() * factor for t in (table, release))
        assert np.array_equal(np.isnan(before), np.isnan(after))
        assert np.nansum(after) == pytest.approx(np.nansum(before), rel=1e-12)
