"""The measures that take passes of their own over the input, behind one call: `measure`."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import can_be_key
from microagg_dist.columns.records import Grouping, released_types
from microagg_dist.disclosure.weak_settings import HOW_TO_MEASURE_LINKAGE
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.plan import MemoryEstimate
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution
from microagg_dist.errors import InputError
from microagg_dist.measures import deciles, linkage, subgroups
from microagg_dist.measures.limits import limits_on
from microagg_dist.measures.linkage import Linker, Outsider, Sample
from microagg_dist.measures.rows import SLICE_VALUES, Analysed, Pairing, Total, bits_for, floats_of
from microagg_dist.measures.summaries import column_summaries
from microagg_dist.measures.table import MEASURES, as_share, relative_change
from microagg_dist.measures.tallies import WORDS_PER_ROW, Route, Sender
from microagg_dist.notices import Notice, listed
from microagg_dist.results import ColumnSummary, TableMeasures, Trial
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.settings.declarations import Settings
from microagg_dist.settings.spellings import terms_of
from microagg_dist.solver.costs import scale_to
from microagg_dist.solver.sums import Scaling, Sums, sums_of

_STAGE = "compare"
_SEARCH_BYTES = 24 * 10**6


class Measured(NamedTuple):
    columns: dict[str, ColumnSummary]
    table: TableMeasures


def is_requested(settings: Settings) -> bool:
    """Whether the job computes the measures on request."""
    has_limit = any(MEASURES[name].on_request for name in settings.limited_measures)
    return bool(has_limit or settings.known or settings.compare_by or settings.report)


def needs_released_values(settings: Settings) -> bool:
    """Suppressed rows of weight zero are counted only as they get their values."""
    may_suppress_weightless = any(r.weight and r.small_strata == "suppress" for r in settings.rules)
    has_tail = any(rule.has_tail for rule in settings.rules)
    return is_requested(settings) or has_tail or may_suppress_weightless


def with_measuring(needs: MemoryEstimate, settings: Settings, schema: pa.Schema) -> MemoryEstimate:
    """What the job asks of memory in all. Raises InputError for a column that cannot be a key."""
    if not is_requested(settings):
        return needs
    for flag, names in (("--known", settings.known), ("--compare-by", settings.compare_by)):
        for field in map(schema.field, names):
            if not can_be_key(field.type):
                raise InputError(f"{flag} cannot use {field.name!r}, a {field.type} column.")
    held = 8 * len(settings.rules) + 3  # a chunk of released values
    tallies = 8 * WORDS_PER_ROW * (4 + bool(settings.compare_by))  # two more are being stored
    slices = min(SLICE_VALUES, needs.rows * len(settings.protected))
    task_bytes = slices * (48 + 192 * bool(settings.compare_by)) + _SEARCH_BYTES
    task_bytes += len(settings.protected) * (deciles.HISTOGRAM_BYTES + 10**6)
    return needs._replace(
        row_bytes=max(needs.row_bytes, 2 * held + tallies),
        task_bytes=max(needs.task_bytes, task_bytes),
    )


def measuring_scratch_bytes(settings: Settings, rows: int) -> int:
    """If each row has a combination of its own, and a tenth of the values lie near a decile."""
    return rows * (40 + 5 * len(settings.rules)) if is_requested(settings) else 0


def measure(job: PlannedJob, settings: Settings, solutions: Sequence[Solution]) -> Measured:
    """Every figure of one release, which has one solution for each grouping."""
    columns: dict[str, ColumnSummary] = {}
    for solution in solutions:
        columns |= column_summaries(solution.grouped, solution.loss)
    columns = {rule.name: columns[rule.name] for rule in settings.rules}
    figures: dict[str, dict[str, Any]] = {name: {} for name in columns}
    for solution in solutions:
        name = solution.grouped.rule.name
        if solution.grouped.rule.has_tail and columns[name].total_shift:
            figures[name]["total_shift"] = _shift_of_whole_total(job, solution)
    table = TableMeasures()
    if is_requested(settings) and job.rows:
        table = _Passes(job, settings, solutions).perform(figures)
    elif is_requested(settings):
        table = TableMeasures(
            known=list(settings.known_columns), share_unique=0.0, share_linked=0.0
        )
    columns = {name: msgspec.structs.replace(columns[name], **figures[name]) for name in columns}
    return Measured(columns, table)


def trial_of(named: Trial, settings: Settings, measured: Measured) -> Trial:
    """The trial with its figures, and with its verdict if there are limits."""
    columns = measured.columns.values()
    losses = [column.information_loss or 0.0 for column in columns]
    limits = limits_on(settings, measured.table, measured.columns)
    return msgspec.structs.replace(
        named,
        **msgspec.structs.asdict(measured.table),
        information_loss=math.fsum(losses) / len(losses),
        columns=measured.columns,
        limits=limits,
        passes=all(limit.holds for limit in limits) if limits else None,
    )


def with_linkage(notices: Sequence[Notice], *tables: TableMeasures) -> list[Notice]:
    """The warning that columns can be combined gets the least share that was measured to link."""
    shares = [table.share_linked for table in tables if table.share_linked is not None]
    if not shares:
        return list(notices)
    least = "at least " if len(set(shares)) > 1 else ""
    figure = (
        f"Someone who knows {listed(tables[0].known or [])} finds {least}{as_share(min(shares))} "
        "of the records."
    )
    return [
        msgspec.structs.replace(notice, text=notice.text.replace(HOW_TO_MEASURE_LINKAGE, figure))
        for notice in notices
    ]


def _shift_of_whole_total(job: PlannedJob, solution: Solution) -> float:
    """The groups' own sums lack the values outside the tail."""
    grouped = solution.grouped
    arguments = [(part, grouped.grouping) for part, _ in solution.by_record(job.partitions)]
    totals = job.runner.map(_STAGE, f"{grouped.key}-total", _total_of_partition, arguments)
    change = solution.loss.sums[0].change / Fraction(grouped.grouping.codecs[0].units)
    return relative_change(change, sum(map(Fraction, totals)))


def _total_of_partition(work: Scratch, part: Partition, grouping: Grouping) -> str:
    rule = grouping.rule
    total = Fraction(0)
    for _, _, batch in part.opened(work).batches(list(filter(None, [rule.name, rule.weight]))):
        values = floats_of(batch[rule.name])
        values[np.isin(values, _codes(grouping, 0))] = np.nan
        if rule.weight:
            values *= floats_of(batch[rule.weight]).clip(0)
        largest = np.fmax.reduce(np.abs(values), initial=0.0)
        total += sums_of(values, values, None, Scaling(scale_to(largest, 400))).total
    return str(total)


def _codes(grouping: Grouping, column: int) -> list[float]:
    units = grouping.codecs[column].units
    return [value / units for value in grouping.selections[column].kept_floats if value]


class _Work(NamedTuple):
    """What is the same for all the tasks."""

    columns: list[Analysed]  # those with shifts, which dates lack
    outsider: Outsider
    compare_by: Sequence[str]
    bins: Route
    candidates: Route
    combinations: Route
    subgroups: Route


class _First(NamedTuple):
    """One partition's results of the first pass."""

    bins: bytes
    sums: list[Sums]
    exponents: list[int]  # of each column's largest value, if there are subgroups


class _Second(NamedTuple):
    candidates: bytes
    combinations: bytes
    subgroups: bytes
    links: Shard


class _Passes:
    def __init__(self, job: PlannedJob, settings: Settings, solutions: Sequence[Solution]) -> None:
        self._job = job
        self._known = settings.known_columns
        self._key = f"{solutions[0].grouped.key}-measures"
        self._work = _work_of(self._key, job, settings, solutions)
        outsider = self._work.outsider
        weights = [column.weight for column in self._work.columns if column.weight]
        others = [*outsider.others, *outsider.unit, *settings.compare_by, *weights]
        totals = _totals_of(job, settings) if set(self._known) & set(settings.totals) else []
        self._pairings = [
            Pairing(part, [one.released[part.index] for one in solutions], totals, others)
            for part in job.partitions
        ]

    def perform(self, figures: dict[str, dict[str, Any]]) -> TableMeasures:
        """Adds each column's measures to its `figures`."""
        work = self._work
        first = self._map("first", _first_pass, [(pairing, work) for pairing in self._pairings])
        buckets = work.bins.shuffle([one.bins for one in first]).buckets()[: 2 * len(work.columns)]
        wanted = self._map("bins", deciles.find_bins, [(work.bins, own) for own in buckets])
        sample = self._sample([one.sums for one in first])
        exponents = [max(own) for own in zip(*(one.exponents for one in first), strict=True)]
        arguments = [(pairing, work, wanted, sample, exponents) for pairing in self._pairings]
        second = self._map("second", _second_pass, arguments)

        shifts = self._quantile_shifts([one.candidates for one in second], wanted)
        means = self._mean_shifts([one.subgroups for one in second])
        for column, shift, mean in zip(work.columns, shifts, means, strict=True):
            figures[column.name] |= {"quantile_shift": shift, "mean_shift": mean}
        [linked] = self._map("linked", linkage.share_linked, [(sample, [x.links for x in second])])
        unique = self._count_unique([one.combinations for one in second]) / self._job.rows
        return TableMeasures(known=list(self._known), share_unique=unique, share_linked=linked)

    def _sample(self, sums: list[list[Sums]]) -> Sample:
        outsider = self._work.outsider
        starts = [part.start for part in self._job.partitions]
        sample: Sample = self._map("sample", linkage.gather_sample, [(outsider, starts, sums)])[0]
        if outsider.unit:
            arguments = [(pairing, outsider, sample) for pairing in self._pairings]
            shards = self._map("search-units", linkage.search_own_units, arguments)
            sample = self._map("own-units", linkage.with_own_units, [(sample, shards)])[0]
        return sample

    def _quantile_shifts(self, sent: list[bytes], wanted: list[deciles.Wanted]) -> list[Any]:
        route = self._work.candidates
        buckets = route.shuffle(sent).buckets()
        pairs = [slice(series, series + 2) for series in range(0, len(wanted), 2)]
        arguments = [(route, buckets[pair], wanted[pair]) for pair in pairs]
        return self._map("deciles", deciles.quantile_shift, arguments)

    def _mean_shifts(self, sent: list[bytes]) -> list[float | None]:
        route = self._work.subgroups
        columns = self._work.columns
        buckets = route.shuffle(sent).joined_buckets(route.most_rows)
        found = self._map("means", subgroups.mean_shifts, [(route, b, columns) for b in buckets])
        return [
            max((own[place] for own in found if own[place] is not None), default=None)
            for place in range(len(columns))
        ]

    def _count_unique(self, sent: list[bytes]) -> int:
        route = self._work.combinations
        buckets = route.shuffle(sent).joined_buckets(route.most_rows)
        return sum(self._map("unique", linkage.count_unique, [(route, own) for own in buckets]))

    def _map(self, step: str, function: Any, arguments: Sequence[Sequence[Any]]) -> list[Any]:
        return self._job.runner.map(_STAGE, f"{self._key}-{step}", function, arguments)


def _work_of(key: str, job: PlannedJob, settings: Settings, solutions: Sequence[Solution]) -> _Work:
    columns = [column for solution in solutions for column in _analysed(solution, job.rows)]
    outsider = _outsider_of(key, settings, job.rows)
    numbered = functools.partial(
        Route.numbered,
        width=deciles.WIDTH,
        buckets=max(2 * len(columns), 1),
        chunk_rows=job.plan.chunk_rows,
    )
    hashed = functools.partial(Route.hashed, rows=job.rows, chunk_rows=job.plan.chunk_rows)
    return _Work(
        columns=columns,
        outsider=outsider,
        compare_by=settings.compare_by if columns else (),
        bins=numbered(f"{key}-bins"),
        candidates=numbered(f"{key}-candidates"),
        combinations=hashed(f"{key}-combinations", outsider.tally_width),
        subgroups=hashed(f"{key}-subgroups", subgroups.width_of(len(columns))),
    )


def _analysed(solution: Solution, rows: int) -> list[Analysed]:
    grouping = solution.grouped.grouping
    magnitudes = solution.scanned.total.extent.magnitudes()
    return [
        Analysed(
            name=codec.name,
            codes=_codes(grouping, column),
            magnitude=magnitudes[column] / codec.units,
            weight=grouping.rule.weight,
            weight_scale=solution.grouped.weight_scale,
            bits=bits_for(rows),
        )
        for column, codec in enumerate(grouping.codecs)
        if not codec.is_date
    ]


def _outsider_of(key: str, settings: Settings, rows: int) -> Outsider:
    """If columns differ in their units, those of a known column come first."""
    known = settings.known_columns
    rules = sorted(settings.rules, key=lambda rule: rule.name not in known)
    unit = next(([*rule.by, *rule.unit] for rule in rules if rule.unit), [])
    protected = [name for name in known if name in settings.protected]
    others = [name for name in known if name not in settings.protected]
    return Outsider(key, protected, others, unit, rows)


def _totals_of(job: PlannedJob, settings: Settings) -> list[Total]:
    types = released_types(job.partitions[0].reader.schema, job.groupings, settings.totals)
    return [Total(name, terms_of(text), types[name]) for name, text in settings.totals.items()]


def _first_pass(scratch: Scratch, pairing: Pairing, work: _Work) -> _First:
    index = pairing.part.index
    histograms = deciles.Histograms(work.columns, Sender(scratch, work.bins, index))
    sampler = linkage.Sampler(scratch, work.outsider, index)
    largest = np.zeros(len(work.columns))
    for rows in pairing.slices(scratch):
        histograms.add(rows)
        sampler.add(rows)
        for place, column in enumerate(work.columns if work.compare_by else ()):
            sizes = np.abs(column.sides(rows))
            largest[place] = np.fmax.reduce(sizes, axis=None, initial=largest[place])
    exponents = [math.frexp(size or math.ulp(0))[1] for size in largest]
    return _First(histograms.finish(), sampler.finish(), exponents)


def _second_pass(
    scratch: Scratch,
    pairing: Pairing,
    work: _Work,
    wanted: list[deciles.Wanted],
    sample: Sample,
    exponents: list[int],
) -> _Second:
    index = pairing.part.index
    candidates = deciles.Candidates(work.columns, wanted, Sender(scratch, work.candidates, index))
    combinations = Sender(scratch, work.combinations, index)
    sender = Sender(scratch, work.subgroups, index)
    means = subgroups.Subgroups(work.compare_by, work.columns, exponents, sender)
    linker = Linker(scratch, work.outsider, sample, in_units=False)
    for rows in pairing.slices(scratch):
        candidates.add(rows)
        combinations.add(linker.add(rows))
        if work.compare_by:
            means.add(rows)
    links = linker.finish(f"{work.outsider.name}-links.{index}")
    return _Second(candidates.finish(), combinations.finish(), means.finish(), links)
