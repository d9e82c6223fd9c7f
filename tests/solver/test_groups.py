from fractions import Fraction

import numpy as np
import pytest

from microagg_dist.solver import groups


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("seed", range(20))
def test_small_groups_get_the_bits_of_the_general_mean(k, seed):
    """Weights of one take the general kernel. Sizes below k and above 2k-1 are mixed in."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 6 + seed % 2, random.integers(1, 40))
    cuts = np.append(0, np.cumsum(sizes))
    values = np.sort(random.lognormal(0, 3, cuts[-1]))

    released = groups.release(values.reshape(-1, 1), cuts, k, "mean", 1, 1.0)

    weighted = np.column_stack([values, np.ones(len(values))])
    assert released.tobytes() == groups.release(weighted, cuts, k, "mean", 1, 1.0).tobytes()
    exact = [
        float(sum(map(Fraction, group)) / len(group)) if len(group) >= k else np.nan
        for group in np.split(values, cuts[1:-1])
    ]
    np.testing.assert_allclose(released[:, 0], np.repeat(exact, sizes), rtol=1e-15)
