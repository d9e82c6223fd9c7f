"""Where the work folder lies, and how it is made and removed.

It holds original values. A run uses one private subfolder of `--work-dir`, and removes only that.
"""

import hashlib
import json
import logging
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.runtime.scratch import WORK_FORMAT
from microagg_dist.settings.declarations import Resources
from microagg_dist.storage import open_store
from microagg_dist.storage.credentials import public_options
from microagg_dist.storage.local import disk_errors
from microagg_dist.storage.locks import is_alive, owner_name
from microagg_dist.storage.store import StorageError, Store, is_draft, is_local

_MADE_PARENT = "made-parent"
_PASSING = "microagg-temp-"


def work_parent(resources: Resources) -> Store:
    if resources.work_dir is None:
        return default_parent()
    parent = open_store(resources.work_dir, _options(resources))
    if parent.is_local and parent.stat(""):
        raise InputError(f"--work-dir {parent.label()} is a file. Name a folder.")
    return parent


def _options(resources: Resources) -> dict[str, Any]:
    return resources.storage_options | resources.work_storage_options


def default_parent() -> Store:
    """/var/tmp rather than /tmp, which is often in memory and emptied by a restart."""
    chosen = any(name in os.environ for name in ("TMPDIR", "TEMP", "TMP"))
    on_disk = not chosen and os.access("/var/tmp", os.W_OK)
    return open_store("/var/tmp" if on_disk else tempfile.gettempdir())


class _Folder:
    """A run's own subfolder of the work folder."""

    def __init__(self, parent: Store, name: str) -> None:
        self._parent = parent
        self.store = parent.child(name)

    def exists(self) -> bool:
        if self.store.is_local:
            return _is_private(self.store.root)
        return bool(self.store.entries())

    def open(self, fingerprint: str) -> Store:
        """The folder for this very job. What other jobs left is deleted."""
        name = f"v{WORK_FORMAT}-{fingerprint}"
        if self.store.is_local:
            self._make_private()
        level = self.store.level()
        for other in {*level.files, *level.folders} - {name, _MADE_PARENT}:
            self.store.child(other).clear()
        folder = self.store.child(name)
        folder.create()
        return folder

    def _make_private(self) -> None:
        made_parent = not os.path.isdir(self._parent.root)
        self._parent.create()
        self.store.create()
        if not _is_private(self.store.root):
            raise InputError(
                f"The work folder {self.store.root} is not private to this user. "
                "Delete it, or name another with --work-dir."
            )
        if made_parent:
            self.store.write(_MADE_PARENT)

    def remove(self) -> None:
        if not self.store.is_local:
            self.store.clear()
        elif _is_private(self.store.root):
            made_parent = self.store.stat(_MADE_PARENT)
            self.store.clear()
            if made_parent:
                with suppress(OSError):
                    os.rmdir(self._parent.root)


class ReleaseScratch:
    """The scratch of all the tries at one OUTPUT, whose lock therefore guards it too.

    A try with a `--work-dir` leaves a note of it in the default place, so that a try with another
    finds the originals that it left. The note holds no credentials.
    """

    def __init__(self, parent: Store, output: Store, resources: Resources) -> None:
        self._parent = parent
        self._output = output
        self._options = _options(resources)
        self._own = self._within(parent)
        self._default = self._within(default_parent())
        self._notes = self._within(default_parent(), "-notes")

    def _within(self, parent: Store, suffix: str = "") -> _Folder:
        user = os.getuid() if parent.is_local and hasattr(os, "getuid") else ""
        return _Folder(parent, f"microagg-{_digest(f'{user}:{self._output.identity}')}{suffix}")

    def exists(self) -> bool:
        return any(folder.exists() for folder in (self._own, self._default, self._notes))

    def open(self, fingerprint: str) -> Store:
        parent = self._parent
        if parent.identity != default_parent().identity:
            note = [parent.label(), parent.root, parent.identity, public_options(self._options)]
            with suppress(MicroaggError):  # the default place may be read-only
                self._notes.open("paths").write(_digest(parent.identity), json.dumps(note).encode())
        return self._own.open(fingerprint)

    def remove(self) -> None:
        """A note goes last, and only if what it points to has gone."""
        self._own.remove()
        self._default.remove()
        notes = self._notes.store
        entries = notes.entries() if self._notes.exists() else []
        done = [name for name, *_ in entries if is_draft(name) or self._remove_noted(name)]
        notes.remove(done)
        if len(done) == len(entries):
            self._notes.remove()

    def _remove_noted(self, name: str) -> bool:
        note = self._notes.store.read(name)
        try:
            url, root, identity, public = json.loads(note)
        except ValueError:  # a note that was cut short, or an earlier version's bare path
            url = root = identity = os.fsdecode(note)
            public = {}
        if identity == self._parent.identity or not url:
            return True
        try:
            self._within(self._reopen(url, root, identity, public)).remove()
        except MicroaggError as error:
            if is_local(url):
                raise
            logging.getLogger("microagg_dist").warning(
                "An earlier try may have left original values in %s. %s Run again with that "
                "--work-dir and its storage options, or delete its microagg-* folder and %s.",
                *(url, error, self._notes.store.label(name)),
            )
            return False
        return True

    def _reopen(self, url: str, root: str, identity: str, public: dict[str, str]) -> Store:
        """With this try's credentials. A password is never sent to a server that it is not for."""
        if is_local(url):
            return open_store(url)
        for store in (self._parent, self._output):
            if store.at(root).identity == identity:
                return store.at(root)
        options = {key: value for key, value in self._options.items() if key != "password"}
        if (store := open_store(url, options or public)).identity != identity:
            raise StorageError("This try's storage options lead to another server.")
        return store


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


@contextmanager
def temporary_scratch(parent: Store) -> Iterator[Store]:
    """A work folder for a job that does not resume. Those of dead runs here are removed first."""
    for name in parent.level().folders:
        if name.startswith(_PASSING) and is_alive(name.removeprefix(_PASSING)) is False:
            with suppress(StorageError):  # another run may be removing it too
                _Folder(parent, name).remove()
    with owner_name() as owner:
        scratch = _Folder(parent, _PASSING + owner)
        try:
            yield scratch.open("temp")
        finally:
            scratch.remove()


def _is_private(path: str) -> bool:
    """A shared /var/tmp lets anyone plant a folder or a link under a name that we would use."""
    with disk_errors("read", path):
        try:
            found = os.lstat(path)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return False
    if not hasattr(os, "getuid"):
        return stat.S_ISDIR(found.st_mode)
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o77
