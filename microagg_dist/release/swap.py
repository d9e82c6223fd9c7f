"""Replacing a folder on disk by renames, and undoing a replacement that stopped halfway."""

import ctypes
import os
import shutil
import sys
from contextlib import suppress

from microagg_dist.release.record import SUCCESS
from microagg_dist.storage.local import disk_errors, flush_to_disk
from microagg_dist.storage.store import Store

_OUTGOING, _INCOMING = "outgoing", "incoming"


def rename_into_place(output: Store, staging: Store, side: Store) -> None:
    """The old release, if any, ends up in `side`."""
    incoming, outgoing = side.path(_INCOMING), side.path(_OUTGOING)
    _discard(side, [_INCOMING, _OUTGOING])
    staging.write(SUCCESS)
    with disk_errors("publish", output.root):
        for folder, _, _ in os.walk(staging.root, topdown=False, onerror=_fail):
            if os.listdir(folder):
                flush_to_disk(folder)
            else:
                os.rmdir(folder)
        # Under another name first: after an exchange, the old files must not pass for staged ones.
        os.rename(staging.root, incoming)
        if os.path.isdir(output.root):
            _copy_access(output.root, incoming)
            if not exchange(incoming, output.root):
                os.rename(output.root, outgoing)
                os.rename(incoming, output.root)
        else:
            os.rename(incoming, output.root)
        flush_to_disk(os.path.dirname(output.root))


def _fail(error: OSError) -> None:
    raise error


def _copy_access(old: str, new: str) -> None:
    """Whoever was let into the old folder, or kept out of it, is so with the new one."""
    with suppress(PermissionError, AttributeError):
        os.chown(new, -1, os.stat(old).st_gid)
    with suppress(PermissionError):  # some mounts have no modes
        shutil.copymode(old, new)


def exchange(first: str, second: str) -> bool:
    """Swap two folders in one step, if the system and the file system can."""
    one, other = os.fsencode(first), os.fsencode(second)
    current_folder = -100  # AT_FDCWD
    swap = 2  # RENAME_EXCHANGE on Linux, RENAME_SWAP on macOS
    with suppress(AttributeError):
        if sys.platform == "linux":
            call = ctypes.CDLL(None).renameat2
            return bool(call(current_folder, one, current_folder, other, swap) == 0)
        if sys.platform == "darwin":
            return bool(ctypes.CDLL(None).renamex_np(one, other, swap) == 0)
    return False


def restore_old(output: Store, side: Store) -> None:
    """Only between the two renames do both folders wait in `side`, and both are whole then."""
    if {_INCOMING, _OUTGOING} <= set(side.level().folders) and not os.path.lexists(output.root):
        with disk_errors("restore", output.root):
            os.rename(side.path(_OUTGOING), output.root)


def drop_staging(output: Store, side: Store) -> None:
    restore_old(output, side)
    _discard(side, sorted(side.level().folders, key=lambda name: name != _INCOMING))


def _discard(side: Store, names: list[str]) -> None:
    for name in names:
        side.child(name).remove([SUCCESS])  # first, so that it never stands beside a part
        side.child(name).clear()
