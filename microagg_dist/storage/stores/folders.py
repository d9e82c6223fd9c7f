"""Lists one level of a store, so that a search can leave whole subtrees alone."""

import os
from typing import NamedTuple

from microagg_dist.storage.stores.local import disk_errors
from microagg_dist.storage.stores.store import Entry, MissingFileError, Store


class Level(NamedTuple):
    files: dict[str, Entry | None]  # None where the listing does not give the details
    folders: list[str]
    links: frozenset[str] = frozenset()


def list_level(store: Store) -> Level:
    """What lies directly below the root; nothing if that is not a folder."""
    return _local_level(store.root) if store.is_local else _remote_level(store)


def split_path(path: str) -> tuple[str, str]:
    """The parent's path and the last name."""
    parent, _, name = path.replace(os.sep, "/").rpartition("/")
    return parent or ("/" if path.startswith("/") else ""), name


def _local_level(path: str) -> Level:
    if not os.path.isdir(path):
        return Level({}, [])
    with disk_errors("list", path), os.scandir(path) as listing:
        items = list(listing)
        return Level(
            dict.fromkeys(item.name for item in items if not item.is_dir()),
            [item.name for item in items if item.is_dir()],
            frozenset(item.name for item in items if item.is_symlink()),
        )


def _remote_level(store: Store) -> Level:
    from microagg_dist.storage.stores.remote import RemoteStore, _entry

    assert isinstance(store, RemoteStore)
    store.fs.invalidate_cache()
    try:
        found = store._try("list", "", lambda: store.fs.ls(store.root, detail=True))
    except MissingFileError:
        return Level({}, [])
    level = Level({}, [])
    for details in found:
        parent, name = split_path(details["name"].rstrip("/"))
        if parent.strip("/") != store.root.strip("/"):
            continue  # the root's own marker, or the root is a file
        if details["type"] == "file" and not details["name"].endswith("/"):
            level.files[name] = _entry(name, details)
        else:
            level.folders.append(name)
    folders = sorted(set(level.folders))
    for name in folders:
        if (entry := level.files.get(name)) and not entry.size:
            del level.files[name]  # an empty object that only marks the folder
    return Level(level.files, folders)
