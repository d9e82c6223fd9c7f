"""When the work that a run has done still counts.

A later try resumes from the work folder only if its fingerprint is the same. Within one try, the
input must stay as it was listed.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec

from microagg_dist._version import build
from microagg_dist.engine.job import Places
from microagg_dist.errors import InputChangedError, InputError, VerificationError
from microagg_dist.readers.listing import Listing
from microagg_dist.release.record import content_digest
from microagg_dist.runtime.executor import Executor
from microagg_dist.runtime.runner import BlindWorkerError
from microagg_dist.runtime.work_folder import ReleaseScratch
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.store import StorageError


def fingerprint(settings: Settings, listing: Listing, executor: Executor) -> str:
    """Scratch is reused only by a job for which all of this is the same."""
    resources = settings.resources
    job = (
        build(),
        content_digest("", settings, listing.entries),
        settings.protected,
        ascii(listing.store.identity),
        listing.format,
        settings.report is None,  # then the sorted rows are deleted early
        sorted(settings.limited_measures),  # some are only measured for a limit
        (settings.known, settings.compare_by),
        (executor.memory, executor.threads, resources.chunk_rows),
    )
    return hashlib.sha256(msgspec.json.encode(job)).hexdigest()[:24]


@contextmanager
def removing(scratch: ReleaseScratch, resumable: bool) -> Iterator[None]:
    """Scratch outlives only a failure that the same command can get past."""
    resumed = scratch.exists()
    try:
        yield
    except BaseException as error:
        if not resumable or _makes_scratch_useless(error, resumed):
            with suppress(StorageError):
                scratch.remove()
        raise
    scratch.remove()


def _makes_scratch_useless(error: BaseException, resumed: bool) -> bool:
    if resumed and isinstance(error, BlindWorkerError):
        return False  # the earlier try's work still counts for workers that can see it
    return isinstance(error, InputError | InputChangedError | VerificationError)


@contextmanager
def steady_input(places: Places, settings: Settings, listing: Listing) -> Iterator[None]:
    """Fail if the input changes meanwhile. It is blamed too for a file that looked damaged."""
    try:
        yield
    except (Exception, KeyboardInterrupt):
        with suppress(StorageError):
            _check_unchanged(places, settings, listing)
        raise
    _check_unchanged(places, settings, listing)


def _check_unchanged(places: Places, settings: Settings, listing: Listing) -> None:
    try:
        unchanged = _versions(places.list_input(settings)) == _versions(listing)
    except InputError:
        unchanged = False
    if not unchanged:
        raise InputChangedError(
            "The input changed during the run, so nothing was released. Run it again."
        )


def _versions(listing: Listing) -> list[tuple[str, int, str]]:
    return [(entry.name, entry.size, entry.version) for entry in listing.entries]
