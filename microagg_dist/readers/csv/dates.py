"""Dates and timestamps as people spell them: which layout a cell has, and its value.

A reading of a date is its layout, a pattern that both Python and Arrow understand. What else a
column's dates show is noted as traits.
"""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import Flags, from_numpy, integers, texts
from microagg_dist.errors import InputError
from microagg_dist.readers.csv.lines import Integers
from microagg_dist.readers.csv.numbers import try_cast

YEAR_FIRST = "year-month-day"
DAY_FIRST = "day-month-year"
MONTH_FIRST = "month-day-year"

_YEAR = r"(?P<year>\d{4})"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)"
_NAME = r"(?P<name>[A-Za-zÀ-ÿ]{3,10})\.?"
_HOUR = r"(?P<hour>\d\d?)"
_FRACTION = r"(?P<fraction>\d{1,9})"
_HALF = r"(?P<half>[AaPp])\.?[Mm]\.?"
_ZONE = r"(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)"
_TIME = (
    rf"(?:(?:T|:|,? +){_HOUR}:(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]{_FRACTION})?)?"
    f"(?:[ \xa0\u202f]?{_HALF})?(?: ?{_ZONE})?)?"
)
_BETWEEN = r"(?:[-/]|\. ?)"
_WEEKDAY = r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? )?"
_ORDINAL = "(?:st|nd|rd|th)?"

_LAYOUTS = {
    YEAR_FIRST: f"{_YEAR}{_BETWEEN}{_MONTH}{_BETWEEN}{_DAY}{_TIME}",
    DAY_FIRST: f"{_DAY}{_BETWEEN}{_MONTH}{_BETWEEN}{_YEAR}{_TIME}",
    MONTH_FIRST: f"{_MONTH}{_BETWEEN}{_DAY}{_BETWEEN}{_YEAR}{_TIME}",
    "day-name-year": rf"{_WEEKDAY}{_DAY}{_ORDINAL}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}{_TIME}",
    "name-day-year": f"{_WEEKDAY}{_NAME}[-/ ]{_DAY}{_ORDINAL}(?:[-/,]|,? ){_YEAR}{_TIME}",
}
_DIRECTIVES = {
    "%Y": _YEAR,
    "%y": r"(?P<short_year>\d\d)",
    "%m": _MONTH,
    "%b": _NAME,
    "%B": _NAME,
    "%d": _DAY,
    "%H": _HOUR,
    "%I": _HOUR,
    "%M": r"(?P<minute>\d\d)",
    "%S": r"(?P<second>\d\d)",
    "%f": _FRACTION,
    "%p": _HALF,
    "%z": _ZONE,
    "%a": "[A-Za-z]+",
    "%A": "[A-Za-z]+",
    "%%": "%",
}

SPELLED = "spelled"  # some date is text, and not a typed cell
TIME = "time"
ZONED, LOCAL = "zoned", "local"
NANOSECONDS = "nanoseconds"
FAR = "far"  # beyond the years that nanoseconds reach
ORDERED = "ordered"  # day and month differ, so their order matters
UNDOTTED = "undotted"
IRREGULAR = "irregular"  # not the ISO 8601 that Arrow parses by itself

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[-+]\d\d:\d\d)?)?")
_MONTHS = (
    "jan january januar jän jänner janv janvier ene enero januari gen gennaio",
    "feb february februar févr février febrero februari febbraio",
    "mar march mär märz mrz mars marzo maart mrt",
    "apr april avr avril abr abril aprile",
    "may mai mayo mei mag maggio",
    "jun june juni juin junio giu giugno",
    "jul july juli juil juillet julio lug luglio",
    "aug august août ago agosto augustus",
    "sep sept september septembre septiembre set settembre",
    "oct october okt oktober octobre octubre ott ottobre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre dicembre",
)
_MONTH_OF = {name: month for month, names in enumerate(_MONTHS, 1) for name in names.split()}
_DAY_MICROS = 86_400_000_000
_NANOSECOND_REACH = 2**63 // 1000 - 1


class _Instants(NamedTuple):
    is_valid: Flags
    micros: Integers
    nanos: Integers  # beyond the microsecond
    order_matters: bool


def possible_layouts(date_format: str | None) -> list[str]:
    """A given format comes first, and rules out the contrary order of day and month."""
    if date_format is None:
        return list(_LAYOUTS)
    day, month = date_format.find("%d"), date_format.find("%m")
    contrary = MONTH_FIRST if day < month else DAY_FIRST
    says_order = min(day, month) >= 0 and not date_format.startswith(("%Y", "%y"))
    return [date_format, *(name for name in _LAYOUTS if not says_order or name != contrary)]


@cache
def _layout_pattern(layout: str) -> re.Pattern[str]:
    return re.compile(f"^(?:{_LAYOUTS.get(layout) or pattern_of(layout)})$", re.ASCII)


def pattern_of(date_format: str) -> str:
    """The pattern of a strptime format. One without a time of day may be followed by one."""
    spelled_out = date_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    parts = re.findall("%.?|[^%]", spelled_out, re.DOTALL)
    pattern = "".join(_DIRECTIVES.get(part) or re.escape(part) for part in parts)
    if re.search("%[YymdH]%[YymdH]", spelled_out):
        pattern = pattern.replace(r"\d\d?)", r"\d\d)")  # nothing else says where a field ends
    groups = re.findall(r"\?P<(\w+)>", pattern)
    is_valid = (
        all(part in _DIRECTIVES for part in parts if part.startswith("%"))
        and len(groups) == len(set(groups))
        and ("year" in groups) != ("short_year" in groups)
        and ("month" in groups) != ("name" in groups)
        and ("%I" in parts) == ("%p" in parts)
        and ("hour" in groups or not {"minute", "second", "fraction", "zone"} & set(groups))
    )
    if not is_valid:
        raise InputError(
            "--date-format takes a pattern with a year and a month, such as %d/%m/%Y. It knows "
            f"{' '.join(_DIRECTIVES)}, each once, and %I only with %p."
        )
    return pattern if "hour" in groups else pattern + _TIME


def date_traits(shape: str, layout: str) -> set[str] | None:
    """What a cell of this shape shows in this layout; None if it does not have the layout."""
    found = _layout_pattern(layout).fullmatch(shape)
    if found is None:
        return None
    parts = found.groupdict()
    shown = {
        SPELLED: True,
        TIME: parts.get("hour"),
        ZONED if parts.get("zone") else LOCAL: True,
        UNDOTTED: "." not in shape[:3],
        IRREGULAR: layout != YEAR_FIRST or not _ISO.fullmatch(shape),
    }
    return {trait for trait, applies in shown.items() if applies}


def check_dates(cells: pa.Array, layout: str, traits: set[str]) -> tuple[int | None, set[str]]:
    """The first of these well-shaped cells that is no date in the calendar, and more traits."""
    if IRREGULAR not in traits:
        values = try_cast(cells, pa.timestamp("us", "UTC" if ZONED in traits else None))
        if values is not None:
            return None, _reach(integers(values.drop_null()))
    coded = cells.dictionary_encode()
    instants = _instants(coded.dictionary, layout)
    if not instants.is_valid.all():
        is_invalid = from_numpy(~instants.is_valid).take(coded.indices)
        return pc.indices_nonzero(is_invalid)[0].as_py(), set()
    shown = {NANOSECONDS: instants.nanos.any(), ORDERED: instants.order_matters}
    return None, _reach(instants.micros) | {trait for trait, applies in shown.items() if applies}


def parse_dates(
    cells: pa.Array, layout: str, traits: frozenset[str], kind: pa.DataType
) -> pa.Array | None:
    """The values; None if a cell is not as the traits say."""
    if IRREGULAR not in traits and (values := try_cast(cells, kind)) is not None:
        return values
    coded = cells.dictionary_encode()
    if not len(coded.dictionary):
        return pa.nulls(len(cells), kind)
    instants = _instants(coded.dictionary, layout)
    if not instants.is_valid.all():
        return None
    if kind == pa.date32():
        distinct = from_numpy((instants.micros // _DAY_MICROS).astype(np.int32))
    elif kind.unit == "ns":
        distinct = from_numpy(instants.micros * 1000 + instants.nanos)
    else:
        distinct = from_numpy(instants.micros)
    return distinct.view(kind).take(coded.indices)


def _reach(micros: Integers) -> set[str]:
    return {FAR} if (np.abs(micros) > _NANOSECOND_REACH).any() else set()


class _Fields:
    """The named parts of cells without nulls. A part that is absent is empty."""

    def __init__(self, cells: pa.Array, layout: str) -> None:
        found = pc.extract_regex(cells, _layout_pattern(layout).pattern)
        self.matches = integers(found.is_valid()).astype(np.bool_)
        self._empty = texts([""])[0]
        self._parts = dict(zip(found.type.names, found.flatten(), strict=True))

    def __contains__(self, name: str) -> bool:
        return name in self._parts

    def number(self, name: str, right_width: int = 0) -> Integers:
        if name not in self:
            return np.zeros(len(self.matches), np.int64)
        digits = pc.coalesce(self._parts[name], self._empty)
        return integers(pc.ascii_rpad(digits, max(right_width, 1), "0"))

    def words(self, name: str) -> tuple[list[str], Integers]:
        """The distinct spellings in lower case, and which of them each cell has."""
        if name not in self:
            return [""], self.number(name)
        coded = pc.coalesce(self._parts[name], self._empty).dictionary_encode()
        return [word.lower() for word in coded.dictionary.to_pylist()], integers(coded.indices)


def _instants(cells: pa.Array, layout: str) -> _Instants:
    fields = _Fields(cells, layout)
    year = fields.number("year")
    month = fields.number("month")
    day = fields.number("day") + ("day" not in fields)
    if "short_year" in fields:
        year = (fields.number("short_year") + 31) % 100 + 1969  # as strptime has it
    if "name" in fields:
        names, which = fields.words("name")
        month = np.array([_MONTH_OF.get(name, 0) for name in names])[which]
    months = (year - 1970) * 12 + month - 1
    days = _first_day(months) + day - 1
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (days < _first_day(months + 1))
    is_time, seconds = _time_of_day(fields)
    micros, nanos = np.divmod(fields.number("fraction", 9), 1000)
    micros += days * _DAY_MICROS + seconds * 1_000_000
    return _Instants(fields.matches & is_date & is_time, micros, nanos, bool((day != month).any()))


def _first_day(months: Integers) -> Integers:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _time_of_day(fields: _Fields) -> tuple[Flags, Integers]:
    """Which times are valid, and their seconds since midnight in UTC."""
    hour, minute, second = (fields.number(name) for name in ("hour", "minute", "second"))
    halves, which = fields.words("half")
    half = np.array([{"a": 0, "p": 12}.get(word, -1) for word in halves])[which]
    zones, which = fields.words("zone")
    offset = np.array([_offset_minutes(zone) for zone in zones])[which]
    is_valid = (hour <= np.where(half < 0, 23, 12)) & (minute < 60) & (second < 60)
    hour = np.where(half < 0, hour, hour % 12 + half)
    return is_valid & (np.abs(offset) < 24 * 60), (hour * 60 + minute - offset) * 60 + second


def _offset_minutes(zone: str) -> int:
    if not zone.startswith(("+", "-")):
        return 0
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return int(f"{zone[0]}1") * (int(digits[:2]) * 60 + int(digits[2:]))
