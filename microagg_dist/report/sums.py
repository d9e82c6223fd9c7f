"""The tasks that read original values, and the sums that they leave in the work folder.

One compiled pass over the groups fills `Totals` and two fine histograms, before and after. Their
intervals add up over sorted partitions in any order, so strata and joint groupings need no second
sort. The edges are original values and an interval can hold a single row, so no task returns them.

A group on a grid can span many partitions. Each sums its own piece, and the pieces are joined
before the group is counted.

Under noise, all that concerns the originals comes from a second pass, over the input. The strata
that lose most are then not known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, Words, inline, kernel
from microagg_dist.compiled.operations import select
from microagg_dist.engine.stages.scan import Scanned, exact_extent, sample_file
from microagg_dist.engine.stages.trace import GroupedColumn, Groups
from microagg_dist.report.true_originals import Records, read_pairs
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.solver.groups import Moments
from microagg_dist.solver.groups import moments as moments_of

BEFORE, AFTER = range(2)
# An interval's support is the number of original values that its contents rest on.
SUPPORT, SUM, WEIGHT, WEIGHTED_SUM, LOSS = range(5)
DOMINANCE = 0.75
_FINE_INTERVALS = 1 << 14
EXACT_VALUES = 1 << 16  # up to this many values, each has an interval of its own
LISTED_STRATA = 10
_COLUMNS_AT_ONCE = 16  # whose intervals the second pass holds


class Scales(NamedTuple):
    """Values and weights are scaled as for `Moments`, so that no square overflows or vanishes."""

    scale: float
    weight_scale: float
    centre: float  # the scaled mean of the originals


class Totals(NamedTuple):
    """Sums over groups. The first three are weighted and scaled; the others are counts."""

    absolute_error: float = 0.0
    shift: float = 0.0  # of the released values from the centre
    squared_shift: float = 0.0
    groups: int = 0
    suppressed: int = 0
    equal_groups: int = 0
    dominated_groups: int = 0


class _Piece(NamedTuple):
    """Some or all of one group's rows, in one column."""

    released: float
    rows: float
    unchanged: float
    weight: float
    magnitude: float  # the sum of the absolute values
    least: float
    greatest: float

    def merge(self, other: "_Piece") -> "_Piece":
        sums = (mine + theirs for mine, theirs in zip(self[1:5], other[1:5], strict=True))
        least, greatest = min(self.least, other.least), max(self.greatest, other.greatest)
        return _Piece._make((self.released, *sums, least, greatest))


def edges_at(values: Floats) -> Floats:
    """An interval for each distinct value. A repeated one shares its interval with no other."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    fences = np.nextafter(distinct[counts > 1], np.inf)
    return np.unique(np.concatenate([[-np.inf, np.inf], distinct, fences]))


def edges_between(sample: Floats, low: float, high: float) -> Floats:
    """Intervals of about equal counts: the sample's quantiles, and even steps between them."""
    sample = np.sort(sample[~np.isnan(sample)])
    knots = np.concatenate([[low], sample[:: len(sample) // _FINE_INTERVALS + 1], [high]])
    knots = knots[np.isfinite(knots)]
    steps = np.linspace(0, 1, _FINE_INTERVALS // max(len(knots), 1), endpoint=False)[1:]
    between = knots[:-1, None] + np.diff(knots)[:, None] * steps
    return edges_at(np.append(knots, between))


def new_intervals(edges: Floats) -> Floats:
    return np.zeros((2, len(edges) - 1, LOSS + 1))


@kernel
def _fill(
    intervals: Floats,
    edges: Floats,
    rows: Floats,
    released: Floats,
    cuts: Ints,
    column: int,
    scales: Scales,
    releases_members: bool,
    borders: Ints,
    losses: Floats,
    cut_off: Floats,
) -> tuple[float, float, float, int, int, int, int]:
    """Add the groups to the intervals, and their loss to their strata's. Returns the `Totals`.

    A group lies in one stratum, and in each column is whole, missing or suppressed. The first and
    the last may reach beyond `rows`. Those are not counted, but left as pieces in `cut_off`.
    """
    columns = released.shape[1]
    scale, weight_scale, centre = scales
    absolute_error = shift = squared_shift = 0.0
    groups = suppressed = equal_groups = dominated_groups = 0
    stratum = interval = 0
    for group in range(len(cuts) - 1):
        start, stop = max(cuts[group], 0), min(cuts[group + 1], len(rows))
        first, value = rows[start, column], released[start, column]
        if np.isnan(value):
            suppressed += 0 if np.isnan(first) else stop - start
            continue
        while borders[stratum + 1] <= start:
            stratum += 1
        weights = loss = magnitude = 0.0
        same, least, greatest, row = 0, first, first, start
        while row < stop:
            x = rows[np.uint64(row), column]
            weight = (
                rows[np.uint64(row), columns] * weight_scale if rows.shape[1] > columns else 1.0
            )
            error = abs(x - value) * scale
            interval = _locate(edges, x, interval)
            _add(intervals, BEFORE, interval, x * scale, 1.0, weight)
            intervals[BEFORE, np.uint64(interval), LOSS] += weight * error * error
            weights += weight
            loss += weight * error * error
            absolute_error += weight * error
            same += x == value
            magnitude, least, greatest = magnitude + abs(x), min(least, x), max(greatest, x)
            row += 1
        losses[stratum] += loss
        shift += weights * (value * scale - centre)
        squared_shift += weights * (value * scale - centre) ** 2
        piece = _Piece(value, float(stop - start), float(same), weights, magnitude, least, greatest)
        if stop - start < cuts[group + 1] - cuts[group]:
            for field in range(len(piece)):
                cut_off[min(group, 1), field] = piece[field]
            continue
        is_equal, is_dominated = _add_group(
            intervals, edges, piece, scale, releases_members, interval
        )
        groups += 1
        equal_groups += is_equal
        dominated_groups += is_dominated
    return absolute_error, shift, squared_shift, groups, suppressed, equal_groups, dominated_groups


@kernel
def _add_joined(
    intervals: Floats, edges: Floats, whole: _Piece, scale: float, releases_members: bool
) -> tuple[bool, bool]:
    return _add_group(intervals, edges, whole, scale, releases_members, 0)


@inline
def _add_group(
    intervals: Floats,
    edges: Floats,
    whole: _Piece,
    scale: float,
    releases_members: bool,
    guess: int,
) -> tuple[bool, bool]:
    """Add its released value. Returns whether its values are equal, and whether one dominates."""
    # A median, a maximum and the like give away the members that equal them, or just one.
    support = max(whole.unchanged, 1.0) if releases_members else whole.rows
    interval = _locate(edges, whole.released, guess)
    _add(intervals, AFTER, interval, whole.released * scale, support, whole.weight)
    largest = max(-whole.least, whole.greatest)
    return whole.least == whole.greatest, largest > DOMINANCE * whole.magnitude


@inline
def _locate(edges: Floats, value: float, guess: int) -> int:
    """In sorted rows the guess, which is the last row's interval, is nearly always right."""
    if (edges[np.uint64(guess)] <= value) & (value < edges[np.uint64(guess + 1)]):
        return guess
    interval, count = 0, len(edges) - 1
    while count > 1:
        half = count >> 1
        interval = select(edges[np.uint64(interval + half)] <= value, interval + half, interval)
        count -= half
    return interval


@inline
def _add(
    intervals: Floats, side: int, interval: int, value: float, support: float, weight: float
) -> None:
    place = np.uint64(interval)
    intervals[side, place, SUPPORT] += support
    intervals[side, place, SUM] += support * value
    intervals[side, place, WEIGHT] += weight
    intervals[side, place, WEIGHTED_SUM] += weight * value


class Sums(NamedTuple):
    """One column, summed over all the sorted partitions."""

    edges: Floats
    intervals: Floats
    totals: Totals
    strata: dict[int, Moments]  # by hash; the ones that lose most are among them, and complete


class _PartitionSums(NamedTuple):
    """One column in one sorted partition. That touches few intervals, so only those are stored."""

    places: bytes
    intervals: bytes
    totals: Totals
    strata: list[tuple[int, Moments]]
    pieces: list[tuple[int, _Piece]]  # of the groups that are cut off, by their first position


def write_sums(
    runner: Runner,
    scanned: Scanned,
    grouped: GroupedColumn,
    moments: Sequence[Moments],
    noisy: Sequence[Records],
) -> list[int]:
    """Sum each sorted partition that has rows, and those of `noisy`. Returns the parts' numbers."""
    key = _key(grouped)
    spans = {i: span for i, span in enumerate(grouped.column.spans()) if span[0] < span[1]}
    if grouped.grouping.selection.by_rank:  # the scan's sample has few rows of a tail, or none
        stride = len(grouped.column.rows) // _FINE_INTERVALS + 1
        strided = [(grouped, stride, index, *span) for index, span in spans.items()]
        sampled = runner.map("report", f"{key}-sample", _sample_partition, strided)
    else:
        sampled = [
            Shard(sample_file(scanned.grouping, index), 0, profile.sampled)
            for index, profile in enumerate(scanned.profiles)
        ]
    for_edges = (grouped, sampled, len(scanned.profiles), noisy)
    runner.map("report", f"{key}-edges", _write_edges, [for_edges])
    scales = [
        Scales(scale, grouped.weight_scale, own.origin + own.shift)
        for scale, own in zip(grouped.scales, moments, strict=True)
    ]
    arguments = [(grouped, scales, index, *span) for index, span in spans.items()]
    runner.map("report", f"{key}-sums", _sum_partition, arguments)
    more = dict(enumerate(noisy, len(grouped.column.spans())))
    listed = [(grouped, scales, index, records) for index, records in more.items()]
    runner.map("report", f"{key}-originals", _sum_true_originals, listed)
    return [*spans, *more]


def read_sums(work: Scratch, grouped: GroupedColumn, column: int, indexes: Sequence[int]) -> Sums:
    edges = work.load(_edges_file(grouped, column), np.float64)
    filled, totals = new_intervals(edges), Totals()
    flat = filled.reshape(-1, filled.shape[-1])
    strata: dict[int, Moments] = {}
    joined: dict[int, _Piece] = {}
    for index in indexes:
        stored = work.store.read(_part_file(grouped, column, index))
        part = msgspec.msgpack.decode(stored, type=_PartitionSums)
        places = np.frombuffer(part.places, np.int64)
        flat[places] += np.frombuffer(part.intervals).reshape(len(places), flat.shape[1])
        totals = Totals._make(map(sum, zip(totals, part.totals, strict=True)))
        for stratum, moments in part.strata:
            strata[stratum] = strata.get(stratum, Moments()).merge(moments)
        for position, piece in part.pieces:
            joined[position] = joined[position].merge(piece) if position in joined else piece
    for whole in joined.values():
        is_equal, is_dominated = _add_joined(
            filled, edges, whole, grouped.scales[column], _releases_members(grouped)
        )
        totals = totals._replace(
            groups=totals.groups + 1,
            equal_groups=totals.equal_groups + is_equal,
            dominated_groups=totals.dominated_groups + is_dominated,
        )
    return Sums(edges, filled, totals, strata)


def _releases_members(grouped: GroupedColumn) -> bool:
    return grouped.rule.statistic != "mean"


def _sample_partition(
    work: Scratch, grouped: GroupedColumn, stride: int, index: int, start: int, stop: int
) -> Shard:
    values = grouped.column.rows.read(work, start, stop)[:, 0]
    sample = np.append(values[::stride], [values.min(), values.max()])
    file = f"{_key(grouped)}-sample.{index}"
    work.put(file, sample)
    return Shard(file, 0, len(sample))


def _write_edges(
    work: Scratch,
    grouped: GroupedColumn,
    sampled: list[Shard],
    inputs: int,
    noisy: Sequence[Records],
) -> None:
    grouping = grouped.grouping
    rows = len(grouped.column.rows)
    columns = len(grouping.rules)
    is_small = rows * columns <= EXACT_VALUES
    if is_small:
        found = grouped.groups(work, 0, rows)
        values = np.concatenate([found.rows[:, :columns], found.released])
    elif grouping.selection.by_rank:
        values = work.gather(sampled, np.float64, 1)
    else:
        values = grouping.values_of(work.gather(sampled, np.float64, grouping.record_words + 1))
    extent = exact_extent(work, grouped.grouping, inputs)
    by_column = [[own] for own in values.T]
    for records in noisy if is_small else ():
        for column, pairs in read_pairs(work, records, range(columns)):
            by_column[column].append(pairs.originals)
    for column, ends in enumerate(zip(extent.lows, extent.highs, strict=True)):
        own = np.concatenate(by_column[column])
        edges = edges_at(own) if is_small else edges_between(own, *ends)
        work.put(_edges_file(grouped, column), edges)


def _sum_partition(
    work: Scratch, grouped: GroupedColumn, scales: list[Scales], index: int, start: int, stop: int
) -> None:
    """Sum the groups that start in start..stop-1 or, on a grid, the rows that lie there."""
    found = grouped.groups(work, start, stop)
    cuts = found.cuts[int(found.start < start) :]
    borders, hashes = _strata_over(work, grouped, found.start, cuts.clip(0, len(found.rows)))
    for column, own in enumerate(scales):
        edges = work.load(_edges_file(grouped, column), np.float64)
        filled, losses = new_intervals(edges), np.zeros(len(borders) - 1)
        cut_off = np.full((2, len(_Piece._fields)), np.nan)
        groups, members = (found.rows, found.released, cuts), _releases_members(grouped)
        totals = _fill(filled, edges, *groups, column, own, members, borders, losses, cut_off)
        strata = [
            (int(hashes[stratum]), _moments(found, borders[stratum : stratum + 2], column, own))
            for stratum in _candidates(losses[: len(hashes)])
        ]
        pieces = [
            (found.start + int(cuts[group]), _Piece._make(piece.tolist()))
            for group, piece in zip((0, -2), cut_off, strict=True)
            if not np.isnan(piece[0])
        ]
        sums = Totals(*totals)
        if grouped.grouping.has_noise:
            filled[BEFORE] = 0.0
            sums = sums._replace(absolute_error=0.0)
            strata = []
        _save_part(work, _part_file(grouped, column, index), filled, sums, strata, pieces)


def _sum_true_originals(
    work: Scratch, grouped: GroupedColumn, scales: list[Scales], index: int, records: Records
) -> None:
    for first in range(0, len(scales), _COLUMNS_AT_ONCE):
        columns = range(first, min(first + _COLUMNS_AT_ONCE, len(scales)))
        edges = {own: work.load(_edges_file(grouped, own), np.float64) for own in columns}
        intervals = {own: new_intervals(edges[own]) for own in columns}
        errors = dict.fromkeys(columns, 0.0)
        for column, pairs in read_pairs(work, records, columns):
            errors[column] += _add_pairs(intervals[column], edges[column], *pairs, scales[column])
        for column in columns:
            totals = Totals(absolute_error=errors[column])
            _save_part(work, _part_file(grouped, column, index), intervals[column], totals, [], [])


@kernel
def _add_pairs(
    intervals: Floats,
    edges: Floats,
    originals: Floats,
    released: Floats,
    weights: Floats,
    scales: Scales,
) -> float:
    """Add the originals to the intervals, with their loss. Returns their absolute error."""
    absolute_error = 0.0
    for row in range(len(originals)):
        weight = weights[row] * scales.weight_scale
        error = abs(originals[row] - released[row]) * scales.scale
        interval = _locate(edges, originals[row], 0)
        _add(intervals, BEFORE, interval, originals[row] * scales.scale, 1.0, weight)
        intervals[BEFORE, interval, LOSS] += weight * error * error
        absolute_error += weight * error
    return absolute_error


def _save_part(
    work: Scratch,
    file: str,
    intervals: Floats,
    totals: Totals,
    strata: list[tuple[int, Moments]],
    pieces: list[tuple[int, _Piece]],
) -> None:
    flat = intervals.reshape(-1, intervals.shape[-1])
    places = np.flatnonzero(flat[:, SUPPORT]).astype(np.int64)
    part = _PartitionSums(places.tobytes(), flat[places].tobytes(), totals, strata, pieces)
    work.put(file, np.frombuffer(msgspec.msgpack.encode(part), np.uint8))


def _strata_over(
    work: Scratch, grouped: GroupedColumn, offset: int, cuts: Ints
) -> tuple[Ints, Words]:
    """Borders that run from the first cut to the last, and the hashes if there is a `--by`."""
    if not grouped.grouping.rule.by or len(cuts) < 2:
        return cuts[[0, -1]], np.empty(0, np.uint64)
    start, stop = offset + int(cuts[0]), offset + int(cuts[-1])
    borders, hashes = grouped.column.strata.named(work, start, stop)
    # A stratum's tails, or its patterns of missing values, lie side by side under one hash.
    is_new = np.append(True, hashes[1:] != hashes[:-1])
    borders = borders[np.append(is_new, True)]
    borders[0], borders[-1] = start, stop
    borders -= offset
    return borders, hashes[is_new]


def _candidates(losses: Floats) -> list[int]:
    """The strata that lose most here, and the two that can go on in another partition."""
    if len(losses) <= LISTED_STRATA:
        return list(range(len(losses)))
    worst = np.argpartition(losses, -LISTED_STRATA)[-LISTED_STRATA:]
    return sorted({0, len(losses) - 1, *worst.tolist()})


def _moments(found: Groups, ends: Ints, column: int, scales: Scales) -> Moments:
    rows = slice(*ends)
    return moments_of(
        found.rows[rows], found.released[rows], column, scales.scale, scales.weight_scale
    )


def _key(grouped: GroupedColumn) -> str:
    return f"{grouped.grouping.key}-report"


def _edges_file(grouped: GroupedColumn, column: int) -> str:
    return f"{_key(grouped)}-edges.{column}"


def _part_file(grouped: GroupedColumn, column: int, index: int) -> str:
    return f"{_key(grouped)}-sums-{column}.{index}"
