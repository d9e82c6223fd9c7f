"""One `verify` from start to end: the order of its checks, its memory, and what it tells."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import msgspec

from microagg_dist.engine.job import Input, Job, Places, start_temporary_job
from microagg_dist.engine.partitions import partitions_of
from microagg_dist.engine.plan import MemoryEstimate
from microagg_dist.engine.stages.read import open_input, spilling_in
from microagg_dist.errors import Cause, InputError, MicroaggError, VerificationError
from microagg_dist.readers.lakehouse.snapshot import TableVersion
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.table import Source, comparable
from microagg_dist.release.record import SUCCESS, ReleaseRecord
from microagg_dist.results import Verification
from microagg_dist.runtime.runner import Progress
from microagg_dist.settings.declarations import CsvOptions, Resources, blocks_of, series_of
from microagg_dist.settings.secret import Secret
from microagg_dist.storage.store import Entry, Store
from microagg_dist.verification import count_by_key
from microagg_dist.verification.aligned_rows import align, align_folders
from microagg_dist.verification.groups import Groups, check_groups
from microagg_dist.verification.leaks import check_leaks
from microagg_dist.verification.original_groups import (
    OriginalGroups,
    RegroupedColumn,
    has_zero_weight,
)
from microagg_dist.verification.papers import NO_PAPERS, Papers, check_papers
from microagg_dist.verification.pass_through_columns import check_pass_through, shape_violations
from microagg_dist.verification.release_files import (
    Release,
    open_release,
    settings_of,
    take_inventory,
)
from microagg_dist.verification.released_groups import ReleasedGroups
from microagg_dist.verification.totals import check_totals
from microagg_dist.verification.violations import Violations, listed, without_labels

_VALUE_BYTES = 256  # the temporary arrays for one protected value of a batch
_BATCH_VALUES = 1 << 18  # at most
_BATCH_ROWS = 1 << 16  # at most; more rows leave the processor's cache
_SHUFFLE_BYTES = 64 * 10**6  # copies of the original's rows of one bucket
_SMALL_VALUES = 1 << 18  # in the protected columns that one task reads together
_WEAK_K = {
    1: "A group of one record releases its original value.",
    2: "In a group of two, each can work out the other's value from their own.",
}


def verify_release(
    output: str,
    original: Input | None,
    resources: Resources,
    progress: Progress | None,
    papers: Papers = NO_PAPERS,
    read_secret: Callable[[], Secret | None] = lambda: None,
    table_version: int | None = None,
) -> Verification:
    """Check the release at `output` by itself, and against `original` and `papers` if given.

    Raises VerificationError if it breaks a promise, InputError if there is nothing to check or
    the settings are wrong, and RunError if storage or the cluster fails.
    """
    places = Places(resources, original, output)
    store = places.output
    if store is None:
        raise InputError("No OUTPUT is given. Name the folder of a release.")
    with _hiding_labels(None):
        inventory = take_inventory(store)
    with _hiding_labels(inventory.record):
        release = open_release(store, inventory)
        secret = read_secret() if release.record.series else None
        listing = None
        if original is not None:
            listing = _list_original(places, release.record, table_version)
        places.check_apart(listing)
        with start_temporary_job(places, progress) as job:
            job.runner.check_workers_see(store, "OUTPUT", SUCCESS)
            source = _open_original(job, listing, release) if listing else None
            agreed = check_papers(job.runner, store, inventory, papers)
            found = _check(job, release, source, secret)
    return msgspec.structs.replace(found, checks=[*found.checks, *agreed])


def verify_staged(job: Job, store: Store, original: Source, secret: Secret | None) -> Verification:
    """The same checks within a run, of files that have no marker of a finished release yet."""
    with _hiding_labels(None):
        inventory = take_inventory(store)._replace(success=Entry(SUCCESS, 0, "", 0))
    with _hiding_labels(inventory.record), job.another("verify") as own:
        return _check(own, open_release(store, inventory), original, secret)


def _check(
    job: Job, release: Release, original: Source | None, secret: Secret | None
) -> Verification:
    if secret and series_of(release.record.columns, secret) != release.record.series:
        raise InputError(
            f"The release belongs to the series {release.record.series}, which this secret and "
            "the release's noise settings do not give. Give the secret that it was made with.",
            cause=Cause.BAD_SETTINGS,
        )
    if original:
        source, original = comparable(release.source, original)
        release = release._replace(source=source)
        if mismatches := list(shape_violations(release, original)):
            raise VerificationError(mismatches)
    record = release.record
    groupings = _groupings(job, release, original, secret)
    width = max(len(groups.names) for groups in groupings)
    batch_rows = min(_BATCH_VALUES // width, _BATCH_ROWS, record.rows)
    # Each task reads the footers again, which in a short, wide table is most of its work.
    together = max(min(_SMALL_VALUES // (width * max(record.rows, 1)), len(groupings)), 1)
    runner = job.runner
    plan = job.plan(_memory_estimate(release, original, groupings, batch_rows, together))
    release = release._replace(source=spilling_in(release.source, runner.store))
    violations = Violations()
    columns = _pass_through_columns(release, groupings)
    if original and record.partition_by and record.rows:
        read = [*columns, *(name for groups in groupings for name in groups.original_columns)]
        partitions = align_folders(runner, release, original, read, plan, batch_rows, violations)
    else:
        partitions = align(release, original, plan, batch_rows)

    if columns:
        arguments = [(partition, columns) for partition in partitions]
        for found in runner.map("read", "read", check_pass_through, arguments):
            violations.add(found)
    if record.totals:
        sums = [(partition, record.totals) for partition in partitions]
        for found in runner.map("read", "totals", check_totals, sums):
            violations.add(found)
    leaks = check_leaks(runner, plan, release, original)
    for first in range(0, len(groupings), together):
        some = groupings[first : first + together]
        check_groups(runner, plan.chunk_rows, partitions, some, violations)
    if sentences := [*violations.sentences(), *leaks.violations]:
        raise VerificationError(sentences)
    return Verification(
        rows=record.rows,
        files=len(release.source.files),
        checks=list(_checks_made(record, groupings, original is not None)),
        notes=[*leaks.notes, *_notes_on(record, groupings, original is not None)],
    )


def _groupings(
    job: Job, release: Release, original: Source | None, secret: Secret | None
) -> list[Groups]:
    record = release.record
    rules = blocks_of(record.columns, record.joint)
    if original is None:
        return [ReleasedGroups(block, release) for block in rules]
    with_zeros = set()  # these take a sort, which other weights are spared
    for name in sorted({rule.weight for rule in record.columns if rule.weight}):
        plan = job.plan(MemoryEstimate(record.rows, 0, least_io=original.reader.least_budget))
        arguments = [(partition, name) for partition in partitions_of(original, plan)]
        if any(job.runner.map("read", "weights", has_zero_weight, arguments)):
            with_zeros.add(name)
    schema = original.reader.schema
    groupings: list[Groups] = []
    for block in rules:
        has_zeros = block[0].weight in with_zeros
        groupings.append(OriginalGroups(block, release, schema, has_zeros, secret))
        regrouped = [rule for rule in block if rule.min_spread] if len(block) > 1 else []
        groupings += [RegroupedColumn(own, release, schema, has_zeros, secret) for own in regrouped]
    return groupings


def _pass_through_columns(release: Release, groupings: Sequence[Groups]) -> list[str]:
    """The columns that no grouping reads. Aligning the rows checks those of --partition-by."""
    read = {name for groups in groupings for name in groups.columns}
    read.update(release.record.partition_by, dict(release.record.totals))
    return [name for name in release.source.reader.schema.names if name not in read]


def _list_original(places: Places, record: ReleaseRecord, table_version: int | None) -> Listing:
    """In the table's version that the run read, unless the caller names another."""
    settings = settings_of(record)
    if record.input_format != "frame":  # a release of a frame can be checked against any file
        settings = msgspec.structs.replace(settings, format=record.input_format)
    is_recorded = places.frame is None and table_version in (None, record.table_version)
    if is_recorded:
        return places.list_input(settings, TableVersion(record.table_version, record.table_schema))
    return places.list_input(settings, TableVersion(table_version))


def _open_original(job: Job, listing: Listing, release: Release) -> Source:
    """Read as the run read it. A second spelling of a dropped column is for `check_leaks`."""
    settings = settings_of(release.record)
    if listing.format == "frame":  # it may have been read from the file that the run read
        settings = msgspec.structs.replace(settings, csv=CsvOptions(), sheet=None)
    return open_input(job, listing, settings, guard=False).source


def _memory_estimate(
    release: Release,
    original: Source | None,
    groupings: Sequence[Groups],
    batch_rows: int,
    together: int,
) -> MemoryEstimate:
    row_bytes = max(sum(map(count_by_key.row_bytes, g.layouts.values())) for g in groupings)
    task_bytes = _VALUE_BYTES * batch_rows * max(len(groups.names) for groups in groupings)
    least_io = release.source.reader.least_budget
    if original:
        least_io = max(least_io, original.reader.least_budget)
    if original and release.record.partition_by:
        decoded = sum(file.rows * file.row_bytes for file in original.files)
        task_bytes += min(4 * decoded, _SHUFFLE_BYTES)
    return MemoryEstimate(release.record.rows, row_bytes * together, task_bytes, least_io=least_io)


def _checks_made(
    record: ReleaseRecord, groupings: Sequence[Groups], with_original: bool
) -> Iterator[str]:
    if with_original:  # a chunk that equals the original's is not decoded
        yield "the release is complete and holds nothing else"
    else:
        yield "the release is complete, holds nothing else, and can be read"
    if record.pass_through is not None:
        yield "it has no column but those that its job names"
    yield from (line for groups in groupings for line in groups.checked())
    yield from (f"{name!r} equals {formula} in every row" for name, formula in record.totals)
    if with_original:
        yield "the rows and the other columns agree with the original"
        yield "nulls, NaN and values left alone are untouched, and only small strata are suppressed"
        yield "no pandas index or other spelling repeats a protected or dropped column"


def _notes_on(
    record: ReleaseRecord, groupings: Sequence[Groups], with_original: bool
) -> Iterator[str]:
    for groups in groupings:
        if isinstance(groups, RegroupedColumn):  # its joint grouping has the same notes
            continue
        rule = groups.rule
        names = listed(groups.names)
        if dropped := [name for name in rule.by if name in record.dropped]:
            over = "the original's strata" if with_original else "the remaining stratum columns"
            yield (
                f"The release has dropped {listed(dropped)}, so the values of {names} were "
                f"counted over {over}."
            )
        yield from groups.unchecked()
        if rule.k in _WEAK_K:
            yield f"The release has k = {rule.k} for {names}, below the usual 3. {_WEAK_K[rule.k]}"


@contextmanager
def _hiding_labels(record: ReleaseRecord | None) -> Iterator[None]:
    """A file's name holds its stratum's label where the strata are folders."""
    try:
        yield
    except VerificationError as error:
        raise VerificationError([without_labels(v, record) for v in error.violations]) from None
    except MicroaggError as error:
        raise type(error)(without_labels(str(error), record), cause=error.cause) from None
