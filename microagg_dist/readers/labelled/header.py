"""Has pyreadstat read a file's header: its variables with their labels, codes and formats."""

import re
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, BinaryIO

import pyarrow as pa

from microagg_dist.columns.clocks import clock_of
from microagg_dist.columns.labels import Code, Labels
from microagg_dist.readers.labelled.variables import Header, Variable

_HEADER_ONLY = {
    "metadataonly": True,
    "encoding": "ISO-8859-1",  # which hands over the very bytes
    "disable_datetime_conversion": True,  # of missing codes too
    "output_format": "dict",  # which needs no pandas
}
_STATA_TYPES = {"int8": "byte", "int16": "int", "int32": "long"}
_NO_LIMIT = sys.float_info.max / 2  # SPSS stores LO and HI as numbers near the largest
_one_at_a_time = threading.Lock()  # Python catches warnings for all threads at once


def read_header(read: Callable[..., Any], file: BinaryIO, package: str, **options: Any) -> Header:
    """`read` is pyreadstat's function for the file."""
    file.seek(0)
    with _one_at_a_time, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, about = read(file, **_HEADER_ONLY, **options)
    variables = [_variable(about, name, package) for name in about.column_names]
    if any("is duplicated" in str(warning.message) for warning in caught):
        # Under the name that the library made up, a protected column's twin would be released.
        variables = [x._replace(name=re.sub(r"_duplicated\d+$", "", x.name)) for x in variables]
    return Header(
        variables,
        about.number_rows,
        about.file_label or "",
        has_notes=bool(about.notes or about.mr_sets),
        lacks_value_labels=not set(about.variable_to_label.values()) <= set(about.value_labels),
    )


def _variable(about: Any, name: str, package: str) -> Variable:
    stored = about.readstat_variable_types[name]
    is_text = stored == "string"
    width = about.variable_storage_width[name]
    format = about.original_variable_types[name] or None
    storage = None
    if package == "stata" and is_text:
        width = max(width - 1, 0)  # the library adds a byte for a NUL
        storage = f"str{width or 'L'}"
    elif package == "stata":
        storage = _STATA_TYPES.get(stored, stored)

    values = about.variable_value_labels.get(name, {})
    declared = [(ends["lo"], ends["hi"]) for ends in about.missing_ranges.get(name, ())]
    is_spss = package == "spss"
    labels = Labels(
        variable=about.column_names_to_labels[name] or None,
        values=tuple((_code(x, is_text), text) for x, text in values.items() if _is_code(x)),
        missing=tuple(_code(x, is_text) for x, high in declared if x == high and _is_code(x)),
        missing_ranges=tuple((_end(low), _end(high)) for low, high in declared if low != high),
        format=format,
        package=package,
        storage=storage,
        measure=_known(about.variable_measure[name]),
        alignment=_known(about.variable_alignment[name]) if is_spss else None,
        display_width=about.variable_display_width[name] if is_spss else None,
    )
    clock = None if is_text else clock_of(package, format)
    return Variable(name, pa.type_for_alias(stored), width, labels, clock)


def _is_code(value: Code | None) -> bool:
    return isinstance(value, str) or (value is not None and abs(value) < _NO_LIMIT)


def _code(value: Code, is_text: bool) -> Code:
    if isinstance(value, str):
        return value if is_text else f".{value}"
    is_whole = abs(value) < 2**53 and value == int(value)
    return int(value) if is_whole else value


def _end(value: float) -> float | None:
    return value if _is_code(value) else None


def _known(word: str) -> str | None:
    return None if word in ("unknown", "undetermined") else word
