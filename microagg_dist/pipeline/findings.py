"""The summary's figures and warnings."""

from collections.abc import Iterator, Sequence

from microagg_dist.pipeline.extras import tally
from microagg_dist.pipeline.extras.twins import Twins
from microagg_dist.pipeline.solve import Job, Solution, Solved
from microagg_dist.pipeline.stages.trace import Loss, Partition
from microagg_dist.settings import Settings
from microagg_dist.summary import ColumnSummary

_REVEALS = {
    "median": "releases a real member's value for every group of odd size",
    "midrange": "lets anyone who knows a group's least or greatest value compute the other",
    "max": "releases a real member's value, each group's greatest",
    "min": "releases a real member's value, each group's least",
}


def column_summaries(partition: Partition, loss: Loss) -> dict[str, ColumnSummary]:
    summaries = {}
    for codec, scale, moments in zip(
        partition.grouping.codecs, partition.scales, loss.moments, strict=True
    ):
        summaries[codec.name] = ColumnSummary(
            protected_rows=moments.rows,
            suppressed_rows=loss.suppressed,
            groups=loss.groups,
            smallest_group=loss.smallest,
            largest_group=loss.largest or None,
            sse=moments.sse / scale / scale / codec.units**2 / partition.weight_scale,
            sst=moments.sst / scale / scale / codec.units**2 / partition.weight_scale,
            information_loss=moments.sse / moments.sst if moments.sst else 0.0,
        )
    return summaries


def joint_loss(solutions: Sequence[Solution]) -> float:
    """SSE / SST over standardised columns: the mean loss of those that are not constant."""
    losses = [m.sse / m.sst for solution in solutions for m in solution.loss.moments if m.sst]
    return sum(losses) / len(losses) if losses else 0.0


def setting_warnings(settings: Settings, ks: Sequence[int] | None = None) -> Iterator[str]:
    for rule in settings.rules:
        if 1 in (ks or [rule.k]):
            yield f"k=1 protects nothing: column {rule.name!r} is released as it is."
        if 2 in (ks or [rule.k]):
            yield (
                f"k=2 protects little: in column {rule.name!r}, each of a pair can compute the "
                "other's value from the release."
            )
        if rule.statistic in _REVEALS:
            yield f"In column {rule.name!r}, the {rule.statistic} {_REVEALS[rule.statistic]}."
    if len(settings.rules) > 1 and not settings.joint:
        yield (
            "The columns are protected one at a time, which does not make their combination "
            "k-anonymous. --joint does."
        )


def twin_warnings(twins: Twins) -> Iterator[str]:
    for other, name in twins.indexes:
        yield f"The pandas index {other!r} repeats {name!r}, so it is left out of the release."
    for other, name in twins.others:
        yield (
            f"Column {other!r} holds the same values as {name!r}, and is released unprotected. "
            f"Leave it out with --drop {other}."
        )


def data_warnings(job: Job, solved: Solved) -> Iterator[str]:
    grouping, total = solved.scanned.grouping, solved.scanned.total
    partition, loss, _ = max(solved.solutions, key=lambda solution: solution.partition.k)
    if not job.rows:
        yield f"{grouping.label}: the input has no rows, so the release has none."
    elif not total.joining:
        yield f"{grouping.label} has no value to protect, and is released as it is."
    for name, loses in zip(grouping.names, total.loses_digits, strict=True):
        if loses:
            yield (
                f"Column {name!r} has values beyond 2^53 in its smallest unit. They are computed "
                "in float64, which rounds their last digits."
            )
    if loss.suppressed:
        yield (
            f"{grouping.label}: strata of fewer than k={partition.k} values are released as null "
            f"(strata: {loss.small_strata:,}; suppressed rows: {loss.suppressed:,})."
        )
    for text, count in zip(grouping.rule.keep, total.kept, strict=True):
        if not count:
            yield f"{grouping.label}: the kept value {text} never occurs. Check its spelling."
    if total.joining < job.rows:
        labels = ["null", "NaN", *(f"the kept value {text}" for text in grouping.rule.keep)]
        rare = tally.rare_values(
            job.runner, job.slices, solved.scanned, partition.k, job.plan.chunk_rows
        )
        for kind, strata in sorted(rare.items()):
            where = f" in {strata:,} of the strata" if grouping.rule.by else ""
            yield (
                f"{grouping.label}: {labels[kind]} occurs fewer than k={partition.k} times{where}, "
                "which singles those records out."
            )
