"""The labels of a Stata, SPSS or SAS variable, as they are kept in an Arrow field's metadata.

They are one JSON object under the key `microagg:labels`, such as

    {"variable": "Hourly wage", "values": [[-1, "Not asked"], [".a", "Refused"]], "format": "%9.2f"}

A code is a value of the column. In a column of numbers, the texts ".a" to ".z" and "._" stand for
the tagged missing values of Stata and SAS. The column holds each of those as a NaN with its letter
in the payload, bit for bit as R's haven does. The plain missing value "." is a null.
"""

from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

KEY = b"microagg:labels"
FILE_LABEL = b"microagg:label"  # in the schema's metadata, as plain text
LETTERS = "abcdefghijklmnopqrstuvwxyz"
TAGS = f"{LETTERS}_"

Code = int | float | str

_UNTAGGED = 0x7FF8_0000_0000_07A2  # R's NA
_TAG_SHIFT = 32


class Labels(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a file says about one variable. Every number in it must be finite."""

    variable: str | None = None
    values: tuple[tuple[Code, str], ...] = ()  # each code with its label
    missing: tuple[Code, ...] = ()  # the ordinary values that are declared missing, as in SPSS
    missing_ranges: tuple[tuple[float | None, float | None], ...] = ()  # closed; None is no limit
    format: str | None = None  # for display, in the file's own notation: "%9.2f", "F8.2", "DATE9."
    package: str | None = None  # "stata", "spss" or "sas", as DATE9 is not the same in all
    storage: str | None = None  # in Stata: "byte", "float", "str20", "strL" and so on
    measure: str | None = None  # in SPSS: "nominal", "ordinal" or "scale"
    alignment: str | None = None  # in SPSS: "left", "right" or "center"
    display_width: int | None = None  # in SPSS

    @property
    def origin(self) -> str:
        """The package whose notation the format is in. Labels from version 0.1 do not say."""
        return self.package or ("stata" if (self.format or "").startswith("%") else "spss")

    def without_codes(self) -> "Labels":
        return msgspec.structs.replace(self, values=(), missing=(), missing_ranges=())

    def missing_among(self, values: NDArray[Any]) -> NDArray[Any]:
        """The different numbers among these that are declared missing, in their order."""
        if not (self.missing or self.missing_ranges):
            return values[:0]
        declared = np.isin(values, [code for code in self.missing if not isinstance(code, str)])
        for low, high in self.missing_ranges:
            is_above = values >= (-np.inf if low is None else low)
            declared |= is_above & (values <= (np.inf if high is None else high))
        return np.unique(values[declared])

    def is_missing(self, code: Code) -> bool:
        """Whether the code is declared missing. A tagged missing value needs no declaration."""
        return code in self.missing or (
            not isinstance(code, str)
            and any(
                (low is None or low <= code) and (high is None or code <= high)
                for low, high in self.missing_ranges
            )
        )


def labels_of(field: pa.Field) -> Labels:
    """The field's labels. They are empty if it has none, or none in this form."""
    try:
        return msgspec.json.decode((field.metadata or {}).get(KEY, b"{}"), type=Labels)
    except (msgspec.DecodeError, UnicodeError):
        return Labels()


def with_labels(field: pa.Field, labels: Labels) -> pa.Field:
    """The field with these labels in place of any that it had."""
    metadata = {key: value for key, value in (field.metadata or {}).items() if key != KEY}
    if labels != Labels():
        metadata[KEY] = msgspec.json.encode(labels)
    return field.with_metadata(metadata) if metadata else field.remove_metadata()


def merged(fields: Iterable[pa.Field]) -> Labels:
    """The labels of one column in several files. A code that they label differently gets none."""
    found = list(map(labels_of, fields))
    texts: dict[Code, set[str]] = {}
    for code, text in (pair for labels in found for pair in labels.values):
        texts.setdefault(code, set()).add(text)
    # A format means something only with its package, so how it is shown comes from one file.
    shown = next((labels for labels in found if labels.format), found[0] if found else Labels())
    return msgspec.structs.replace(
        shown,
        variable=next((labels.variable for labels in found if labels.variable), None),
        values=tuple((code, own.pop()) for code, own in texts.items() if len(own) == 1),
        missing=tuple(dict.fromkeys(code for labels in found for code in labels.missing)),
        missing_ranges=tuple(dict.fromkeys(x for labels in found for x in labels.missing_ranges)),
    )


def file_label(schema: pa.Schema) -> dict[bytes, bytes]:
    """The entry of the schema's metadata that holds the file's own label, if there is one."""
    return {key: value for key, value in (schema.metadata or {}).items() if key == FILE_LABEL}


def tagged_missing(letter: str) -> float:
    """The float64 NaN that stands for a tagged missing value: "a" or "A" gives that of ".a"."""
    return float(np.uint64(_UNTAGGED | ord(letter.lower()) << _TAG_SHIFT).view(np.float64))


def missing_tags(values: NDArray[Any]) -> NDArray[np.uint8]:
    """For each value, `ord` of its letter if it is a tagged missing value, and otherwise 0."""
    if values.dtype != np.float64:
        return np.zeros(len(values), np.uint8)
    tags = (values.view(np.uint64) >> np.uint64(_TAG_SHIFT)).astype(np.uint8)
    is_tagged = np.isnan(values) & np.isin(tags, list(TAGS.encode()))
    return np.where(is_tagged, tags, np.uint8(0))
