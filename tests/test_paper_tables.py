import numpy as np
import pytest

from jobs import paper_tables
from microagg_dist import microaggregate


def test_solving_runs_as_strata_gives_the_ratios_of_one_call_each():
    values = np.random.default_rng([7, 0, 3]).uniform(0, 1000, (4, 1000))
    ordered = np.sort(values)
    sizes = [3] * 166 + [4] + [3] * 166
    fixed = [sum(len(g) * g.var() for g in np.split(x, np.cumsum(sizes)[:-1])) for x in ordered]
    optimal = [((x - microaggregate(x, 3)) ** 2).sum() for x in values]
    ratios = paper_tables.sse_ratios(("uniform", 3), 4, 7)
    assert ratios == pytest.approx(np.divide(fixed, optimal))


def test_a_short_experiment_comes_near_both_tables(monkeypatch, capsys):
    monkeypatch.setattr(paper_tables, "TOLERANCE", 0.1)
    assert paper_tables.main(["--runs", "150"]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("Table 1", "Table 2", "(1.7964)", "(1.2723)"))


def test_a_mean_too_far_from_the_papers_fails_the_job(monkeypatch, capsys):
    monkeypatch.setitem(paper_tables.TABLE_2, ("uniform", 8), (2.0, 3.0))
    assert paper_tables.main(["--runs", "5"]) == 1
    assert "uniform, k=8: the mean is more than 3%" in capsys.readouterr().err


def test_a_ratio_below_one_is_a_fault():
    assert paper_tables.faults(np.array([0.999, 1.001]), 1.0) == ["a ratio is below 1"]
