"""Describes each column of an unknown input from a sample, with the searches that a run makes."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import plain_type
from microagg_dist.columns.codec import is_number, is_time
from microagg_dist.columns.labels import labels_of
from microagg_dist.columns.selection import tick_nanoseconds
from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.disclosure import missing_codes
from microagg_dist.disclosure.derived_columns import (
    Derived,
    Roles,
    find_derived,
    neighbours,
    right_side,
)
from microagg_dist.disclosure.guessed_roles import Guess, guess_role
from microagg_dist.disclosure.protected import Protected
from microagg_dist.disclosure.related_columns import WORDING, find_related
from microagg_dist.disclosure.sampling import Sample, Sampler, Table, evenly, flat_columns
from microagg_dist.results import InspectedColumn
from microagg_dist.runtime.scratch import Scratch

_COMPARED_ROWS = 2048
_LEAST_COPIED = 10  # different values
_DAY_NANOSECONDS = 86_400 * 10**9
_SPREADS = ((365, "30d"), (30, "1d"), (1, "1h"))  # for dates that span at least so many days


class Described(NamedTuple):
    """A column, with what else a draft job needs to know of it."""

    column: InspectedColumn
    has_zeros: bool = False  # in so many rows that a job file may name the value
    spread: str | None = None  # that would suit it, if it is an amount


class Descriptions(NamedTuple):
    sampled_rows: int
    columns: list[Described]


def describe_columns(work: Scratch, sampler: Sampler, rows: int) -> Descriptions:
    reader = sampler.reader
    names = flat_columns(reader) if rows else []
    reason = "it is nested, and was not looked at" if rows else "the input has no rows"
    found = {field.name: _unread(field, reason) for field in reader.schema}
    if not names:
        return Descriptions(0, list(found.values()))
    sample = Sample(sampler)
    sample.extend([*sampler.stretches, *filter(None, [sampler.last])], names)
    table = Table.of(sample, names, reader.schema)
    del sample
    fields = [reader.schema.field(name) for name in names]
    guesses = [
        guess_role(field, values, rows, field.name in reader.folder_keys)
        for field, values in zip(fields, table.values, strict=True)
    ]
    secrets = sum(guess.role in ("amount", "identifier") for guess in guesses)
    for place, (field, guess) in enumerate(zip(fields, guesses, strict=True)):
        near = neighbours(place, len(names), max(secrets, 1))
        found[field.name] = _describe(table, place, near, field, guess)
    return Descriptions(len(table.stretches), list(found.values()))


def _unread(field: pa.Field, reason: str) -> Described:
    return Described(InspectedColumn(type=_type_name(field), role=None, reason=reason))


def _type_name(field: pa.Field) -> str:
    """A nested type is not spelt out, as the names of its fields can be data."""
    kind = plain_type(field.type)
    return str(kind).partition("<")[0] if pa.types.is_nested(kind) else str(kind)


def _describe(table: Table, place: int, near: Ints, field: pa.Field, guess: Guess) -> Described:
    values = table.values[place]
    has_numbers = is_number(field.type)
    zeros = int(np.count_nonzero(values == 0)) if has_numbers else 0
    has_rare_zero = 0 < zeros < missing_codes.SHOWN_FROM
    codes = _codes(field, values, guess) if has_numbers else []
    relations: dict[str, list[str]] = {}
    if guess.role in ("amount", "identifier"):
        relations = _copies(table, place, near)
    if guess.role == "amount":
        copies = [name for names in relations.values() for name in names]
        near = near[~np.isin([table.names[other] for other in near], copies)]
        relations |= _relations(table, place, near, (0.0, *codes) if has_numbers else ())
    column = InspectedColumn(
        type=_type_name(field),
        role=guess.role,
        reason=guess.reason,
        share_missing=float(np.isnan(values).mean()),
        share_zero=zeros / len(values) if has_numbers and not has_rare_zero else None,
        missing_codes=list(map(missing_codes.code_text, codes)),
        given_away_by=list(dict.fromkeys(name for names in relations.values() for name in names)),
        relations=list(relations),
    )
    spread = _spread(field, values) if guess.role == "amount" else None
    return Described(column, zeros >= missing_codes.SHOWN_FROM, spread)


def _codes(field: pa.Field, values: Floats, guess: Guess) -> list[float]:
    """Those that occur. A category's labels name its levels, so they mark no missing code."""
    if guess.role == "identifier":
        return []
    labels = labels_of(field)
    declared = [code for code in labels.missing if not isinstance(code, str)]
    if guess.role == "amount":
        declared += missing_codes.labelled_codes(field)
    codes = {float(code) for code in declared if (values == code).any()}
    counts = missing_codes.likely_codes(values)
    if labels.missing_ranges:
        levels, sizes = np.unique(values[np.isfinite(values)], return_counts=True)
        pairs = zip(levels.tolist(), sizes.tolist(), strict=True)
        counts |= {code: size for code, size in pairs if labels.is_missing(code)}
    codes.update(code for code, size in counts.items() if size >= missing_codes.SHOWN_FROM)
    return sorted(codes)


def _copies(table: Table, place: int, near: Ints) -> dict[str, list[str]]:
    """Like `_relations`, for the columns that agree wherever both have a value."""
    rows = evenly(np.flatnonzero(~np.isnan(table.values[place])), _COMPARED_ROWS)
    own = table.values[place, rows]
    others = table.values[np.ix_(near, rows)]
    is_equal = others == own
    found = {}
    for line in np.flatnonzero((is_equal | np.isnan(others)).all(axis=1)):
        if len(np.unique(own[is_equal[line]])) >= _LEAST_COPIED:
            other = table.names[near[line]]
            first, second = _in_order(table, table.names[place], other)
            found[f"{second!r} holds the same values as {first!r}"] = [other]
    return found


def _relations(
    table: Table, place: int, near: Ints, kept: tuple[float, ...]
) -> dict[str, list[str]]:
    """Each way in which the column would be given away if it alone were protected, and by which."""
    name = table.names[place]
    found = {}
    if table.is_number[place]:
        filled = np.flatnonzero(np.abs(table.values[place]) > 0)
        everywhere = np.arange(len(table.stretches))
        rows = np.union1d(evenly(filled, _COMPARED_ROWS), evenly(everywhere, _COMPARED_ROWS))
        some = table.select(np.union1d(near, [place]).astype(np.int64), rows)
        for derived in find_derived(some, Roles(frozenset([name]))):
            others = [other for other in derived.columns if other != name]
            if len(others) == 1:
                first, second = _in_order(table, name, others[0])
                sides = ([first], []) if derived.added else ([], [first])
                derived = Derived(second, *sides, derived.is_plain_sum)
            found[f"{derived.column!r} is {right_side(derived)}"] = others
    named = {other for others in found.values() for other in others}
    for related in find_related(table, Protected(name, kept=kept), near):
        if related.column not in named:
            pair = (name, related.column)
            first, second = pair if related.how == "bands" else _in_order(table, *pair)
            found[f"{second!r} {WORDING[related.how]} {first!r}"] = [related.column]
    return found


def _in_order(table: Table, one: str, other: str) -> tuple[str, str]:
    """So that a relation which holds both ways reads the same from either column."""
    return (one, other) if table.names.index(one) < table.names.index(other) else (other, one)


def _spread(field: pa.Field, values: Floats) -> str | None:
    kind = plain_type(field.type)
    if not is_time(kind) or pa.types.is_duration(kind):
        return "10%"
    low, high = np.nanquantile(values, [0.1, 0.9])
    days = (high - low) * tick_nanoseconds(kind) / _DAY_NANOSECONDS
    return next((spread for least, spread in _SPREADS if days >= least), None)
