"""The names of a release's files, chosen so that a reader meets the rows in the input's order."""

import itertools
import os
import re
from collections.abc import Collection, Iterator, Sequence
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import plain, plain_type, stored_values, take
from microagg_dist.errors import InputError
from microagg_dist.readers.hive import NULL_PARTITION

_EXTENSION = re.compile(
    r"(\.(parquet|parq|pqt?|csv|tsv|tab|txt|dta|z?sav|sas7bdat|xpt|xls[xm]))?"
    r"(\.(gz|gzip|bz2|zst|zstd|lz4|xz|zip))?$",
    re.IGNORECASE,
)


def stem(name: str) -> str:
    """A file's own name without its extension. Readers pass over a leading _ or dot."""
    return _EXTENSION.sub("", name.rpartition("/")[2], count=1).lstrip("_.") or "part"


def release_names(sources: Sequence[str], dropped: Collection[str]) -> list[str]:
    """A name for each piece of the input, given the name of the file that it comes from."""
    folders = [_folder(name, dropped) for name in sources]
    numbers = [
        "" if len(pieces) == 1 else f"{number:0{max(len(str(len(pieces))), 4)}d}"
        for pieces in (list(run) for _, run in itertools.groupby(sources))
        for number in range(len(pieces))
    ]
    pieces = list(zip(folders, sources, numbers, strict=True))
    short = [f"{to}{stem(name)}{number and '-'}{number}.parquet" for to, name, number in pieces]
    long = [
        f"{to}{name.rpartition('/')[2].lstrip('_.')}{number and '.'}{number}.parquet"
        for to, name, number in pieces
    ]
    for names in (short, long):
        if all(os.fsencode(a) < os.fsencode(b) for a, b in itertools.pairwise(names)):
            return names
    width = max(len(str(len(sources))), 4)
    return [f"{to}{at:0{width}d}-{stem(name)}.parquet" for at, (to, name, _) in enumerate(pieces)]


def _folder(name: str, dropped: Collection[str]) -> str:
    levels = name.split("/")[:-1]
    return "".join(
        f"{level}/"
        for level in levels
        if "=" not in level or unquote(level.partition("=")[0]) not in dropped
    )


MAX_PARTITIONS = 10_000
_LONGEST_NAME = 255


def check_partition_key(name: str, kind: pa.DataType) -> None:
    kind = plain_type(kind)
    if pa.types.is_nested(kind) or "binary" in str(kind) or pa.types.is_duration(kind):
        raise InputError(f"--partition-by cannot name folders after {name!r}, a {kind} column.")
    if name.startswith(("_", ".")):
        raise InputError(f"--partition-by {name!r} would make folders that readers pass over.")


def hive_partitions(table: pa.Table, keys: Sequence[str]) -> Iterator[tuple[str, pa.Table]]:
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
