"""The report's figures, against NumPy on the input and the release."""

import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from factors import SECRET
from reports import reported

from microagg_dist import microaggregate
from microagg_dist.report.figures import LEVELS

approx = pytest.approx


def incomes(size, seed=1):
    return np.random.default_rng(seed).lognormal(10, 1, size)


def gini(x, w):
    return (np.outer(w, w) * np.abs(x[:, None] - x)).sum() / (2 * w.sum() * (w * x).sum())


def deviation(x, w):
    variance = np.average((x - np.average(x, weights=w)) ** 2, weights=w)
    return np.sqrt(variance * len(x) / (len(x) - 1))


def quantile(x, w, level, k):
    order = np.argsort(x)
    rank = np.searchsorted(np.cumsum(w[order]), level * w.sum() + 1e-9, "right")
    runs = np.split(x[order], np.arange(1, len(x) // k) * k)
    return runs[min(rank // k, len(runs) - 1)].mean()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "fixed", "decimals": -2},
        {"by": ["s"], "small_strata": "suppress", "weight": "w"},
        {"keep": [0], "by": ["s"], "small_strata": "suppress"},
        {"below": 9000, "above": 40_000},
        {"min_spread": "60%", "by": ["s"], "small_strata": "suppress", "weight": "w"},
        {"p_percent": 90, "digits": 2},
        {"method": "single", "by": ["s"], "small_strata": "suppress"},
        {"columns": ["x", "y"], "joint": "pca", "small_strata": "suppress"},
        {"columns": ["x", "y"], "joint": "path", "small_strata": "suppress", "weight": "w"},
        {"columns": ["x", "y"], "joint": "pca", "small_strata": "suppress", "min_spread": "30%"},
        {"border": 20_000, "by": ["s"], "small_strata": "suppress"},
        {"noise": "20%", "noise_key": "w", "keep": [0], "weight": "w"},
        {
            "noise": "20%",
            "noise_key": "w",
            "min_spread": "30%",
            "by": "s",
            "small_strata": "suppress",
        },
        {
            "noise": "9%",
            "noise_key": "w",
            "columns": ["x", "y"],
            "joint": "zsum",
            "small_strata": "suppress",
        },
    ],
    ids=lambda settings: "-".join(settings) or "plain",
)
@pytest.mark.slow
def test_a_small_table_has_exact_figures_over_the_protected_rows(tmp_path, monkeypatch, settings):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)
    random = np.random.default_rng(2)
    x, y, w = incomes(700).round(-1), incomes(700, 3), random.uniform(1, 9, 700)
    x[:40], x[40:50], y[45:70] = 0, np.nan, np.nan
    strata = np.append(random.integers(0, 5, 698), [9, 9])
    table = {"x": x, "y": y, "w": w, "s": strata}
    report = reported(tmp_path, table, k=4, chunk_rows=150, **settings)
    released = report.release["x"].to_numpy()
    covered = ~np.isnan(released)
    if "keep" in settings:
        covered &= x != 0
    if "above" in settings:
        covered &= (x < 9000) | (x > 40_000)
    figures = report.figures
    assert figures.suppressed == (np.isnan(released) & ~np.isnan(x)).sum()
    x, released = x[covered], released[covered]
    w = w[covered] if "weight" in settings else np.ones(len(x))
    for shape, values in ((figures.before, x), (figures.after, released)):
        assert shape.mean == approx(np.average(values, weights=w))
        assert shape.deviation == approx(deviation(values, w))
        assert shape.gini == approx(gini(values, w))
    assert figures.before.quantiles == approx([quantile(x, w, p, 4) for p in LEVELS])
    if "weight" not in settings:
        assert figures.after.quantiles == approx([quantile(released, w, p, 4) for p in LEVELS])
    error = np.abs(x - released)
    assert figures.il1s == approx(np.average(error, weights=w) / np.sqrt(2) / deviation(x, w))
    point = report.columns[0].point
    assert point.share_unchanged == approx(np.mean(error == 0))
    assert point.share_within_1pct == approx(np.mean(error <= 0.01 * x))
    assert figures.groups == point.groups or "joint" in settings
    assert sum(figures.loss_shares) == approx(1)
    if settings.get("method") != "single":  # whose few released values fill no two bins
        assert sum(figures.histogram.before) + figures.histogram.beyond == approx(1)


def test_the_plots_and_the_gain_are_those_of_the_release(tmp_path):
    x = incomes(2000)
    report = reported(tmp_path, {"x": x}, k=5, chunk_rows=300)
    released, histogram = report.release["x"].to_numpy(), report.figures.histogram
    losses = ((x - released) ** 2)[np.argsort(x)]
    assert report.figures.loss_shares == approx(losses.reshape(20, -1).sum(1) / losses.sum())
    borders = (histogram.origin + np.array(histogram.borders)) * histogram.step
    assert histogram.before == approx(np.histogram(x, borders)[0] / len(x))
    assert histogram.after == approx(np.histogram(released, borders)[0] / len(x))
    gain = ((x - microaggregate(x, 5, method="fixed")) ** 2).sum() / losses.sum()
    assert f"{gain:.3f}×" in report.text


def test_a_large_table_has_close_quantiles_and_exact_ties(tmp_path):
    x = incomes(120_000)
    x[:20_000] = 0.1
    report = reported(tmp_path, {"x": x, "s": np.arange(len(x)) % 7}, by=["s"], chunk_rows=40_000)
    before, ranks = report.figures.before, 2 * np.arange(len(x)) + 1 - len(x)
    assert before.quantiles[:2] == [0.1, 0.1]
    assert before.quantiles == approx(np.quantile(x, LEVELS), rel=5e-3)
    assert before.gini == approx((ranks * np.sort(x)).sum() / len(x) / x.sum(), abs=1e-4)


@pytest.mark.parametrize("method", ["optimal", "single"])
def test_each_equal_and_each_dominated_group_counts_once_across_chunks(tmp_path, method):
    x = np.tile([7.0, 7, 7, 1, 2, 90, 10, 11, 12], 30)
    table = {"x": x, "s": np.arange(len(x)) // 3}
    report = reported(tmp_path, table, by=["s"], chunk_rows=20, method=method)
    figures, point = report.figures, report.columns[0].point
    assert (figures.groups, figures.equal_groups, figures.dominated_groups) == (90, 30, 30)
    assert (point.share_unchanged, point.share_within_1pct) == approx((120 / 270, 120 / 270))


@pytest.mark.parametrize(("outlier", "dominated"), [(290.0, 0), (310.0, 1)])
def test_a_group_that_spans_many_chunks_is_judged_as_a_whole(tmp_path, outlier, dominated):
    x = np.append(np.tile([-1.0, 1.0], 50), outlier)
    figures = reported(tmp_path, {"x": x}, method="single", chunk_rows=12).figures
    assert (figures.groups, figures.equal_groups, figures.dominated_groups) == (1, 0, dominated)


@pytest.mark.parametrize("size", [900, 150_000])
@pytest.mark.slow
def test_a_tail_by_rank_has_figures_of_its_own_rows(tmp_path, size):
    x = np.sort(incomes(size))
    report = reported(tmp_path, {"x": x}, above="50%", min_spread="30%", chunk_rows=size // 7)
    tail, released = x[size // 2 :], report.release["x"].to_numpy()[size // 2 :]
    ranks, figures = 2 * np.arange(len(tail)) + 1 - len(tail), report.figures
    for shape, values in ((figures.before, tail), (figures.after, released)):
        assert shape.deviation == approx(values.std(ddof=1))
        assert shape.gini == approx((ranks * values).sum() / len(tail) / values.sum(), abs=1e-5)
    assert figures.groups == len(np.unique(released))


@pytest.mark.parametrize("tails", [{}, {"below": 20_000, "above": 25_000}])
def test_the_strata_that_lose_most_are_found_and_labelled(tmp_path, tails):
    x, strata = incomes(12_000), np.sort(np.random.default_rng(4).integers(0, 300, 12_000))
    table = {"x": x, "s": [f"area {s}" for s in strata]}
    report = reported(tmp_path, table, by=["s"], chunk_rows=1700, **tails)
    covered = (x < 20_000) | (x > 25_000) if tails else np.full(len(x), True)
    losses = np.bincount(strata, (x - report.release["x"].to_numpy()) ** 2)
    for listed, stratum in zip(report.figures.strata, np.argsort(-losses)[:10], strict=True):
        own = x[covered & (strata == stratum)]
        assert report.columns[0].labels[listed.name] == [f"area {stratum}"]
        expected = (
            len(own),
            losses[stratum] / losses.sum(),
            losses[stratum] / own.var() / len(own),
        )
        assert listed[1:] == approx(expected)


@pytest.mark.parametrize("scale", [1e-200, 1e148])
def test_the_magnitude_of_the_values_changes_no_ratio(tmp_path, scale):
    plain, scaled = (reported(tmp_path, {"x": incomes(300) * s}).figures for s in (1, scale))
    assert (scaled.il1s, scaled.after.gini) == approx((plain.il1s, plain.after.gini))
    assert scaled.after.deviation / scale == approx(plain.after.deviation)
    assert scaled.histogram.before == approx(plain.histogram.before)


@pytest.mark.parametrize(
    ("kind", "first", "step", "median"),
    [
        (pa.date32(), datetime.date(2001, 1, 1), datetime.timedelta(1), "2001-02-19"),
        (pa.date64(), datetime.date(2001, 1, 1), datetime.timedelta(1), "2001-02-19"),
        (
            pa.timestamp("ns", "UTC"),
            datetime.datetime(2020, 1, 1),
            datetime.timedelta(hours=1),
            "2020-01-03 01:00:00",
        ),
        (pa.duration("ms"), datetime.timedelta(0), datetime.timedelta(minutes=1), "49 min"),
        (pa.decimal128(9, 2), Decimal("100.00"), Decimal("0.25"), "112.25"),
    ],
)
@pytest.mark.slow
def test_values_are_written_in_the_columns_own_terms(tmp_path, kind, first, step, median):
    report = reported(tmp_path, {"x": pa.array([first + step * i for i in range(99)], kind)})
    assert f"Median {median} {median} " in " ".join(report.text.split())


@pytest.mark.parametrize("ks", [None, [3, 4]])
@pytest.mark.parametrize("x", [[], [None] * 5, [1.0, 2.0], [5.0] * 9, [0.0] * 9, [-1.0, 0, 1, 0]])
@pytest.mark.slow
def test_input_with_little_or_nothing_to_measure_still_gets_a_page(tmp_path, x, ks):
    report = reported(tmp_path, {"x": pa.array(x, pa.float64())}, ks, small_strata="suppress")
    assert ("no figures to show" in report.text) == (len(x) < 3 or x[0] is None)
    assert not {"nan", "nan%", "inf", "None"} & set(report.text.split())


def test_a_sweep_lists_each_k_and_details_the_largest(tmp_path):
    x = incomes(500)
    report = reported(tmp_path, {"x": x}, [3, 5, 20])
    for k in (3, 5, 20):
        loss = 100 * ((x - microaggregate(x, k)) ** 2).mean() / x.var()
        assert f"{loss:.3g}%" in report.text
    assert report.figures.before.quantiles[-1] == approx(np.sort(x)[-20:].mean())


@pytest.mark.parametrize("units", [300, 70_000])
def test_under_noise_the_originals_are_the_true_ones_and_a_unit_counts_once(
    tmp_path, monkeypatch, units
):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)
    x = incomes(units)
    ids = np.append(np.arange(units), np.flatnonzero(x > 40_000))
    report = reported(tmp_path, {"x": x[ids], "id": ids}, noise="50%", unit="id", k=5)
    errors = np.abs(report.release["x"].to_numpy()[:units] - x)
    assert report.figures.before.quantiles == approx(
        [quantile(x, np.ones(units), level, 5) for level in LEVELS], rel=3e-3
    )
    assert report.figures.il1s == approx(errors.mean() / np.sqrt(2) / x.std(ddof=1))
    top = np.square(errors[np.argsort(x)[-units // 20 :]]).sum()
    assert report.figures.loss_shares[-1] == approx(top / np.square(errors).sum(), rel=1e-2)
    assert "multiplied by a secret factor within 1 ± 50%" in report.words


def test_each_column_of_a_joint_grouping_is_told_with_its_own_spread(tmp_path):
    columns = {"x": {}, "y": {"min_spread": "20%"}}
    report = reported(
        tmp_path, {"x": incomes(99), "y": incomes(99, 2)}, columns=columns, joint="pca"
    )
    assert [column.rule.min_spread for column in report.columns] == [None, "20%"]
    assert report.words.count("means are then grouped again") == 1
