"""Settles the columns' types from the first pass over all files, and converts the rows to them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import from_values, stored_values, validity
from microagg_dist.columns.clocks import DAY, Clock
from microagg_dist.columns.labels import FILE_LABEL, with_labels
from microagg_dist.errors import InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers import csv
from microagg_dist.readers.interface import Description, Part, Request
from microagg_dist.readers.labelled.first_pass import (
    MAX_CODES,
    Column,
    File,
    Holds,
    Profile,
    profile,
)
from microagg_dist.readers.labelled.text import decoded
from microagg_dist.readers.labelled.variables import Opener
from microagg_dist.settings.declarations import Settings

_MOST_FILE_WARNINGS = 10


def describe_with(opener: Opener, request: Request) -> Description:
    settings = request.settings
    listing = request.listing
    encoding = csv.check_options(settings.csv, csv.Roles()).encoding
    files = [File(opener, listing.store, x, encoding, request.budget) for x in listing.entries]
    computed = {*settings.protected, *_summed(settings)}
    profiles: list[Profile] = request.run_tasks(profile, [(file, computed) for file in files])

    by_name: dict[str, list[Column]] = defaultdict(list)
    holds: dict[str, Holds] = defaultdict(lambda: Holds(0))
    for found in profiles:
        for column in found.columns:
            by_name[column.name].append(column)
            holds[column.name] |= column.holds

    parts = []
    undated: dict[str, None] = {}
    for index, (file, found) in enumerate(zip(files, profiles, strict=True)):
        fields = [_field(x, holds[x.name], x.name in settings.protected) for x in found.columns]
        for column, field in zip(found.columns, fields, strict=True):
            stays_number = column.clock and not pa.types.is_temporal(field.type)
            if stays_number and not settings.drops(column.name):
                undated[column.name] = None
        schema = pa.schema(fields, {FILE_LABEL: found.label} if found.label else None)
        batches = partial(_batches, file, schema, found.encoding)
        parts.append(Part(index, schema, found.rows, found.row_bytes, batches))

    warnings = [*_file_warnings(profiles), *_code_warnings(list(undated), by_name, settings)]
    codes = {rule.name: _codes(by_name[rule.name]) for rule in settings.rules}
    return Description(parts, warnings, missing_codes=codes)


def _summed(settings: Settings) -> list[str]:
    """The weights, and the components of totals."""
    weights = [rule.weight for rule in settings.rules if rule.weight]
    return list(dict.fromkeys([*weights, *settings.components]))


def _file_warnings(profiles: Sequence[Profile]) -> Iterator[Notice]:
    texts = [text for found in profiles for text in found.warnings]
    for text in texts[:_MOST_FILE_WARNINGS]:
        yield Notice(Kind.FILE_CONTENTS, text, names_file=True)
    lost = []
    if any(found.has_notes for found in profiles):
        lost.append("notes, documents or response sets, which can hold original values")
    if len({found.label for found in profiles}) > 1:
        lost.append("file labels, which differ")
    if lost:
        text = f"The release leaves out the input's {', and its '.join(lost)}."
        yield Notice(Kind.LOST_METADATA, text)


def _code_warnings(
    undated: Sequence[str], by_name: Mapping[str, list[Column]], settings: Settings
) -> Iterator[Notice]:
    if undated:
        yield Notice(
            Kind.CHANGED_TYPE,
            "No date or time type can hold the missing codes or other special values of "
            f"{', '.join(map(repr, undated))}. The release has the file's own numbers there, "
            "which an export to Stata or SPSS shows as dates again.",
        )
    for name in _summed(settings):
        if any(column.codes for column in by_name.get(name, ())):
            yield Notice(
                Kind.MISSING_CODES,
                f"Column {name!r} holds declared missing codes, which count as numbers in a "
                "weight or a total. Recode them as system-missing to leave them out.",
            )


def _codes(columns: Sequence[Column]) -> list[float]:
    """A protected column's declared missing values, which must mean the same in all files."""
    codes = sorted({code for column in columns for code in column.codes})
    if len(codes) > MAX_CODES:
        raise InputError(
            f"Column {columns[0].name!r} has more than {MAX_CODES} different values in its range "
            "of missing values, and each would be released as it is. Recode them to a few codes, "
            "or remove the declaration to protect them."
        )
    if not all(column.labels.is_missing(code) for column in columns for code in codes):
        raise InputError(
            f"The files declare different missing values for column {columns[0].name!r}. Declare "
            "the same in all, or release each file by itself."
        )
    return codes


def _field(column: Column, holds: Holds, is_protected: bool) -> pa.Field:
    kind = _type_of(column, holds, is_protected)
    labels = column.labels
    if pa.types.is_temporal(kind):  # no row has a code, and no code is of this type
        labels = labels.without_codes()
    return with_labels(pa.field(column.name, kind), labels)


def _type_of(column: Column, holds: Holds, is_protected: bool) -> pa.DataType:
    """The type that the format suggests, or else the nearest one that loses nothing."""
    clock = column.clock
    if holds & (Holds.TAGS | Holds.NON_TIMES) and column.type != "string":
        return pa.float64()
    if clock is None:
        return pa.type_for_alias(column.type)
    if clock.shows == "date" and Holds.PARTS_OF_DAYS not in holds:
        return pa.date32()
    if clock.shows == "time" and Holds.OTHER_DAYS not in holds:
        return pa.duration("us") if is_protected else pa.time64("us")
    return pa.timestamp("us") if clock.epoch else pa.duration("us")


def _batches(file: File, schema: pa.Schema, encoding: str) -> Iterator[pa.RecordBatch]:
    """The second pass."""
    with file.open() as (opened, batches):
        for arrays in batches:
            columns = zip(arrays, opened.header.variables, schema.types, strict=True)
            converted = [_convert(array, own.clock, kind, encoding) for array, own, kind in columns]
            yield pa.RecordBatch.from_arrays(converted, schema=schema)


def _convert(array: pa.Array, clock: Clock | None, kind: pa.DataType, encoding: str) -> pa.Array:
    if kind == pa.string():
        return decoded(array, encoding)
    if clock is None or not pa.types.is_temporal(kind):
        return array.cast(kind)
    valid = validity(array)
    ticks = clock.elapsed(np.where(valid, stored_values(array, np.float64), 0.0))
    if kind == pa.date32():
        return from_values(((ticks + clock.start) // DAY).astype(np.int32), kind, valid)
    return from_values(ticks + clock.start if kind == pa.timestamp("us") else ticks, kind, valid)
