"""Warns of settings that protect less than they seem to, whatever the data."""

from collections import Counter
from collections.abc import Iterator

import msgspec
import pyarrow as pa

from microagg_dist.columns.codec import Codec, is_time
from microagg_dist.columns.records import Compared
from microagg_dist.notices import Kind, Notice, listed
from microagg_dist.settings.declarations import Rule, Settings, blocks_of
from microagg_dist.settings.spellings import terms_of

HOW_TO_MEASURE_LINKAGE = "--known measures how many records an outsider can find by them."
_MOST_DIGITS = 8  # that still count as rounded
_MOST_DECIMALS = 3
_REVEALS = {
    "median": "releases a real member's value for every group of odd size",
    "midrange": "lets anyone who knows a group's least or greatest value compute the other",
    "max": "releases a real member's value, each group's greatest",
    "min": "releases a real member's value, each group's least",
}


def setting_warnings(
    settings: Settings, compared: Compared = (), schema: pa.Schema | None = None
) -> Iterator[Notice]:
    """Without the input's schema, those that depend on a column's type are left out."""
    yield from _small_groups(settings, compared)
    yield from _separate_columns(settings)
    yield from _dropped_strata(settings)
    yield from _codes_in_totals(settings)
    if schema is not None:
        yield from _unrounded_means(settings, schema)


def _small_groups(settings: Settings, compared: Compared) -> Iterator[Notice]:
    for rule in settings.rules:
        choices = [msgspec.structs.replace(rule, **own) for own in compared or [{}]]
        ks = set(map(_least_records, choices))
        if 1 in ks and rule.method != "single":
            how = "with nothing but its noise" if rule.noise else "as it is"
            yield Notice(
                Kind.SMALL_K, f"k=1 protects nothing: column {rule.name!r} is released {how}."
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


def _least_records(rule: Rule) -> int:
    return max([rule.k, *(own.least_records for own in rule.group_rules)])


def _can_be_joint(rule: Rule) -> bool:
    is_about_one_column = rule.has_tail or rule.border or rule.method == "single"
    return not is_about_one_column and all(own.works_jointly for own in rule.group_rules)


def _separate_columns(settings: Settings) -> Iterator[Notice]:
    if len(settings.rules) > 1 and not settings.joint:
        apart = not all(map(_can_be_joint, settings.rules))
        yield Notice(
            Kind.SEPARATE_COLUMNS,
            "The columns are protected one at a time, which does not make their combination "
            f"k-anonymous.{' --joint does.' * (not apart)} {HOW_TO_MEASURE_LINKAGE}",
        )
    elif len(blocks_of(settings.rules, settings.joint)) > 1:
        yield Notice(
            Kind.SEPARATE_COLUMNS,
            "Each block of columns has groups of its own, so a combination of values from "
            f"different blocks is not k-anonymous. {HOW_TO_MEASURE_LINKAGE}",
        )


def _dropped_strata(settings: Settings) -> Iterator[Notice]:
    """Rows that share a value share a stratum, and the groups of two columns chain them all."""
    blocks = blocks_of(settings.rules, settings.joint)
    keys = Counter(name for block in blocks for name in block[0].by if settings.drops(name))
    if names := [name for name, groupings in keys.items() if groupings > 1]:
        yield Notice(
            Kind.DROPPED_STRATA,
            f"Dropping {listed(names)} does not hide it: rows that share a released value are of "
            "one stratum, and the groups of two columns link nearly all its rows. To hide it, "
            "take it out of --by.",
        )


def _codes_in_totals(settings: Settings) -> Iterator[Notice]:
    for total, formula in settings.totals.items():
        components = {term.column for term in terms_of(formula)}
        rules = [rule for rule in settings.rules if rule.name in components]
        codes = {rule.name: [text for text in rule.keep if text != "0"] for rule in rules}
        if names := [name for name in codes if codes[name]]:
            texts = " or ".join(dict.fromkeys(text for name in names for text in codes[name]))
            yield Notice(
                Kind.MISSING_CODES,
                f"The total {total!r} counts the kept value {texts} of {listed(names)} as a "
                "number. If that is a missing code, make it null in the input.",
            )


def _unrounded_means(settings: Settings, schema: pa.Schema) -> Iterator[Notice]:
    """Few sets of round values have a given mean to 16 digits under irregular weights."""
    weighted = [rule for rule in settings.rules if rule.weight and not settings.drops(rule.weight)]
    if names := [rule.name for rule in weighted if _is_unrounded(rule, schema)]:
        yield Notice(
            Kind.UNROUNDED_MEAN,
            f"The weighted means of {listed(names)} have so many digits that, with the released "
            "weights, they can determine every member's value. Round them, as with --digits 4.",
        )


def _is_unrounded(rule: Rule, schema: pa.Schema) -> bool:
    kind = Codec.of(rule, schema.field(rule.name).type).released_type
    if is_time(kind):  # it cannot be rounded
        return False
    has_few_digits = rule.digits is not None and rule.digits <= _MOST_DIGITS
    has_few_decimals = rule.decimals is not None and rule.decimals <= _MOST_DECIMALS
    has_fine_type = kind == pa.float64() or getattr(kind, "scale", 0) > _MOST_DECIMALS
    return has_fine_type and not has_few_digits and not has_few_decimals
