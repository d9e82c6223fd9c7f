"""Runs the report's tasks for one grouping, and collects what the page says of each column."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import plain
from microagg_dist.columns.records import Grouping, stratum_hashes
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution
from microagg_dist.engine.stages.trace import GroupedColumn
from microagg_dist.measures.summaries import points_of
from microagg_dist.report.figures import Figures, least_support, reduce_column
from microagg_dist.report.notation import Notation, notation_of
from microagg_dist.report.sums import write_sums
from microagg_dist.results import ColumnMeasures, Summary, SweepPoint, SweepSummary
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Rule

Label = list[str | None]  # a value for each column of `--by`
_LONGEST = 120


class ColumnContents(NamedTuple):
    """One column. `point`, `sizes` and `figures` are for a sweep's strictest choice."""

    rule: Rule
    partners: list[str]  # the other columns of its grouping
    by_rank: bool
    has_zero_weights: bool
    notation: Notation
    least_support: int
    records: int  # the input's rows, or its units
    kept: int  # records that hold a `--keep` value
    sizes: tuple[int | None, int]
    point: SweepPoint
    measured: ColumnMeasures
    sweep: list[SweepPoint]  # those that rest on `least_support` values; none for a run
    figures: Figures
    labels: dict[int, Label]


def gather(
    job: PlannedJob, solution: Solution, summary: Summary | SweepSummary
) -> Iterator[ColumnContents]:
    grouping = solution.scanned.grouping
    choice = solution.grouped.rule
    figures = _figures(job, solution)
    if not set(grouping.rule.by).isdisjoint(job.source.reader.dropped):  # its labels are secret
        figures = [own._replace(strata=()) for own in figures]
    kept = list(zip(grouping.kept, solution.scanned.total.kept, strict=True))
    labels = _find_labels(job, grouping, {s.name for own in figures for s in own.strata})
    measured: Mapping[str, ColumnMeasures]
    if isinstance(summary, SweepSummary):
        sweeps = summary.columns
        place = grouping.choices.index(choice) - len(grouping.choices)  # the most noise comes last
        points = {name: sweeps[name][place] for name in grouping.names}
        measured = points
    else:
        sweeps = {}
        points = points_of(job, solution, summary.columns)
        measured = summary.columns
    least = least_support(solution.grouped.k)
    rules = grouping.rules_under(choice)
    for rule, codec, own in zip(rules, grouping.codecs, figures, strict=True):
        yield ColumnContents(
            rule=rule,
            partners=[name for name in grouping.names if name != rule.name],
            by_rank=grouping.selection.by_rank,
            has_zero_weights=solution.scanned.total.weights.has_zero,
            notation=notation_of(codec, own.before.quantiles if own.before else ()),
            least_support=least,
            records=solution.scanned.records,
            kept=sum(count for (name, _), count in kept if name == rule.name),
            sizes=(solution.loss.smallest, solution.loss.largest),
            point=points[rule.name],
            measured=measured[rule.name],
            sweep=[point for point in sweeps.get(rule.name, ()) if point.protected_rows >= least],
            figures=own,
            labels=labels,
        )


def _figures(job: PlannedJob, solution: Solution) -> list[Figures]:
    grouped = solution.grouped
    if not isinstance(grouped, GroupedColumn):
        raise AssertionError("a report needs sorted rows")
    moments = solution.moments
    if not len(grouped.column.rows):
        return [Figures()] * len(moments)
    noisy = solution.by_record(job.partitions) if grouped.grouping.has_noise else []
    indexes = write_sums(job.runner, solution.scanned, grouped, moments, noisy)
    arguments = [(grouped, column, own, indexes) for column, own in enumerate(moments)]
    key = f"{grouped.grouping.key}-report-figures"
    return job.runner.map("report", key, reduce_column, arguments)


def _find_labels(job: PlannedJob, grouping: Grouping, hashes: set[int]) -> dict[int, Label]:
    """The `--by` values of the strata with these hashes, which the first rows mostly hold."""
    labels: dict[int, Label] = {}
    start = 0
    count = job.plan.threads * job.plan.processes
    while (wanted := sorted(hashes - labels.keys())) and start < len(job.partitions):
        arguments = [
            (part, grouping.rule.by, wanted) for part in job.partitions[start : start + count]
        ]
        key = f"{grouping.key}-report-labels-{start}"
        for found in job.runner.map("report", key, _search_partition, arguments):
            labels = found | labels
        start += count
        count *= 2
    return labels


def _search_partition(
    work: Scratch, part: InputPartition, by: Sequence[str], wanted: list[int]
) -> dict[int, Label]:
    labels: dict[int, Label] = {}
    for _, _, batch in part.batches(by):
        hashes = np.ascontiguousarray(stratum_hashes(batch, by)[:, 0])
        for name in set(wanted) - labels.keys():
            row = int((hashes == np.uint64(name)).argmax())
            if int(hashes[row]) == name:
                labels[name] = [_text(plain(batch[key].slice(row, 1))) for key in by]
        if len(labels) == len(wanted):
            break
    return labels


def _text(one: pa.Array) -> str | None:
    try:
        value = one.cast(pa.large_string())[0].as_py()
    except (pa.ArrowException, UnicodeError):  # bytes that are not text, for one
        stored = one.view(pa.binary()) if pa.types.is_string(one.type) else one
        value = stored[0].as_py()
    if value is None:
        return None
    text = str(value)
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "…"
