"""What a writer is given, which one a file's name asks for, and the warnings that they share."""

import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple, Protocol

import pyarrow as pa

from microagg_dist.columns.arrays import plain_type
from microagg_dist.errors import InputError
from microagg_dist.notices import Kind, Notice

_FORMATS = {"csv": "csv", "tsv": "tsv", "parquet": "parquet", "dta": "stata", "sav": "spss"}
EXTENSIONS = ".csv, .tsv, .csv.gz, .tsv.gz, .parquet, .dta or .sav"


class FileType(NamedTuple):
    format: str
    gzip: bool

    @property
    def is_text(self) -> bool:
        return self.format in ("csv", "tsv")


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


def hexadecimal(array: pa.Array) -> pa.Array:
    return pa.array([None if x is None else x.hex() for x in array.to_pylist()], pa.string())


def refuse_nested(schema: pa.Schema, title: str) -> None:
    if nested := [field.name for field in schema if pa.types.is_nested(plain_type(field.type))]:
        raise InputError(
            f"{title} cannot hold the lists, maps or structs in {some(nested)}. Export to "
            ".parquet, or make the release again with --drop."
        )


def untyped_warnings(schema: pa.Schema) -> list[Notice]:
    """For the columns that only Parquet has a type for."""
    binary = [field.name for field in schema if is_binary(plain_type(field.type))]
    stored = [
        field.name
        for field in schema
        if field.name not in binary
        and not is_text(plain_type(field.type))
        and (
            isinstance(field.type, pa.BaseExtensionType)
            or b"ARROW:extension:name" in (field.metadata or {})
        )
    ]
    return [
        *about(binary, "Bytes are written as hexadecimal text in"),
        *about(stored, "The format lacks their type, so the stored numbers are written for"),
    ]


def about(names: Sequence[str], text: str) -> list[Notice]:
    """One warning for all the columns, or none if there are none."""
    return [Notice(Kind.EXPORT_FORMAT, f"{text}: {some(names)}.")] if names else []


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more
