"""The ways in which a setting may be written, and the one form that each is brought to."""

import datetime
import graphlib
import math
import numbers
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

from microagg_dist.errors import InputError


@dataclass(frozen=True, eq=False)
class Spelling:
    """`python` is the type that a caller may pass, as source text for signatures.py.

    `normalise` takes the setting's flag, for its errors, and the value as it was given.
    """

    python: str
    normalise: Callable[[str, Any], Any] = lambda flag, value: value


def plain(value: Any) -> Any:
    """A path as text, and a NumPy scalar as Python's own.

    NumPy's floats and times stay, as they would change their digits.
    """
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, numpy.ndarray) and not value.ndim:
        value = value[()]
    if numpy and isinstance(value, numpy.generic) and value.dtype.kind in "biuU":
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def listed(value: Any) -> list[Any]:
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    return [plain(item) for item in (value if is_list else [value])]


def _distinct(flag: str, value: Any) -> list[Any]:
    items = listed(value)
    return [item for place, item in enumerate(items) if item not in items[:place]]


def _names(flag: str, value: Any) -> list[Any]:
    """One text holds all the names, between commas. Several texts are a name each."""
    items = listed(value)
    return items[0].split(",") if len(items) == 1 and isinstance(items[0], str) else items


def _lines(flag: str, value: Any) -> list[str]:
    return sorted(set(map(str, listed(value))))


def _time_text(value: Any) -> str | None:
    """A date or a duration of Python, NumPy or pandas, with any nanoseconds."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        whole = value // datetime.timedelta(microseconds=1)
        finer = getattr(value, "nanoseconds", 0)
        return f"{whole * 1000 + finer}ns" if finer else f"{whole}us"
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind not in ("M", "m"):
        return None
    item = value.item()  # an integer, if Python's types cannot hold it
    if not isinstance(item, int):
        return _time_text(item) or str(value)
    return f"{item}ns" if value.dtype.name == "timedelta64[ns]" else str(value)


def _value_text(flag: str, value: Any) -> str:
    """One spelling per value, so that 0, 0.0 and "0" are the same setting."""
    if time := _time_text(value):
        return time
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | Decimal):
        raise InputError(f"{flag} takes a number, a date or a duration.")
    text = str(value).strip()
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    if not number.is_finite() or abs(number.adjusted()) > 400:
        raise InputError(f"{flag} takes a finite number. Null and NaN are always left alone.")
    digits = format(number, "f") if number else "0"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _amount_text(flag: str, value: Any) -> str:
    """A value, or a percentage with its sign."""
    if isinstance(value, str) and value.strip().endswith("%"):
        return _percent_text(flag, value) + "%"
    return _value_text(flag, value)


def _percent_text(flag: str, value: Any) -> str:
    """The number of a percentage, which may have been written with its sign."""
    with suppress(InputError, InvalidOperation):
        text = _value_text(
            flag, value.strip().removesuffix("%") if isinstance(value, str) else value
        )
        if Decimal("1e-12") <= Decimal(text) <= 100:
            return text
    raise InputError(f"{flag} takes a percentage above 0 and up to 100, such as 2.5%.")


def _noise_text(flag: str, value: Any) -> str:
    """The sign is needed, as 0.05 could be meant as a share. The factors depend on this text."""
    with suppress(InputError):
        text = _amount_text(flag, value)
        if text.endswith("%") and Decimal(text[:-1]) < 100:
            return text
    raise InputError(f"{flag} takes a percentage above 0 and below 100 with its sign, such as 5%.")


def _value_texts(flag: str, value: Any) -> list[str]:
    return sorted({_value_text(flag, item) for item in listed(value)})


def _size(flag: str, value: Any) -> Any:
    if not isinstance(value, str | float):
        return value
    from dask.utils import parse_bytes  # not at the top, so that --help stays quick

    try:
        if re.match(r"\s*[\d.]", str(value)):
            return parse_bytes(value)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{flag} takes a size such as 1GB or 768MiB, not {value!r}.")


def _seconds(flag: str, value: Any) -> float:
    from dask.utils import parse_timedelta

    is_text = isinstance(value, str) and re.match(r"\s*[\d.]", value)
    is_amount = isinstance(value, int | float | datetime.timedelta) and not isinstance(value, bool)
    if is_text or is_amount:
        with suppress(ValueError, KeyError, IndexError, OverflowError):
            seconds = float(parse_timedelta(value))
            if 0 <= seconds < math.inf:
                return seconds
    raise InputError(f"{flag} takes a duration such as 90s, 10m or 2h, not {value!r}.")


class Term(NamedTuple):
    is_subtracted: bool
    column: str


def terms_of(formula: str) -> list[Term]:
    """Of a sum such as A+B-C. A name that holds a sign stands in backticks."""
    found = list(re.finditer(r"\s*([-+]?)\s*(?:`([^`]+)`\s*|([^-+`]+))", formula))
    is_whole = "".join(match[0] for match in found) == formula
    terms = [Term(match[1] == "-", match[2] or match[3].strip()) for match in found]
    if not (found and is_whole and all(m[1] for m in found[1:]) and all(t.column for t in terms)):
        raise InputError(
            f"--total takes a sum of columns such as NAME=A+B-C, not {formula!r}. Put a name that "
            "holds a sign in backticks."
        )
    return terms


def _formulas(flag: str, value: Any) -> dict[str, str]:
    """One spelling of each, in an order in which a total comes after those that it uses."""
    if not isinstance(value, Mapping) or not all(isinstance(text, str) for text in value.values()):
        raise InputError('totals maps each name to its sum, such as {"total": "a+b-c"}.')
    sums = {str(name).strip(): terms_of(text) for name, text in sorted(value.items())}
    uses = {name: [term.column for term in sums[name] if term.column in sums] for name in sums}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"{flag} {error.args[1][0]} is a part of its own sum.") from None
    return {name: "".join(map(_term_text, sums[name])).removeprefix("+") for name in order}


def _term_text(term: Term) -> str:
    is_plain = not re.search(r"[-+]|^\s|\s$", term.column)
    return "+-"[term.is_subtracted] + (term.column if is_plain else f"`{term.column}`")


def _limits(flag: str, value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise InputError('limits maps each measure to its limit, such as {"share_linked": "10%"}.')
    return {str(name).strip(): _limit(flag, name, plain(one)) for name, one in value.items()}


def _limit(flag: str, name: str, value: Any) -> float:
    """A bare 10 is refused: as a fraction it would allow anything, and a percentage was meant."""
    text = str(value).strip()
    with suppress(InvalidOperation):
        share = Decimal(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= share <= 1:
            return float(share)
    raise InputError(f"{flag} {name} takes a value from 0 to 100%, written as 10% or as 0.1.")


LIMITS = Spelling("Mapping[str, str | float]", _limits)


def _conditions(flag: str, value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError('where maps each column to its value, such as {"month": "2026-01"}.')
    return {str(name): _condition_text(plain(value[name])) for name in sorted(value, key=str)}


def _condition_text(value: Any) -> str:
    """Text stays as it is, for 01 and 1 can be different codes."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if not (_time_text(value) or isinstance(value, numbers.Real | Decimal)):
        raise InputError("where takes one text, number, date or truth value for each column.")
    return _value_text("--where", value)


CONDITIONS = Spelling("Mapping[str, Value]", _conditions)
FORMULAS = Spelling("Mapping[str, str]", _formulas)
COLUMNS = Spelling("Columns")
PATH = Spelling("Path")  # in a job file, --var fills its {NAME}s
SIZE = Spelling("str | float", _size)
DURATION = Spelling("str | float | timedelta", _seconds)
TEXTS = Spelling("str | Iterable[str]", _distinct)
NAMES = Spelling("str | Iterable[str]", _names)
LINES = Spelling("int | str | Iterable[int | str]", _lines)
VALUE = Spelling("Value", _value_text)
AMOUNT = Spelling("Value", _amount_text)
PERCENT = Spelling("float | str", _percent_text)
NOISE = Spelling("str", _noise_text)
VALUES = Spelling("Value | Iterable[Value]", _value_texts)
STORAGE_OPTIONS = Spelling("dict[str, Any]")  # on the command line, the values may be JSON
TEXT_PAIRS = Spelling("Mapping[str, object]")
