import numpy as np
import pytest
from factors import SECRET
from releases import save

from microagg_dist import SweepSummary, run, sweep


def test_each_pair_of_k_and_spread_has_a_point_and_only_plain_ones_a_gain(tmp_path):
    source = save(tmp_path / "in.parquet", x=np.random.default_rng(0).lognormal(size=200))
    summary = sweep(source, columns="x", k=[5, 3], min_spread=["1%", "10%"])
    assert isinstance(summary, SweepSummary)
    points = [(point.k, point.min_spread, point.gain) for point in summary.columns["x"]]
    assert points == [(k, spread, None) for k in (3, 5) for spread in ("1%", "10%")]
    assert all(point.gain > 1 for point in sweep(source, columns="x").columns["x"])


def people(tmp_path):
    random = np.random.default_rng(0)
    amounts = {name: random.lognormal(size=300) for name in "xy"}
    return save(tmp_path / "in.parquet", **amounts, id=np.arange(300), sex=np.arange(300) % 2)


@pytest.mark.parametrize("joint", [None, "pca"])
@pytest.mark.slow
def test_each_choice_of_spread_and_noise_has_the_figures_of_its_run(tmp_path, monkeypatch, joint):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)
    source = people(tmp_path)
    shared = {"columns": ["x", "y"], "k": 4, "joint": joint, "compare_by": "sex"}
    lists = {"min_spread": ["none", "20%"], "noise": ["10%", "none"], "noise_key": "id"}
    summary = sweep(source, **shared, **lists, report=tmp_path / "sweep.html")
    choices = [(trial.noise, trial.min_spread) for trial in summary.trials]
    assert choices == [(None, None), (None, "20%"), ("10%", None), ("10%", "20%")]
    for place, trial in enumerate(summary.trials):
        own = {"min_spread": trial.min_spread, "noise": trial.noise}
        done = run(source, tmp_path / f"{place}", **shared, **own, noise_key=trial.noise and "id")
        assert (trial.share_linked, trial.share_unique) == (done.share_linked, done.share_unique)
        assert trial.columns == done.columns
        point = summary.columns["y"][place]
        assert (point.noise, point.mean_shift) == (trial.noise, done.columns["y"].mean_shift)


def test_a_job_file_is_compared_against_its_limits_and_its_own_files_are_left_alone(tmp_path):
    places = {"input": people(tmp_path), "output": tmp_path / "out", "report": tmp_path / "r.html"}
    lines = [f"{key} = '{path}'" for key, path in places.items()]
    lines += ["k = 5", "strict = true", "limits = {share_linked = '30%'}", "[columns.x]"]
    (tmp_path / "job.toml").write_text("\n".join([*lines, "[columns.y]", "k = 7"]))
    own = sweep(config=tmp_path / "job.toml")
    assert [points[0].k for points in own.columns.values()] == [5, 7]
    compared = sweep(config=tmp_path / "job.toml", k=[5, 100])
    assert [(trial.k, trial.passes) for trial in compared.trials] == [(5, False), (100, True)]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.parquet", "job.toml"]


def test_the_shift_of_a_tail_is_that_of_the_whole_column(tmp_path):
    source = save(tmp_path / "in.parquet", x=[1, 2, 3, 10, 20, 60])
    [point] = sweep(source, columns="x", k=3, above=5, statistic="median").columns["x"]
    assert point.total_shift == 30 / 96


def test_a_job_file_with_noise_can_be_tried_without_it(tmp_path):
    lines = ["noise = '5%'", "secret_file = 'lost'", "series = '0123456789abcdef'"]
    (tmp_path / "job.toml").write_text("\n".join([*lines, "[columns.x]", "noise_key = 'id'"]))
    source = people(tmp_path)
    found = sweep(source, config=tmp_path / "job.toml", noise="none")
    assert found.columns == sweep(source, columns="x").columns


def test_suppressed_rows_of_weight_zero_count_as_in_a_run(tmp_path):
    source = save(tmp_path / "in.parquet", x=range(8), town=[0] * 5 + [1] * 3, w=[1] * 6 + [0] * 2)
    options = {"by": "town", "weight": "w", "small_strata": "suppress"}
    [point] = sweep(source, columns="x", k=3, **options).columns["x"]
    assert point.share_suppressed == 3 / 8
