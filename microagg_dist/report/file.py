"""The report's file: checked before the job, filled during it, and written after it."""

import os
from contextlib import suppress

from microagg_dist.errors import InputError
from microagg_dist.measures.summaries import JobResult
from microagg_dist.report.contents import gather
from microagg_dist.report.whole_columns import measure_whole_columns
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage import open_store
from microagg_dist.storage.store import RefusedError, StorageError, Store, is_local, split_path


class Report:
    """Raises InputError, having written nothing, if the file could not be written later."""

    def __init__(self, settings: Settings) -> None:
        store = open_store(str(settings.report), settings.resources.storage_options)
        if obstacle := _obstacle(store, settings):
            raise InputError(
                f"The report, {store.label()}, {obstacle}. Name another file with --report."
            )
        self._settings, self._store, self._page = settings, store, b""

    def observe(self, result: JobResult) -> None:
        """Make the page, while the work folder still holds the groups."""
        from microagg_dist.report.page import render

        job, solved, summary = result[:3]
        columns = [column for one in solved for column in gather(job, one, summary)]
        schema = job.partitions[0].reader.schema
        whole = measure_whole_columns(job, solved)
        self._page = render(self._settings, result, columns, whole, schema.names).encode()

    def save(self) -> None:
        self._store.write("", self._page)


def _obstacle(store: Store, settings: Settings) -> str | None:
    if str(settings.report).endswith(("/", os.sep)):
        return "is a folder"
    if settings.output and is_local(settings.output) == store.is_local:
        resources = settings.resources
        options = resources.storage_options | resources.output_storage_options
        output = open_store(settings.output, options)
        if output.contains(store):
            return "lies inside INPUT or OUTPUT"
        if store.contains(output):
            return "is a folder"
    return _local_obstacle(store.root) if store.is_local else _remote_obstacle(store)


def _remote_obstacle(store: Store) -> str | None:
    """Only a write tells whether one is allowed, so an empty, hidden file is put beside it."""
    parent, name = split_path(store.root)
    folder, probe = store.at(parent), f".{name}.microagg"
    try:
        if not parent or (store.stat("") is None and store.entries()):
            return "is a folder"
        folder.write(probe)
        with suppress(RefusedError):  # the report itself needs no right to delete
            folder.remove([probe])
    except StorageError as error:
        return f"cannot be written ({str(error).rstrip('.')})"
    return None


def _local_obstacle(path: str) -> str | None:
    folder = os.path.dirname(path)
    if not os.path.isdir(folder):
        return "lies in a folder that does not exist"
    if not os.access(folder, os.W_OK | os.X_OK):
        return "lies in a folder that cannot be written to"
    try:
        os.stat(path)
    except FileNotFoundError:
        return None
    except OSError as error:
        return f"cannot be written ({error.strerror})"
    if os.path.isdir(path):
        return "is a folder"
    return None if os.path.isfile(path) else "is not a regular file"
