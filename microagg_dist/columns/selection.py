"""Which values `--keep`, `--above` and `--below` leave alone, compared in the column's own type."""

import datetime
import math
import re
import zoneinfo
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags
from microagg_dist.columns.codec import Codec, is_time
from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import Rule

_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9}
_NANOSECONDS |= {"h": 3600 * 10**9, "d": 86400 * 10**9}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Selection:
    """A rule's values as numbers that compare exactly with `Codec.exact`."""

    def __init__(self, rule: Rule, codec: Codec) -> None:
        self._is_float = codec.is_float
        self._keep = [_parse(codec, "--keep", text) for text in rule.keep]
        ends = {"--below": rule.below, "--above": rule.above}
        by_rank = {flag: text for flag, text in ends.items() if text and text.endswith("%")}
        low, high = (
            None if text is None or flag in by_rank else _parse(codec, flag, text)
            for flag, text in ends.items()
        )
        unit = _unit(codec)
        self.kept_floats = [_float(value * unit) for value in self._keep]
        below, above = (Fraction(by_rank.get(flag, "0%")[:-1]) / 100 for flag in ends)
        # Where a tail is by rank, all the values are sorted, and both tails are found afterwards.
        # Each is then its share of the stratum (a Fraction), or the value that it lies beyond.
        self.by_rank = bool(by_rank)
        self.ranks: tuple[Fraction | float, Fraction | float] = (
            below or (-math.inf if low is None else _float(low * unit)),
            1 - above if above else math.inf if high is None else _float(high * unit),
        )
        self._below, self._above = (None, None) if by_rank else (low, high)
        self.has_tail = rule.has_tail and not by_rank
        self.has_two_tails = self._above is not None and self._below is not None
        overlap_by_value = low is not None and high is not None and low > high
        overlap_by_rank = below > above > 0
        if overlap_by_value or overlap_by_rank:
            raise InputError(
                f"For column {rule.name!r}, --below is greater than --above, so the tails "
                "overlap. They name the two ends to protect, not a band between them."
            )

    def kept(self, exact: NDArray[Any]) -> list[Flags]:
        """For each kept value, the rows that hold it."""
        return [
            self._widen(exact) == (value if self._is_float else int(value))
            if self._is_float or value == int(value)
            else np.zeros(len(exact), bool)
            for value in self._keep
        ]

    def tails(self, exact: NDArray[Any]) -> tuple[Flags, Flags]:
        """The rows in the lower tail, and those in the upper."""
        exact = self._widen(exact)
        low = self._below
        high = self._above
        lower = upper = np.zeros(len(exact), bool)
        if low is not None:
            lower = exact < (low if self._is_float else math.ceil(low))
        if high is not None:
            upper = exact > (high if self._is_float else math.floor(high))
        return lower, upper

    def _widen(self, exact: NDArray[Any]) -> NDArray[Any]:
        return exact.astype(np.float64, copy=False) if self._is_float else exact


def value_in(codec: Codec, flag: str, text: str) -> float:
    """A setting's value in the solver's unit."""
    return _float(_parse(codec, flag, text) * _unit(codec))


def _parse(codec: Codec, flag: str, text: str) -> Fraction | float:
    try:
        return _stored_number(text, codec.type)
    except (ValueError, ZeroDivisionError, zoneinfo.ZoneInfoNotFoundError):
        raise InputError(
            f"{flag} {text!r} is not a value of column {codec.name!r}, whose type is "
            f"{codec.type}. {_example(codec.type)}"
        ) from None


def _unit(codec: Codec) -> Fraction:
    """From a stored number to the solver's, where a decimal can have fewer places."""
    return Fraction(codec.units) / Fraction(10) ** int(getattr(codec.type, "scale", 0))


def _float(number: Fraction | float) -> float:
    return float(min(max(number, -1e200), 1e200))


def tick_nanoseconds(kind: pa.DataType) -> int:
    """The unit that a date, timestamp or duration is stored in."""
    return _NANOSECONDS[getattr(kind, "unit", "d" if pa.types.is_date32(kind) else "ms")]


def _stored_number(text: str, kind: pa.DataType) -> Fraction | float:
    if pa.types.is_floating(kind):
        number = float(text)
        with np.errstate(over="ignore"):
            narrowed = float(np.dtype(f"f{kind.byte_width}").type(number))
        return narrowed if math.isfinite(narrowed) else number
    if pa.types.is_decimal(kind):
        return Fraction(text) * Fraction(10) ** int(kind.scale)
    if pa.types.is_integer(kind):
        return Fraction(text)
    tick = tick_nanoseconds(kind)
    if pa.types.is_duration(kind):
        match = re.fullmatch(r"(-?[\d.]+) ?(ns|us|ms|s|min|h|d)|0", text)
        if not match:
            raise ValueError
        return Fraction(match[1]) * _NANOSECONDS[match[2]] / tick if match[1] else Fraction(0)
    return Fraction(_since_epoch(text, getattr(kind, "tz", None)), tick)


def _since_epoch(text: str, zone: str | None) -> int:
    """Nanoseconds. A time without an offset is in the column's zone."""
    moment = datetime.datetime.fromisoformat(text)
    if moment.tzinfo is None and zone and zone[0] in "+-":
        moment = datetime.datetime.fromisoformat(moment.isoformat() + zone)
    elif moment.tzinfo is None:
        moment = moment.replace(tzinfo=zoneinfo.ZoneInfo(zone) if zone else datetime.UTC)
    elif zone is None:
        raise ValueError
    finer = re.search(r"\.\d{6}(\d{1,3})", text)
    nanoseconds = int(finer[1].ljust(3, "0")) if finer else 0
    return (moment - _EPOCH) // datetime.timedelta(microseconds=1) * 1000 + nanoseconds


def _example(kind: pa.DataType) -> str:
    if pa.types.is_duration(kind):
        return "Write it like 90s, 15min, 8h or 30d."
    if pa.types.is_temporal(kind):
        return "Write it like 2026-03-31 or 2026-03-31T12:00:00."
    return "Write it like -1234.5."


def spread_in(codec: Codec, text: str) -> float:
    """A `--min-spread` that is no percentage, in the solver's unit."""
    with suppress(ValueError, OverflowError, ZeroDivisionError):
        if is_time(codec.type):
            spread = _stored_number(text, pa.duration("ns")) / tick_nanoseconds(codec.type)
        else:
            spread = Fraction(text) * Fraction(codec.units)
        if 1e-290 < spread < 1e290:
            return float(spread)
    example = "90s, 8h or 30d" if is_time(codec.type) else "500, or 10% for a percentage"
    raise InputError(
        f"--min-spread {text!r} is not a positive difference between two values of column "
        f"{codec.name!r}, whose type is {codec.type}. Write it like {example}."
    )
