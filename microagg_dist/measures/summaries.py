"""The summary of a job, from what its stages have measured."""

import math
import sys
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution, baseline
from microagg_dist.engine.stages.trace import Grouped, Loss
from microagg_dist.measures.table import Tally, measures_of
from microagg_dist.notices import Notice
from microagg_dist.results import ColumnSummary, SweepPoint


def column_summaries(grouped: Grouped, loss: Loss) -> dict[str, ColumnSummary]:
    """With the measures that need no pass of their own."""
    summaries = {}
    for codec, sums in zip(grouped.grouping.codecs, loss.sums, strict=True):
        tally = Tally(sums, loss.suppressed)
        measures = {
            measure.name: measure.from_tally(tally)
            for measure in measures_of("column")
            if measure.from_tally and (measure.for_dates or not codec.is_date)
        }
        squared_units = Fraction(codec.units) ** 2
        summaries[codec.name] = ColumnSummary(
            protected_rows=sums.rows,
            suppressed_rows=loss.suppressed,
            groups=loss.groups,
            smallest_group=loss.smallest,
            largest_group=loss.largest or None,
            sse=_as_float(sums.sse / squared_units),
            sst=_as_float(sums.sst / squared_units),
            **measures,
        )
    return summaries


def _as_float(number: Fraction) -> float:
    return math.inf if number > sys.float_info.max else float(number)


def joint_loss(solutions: Sequence[Solution]) -> float:
    """SSE / SST over standardised columns: the mean loss of those that are not constant."""
    blocks = [one for one in solutions if one.grouped.rule.block] or solutions
    losses = [sums.sse / sums.sst for one in blocks for sums in one.loss.sums if sums.sst]
    return float(sum(losses) / len(losses)) if losses else 0.0


class JobResult(NamedTuple):
    """What a job has found, while its groups can still be read from the work folder."""

    job: PlannedJob
    solutions: list[Solution]
    notices: list[Notice]
    dropped: Sequence[str]  # on request, or as a pandas index that repeats a secret column


def points_of(
    job: PlannedJob, solution: Solution, columns: Mapping[str, ColumnSummary]
) -> dict[str, SweepPoint]:
    """The solution's own `columns`, each with its loss beside that of fixed-size groups."""
    grouped = solution.grouped
    of_fixed = baseline(job.runner, solution)
    fixed = column_summaries(grouped, of_fixed) if of_fixed else {}
    # Groups of exactly k do not meet the other rules, so they are no measure of a gain.
    compares = fixed and not grouped.rule.group_rules and grouped.rule.method != "single"
    points = {}
    for rule in grouped.grouping.rules_under(grouped.rule):
        name = rule.name
        own = columns[name]
        measures: dict[str, Any] = {one.name: one.value(own) for one in measures_of("column")}
        points[name] = SweepPoint(
            k=grouped.k,
            protected_rows=own.protected_rows or 0,
            suppressed_rows=own.suppressed_rows or 0,
            groups=own.groups or 0,
            sse=own.sse or 0.0,
            sst=own.sst or 0.0,
            fixed_sse=fixed[name].sse if fixed else None,
            gain=_gain(own, fixed[name]) if compares else None,
            min_spread=rule.min_spread,
            noise=rule.noise,
            **measures,
        )
    return points


def _gain(optimal: ColumnSummary, fixed: ColumnSummary) -> float | None:
    """From the information losses, which cannot underflow as an SSE can."""
    if optimal.information_loss:
        return (fixed.information_loss or 0.0) / optimal.information_loss
    return None if fixed.information_loss else 1.0
