"""The row-wise sums, against exact fractions."""

import functools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from microagg_dist.solver.standardise import Extent
from microagg_dist.solver.sums import PARTS, Scaling, Sums, scalings_of, sums_of

NUMBERS = st.floats(-1e100, 1e100)


def scaling_for(values):
    return scalings_of(Extent([np.nanmin(values)], [np.nanmax(values)], [False]), 0.25)[0]


@given(st.lists(NUMBERS, max_size=30))
def test_a_total_is_exact_whatever_the_sizes_of_its_terms(terms):
    values = np.array(terms, float)
    sums = sums_of(values, values, None, Scaling(1.0))
    assert sums.total == sum(map(Fraction, terms))


@pytest.mark.parametrize("offset", [0, 1e15, -1e15])
@pytest.mark.slow
def test_the_sums_are_those_of_the_rows_that_release_a_value(offset):
    random = np.random.default_rng(0)
    originals = offset + np.round(random.normal(0, 1000, 3000))
    released = originals + np.round(random.standard_cauchy(3000))
    weights = random.integers(1, 4, 3000) / 3
    originals[:10] = weights[:10] = np.nan
    released[10:20] = np.inf
    released[20:30] = np.nan
    sums = sums_of(originals, released, weights, scaling_for(originals))

    x, y, w = (np.array([*map(Fraction, own[30:])]) for own in (originals, released, weights))
    lost = sum(map(Fraction, originals[20:30] * weights[20:30]))
    mean = (w * x).sum() / w.sum()
    assert float(sums.sse) == pytest.approx(float((w * (x - y) ** 2).sum()), rel=1e-14)
    assert sums.sst == (w * (x - mean) ** 2).sum()
    assert float(sums.total) == pytest.approx(float((w * x).sum() + lost), rel=1e-12)
    assert float(sums.change) == pytest.approx(float((w * (y - x)).sum() - lost), rel=1e-12)
    assert (sums.rows, sums.unchanged) == (2970, (x == y).sum())
    assert sums.close == tuple((abs(x - y) * parts <= abs(x)).sum() for parts in PARTS)


@given(st.integers(1, 40), st.integers(0, 1000))
def test_the_sums_have_the_same_bits_in_any_order_and_portions(portions, seed):
    random = np.random.default_rng(seed)
    rows = random.lognormal(0, 8, (3, 5000)) * [[-1], [1], [1]]
    scaling = scaling_for(rows[:2])
    shuffled = np.array_split(random.permutation(rows, axis=1), portions, axis=1)
    parts = [sums_of(*own, scaling) for own in shuffled]
    assert functools.reduce(Sums.merge, parts, Sums()) == sums_of(*rows, scaling)
