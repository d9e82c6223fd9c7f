"""One version of a table, as its log describes it. Nothing here opens a data file."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.columns.arrays import FIELD_ID, nested_fields
from microagg_dist.storage.store import Entry, Store

STORED_NAMES = b"microagg:stored_names"
WAY_OUT = "Export its current rows to plain Parquet, and name that."


class TableVersion(NamedTuple):
    """Which state of a table to read. The default is the current one."""

    number: int | None = None  # a Delta version, or the id of an Iceberg snapshot
    schema_id: int | None = None  # Iceberg renames a column without making a snapshot


CURRENT = TableVersion()


class DataFile(NamedTuple):
    location: str  # as the log spells it
    folder: Store
    name: str
    size: int
    rows: int | None  # with the deleted ones; None if the log does not say
    constants: Mapping[str, pa.Scalar]  # for columns that it does not store, such as partitions
    deletes: tuple[str, ...]  # what identifies each list of its deleted rows


@dataclass(frozen=True)
class Snapshot:
    format: str  # a key of `FORMATS`
    root: Store
    version: TableVersion
    schema: pa.Schema  # each field, at any depth, is made by `stored_as`
    files: Sequence[DataFile]  # those that `--where` leaves, in the order in which they came
    witness: tuple[Store, str]  # a file of the log
    # Reads the deleted rows of the files that have any, by location, as `pack_deleted` gives them.
    read_deleted: Callable[[], Mapping[str, bytes]]
    other_folders: tuple[Store, ...] = ()  # where the table writes files outside its root

    @property
    def title(self) -> str:
        return title_of(self.format, self.root)

    def digest(self) -> str:
        """Equal for two versions only if they give the same rows."""
        fields = [inner for field in self.schema for inner in nested_fields(field)]
        columns = [(str(field), sorted((field.metadata or {}).items())) for field in fields]
        digest = hashlib.sha256(ascii(columns).encode())
        for file in self.files:
            constants = sorted((name, str(value)) for name, value in file.constants.items())
            facts = (file.location, file.size, file.rows, constants, file.deletes)
            digest.update(ascii(facts).encode())
        return digest.hexdigest()

    def entries(self) -> tuple[Entry, ...]:
        """The data files without their folders, which are named after values of the table."""
        return tuple(Entry(file.name, file.size, "", 0.0) for file in self.files)


def title_of(format: str, place: Store) -> str:
    return f"{format.capitalize()} table {place.label()}"


def stored_as(field: pa.Field, field_id: int | None, names: Sequence[str]) -> pa.Field:
    """The field, to be found by its id in a file that has ids, and else by one of these names."""
    metadata = {STORED_NAMES: json.dumps(list(names))}
    if field_id is not None:
        metadata[FIELD_ID] = str(field_id)
    return field.with_metadata(metadata)
