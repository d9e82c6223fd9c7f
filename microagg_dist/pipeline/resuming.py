"""When scratch may be reused, and when it must go."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec

from microagg_dist._version import build
from microagg_dist.errors import InputError, RunError
from microagg_dist.pipeline.executor import Executor
from microagg_dist.pipeline.prepare import list_source
from microagg_dist.pipeline.runner import BlindWorkerError
from microagg_dist.settings import Settings
from microagg_dist.storage.release.footer import content_digest
from microagg_dist.storage.scratch import ReleaseScratch
from microagg_dist.storage.source.listing import Listing
from microagg_dist.storage.stores.store import StorageError


class InputChangedError(RunError):
    """The scratch may hold rows of both the old input and the new."""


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
        (executor.memory, executor.threads, resources.chunk_rows),
    )
    return hashlib.sha256(msgspec.json.encode(job)).hexdigest()[:24]


@contextmanager
def removing(scratch: ReleaseScratch) -> Iterator[None]:
    """Scratch outlives only a failure that the same command can get past."""
    resumed = scratch.exists()
    try:
        yield
    except (InputError, InputChangedError) as error:
        if not (resumed and isinstance(error, BlindWorkerError)):
            with suppress(StorageError):
                scratch.remove()
        raise
    scratch.remove()


@contextmanager
def steady_input(settings: Settings, listing: Listing) -> Iterator[None]:
    """Fail if the input changes in the block. It is blamed too for a file that looked damaged."""
    try:
        yield
    except (Exception, KeyboardInterrupt):
        with suppress(StorageError):
            _check_unchanged(settings, listing)
        raise
    _check_unchanged(settings, listing)


def _check_unchanged(settings: Settings, listing: Listing) -> None:
    try:
        unchanged = _versions(list_source(settings)) == _versions(listing)
    except InputError:
        unchanged = False
    if not unchanged:
        raise InputChangedError(
            "The input changed during the run, so nothing was released. Run it again."
        )


def _versions(listing: Listing) -> list[tuple[str, int, str]]:
    return [(entry.name, entry.size, entry.version) for entry in listing.entries]
