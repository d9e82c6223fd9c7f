"""What every writer of an export is given, and which one a file's name asks for."""

import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple, Protocol

import pyarrow as pa

from microagg_dist.notices import Kind, Notice

_FORMATS = {"csv": "csv", "tsv": "tsv", "parquet": "parquet", "dta": "stata", "sav": "spss"}
EXTENSIONS = ".csv, .tsv, .csv.gz, .tsv.gz, .parquet, .dta or .sav"


class FileType(NamedTuple):
    format: str
    gzip: bool

    @property
    def is_text(self) -> bool:
        return self.format in ("csv", "tsv")

    @property
    def is_statistical(self) -> bool:
        return self.format in ("stata", "spss")


def file_type(name: str) -> FileType | None:
    """None unless an export can have this name."""
    found = re.search(r"\.(?:([ct]sv)(\.gz)?|(parquet|dta|sav))\Z", name.lower())
    return FileType(_FORMATS[found[1] or found[3]], bool(found[2])) if found else None


class Writer(Protocol):
    """Making one raises InputError for columns that its format cannot hold."""

    def write(self, file: BinaryIO, batches: Iterator[pa.RecordBatch]) -> list[Notice]:
        """Write all the rows, and return the warnings."""


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_binary(kind: pa.DataType) -> bool:
    return "binary" in str(kind) and not pa.types.is_nested(kind)


def about(names: Sequence[str], text: str) -> list[Notice]:
    """One warning for all the columns, or none if there are none."""
    return [Notice(Kind.EXPORT_FORMAT, f"{text}: {some(names)}.")] if names else []


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more
