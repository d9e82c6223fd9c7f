"""Warns of settings that protect less than they seem to, whatever the data."""

from collections.abc import Iterator

import msgspec

from microagg_dist.columns.records import Compared
from microagg_dist.notices import Kind, Notice
from microagg_dist.settings.declarations import Settings, blocks_of

_REVEALS = {
    "median": "releases a real member's value for every group of odd size",
    "midrange": "lets anyone who knows a group's least or greatest value compute the other",
    "max": "releases a real member's value, each group's greatest",
    "min": "releases a real member's value, each group's least",
}


def setting_warnings(settings: Settings, compared: Compared = ()) -> Iterator[Notice]:
    for rule in settings.rules:
        choices = [msgspec.structs.replace(rule, **own) for own in compared or [{}]]
        # A spread makes a group of at least two, and the p% rule one of three.
        ks = {max(own.k, 3 if own.p_percent else 2 if own.min_spread else 1) for own in choices}
        if 1 in ks and rule.method != "single":
            yield Notice(
                Kind.SMALL_K, f"k=1 protects nothing: column {rule.name!r} is released as it is."
            )
        if 2 in ks and rule.method != "single":
            yield Notice(
                Kind.SMALL_K,
                f"k=2 protects little: in column {rule.name!r}, each of a pair can compute the "
                "other's value from the release.",
            )
        if rule.statistic in _REVEALS:
            yield Notice(
                Kind.REVEALING_STATISTIC,
                f"In column {rule.name!r}, the {rule.statistic} {_REVEALS[rule.statistic]}.",
            )
    if len(settings.rules) > 1 and not settings.joint:
        apart = any(r.group_rules or r.has_tail or r.method == "single" for r in settings.rules)
        yield Notice(
            Kind.SEPARATE_COLUMNS,
            "The columns are protected one at a time, which does not make their combination "
            "k-anonymous." + " --joint does." * (not apart),
        )
    elif len(blocks_of(settings.rules, settings.joint)) > 1:
        yield Notice(
            Kind.SEPARATE_COLUMNS,
            "Each block of columns has groups of its own, so a combination of values from "
            "different blocks is not k-anonymous.",
        )
