"""Files for the data's holder that are written beside a release: the report and the audit record.

Each is tried before the job starts, so that a wrong path does not cost a finished run.
"""

import os
from contextlib import suppress

from microagg_dist.errors import Cause, InputError
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage import open_store
from microagg_dist.storage.store import MissingFileError, RefusedError, Store, is_local, split_path


def open_side_file(path: str, title: str, flag: str, settings: Settings) -> Store:
    """A store whose root is the file. Raises InputError if it could not be written later."""
    store = open_store(path, settings.resources.storage_options)
    cause = Cause.BAD_SETTINGS
    try:
        obstacle = _obstacle(path, store, settings)
    except (RefusedError, MissingFileError) as error:  # an outage is no fault of the settings
        obstacle = f"cannot be written ({str(error).rstrip('.')})"
        cause = error.cause
    if obstacle:
        raise InputError(
            f"{title}, {store.label()}, {obstacle}. Name another file with {flag}.", cause=cause
        )
    return store


def _obstacle(path: str, store: Store, settings: Settings) -> str | None:
    if path.endswith(("/", os.sep)):
        return "is a folder"
    if store.is_local and _is_secret_file(store.root, settings):
        return "is the file of the secret, which would be lost"
    if settings.output and is_local(settings.output) == store.is_local:
        resources = settings.resources
        options = resources.storage_options | resources.output_storage_options
        output = open_store(settings.output, options)
        if output.contains(store):
            return "lies inside INPUT or OUTPUT"
        if store.contains(output):
            return "is a folder"
    return _local_obstacle(store.root) if store.is_local else _remote_obstacle(store)


def _is_secret_file(path: str, settings: Settings) -> bool:
    with suppress(OSError):
        return os.path.samefile(path, os.path.expanduser(settings.secret_file or ""))
    return False


def _remote_obstacle(store: Store) -> str | None:
    """Only a write tells whether one is allowed, so an empty, hidden file is put beside it."""
    parent, name = split_path(store.root)
    if not parent or (store.stat("") is None and store.entries()):
        return "is a folder"
    folder = store.at(parent)
    probe = f".{name}.microagg"
    folder.write(probe)
    with suppress(RefusedError):  # the file itself needs no right to delete
        folder.remove([probe])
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
