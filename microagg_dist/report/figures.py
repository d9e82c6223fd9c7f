"""The task that turns a column's sums into the figures of the page. Nothing else leaves a worker.

No figure rests on fewer than k values. Means are taken over runs of ranks that never overlap, so
no difference of two of them rests on fewer either.

A tail by rank begins at an original value, its threshold. Any quantile or bin could lie on that,
and so could the mean if the values are tied. So such a tail has none of the three.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.stages.trace import GroupedColumn
from microagg_dist.report.notation import notation_of
from microagg_dist.report.sums import (
    AFTER,
    BEFORE,
    LISTED_STRATA,
    LOSS,
    SUM,
    SUPPORT,
    WEIGHT,
    WEIGHTED_SUM,
    read_sums,
)
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.solver.groups import Moments

LEVELS = (0.01, 0.10, 0.25, 0.50, 0.75, 0.90, 0.99)
_MOST_BINS = 60
_LOSS_BANDS = 20
_REACH = 6  # interquartile ranges beyond the quartiles; a far tail would squash the plot


class Histogram(NamedTuple):
    """Bin i runs from (origin + borders[i]) × step to the next border, and holds shares[i]."""

    origin: int
    step: float
    borders: list[int]
    before: list[float]
    after: list[float]
    beyond: float  # the share of the originals outside all the bins


class Shape(NamedTuple):
    """The originals or the released values, in the solver's unit."""

    mean: float | None
    deviation: float
    quantiles: list[float]
    gini: float | None


class Stratum(NamedTuple):
    name: int
    rows: int
    share: float  # of the column's SSE
    information_loss: float | None


class Figures(NamedTuple):
    """What is None or empty is undefined, or would rest on too few values."""

    groups: int = 0
    suppressed: int = 0
    before: Shape | None = None
    after: Shape | None = None
    il1s: float | None = None
    equal_groups: int = 0
    dominated_groups: int = 0
    histogram: Histogram | None = None
    loss_shares: Sequence[float] = ()
    strata: Sequence[Stratum] = ()


class Distribution:
    """The intervals of one side that hold anything, in ascending order."""

    def __init__(self, side: Floats, edges: Floats, scale: float, k: int) -> None:
        used = np.flatnonzero(side[:, SUPPORT])
        side = side[used]
        self.k = k
        self.support = side[:, SUPPORT]
        self.weights = side[:, WEIGHT]
        self._losses = side[:, LOSS]
        self._weighted_sums = side[:, WEIGHTED_SUM]
        # Unweighted, or one heavy record would stand for its interval. The clip undoes the rounding
        # of long sums, so that a repeated value comes back as it is.
        means = side[:, SUM] / self.support / scale
        self.means = np.clip(means, edges[used], np.nextafter(edges[used + 1], -np.inf))
        self._ranks = np.append(0, np.cumsum(self.support))
        self._below = np.append(0, np.cumsum(self.weights))
        self.size = int(self._ranks[-1])

    def quantile(self, level: float) -> float:
        """The mean of the run of k ranks in which the level falls; the last run takes the rest."""
        rank = np.interp(level * self._below[-1], self._below, self._ranks)
        runs = self.size // self.k
        run = min(int(rank + 1e-6) // self.k, runs - 1)
        stop = self.size if run == runs - 1 else (run + 1) * self.k
        held = self._overlap(run * self.k, stop)
        means, held = self.means[held > 0], held[held > 0]
        return float(means[0] + ((means - means[0]) * held).sum() / held.sum())

    def gini(self) -> float | None:
        """None unless the total is positive."""
        total = self._weighted_sums.sum()
        if not total > 0:
            return None
        leads = (self._below[:-1] + self._below[1:]) / self._below[-1] - 1
        return max(float((self._weighted_sums * leads).sum() / total), 0.0)

    def loss_shares(self) -> list[float]:
        """Each band's share of the squared error, for bands of equal counts from low to high."""
        bands = min(_LOSS_BANDS, self.size // self.k)
        total = self._losses.sum()
        if bands < 2 or not total:
            return []
        per_rank = self._losses / total / self.support
        ends = [self.size * band // bands for band in range(bands + 1)]
        return [float((per_rank * self._overlap(*ends[i : i + 2])).sum()) for i in range(bands)]

    def _overlap(self, start: int, stop: int) -> Floats:
        """How many of the ranks start..stop-1 each interval holds."""
        held: Floats = np.diff(np.clip(self._ranks, start, stop))
        return held


def least_support(k: int) -> int:
    """At k = 1 or 2 a figure would be an original value, or let each of a pair find the other."""
    return max(k, 3)


def reduce_column(
    work: Scratch, grouped: GroupedColumn, column: int, moments: Moments, indexes: list[int]
) -> Figures:
    edges, intervals, totals, strata = read_sums(work, grouped, column, indexes)
    k = least_support(grouped.k)
    scale = grouped.scales[column]
    figures = Figures(totals.groups, totals.suppressed)
    if moments.rows < k:
        return figures
    before, after = (Distribution(intervals[side], edges, scale, k) for side in (BEFORE, AFTER))
    mean = moments.origin + moments.shift
    deviation = _deviation(moments.sst, moments)
    mean_error = totals.absolute_error / moments.weight
    by_rank = grouped.grouping.selection.by_rank
    figures = figures._replace(
        before=_shape(before, mean / scale, deviation / scale, by_rank),
        il1s=mean_error / (math.sqrt(2) * deviation) if deviation else None,
        equal_groups=totals.equal_groups,
        dominated_groups=totals.dominated_groups,
        loss_shares=before.loss_shares(),
        strata=_worst(strata, moments, k),
    )
    if after.size < k:
        return figures
    shift = totals.shift / moments.weight
    deviation = _deviation(max(totals.squared_shift - shift * totals.shift, 0.0), moments)
    steps = notation_of(grouped.grouping.codecs[column]).round_steps
    return figures._replace(
        after=_shape(after, (mean + shift) / scale, deviation / scale, by_rank),
        histogram=None if by_rank else histogram(before, after, steps),
    )


def _deviation(squares: float, moments: Moments) -> float:
    return math.sqrt(squares / moments.weight * (moments.rows / (moments.rows - 1)))


def _shape(side: Distribution, mean: float, deviation: float, by_rank: bool) -> Shape:
    if by_rank:
        return Shape(None, deviation, [], side.gini())
    return Shape(mean, deviation, [side.quantile(level) for level in LEVELS], side.gini())


def _worst(strata: dict[int, Moments], total: Moments, k: int) -> list[Stratum]:
    listed = [
        Stratum(name, own.rows, own.sse / total.sse, own.sse / own.sst if own.sst else None)
        for name, own in strata.items()
        if own.rows >= k and own.sse
    ]
    return sorted(listed, key=lambda stratum: (-stratum.share, stratum.name))[:LISTED_STRATA]


def histogram(
    before: Distribution, after: Distribution, round_steps: Sequence[float]
) -> Histogram | None:
    """Bins at round numbers, merged until both sides rest on k values in each.

    `round_steps` are the units, such as an hour and a day, that a bin's width is a round number
    of. No bin is narrower than the first, unless that is 0.
    """
    low, high = _central_range(before)
    if low == high:
        return None
    wanted = min(2 * math.isqrt(before.size), _MOST_BINS)
    rough = max((high - low) / wanted, 16 * math.ulp(max(-low, high)), 1e-300)
    step = _round_step(rough, round_steps)
    origin = math.floor(low / step)
    bins = math.floor(high / step + 1e-9) + 1 - origin
    supports, shares = np.swapaxes([_binned(d, origin, step, bins) for d in (before, after)], 0, 1)
    starts = _merged(supports, before.k)
    merged = np.add.reduceat(shares, starts, axis=1)
    borders = np.clip(np.append(starts, bins + 2) - 1, 0, bins)
    shown = np.diff(borders) > 0
    shown[-1] &= supports[:, -1].min() < before.k  # a tail that can stand alone makes no spike
    if shown.sum() < 2:
        return None
    beyond = float(merged[0, ~shown].sum())
    shown_before, shown_after = merged[:, shown].tolist()
    borders = np.union1d(borders[:-1][shown], borders[1:][shown])
    return Histogram(origin, step, borders.tolist(), shown_before, shown_after, beyond)


def _central_range(side: Distribution) -> tuple[float, float]:
    low, lower, upper, high = map(side.quantile, (0.01, 0.25, 0.75, 0.99))
    reach = _REACH * (upper - lower) or math.inf
    return max(low, lower - reach), min(high, upper + reach)


def _round_step(rough: float, round_steps: Sequence[float]) -> float:
    rough = max(rough, round_steps[0])
    unit = max((step for step in round_steps if 0 < step <= rough), default=1.0)
    decade = unit * 10.0 ** math.floor(math.log10(rough / unit))
    return next(decade * times for times in (1, 2, 5, 10, 20) if decade * times >= rough)


def _binned(side: Distribution, origin: int, step: float, bins: int) -> list[Floats]:
    """The support and the share in each bin, with one more bin at each end for all beyond."""
    with np.errstate(over="ignore"):
        places = np.clip(np.floor(side.means / step + 1e-9) - origin + 1, 0, bins + 1).astype(int)
    amounts = (side.support, side.weights / side.weights.sum())
    return [np.bincount(places, amount, bins + 2).astype(float) for amount in amounts]


def _merged(supports: Floats, k: int) -> list[int]:
    """The first bin of each run that holds k on both sides. What is left joins the last run."""
    starts = [0]
    for stop in range(1, supports.shape[1] + 1):
        if supports[:, starts[-1] : stop].sum(axis=1).min() >= k:
            starts.append(stop)
    return starts[:-1]
