"""What OUTPUT holds now, and whether a run may replace it."""

from collections.abc import Mapping

import msgspec

from microagg_dist.errors import Cause, InputError
from microagg_dist.readers.listing import Listing
from microagg_dist.release.record import (
    SUCCESS,
    Footer,
    ReleaseRecord,
    is_made_by,
    is_whole,
    read_record,
)
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.locks import LOCK_PREFIX
from microagg_dist.storage.store import Entry, Store, is_draft

_FOOTERS_AT_ONCE = 256


def release_entries(output: Store) -> list[Entry]:
    """Its files. Locks lie inside OUTPUT only where that is the root of a bucket."""
    return [entry for entry in output.entries() if not entry.name.startswith(LOCK_PREFIX)]


def check_output(output: Store, settings: Settings, listing: Listing) -> ReleaseRecord | None:
    """The record of this very release, if OUTPUT holds it whole. None if the run may write there.

    Raises InputError if OUTPUT holds something that the run must not replace.
    """
    as_file, entries = output.together(lambda: output.stat(""), lambda: release_entries(output))
    if as_file is not None:
        raise InputError(
            f"OUTPUT {output.label()} is a file. Name a folder.", cause=Cause.OUTPUT_EXISTS
        )
    if not any(entry.name == SUCCESS for entry in entries):  # a killed upload can leave a draft
        entries = [entry for entry in entries if not is_draft(entry.name)]
    files = [entry for entry in entries if entry.name != SUCCESS]
    if not files:
        if entries or (output.is_local and any(output.level())):
            raise _foreign(output, "things")
        return None
    footers = _footers(output, files)
    records = {footer.release for footer in footers}
    versioned = all(entry.version for entry in listing.entries)
    same = (
        versioned
        and len(footers) == len(files)
        and all(_is_made_from(record, settings, listing) for record in records)
    )
    finished = len(files) < len(entries)
    if same and finished and is_whole(footers):
        return None if settings.rebuild else footers[0].release
    was_interrupted = same and not finished  # while it was being published
    if settings.overwrite or was_interrupted:
        return None
    held = "a damaged copy of this release" if same else "a release of other settings or input"
    if not versioned:
        held = "a release, and the input shows no version that would tell if it has changed since"
    raise InputError(
        f"OUTPUT {output.label()} holds {held}. Pass --overwrite to replace it, "
        "or name another folder.",
        cause=Cause.OUTPUT_EXISTS,
    )


def _is_made_from(record: ReleaseRecord, settings: Settings, listing: Listing) -> bool:
    if listing.commit_entry and record.table_version is None:
        return is_made_by(record, settings, [listing.commit_entry])
    return is_made_by(record, settings, listing.entries)


def holds_exactly(
    store: Store, entries: list[Entry], files: Mapping[str, int], record: ReleaseRecord
) -> bool:
    """Whether these entries have just these names and sizes, and are all of this one release."""
    if {entry.name: entry.size for entry in entries} != files:
        return False
    try:
        footers = _footers(store, entries)
    except InputError:
        return False
    return len(footers) == len(files) and is_whole(footers) and footers[0].release == record


def _footers(output: Store, files: list[Entry]) -> list[Footer]:
    """Those in this version's format. Stops at the first file that is not a release's."""
    found: list[Footer] = []
    shared: dict[ReleaseRecord, ReleaseRecord] = {}  # one copy, however many files repeat it
    for start in range(0, len(files), _FOOTERS_AT_ONCE):
        some = files[start : start + _FOOTERS_AT_ONCE]
        footers = output.each_file(lambda entry: read_record(output, entry), some)
        for entry, footer in zip(some, footers, strict=True):
            if footer is None:
                raise _foreign(output, f"a file, {entry.name!r},")
            if isinstance(footer, Footer):
                record = shared.setdefault(footer.release, footer.release)
                found.append(msgspec.structs.replace(footer, release=record))
    return found


def _foreign(output: Store, what: str) -> InputError:
    return InputError(
        f"OUTPUT {output.label()} holds {what} that microagg did not write, and not even "
        "--overwrite deletes such. Name a new or empty folder.",
        cause=Cause.OUTPUT_EXISTS,
    )
