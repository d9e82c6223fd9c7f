"""The names of a release's files, chosen so that a reader meets the rows in the input's order."""

import itertools
import os
import re
from collections.abc import Collection, Sequence
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import plain, plain_type, stored_values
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


def folders_of(table: pa.Table, keys: Sequence[str]) -> tuple[list[str], NDArray[np.intp]]:
    """The folders that the rows go to, and for each row the place of its own among them."""
    folders = [""]
    places = np.zeros(table.num_rows, np.intp)
    for key in keys:
        text = plain(table.column(key).combine_chunks()).cast(pa.large_string())
        encoded = text.dictionary_encode("encode")
        values = len(encoded.dictionary)
        places = places * values + stored_values(encoded.indices, np.int32)
        used = np.arange(values)
        if len(folders) > 1:  # not every pair of an outer folder and a value has rows
            used, places = np.unique(places, return_inverse=True)
        if len(used) > MAX_PARTITIONS:
            raise InputError(
                f"--partition-by would make more than {MAX_PARTITIONS:,} folders. "
                "Choose columns with fewer values."
            )
        levels = [_level(key, value) for value in encoded.dictionary.to_pylist()]
        folders = [folders[pair // values] + levels[pair % values] for pair in used.tolist()]
    return folders, places


def _level(key: str, value: str | None) -> str:
    level = f"{quote(key, safe=' ')}={NULL_PARTITION if value is None else quote(value, safe='')}"
    if value == NULL_PARTITION or len(level) > _LONGEST_NAME:
        raise InputError(
            f"A value of {key!r} cannot be a folder's name. Partition by another column."
        )
    return f"{level}/"
