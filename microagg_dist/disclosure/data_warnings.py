"""Warns of what the scan and the groups have shown about the data."""

from collections.abc import Iterator, Sequence

from microagg_dist.columns.records import Grouping
from microagg_dist.disclosure import rare_values
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution, by_grouping, strictest
from microagg_dist.engine.stages.trace import DOMINANT_WEIGHT
from microagg_dist.notices import Kind, Notice


def data_warnings(job: PlannedJob, solutions: Sequence[Solution]) -> list[Notice]:
    return [notice for own in by_grouping(solutions) for notice in _of_grouping(job, own)]


def _of_grouping(job: PlannedJob, solutions: Sequence[Solution]) -> Iterator[Notice]:
    solution = strictest(solutions)
    scanned = solution.scanned
    grouping = scanned.grouping
    total = scanned.total
    grouped = solution.grouped
    loss = solution.loss
    if not job.rows:
        yield Notice(
            Kind.NOTHING_TO_PROTECT,
            f"{grouping.label}: the input has no rows, so the release has none.",
        )
    elif not total.joining:
        yield Notice(
            Kind.NOTHING_TO_PROTECT,
            f"{grouping.label} has no value to protect, and is released as it is.",
        )
    for name, loses in zip(grouping.names, total.loses_digits, strict=True):
        if loses:
            yield Notice(
                Kind.LOST_DIGITS,
                f"Column {name!r} has values beyond 2^53 in its smallest unit. They are computed "
                "in float64, which rounds their last digits.",
            )
    yield from _risk_warnings(grouping, solutions)
    if loss.suppressed:
        flags = [
            str(own) for rule in grouping.rules_under(grouped.rule) for own in rule.group_rules
        ]
        rules = " and ".join(dict.fromkeys(flags))
        unmet = rules and f", or that cannot meet {rules},"
        yield Notice(
            Kind.SUPPRESSED_STRATA,
            f"{grouping.label}: strata of fewer than k={grouped.k} values{unmet} are released as "
            f"null (strata: {loss.small_strata:,}; suppressed rows: {loss.suppressed:,}).",
        )
    if loss.dominated:
        yield Notice(
            Kind.DOMINANT_WEIGHT,
            f"{grouping.label}: in {loss.dominated:,} of the groups, one member has "
            f"{DOMINANT_WEIGHT:.0%} of the weight or more. Such a group's mean is close to that "
            "member's value, and the weight points to the member. Raise k, trim the weights, or "
            "leave out --weight.",
        )
    if loss.as_kept:
        yield Notice(
            Kind.RELEASED_AS_KEPT,
            f"{grouping.label}: {loss.as_kept:,} protected rows are released as a value that is "
            f"also given with --keep, so readers will take them for it. {_unlike_kept(grouping)}",
        )
    for (name, text), count in zip(grouping.kept, total.kept, strict=True):
        if not count:
            yield Notice(
                Kind.KEPT_VALUE_ABSENT,
                f"Column {name!r}: the kept value {text} never occurs. Check its spelling.",
            )
    if total.joining < scanned.records:
        kept = [f"the kept value {text}" for _, text in grouping.kept]
        labels = ["null", "NaN", *(["a combination of kept values"] if grouping.joint else kept)]
        rare = rare_values.rare_values(job.runner, scanned, grouped.k, job.plan.chunk_rows)
        for kind, strata in sorted(rare.items()):
            where = f" in {strata:,} of the strata" if grouping.rule.by else ""
            yield Notice(
                Kind.RARE_VALUE,
                f"{grouping.label}: {labels[kind]} occurs fewer than k={grouped.k} times{where}, "
                "which singles those records out.",
            )


def _unlike_kept(grouping: Grouping) -> str:
    """How to release no group as a kept value. Rounding is the usual cause."""
    flags: dict[str, None] = {}
    for rule, codec in zip(grouping.rules, grouping.codecs, strict=True):
        if rule.decimals is not None:
            flags[f"--decimals {rule.decimals}"] = None
        if rule.digits:
            flags[f"--digits {rule.digits}"] = None
        if rule.keep_type and not codec.is_float:
            flags["--keep-type"] = None
    if not flags:
        return "Recode the kept value to one outside the range of the data, or raise k."
    return (
        f"The rounding by {' and '.join(flags)} can do that. Round less coarsely, which releases "
        "values nearer to the originals, or raise k."
    )


def _risk_warnings(grouping: Grouping, solutions: Sequence[Solution]) -> Iterator[Notice]:
    """One for each column, about the choice that hides it best among those that do not hide it."""
    for column, codec in enumerate(grouping.codecs):
        risky = []
        for solution in solutions:
            sums = solution.loss.sums[column]
            close = sums.unchanged if codec.is_date else sums.within(1000)
            if 2 * close > sums.rows:
                rules = grouping.rules_under(solution.grouped.rule)
                risky.append((close / sums.rows, rules[column]))
        if risky:
            share, rule = min(risky, key=lambda choice: choice[0])
            choice = ", ".join([f"k={rule.k}", *map(str, rule.group_rules)])
            others = len(risky) - 1
            more = f" (and as many or more in {others} more of the choices)" if others else ""
            how = "unchanged" if codec.is_date else "unchanged or within 0.1% of the original"
            spread = "a larger --min-spread" if rule.min_spread else "a --min-spread"
            example = "" if rule.min_spread else f", such as {'30d' if codec.is_date else '10%'}"
            yield Notice(
                Kind.CLOSE_VALUES,
                f"Column {codec.name!r}: with {choice}, {share:.1%} of the protected values are "
                f"released {how}{more}, so the groups hide little. Give {spread}{example}. "
                "If rows repeat one value, as in a household, name their key with --unit.",
            )
