"""Chooses the one type of each column that fits all its cells in all files.

Where two readings fit and give different values, nothing is guessed about a protected column or a
weight. Any other column follows the file's other columns, or else stays text.
"""

from collections.abc import Sequence
from typing import NamedTuple

from microagg_dist.errors import InputError
from microagg_dist.readers.csv import dates, numbers
from microagg_dist.readers.csv.blocks import NO_SEPARATOR
from microagg_dist.readers.csv.column_types import ColumnProfile, ColumnReading, Kind, family_of
from microagg_dist.readers.csv.numbers import MARKS
from microagg_dist.readers.csv.options import Roles
from microagg_dist.readers.csv.typed_cells import BOOLEAN, DATE, DURATION, TIME
from microagg_dist.settings.declarations import CsvOptions

_Readings = dict[str, set[str]]
_ORDERS = (dates.DAY_FIRST, dates.MONTH_FIRST)
# Amounts in these are written with a decimal point, and never with a comma before three decimals.
_POINT_CURRENCIES = frozenset(("$", "US$", "USD", "£", "GBP", "¥", "JPY", "₹", "INR"))


def proven_styles(columns: Sequence[ColumnProfile]) -> frozenset[str]:
    """The decimal marks, and the orders of day and month, that some column is sure of."""
    proven = set()
    for column in columns:
        for style, traits in column.readings.items():
            is_shown = numbers.MARKED in traits or dates.UNDOTTED in traits
            if is_shown and len(column.readings) == 1 and numbers.CODE not in traits:
                proven.add(style)
    return frozenset(proven)


class Occurrence(NamedTuple):
    """A column in one file."""

    label: str
    separator: str
    proven: frozenset[str]  # the file's `proven_styles`
    column: ColumnProfile


class _UnreadableError(Exception):
    """The column cannot be read as values. The text says why, for where it must be."""


class _AmbiguousError(Exception):
    """Two readings fit the column and give different values."""


def choose(
    found: Sequence[Occurrence], options: CsvOptions, roles: Roles
) -> tuple[list[ColumnReading], str | None]:
    """The reading of the column in each of its files, all of one type, and perhaps a warning."""
    name = found[0].column.name
    is_needed = roles.needs_values(name)
    if name in options.text:
        return _all_as("verbatim", found), None
    if not any(one.column.has_values or one.column.text_line for one in found):
        return _all_as("float" if is_needed else "text", found), None
    try:
        return _as_values(found, options, is_needed), None
    except (_UnreadableError, _AmbiguousError) as error:
        problem = str(error)
        is_ambiguous = isinstance(error, _AmbiguousError)
    if is_needed:
        raise InputError(problem)
    warning = None
    if is_ambiguous:
        warning = f"{problem} Without that it stays text, which --text {name!r} confirms."
    elif any(one.column.has_typed_cells for one in found):
        warning = (
            f"Column {name!r} has cells of several types, so all are released as text, which "
            f"--text {name!r} confirms."
        )
    return _all_as("text", found), None if roles.drops(name) else warning


def _all_as(kind: Kind, found: Sequence[Occurrence]) -> list[ColumnReading]:
    return [
        ColumnReading(
            name=column.name,
            position=column.position,
            kind=kind,
            missing=tuple(sorted(column.missing)) if kind == "float" else (),
        )
        for *_, column in found
    ]


def _as_values(
    found: Sequence[Occurrence], options: CsvOptions, is_needed: bool
) -> list[ColumnReading]:
    # Files with another separator come from another writer, and say nothing about each other.
    def writer(one: Occurrence) -> str:
        return one.label if options.mixed_files else one.separator

    groups: dict[str, list[Occurrence]] = {}
    for one in found:
        if one.column.has_values or one.column.text_line:
            groups.setdefault(writer(one), []).append(one)
    shared = {key: _shared_readings(group) for key, group in groups.items()}
    if not is_needed and any(map(_has_codes, shared.values())):
        shared = {key: _without_numbers(readings) for key, readings in shared.items()}
    if not all(shared.values()):
        raise _UnreadableError
    styles = {key: _style(shared[key], groups[key], options, is_needed) for key in groups}
    traits = set().union(*(shared[key][style] for key, style in styles.items()))
    firsts = [group[0] for group in groups.values()]
    families = [family_of(style) for style in styles.values()]
    for one, family in zip(firsts, families, strict=True):
        if family != families[0]:
            raise _disagreement(firsts[0], one)
    kind = _kind(families[0], traits, is_needed, _place(firsts[0]), options)
    usual = next(iter(styles.values()))

    def reading_of(one: Occurrence) -> ColumnReading:
        style = styles.get(writer(one), usual)
        return ColumnReading(
            name=one.column.name,
            position=one.column.position,
            kind=kind,
            style=style,
            traits=frozenset(one.column.readings.get(style, ())),
            missing=tuple(sorted(one.column.missing)),
            unit="ns" if dates.NANOSECONDS in traits else "us",
            zone="UTC" if dates.ZONED in traits else None,
        )

    return list(map(reading_of, found))


def _has_codes(readings: _Readings) -> bool:
    return any(numbers.CODE in readings.get(mark, ()) for mark in MARKS)


def _without_numbers(readings: _Readings) -> _Readings:
    return {style: traits for style, traits in readings.items() if style not in MARKS}


def _shared_readings(group: list[Occurrence]) -> _Readings:
    shared = dict(group[0].column.readings)
    narrowed_by = group[0]
    for one in group:
        own = one.column.readings
        left = {style: traits | own[style] for style, traits in shared.items() if style in own}
        if not left:
            raise _disagreement(narrowed_by, one)
        if len(left) < len(shared):
            narrowed_by = one
        shared = left
    return shared


def _disagreement(first: Occurrence, second: Occurrence) -> _UnreadableError:
    families = [set(map(family_of, one.column.readings)) for one in (first, second)]
    advice = "Give --mixed-files to read each file in its own way."
    if families[0].isdisjoint(families[1]):
        advice = "One has numbers and the other dates. Give --date-format, or release them apart."
    return _UnreadableError(
        f"Column {first.column.name!r} is spelled one way in {first.label} and another in "
        f"{second.label}. {advice}"
    )


def _place(one: Occurrence) -> str:
    return f"{one.label}, column {one.column.name!r}"


def _style(
    readings: _Readings, group: list[Occurrence], options: CsvOptions, is_needed: bool
) -> str:
    if options.date_format is not None and options.date_format in readings:
        return options.date_format
    proven = frozenset().union(*(one.proven for one in group))
    if all(mark in readings for mark in MARKS):
        is_marked = numbers.MARKED in readings["."]
        if not is_marked or _is_point(readings["."], group[0].separator, proven):
            return "."
        if not is_needed and len(marks := proven.intersection(MARKS)) == 1:
            return min(marks)
        marked = next(one for one in group if numbers.MARKED in one.column.readings["."])
        raise _AmbiguousError(
            f"{_place(marked)}: a comma or point before three digits may mark decimals or "
            "thousands, and nothing in the column settles it. Give --decimal-mark '.' or "
            "--decimal-mark ','."
        )
    if all(order in readings for order in _ORDERS):
        # With points between the parts, every country puts the day first.
        if not {dates.ORDERED, dates.UNDOTTED} <= readings[dates.DAY_FIRST]:
            return dates.DAY_FIRST
        if not is_needed and len(orders := proven.intersection(_ORDERS)) == 1:
            return min(orders)
        raise _AmbiguousError(
            f"{_place(group[0])}: the dates may have the day or the month first, and nothing "
            "in the column settles it. Give --date-format, such as %d/%m/%Y or %m/%d/%Y."
        )
    return next(iter(readings))


def _is_point(traits: set[str], separator: str, proven: frozenset[str]) -> bool:
    """Whether numbers like 1.234 or $1,234 are from a writer that plainly uses a decimal point."""
    if "," in proven or separator == ";":
        return False
    currencies = numbers.details(traits, numbers.CURRENCY)
    if numbers.details(traits, numbers.THOUSANDS):
        return bool(currencies) and _POINT_CURRENCIES.issuperset(currencies)
    return not currencies and (separator in (",", NO_SEPARATOR) or "." in proven)


def _kind(family: str, traits: set[str], is_needed: bool, place: str, options: CsvOptions) -> Kind:
    if family == BOOLEAN:
        return "boolean"
    if family == TIME:
        return "time"
    if family == DURATION:
        return "duration"
    if family == DATE:
        return _date_kind(traits, place, options)
    if numbers.has_doubtful_minus(traits):
        raise _UnreadableError(
            f"{place}: a number ends in a minus, which may make it negative, or be a code for "
            '"or less". Write the minus first or leave it off in the file, or give the cell\'s '
            "text to --also-missing to read it as missing."
        )
    if len(numbers.details(traits, numbers.CURRENCY)) > 1 and options.currency != numbers.ANY:
        raise _UnreadableError(
            f"{place}: the amounts are in several currencies. If the signs all mean the same, "
            "give --currency any."
        )
    if not traits & {numbers.FRACTION, numbers.HUGE}:
        return "integer"
    if numbers.QUOTED in traits and numbers.is_unevenly_padded(traits):
        raise _UnreadableError  # they are codes
    if not is_needed and traits & {numbers.LONG, numbers.INEXACT}:
        raise _UnreadableError
    return "float"


def _date_kind(traits: set[str], place: str, options: CsvOptions) -> Kind:
    if {dates.ZONED, dates.LOCAL} <= traits and not options.assume_utc:
        raise _UnreadableError(
            f"{place}: only some of the times have a time zone. Give --assume-utc if the others "
            "are in UTC."
        )
    if {dates.NANOSECONDS, dates.FAR} <= traits:
        raise _UnreadableError(
            f"{place}: nanoseconds reach only from 1678 to 2261. If a time beyond that stands "
            "for none, give it to --also-missing."
        )
    return "timestamp" if dates.TIME in traits else "date"
