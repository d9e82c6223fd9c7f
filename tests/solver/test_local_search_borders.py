"""The second round of `--joint path`. Tiles are made small, so that a few rows fill many."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from interruptions import interrupt
from interruptions import values as released_bits
from releases import bits, save, stored

from microagg_dist import microaggregate, run, verify
from microagg_dist.engine.stages import local_search
from microagg_dist.solver.local_search import (
    REGION_TILES,
    reorder_tile,
    search,
    second_tiles,
    tile_bytes,
    tile_rows,
)


@pytest.fixture
def tiles_of(monkeypatch):
    monkeypatch.setattr(search, "_TILE_WORK", 0)  # as little work a row as a full tile gets
    return lambda rows: monkeypatch.setattr(search, "_MOST_ROWS", rows)


def skip_second_round(monkeypatch):
    monkeypatch.setattr(local_search, "_mend_borders", lambda _, key, problem, *__: problem.column)


def loss(values, k=3, weights=None, **settings):
    released = microaggregate(values, k, joint="path", weights=weights, **settings)
    return np.average((((values - released) / values.std(axis=0)) ** 2).sum(axis=1), 0, weights)


@pytest.mark.slow
def test_mending_wins_back_most_of_what_the_borders_cost(tiles_of, monkeypatch):
    values = np.random.default_rng(0).lognormal(size=(16_000, 5))
    tiles_of(len(values))
    whole = loss(values)
    tiles_of(1000)
    mended = loss(values)
    skip_second_round(monkeypatch)
    assert mended - whole < (loss(values) - whole) / 4


@pytest.mark.parametrize("seed", range(6))
def test_mending_lowers_the_loss_for_any_k_and_weights(seed, tiles_of, monkeypatch):
    random = np.random.default_rng(seed)
    values = random.lognormal(size=(1500, 2 + seed)).round(1 + seed % 3)
    k, weights = (2, 3, 7)[seed % 3], random.lognormal(size=1500) if seed % 2 else None
    tiles_of(64)
    mended = loss(values, k, weights)
    skip_second_round(monkeypatch)
    assert mended < loss(values, k, weights)


def test_a_stratum_of_one_tile_is_left_as_the_first_round_ordered_it(tiles_of, monkeypatch):
    random = np.random.default_rng(1)
    strata = random.permutation(np.repeat(range(5), [100, 700, 9, 101, 60]))
    values = random.lognormal(size=(len(strata), 3))
    tiles_of(100)
    mended = microaggregate(values, 3, joint="path", by=strata)
    skip_second_round(monkeypatch)
    changed = (mended != microaggregate(values, 3, joint="path", by=strata)).any(axis=1)
    assert 1 in strata[changed] and set(strata[changed]) <= {1, 3}


def test_rows_that_lose_nothing_get_no_second_round(tiles_of):
    values = np.repeat([[0.1, 0.7], [0.3, 0.2]], 300, axis=0)
    tiles_of(100)
    assert np.array_equal(microaggregate(values, 3, joint="path"), values)
    assert not second_tiles([(values[:100], None), (values[-100:], None)], 3).any()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_many_regions_give_a_sound_release_with_the_same_bits_for_any_chunks(
    seed, tiles_of, tmp_path
):
    random = np.random.default_rng(seed)
    strata = random.permutation(np.repeat(range(6), [30, 2300, 8, 65, 64, 400]))
    count, k = len(strata), 2 + seed % 2
    x = pa.array(random.lognormal(size=count), mask=random.random(count) < 0.1 * (seed > 1))
    w = random.uniform(1, 5, count) * (random.random(count) > 0.05 * (seed == 1))
    source = save(tmp_path / "in.parquet", x=x, y=random.normal(size=count), s=strata, w=w)
    weight = "w" if seed % 2 else None
    shared = {"k": k, "joint": "path", "small_strata": "suppress"}
    tiles_of(64)
    table = pa.table({"x": x, "y": pd.read_parquet(source)["y"]})
    expected = microaggregate(table, by=strata, weights=w if weight else None, **shared)
    for chunk_rows, workers in (50, 2), (777, 1):
        out = tmp_path / str(chunk_rows)
        resources = {"chunk_rows": chunk_rows, "workers": workers}
        run(source, out, columns=["x", "y"], by="s", weight=weight, **resources, **shared)
        assert [bits(stored(out)[name]) for name in "xy"] == [bits(expected[name]) for name in "xy"]
    assert pd.read_parquet(out).dropna(subset="y").value_counts(["s", "x", "y"]).min() >= k
    verify(out, original=source)


@pytest.mark.parametrize("stage", ["sweep", "write"])
def test_a_job_resumes_after_the_first_rounds_files_are_deleted(stage, tiles_of, tmp_path):
    x, y = np.random.default_rng(0).lognormal(size=(2, 600))
    source = save(tmp_path / "in.parquet", x=x, y=y)
    job = {"columns": ["x", "y"], "joint": "path", "chunk_rows": 200, "work_dir": tmp_path / "work"}
    tiles_of(100)
    run(source, tmp_path / "whole", **job)
    interrupt(stage, source, tmp_path / "out", **job)
    assert not list(tmp_path.rglob("*-reordered.*"))
    assert run(source, tmp_path / "out", **job).reused_tasks > 6
    assert released_bits(tmp_path / "out") == released_bits(tmp_path / "whole")


@pytest.mark.parametrize(("k", "columns"), [(2, 2), (3, 5), (10, 200)])
def test_the_second_round_fits_in_the_memory_claimed_for_a_tile(k, columns, monkeypatch):
    monkeypatch.setattr(search, "_MOST_ROWS", 4096)
    rows = tile_rows(k, columns)
    z, weights = np.random.default_rng(k).normal(size=(rows, columns)), np.ones(rows)
    reorder_tile(z[:99], weights[:99], k)  # compiling takes memory too
    tracemalloc.start()
    try:
        numbers = second_tiles([(z, weights)] * REGION_TILES, k)
        reorder_tile(np.broadcast_to(0.0, z.shape).copy(), weights, k)
        peak = tracemalloc.get_traced_memory()[1] - z.nbytes
    finally:
        tracemalloc.stop()
    assert peak <= tile_bytes(k, columns)
    assert k <= np.bincount(numbers)[1:].min() <= np.bincount(numbers)[1:].max() <= rows
