"""The search for the nearest rows, against all the distances."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from microagg_dist.solver.nearest import Search, asinh, balls_of


def test_asinh_is_right_to_the_last_few_bits():
    sizes = 10 ** np.random.default_rng(0).uniform(-3, 3, 5000)
    values = np.concatenate([sizes, -(sizes**50), [0, 1e-320, 1.3e154, np.nan]])
    np.testing.assert_allclose(asinh(values), np.arcsinh(values), rtol=1e-15)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 11), st.booleans(), st.sampled_from([1, 1e-9, 1e9]))
def test_the_nearest_rows_and_their_number_are_found(seed, axes, settles, size):
    random = np.random.default_rng(seed)
    originals = random.lognormal(1, 1, (axes, 150)) * random.choice([size, -size], (axes, 1))
    released = np.round(originals / size / 3) * 3 * size
    keys = random.integers(0, 3, 150).astype(np.uint64)
    counts = random.integers(1, 4, 150).astype(np.uint64)
    factors = random.random((2, axes)) * (random.random(axes) > 0.1)
    balls = balls_of(keys, originals, released, factors)
    search = Search(balls, factors, settles)
    for rows in np.array_split(np.arange(150, dtype=np.uint32), 4):
        search.add(keys, released, rows, counts[rows])

    for metric, transform in enumerate((np.positive, asinh)):
        steps = transform(released)[:, None] - transform(originals)[:, :, None]
        distances = sum((step * own) ** 2 for step, own in zip(steps, factors[metric], strict=True))
        distances[keys[:, None] != keys] = np.inf
        nearest = distances.min(axis=1)
        own = slice(150 * metric, 150 * (metric + 1))
        is_open = (nearest == distances.diagonal()) | (not settles)
        ties = (distances == nearest[:, None]) @ counts
        assert np.array_equal(search.nearest[own][is_open], nearest[is_open])
        assert np.array_equal(search.ties[own][is_open], ties[is_open])
        assert (search.nearest[own] < balls.nearest[own])[~is_open].all()
