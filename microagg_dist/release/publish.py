"""Putting a staged release in OUTPUT's place, so that nobody sees a part of it as the whole."""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from microagg_dist.errors import InputError, RunError
from microagg_dist.release import swap
from microagg_dist.release.output import holds_exactly, release_entries
from microagg_dist.release.record import SUCCESS, ReleaseRecord
from microagg_dist.runtime.runner import Runner
from microagg_dist.storage.local import disk_errors, remove_if_empty
from microagg_dist.storage.locks import Lock, hold, locks_in
from microagg_dist.storage.store import (
    AT_ONCE,
    BLOCK_BYTES,
    Entry,
    MissingFileError,
    RefusedError,
    Store,
)

_LONGEST_NAME = 200  # bytes; most disks allow 255


def side_folder(output: Store) -> Store:
    """A hidden sibling of OUTPUT for its lock and, on disk, its staging."""
    parent, slash, name = output.root.replace(os.sep, "/").rpartition("/")
    if output.is_local and os.path.ismount(output.root):
        raise InputError(
            f"OUTPUT {output.label()} is a mount point, so it cannot be replaced in one step. "
            "Name a folder inside it."
        )
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return output.at(f"{parent}/.{name}.microagg") if slash else output


def has_leftovers(output: Store) -> bool:
    side = side_folder(output)
    return os.path.lexists(side.root) if side.is_local else bool(locks_in(side))


@contextmanager
def claim(output: Store) -> Iterator[Lock]:
    """Hold OUTPUT's lock. Staging on disk is deleted at the end, however the block ends."""
    side = side_folder(output)
    if not side.is_local:
        with ExitStack() as stack:
            if not side.is_flat:
                stack.callback(side.sweep_up)
            try:
                lock = stack.enter_context(hold(side, output.label()))
            except MissingFileError:
                raise InputError(
                    f"The bucket of OUTPUT {output.label()} does not exist. Create it first."
                ) from None
            yield lock
        return
    with _finally(lambda: remove_if_empty(side.root)), hold(side, output.label()) as lock:

        def drop_staging() -> None:
            lock.check()
            swap.drop_staging(output, side)

        with _finally(drop_staging):
            swap.restore_old(output, side)
            yield lock


@contextmanager
def _finally(tidy: Callable[[], None]) -> Iterator[None]:
    """A failure to tidy up fails a run, but does not hide why it had failed already."""
    try:
        yield
    except BaseException:
        with suppress(RunError):
            tidy()
        raise
    tidy()


def refuse_alias(
    output: Store, lock: Lock, other: Store, overlaps: Callable[[Store], bool]
) -> None:
    """Two endpoints can be one server. Then the lock shows through the other one too."""
    if output.is_local or other.is_local or other.at(output.root).identity == output.identity:
        return
    with suppress(RefusedError):  # the same path on another server is often somebody else's
        if overlaps(other.at(output.root)) and other.at(lock.store.root).stat(lock.name):
            raise InputError(
                f"OUTPUT {output.label()} overlaps {other.label()}, for their two endpoints are "
                "one server. Name separate folders."
            )


def staging_for(lock: Lock, work: Store) -> Store:
    """Where the files are written first.

    On disk that is beside OUTPUT, so that a rename publishes them. For a bucket it is in the
    work folder: whatever reaches the bucket counts as published.
    """
    if not lock.store.is_local:
        staging = work.child("staged")
        staging.create()
        return staging
    staging = lock.store.child(f"staging-{work.root.rpartition('/')[2]}")
    with disk_errors("create", staging.root):
        os.makedirs(staging.root, exist_ok=True)  # not private: it becomes OUTPUT
    return staging


def publish(
    output: Store,
    staging: Store,
    files: Mapping[str, int],
    record: ReleaseRecord,
    lock: Lock,
    runner: Runner,
) -> None:
    """`files` maps each staged name to its size."""
    staged = remove_strays(staging, files)
    if not holds_exactly(staging, staged, files, record):
        staging.clear()  # or the next try would reuse it
        raise _disturbed(staging)
    lock.check()
    if output.is_local:
        swap.rename_into_place(output, staging, lock.store)
        return
    output = lock.guard(output)
    _withdraw(output)
    batches = _batches(staged, output.copies_on_server(staging))
    runner.run("publish", _copy_files, [(output, staging, batch) for batch in batches])
    copies = release_entries(output)
    are_identical = output.is_flat and _versions(copies) == _versions(staged)
    if not are_identical and not holds_exactly(output, copies, files, record):
        raise _disturbed(output)
    lock.check()
    output.write(SUCCESS)
    if not output.is_flat:
        output.sweep_up()


def remove_strays(staging: Store, files: Mapping[str, int]) -> list[Entry]:
    """An earlier try may have left files that are no part of this one. Returns the others."""
    entries = staging.entries()
    staging.remove(entry.name for entry in entries if entry.name not in files)
    return [entry for entry in entries if entry.name in files]


def _batches(files: list[Entry], on_server: bool) -> Iterator[list[Entry]]:
    """The files that one task copies at once: many, if little of them passes through its memory."""
    batch: list[Entry] = []
    held = 0
    for entry in files:
        size = 0 if on_server else entry.size
        is_full = len(batch) == AT_ONCE or held + size > BLOCK_BYTES
        if batch and is_full:
            yield batch
            batch = []
            held = 0
        batch.append(entry)
        held += size
    yield batch


def _copy_files(output: Store, staging: Store, files: list[Entry]) -> None:
    output.each(lambda entry: output.copy_from(staging, entry.name, entry.size), files, small=True)


def _versions(entries: list[Entry]) -> list[tuple[str, int, object]]:
    """S3's ETag is mostly a checksum, so a copy that has its original's need not be read."""
    return [(entry.name, entry.size, entry.version or object()) for entry in entries]


def _withdraw(output: Store) -> None:
    # No tidying up comes between deleting the old release and finishing the new one.
    if output.is_flat:
        entries, _ = output.together(lambda: release_entries(output), output.sweep_up)
    else:
        entries = release_entries(output)
    old = [entry.name for entry in entries]
    output.remove(name for name in old if name == SUCCESS)
    output.remove(name for name in old if name != SUCCESS)
    if old and release_entries(output):
        raise _disturbed(output)


def _disturbed(store: Store) -> RunError:
    return RunError(
        f"{store.label()} does not hold exactly the files that it should at this point. "
        "The release was not completed; run the same command again."
    )
