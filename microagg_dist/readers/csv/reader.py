"""CSV behind the reader interface: profile each file, then settle one reading for all."""

from collections.abc import Sequence
from functools import partial
from itertools import islice, pairwise
from typing import Any

from microagg_dist.readers import csv
from microagg_dist.readers.csv.blocks import MAX_ROW_BYTES
from microagg_dist.readers.csv.decoding import ROW_COPIES, LongRowError
from microagg_dist.readers.csv.profile import profile_range
from microagg_dist.readers.csv.ranges import divide, is_large, joined_ends
from microagg_dist.readers.interface import Description, Part, Request


def describe(request: Request) -> Description:
    settings = request.settings
    store = request.listing.store
    entries = request.listing.entries
    roles = csv.Roles.of(settings, len(entries))
    csv.check_options(settings.csv, roles)
    labels = [store.label(entry.name) for entry in entries]
    profiles = _with_long_rows(request, roles, labels, _profiles(request, roles))
    conversion = csv.settle(labels, profiles, settings.csv, roles)
    parts = []
    for index, (entry, profile) in enumerate(zip(entries, profiles, strict=True)):
        reading = conversion.reading(index)
        for part in joined_ends(profile.ranges):
            batches = partial(csv.read_batches, store, entry, reading, request.budget, part)
            parts.append(Part(index, reading.schema, part.rows, profile.row_bytes, batches))
    return Description(parts, conversion.warnings, conversion.detected)


def _profiles(request: Request, roles: csv.Roles) -> list[csv.FileProfile | None]:
    """Three rounds of tasks: divide the large files, profile their ranges, and finish each file."""
    store = request.listing.store
    entries = request.listing.entries
    run_tasks = request.run_tasks
    calls: list[tuple[Any, ...]] = [
        (store, entry, request.settings.csv, roles, request.budget) for entry in entries
    ]
    large = [index for index, entry in enumerate(entries) if is_large(entry)]
    found = run_tasks(divide, [calls[index] for index in large])
    divisions = {index: one for index, one in zip(large, found, strict=True) if one and one.borders}
    ranges = [
        (*calls[index], division, start, stop)
        for index, division in divisions.items()
        for start, stop in pairwise(division.borders)
    ]
    known = iter(run_tasks(profile_range, ranges))
    for index, division in divisions.items():
        own = list(islice(known, len(division.borders) - 1))
        calls[index] += (division.borders, own)
    return run_tasks(profile_if_rows_fit, calls)


def profile_if_rows_fit(*arguments: Any) -> csv.FileProfile | None:
    try:
        return csv.profile_file(*arguments)
    except LongRowError:
        return None


def _with_long_rows(
    request: Request,
    roles: csv.Roles,
    labels: Sequence[str],
    profiles: Sequence[csv.FileProfile | None],
) -> list[csv.FileProfile]:
    """All profiles. Files with long rows are read again, by as many tasks as have room for them."""
    waiting = [index for index, profile in enumerate(profiles) if profile is None]
    held = ROW_COPIES * MAX_ROW_BYTES
    if waiting:
        reason = f"{labels[waiting[0]]} has a row of over 1 MiB, or a quote that is not closed."
        request.reserve(held, reason)
    listing = request.listing
    calls = [
        (listing.store, listing.entries[at], request.settings.csv, roles, held) for at in waiting
    ]
    again = iter(request.run_tasks(csv.profile_file, calls) if calls else ())
    return [profile or next(again) for profile in profiles]
