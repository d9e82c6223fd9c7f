"""The experiment of docs/schedule.md: what a reader learns from 48 monthly releases."""

import itertools

import pytest

from jobs.repeated_releases import METHODS, PUBLIC_SECRET, follow


@pytest.mark.slow
def test_noise_holds_the_share_within_1pct_where_a_spread_does_not(monkeypatch):
    monkeypatch.setenv("MICROAGG_SECRET", PUBLIC_SECRET)
    with_noise = list(follow(METHODS["noise 5%"]))
    assert len(with_noise) == 48
    assert max(max(found.intersecting, found.averaging) for found in with_noise) <= 0.22
    first, *_, twelfth = itertools.islice(follow(METHODS["spread 10%"]), 12)
    assert first.intersecting < 0.22 and twelfth.intersecting > 0.4
