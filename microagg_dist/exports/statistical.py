"""Stata's .dta and SPSS's .sav, streamed through ReadStat.

Each column becomes a variable that the format can hold. What changes on the way is warned of, and
what would be lost is refused before a row is written.
"""

import functools
import importlib
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import from_values, plain, plain_type, stored_values, validity
from microagg_dist.columns.labels import TAGS, Code, Labels, labels_of, missing_tags, tagged_missing
from microagg_dist.errors import InputError
from microagg_dist.exports.interface import about, is_binary, is_text
from microagg_dist.exports.profile import Profile, has_text_levels
from microagg_dist.exports.text import (
    hexadecimal,
    refuse_nested,
    untyped_warnings,
)
from microagg_dist.notices import Kind, Notice


class Package(NamedTuple):
    """What one statistical package's files can hold."""

    title: str
    text_bytes: int
    variable_label: tuple[int, int]  # characters and bytes
    value_label_bytes: int
    largest: float
    formats: str  # a pattern for its display formats
    name: tuple[int, int]  # characters and bytes
    illegal: str  # a pattern for a character that a name cannot have where it stands
    bad_start: str  # a pattern for the names that need a letter before them


STATA = Package(
    title="Stata",
    text_bytes=2045,
    variable_label=(80, 320),
    value_label_bytes=32_000,
    largest=8.988e307,
    formats=r"%.*",
    name=(32, 128),
    illegal=r"\W",
    bad_start=r"\d|$|str\d|(_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred"
    r"|_rc|_se|_skip|strL|using|with)$",
)
SPSS = Package(
    title="SPSS",
    text_bytes=32_767,
    variable_label=(256, 256),
    value_label_bytes=120,
    largest=1.797e308,
    formats=r"(F|N|E|Z|COMMA|DOT|DOLLAR|PCT|[AEJS]?DATE|D?TIME|DATETIME|MOYR|QYR|WKYR|WKDAY|MONTH)"
    r"\d+(\.\d+)?",
    name=(64, 64),
    illegal=r"[^\w.$@#]|\.$",
    bad_start=r"(?i)[\d_.$#]|$|(all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)$",
)
_DATE_FORMAT = re.compile(r"%-?[td]|.*(DATE|TIME|MOYR|QYR|WKYR|YY)")
_STATA_VARIABLES = 32_767
_LETTERS = TAGS.removesuffix("_")
# Stata keeps the top of each integer type for its missing values.
_STATA_INTEGERS = (
    (pa.int8(), -127, 100),
    (pa.int16(), -32_767, 32_740),
    (pa.int32(), -2_147_483_647, 2_147_483_620),
)
_TAGGED = pa.struct([("value", pa.float64()), ("tag", pa.string())])


def library(format: str) -> Any:
    try:
        return importlib.import_module("readstat_arrow")
    except ImportError:
        raise InputError(
            f"Writing this format needs the extra {format!r}. Install it with: "
            f"pip install 'microagg-dist[{format}]'"
        ) from None


def check_columns(schema: pa.Schema, format: str) -> None:
    """What can be refused without a look at the rows."""
    refuse_nested(schema, _package(format).title)
    if format == "stata" and len(schema) > _STATA_VARIABLES:
        raise InputError(
            f"A .dta file holds at most {_STATA_VARIABLES:,} variables. Export to .csv or .parquet."
        )


def _package(format: str) -> Package:
    return STATA if format == "stata" else SPSS


@dataclass
class _Variable:
    """A column as it is written. `steps` take its arrays there."""

    column: str
    kind: pa.DataType
    labels: Labels
    profile: Profile
    values: dict[Code, str]
    steps: list[Callable[[pa.Array], pa.Array]] = field(default_factory=lambda: [plain])
    width: int | None = None
    format: str | None = None
    missing: dict[str, Any] | None = None

    def cast(self, kind: pa.DataType) -> None:
        self.kind = kind
        self.steps.append(lambda array: array.cast(kind))

    def convert(self, array: pa.Array) -> pa.Array:
        return functools.reduce(lambda done, step: step(done), self.steps, array)


class StatisticalWriter:
    def __init__(
        self, schema: pa.Schema, format: str, rows: int, profiles: Sequence[Profile]
    ) -> None:
        self._library, self._package, self._rows = library(format), _package(format), rows
        self._changes: dict[str, list[str]] = defaultdict(list)  # the columns for each warning
        self._names = _legal_names(schema.names, self._package)
        self._variables = list(map(self._variable, schema, profiles))
        self._metadata = self._describe()
        self._notices = untyped_warnings(schema)
        renamed = [
            f"{a!r} is {b}" for a, b in zip(schema.names, self._names, strict=True) if a != b
        ]
        if renamed:
            text = f"{self._package.title} does not allow some names, so {', '.join(renamed)}."
            self._notices.append(Notice(Kind.EXPORT_FORMAT, text))

    def write(self, file: BinaryIO, batches: Iterator[pa.RecordBatch]) -> list[Notice]:
        schema = pa.schema(zip(self._names, (one.kind for one in self._variables), strict=True))
        make = self._library.DtaWriter
        if self._package is SPSS:
            make = functools.partial(self._library.SavWriter, compression="rows")
        with make(file, schema, self._rows, self._metadata) as writer:
            for batch in batches:
                arrays = list(map(_Variable.convert, self._variables, batch.columns))
                writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=schema))
        changes = [one for text, names in self._changes.items() for one in about(names, text)]
        return self._notices + changes

    def _warn(self, variable: _Variable, text: str) -> None:
        names = self._changes[text.format(self._package.title)]
        if names[-1:] != [variable.column]:
            names.append(variable.column)

    def _refuse(self, variable: _Variable, what: str) -> InputError:
        return InputError(
            f"Column {variable.column!r} has {what}, which {self._package.title} cannot hold. "
            "Export to .csv or .parquet, or make the release again with --drop."
        )

    def _variable(self, column: pa.Field, profile: Profile) -> _Variable:
        labels, kind = labels_of(column), plain_type(column.type)
        variable = _Variable(column.name, kind, labels, profile, dict(labels.values))
        if labels.format and re.fullmatch(self._package.formats, labels.format):
            variable.format = labels.format
        if has_text_levels(column):
            self._as_codes(variable)
        elif is_text(kind) or is_binary(kind):
            self._as_text(variable)
        elif pa.types.is_temporal(kind):
            self._as_time(variable)
        else:
            self._as_number(variable)
        return variable

    def _as_codes(self, variable: _Variable) -> None:
        """Text would lose the order of the levels, so they are the labels of 1, 2, 3 and so on."""
        levels = pa.array(list(variable.profile.levels), pa.large_string())
        variable.values = dict(enumerate(variable.profile.levels, 1))
        variable.steps.append(lambda array: pc.add(pc.index_in(array.cast(levels.type), levels), 1))
        variable.cast(pa.int32())

    def _as_text(self, variable: _Variable) -> None:
        profile, most = variable.profile, self._package.text_bytes
        if profile.longest > most:
            raise self._refuse(variable, f"text of more than {most:,} bytes")
        if "nul" in profile.traits:
            raise self._refuse(variable, "text with a NUL character")
        if {"null", "empty"} <= profile.traits:
            self._warn(variable, "{} cannot tell a null from empty text, and both occur in")
        if is_binary(variable.kind):
            variable.steps.append(hexadecimal)
        variable.cast(pa.large_string())
        codes = [str(code) for code in (*variable.values, *variable.labels.missing)]
        if not (variable.format or "").endswith("s"):  # the library works out SPSS's from the width
            variable.format = None
        variable.width = min(max(profile.longest, 1, *(len(x.encode()) for x in codes)), most)
        if self._package is SPSS:
            if "padded" in profile.traits:
                self._warn(variable, "{} drops the blanks at the end of the text in")
            self._declare_missing(variable)
        elif codes:
            variable.values = {}
            self._warn(variable, "{} has no labels or missing codes for text, so they are lost in")

    def _as_time(self, variable: _Variable) -> None:
        if getattr(variable.kind, "tz", None):
            self._warn(variable, "{} has no time zones, so the times are in UTC in")
        if "microseconds" in variable.profile.traits:
            self._warn(variable, "{} does not keep the digits beyond milliseconds exactly in")
        if getattr(variable.kind, "unit", None) == "ns":
            kind = variable.kind
            coarser = pa.timestamp("us", kind.tz) if pa.types.is_timestamp(kind) else None
            coarser = coarser or (pa.time64 if pa.types.is_time(kind) else pa.duration)("us")
            variable.kind = coarser
            variable.steps.append(lambda array: array.cast(coarser, safe=False))

    def _as_number(self, variable: _Variable) -> None:
        profile, kind, format = variable.profile, variable.kind, variable.labels.format
        size = max(-profile.least, profile.greatest)
        if size > self._package.largest:
            raise self._refuse(variable, "an infinity or a number close to it")
        if format and not variable.format and _DATE_FORMAT.match(format):
            self._warn(
                variable,
                "These dates stay numbers, counted as the input's format counts them and not as "
                "{} does",
            )
        if pa.types.is_integer(kind) and size > 2**53:
            self._warn(variable, "{} cannot hold integers beyond 2^53, so text is written for")
            variable.values, variable.width, variable.format = {}, 20, None
            variable.cast(pa.large_string())
            return
        if pa.types.is_decimal(kind):
            if size * 10.0**kind.scale >= 1e15:
                self._warn(variable, "{} keeps only about 15 digits of the decimals in")
            variable.cast(pa.large_string())  # Arrow's direct cast can miss the nearest float
            variable.cast(pa.float64())
        elif pa.types.is_integer(kind):
            variable.cast(_integer_type(profile))
            if self._package is SPSS:
                variable.format = variable.format or f"F{max(len(str(size)) + 1, 8)}.0"
        elif pa.types.is_floating(kind) and not (kind == pa.float32() and size < 1e38):
            variable.cast(pa.float64())
        if self._package is STATA:
            self._missing_as_tags(variable)
        else:
            self._tags_as_missing(variable)

    def _missing_as_tags(self, variable: _Variable) -> None:
        """Stata cannot declare a number missing, so each such code becomes one of .a to .z."""
        profile, values = variable.profile, variable.values
        free = [x for x in _LETTERS if x not in profile.tags and f".{x}" not in values]
        codes: list[Code] = [*sorted(profile.missing), *["._"] * ("_" in profile.tags)]
        if len(codes) > len(free):
            raise InputError(
                f"Column {variable.column!r} has more missing codes than Stata's .a to .z. "
                "Export to .sav or .parquet."
            )
        letters = dict(zip(codes, free, strict=False))
        for code, letter in letters.items():
            self._warn(variable, "Missing codes became .a, .b and so on, with labels, in")
            values[f".{letter}"] = values.pop(code, _spelt(code))
        if letters or profile.tags:
            variable.cast(pa.float64())
            recoded = {code: tagged_missing(letter) for code, letter in letters.items()}
            variable.steps += [functools.partial(_recode, recoded), _with_tags]
            variable.kind = _TAGGED
        variable.values = {}
        for code, label in values.items():
            if isinstance(code, str) and code[1:] in list(_LETTERS):
                variable.values[code[1:]] = label
            elif not isinstance(code, str) and code == int(code) and abs(code) <= 2_147_483_620:
                variable.values[int(code)] = label
            else:
                self._warn(variable, "{} labels only integers, so some value labels are lost in")

    def _tags_as_missing(self, variable: _Variable) -> None:
        """SPSS has no .a to .z, so they become numbers above all others, declared missing."""
        profile, values = variable.profile, variable.values
        variable.values = {code: text for code, text in values.items() if not isinstance(code, str)}
        if not profile.tags:
            self._declare_missing(variable)
            return
        top = max(profile.greatest, 1, *map(float, variable.values))
        if top >= 1e14 or variable.labels.missing or variable.labels.missing_ranges:
            raise self._refuse(variable, "missing values such as .a, and no number left for them")
        first = 10 ** max(math.floor(math.log10(top)) + 2, 3) - 99  # 901, 9901 and so on
        recoded: dict[Code, float] = {f".{x}": first + TAGS.index(x) for x in sorted(profile.tags)}
        variable.values |= {number: values.get(tag, str(tag)) for tag, number in recoded.items()}
        variable.missing = {"lo": first, "hi": first + len(TAGS) - 1}
        variable.steps.append(functools.partial(_recode, recoded))
        self._warn(variable, "The missing values .a to .z became user-missing codes with labels in")

    def _declare_missing(self, variable: _Variable) -> None:
        codes, ranges = variable.labels.missing, variable.labels.missing_ranges
        if len(codes) + 2 * len(ranges) > 3:
            raise self._refuse(variable, "more than three missing codes, or a range and two")
        if ranges:
            [(low, high)] = ranges
            variable.missing = {
                "lo": -math.inf if low is None else low,
                "hi": math.inf if high is None else high,
            } | ({"value": codes[0]} if codes else {})
        elif codes:
            variable.missing = {"values": list(codes)}

    def _describe(self) -> Any:
        named, most = dict(zip(self._names, self._variables, strict=True)), self._package

        def fitted(variable: _Variable, label: str, characters: int, size: int) -> str:
            short = _cut(label, characters, size)
            if short != label:
                self._warn(variable, "Labels were cut to the length that {} allows in")
            return short

        value_label = (most.value_label_bytes,) * 2
        return self._library.Metadata(
            variable_labels={
                name: fitted(one, one.labels.variable or one.column, *most.variable_label)
                for name, one in named.items()
                if one.labels.variable or one.column != name
            },
            value_labels={
                name: [
                    {"value": code, "label": fitted(one, label, *value_label)}
                    for code, label in one.values.items()
                ]
                for name, one in named.items()
            },
            formats={name: one.format for name, one in named.items()},
            storage_widths={name: one.width for name, one in named.items()},
            missing_values={name: one.missing for name, one in named.items()},
        )


def _integer_type(profile: Profile) -> pa.DataType:
    for kind, least, greatest in _STATA_INTEGERS:
        if least <= profile.least and profile.greatest <= greatest:
            return kind
    return pa.float64()


def _spelt(code: Code) -> str:
    return str(code).removesuffix(".0")


def _recode(codes: dict[Code, float], array: pa.Array) -> pa.Array:
    """A code is a number, or a tagged missing value such as ".a"."""
    values = stored_values(array, np.float64)
    tags, recoded = missing_tags(values), values.copy()
    for code, new in codes.items():
        recoded[tags == ord(code[1]) if isinstance(code, str) else values == code] = new
    return from_values(recoded, pa.float64(), validity(array))


def _with_tags(array: pa.Array) -> pa.Array:
    """The library takes a tagged missing value as a null with a letter beside it."""
    values, valid = stored_values(array, np.float64), validity(array)
    tags = missing_tags(values)
    letters = from_values(tags, pa.binary(1), valid & (tags > 0)).cast(pa.binary())
    numbers = from_values(values, pa.float64(), valid & ~np.isnan(values))
    return pa.StructArray.from_arrays([numbers, letters.cast(pa.string())], fields=list(_TAGGED))


def _cut(text: str, characters: int, size: int) -> str:
    return text[:characters].encode()[:size].decode(errors="ignore")


def _legal_names(names: Sequence[str], package: Package) -> list[str]:
    """A name that is allowed stays. SPSS does not tell upper case from lower."""
    fold: Callable[[str], str] = str.casefold if package is SPSS else str

    def legal(name: str, suffix: str = "") -> str:
        name = re.sub(package.illegal, "_", name)
        name = f"v{name}" if re.match(package.bad_start, name) else name
        short = _cut(name, *(most - len(suffix) for most in package.name))
        return re.sub(package.illegal, "_", short + suffix)

    owners = {fold(name): name for name in reversed(names) if legal(name) == name}
    chosen = []
    for name in names:
        new, number = legal(name), 1
        while owners.setdefault(fold(new), name) != name:
            number += 1
            new = legal(name, f"_{number}")
        chosen.append(new)
    return chosen
