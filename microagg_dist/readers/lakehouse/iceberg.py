"""An Iceberg table: pyiceberg reads the metadata, and says which files and deletes to scan.

Its own scan holds each data file whole, so the files are read by `data_files` instead.
"""

import gzip
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyiceberg import manifest
from pyiceberg.expressions import AlwaysTrue, And, BooleanExpression, EqualTo, Reference
from pyiceberg.expressions.literals import literal
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.serializers import FromByteStream
from pyiceberg.table import FileScanTask, ManifestGroupPlanner
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadata
from pyiceberg.table.name_mapping import MappedField
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.table.snapshots import Snapshot as IcebergSnapshot
from pyiceberg.transforms import IdentityTransform

from microagg_dist.columns.arrays import FIELD_ID, integers, plain, plain_type, with_children
from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.readers.interface import Description, Request
from microagg_dist.readers.lakehouse.data_files import (
    Table,
    describe_snapshot,
    pack_deleted,
    read_columns,
    unpack_deleted,
)
from microagg_dist.readers.lakehouse.iceberg_io import StoreIO
from microagg_dist.readers.lakehouse.snapshot import (
    WAY_OUT,
    DataFile,
    Snapshot,
    TableVersion,
    stored_as,
    title_of,
)
from microagg_dist.readers.where import RowFilter, Where
from microagg_dist.storage.store import Store, split_path

_NO_SNAPSHOT = -1  # Iceberg's own id for a table to which nothing has been written
_FOLDER_PROPERTIES = ("write.data.path", "write.metadata.path")
_GZIP = b"\x1f\x8b"


def describe(request: Request) -> Description:
    return describe_snapshot(request, {"iceberg_snapshot": request.listing.table_version})


def snapshot_of(metadata_file: Store, version: TableVersion, where: Where) -> Snapshot:
    """Raises InputError if that snapshot is not there, is damaged or cannot be read rightly."""
    files_io = StoreIO(metadata_file)
    with _refusing(f"Iceberg table of {metadata_file.label()}"):
        text = metadata_file.read("")
        text = gzip.decompress(text) if text.startswith(_GZIP) else text
        metadata = FromByteStream.table_metadata(io.BytesIO(text))
    root = files_io.place(metadata.location.rstrip("/"))
    title = title_of("iceberg", root)
    metadata, chosen = _at_version(metadata, version, title)
    with _refusing(title):
        schema = _arrow_schema(metadata, title)
        wanted = _predicate(RowFilter.of(where, schema))
        tasks = _plan(metadata, chosen, wanted, files_io, title) if chosen else []
        defaults = _defaults(metadata, schema)
        files = [
            _data_file(task.file, files_io)._replace(
                constants=defaults | _partition_values(metadata, schema, task.file),
                deletes=tuple(sorted(own.file_path for own in task.delete_files)),
            )
            for task in tasks
        ]
    folders = [metadata.properties[key] for key in _FOLDER_PROPERTIES if key in metadata.properties]
    metadata_folder, metadata_name = split_path(metadata_file.root)
    return Snapshot(
        "iceberg",
        root,
        TableVersion(chosen.snapshot_id if chosen else _NO_SNAPSHOT, metadata.current_schema_id),
        schema,
        files,
        (metadata_file.at(metadata_folder), metadata_name),
        partial(_read_deleted, Table(title, root.root, schema), files_io, tasks),
        tuple(files_io.place(folder.rstrip("/")) for folder in folders),
    )


@contextmanager
def _refusing(title: str) -> Iterator[None]:
    """The library's message can quote a file's statistics, so it is not repeated."""
    try:
        yield
        return
    except (MicroaggError, MemoryError):
        raise
    except Exception as error:
        text = str(error)
    if named := re.search(r"(?:Unsupported field type|Could not parse type): '?(\w+)", text):
        raise _unreadable(title, f"columns of the type {named[1]}")
    if named := re.search(r"Input tag '(\d+)' found using 'format_version'", text):
        raise _unreadable(title, f"format version {named[1]}")
    raise InputError(
        f"The {title} has metadata that is damaged, or that pyiceberg cannot read. {WAY_OUT}"
    )


def _unreadable(title: str, what: str, way_out: str = WAY_OUT) -> InputError:
    return InputError(f"The {title} has {what}, which cannot be read here. {way_out}")


def _damaged(title: str, problem: str) -> InputError:
    return InputError(
        f"The {title} is damaged: {problem}. Restore the file, or name an earlier snapshot with "
        "--table-version."
    )


def _at_version(
    metadata: TableMetadata, version: TableVersion, title: str
) -> tuple[TableMetadata, IcebergSnapshot | None]:
    """The snapshot, and the metadata with the schema to read it in as the current one.

    As in Iceberg's time travel, a snapshot that is asked for by its id has the schema of its time.
    """
    if version.number is None:
        return metadata, metadata.current_snapshot()
    chosen = metadata.snapshot_by_id(version.number)
    if chosen is None and version.number != _NO_SNAPSHOT:
        newest = sorted(metadata.snapshots, key=lambda snapshot: -snapshot.timestamp_ms)[:3]
        ids = ", ".join(str(snapshot.snapshot_id) for snapshot in newest) or "none"
        raise InputError(
            f"The {title} has no snapshot {version.number}, or it has expired. Name another with "
            f"--table-version; the newest are {ids}."
        )
    for schema_id in (version.schema_id, chosen.schema_id if chosen else None):
        if schema_id is not None and metadata.schema_by_id(schema_id) is not None:
            return metadata.model_copy(update={"current_schema_id": schema_id}), chosen
    return metadata, chosen


def _arrow_schema(metadata: TableMetadata, title: str) -> pa.Schema:
    """A file without field ids, such as one that was imported, goes by the name mapping."""
    schema = metadata.schema()
    nested = schema.field_ids - {field.field_id for field in schema.fields}
    if any(schema.find_field(field_id).initial_default is not None for field_id in nested):
        raise _unreadable(title, "a default value for a nested field")
    names = dict(_mapped_names(metadata.name_mapping() or ()))

    def mapped(field: pa.Field) -> pa.Field:
        field_id = int(field.metadata[FIELD_ID])
        kind = _usual_type(with_children(field.type, mapped))
        return stored_as(field.with_type(kind), field_id, names.get(field_id, ()))

    return pa.schema(map(mapped, schema_to_pyarrow(schema)))


def _mapped_names(fields: Iterable[MappedField]) -> Iterator[tuple[int | None, list[str]]]:
    for field in fields:
        yield field.field_id, field.names
        yield from _mapped_names(field.fields)


def _usual_type(kind: pa.DataType) -> pa.DataType:
    """pyiceberg asks for 64-bit offsets, which batches within the memory budget do not need."""
    if pa.types.is_large_list(kind):
        return pa.list_(kind.value_field)
    return {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}.get(kind, kind)


def _predicate(row_filter: RowFilter) -> BooleanExpression:
    """It only rules files out, so it can leave out a value that Python cannot hold exactly."""
    predicate: BooleanExpression = AlwaysTrue()
    for name, value in row_filter.values.items():
        if not pa.types.is_floating(value.type) and getattr(value.type, "unit", "") != "ns":
            equal = EqualTo(term=Reference(name), value=literal(value.as_py()))
            predicate = And(predicate, equal)
    return predicate


def _plan(
    metadata: TableMetadata,
    snapshot: IcebergSnapshot,
    wanted: BooleanExpression,
    files_io: StoreIO,
    title: str,
) -> list[FileScanTask]:
    """A task for each data file that may hold wanted rows, in the order of their commits."""
    sequence_numbers = {}

    def examine(entry: manifest.ManifestEntry) -> bool:
        _check_readable(entry.data_file, title)
        sequence_numbers[entry.data_file.file_path] = entry.sequence_number or 0
        return True

    manifests = snapshot.manifests(files_io)
    _check_manifest_list(snapshot, manifests, title)
    tasks = list(ManifestGroupPlanner(metadata, files_io, wanted).plan_files(manifests, examine))
    for own in manifests:  # pyiceberg takes an early end for the end
        if files_io.sizes.get(own.manifest_path, own.manifest_length) < own.manifest_length:
            raise _damaged(title, f"its manifest {split_path(own.manifest_path)[1]} is cut short")
    return sorted(
        tasks, key=lambda task: (sequence_numbers[task.file.file_path], task.file.file_path)
    )


def _check_readable(file: manifest.DataFile, title: str) -> None:
    if file.content == manifest.DataFileContent.EQUALITY_DELETES:
        way_out = "Compact it, as with Spark's rewrite_data_files, or export its current rows."
        raise _unreadable(title, "equality deletes", way_out)
    if file.file_format not in (manifest.FileFormat.PARQUET, manifest.FileFormat.PUFFIN):
        raise _unreadable(title, f"{file.file_format.name} files")
    if file.key_metadata:
        raise _unreadable(title, "encrypted files")


def _check_manifest_list(
    snapshot: IcebergSnapshot, manifests: Sequence[manifest.ManifestFile], title: str
) -> None:
    """The list must hold the files that the snapshot's summary counts, if both give counts."""
    totals = {
        manifest.ManifestContent.DATA: "total-data-files",
        manifest.ManifestContent.DELETES: "total-delete-files",
    }
    for content, key in totals.items():
        stated = int(snapshot.summary[key] or 0) if snapshot.summary else 0
        counts = [
            count
            for own in manifests
            if own.content == content
            for count in (own.added_files_count, own.existing_files_count)
        ]
        if None not in counts and sum(filter(None, counts)) < stated:
            name = split_path(snapshot.manifest_list)[1]
            raise _damaged(title, f"its manifest list {name} is cut short")


def _data_file(file: manifest.DataFile, files_io: StoreIO) -> DataFile:
    place = files_io.place(file.file_path)
    folder, name = split_path(place.root)
    size = file.file_size_in_bytes
    return DataFile(file.file_path, place.at(folder), name, size, file.record_count, {}, ())


def _defaults(metadata: TableMetadata, schema: pa.Schema) -> dict[str, pa.Scalar]:
    """The values that columns have in the rows that were written before they were added."""
    return {
        field.name: _scalar(field.initial_default, schema.field(field.name).type)
        for field in metadata.schema().fields
        if field.initial_default is not None
    }


def _partition_values(
    metadata: TableMetadata, schema: pa.Schema, file: manifest.DataFile
) -> dict[str, pa.Scalar]:
    """A file that came from a Hive table does not store the columns that it is partitioned by."""
    columns = {int(field.metadata[FIELD_ID]): field for field in schema}
    values = {}
    for place, key in enumerate(metadata.specs()[file.spec_id].fields):
        if isinstance(key.transform, IdentityTransform) and key.source_id in columns:
            column = columns[key.source_id]
            values[column.name] = _scalar(file.partition[place], column.type)
    return values


def _scalar(value: object, kind: pa.DataType) -> pa.Scalar:
    return pa.scalar(getattr(value, "bytes", value), plain_type(kind))  # a UUID has `bytes`


def _read_deleted(
    table: Table, files_io: StoreIO, tasks: Sequence[FileScanTask]
) -> Mapping[str, bytes]:
    """Reads each delete file once, however many data files it is about."""
    targets: dict[manifest.DataFile, dict[str, int]] = defaultdict(dict)
    for task in tasks:
        for delete_file in task.delete_files:
            targets[delete_file][task.file.file_path] = task.file.record_count
    deleted: dict[str, bytes] = {}
    for delete_file, rows_of in targets.items():
        for location, positions in _positions(table, files_io, delete_file):
            if location not in rows_of:
                continue
            rows = rows_of[location]
            if positions.min(initial=0) < 0 or positions.max(initial=-1) >= rows:
                name = split_path(delete_file.file_path)[1]
                raise _damaged(table.title, f"{name} deletes a row that does not exist")
            known = deleted.get(location)
            is_deleted = unpack_deleted(known, rows) if known else np.zeros(rows, bool)
            is_deleted[positions] = True
            deleted[location] = pack_deleted(is_deleted)
    return deleted


def _positions(
    table: Table, files_io: StoreIO, delete_file: manifest.DataFile
) -> Iterator[tuple[str, NDArray[np.int64]]]:
    """Data files' locations, each with the positions of some of its deleted rows."""
    if delete_file.file_format == manifest.FileFormat.PUFFIN:
        with _refusing(table.title):
            puffin = PuffinFile(files_io.read(delete_file.file_path))
            for vector in deletion_vectors_from_puffin_file(puffin):
                for positions in vector.to_vector().chunks:
                    yield vector.referenced_data_file, integers(positions)
        return
    for batch in read_columns(table, _data_file(delete_file, files_io), ["file_path", "pos"]):
        locations = plain(batch["file_path"])
        for location in locations.unique():
            yield location.as_py(), integers(batch["pos"].filter(pc.equal(locations, location)))
