"""What an export must know of each column of a release before it writes the first row."""

import math
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import has_levels, plain, stored_values, validity
from microagg_dist.columns.labels import TAGS, Labels, missing_tags
from microagg_dist.exports.interface import is_binary, is_text

# The text that Stata or SPSS would not give back as it is, each with its pattern.
_ODD_TEXT = {"empty": r"^$", "nul": r"\x00", "padded": r" $"}
_PER_MILLISECOND = {"us": 10**3, "ns": 10**6}


@dataclass
class Profile:
    """Of some or all of a column's rows."""

    least: float = math.inf
    greatest: float = -math.inf
    longest: int = 0  # in bytes, as text
    traits: set[str] = field(default_factory=set)  # those of _ODD_TEXT, "null" and "microseconds"
    tags: set[str] = field(default_factory=set)  # the letters of its tagged missing values
    missing: set[float] = field(default_factory=set)  # its values that are declared missing
    levels: dict[str, None] = field(default_factory=dict)  # of an ordered category, in order

    def merge(self, other: "Profile") -> "Profile":
        return Profile(
            min(self.least, other.least),
            max(self.greatest, other.greatest),
            max(self.longest, other.longest),
            self.traits | other.traits,
            self.tags | other.tags,
            set(sorted(self.missing | other.missing)[: len(TAGS) + 1]),  # enough to be too many
            self.levels | other.levels,
        )


def has_text_levels(column: pa.Field) -> bool:
    return has_levels(column) and is_text(column.type.value_type)


def profile_of(column: pa.Array, declared: pa.Field, labels: Labels) -> Profile:
    array, found = plain(column), Profile()
    kind = array.type
    if has_text_levels(declared):
        found.levels = dict.fromkeys(column.dictionary.drop_null().to_pylist())
    if array.null_count:
        found.traits.add("null")
    if array.null_count == len(array):
        return found
    if is_text(kind) or is_binary(kind):
        array = array.cast(pa.large_string() if is_text(kind) else pa.large_binary())
        found.longest = pc.max(pc.binary_length(array)).as_py() * (1 if is_text(kind) else 2)
        for trait, pattern in _ODD_TEXT.items() if is_text(kind) else ():
            if pc.match_substring_regex(array, pattern).true_count:
                found.traits.add(trait)
    elif pa.types.is_decimal(kind):
        extremes = pc.min_max(array.cast(pa.float64(), safe=False)).as_py()
        found.least, found.greatest = extremes["min"], extremes["max"]
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        dtype = f"f{kind.byte_width}" if pa.types.is_floating(kind) else str(kind)
        values = stored_values(array, dtype)[validity(array)]
        found.tags = set(map(chr, np.unique(missing_tags(values)).tolist())) - {"\0"}
        values = values[~np.isnan(values)]
        if len(values):
            found.least, found.greatest = values.min().item(), values.max().item()
        if labels.missing or labels.missing_ranges:
            found.missing = set(filter(labels.is_missing, np.unique(values).tolist()))
    elif per_millisecond := _PER_MILLISECOND.get(getattr(kind, "unit", "")):
        finer = stored_values(array, np.int64)[validity(array)] % per_millisecond
        if finer.any():
            found.traits.add("microseconds")
    return found
