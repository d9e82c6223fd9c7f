"""The shares of values that are released close to their originals."""

import json

import numpy as np
import pytest
from releases import microagg, save, stored

from microagg_dist import run


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"min_spread": "2%"},
        {"k": 30, "weight": "w", "decimals": -1},
        {"columns": ["y", "x"], "joint": "zsum"},
    ],
)
def test_the_shares_are_those_of_the_release(tmp_path, settings):
    random = np.random.default_rng(0)
    x = np.round(random.lognormal(6, 1, 4000)) * random.choice([1, 1, -1], 4000)
    source = save(
        tmp_path / "in.parquet",
        x=np.append(x, [np.nan] * 5),
        y=np.append(x, x[:5]) * 2.1 + 3,
        w=np.arange(4005) + 1,
    )
    summary = run(source, tmp_path / "out", **{"columns": "x", "chunk_rows": 900} | settings)
    error, own = abs(stored(tmp_path / "out")["x"].to_numpy()[:4000] - x), summary.columns["x"]
    assert own.share_unchanged == np.mean(error == 0)
    assert own.share_within_0_1pct == np.mean(error * 1000 <= abs(x))
    assert own.share_within_1pct == np.mean(error * 100 <= abs(x))
    assert own.share_within_5pct == np.mean(error * 20 <= abs(x))
    warned = [text for text in summary.warnings if text.startswith("Column 'x': with")]
    assert len(warned) == (own.share_within_0_1pct > 0.5)
    assert all("--min-spread" in text and "--unit" in text for text in warned)


def test_sweep_gives_a_row_for_each_k_and_spread_as_run_would(tmp_path):
    source = save(tmp_path / "in.parquet", x=np.random.default_rng(0).lognormal(10, 1, 20_000))
    done = microagg("sweep", source, "-c", "x", "-k", "3,10", "--min-spread", "0.01%,10%", "--json")
    points = json.loads(done.stdout)["columns"]["x"]
    pairs = [(point["k"], point["min_spread"]) for point in points]
    assert pairs == [(3, "0.01%"), (3, "10%"), (10, "0.01%"), (10, "10%")]
    own = run(source, tmp_path / "out", columns="x", k=10, min_spread="10%").columns["x"].to_dict()
    assert all(points[3][key] == own[key] for key in own.keys() & points[3].keys())
    assert points[0]["share_within_0_1pct"] > 0.5 > 0.03 > points[1]["share_within_0_1pct"]
    assert "with k=10, --min-spread 0.01%" in done.stderr
    assert done.returncode == 0


def test_the_loss_keeps_its_digits_on_a_large_offset_in_any_chunks(tmp_path):
    x = np.random.default_rng(0).integers(0, 1000, 500) + 0.0
    source = save(tmp_path / "in.parquet", x=x + 1e15)
    whole = run(source, tmp_path / "whole", columns="x").columns["x"]
    assert whole.sst == pytest.approx(x.var() * len(x), rel=1e-14)
    assert run(source, tmp_path / "chunks", columns="x", chunk_rows=70).columns["x"] == whole
