"""The summary of a job, from what its stages have measured."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from microagg_dist.engine.solve import PlannedJob, Solution, Solved, baseline
from microagg_dist.engine.stages.trace import GroupedColumn, Loss
from microagg_dist.notices import Notice
from microagg_dist.results import ColumnSummary, Summary, SweepPoint, SweepSummary


def column_summaries(grouped: GroupedColumn, loss: Loss) -> dict[str, ColumnSummary]:
    summaries = {}
    for codec, scale, moments, risk in zip(
        grouped.grouping.codecs, grouped.scales, loss.moments, loss.risks, strict=True
    ):
        summaries[codec.name] = ColumnSummary(
            protected_rows=risk.rows,
            suppressed_rows=loss.suppressed,
            groups=loss.groups,
            smallest_group=loss.smallest,
            largest_group=loss.largest or None,
            sse=moments.sse / scale / scale / codec.units**2 / grouped.weight_scale,
            sst=moments.sst / scale / scale / codec.units**2 / grouped.weight_scale,
            information_loss=moments.sse / moments.sst if moments.sst else 0.0,
            share_unchanged=risk.unchanged / max(risk.rows, 1),
            share_within_0_1pct=None if codec.is_date else risk.within_0_1pct / max(risk.rows, 1),
            share_within_1pct=None if codec.is_date else risk.within_1pct / max(risk.rows, 1),
        )
    return summaries


def joint_loss(solutions: Sequence[Solution]) -> float:
    """SSE / SST over standardised columns: the mean loss of those that are not constant."""
    blocks = [one for one in solutions if one.grouped.rule.block] or solutions
    losses = [m.sse / m.sst for solution in blocks for m in solution.loss.moments if m.sst]
    return sum(losses) / len(losses) if losses else 0.0


class JobResult(NamedTuple):
    """What a job has found, while its groups can still be read from the work folder."""

    job: PlannedJob
    solved: list[Solved]
    summary: Summary | SweepSummary
    notices: list[Notice]
    dropped: Sequence[str]  # on request, or as a pandas index that repeats a secret column


Observer = Callable[[JobResult], None]


def points_of(job: PlannedJob, solution: Solution) -> dict[str, SweepPoint]:
    """Each column's loss beside that of fixed-size groups."""
    grouped = solution.grouped
    fixed = column_summaries(grouped, baseline(job, solution))
    # Groups of exactly k do not meet the other rules, so they are no measure of a gain.
    compares = not grouped.rule.group_rules and grouped.rule.method != "single"
    points = {}
    for name, own in column_summaries(grouped, solution.loss).items():
        loss, fixed_loss = own.information_loss, fixed[name].information_loss  # cannot underflow
        gain = (fixed_loss or 0.0) / loss if loss else None if fixed_loss else 1.0
        points[name] = SweepPoint(
            k=grouped.k,
            protected_rows=own.protected_rows or 0,
            suppressed_rows=own.suppressed_rows or 0,
            groups=own.groups or 0,
            sse=own.sse or 0.0,
            sst=own.sst or 0.0,
            information_loss=own.information_loss or 0.0,
            fixed_sse=fixed[name].sse or 0.0,
            gain=gain if compares else None,
            min_spread=grouped.rule.min_spread,
            share_unchanged=own.share_unchanged,
            share_within_0_1pct=own.share_within_0_1pct,
            share_within_1pct=own.share_within_1pct,
        )
    return points
