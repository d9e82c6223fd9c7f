"""The searches that every run makes of its input: for copies, sums, codes and the rows' order.

One task reads a sample and makes them all. It reads all columns of the first rows only, unless
those leave a doubt. What a sample cannot settle, copies and labelled codes, is then read in full.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from microagg_dist.columns.codec import is_number
from microagg_dist.columns.labels import labels_of
from microagg_dist.disclosure import missing_codes
from microagg_dist.disclosure.derived_columns import Derived, Roles, derived_warnings, find_derived
from microagg_dist.disclosure.duplicate_columns import (
    Comparison,
    CopySearch,
    Suspects,
    duplicate_warnings,
)
from microagg_dist.disclosure.missing_codes import Heap
from microagg_dist.disclosure.protected import Protected, protected_columns
from microagg_dist.disclosure.related_columns import Related, find_related, related_warnings
from microagg_dist.disclosure.row_order import LEAST_STEPS, Order, find_order, order_warnings
from microagg_dist.disclosure.sampling import Sample, Sampler, Table, flat_columns, is_ordered
from microagg_dist.disclosure.wrong_totals import mostly_differs, total_warnings
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.notices import Notice
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Settings


class Checked(NamedTuple):
    warnings: list[Notice]
    dropped: tuple[str, ...]  # on request, or as a pandas index that repeats a secret column


class _Question(NamedTuple):
    names: list[str]  # of all the columns to read, in the input's order
    protected: list[Protected]
    totals: Mapping[str, str]
    dropped: frozenset[str]
    suspects: Suspects


class _Findings(NamedTuple):
    suspects: Suspects  # that the first rows have not cleared
    derived: list[Derived]
    related: list[Related]
    orders: dict[str, Order]
    heaps: list[Heap]
    labelled: dict[str, list[float]]  # the codes that would be averaged, if they occur
    wrong_totals: list[str]


def check_other_columns(job: PlannedJob, settings: Settings) -> Checked:
    source = job.source
    reader = source.reader
    settings = msgspec.structs.replace(settings, drop=reader.dropped)  # with --drop-others
    copies = CopySearch(job.partitions, settings.protected, settings.drop)
    # The rules as applied also keep the missing codes that the input declares.
    rules = [rule for grouping in job.groupings for rule in grouping.rules]
    protected = protected_columns(rules, list(settings.totals), reader.schema)
    found = _Findings({}, [], [], {}, [], {}, [])
    if source.rows:
        unread = {*copies.unread, *copies.named_indexes}
        names = [name for name in flat_columns(reader) if name not in unread]
        dropped = frozenset(settings.drop)
        question = _Question(names, protected, settings.totals, dropped, copies.suspects)
        sampler = Sampler.of(source, job.plan.io_bytes)
        [found] = job.runner.map("scan", "sample", _search, [(sampler, question)])

    duplicates = copies.finish(job.runner, found.suspects)
    settled = {*dict(duplicates.indexes), *dict(duplicates.others)}
    derived = [one for one in found.derived if settled.isdisjoint(one.columns)]
    named = {pair for one in derived for pair in itertools.permutations(one.columns, 2)}
    related = [
        one
        for one in found.related
        if one.column not in settled and (one.column, one.protected) not in named
    ]
    labelled = missing_codes.occurring(job.runner, job.partitions, found.labelled)
    # A column by itself has nothing that its order could be linked to.
    is_alone = len(set(reader.schema.names).difference(settings.drop)) < 2
    warnings = [
        *duplicate_warnings(duplicates),
        *derived_warnings(derived, settings),
        *related_warnings(related),
        *order_warnings({} if is_alone else found.orders),
        *missing_codes.code_warnings(labelled, found.heaps),
        *total_warnings(found.wrong_totals, settings.totals),
    ]
    return Checked(warnings, (*settings.drop, *dict(duplicates.indexes)))


def _search(work: Scratch, sampler: Sampler, question: _Question) -> _Findings:
    sample = Sample(sampler)
    first, *others = sampler.stretches
    comparison = Comparison(question.suspects)
    sample.extend([first], question.names, comparison.add)
    derived, related = _revealing_columns(sample, sampler, question)

    if others and (derived or related or _tells_little(sample, sampler, question)):
        sample.extend(others, question.names)
        derived, related = _revealing_columns(sample, sampler, question)
    else:
        sample.extend(others, _own_columns(question.protected))
    lacking = [one for one in question.protected if _has_few_values(sample, one)]
    if lacking and sampler.last:
        sample.extend([sampler.last], _own_columns(lacking))

    orders = {one.name: find_order(sample, one) for one in question.protected}
    averaged = [one for one in question.protected if one.name not in question.totals]
    totals = question.totals
    return _Findings(
        comparison.suspects,
        derived,
        related,
        {name: order for name, order in orders.items() if order},
        [heap for one in averaged for heap in _heaps(sample, sampler, one)],
        {one.name: _labelled(sample, sampler, one) for one in averaged},
        [name for name in totals if mostly_differs(sample, name, totals[name])],
    )


def _own_columns(protected: list[Protected]) -> list[str]:
    return list(dict.fromkeys(name for one in protected for name in (one.name, *one.by)))


def _has_few_values(sample: Sample, protected: Protected) -> bool:
    values = sample.column(protected.name)
    values = values[protected.grouped(values)]
    return int(np.count_nonzero(np.diff(values[values != 0]))) < LEAST_STEPS


def _released(question: _Question) -> list[str]:
    secret = {*question.dropped, *(one.name for one in question.protected)}
    return [name for name in question.names if name not in secret]


def _tells_little(sample: Sample, sampler: Sampler, question: _Question) -> bool:
    """Whether the first rows lack the values of a protected column, or of a released number."""
    schema = sampler.reader.schema
    numbers = [name for name in _released(question) if is_ordered(schema.field(name).type)]
    if any(np.isnan(sample.column(name)).all() for name in numbers):
        return True
    return bool(numbers) and any(_has_few_values(sample, one) for one in question.protected)


def _revealing_columns(
    sample: Sample, sampler: Sampler, question: _Question
) -> tuple[list[Derived], list[Related]]:
    table = Table.of(sample, question.names, sampler.reader.schema)
    protected = {one.name for one in question.protected}.difference(question.totals)
    roles = Roles(frozenset(protected), frozenset(question.totals), question.dropped)
    candidates = np.flatnonzero(np.isin(table.names, _released(question)))
    related = [
        found for one in question.protected for found in find_related(table, one, candidates)
    ]
    return find_derived(table, roles), related


def _heaps(sample: Sample, sampler: Sampler, protected: Protected) -> list[Heap]:
    """A code that the file labels or declares has a warning of its own."""
    field = sampler.reader.schema.field(protected.name)
    if not is_number(field.type):
        return []
    values = sample.column(protected.name)
    counts = missing_codes.likely_codes(values)
    codes = np.array(list(counts), np.float64)
    labels = labels_of(field)
    labelled = missing_codes.labelled_codes(field)
    return [
        Heap(protected.name, code if counts[code] >= missing_codes.SHOWN_FROM else None)
        for code in codes[protected.grouped(codes, values)].tolist()
        if code not in labelled and not labels.is_missing(code)
    ]


def _labelled(sample: Sample, sampler: Sampler, protected: Protected) -> list[float]:
    field = sampler.reader.schema.field(protected.name)
    codes = np.array(missing_codes.labelled_codes(field), np.float64)
    averaged = codes[protected.grouped(codes, sample.column(protected.name))]
    return [code for code in averaged.tolist() if not labels_of(field).is_missing(code)]
