import numpy as np
from releases import save

from microagg_dist import SweepSummary, sweep


def test_each_pair_of_k_and_spread_has_a_point_and_only_plain_ones_a_gain(tmp_path):
    source = save(tmp_path / "in.parquet", x=np.random.default_rng(0).lognormal(size=200))
    summary = sweep(source, columns="x", k=[5, 3], min_spread=["1%", "10%"])
    assert isinstance(summary, SweepSummary)
    points = [(point.k, point.min_spread, point.gain) for point in summary.columns["x"]]
    assert points == [(k, spread, None) for k in (3, 5) for spread in ("1%", "10%")]
    assert all(point.gain > 1 for point in sweep(source, columns="x").columns["x"])
