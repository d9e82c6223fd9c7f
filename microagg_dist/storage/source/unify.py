"""One schema for files whose schemas have drifted."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.errors import InputError
from microagg_dist.storage.source import pandas_notes
from microagg_dist.storage.source.drift import LossyDriftError, common_field


class Layout(NamedTuple):
    """A schema that some of the files have, with the first of them to name in messages."""

    label: str
    schema: pa.Schema
    blank: frozenset[str]  # columns of nulls only: their type is the writer's guess


class _Use(NamedTuple):
    label: str
    field: pa.Field
    blank: bool


def unify_fields(layouts: Sequence[Layout], unread: Collection[str]) -> list[pa.Field]:
    """Every column, in order of first appearance. Raises InputError if data could be lost."""
    uses: dict[str, list[_Use]] = {}
    for label, schema, blank in layouts:
        for field in schema:
            uses.setdefault(field.name, []).append(_Use(label, field, field.name in blank))
    fields = []
    for name, found in uses.items():
        field = _unify(found, strict=name not in unread)
        has_nulls = len(found) < len(layouts) or any(use.blank for use in found)
        fields.append(field.with_nullable(True) if has_nulls else field)
    return fields


def shared_metadata(layouts: Sequence[Layout], fields: Sequence[pa.Field]) -> dict[bytes, bytes]:
    """The schema metadata that is true of all the files."""
    schemas = [layout.schema for layout in layouts]
    first, *others = (schema.metadata or {} for schema in schemas)
    return {
        key: value
        for key, value in first.items()
        if (
            pandas_notes.valid_for_all(schemas, fields)
            if key == pandas_notes.KEY
            else all(other.get(key) == value for other in others)
        )
    }


def absence_warnings(layouts: Sequence[Layout], expected: Sequence[str]) -> list[str]:
    """Say which columns some files lack, for a misspelled header looks just the same."""
    absent: dict[str, str] = {}
    for layout in layouts:
        present = set(layout.schema.names)
        absent = {name: layout.label for name in expected if name not in present} | absent
    warnings = [
        f"Column {name!r} is missing from some files, such as {label}; it is null in their rows."
        for name, label in list(absent.items())[:5]
    ]
    if len(absent) > len(warnings):
        warnings.append(f"{len(absent) - len(warnings)} more columns are missing from some files.")
    return warnings


def _unify(uses: Sequence[_Use], strict: bool) -> pa.Field:
    filled = [use for use in uses if not use.blank]
    deciding = filled or uses
    field = deciding[0].field
    for use in deciding[1:]:
        try:
            field = common_field(field, use.field)
        except LossyDriftError:
            if strict and filled:
                raise _conflict(filled, use) from None
    return field


def _conflict(uses: Sequence[_Use], late: _Use) -> InputError:
    for early in uses:
        with suppress(LossyDriftError):
            common_field(early.field, late.field)
            continue
        break
    else:
        early = uses[0]
    return InputError(
        f"Column {late.field.name!r} is {late.field.type} in {late.label} but {early.field.type} "
        f"in {early.label}, and no type holds both without loss. Write the files with one type, "
        "or leave the column out with --drop."
    )
