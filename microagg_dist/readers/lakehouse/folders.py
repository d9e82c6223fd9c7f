"""Recognises the folders and files of tables in which only a log says which rows still exist.

A Delta table is read if its own folder is named, and an Iceberg table if its metadata file is. Any
other way to a table's files is refused.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, NoReturn

import pyarrow as pa

from microagg_dist.columns.arrays import FIELD_ID
from microagg_dist.errors import Cause, InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.lakehouse.snapshot import WAY_OUT
from microagg_dist.storage.store import Entry, RefusedError, Store, split_path

DELTA_LOG = "_delta_log"
ICEBERG_LOG = "metadata"
ICEBERG_METADATA = r"\.metadata\.json(\.gz)?$"


class _Log(NamedTuple):
    table: str  # what a folder with this log is
    way_out: str = WAY_OUT
    stale: str = "deleted and replaced rows"


_ICEBERG_WAY_OUT = "Name the table's current *.metadata.json file, to read its current rows."
LOG_FOLDERS = {
    DELTA_LOG: _Log("a Delta table", "Name the table's own folder, to read its current rows."),
    ".hoodie": _Log("a Hudi table"),
    ICEBERG_LOG: _Log("an Iceberg table", _ICEBERG_WAY_OUT),
    "_spark_metadata": _Log("the output of a Spark stream", stale="rows that were not committed"),
}
_HIVE = _Log("a transactional Hive table")  # its log is in the metastore
_HIVE_FOLDER = re.compile(r"(base_\d{7}|(delete_)?delta_\d{7}_\d{7}(_\d+)?)(_v\d+)?")
_ICEBERG_LOG_FILE = re.compile(rf"{ICEBERG_METADATA}|^version-hint\.text$")
_ICEBERG_DATA_FILE = re.compile(r"(^|/)\d{5}-\d+-[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}[^/]*$")


def newest_commit(folder: Store) -> Entry | None:
    """The file in a Delta table's log that made its present version. None for any other folder."""
    log = folder.child(DELTA_LOG)
    try:
        files = log.level().files
    except RefusedError:
        return None  # If there is a log, the listing of the folder meets it and refuses.
    commits = [name for name in files if re.fullmatch(r"\d{20}\.json", name)]
    return log.stat(max(commits)) if commits else None


def refuse_table_at(folder: Store, subfolders: Iterable[str]) -> None:
    """Refuse `folder` if one of these, which need not exist, is a table's log."""
    for name in subfolders:
        if name in LOG_FOLDERS and _is_log(folder, name):
            _refuse(folder, LOG_FOLDERS[name])


def refuse_table_among(store: Store, names: Iterable[str]) -> None:
    """Refuse a full listing in which some file belongs to a table's log."""
    for name in names:
        *levels, last = name.split("/")
        for depth, level in enumerate(levels):
            if level in LOG_FOLDERS and (level != ICEBERG_LOG or _ICEBERG_LOG_FILE.search(last)):
                _refuse(store.child("/".join(levels[:depth])), LOG_FOLDERS[level])


def refuse_hive_transactions(store: Store, entries: Iterable[Entry]) -> None:
    """Refuse files that lie directly in a folder such as `base_0000002`."""
    for folder in {split_path(store.path(entry.name))[0] for entry in entries}:
        parent, name = split_path(folder)
        if _HIVE_FOLDER.fullmatch(name):
            _refuse(store.at(parent), _HIVE)


def refuse_table_above(*places: Store) -> list[Notice]:
    """Refuse a place that lies inside a table. Warns if a store will not say whether it does.

    That is no error, because the right to read often ends at the input's own folder.
    """

    def unknown(probe: tuple[Store, str]) -> str | None:
        folder, log = probe
        try:
            refuse_table_at(folder, [log])
        except RefusedError:
            return folder.label()
        return None

    closed = [name for one in places for name in one.each(unknown, list(_probes(one))) if name]
    text = (
        "Could not check whether {} is a Delta, Iceberg or Hudi table, for want of the right to "
        "list it. If it is one, the input's files include deleted and replaced rows."
    )
    return [Notice(Kind.TABLE_LOG, text.format(name), names_file=True) for name in closed[:1]]


def refuse_output_in_table(output: Store) -> None:
    """A table's upkeep deletes the files below its folder that its log does not know."""

    def check(probe: tuple[Store, str]) -> None:
        folder, log = probe
        with suppress(RefusedError):
            if _is_log(folder, log):
                raise InputError(
                    f"OUTPUT {output.label()} lies inside {LOG_FOLDERS[log].table}, "
                    f"{folder.label()}, whose upkeep would delete it. Name a separate folder.",
                    cause=Cause.BAD_SETTINGS,
                )

    logs = (DELTA_LOG, ICEBERG_LOG)
    output.each(check, [(folder, log) for folder, _ in _ancestors(output) for log in logs])


def iceberg_file_warnings(names: Sequence[str], schemas: Iterable[pa.Schema]) -> list[Notice]:
    """An Iceberg table can keep its data files far from its metadata, but they show their kind."""
    has_iceberg_names = any(map(_ICEBERG_DATA_FILE.search, names))
    for schema in schemas:
        has_ids = all(FIELD_ID in (field.metadata or {}) for field in schema)
        if b"iceberg.schema" in (schema.metadata or {}) or (has_ids and has_iceberg_names):
            text = (
                "The input's files were written for an Iceberg table, so they can include deleted "
                f"and replaced rows. {_ICEBERG_WAY_OUT}"
            )
            return [Notice(Kind.TABLE_LOG, text)]
    return []


def later_metadata_warnings(folder: Store, name: str) -> list[Notice]:
    """Each commit to an Iceberg table writes a metadata file with the next number."""

    def number(file: str) -> int:
        numbered = re.match(rf"v?(\d+)(-[-\w]+)?(\.gz)?{ICEBERG_METADATA}", file)
        return int(numbered[1]) if numbered else -1

    if folder.label().startswith(("http://", "https://")):
        return []
    try:
        newest = max(folder.level().files, key=number, default=name)
    except RefusedError:
        return []
    if not 0 <= number(name) < number(newest):
        return []
    text = (
        f"The Iceberg table has a later metadata file, {newest}, so the input can include rows "
        "that were deleted since. Name the current file, or a snapshot with --table-version."
    )
    return [Notice(Kind.TABLE_LOG, text, names_file=True)]


def _ancestors(store: Store) -> Iterator[tuple[Store, str]]:
    """Each folder above the place, with the name in it that leads there."""
    parent, name = split_path(store.root)
    while parent and name and not parent.endswith(":/"):
        yield store.at(parent), name
        parent, name = split_path(parent)


def _probes(store: Store) -> Iterator[tuple[Store, str]]:
    for folder, name in _ancestors(store):
        # Many folders are called metadata; Iceberg's lies beside the one called data.
        for log in LOG_FOLDERS:
            if log != ICEBERG_LOG or name in ("data", ICEBERG_LOG):
                yield folder, log


def _is_log(table: Store, name: str) -> bool:
    level = table.child(name).level()
    if name == ICEBERG_LOG:
        return any(map(_ICEBERG_LOG_FILE.search, level.files))
    return bool(level.files or level.folders)


def _refuse(table: Store, log: _Log) -> NoReturn:
    raise InputError(
        f"{table.label()} is {log.table}, whose files include {log.stale}. {log.way_out}"
    )
