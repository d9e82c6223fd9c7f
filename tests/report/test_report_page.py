"""What an approver reads: the rules in words, risk beside loss, and figures of whole columns."""

import itertools
import re

import numpy as np
import pytest
from releases import save
from reports import Page, reported

from microagg_dist import LimitError, run, tune

approx = pytest.approx
RANDOM = np.random.default_rng(7)
X, Y, Z = RANDOM.lognormal(8, 1, 600) * RANDOM.lognormal(0, 0.5, (3, 600))
W = RANDOM.uniform(1, 9, 600)


def headline(report):
    return report.words.partition("What was done")[0].rpartition("Column x")[2]


def test_risk_stands_beside_loss_and_a_high_share_says_so_in_words(tmp_path):
    x = RANDOM.uniform(1000, 1100, 600)
    risky, good = (reported(tmp_path, {"x": x}, **own) for own in ({}, {"min_spread": "5%"}))
    for report in (risky, good):
        close = np.mean(np.abs(report.release["x"].to_numpy() - x) <= x / 1000)
        [shown] = re.findall(r"([\d.]+)% are released within 0.1%", headline(report))
        assert float(shown) == approx(100 * close, rel=0.01)
        assert "information loss" in headline(report)
    assert "within 0.1% of the original ▲ High" in headline(risky)
    assert "The groups hide little" in headline(risky)
    assert "1% of the original ▲ High" not in headline(good)
    assert "hide little" not in good.words
    assert "Gain over" in risky.words
    assert "Gain over" not in good.words


@pytest.mark.parametrize(
    ("settings", "sentence"),
    [
        ({"min_spread": 500}, "differ by at least 500."),
        ({"p_percent": 15}, "is at least 15% of its largest value"),
        ({"above": "99.5%", "below": 900}, "those below 900 and the highest 0.5% (at least k"),
        ({"method": "single", "digits": 2}, "form one group, of at least 3 rows"),
        ({"digits": 2}, "rounded to 2 significant digits"),
        ({"unit": ["h"]}, "Units 300 Protected units 300 Missing 0"),
        ({"weight": "w"}, "Protected rows 594 Missing, or of weight zero 6"),
        ({"totals": {"t": "x+w"}}, "t = x+w Columns passed through unprotected h w These"),
    ],
)
@pytest.mark.slow
def test_each_rule_is_stated_in_words(tmp_path, settings, sentence):
    x, w = np.repeat(X[:300], 2), W * (np.arange(600) % 100 > 0)
    table = {"x": x, "h": np.arange(600) // 2, "w": w, "t": x + w}
    assert sentence in reported(tmp_path, table, **settings).words


def test_a_joint_report_claims_no_optimum_and_counts_each_columns_own_kept_values(tmp_path):
    table = {"x": np.where(W < 3, 0, X), "y": np.where(W > 5, 0, Y), "z": Z}
    columns = {"x": {"block": "b", "keep": [0]}, "y": {"block": "b", "keep": [0]}, "z": {}}
    blocks = reported(tmp_path, table, columns=columns, joint="zsum")
    assert [own.kept for own in blocks.columns] == [(W < 3).sum(), (W > 5).sum(), 0]
    assert "across blocks can still be unique" in blocks.words
    assert blocks.words.count("Another grouping may lose less") == 2
    joint = reported(tmp_path, table, columns=["x", "y"], joint="zsum")
    assert not re.search("optim|least loss", joint.words)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"joint": "pca", "weight": "w"},
        {"above": "90%", "method": "single", "keep": [0]},
        {"unit": ["h"], "by": ["s"]},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_largest_change_in_a_correlation_is_that_of_the_release(tmp_path, settings):
    table = {"x": np.where(W < 2, 0, X), "y": np.where(W > 8, np.nan, Y), "z": Z + 1e9, "w": W}
    table = {name: np.repeat(values, 2) for name, values in table.items()}
    table |= {"h": np.arange(1200) // 2, "s": np.arange(1200) < 4}
    given = {"k": 8, "small_strata": "suppress", "chunk_rows": 250, **settings}
    report = reported(tmp_path, table, columns=["x", "y", "z"], **given)
    found = []
    for pair in itertools.combinations("xyz", 2):
        before = np.array([table[name] for name in pair])
        after = np.array([report.release[name].to_numpy() for name in pair])
        rows = ~np.isnan(after).any(axis=0) & ((before != 0).all(axis=0) | ("keep" not in given))
        weights = table["w"][rows] if "weight" in given else None
        covariances = [np.cov(side[:, rows], aweights=weights) for side in (before, after)]
        found.append((*pair, *(own[0, 1] / np.sqrt(own[0, 0] * own[1, 1]) for own in covariances)))
    assert report.whole.most_changed == approx(max(found, key=lambda own: abs(own[3] - own[2])))
    assert "The largest change in a correlation is" in report.words


@pytest.mark.parametrize("above", ["95%", 20_000])
def test_top_coding_shows_the_whole_columns_loss_and_how_few_are_protected(tmp_path, above):
    report = reported(tmp_path, {"x": X}, above=above, method="single", chunk_rows=100)
    released = report.release["x"].to_numpy()
    loss = np.mean((released - X) ** 2) / X.var()
    assert report.whole.columns["x"] == approx((loss, released.std() / X.std()))
    assert f"{100 * np.mean(released != X):.3g}% of the rows are protected" in headline(report)


def test_a_sweep_has_a_row_of_loss_and_risk_for_each_k_and_spread(tmp_path):
    table = {"x": X, "y": Y}
    report = reported(tmp_path, table, [3, 20], columns=["x", "y"], min_spread=["1%", "30%"])
    assert len(report.columns[0].sweep) == 4
    for point in report.columns[0].sweep:
        shares = (point.information_loss, point.share_unchanged, point.share_within_0_1pct)
        figures = " (▲ )?".join(f"{100 * share:.3g}%" for share in shares)
        assert re.search(
            rf"{point.k} {point.min_spread} {point.groups} \S+ (▲ )?{figures}", report.words
        )
    assert "k = 20, spread 30%" in report.words
    assert "correlations are not shown" in report.words


def test_the_page_opens_with_the_verdict_and_each_limit_beside_its_figure(tmp_path):
    limits = {"share_within_1pct": "30%", "information_loss": "50%"}
    passed = reported(tmp_path, {"x": X}, min_spread="20%", limits=limits, verify=True)
    close = np.mean(np.abs(passed.release["x"].to_numpy() - X) <= X / 100)
    opening = passed.words.partition("For the data’s holder")[0]
    assert "✓ Passed" in opening and "independent checks" in opening
    assert f"Within 1% x {100 * close:.3g}% 30% ✓ met" in opening

    file = tmp_path / "refused.html"
    source = save(tmp_path / "in.parquet", x=X)
    with pytest.raises(LimitError):
        run(source, tmp_path / "out", columns="x", limits=limits, strict=True, k=2, report=file)
    opening = " ".join(Page(file.read_text()).text.split()).partition("For the data’s holder")[0]
    assert "✗ Refused" in opening and "was not published" in opening
    assert re.search(r"Within 1% x [\d.]+% 30% ✗ broken SSE/SST x [\d.]+% 50% ✓ met", opening)
    assert "but these do: small_k" in opening
    assert "No limits were set" in reported(tmp_path, {"x": X}).words


def test_a_large_shift_of_the_median_is_marked_though_the_loss_is_small(tmp_path):
    bulk = np.concatenate([np.linspace(100, 110, 400), np.linspace(111, 190, 150)])
    x = np.concatenate([bulk, np.linspace(1e5, 1.7e5, 20), np.linspace(1e6, 1.7e6, 20)])
    report = reported(tmp_path, {"x": x}, min_spread="40%")
    assert report.columns[0].measured.information_loss < 0.05
    shift = np.median(report.release["x"].to_numpy()) / np.median(x) - 1
    [shown] = re.findall(r"▲ The median moves by \+([\d.]+)%", headline(report))
    assert float(shown) == approx(100 * shift, abs=0.2)
    assert "median moves" not in reported(tmp_path, {"x": X}).words


def test_the_page_says_what_the_outsider_knows_and_what_they_do_not(tmp_path):
    table = {"x": X, "y": Y, "sex": np.arange(600) % 2, "town": np.arange(600) % 7}
    report = reported(tmp_path, table, columns=["x", "y"], known=["x", "sex"])
    assert "exact original values of x They know its sex" in report.words
    assert "assumed not to know y town" in report.words
    assert re.search(r"[\d.]+% of records are linked", report.words)


def test_the_page_of_tune_lists_and_plots_each_try_and_claims_no_release(tmp_path):
    source, file = save(tmp_path / "in.parquet", x=X), tmp_path / "tune.html"
    found = tune(source, columns="x", limits={"share_linked": "5%"}, report=file)
    page = Page(file.read_text())
    words = " ".join(page.text.split())
    assert "nothing was released" in words and "These settings meet the limits" in words
    assert "Records linked (log scale)" in words and "limit, 5%" in words
    tries = words.partition("Loss against linkage")[2].partition("Column x")[0]
    assert tries.count("✓ met") == sum(trial.passes for trial in found.trials) > 0
    assert tries.count("✗ broken") == sum(not trial.passes for trial in found.trials) > 0
