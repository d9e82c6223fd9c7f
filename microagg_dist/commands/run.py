"""`microagg run` from start to end: the lock, the work folder, the stages, and publishing."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgspec

from microagg_dist._version import build
from microagg_dist.commands.approval import Approval, Candidate
from microagg_dist.commands.call import Call, Input, Path, input_and_settings
from microagg_dist.commands.prepare import prepare
from microagg_dist.disclosure.data_warnings import data_warnings
from microagg_dist.disclosure.other_columns import check_other_columns
from microagg_dist.disclosure.weak_settings import setting_warnings
from microagg_dist.engine.job import Input as OpenedInput
from microagg_dist.engine.job import Job, Places, start_job
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution
from microagg_dist.errors import InputChangedError, InputError, VerificationError
from microagg_dist.exports.interface import file_type
from microagg_dist.measures.passes import Measured, measure, with_linkage
from microagg_dist.measures.summaries import JobResult, joint_loss
from microagg_dist.notices import Kind, Notice, warning_fields
from microagg_dist.readers.hive import NULL_PARTITION
from microagg_dist.readers.lakehouse.folders import refuse_output_in_table
from microagg_dist.readers.listing import Listing
from microagg_dist.release import publish
from microagg_dist.release.output import check_output, release_entries
from microagg_dist.release.record import SUCCESS, ReleaseRecord, content_digest
from microagg_dist.release.write import Staged, Target, target_of, write
from microagg_dist.results import ColumnSummary, Summary, TableMeasures
from microagg_dist.runtime.executor import Executor
from microagg_dist.runtime.runner import BlindWorkerError, Progress
from microagg_dist.runtime.work_folder import ReleaseScratch
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.locks import Lock
from microagg_dist.storage.store import StorageError, Store

_NAMED_LIKE_A_FILE = Notice(
    Kind.OUTPUT_NAME,
    "OUTPUT is named like a file, but a release is a folder of Parquet files. To make one "
    "file of it, use: microagg export RELEASE FILE.",
)
_NULL_PARTITION = Notice(
    Kind.NULL_PARTITION, "The release has a null partition, which pandas cannot read."
)


def run(input: Input | None = None, output: Path | None = None, **settings: Any) -> Summary:
    """Write a microaggregated release of `input` to the folder `output`, and return its summary.

    `input` is a path or a URL, a pandas, Polars or Dask DataFrame, an Arrow table, dataset or
    stream (anything with `__arrow_c_stream__`), or a pyiceberg Table.

    The settings are the flags of `microagg run` under their long names, with underscores. One that
    is None counts as not given. `columns` lists names, or maps each name to its own settings:

        run("in/", "out/", columns={"income": {"k": 5, "keep": [0]}, "age": {"k": 10}})

    An active `distributed.Client` is used. Stages and warnings go to the logger `microagg_dist`.

    Raises InputError if the input or the settings are wrong, LimitError if the release breaks a
    limit or `strict`, VerificationError if it fails `verify`, and RunError if the run fails.
    """
    call = Call.of("run", settings, input=input, output=output)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> Summary:
    input, settings = input_and_settings(call.given)
    approval = Approval(settings)
    notices = list(call.notices)
    if file_type(str(settings.output)):
        notices.append(_NAMED_LIKE_A_FILE)
    return approval.conclude(_release(input, settings, notices, approval, progress))


def _release(
    input: OpenedInput,
    settings: Settings,
    notices: list[Notice],
    approval: Approval,
    progress: Progress | None,
) -> Summary:
    """`notices` are those about the call itself."""
    places = Places(settings.resources, input, settings.output, settings.report, settings.audit)
    output, parent = places.output, places.work
    if output is None:
        raise InputError("No OUTPUT is given. Name the folder for the release.")
    listing = places.list_input(settings)
    if listing.overlaps(output):
        raise InputError(
            f"OUTPUT {output.label()} is the input, contains it or lies inside it. "
            "Name a separate folder."
        )
    places.check_apart(listing)
    scratch = ReleaseScratch(parent, output, settings.resources)
    current = check_output(output, settings, listing)
    if current and (settings.dry_run or not settings.needs_review):
        if not settings.dry_run and (publish.has_leftovers(output) or scratch.exists()):
            with publish.claim(output):
                scratch.remove()
        return up_to_date(settings, current, notices)
    refuse_output_in_table(output)
    publish.side_folder(output)  # a dry run refuses a mount point too
    with start_job(places, progress) as job:
        runner = job.runner
        if settings.dry_run:
            planned = prepare(job, listing, settings)
            return summarise(settings, planned, [*notices, *planned.notices])
        resumable = places.frame is None  # a frame may have changed by the next try
        with publish.claim(output) as lock, removing(scratch, resumable):
            publish.refuse_alias(output, lock, parent, lambda place: place.contains(parent))
            if places.frame is None:
                publish.refuse_alias(output, lock, listing.store, listing.overlaps)
            folder = scratch.open(fingerprint(settings, listing, runner.executor))
            runner.use_folder(folder, resumable)
            summary = _Run(settings, places, listing, output, lock, job).perform(notices, approval)
    stages = {stage: round(seconds, 3) for stage, seconds in runner.seconds.items()}
    return msgspec.structs.replace(summary, stages=stages, reused_tasks=runner.reused_tasks)


@dataclass(frozen=True)
class _Run:
    """What happens while OUTPUT's lock is held."""

    settings: Settings
    places: Places
    listing: Listing
    output: Store
    lock: Lock
    job: Job

    def perform(self, notices: list[Notice], approval: Approval) -> Summary:
        """Stage the release, have it reviewed, and publish it if it passes.

        One that is up to date is staged all the same if there is a review, and then thrown away:
        so a job that is tried again finds the same figures and warnings.
        """
        settings = self.settings
        current = check_output(self.output, settings, self.listing)  # now under the lock
        if current and not settings.needs_review:
            return up_to_date(settings, current, notices)
        staging = publish.staging_for(self.lock, self.job.runner.store)
        what = "the folder that holds OUTPUT" if self.output.is_local else "OUTPUT's store"
        self.job.runner.check_workers_see(self.lock.store, what, self.lock.name)
        with steady_input(self.places, settings, self.listing):
            planned = prepare(self.job, self.listing, settings)
            target, staged, result = self._stage(planned, staging, notices)
            measured = measure(planned, settings, result.solutions)
            result = result._replace(notices=with_linkage(result.notices, measured.table))
            summary = summarise(settings, planned, result.notices, result.solutions, measured)
            if current:
                summary = msgspec.structs.replace(summary, up_to_date=True)
                files = Candidate(self.output, self._published(), self.listing, planned.source)
            else:
                summary = msgspec.structs.replace(
                    summary, copied_bytes=staged.copied_bytes, encoded_bytes=staged.encoded_bytes
                )
                files = Candidate(staging, staged.files, self.listing, planned.source)
            if settings.verify:
                publish.remove_strays(staging, staged.files)
            summary = approval.review(self.job, result, summary, files)
        if not current and not summary.broken_limits:
            self._publish(target, staged.files)
        return summary

    def _stage(
        self, job: PlannedJob, staging: Store, about_call: list[Notice]
    ) -> tuple[Target, Staged, JobResult]:
        """Find the groups, and write the files where they wait to be published."""
        settings = self.settings
        solutions = job.solve(measured=False, last_use=settings.report is None)
        about_others, dropped = check_other_columns(job, settings)
        target, about_schema = target_of(job, settings, self.listing, staging, dropped)
        staged = write(job, solutions, target)
        target = target._replace(record=staged.record)
        notices = [*about_call, *job.notices, *data_warnings(job, staged.solutions)]
        notices += [*about_others, *about_schema, *staged.notices]
        if any(f"={NULL_PARTITION}/" in name for name in staged.files):
            notices.append(_NULL_PARTITION)
        return target, staged, JobResult(job, staged.solutions, notices, dropped)

    def _published(self) -> dict[str, int]:
        entries = release_entries(self.output)
        return {entry.name: entry.size for entry in entries if entry.name != SUCCESS}

    def _publish(self, target: Target, files: dict[str, int]) -> None:
        output = self.output
        check_output(output, self.settings, self.listing)  # someone may have added a file
        publish.publish(output, target.staging, files, target.record, self.lock, self.job.runner)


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
        lasts = isinstance(error, InputError | InputChangedError | VerificationError)
        if not resumable or (lasts and not (resumed and isinstance(error, BlindWorkerError))):
            with suppress(StorageError):
                scratch.remove()
        raise
    scratch.remove()


@contextmanager
def steady_input(places: Places, settings: Settings, listing: Listing) -> Iterator[None]:
    """Fail if the input changes in the block. It is blamed too for a file that looked damaged."""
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


def summarise(
    settings: Settings,
    job: PlannedJob,
    notices: list[Notice],
    solutions: Sequence[Solution] = (),
    measured: Measured | None = None,
) -> Summary:
    """A dry run has no solutions, and has measured nothing."""
    nothing = {rule.name: ColumnSummary() for rule in settings.rules}
    measured = measured or Measured(nothing, TableMeasures())
    return Summary(
        rows=job.rows,
        reswept_rows=sum(solution.reswept_rows for solution in solutions),
        dry_run=settings.dry_run,
        **warning_fields(notices),
        columns=measured.columns,
        **msgspec.structs.asdict(measured.table),
        joint_information_loss=joint_loss(solutions) if settings.joint and solutions else None,
        series=settings.own_series,
        plan=job.plan_summary,
        detected=job.detected,
    )


def up_to_date(settings: Settings, record: ReleaseRecord, notices: list[Notice]) -> Summary:
    return Summary(
        rows=record.rows,
        up_to_date=True,
        series=record.series,
        dry_run=settings.dry_run,
        **warning_fields([*notices, *setting_warnings(settings)]),
        columns={rule.name: ColumnSummary() for rule in settings.rules},
    )
