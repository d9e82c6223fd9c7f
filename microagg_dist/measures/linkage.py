"""`share_linked` and `share_unique`: what an outsider who knows some columns can single out.

The first pass takes the sample of records, and the standard deviations. The second holds every
row against the sample (see `solver/nearest.py`), and tallies the combinations of released values.
With units, a pass between them finds each record's nearest rows within its own unit.
"""

import functools
import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from microagg_dist.columns.records import stratum_hashes
from microagg_dist.compiled.kernels import Floats, Ints, Words
from microagg_dist.measures.rows import Pairing, Rows
from microagg_dist.measures.table import SAMPLED_RECORDS
from microagg_dist.measures.tallies import KEY_WORDS, Route, merge
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.runtime.shuffle import Bucket
from microagg_dist.solver import hashing
from microagg_dist.solver.costs import scale_to
from microagg_dist.solver.nearest import METRICS, Balls, Search, asinh, balls_of
from microagg_dist.solver.sums import RunningSums, Scaling, Sums

# A combination's tally has its rows. With units, it also sums their hashes and the squares.
_ROWS, _UNITS, _UNITS_SQUARED = range(KEY_WORDS, KEY_WORDS + 3)


class Outsider(NamedTuple):
    """Someone who has the records' originals in some columns."""

    name: str  # of the files in the work folder
    protected: Sequence[str]
    others: Sequence[str]
    unit: Sequence[str]  # the columns that tell units apart, if there are any
    rows: int

    @property
    def axes(self) -> int:
        """Without a protected column, there is one on which all rows are equal."""
        return max(len(self.protected), 1)

    @property
    def tally_width(self) -> int:
        return _UNITS_SQUARED + 1 if self.unit else _ROWS + 1

    def points(self, columns: dict[str, Floats], rows: Ints | slice, count: int) -> Floats:
        """Some rows' known values, with a row for each axis."""
        return np.stack([columns[name][rows] for name in self.protected] or [np.zeros(count)])


def sampled_rows(rows: int) -> Ints:
    """All the positions, or else one at random from each of `SAMPLED_RECORDS` equal stretches."""
    count = min(rows, SAMPLED_RECORDS)
    bounds = np.arange(count + 1) * rows // max(count, 1)
    draws = hashing.new_hashes(count)
    hashing.absorb_words(draws, np.arange(count, dtype=np.uint64), np.ones(count, bool))
    return bounds[:-1] + (draws[:, 0] >> np.uint64(1)).astype(np.int64) % np.diff(bounds)


class Sampler:
    """One partition's work in the first pass."""

    def __init__(self, work: Scratch, outsider: Outsider, partition: int) -> None:
        self._work = work
        self._outsider = outsider
        self._partition = partition
        self._positions = sampled_rows(outsider.rows)
        self._records: list[Words] = []
        self._moments = [_Moments() for _ in METRICS for _ in outsider.protected]

    def add(self, rows: Rows) -> None:
        outsider = self._outsider
        originals = [rows.originals[name] for name in outsider.protected]
        for moments, values in zip(
            self._moments, chain(originals, map(asinh, originals)), strict=True
        ):
            moments.add(values)
        ends = np.searchsorted(self._positions, [rows.start, rows.start + rows.batch.num_rows])
        chosen = self._positions[slice(*ends)] - rows.start
        if len(chosen):
            keys = [outsider.others, [*outsider.others, *outsider.unit]]
            hashes = [stratum_hashes(rows.batch, own)[chosen, 1] for own in keys]
            sides = (rows.originals, rows.released)
            points = [outsider.points(side, chosen, len(chosen)).view(np.uint64) for side in sides]
            self._records.append(np.vstack([*hashes, *points]).T)

    def finish(self) -> list[Sums]:
        """The sums of each known column under each metric."""
        if self._records:
            file = _sample_file(self._outsider, self._partition)
            self._work.put(file, np.concatenate(self._records))
        return [moments.total() for moments in self._moments]


class _Moments:
    """Sums up values whose size is not known beforehand, each slice at a scale that suits it."""

    def __init__(self) -> None:
        self._by_scale: dict[float, RunningSums] = {}

    def add(self, values: Floats) -> None:
        scale = scale_to(np.fmax.reduce(np.abs(values), initial=0.0), 400)
        if scale not in self._by_scale:
            self._by_scale[scale] = RunningSums(Scaling(scale))
        self._by_scale[scale].add(values, values, None)

    def total(self) -> Sums:
        return functools.reduce(Sums.merge, map(RunningSums.total, self._by_scale.values()), Sums())


def _sample_file(outsider: Outsider, partition: int) -> str:
    return f"{outsider.name}-sample.{partition}"


class Sample(NamedTuple):
    """The sampled records, which lie in one file."""

    file: str
    factors: list[float]  # by metric and axis: one over the standard deviation
    own_rows: str | None = None  # with units: a file of what each ball has within its own

    def balls(self, work: Scratch, in_units: bool = False) -> tuple[Balls, Floats]:
        factors = np.array(self.factors).reshape(len(METRICS), -1)
        words = work.load(self.file, np.uint64).reshape(-1, 2 + 2 * factors.shape[1]).T
        originals, released = np.split(words[2:].view(np.float64), 2)
        balls = balls_of(words[int(in_units)], originals, released, factors)
        if self.own_rows:
            balls.nearest[:] = work.load(self.own_rows, _FOUND)["nearest"]
        return balls, factors


def gather_sample(
    work: Scratch, outsider: Outsider, starts: Sequence[int], sums: Sequence[Sequence[Sums]]
) -> Sample:
    """`starts` and `sums` are by partition."""
    counts = np.diff(np.searchsorted(sampled_rows(outsider.rows), [*starts, outsider.rows]))
    shards = [Shard(_sample_file(outsider, index), 0, int(n)) for index, n in enumerate(counts)]
    file = f"{outsider.name}-sample"
    work.put(file, work.gather(shards, np.uint64, 2 + 2 * outsider.axes))
    totals = [functools.reduce(Sums.merge, own) for own in zip(*sums, strict=True)]
    return Sample(file, list(map(_factor, totals)) or [0.0] * len(METRICS))


def _factor(sums: Sums) -> float:
    """A constant column counts for nothing. The variance itself may be too small for a float."""
    variance = sums.variance
    if not variance:
        return 0.0
    halved = (variance.denominator.bit_length() - variance.numerator.bit_length()) // 2
    scaled = variance * 4**halved if halved > 0 else variance / 4**-halved
    return math.ldexp(1 / math.sqrt(scaled), min(halved, 1000))


_FOUND = np.dtype([("ball", np.int64), ("nearest", np.float64), ("ties", np.int64)])


class Linker:
    """One partition's search: among all rows, or `in_units` among those of each record's own."""

    def __init__(self, work: Scratch, outsider: Outsider, sample: Sample, in_units: bool) -> None:
        self._work = work
        self._outsider = outsider
        self._keys = [*outsider.others, *outsider.unit] if in_units else outsider.others
        self._search = Search(*sample.balls(work, in_units), settles=not in_units)

    def add(self, rows: Rows) -> Words:
        """Returns a tally for each combination of released values. Equal rows are searched once."""
        outsider = self._outsider
        count = rows.batch.num_rows
        hashes = stratum_hashes(rows.batch, self._keys)
        keys = hashes[:, 1].copy()
        points = outsider.points(rows.released, slice(None), count)
        for values in points:
            hashing.absorb_words(hashes, values.view(np.uint64), ~np.isnan(values))
        tallies = np.ones((count, outsider.tally_width), np.uint64)
        tallies[:, 0], tallies[:, 1] = hashes.T
        if outsider.unit:
            tallies[:, _UNITS] = stratum_hashes(rows.batch, outsider.unit)[:, 1]
            tallies[:, _UNITS_SQUARED] = tallies[:, _UNITS] ** 2
        tallies, firsts, _ = merge(tallies)
        self._search.add(keys, points, firsts, tallies[:, _ROWS].copy())
        return tallies

    def finish(self, file: str) -> Shard:
        """Stores what was found for the balls that any row was in."""
        search = self._search
        balls = np.flatnonzero(search.ties)
        found = np.rec.fromarrays([balls, search.nearest[balls], search.ties[balls]], dtype=_FOUND)
        if len(found):
            self._work.put(file, found)
        return Shard(file, 0, len(found))


def search_own_units(work: Scratch, pairing: Pairing, outsider: Outsider, sample: Sample) -> Shard:
    linker = Linker(work, outsider, sample, in_units=True)
    for rows in pairing.slices(work):
        linker.add(rows)
    return linker.finish(f"{outsider.name}-own.{pairing.part.index}")


def with_own_units(work: Scratch, sample: Sample, shards: Sequence[Shard]) -> Sample:
    file = f"{sample.file}-own"
    work.put(file, _nearest_of_all(work, sample.balls(work)[0], shards))
    return sample._replace(own_rows=file)


def _nearest_of_all(work: Scratch, balls: Balls, shards: Sequence[Shard]) -> np.ndarray:
    """A `_FOUND` for each ball, from those of the partitions."""
    best = np.zeros(len(balls.nearest), _FOUND)
    best["nearest"] = balls.nearest
    for first in range(0, len(shards), 32):
        found = work.gather(shards[first : first + 32], _FOUND)
        before = best["nearest"].copy()
        np.minimum.at(best["nearest"], found["ball"], found["nearest"])
        best["ties"][best["nearest"] < before] = 0
        found = found[found["nearest"] == best["nearest"][found["ball"]]]
        np.add.at(best["ties"], found["ball"], found["ties"])
    return best


def share_linked(work: Scratch, sample: Sample, shards: Sequence[Shard]) -> float:
    """A record counts the share of its own rows among the nearest. The worse metric is reported."""
    balls, _ = sample.balls(work)
    best = _nearest_of_all(work, balls, shards)
    own = work.load(sample.own_rows, _FOUND)["ties"] if sample.own_rows else 1
    is_found = (best["nearest"] == balls.nearest) & (best["ties"] > 0)
    scores = np.where(is_found, own / np.maximum(best["ties"], 1), 0.0).reshape(len(METRICS), -1)
    return max(map(math.fsum, scores.tolist())) / scores.shape[1]


def count_unique(work: Scratch, route: Route, bucket: Bucket) -> int:
    """The bucket's rows whose combination no other unit has."""
    tallies = merge(bucket.gather(work, np.uint64, route.width)).tallies
    rows = tallies[:, _ROWS]
    if route.width <= _UNITS:
        return int(np.count_nonzero(rows == 1))
    has_one_unit = rows * tallies[:, _UNITS_SQUARED] == tallies[:, _UNITS] ** 2  # no variance
    return int(rows[has_one_unit].sum())
