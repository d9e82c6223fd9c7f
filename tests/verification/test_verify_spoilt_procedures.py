"""`verify` catches a release that breaks a rule on groups or a release procedure."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from spoilt_releases import ROWS, Job, X, group_of_first

from microagg_dist.columns.labels import tagged_missing

HOMES = np.arange(ROWS) // 3
BY_HOME = {"home": HOMES, "x": X[HOMES]}
# The first file holds the largest values, from the greatest down.
FALLING = {"x": X[::-1]}


@pytest.fixture(params=[None, 7])
def job(tmp_path, request):
    return Job(tmp_path, request.param)


@pytest.mark.parametrize(("made", "claimed"), [("4", "5"), (None, "1"), ("5%", "6%")])
def test_a_group_that_is_too_narrow_fails(job, made, claimed):
    job.release(extra={"x": np.arange(ROWS) // (3 - 2 * bool(made)) + 50}, min_spread=made)
    job.check(original=True)
    job.claim(min_spread=claimed).check()
    assert "lie closer together than --min-spread" in job.violations(original=True)


@pytest.mark.parametrize("largest", [[100, 900, 1000], [100, 1000, 1000]])
def test_the_p_percent_rule_is_checked_to_its_border(job, largest):
    values = [largest[0], largest[2], *[1] * (ROWS - 3), largest[1]]
    job.release(extra={"x": values}).claim(p_percent="10").check(original=True)
    assert "1 released value whose originals break" in job.claim(p_percent="10.001").violations(
        True
    )


def test_a_row_of_weight_zero_gives_a_group_no_spread(job):
    extra = {"x": [0, *[100] * (ROWS - 1)], "w": [0, *[1] * (ROWS - 1)]}
    job.release(extra=extra, weight="w").claim(min_spread="50")
    assert "--min-spread" in job.violations(original=True)


@pytest.mark.parametrize(
    ("made", "claimed"),
    [({"min_spread": 60}, {"min_spread": "59"}), ({"p_percent": 20}, {"p_percent": "10"})],
)
def test_only_a_stratum_that_breaks_a_rule_as_a_whole_may_be_suppressed(job, made, claimed):
    values = np.arange(ROWS) if "min_spread" in made else [*range(ROWS - 1), 10_000]
    job.release(extra={"x": values}, small_strata="suppress", **made).check(original=True)
    assert "suppressed in 1 stratum where a group could" in job.claim(**claimed).violations(True)


def test_a_stratum_that_breaks_a_rule_must_be_suppressed(job):
    job.release(small_strata="suppress", min_spread=10).claim(min_spread="5000")
    assert "released in 1 stratum where no group is allowed" in job.violations(original=True)


@pytest.mark.parametrize("settings", [{}, {"columns": ["x", "y"], "joint": "zsum"}])
@pytest.mark.parametrize("original", [False, True])
def test_groups_of_k_rows_but_fewer_units_fail(job, original, settings):
    job.release(extra=BY_HOME | {"y": HOMES}, **settings).claim(unit=["home"])
    assert "shared by fewer than k units" in job.violations(original)


def test_a_dropped_unit_is_counted_with_the_original(job):
    job.release(extra=BY_HOME, drop="home").claim(unit=["home"]).check()
    assert "20 released values shared by fewer than k units" in job.violations(original=True)


@pytest.mark.parametrize("original", [False, True])
def test_a_member_with_another_value_than_its_unit_fails(job, original):
    job.release(extra=BY_HOME, unit="home").edit("x", lambda values: {1: values[-1]})
    assert "the rows of 1 unit differ" in job.violations(original)


def test_a_unit_whose_originals_differ_fails(job):
    job.release(extra={"home": HOMES}, k=15, method="fixed").claim(unit=["home"], k=5).check()
    assert "the rows of 20 units differ" in job.violations(original=True)


def test_a_mean_over_rows_instead_of_units_fails(job):
    homes = np.minimum(np.arange(ROWS), 20)
    job.release(extra={"home": homes, "x": X[homes]}, method="single").claim(unit=["home"]).check()
    assert "that the group's statistic does not give" in job.violations(original=True)


@pytest.mark.parametrize(("end", "made", "claimed"), [("above", 90, 85), ("below", 10, 15)])
@pytest.mark.parametrize("original", [False, True])
def test_a_tail_that_is_too_short_fails(job, original, end, made, claimed):
    job.release(**{end: f"{made}%"}).claim(**{end: f"{claimed}%"})
    text = job.violations(original)
    assert "3 released values" in text and "shared by fewer than k" in text


@pytest.mark.parametrize(("end", "made", "claimed"), [("above", 80, 90), ("below", 20, 10)])
def test_a_tail_that_is_too_long_fails(job, end, made, claimed):
    job.release(**{end: f"{made}%"}).claim(**{end: f"{claimed}%"}).check()
    assert "outside its tails by rank in at least 6 rows" in job.violations(original=True)


def test_a_tail_that_leaves_out_a_tie_fails(job):
    values = [9000, 8000, 7500, 7500, *range(ROWS - 4)]
    job.release(extra={"x": values}, above="99%", method="single")
    job.edit("x", lambda _: dict.fromkeys(range(3), 24_500 / 3) | {3: 7500.0}).check()
    assert "1 released value shared by fewer than k" in job.violations(original=True)


@pytest.mark.parametrize("settings", [{}, {"digits": 3}, {"by": "region", "drop": "region"}])
def test_an_outlier_that_was_left_in_fails_without_the_original(job, settings):
    job.release(extra=FALLING, above="90%", **settings).edit("x", lambda _: {0: 20_000.0})
    assert "in a tail by rank shared by fewer than k" in job.violations()


@pytest.mark.parametrize("settings", [{}, {"above": 9000}, {"above": "80%", "below": "20%"}])
@pytest.mark.parametrize("original", [False, True])
def test_several_groups_in_place_of_a_single_one_fail(job, original, settings):
    job.release(by="region", **settings).claim(method="single")
    assert "--method single" in job.violations(original)


@pytest.mark.parametrize("kind", [pa.float64(), pa.int64(), pa.decimal128(22, 2)])
@pytest.mark.parametrize("new", [lambda total: total + 1, lambda total: None])
def test_a_total_that_does_not_add_up_fails(job, kind, new):
    extra = {"x": pa.array(X.astype(int)).cast(kind), "sum": X - np.arange(ROWS)}
    job.release(extra=extra, keep_type=True, totals={"sum": "x-id"}).check()
    job.edit("sum", lambda values: {4: new(values[4])})
    assert "'sum' is not the sum of its released components in 1 row" in job.violations()


def test_a_total_that_kept_its_originals_fails(job):
    job.release(extra={"sum": X + np.arange(ROWS)}, totals={"sum": "x+id"})
    job.edit("sum", lambda _: dict(enumerate(X[:30] + np.arange(30))))
    assert "'sum' is not the sum" in job.violations(original=True)


def test_a_copy_of_a_totals_originals_is_noted(job):
    total = X + np.arange(ROWS)
    job.release(extra={"sum": total, "gross": total}, totals={"sum": "x+id"})
    assert "'gross' holds the original values of 'sum'" in job.check(original=True).notes[0]


@pytest.mark.parametrize("kind", [pa.float64(), pa.decimal128(9, 2)])
def test_more_digits_than_promised_fail(job, kind):
    values = pa.array([Decimal(int(value)) for value in X]).cast(kind)
    job.release(extra={"x": values}, digits=4).claim(digits=3)
    assert "is not rounded as --digits" in job.violations()
    assert "statistic does not give" in job.violations(original=True)


@pytest.mark.parametrize("original", [False, True])
def test_columns_of_one_block_that_were_grouped_apart_fail(job, original):
    z = np.random.default_rng(0).permutation(X)
    columns = {"x": {"block": "a"}, "y": {"block": "a"}, "z": {}}
    job.release(columns, {"z": z}, joint="zsum").check(original)
    assert "'x', 'y', 'z' have" in job.claim(block="a").violations(original)


def test_a_joint_kept_value_must_stay_and_is_part_of_the_combination(job):
    job.release(["x", "y"], {"y": np.arange(ROWS) % 2 * X}, joint="zsum", keep=0)
    job.edit("y", lambda values: {0: values[1]})
    assert "released combination" in job.violations()
    assert "'y' changes a value that should be left alone" in job.violations(original=True)


def test_a_suppressed_joint_row_must_lose_its_kept_value(job):
    extra = {"y": [0.0, *X[1:]]}
    job.release(["x", "y"], extra, joint="zsum", keep=0, small_strata="suppress").check(True)
    job.edit("y", lambda _: {0: 0.0})
    assert "'y' changes a value" in job.violations(original=True)


@pytest.mark.parametrize("original", [False, True])
def test_a_row_of_weight_zero_counts_toward_no_k(job, original):
    job.release(extra={"w": [0, *[1] * (ROWS - 1)]}, method="fixed").claim(weight="w")
    assert "1 released value shared by fewer than k" in job.violations(original)


@pytest.mark.parametrize(("row", "other"), [(0, 29), (4, 5), (5, 3)])
def test_a_row_of_weight_zero_with_another_groups_value_fails(job, row, other):
    weights = np.where(np.isin(np.arange(ROWS), [0, 4, 5]), 0, 1)
    job.release(extra={"w": weights}, weight="w", method="fixed").check(original=True)
    job.edit("x", lambda values: {row: values[other]}).check()
    assert "nearest group's value in at least 1 row" in job.violations(original=True)


def test_a_row_of_weight_zero_in_a_tail_may_not_keep_its_original(job):
    job.release(extra=FALLING | {"w": [0, *[1] * (ROWS - 1)]}, weight="w", above="90%")
    job.edit("x", lambda _: {0: X[-1]})
    assert "in a tail by rank" in job.violations()
    assert "nearest group's value" in job.violations(original=True)


def test_a_changed_mean_of_a_wide_group_fails(job):
    job.release(min_spread="10%").edit("x", lambda v: group_of_first(v, v[0] + 1e-9))
    assert "statistic does not give" in job.violations(original=True)


@pytest.mark.parametrize(("name", "sentence"), [("x", "null or NaN in 1 row"), ("y", "differs")])
def test_one_tagged_missing_value_in_place_of_another_fails(job, name, sentence):
    values = np.array([tagged_missing("a"), tagged_missing("b"), *X[2:]])
    job.release(extra={"x": values, "y": -values}).check(original=True)
    job.edit(name, lambda values: {0: values[1]})
    assert sentence in job.violations(original=True)
