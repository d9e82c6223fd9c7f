"""`--where`: which files and which rows have the wanted values."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import flags, plain, plain_type, scalar, take, validity
from microagg_dist.errors import InputError
from microagg_dist.readers.hive import key_type, partition_of
from microagg_dist.storage.store import Entry

Where = Mapping[str, str]  # a column's name, and its wanted value as the user spelled it


class RowFilter(NamedTuple):
    """The wanted values in their columns' types. Like SQL's equality, it never matches a null."""

    values: Mapping[str, pa.Scalar]

    @classmethod
    def of(cls, where: Where, schema: pa.Schema) -> "RowFilter":
        """Raises InputError for a value that its column cannot hold.

        A name that is not in the schema is left to the check of the input's columns.
        """
        types = dict(zip(schema.names, schema.types, strict=True))
        return cls(
            {name: _typed(name, where[name], types[name]) for name in where if name in types}
        )

    def matching(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """A column that the batch lacks is a folder's key, by which its file was chosen."""
        if not batch.num_rows:
            return batch
        matches = np.ones(batch.num_rows, bool)
        for name, value in self.values.items():
            if name in batch.schema.names:
                equal = _equal(batch[name], value)
                matches &= flags(equal) & validity(equal)
        if matches.all():
            return batch
        rows = np.flatnonzero(matches)
        return pa.RecordBatch.from_arrays(
            [take(column, rows) for column in batch.columns], schema=batch.schema
        )

    def apply(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (kept for kept in map(self.matching, batches) if kept.num_rows)


def in_matching_folders(entries: Sequence[Entry], where: Where) -> list[Entry]:
    """The files that no folder such as `month=2026-01` rules out."""
    kept = list(entries)
    for name, text in where.items():
        keys = {entry.name: dict(partition_of(entry.name)) for entry in kept}
        values = {own[name] for own in keys.values() if name in own}
        if not values:
            continue
        wanted = str(_typed(name, text, key_type(values)).as_py())
        kept = [entry for entry in kept if keys[entry.name].get(name, wanted) == wanted]
    return kept


def no_match(where: Where) -> InputError:
    conditions = " and ".join(f"{name}={text}" for name, text in where.items())
    return InputError(f"No row of the input has {conditions}. Check the values of --where.")


def _typed(name: str, text: str, kind: pa.DataType) -> pa.Scalar:
    kind = plain_type(kind)
    if pa.types.is_null(kind) or pa.types.is_string_view(kind):
        kind = pa.large_string()
    with suppress(pa.ArrowException, ValueError, OverflowError):
        value = scalar(text, kind)
        _equal(pa.nulls(1, kind), value)  # some types cannot be compared
        return value
    example = ""
    if pa.types.is_timestamp(kind):
        example = f", such as 2026-01-31T12:00:00{'Z' if kind.tz else ''}"
    raise InputError(
        f"No row can match --where {name}={text}, as that column has the type {kind}. Give a "
        f"value of that type{example}."
    )


def _equal(column: pa.Array, value: pa.Scalar) -> pa.Array:
    import pyarrow.compute as pc  # slow to import, and only a filter on rows needs it

    return pc.equal(plain(column).cast(value.type), value)
