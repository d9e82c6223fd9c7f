"""The hidden draft in which an export is written, and the removal of those that killed ones left.

On a disk, an export holds a lock on its draft. The system frees that lock however the process ends,
so a draft that can be locked is abandoned, even if it was made in another container.
"""

import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from microagg_dist.storage.local import disk_errors, flush_to_disk
from microagg_dist.storage.store import UNFINISHED, StorageError, Store, is_draft, split_path

_LOCKED_DRAFT = re.compile(rf"\.export-[0-9a-f]{{32}}{re.escape(UNFINISHED)}")
_ABANDONED_SECONDS = 3600


@contextmanager
def drafting(target: Store) -> Iterator[BinaryIO]:
    """A file that becomes `target` only if the block ends without an error."""
    parent, name = split_path(target.root)
    folder = target.at(parent)
    if target.is_local:
        with disk_errors("create", parent):
            os.makedirs(parent, exist_ok=True)
        _remove_unlocked_drafts(parent)
    draft = _locked_draft(target.root) if target.is_local else folder.writing(name)
    with draft as path, disk_errors("write", target.label()), open(path, "wb") as file:
        yield file
    if not folder.is_flat:
        with suppress(StorageError):  # the export itself is complete
            _remove_old_drafts(folder, name)


@contextmanager
def _locked_draft(final: str) -> Iterator[str]:
    with disk_errors("write", final):
        while True:
            path = f"{split_path(final)[0]}/.export-{uuid.uuid4().hex}{UNFINISHED}"
            lock = open(path, "xb")  # noqa: SIM115
            with suppress(OSError):  # on a mount without locks, nobody removes the draft either
                _lock(lock, wait=True)
            if os.path.exists(path):  # another export may have come between the two steps
                break
            lock.close()
        try:
            yield path
            flush_to_disk(path)
            if sys.platform == "win32":  # which renames no open file
                lock.close()
            os.replace(path, final)
        finally:
            lock.close()
            with suppress(OSError):
                os.remove(path)


def _lock(file: BinaryIO, wait: bool) -> None:
    """Windows needs no lock, as it deletes no file that is open."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_unlocked_drafts(folder: str) -> None:
    names: list[str] = []
    with suppress(OSError):  # a drop box can be written to, but not listed
        names = os.listdir(folder)
    for name in filter(_LOCKED_DRAFT.fullmatch, names):
        path = os.path.join(folder, name)
        with suppress(OSError), open(path, "r+b") as file:
            _lock(file, wait=False)
            if sys.platform == "win32":
                file.close()
            os.remove(path)


def _remove_old_drafts(folder: Store, new_name: str) -> None:
    """A store's own drafts, as on SFTP, have no lock. They go by their age on the store's clock."""
    new = folder.stat(new_name)
    for name in filter(is_draft, folder.level().files):
        old = folder.stat(name)
        if new and old and 0 < old.modified < new.modified - _ABANDONED_SECONDS:
            folder.remove([name])
