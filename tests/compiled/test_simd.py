"""The lanes of a SIMD vector must give the bits of one lane: backpointers and window."""

import itertools

import numpy as np
import pytest

from microagg_dist.solver import shortest_path
from microagg_dist.solver.costs import cost_of
from microagg_dist.solver.shortest_path import solve_with_simd

ROWS = 30_000


def column(shape, random):
    values = random.lognormal(10, 1, ROWS)
    if shape == "outliers":  # clusters of very different spread, so that lanes differ in scale
        spreads = 10.0 ** random.integers(-6, 7, ROWS // 20).repeat(20)
        return np.cumsum(random.random(ROWS) * spreads)
    return np.sort(
        {
            "continuous": values,
            "tied": np.round(values, -2),
            "mostly zero": values * (random.random(ROWS) < 0.3),
            "even": np.arange(ROWS) * 0.01,
            "even in part": np.append(np.arange(ROWS // 2), values[ROWS // 2 :]),
        }[shape]
    )


def solved(monkeypatch, least, values, bounds, cuts, k):
    monkeypatch.setattr(shortest_path, "LEAST_SIMD_ROWS", least)
    cost, window = cost_of("mean", values.max(), None), shortest_path.guessed_window(k)
    return [
        (
            shortest_path.advance(values[:, None], bounds, *span, k, cost, window).tobytes(),
            window.tobytes(),
        )
        for span in itertools.pairwise(cuts)
    ]


@pytest.mark.parametrize("k", [2, 3, 5])
@pytest.mark.parametrize(
    "shape", ["continuous", "tied", "mostly zero", "even", "even in part", "outliers"]
)
def test_the_bits_are_those_of_one_lane(monkeypatch, shape, k):
    random, runs = np.random.default_rng(k), []

    def counted(rows, start, sizes, *others):
        runs.append(len(sizes))
        solve_with_simd(rows, start, sizes, *others)

    monkeypatch.setattr(shortest_path, "solve_with_simd", counted)
    for strata, chunks in ((1, 1), (1, 7), (6, 1), (9, 5)):
        values = column(shape, random)
        bounds, cuts = (
            np.unique([0, *random.integers(1, ROWS, parts - 1), ROWS]) for parts in (strata, chunks)
        )
        alone = solved(monkeypatch, ROWS + 1, values, bounds, cuts.tolist(), k)
        assert not runs
        assert solved(monkeypatch, 1, values, bounds, cuts.tolist(), k) == alone
        assert sum(runs) > 0.8 * ROWS
        runs.clear()


@pytest.mark.parametrize("shape", ["continuous", "tied", "mostly zero"])
def test_lanes_meet_their_repair_soon(monkeypatch, shape):
    """If they did not, the result would still be right, but solved twice."""
    repaired = []

    def watched(*arguments):
        def alone(start, stop):
            repaired.append(stop - start)
            arguments[-1](start, stop)

        solve_with_simd(*arguments[:-1], alone)

    monkeypatch.setattr(shortest_path, "solve_with_simd", watched)
    values = column(shape, np.random.default_rng(0))
    solved(monkeypatch, 1, values, np.array([0, ROWS]), [0, ROWS], 3)
    assert 0 < sum(repaired) < 0.1 * ROWS
