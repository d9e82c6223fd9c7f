"""What every solution has, for any values, against exact fractions."""

import collections
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import cost_of, is_allowed, least_cost_of_runs, least_cost_under_rules, run_cost

from microagg_dist import InputError, microaggregate, optimal_groups

# No two of these share a cell of the spreads below, so the grid takes no grouping away.
WHOLE = st.lists(st.integers(-300, 900).map(float), min_size=4, max_size=24)
ANY = st.lists(st.floats(-1e9, 1e9, allow_subnormal=False), min_size=4, max_size=24)
KS = st.integers(1, 4)
SPREADS = st.sampled_from([None, 7, 120, "5%", "40%"])
few = settings(max_examples=60)


def groups_of(values, labels):
    groups = collections.defaultdict(list)
    for value, label in zip(values, labels, strict=True):
        groups[label].append(Fraction(value))
    return {label: sorted(group) for label, group in groups.items()}


@few
@given(st.one_of(WHOLE, ANY), KS)
def test_groups_have_k_to_2k_minus_1_members_and_the_least_cost(values, k):
    groups = groups_of(values, optimal_groups(values, k).tolist()).values()
    assert all(k <= len(group) < 2 * k for group in groups)
    least = least_cost_of_runs(len(values), k, run_cost(sorted(values)))
    assert float(sum(map(cost_of, groups))) == pytest.approx(float(least), rel=1e-9, abs=1e-280)


@few
@given(WHOLE, KS, SPREADS.filter(bool))
def test_under_a_spread_groups_are_allowed_and_best_or_else_there_are_none(values, k, spread):
    least = least_cost_under_rules(sorted(values), None, k, spread)
    if least is None:
        with pytest.raises(InputError, match="too close together"):
            microaggregate(values, k, min_spread=spread)
        return
    groups = groups_of(values, microaggregate(values, k, min_spread=spread).tolist())
    for released, group in groups.items():
        assert is_allowed(group, k, spread)
        assert released == pytest.approx(float(sum(group) / len(group)), rel=1e-12, abs=1e-12)
    assert float(sum(map(cost_of, groups.values()))) == pytest.approx(float(least), rel=1e-9)


@few
@given(ANY, KS, SPREADS, st.randoms(use_true_random=False))
def test_the_order_of_the_rows_changes_no_released_value(values, k, spread, random):
    job = {"min_spread": spread, "small_strata": "suppress"}
    shuffled = random.sample(values, len(values))
    one, other = (microaggregate(own, k, **job).tolist() for own in (values, shuffled))
    assert sorted(map(float.hex, one)) == sorted(map(float.hex, other))


@few
@given(WHOLE, WHOLE, KS, SPREADS)
def test_a_stratum_is_released_as_if_it_were_alone(one, other, k, spread):
    job = {"min_spread": spread, "small_strata": "suppress"}
    together = microaggregate(one + other, k, by=[0] * len(one) + [1] * len(other), **job)
    assert together[: len(one)].tobytes() == microaggregate(one, k, **job).tobytes()
