"""A board's limits, held against a job's measures and warnings."""

import difflib
from collections.abc import Collection, Iterator, Mapping
from typing import TypeVar

import msgspec

from microagg_dist.errors import InputError, checking_settings
from microagg_dist.measures.table import MEASURES, told_apart
from microagg_dist.notices import Kind
from microagg_dist.results import Limit, Summary
from microagg_dist.settings.declarations import Settings

_Summary = TypeVar("_Summary", bound=Summary)


@checking_settings()
def check_limits(settings: Settings) -> None:
    """Raise InputError for a limit or an allowed warning that could never apply."""
    for name in settings.limited_measures:
        _refuse_unknown("measure", name, MEASURES)
    for column, limits in settings.column_limits.items():
        for name in limits:
            if MEASURES[name].of == "table":
                raise InputError(
                    f"{name} is a measure of the whole table, so column {column!r} cannot have a "
                    "limit of its own on it. Give it among the job's limits."
                )
    if "mean_shift" in settings.limited_measures and not settings.compare_by:
        raise InputError(
            "mean_shift is measured in subgroups. Name their column with --compare-by."
        )
    for code in settings.allow:
        _refuse_unknown("warning with the code", code, [kind.name.lower() for kind in Kind])


def _refuse_unknown(what: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."
        raise InputError(f"There is no {what} {name!r}. {hint}")


def limits_on(settings: Settings, table: object, columns: Mapping[str, object]) -> list[Limit]:
    """Each limit beside its figure. `table` and each of `columns` have the measures as fields."""
    found = [
        _held_against(name, limit, table, None)
        for name, limit in settings.limits.items()
        if MEASURES[name].of == "table"
    ]
    for column, figures in columns.items():
        own = settings.limits | settings.column_limits.get(column, {})
        found += [
            _held_against(name, limit, figures, column)
            for name, limit in own.items()
            if MEASURES[name].of == "column"
        ]
    return found


def _held_against(name: str, limit: float, figures: object, column: str | None) -> Limit:
    value = MEASURES[name].value(figures)
    holds = value is not None and value <= limit
    return Limit(measure=name, column=column, limit=limit, value=value, holds=holds)


def judged(settings: Settings, summary: _Summary) -> _Summary:
    """The summary with its `limits` and `broken_limits`. A dry run has only warnings to judge."""
    limits = [] if summary.dry_run else limits_on(settings, summary, summary.columns)
    broken = [_sentence(limit) for limit in limits if not limit.holds]
    broken += _stopping_warnings(settings, summary)
    return msgspec.structs.replace(summary, limits=limits, broken_limits=broken)


def _sentence(limit: Limit) -> str:
    what = f"{limit.measure} of {limit.column!r}" if limit.column else limit.measure
    if limit.value is None:
        return f"{what} has a limit, but cannot be measured on this input."
    value, bound = told_apart(limit.value, limit.limit)
    return f"{what} is {value}, above its limit of {bound}."


def _stopping_warnings(settings: Settings, summary: Summary) -> Iterator[str]:
    if settings.strict:
        for code in dict.fromkeys(summary.warning_codes):
            if code not in settings.allow:
                yield f"--strict stops at the warning {code}."
