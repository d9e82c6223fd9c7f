"""What the header of a .dta or .sav file must know of a column's values."""

import enum
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import has_levels, plain, stored_values, validity
from microagg_dist.columns.labels import TAGS, Labels, labels_of, missing_tags
from microagg_dist.exports.interface import is_binary, is_text
from microagg_dist.exports.statistical.dates import Recount, recount_for
from microagg_dist.exports.statistical.packages import Package


class Trait(enum.Flag):
    """What some value of a column has, or is."""

    NULL = enum.auto()
    EMPTY_TEXT = enum.auto()
    NUL_CHARACTER = enum.auto()
    BLANK_AT_END = enum.auto()
    FRACTION = enum.auto()
    DOUBLE_PRECISION = enum.auto()
    MICROSECONDS = enum.auto()


_ODD_TEXT = {Trait.EMPTY_TEXT: r"^$", Trait.NUL_CHARACTER: r"\x00", Trait.BLANK_AT_END: r" $"}
_PER_MILLISECOND = {"us": 10**3, "ns": 10**6}
_NO_TRAIT = Trait(0)


@dataclass
class Profile:
    """Of some or all of a column's rows, with any dates as the package counts them."""

    least: float = math.inf
    greatest: float = -math.inf
    longest: int = 0  # in bytes, as text
    text_bytes: int = 0  # of all the rows
    traits: Trait = _NO_TRAIT
    tags: set[str] = field(default_factory=set)  # the letters of its tagged missing values
    missing: set[float] = field(default_factory=set)  # its values that are declared missing
    levels: dict[str, None] = field(default_factory=dict)  # of an ordered category, in order

    def merge(self, other: "Profile") -> "Profile":
        return Profile(
            min(self.least, other.least),
            max(self.greatest, other.greatest),
            max(self.longest, other.longest),
            self.text_bytes + other.text_bytes,
            self.traits | other.traits,
            self.tags | other.tags,
            set(sorted(self.missing | other.missing)[: len(TAGS) + 1]),  # enough to be too many
            self.levels | other.levels,
        )


class Column(NamedTuple):
    """A column of the release, on its way to one package."""

    field: pa.Field
    labels: Labels  # with any codes of dates recounted
    recount: Recount | None

    @classmethod
    def of(cls, field: pa.Field, package: Package) -> "Column":
        labels = labels_of(field)
        recount = recount_for(field, labels, package)
        return cls(field, recount.of_labels(labels) if recount else labels, recount)

    @property
    def has_text_levels(self) -> bool:
        return has_levels(self.field) and is_text(self.field.type.value_type)

    def profile(self, stored: pa.Array) -> Profile:
        array = plain(stored)
        found = Profile()
        if self.has_text_levels:
            found.levels = dict.fromkeys(stored.dictionary.drop_null().to_pylist())
        if array.null_count:
            found.traits |= Trait.NULL
        if array.null_count == len(array):
            return found
        if _has_microseconds(array):
            found.traits |= Trait.MICROSECONDS
        if is_text(array.type) or is_binary(array.type):
            _add_text(found, array)
        else:
            counted = self.recount.of_array(array) if self.recount else array
            _add_numbers(found, counted, self.labels)
        return found


def as_floats(array: pa.Array) -> pa.Array:
    if pa.types.is_decimal(array.type):  # Arrow's direct cast can miss the nearest float
        array = array.cast(pa.large_string())
    return array.cast(pa.float64(), safe=False)


def _has_microseconds(array: pa.Array) -> bool:
    per_millisecond = _PER_MILLISECOND.get(getattr(array.type, "unit", ""))
    if per_millisecond is None:
        return False
    return bool((stored_values(array, np.int64)[validity(array)] % per_millisecond).any())


def _add_text(found: Profile, array: pa.Array) -> None:
    digits = 1 if is_text(array.type) else 2  # bytes are written as hexadecimal text
    lengths = pc.binary_length(array.cast(pa.large_binary()))
    found.longest = digits * pc.max(lengths).as_py()
    found.text_bytes = digits * pc.sum(lengths).as_py()
    if is_text(array.type):
        for trait, pattern in _ODD_TEXT.items():
            if pc.match_substring_regex(array.cast(pa.large_string()), pattern).true_count:
                found.traits |= trait


def _add_numbers(found: Profile, array: pa.Array, labels: Labels) -> None:
    if pa.types.is_integer(array.type):  # whose extremes a float could round
        values = stored_values(array, str(array.type))[validity(array)]
    else:
        values = stored_values(as_floats(array), np.float64)[validity(array)]
        is_nan = np.isnan(values)
        found.tags = set(map(chr, np.unique(missing_tags(values[is_nan])).tolist())) - {"\0"}
        values = values[~is_nan]
        if (values != np.floor(values)).any():
            found.traits |= Trait.FRACTION
    if len(values):
        found.least = values.min().item()
        found.greatest = values.max().item()
    with np.errstate(over="ignore"):
        if (values != values.astype(np.float32)).any():
            found.traits |= Trait.DOUBLE_PRECISION
    found.missing = set(labels.missing_among(values)[: len(TAGS) + 1].tolist())
