"""A Delta table: deltalake replays the log, and says which files hold which rows."""

import json
import posixpath
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

import deltalake
import pyarrow as pa

from microagg_dist.columns.arrays import flags, nested_fields, with_children
from microagg_dist.errors import InputError
from microagg_dist.readers.interface import Description, Request
from microagg_dist.readers.lakehouse.data_files import describe_snapshot, pack_deleted
from microagg_dist.readers.lakehouse.delta_log import DeltaLog
from microagg_dist.readers.lakehouse.folders import DELTA_LOG
from microagg_dist.readers.lakehouse.snapshot import (
    WAY_OUT,
    DataFile,
    Snapshot,
    TableVersion,
    stored_as,
)
from microagg_dist.readers.where import RowFilter, Where
from microagg_dist.storage.store import Store

_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview"),
    "variantType",  # a column of variants is refused by its type
}
_PHYSICAL_NAME = b"delta.columnMapping.physicalName"
_COLUMN_ID = b"delta.columnMapping.id"
_TYPE_CHANGES = b"delta.typeChanges"
# What each type may be widened to. A decimal's digits are checked as its values are read.
_WIDER = {
    "byte": ("short", "integer", "long", "double", "decimal"),
    "short": ("integer", "long", "double", "decimal"),
    "integer": ("long", "double", "decimal"),
    "long": ("decimal",),
    "float": ("double",),
    "date": ("timestamp_ntz",),
    "decimal": ("decimal",),
}


def describe(request: Request) -> Description:
    return describe_snapshot(request, {"delta_version": request.listing.table_version})


def snapshot_of(table: Store, newest_commit: str, version: TableVersion, where: Where) -> Snapshot:
    """Raises InputError if that version is not there, is damaged or cannot be read rightly."""
    newest = int(newest_commit.partition(".")[0])
    log = DeltaLog(table, newest if version.number is None else version.number, newest)
    log.check_commits()
    with log.replayed() as replayed:
        _check_features(replayed, log.title)
        logged = pa.schema(replayed.schema().to_arrow())
        mode = _mapping_mode(replayed)
        keys = replayed.metadata().partition_columns
        added = pa.table(replayed.get_add_actions(flatten=False))
    _check_type_changes(logged, log.title)
    _check_paths(added["path"].to_pylist(), log)
    log.check_totals(added["size_bytes"].to_pylist())
    for name, value in RowFilter.of(where, logged).values.items():
        if name in keys:
            possible = [own.as_py() == value.as_py() for own in _partition_values(added, name)]
        else:
            possible = _within_bounds(added, _physical_name(logged.field(name), mode), value)
        added = added.filter(pa.array(possible, pa.bool_()))
    added = added.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    files = _data_files(table, added, keys)
    # The log has the values of a partition column, whatever a file may store.
    fields = [stored_as(x, None, ()) if x.name in keys else _mapped(mode, x) for x in logged]
    return Snapshot(
        "delta",
        table,
        TableVersion(log.version),
        pa.schema(fields),
        files,
        (table, f"{DELTA_LOG}/{newest_commit}"),
        partial(_read_deleted, log, {file.location for file in files if file.deletes}),
    )


def _check_features(table: deltalake.DeltaTable, title: str) -> None:
    unknown = set(table.protocol().reader_features or ()) - _FEATURES
    if re.search(r'"(type|elementType|valueType)":\s*"variant"', table.schema().to_json()):
        unknown.add("variant columns")
    if unknown:
        raise InputError(
            f"The {title} uses {', '.join(sorted(unknown))}, which cannot be read here. {WAY_OUT}"
        )


def _check_type_changes(schema: pa.Schema, title: str) -> None:
    for column in schema:
        notes = [(field.metadata or {}).get(_TYPE_CHANGES, "[]") for field in nested_fields(column)]
        for change in (change for note in notes for change in json.loads(note)):
            before = change["fromType"].partition("(")[0]
            after = change["toType"].partition("(")[0]
            if after not in _WIDER.get(before, ()):
                raise InputError(
                    f"The {title} has changed column {column.name!r} from {before} to {after}, "
                    f"which is not a widening that can be read here. {WAY_OUT}"
                )


def _check_paths(paths: Sequence[str], log: DeltaLog) -> None:
    for path in paths:
        if re.match(r"[a-zA-Z][\w+.-]*:/|/", path) or ".." in unquote(path).split("/"):
            raise InputError(
                f"The {log.title} has files outside its folder, as a shallow clone does. {WAY_OUT}"
            )
    if len(set(map(unquote, paths))) < len(paths):
        raise log.damaged("it lists a file twice")


def _mapping_mode(table: deltalake.DeltaTable) -> str:
    """The table's property counts only under a protocol that has column mapping."""
    protocol = table.protocol()
    if protocol.min_reader_version == 2 or "columnMapping" in (protocol.reader_features or ()):
        return table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    return "none"


def _physical_name(field: pa.Field, mode: str) -> str:
    return str(field.name if mode == "none" else field.metadata[_PHYSICAL_NAME].decode())


def _mapped(mode: str, field: pa.Field) -> pa.Field:
    """With column mapping, the files have names or ids of their own, which outlast a renaming."""
    field = field.with_type(with_children(field.type, partial(_mapped, mode)))
    if mode == "none" or _PHYSICAL_NAME not in (field.metadata or {}):  # as a list's element
        return stored_as(field, None, [field.name])
    if mode == "id":
        return stored_as(field, int(field.metadata[_COLUMN_ID]), ())
    return stored_as(field, None, [_physical_name(field, mode)])


def _partition_values(added: pa.Table, name: str) -> list[pa.Scalar]:
    """deltalake gives these under the columns' present names, but statistics under the physical."""
    return [partition[name] for partition in added["partition"]] if len(added) else []


def _within_bounds(added: pa.Table, physical_name: str, value: pa.Scalar) -> list[bool]:
    """For each file, whether its statistics allow the value.

    The log rounds floats, decimals and timestamps, so those rule out no file. It cuts text short.
    """
    kind = value.type
    if not (pa.types.is_integer(kind) or pa.types.is_date(kind) or pa.types.is_string(kind)):
        return [True] * len(added)
    wanted = value.as_py()

    def allows(least: Any, greatest: Any) -> bool:
        head = wanted[: len(greatest)] if isinstance(greatest, str) else wanted
        return (least is None or least <= wanted) and (greatest is None or head <= greatest)

    bounds = [_statistic(added, side, physical_name) for side in ("min", "max")]
    return list(map(allows, *bounds))


def _statistic(added: pa.Table, side: str, physical_name: str) -> list[Any]:
    if side not in added.column_names or physical_name not in added[side].type.names:
        return [None] * len(added)
    return [own[physical_name].as_py() if own.is_valid else None for own in added[side]]


def _data_files(table: Store, added: pa.Table, keys: Sequence[str]) -> list[DataFile]:
    partitions = {name: _partition_values(added, name) for name in keys}
    wanted = {"path", "size_bytes", "num_records", "deletion_vector"}
    actions = added.select([name for name in added.column_names if name in wanted]).to_pylist()
    files = []
    for place, action in enumerate(actions):
        path = unquote(action["path"])
        folder, name = posixpath.split(path)
        vector = action.get("deletion_vector")
        files.append(
            DataFile(
                path,
                table.child(folder),
                name,
                action["size_bytes"],
                action.get("num_records"),
                {key: values[place] for key, values in partitions.items()},
                (f"{vector['pathOrInlineDv']}@{vector['offset']}",) if vector else (),
            )
        )
    return files


def _read_deleted(log: DeltaLog, paths: set[str]) -> Mapping[str, bytes]:
    if not paths:
        return {}
    deleted = {}
    with log.replayed(with_deletion_vectors=True) as replayed:
        root = unquote(replayed.table_uri).rstrip("/") + "/"
        for batch in pa.RecordBatchReader.from_stream(replayed.deletion_vectors()):
            for uri, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
                path = unquote(uri.as_py()).removeprefix(root)
                if path in paths:
                    deleted[path] = pack_deleted(~flags(kept.values))
    if deleted.keys() != paths:
        raise InputError(f"The deleted rows of the {log.title} cannot be told. {WAY_OUT}")
    return deleted
