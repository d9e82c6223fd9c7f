"""The columns that are not protected: readable, and the same as the original's."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import Flags, bits, plain, stored_values, take, validity
from microagg_dist.columns.codec import Codec
from microagg_dist.columns.labels import missing_tags
from microagg_dist.readers.table import Source
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.verification.aligned_rows import AlignedRows
from microagg_dist.verification.count_by_key import dictionary_codes
from microagg_dist.verification.identical_chunks import identical_columns
from microagg_dist.verification.release_files import Release
from microagg_dist.verification.violations import CHANGED, Violation, Violations, counted


def shape_violations(release: Release, original: Source) -> Iterator[str]:
    """Where the row counts differ, or the columns' names, order or types."""
    record = release.record
    if record.rows != original.rows:
        yield f"The release has {counted(record.rows, 'row')}, but the original {original.rows:,}."
    absent = (*record.dropped, *record.partition_by)
    found = {f.name: f.type for f in release.source.reader.schema if f.name not in absent}
    expected = {f.name: f.type for f in original.reader.schema if f.name not in absent}
    for rule in record.columns:
        codec = Codec.of(rule, expected[rule.name])
        expected[rule.name] = codec.released_type
    expected |= {name: found[name] for name, _ in record.totals}  # it is checked by its values
    for name in expected | found:
        if name not in found:
            yield f"Column {name!r} of the original is not in the release."
        elif name not in expected:
            yield f"Column {name!r} of the release is not in the original."
        elif found[name] != expected[name]:
            yield f"Column {name!r} has the type {found[name]} instead of {expected[name]}."
    if found.keys() == expected.keys() and list(found) != list(expected):
        yield "The release's columns are not in the original's order."


def check_pass_through(
    work: Scratch, partition: AlignedRows, columns: Sequence[str]
) -> list[Violation]:
    """Without an original, reading them is the check."""
    violations = Violations()
    identical = identical_columns(partition, columns)
    columns = [name for name in columns if name not in identical]
    for released, original in partition.pairs(columns, columns, violations) if columns else ():
        for name in columns if partition.original else ():
            violations.flag(CHANGED, [name], differing_rows(released[name], original[name]))
    return violations.found()


def differing_rows(one: pa.Array, other: pa.Array) -> Flags:
    """Rows that differ: none only if the arrays are equal. NaN equals NaN, at any depth.

    The missing values .a to .z of Stata and SAS are NaNs that differ from each other.
    """
    if one.equals(other):
        return np.zeros(len(one), bool)
    if pa.types.is_dictionary(one.type) and pa.types.is_dictionary(other.type):
        # Decoding long labels takes much memory, so each pair of entries is compared once.
        pairs = dictionary_codes(one) * (len(other.dictionary) + 1) + dictionary_codes(other)
        _, firsts, places = np.unique(pairs, True, True)
        return differing_rows(plain(take(one, firsts)), plain(take(other, firsts)))[places]
    one, other = plain(one), plain(other)
    valid, other_valid = validity(one), validity(other)
    both = valid & other_valid
    return np.where(both, both.any() and _differing_values(one, other), valid != other_valid)


def _differing_values(one: pa.Array, other: pa.Array) -> Flags:
    """Arbitrary in rows that are null."""
    kind = one.type
    if pa.types.is_floating(kind):
        a, b = (stored_values(array, f"f{kind.byte_width}") for array in (one, other))
        differing = np.asarray(a != b)
        missing = np.flatnonzero(np.isnan(a) & np.isnan(b))
        differing[missing] = missing_tags(a[missing]) != missing_tags(b[missing])
        return differing
    if pa.types.is_struct(kind):
        return np.asarray(np.any(list(map(differing_rows, one.flatten(), other.flatten())), axis=0))
    if pa.types.is_map(kind):
        entries = pa.list_(pa.struct([kind.key_field, kind.item_field]))
        return _differing_lists(one.cast(entries), other.cast(entries))
    if pa.types.is_nested(kind):
        return _differing_lists(one, other)
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        one, other = one.cast(pa.large_binary()), other.cast(pa.large_binary())
    return bits(pc.not_equal(one, other), 1)


def _differing_lists(one: pa.Array, other: pa.Array) -> Flags:
    lengths, other_lengths = (
        stored_values(pc.list_value_length(array).cast(pa.int64()), np.int64) * validity(array)
        for array in (one, other)
    )
    differing: Flags = lengths != other_lengths
    if not differing.any():  # or else the items are out of step
        items = np.flatnonzero(differing_rows(one.flatten(), other.flatten()))
        differing[np.searchsorted(np.cumsum(lengths), items, "right")] = True
    return differing
