"""Refuses strata that cannot be protected, unless they are to be suppressed."""

from collections.abc import Sequence

from microagg_dist.columns.records import Grouping
from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver.rules import RULES

_OR_SUPPRESS = "(which protects less), or release null for them with --small-strata suppress."


def refuse_small_strata(grouping: Grouping, count: int, k: int, by_weight: bool = False) -> None:
    """Raise InputError if this count of strata with fewer than k records is not zero."""
    records = "units" if grouping.rule.unit else "values"
    records += " of a weight above zero" if by_weight else ""
    _refuse(grouping, count, f"fewer than k={k} {records}", "lower k")


def refuse_broken_rules(grouping: Grouping, rule: Rule, counts: Sequence[int]) -> None:
    """The same, for the counts of strata that no grouping brings within each rule."""
    for own in rule.group_rules:
        _refuse(grouping, counts[RULES.index(own.key)], f"{own.fault} for {own}", own.way_out)


def refuse_narrow_means(rule: Rule, count: int) -> None:
    """The same, for the strata in which one column's joint means do not span its spread."""
    if not count or rule.small_strata == "suppress":
        return
    where = f" in {count:,} of the strata by {', '.join(map(repr, rule.by))}" if rule.by else ""
    ways_out = "Merge strata, lower" if rule.by else "Lower"
    raise InputError(
        f"Column {rule.name!r}: the means of the joint groups{where} are too close together for "
        f"--min-spread {rule.min_spread}. {ways_out} the spread or k {_OR_SUPPRESS}"
    )


def _refuse(grouping: Grouping, count: int, fault: str, way_out: str) -> None:
    if not count or grouping.rule.small_strata == "suppress":
        return
    if not grouping.has_strata and count == 1:
        where = " in the tail" if grouping.rule.has_tail else ""
        what = " to protect" if fault.startswith("fewer") else ""
        raise InputError(
            f"{grouping.label} has {fault}{what}{where}. {way_out.capitalize()} {_OR_SUPPRESS}"
        )
    keys = [*map(repr, grouping.rule.by), *["tail"] * grouping.rule.has_tail]
    keys += ["side of --border"] * bool(grouping.borders)
    keys += [f"pattern of missing{' and kept' * bool(grouping.kept)} values"] * bool(grouping.joint)
    fewer = "Merge strata, move a border" if grouping.borders else "Merge strata"
    raise InputError(
        f"{grouping.label}: {count:,} {'stratum has' if count == 1 else 'strata have'} {fault} "
        f"(strata by {', '.join(keys)}). {fewer}, {way_out} {_OR_SUPPRESS}"
    )
