"""Checks the values that --keep, --above and --below name against what the files say of them."""

import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import plain_type
from microagg_dist.columns.labels import labels_of
from microagg_dist.errors import InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.common_types import float_bits
from microagg_dist.readers.schemas import Layout
from microagg_dist.settings.declarations import Rule

_HAS_OFFSET = re.compile(r"[T ][\d:.,]+(Z|[+-][\d:]+)$")
_R_NUMBERS = {13: "i", 14: "d"}  # R's codes for vectors of integers and of doubles


def check_named_values(layouts: Sequence[Layout], rules: Sequence[Rule]) -> None:
    """Refuse a value that would mean one thing in a file's own type and another in the common one.

    A float32 cannot hold 99.9, so its 99.9 is another number than a float64's.
    """
    for rule in rules:
        kinds = {plain_type(field.type): label for label, field in _stored(layouts, rule.name)}
        if len(kinds) < 2:
            continue
        named = [("--keep", text) for text in rule.keep]
        named += [("--above", rule.above or ""), ("--below", rule.below or "")]
        zones = {kind.tz for kind in kinds if pa.types.is_timestamp(kind)}
        for flag, text in named:
            if text and len(zones) > 1 and not _HAS_OFFSET.search(text):
                raise InputError(
                    f"The files store {rule.name!r} in different time zones, so {flag} {text} is "
                    "ambiguous. Give its offset, as in 2026-03-31T12:00:00+01:00."
                )
            for kind in filter(pa.types.is_floating, kinds):
                if any(_widens(kind, other) for other in kinds):
                    _check_narrow(rule, flag, text, kind, kinds[kind])


def _widens(kind: pa.DataType, other: pa.DataType) -> bool:
    """No common type is narrower than 32 bits."""
    bits = float_bits(other) if pa.types.is_primitive(other) else 0
    return other != kind and bool(max(bits, 32) > kind.bit_width)


def _check_narrow(rule: Rule, flag: str, text: str, kind: pa.DataType, label: str) -> None:
    try:
        given = float(text)
        kept = set(map(float, rule.keep))
    except ValueError:
        return  # It is not given, or is refused later as no number at all.
    with np.errstate(over="ignore"):
        stored = float(np.dtype(f"f{kind.byte_width}").type(given))
    differs = {"--keep": stored not in kept, "--above": stored > given, "--below": stored < given}
    if differs[flag] and np.isfinite(stored):
        raise InputError(
            f"Column {rule.name!r} is float{kind.bit_width} in {label} but wider in other files, "
            f"so {flag} {text} is not the same number in all. "
            f"Give {flag} {stored!r} {'as well' if flag == '--keep' else 'instead'}."
        )


def missing_code_warnings(layouts: Sequence[Layout], rules: Sequence[Rule]) -> Iterator[Notice]:
    """A Parquet column's metadata can declare missing codes. Unless kept, they are averaged."""
    for rule in rules:
        kept = set()
        for text in rule.keep:
            with suppress(ValueError):
                kept.add(float(text))
        if any(_declares_other_codes(field, kept) for _, field in _stored(layouts, rule.name)):
            yield Notice(
                Kind.MISSING_CODES,
                f"Column {rule.name!r} declares missing codes (its na_values or na_range in R, or "
                "those of an SPSS file), which are taken for real values. Give each code with "
                "--keep, which publishes it as it is.",
            )


def _declares_other_codes(field: pa.Field, kept: set[float]) -> bool:
    labels = labels_of(field)
    if not kept.issuperset(labels.missing):
        return True
    if labels.missing_ranges and not any(map(labels.is_missing, kept.difference(labels.missing))):
        return True
    return _r_declares_other_codes(field.metadata or {}, kept)


def _r_declares_other_codes(metadata: dict[bytes, bytes], kept: set[float]) -> bool:
    """In R's serialization, an attribute's name is followed by its type, length and numbers."""
    if metadata.get(b"ARROW:extension:name") != b"arrow.r.vctrs":
        return False
    for found in re.finditer(rb"na_(values|range)", metadata.get(b"ARROW:extension:metadata", b"")):
        try:
            flags, count = struct.unpack_from(">II", found.string, found.end())
            layout = f">{count}{_R_NUMBERS[flags & 255]}"
            codes = struct.unpack_from(layout, found.string, found.end() + 8)
        except (KeyError, struct.error):
            return True
        if found[1] == b"values" and not kept.issuperset(codes):
            return True
        least = min(codes, default=0)
        greatest = max(codes, default=0)
        if found[1] == b"range" and not any(least <= code <= greatest for code in kept):
            return True
    return False


def _stored(layouts: Sequence[Layout], name: str) -> Iterator[tuple[str, pa.Field]]:
    for label, schema, blank in layouts:
        if name not in blank:
            yield from ((label, schema.field(at)) for at in schema.get_all_field_indices(name))
