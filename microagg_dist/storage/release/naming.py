"""The names of a release's files, chosen so that a reader meets the rows in the input's order."""

import itertools
import os
import re
from collections.abc import Collection, Sequence
from urllib.parse import unquote

_EXTENSION = re.compile(
    r"(\.(parquet|parq|pqt?|csv|tsv|tab|txt))?(\.(gz|gzip|bz2|zst|zstd|lz4|xz|zip))?$",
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
