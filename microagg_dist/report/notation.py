"""How figures are written: numbers, shares, and values of a column as numbers or as times."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import Codec, is_time

NOTHING = "–"
_DAY = 86_400
_SPANS = {"d": _DAY, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Notation(NamedTuple):
    """Of one column's values, which come in the solver's unit."""

    kind: Literal["number", "date", "timestamp", "duration"]
    units: float  # in one of the column's own, or in a second
    round_steps: tuple[float, ...]
    digits: int = 6
    in_utc: bool = False

    @property
    def has_zero(self) -> bool:
        """Whether ratios of values mean anything."""
        return self.kind in ("number", "duration")

    def value(self, value: float, step: float = 0.0) -> str:
        """`step` is the distance to the next tick of an axis, which needs no finer detail."""
        if self.has_zero:
            return self.span(value, self.digits + 2 * bool(step), step)
        seconds = value / self.units
        grain = step / self.units
        if abs(seconds) > 9e12:  # beyond the calendar's 64-bit microseconds
            return f"{number(seconds / _DAY)} d from 1970"
        unit: Literal["D", "m", "s", "us"] = "us" if (grain or self.digits < 13) < 1 else "s"
        if self.kind == "date" or (grain and not grain % _DAY):
            unit = "D"
            seconds = seconds + _DAY / 2
        elif grain and not grain % 60:
            unit = "m"
        instant = np.datetime64(round(seconds * 1e6), "us")
        return str(np.datetime_as_string(instant, unit)).replace("T", " ")

    def span(self, length: float, digits: int = 6, step: float = 0.0) -> str:
        """A distance between two values. A time is in the unit that suits it, or its `step`."""
        own = length / self.units
        if self.kind == "number":
            return number(own, digits)
        seconds = abs(step or length) / self.units
        name = next((name for name, size in _SPANS.items() if seconds >= size), "s")
        return f"{number(own / _SPANS[name], digits)} {name}"

    def variance(self, deviation: float) -> str:
        return number(Decimal(deviation / self.units) ** 2, 5)  # as a float it can vanish


def notation_of(codec: Codec, quantiles: Sequence[float] = ()) -> Notation:
    """With enough digits to tell the quantiles apart."""
    kind = codec.type
    digits = 6
    if quantiles and (spread := quantiles[-1] - quantiles[0]) > 0:
        magnitude = max(-quantiles[0], quantiles[-1])
        digits = min(max(4 + math.floor(math.log10(magnitude / spread)), 6), 15)
    if not is_time(kind):
        return Notation("number", codec.units, (0.0 if codec.is_float else 1.0,), digits)
    if pa.types.is_date(kind):
        day = 1.0 if pa.types.is_date32(kind) else 1e3 * _DAY
        return Notation("date", day / _DAY, (day,), digits)
    second = _TICKS[kind.unit]
    steps = (1.0, *(second * seconds for seconds in (1, 60, 3600, 6 * 3600, _DAY)))
    if pa.types.is_duration(kind):
        return Notation("duration", second, steps, digits)
    return Notation("timestamp", second, steps, digits, in_utc=kind.tz is not None)


def number(value: float | Decimal | None, digits: int = 4) -> str:
    """At most `digits` significant digits, with an exponent only where zeros would be many."""
    if value is None or not Decimal(value).is_finite():
        return NOTHING
    rounded = Decimal(f"{value:.{digits - 1}e}").normalize() if value else Decimal(0)
    is_plain = -6 <= rounded.adjusted() < max(digits + 1, 9)
    text = f"{rounded:,f}" if is_plain else f"{rounded:e}".replace("+", "")
    return text.replace("-", "−")


def percent(share: float | None, digits: int = 3) -> str:
    """Never rounds up to 100%, which would say that nothing is left."""
    if share is None or not math.isfinite(share):
        return NOTHING
    text = number(100 * share, digits)
    return ">99.9%" if text == "100" and share < 1 - 1e-12 else f"{text}%"


def change(before: float | None, after: float | None) -> str:
    if not before or after is None:
        return NOTHING
    share = (after - before) / abs(before)
    if abs(share) < 5e-5:
        return "0.00%"
    text = f"{100 * share:+,.2f}".replace("-", "−") if abs(share) < 100 else number(100 * share)
    return f"{text}%"


def printable(text: str) -> str:
    """Control characters, and those that turn the writing direction, are shown as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
