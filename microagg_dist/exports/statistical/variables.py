"""Turns each column into a variable that the package can hold.

What changes on the way is warned of, and what would be lost is refused before a row is written.
"""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import (
    from_values,
    plain,
    plain_type,
    scalar,
    stored_values,
    texts,
    validity,
)
from microagg_dist.columns.clocks import clock_of
from microagg_dist.columns.labels import LETTERS, TAGS, Code, Labels, missing_tags, tagged_missing
from microagg_dist.columns.stata_numbers import STORAGE
from microagg_dist.errors import InputError
from microagg_dist.exports.interface import about, hexadecimal, is_binary, is_text
from microagg_dist.exports.statistical.dates import spelt
from microagg_dist.exports.statistical.packages import SPSS, STATA, Limit, Package
from microagg_dist.exports.statistical.profile import Column, Profile, Trait, as_floats
from microagg_dist.notices import Notice

_PERIOD_FORMAT = re.compile(r"%-?t.*")  # Stata's weeks, months and so on, which have no clock
_LONGEST_FIXED_TEXT = 2045  # in Stata
_LONG_TEXT_OVERHEAD = 29  # the bytes that each strL costs beside its text
_MOST_PADDING = 4  # a fixed width may make a column so many times as large as strL would
_FIRST_MISSING_CODE = 901


@dataclass
class Variable:
    """A column as it is written. `steps` take its arrays to float64, or to text."""

    column: str
    name: str
    labels: Labels
    width: int = 0  # of text, in bytes; 0 for numbers
    steps: list[Callable[[pa.Array], pa.Array]] = field(default_factory=lambda: [plain])

    def convert(self, array: pa.Array) -> pa.Array:
        for step in self.steps:
            array = step(array)
        return array

    def relabel(self, **changes: object) -> None:
        self.labels = msgspec.structs.replace(self.labels, **changes)


class Fitter:
    """Fits columns to one package, and collects the warnings."""

    def __init__(self, package: Package, rows: int) -> None:
        self._package = package
        self._rows = rows
        self._changed: dict[str, dict[str, None]] = defaultdict(dict)  # each warning's columns

    def warnings(self) -> list[Notice]:
        return [one for text, names in self._changed.items() for one in about(list(names), text)]

    def variable(self, column: Column, name: str, profile: Profile) -> Variable:
        variable = Variable(column.field.name, name, column.labels)
        kind = plain_type(column.field.type)
        if column.has_text_levels:
            self._as_codes(variable, list(profile.levels))
        elif is_text(kind) or is_binary(kind):
            self._as_text(variable, kind, profile)
        elif pa.types.is_integer(kind) and max(-profile.least, profile.greatest) > 2**53:
            self._warn(variable, "{} cannot hold integers beyond 2^53, so text is written for")
            variable.labels = Labels(variable=column.labels.variable)
            self._as_text(variable, kind, Profile(longest=20, text_bytes=20 * self._rows))
        else:
            if column.recount:
                self._as_time(variable, column, profile)
            else:
                self._as_number(variable, kind, profile)
            self._fit_numbers(variable, profile)
        self._fit_labels(variable)
        return variable

    def _warn(self, variable: Variable, text: str) -> None:
        self._changed[text.format(self._package.title)][variable.column] = None

    def _refuse(self, variable: Variable, what: str) -> InputError:
        return InputError(
            f"Column {variable.column!r} has {what}, which {self._package.title} cannot hold. "
            "Export to .csv or .parquet, or make the release again with --drop."
        )

    def _as_codes(self, variable: Variable, levels: list[str]) -> None:
        """Text would lose the order of the levels, so they are the labels of 1, 2, 3 and so on."""
        variable.labels = Labels(
            variable=variable.labels.variable,
            values=tuple(enumerate(levels, 1)),
            format="F8.0" if self._package == SPSS else None,
            storage="long",
            measure="ordinal",
        )
        variable.steps.append(functools.partial(_level_numbers, texts(levels)))

    def _as_text(self, variable: Variable, kind: pa.DataType, profile: Profile) -> None:
        labels = variable.labels
        if profile.longest > self._package.text_bytes:
            raise self._refuse(variable, f"text of more than {self._package.text_bytes:,} bytes")
        if Trait.NUL_CHARACTER in profile.traits:
            raise self._refuse(variable, "text with a NUL character")
        if Trait.NULL | Trait.EMPTY_TEXT in profile.traits:
            self._warn(variable, "{} cannot tell a null from empty text, and both occur in")
        if is_binary(kind):
            variable.steps.append(hexadecimal)
        variable.steps.append(_as_filled_text)

        values = tuple((str(code), text) for code, text in labels.values)
        missing = tuple(map(str, labels.missing))
        variable.relabel(values=values, missing=missing, missing_ranges=())
        variable.width = max(profile.longest, self._declared_width(labels), 1)
        if self._package == STATA:
            self._as_stata_text(variable, profile)
            return
        code_bytes = [len(code.encode()) for code in (*dict(values), *missing)]
        variable.width = min(max([variable.width, *code_bytes]), SPSS.text_bytes)
        if Trait.BLANK_AT_END in profile.traits:
            self._warn(variable, "{} drops the blanks at the end of the text in")
        if any(len(code.encode()) > 8 for code in missing):
            raise self._refuse(variable, "a missing code of more than 8 bytes")
        self._check_missing_count(variable)

    def _declared_width(self, labels: Labels) -> int:
        """That of the input, if it was this package's."""
        if self._package == STATA:
            found = re.fullmatch(r"str(\d{1,4})", labels.storage or "")
        else:
            found = re.fullmatch(r"A(\d{1,5})", labels.format or "")
        return int(found[1]) if found else 0

    def _as_stata_text(self, variable: Variable, profile: Profile) -> None:
        labels = variable.labels
        if labels.values or labels.missing:
            self._warn(variable, "{} has no labels or missing codes for text, so they are lost in")
        as_long_text = _LONG_TEXT_OVERHEAD + profile.text_bytes / max(self._rows, 1)
        is_wasteful = labels.storage is None and variable.width > _MOST_PADDING * as_long_text
        is_long = labels.storage == "strL" or variable.width > _LONGEST_FIXED_TEXT or is_wasteful
        has_format = re.fullmatch(r"%[-~]?\d{1,4}s", labels.format or "")
        default_format = "%9s" if is_long else f"%{max(variable.width, 9)}s"
        variable.labels = Labels(
            variable=labels.variable,
            format=labels.format if has_format else default_format,
            storage="strL" if is_long else f"str{variable.width}",
        )

    def _as_time(self, variable: Variable, column: Column, profile: Profile) -> None:
        assert column.recount
        if getattr(plain_type(column.field.type), "tz", None):
            self._warn(variable, "{} has no time zones, so the times are in UTC in")
        if Trait.MICROSECONDS in profile.traits:
            self._warn(variable, "{} does not keep the digits beyond milliseconds exactly in")
        if clock_of(self._package.key, column.recount.format) is None:
            self._warn(variable, "{} has no durations, so numbers of milliseconds are written for")
        variable.steps.append(column.recount.of_array)
        usual = "long" if column.recount.clock.shows == "date" else "double"
        variable.relabel(format=column.recount.format, storage=variable.labels.storage or usual)

    def _as_number(self, variable: Variable, kind: pa.DataType, profile: Profile) -> None:
        labels = variable.labels
        size = max(-profile.least, profile.greatest, 0)
        if pa.types.is_decimal(kind) and size * 10.0**kind.scale >= 1e15:
            self._warn(variable, "{} keeps only about 15 digits of the decimals in")
        variable.steps.append(as_floats)

        format = labels.format or ""
        is_own = labels.origin == self._package.key
        if not is_own and _PERIOD_FORMAT.fullmatch(format):
            self._warn(
                variable,
                "These dates stay numbers, counted as the input's format counts them and not as "
                "{} does",
            )
        is_whole = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        if not re.fullmatch(self._package.number_formats, format):
            needs_format = is_whole and self._package == SPSS
            variable.relabel(format=f"F{max(len(spelt(size)) + 1, 8)}.0" if needs_format else None)
        usual = "byte" if is_whole else "float" if kind == pa.float32() else "double"
        variable.relabel(storage=labels.storage or usual)

    def _fit_numbers(self, variable: Variable, profile: Profile) -> None:
        if max(-profile.least, profile.greatest) > self._package.largest:
            raise self._refuse(variable, "an infinity or a number close to it")
        if self._package == STATA:
            self._missing_as_tags(variable, profile)
            variable.relabel(storage=_storage(variable.labels.storage, profile))
        else:
            self._tags_as_missing(variable, profile)
            self._check_missing_count(variable)

    def _missing_as_tags(self, variable: Variable, profile: Profile) -> None:
        """Stata cannot declare a number missing, so each such code becomes one of .a to .z."""
        values = dict(variable.labels.values)
        free = [x for x in LETTERS if x not in profile.tags and f".{x}" not in values]
        codes: list[Code] = [*sorted(profile.missing)]
        if "_" in profile.tags:
            codes.append("._")
        if len(codes) > len(free):
            raise InputError(
                f"Column {variable.column!r} has more missing codes than Stata's .a to .z. "
                "Export to .sav or .parquet."
            )
        letters = dict(zip(codes, free, strict=False))
        for code, letter in letters.items():
            values[f".{letter}"] = values.pop(code, spelt(code))
        if letters:
            self._warn(variable, "Missing codes became .a, .b and so on, with labels, in")
            recoded = {code: tagged_missing(letter) for code, letter in letters.items()}
            variable.steps.append(functools.partial(_recode, recoded))
        kept = tuple((code, text) for code, text in values.items() if _stata_labels(code))
        if len(kept) < len(values):
            self._warn(variable, "{} labels only integers, so some value labels are lost in")
        variable.relabel(values=kept, missing=(), missing_ranges=())

    def _tags_as_missing(self, variable: Variable, profile: Profile) -> None:
        """SPSS has no .a to .z, so they become numbers that no row has, declared missing."""
        labels = variable.labels
        old = dict(labels.values)
        values = {code: text for code, text in old.items() if not isinstance(code, str)}
        variable.relabel(missing=tuple(x for x in labels.missing if not isinstance(x, str)))
        if profile.tags:
            taken = [profile.least, profile.greatest, *map(float, values)]
            first = _first_free_code(labels.format, [x for x in taken if math.isfinite(x)])
            if first >= 1e15 or labels.missing or labels.missing_ranges:
                what = "missing values such as .a, and no number left for them"
                raise self._refuse(variable, what)
            recoded: dict[Code, float] = {f".{x}": first + TAGS.index(x) for x in profile.tags}
            for tag in sorted(recoded):
                values[recoded[tag]] = old.get(tag, str(tag))
            variable.relabel(missing_ranges=((first, first + len(TAGS) - 1),))
            variable.steps.append(functools.partial(_recode, recoded))
            text = "The missing values .a to .z became user-missing codes with labels in"
            self._warn(variable, text)
        variable.relabel(values=tuple(values.items()))

    def _check_missing_count(self, variable: Variable) -> None:
        if len(variable.labels.missing) + 2 * len(variable.labels.missing_ranges) > 3:
            raise self._refuse(variable, "more than three missing codes, or a range and two")

    def _fit_labels(self, variable: Variable) -> None:
        def fitted(label: str, limit: Limit) -> str:
            short = limit.cut(label)
            if short != label:
                self._warn(variable, "Labels were cut to the length that {} allows in")
            return short

        labels = variable.labels
        old_name = variable.column if variable.name != variable.column else ""
        limit = self._package.value_label
        variable.relabel(
            variable=fitted(labels.variable or old_name, self._package.variable_label),
            values=tuple((code, fitted(text, limit)) for code, text in labels.values),
        )


def _storage(wanted: str | None, profile: Profile) -> str:
    """The wanted type of Stata's if it holds every value exactly, or else a wider one."""
    wider = {"byte": "int", "int": "long"}
    while wanted in STORAGE:
        storage = STORAGE[wanted]
        inexact = Trait.DOUBLE_PRECISION if wanted == "float" else Trait.FRACTION
        is_in_range = storage.least <= profile.least and profile.greatest <= storage.greatest
        if is_in_range and inexact not in profile.traits:
            return wanted
        wanted = wider.get(wanted)
    return "double"


def _stata_labels(code: Code) -> bool:
    if isinstance(code, str):
        return re.fullmatch(r"\.[a-z]", code) is not None
    return abs(code) <= STORAGE["long"].greatest and code == int(code)


def _first_free_code(format: str | None, taken: list[float]) -> int:
    """901, 9901 and so on, above all values. Among dates it is below them, to stay a date."""
    clock = clock_of(SPSS.key, format)
    if clock and clock.epoch and min(taken, default=math.inf) > _FIRST_MISSING_CODE + len(TAGS):
        return _FIRST_MISSING_CODE
    digits = math.floor(math.log10(max([*taken, 1]))) + 2
    return max(int(10**digits) - 99, _FIRST_MISSING_CODE)


def _level_numbers(levels: pa.Array, array: pa.Array) -> pa.Array:
    places = pc.index_in(array.cast(levels.type), levels)
    return pc.add(places, scalar("1", pa.int32())).cast(pa.float64())


def _as_filled_text(array: pa.Array) -> pa.Array:
    return array.cast(pa.large_string()).fill_null(scalar("", pa.large_string()))


def _recode(codes: dict[Code, float], array: pa.Array) -> pa.Array:
    """A code is a number, or a tagged missing value such as ".a"."""
    values = stored_values(array, np.float64)
    tags = missing_tags(values)
    recoded = values.copy()
    for code, new in codes.items():
        has_code = tags == ord(code[1]) if isinstance(code, str) else values == code
        recoded[has_code] = new
    return from_values(recoded, pa.float64(), validity(array))
