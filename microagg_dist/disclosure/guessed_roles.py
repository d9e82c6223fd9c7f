"""Guesses what a column is for, from its name, its type and a sample of its values.

A category is the only guess that gets a column published as it is, apart from a weight. So a
column of numbers is an amount unless something speaks against that.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import is_number, is_time
from microagg_dist.compiled.kernels import Floats
from microagg_dist.disclosure.missing_codes import labelled_codes, likely_codes
from microagg_dist.results import Role

_FEW_VALUES = 30
_MOST_PERIODS = 400
_MOST_TEXTS = 2000
_SMALL_NUMBER = 130  # above any age
_SERIAL_DIGITS = 7
_LEAST_ROWS = 20  # below which different values say nothing

# These match the words of a name in lower case, with a blank between them.
_IDENTIFIER = re.compile(
    r"\b(id|ssn|key|serial|passport|iban|phone|mobile|tel|account|index)\b"
    r"|(?<![au])(?<!val)(?<!cov)(?<!gr)id\b|\b[ug]uid\b"
)
_PERSONAL_TEXT = re.compile(r"name\b|\b(e?mail|address|street|comments?|notes?|remarks?)\b")
_WEIGHT = re.compile(r"weights?\b|wg?t\d*\b|\b(w|gewicht|poids|peso)\b")
_BODY_WEIGHT = re.compile(r"body|birth|\b(kg|lbs?|g|grams?|net|gross)\b")
_CODE = re.compile(r"code|\b(zip|fips|year|month|day|region|state|county|sector|nace|naics|isco)\b")
_AMOUNT = re.compile(
    r"income|wage|salar|earning|revenue|amount|turnover|profit|wealth|price|cost|expend|saving"
    r"|\b(pay|tax|rent|sales|debt|loan|value)\b"
)


class Guess(NamedTuple):
    role: Role | None
    reason: str


def guess_role(field: pa.Field, values: Floats, rows: int, is_folder_key: bool) -> Guess:
    """`values` are a sample's, in their order, and `rows` those of the whole input."""
    values = values[~np.isnan(values)]
    if not len(values):
        return Guess(None, "the sample has no value of it")
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W_]+", field.name)).lower()
    if is_number(field.type):
        guess = _of_numbers(words, field, values, rows)
    elif is_time(field.type):
        guess = _of_times(field.type, values)
    else:
        guess = _of_texts(words, values)
    if is_folder_key and guess.role == "amount":
        return Guess("identifier", "it has many values, in folder names, which cannot be protected")
    return guess


def _is_repeated(values: Floats, most: int) -> bool:
    """Whether there are at most so many different values, and most of them occur several times."""
    _, sizes = np.unique(values, return_counts=True)
    return len(sizes) <= most and bool(np.median(sizes) >= 3)


def _of_texts(words: str, values: Floats) -> Guess:
    distinct = len(np.unique(values))
    is_named = _IDENTIFIER.search(words) or _PERSONAL_TEXT.search(words)
    if is_named and not _is_repeated(values, _FEW_VALUES):
        return Guess("identifier", "by its name")
    if distinct > _MOST_TEXTS or 2 * distinct > len(values):
        return Guess("identifier", "its values seldom repeat")
    return Guess("category", "its values repeat")


def _of_times(kind: pa.DataType, values: Floats) -> Guess:
    if _is_repeated(values, _FEW_VALUES if pa.types.is_duration(kind) else _MOST_PERIODS):
        return Guess("category", "it has few values, like a period")
    return Guess("amount", "it has many different times")


def _of_numbers(words: str, field: pa.Field, values: Floats, rows: int) -> Guess:
    is_amount_by_name = _AMOUNT.search(words) and not _CODE.search(words.rpartition(" ")[2])
    if _WEIGHT.search(words) and not _BODY_WEIGHT.search(words) and values.min() >= 0:
        return Guess("weight", "by its name")
    is_whole = bool((values == np.rint(values)).all())
    has_few = _is_repeated(values, _FEW_VALUES)
    if is_whole and not has_few:
        if _IDENTIFIER.search(words.rpartition(" ")[2]):
            return Guess("identifier", "by its name")
        if not is_amount_by_name and _is_serial(values, rows):
            return Guess("identifier", "it looks like a serial number")
    labelled = labelled_codes(field)
    if len(labelled) > 1 and np.isin(np.unique(values), labelled).mean() > 0.5:
        return Guess("category", "most of its values have labels")
    if has_few and not (is_amount_by_name and values.max() > _SMALL_NUMBER):
        return Guess("category", "it has few values")
    if is_amount_by_name:
        return Guess("amount", "by its name")
    if is_whole and _CODE.search(words) and _is_repeated(values, len(values)):
        return Guess("category", "by its name")
    real = values[~np.isin(values, list(likely_codes(values)))]
    is_small = real.min() >= 0 and real.max() <= _SMALL_NUMBER
    if is_whole and is_small and _is_repeated(real, len(real)):
        return Guess("category", "it holds small whole numbers, like an age")
    return Guess("amount", "it has many different numbers")


def _is_serial(values: Floats, rows: int) -> bool:
    """Whether it counts up; or never repeats, and has few gaps or one width."""
    if len(values) < _LEAST_ROWS:
        return False
    steps = np.diff(values)
    if np.mean(steps[steps != 0] == 1) >= 0.9 and values.max() > _SMALL_NUMBER:
        return True
    if len(np.unique(values)) < 0.99 * len(values) or values.min() < 0:
        return False
    is_dense = np.ptp(values) <= 2 * rows
    widths = np.floor(np.log10(np.maximum(values, 1))) + 1
    has_one_width = np.mean(widths == widths.max()) >= 0.85 and widths.max() >= _SERIAL_DIGITS
    return bool(is_dense or has_one_width)
