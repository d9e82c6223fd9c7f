"""Putting a staged release in OUTPUT's place, so that nobody sees a part of it as the whole."""

import ctypes
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from microagg_dist.errors import InputError, RunError
from microagg_dist.storage.release.footer import SUCCESS
from microagg_dist.storage.release.output import release_entries
from microagg_dist.storage.stores.lease import LOCK_PREFIX, Lease, hold
from microagg_dist.storage.stores.local import disk_errors, flush_to_disk
from microagg_dist.storage.stores.store import Store

_OUTGOING, _INCOMING = "outgoing", "incoming"


def side_folder(output: Store) -> Store:
    """A hidden sibling of OUTPUT for its lock and, on disk, its staging."""
    parent, slash, name = output.root.replace(os.sep, "/").rpartition("/")
    if output.is_local and os.path.ismount(output.root):
        raise InputError(
            f"OUTPUT {output.label()} is a mount point, so it cannot be replaced in one step. "
            "Name a folder inside it."
        )
    return output.at(f"{parent}/.{name}.microagg") if slash else output


def has_leftovers(output: Store) -> bool:
    side = side_folder(output)
    if side.is_local:
        return os.path.lexists(side.root)
    return any(entry.name.startswith(LOCK_PREFIX) for entry in side.entries())


@contextmanager
def claim(output: Store) -> Iterator[Lease]:
    """Hold OUTPUT's lock. Staging is deleted at the end, however the block ends."""
    side = side_folder(output)
    try:
        with hold(side, output.label()) as lease:
            _restore_old(output, side)
            try:
                yield lease
            except BaseException:
                with suppress(RunError):
                    _drop_staging(output, lease)
                raise
            _drop_staging(output, lease)
    finally:
        if side.is_local:
            with suppress(OSError):  # another run's lock is in it
                os.rmdir(side.root)


def staging_for(lease: Lease, work: Store) -> Store:
    """Where the files are written first.

    On disk that is beside OUTPUT, so that a rename publishes them. For a bucket it is in the
    work folder: whatever reaches the bucket counts as published.
    """
    if not lease.store.is_local:
        return work.child("staged")
    staging = lease.store.child(f"staging-{work.root.rpartition('/')[2]}")
    with disk_errors("create", staging.root):
        os.makedirs(staging.root, exist_ok=True)
    return staging


def publish(
    output: Store,
    staging: Store,
    files: Mapping[str, int],
    lease: Lease,
    copy_files: Callable[[], object],
) -> None:
    """`files` maps each staged name to its size. `copy_files` runs `copy_file` on them all."""
    if output.is_local:
        staging.remove(entry.name for entry in staging.entries() if entry.name not in files)
    _expect(staging, files, exactly=output.is_local)
    lease.check()
    if output.is_local:
        _rename_into_place(output, staging, lease.store)
        return
    old = [entry.name for entry in release_entries(output)]
    output.remove(name for name in old if name == SUCCESS)
    output.remove(name for name in old if name != SUCCESS)
    _expect(output, {})
    copy_files()
    _expect(output, files)
    lease.check()
    output.write(SUCCESS)


def copy_file(output: Store, staging: Store, name: str, size: int, lease: Lease) -> None:
    lease.check()
    output.copy_from(staging, name, size)  # type: ignore[attr-defined]


def _expect(store: Store, files: Mapping[str, int], exactly: bool = True) -> None:
    found = {e.name: e.size for e in release_entries(store) if exactly or e.name in files}
    if found != files:
        raise RunError(
            f"{store.label()} does not hold exactly the files that it should at this point. "
            "The release was not completed; run the same command again."
        )


def _rename_into_place(output: Store, staging: Store, side: Store) -> None:
    staging.write(SUCCESS)
    incoming = side.child(_INCOMING)
    for leftover in (incoming, side.child(_OUTGOING)):
        leftover.clear()
    with disk_errors("publish", output.root):
        for folder, _, _ in os.walk(staging.root, topdown=False):
            if os.listdir(folder):
                flush_to_disk(folder)
            else:
                os.rmdir(folder)
        # Under another name first: after an exchange, the old files must not pass for staged ones.
        os.rename(staging.root, incoming.root)
        if os.path.isdir(output.root):
            shutil.copymode(output.root, incoming.root)
            if not _exchange(incoming.root, output.root):
                os.rename(output.root, side.path(_OUTGOING))
                os.rename(incoming.root, output.root)
        else:
            os.rename(incoming.root, output.root)
        flush_to_disk(os.path.dirname(output.root))


def _exchange(first: str, second: str) -> bool:
    """Swap two folders in one step, if the system and the file system can."""
    one, other = os.fsencode(first), os.fsencode(second)
    current_folder, swap = -100, 2
    with suppress(AttributeError):
        if sys.platform == "linux":
            call = ctypes.CDLL(None).renameat2
            return bool(call(current_folder, one, current_folder, other, swap) == 0)
        if sys.platform == "darwin":
            return bool(ctypes.CDLL(None).renamex_np(one, other, swap) == 0)
    return False


def _restore_old(output: Store, side: Store) -> None:
    """Undo a replacement that stopped between its two renames."""
    outgoing = side.path(_OUTGOING)
    if side.is_local and os.path.isdir(outgoing) and not os.path.lexists(output.root):
        with disk_errors("restore", output.root):
            os.rename(outgoing, output.root)


def _drop_staging(output: Store, lease: Lease) -> None:
    side = lease.store
    if not side.is_local:
        return
    lease.check()
    _restore_old(output, side)
    with disk_errors("list", side.root):
        names = [item.name for item in os.scandir(side.root) if item.is_dir()]
    for name in names:
        side.child(name).clear()
