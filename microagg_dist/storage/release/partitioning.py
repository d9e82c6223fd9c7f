"""Divides a table among the hive folders of `--partition-by`."""

from collections.abc import Iterator, Sequence
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from microagg_dist.errors import InputError
from microagg_dist.storage.values.arrays import plain, plain_type, stored_values, take

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
MAX_PARTITIONS = 10_000
_LONGEST_NAME = 255


def check_partition_key(name: str, kind: pa.DataType) -> None:
    kind = plain_type(kind)
    if pa.types.is_nested(kind) or "binary" in str(kind) or pa.types.is_duration(kind):
        raise InputError(f"--partition-by cannot name folders after {name!r}, a {kind} column.")
    if name.startswith(("_", ".")):
        raise InputError(f"--partition-by {name!r} would make folders that readers pass over.")


def partitions(table: pa.Table, keys: Sequence[str]) -> Iterator[tuple[str, pa.Table]]:
    """Each folder with its rows, in their order and without the keys."""
    encoded = [
        plain(table.column(key).combine_chunks())
        .cast(pa.large_string())
        .dictionary_encode("encode")
        for key in keys
    ]
    codes = np.array([stored_values(key.indices, np.int32) for key in encoded])
    order = np.lexsort(codes.astype(np.min_scalar_type(codes.max())))
    codes = codes[:, order]
    starts = np.flatnonzero(np.append(True, (codes[:, 1:] != codes[:, :-1]).any(axis=0)))
    if len(starts) > MAX_PARTITIONS:
        raise InputError(
            f"--partition-by would make more than {MAX_PARTITIONS:,} folders. "
            "Choose columns with fewer values."
        )
    rest = table.drop_columns(list(keys))
    rest = pa.Table.from_arrays([take(column, order) for column in rest], schema=rest.schema)
    for start, stop in zip(starts, [*starts[1:], len(order)], strict=True):
        values = (
            key.dictionary[code].as_py() for key, code in zip(encoded, codes[:, start], strict=True)
        )
        yield "".join(map(_level, keys, values)), rest.slice(start, stop - start)


def _level(key: str, value: str | None) -> str:
    level = f"{quote(key, safe=' ')}={NULL_PARTITION if value is None else quote(value, safe='')}"
    if value == NULL_PARTITION or len(level) > _LONGEST_NAME:
        raise InputError(
            f"A value of {key!r} cannot be a folder's name. Partition by another column."
        )
    return f"{level}/"
