"""Recognises Delta, Iceberg and Hudi tables, in which only a log says which rows still exist.

A Delta table is read if its own folder is named. Any other way to a table's files is refused.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NoReturn

from microagg_dist.errors import InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.storage.store import Entry, RefusedError, Store, split_path

DELTA_LOG = "_delta_log"
LOG_FOLDERS = {DELTA_LOG: "a Delta", ".hoodie": "a Hudi", "metadata": "an Iceberg"}
_ICEBERG_FILE = re.compile(r"\.metadata\.json(\.gz)?$|^version-hint\.text$")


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
        if name in LOG_FOLDERS and _is_log(folder.child(name), name):
            _refuse(folder, name)


def refuse_table_among(store: Store, names: Iterable[str]) -> None:
    """Refuse a full listing in which some file belongs to a table's log."""
    for name in names:
        *levels, last = name.split("/")
        for depth, level in enumerate(levels):
            if level in LOG_FOLDERS and (level != "metadata" or _ICEBERG_FILE.search(last)):
                _refuse(store.child("/".join(levels[:depth])), level)


def refuse_table_above(*places: Store) -> list[Notice]:
    """Refuse a place that lies inside a table. Warns if a store will not say whether it does.

    That is no error, because the right to read often ends at the input's own folder.
    """

    def unknown(probe: tuple[Store, list[str]]) -> str | None:
        try:
            refuse_table_at(*probe)
        except RefusedError:
            return probe[0].label()
        return None

    closed = [name for one in places for name in one.each(unknown, list(_probes(one))) if name]
    text = (
        "Could not check whether {} is a Delta, Iceberg or Hudi table, for want of the right to "
        "list it. If it is one, the input's files include deleted and replaced rows."
    )
    return [Notice(Kind.TABLE_LOG, text.format(name), names_file=True) for name in closed[:1]]


def _probes(store: Store) -> Iterator[tuple[Store, list[str]]]:
    parent, name = split_path(store.root)
    while parent and name and not parent.endswith(":/"):
        # Many folders are called metadata; Iceberg's lies beside the one called data.
        for log in LOG_FOLDERS:
            if log != "metadata" or name in ("data", "metadata"):
                yield store.at(parent), [log]
        parent, name = split_path(parent)


def _is_log(folder: Store, name: str) -> bool:
    level = folder.level()
    if name == "metadata":
        return any(_ICEBERG_FILE.search(file) for file in level.files)
    return bool(level.files or level.folders)


def _refuse(table: Store, log: str) -> NoReturn:
    way_out = "Export its current rows to plain Parquet, and name that."
    if log == DELTA_LOG:
        way_out = "Name the table's own folder, to read its current rows."
    raise InputError(
        f"{table.label()} is {LOG_FOLDERS[log]} table, whose files include deleted and replaced "
        f"rows. {way_out}"
    )
