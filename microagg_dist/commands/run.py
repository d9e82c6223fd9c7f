"""`microagg run` from start to end.

`_release` checks the places, and stops early for a dry run or a release that is up to date.
Otherwise it takes OUTPUT's lock, and `_LockedRun` plans, solves, stages, measures and publishes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from microagg_dist.commands.approval import Approval, Candidate
from microagg_dist.commands.call import Call, Input, Path, input_and_settings
from microagg_dist.commands.prepare import prepare
from microagg_dist.commands.resuming import fingerprint, removing, steady_input
from microagg_dist.disclosure.data_warnings import data_warnings
from microagg_dist.disclosure.other_columns import check_other_columns
from microagg_dist.disclosure.weak_settings import setting_warnings
from microagg_dist.engine.job import Input as OpenedInput
from microagg_dist.engine.job import Job, Places, start_job
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution
from microagg_dist.errors import InputError
from microagg_dist.exports.interface import file_type
from microagg_dist.measures.passes import Measured, measure, with_linkage
from microagg_dist.measures.summaries import JobResult, joint_loss
from microagg_dist.notices import Kind, Notice, warning_fields
from microagg_dist.readers.hive import NULL_PARTITION
from microagg_dist.readers.lakehouse.folders import refuse_output_in_table
from microagg_dist.readers.listing import Listing
from microagg_dist.release import publish
from microagg_dist.release.output import check_output, release_entries
from microagg_dist.release.record import SUCCESS, ReleaseRecord
from microagg_dist.release.write import Staged, Target, target_of, write
from microagg_dist.results import ColumnSummary, Summary, TableMeasures
from microagg_dist.runtime.runner import Progress
from microagg_dist.runtime.work_folder import ReleaseScratch
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.locks import Lock
from microagg_dist.storage.store import Store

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
    output = places.output
    if output is None:
        raise InputError("No OUTPUT is given. Name the folder for the release.")
    listing = places.list_input(settings)
    _check_apart(places, listing, output)
    scratch = ReleaseScratch(places.work, output, settings.resources)
    current = check_output(output, settings, listing)  # its record, if OUTPUT is up to date
    if current and settings.dry_run:
        return _up_to_date(settings, current, notices)
    if current and not settings.needs_review:
        _remove_leftovers(output, scratch)
        return _up_to_date(settings, current, notices)
    refuse_output_in_table(output)
    publish.side_folder(output)  # a dry run refuses a mount point too
    with start_job(places, progress) as job:
        if settings.dry_run:
            planned = prepare(job, listing, settings)
            return _summarise(settings, planned, [*notices, *planned.notices])
        runner = job.runner
        resumable = places.frame is None  # a frame may have changed by the next try
        with publish.claim(output) as lock, removing(scratch, resumable):
            _refuse_aliases(places, listing, output, lock)
            folder = scratch.open(fingerprint(settings, listing, runner.executor))
            runner.use_folder(folder, resumable)
            locked = _LockedRun(settings, places, listing, output, lock, job)
            summary = locked.perform(notices, approval)
    stages = {stage: round(seconds, 3) for stage, seconds in runner.seconds.items()}
    return msgspec.structs.replace(summary, stages=stages, reused_tasks=runner.reused_tasks)


def _check_apart(places: Places, listing: Listing, output: Store) -> None:
    if listing.overlaps(output):
        raise InputError(
            f"OUTPUT {output.label()} is the input, contains it or lies inside it. "
            "Name a separate folder."
        )
    places.check_apart(listing)


def _refuse_aliases(places: Places, listing: Listing, output: Store, lock: Lock) -> None:
    """OUTPUT may be the work folder or the input under another address."""
    publish.refuse_alias(output, lock, places.work, lambda place: place.contains(places.work))
    if places.frame is None:
        publish.refuse_alias(output, lock, listing.store, listing.overlaps)


def _remove_leftovers(output: Store, scratch: ReleaseScratch) -> None:
    """Those of a run that was killed after it had published."""
    if publish.has_leftovers(output) or scratch.exists():
        with publish.claim(output):  # which tidies up beside OUTPUT
            scratch.remove()


@dataclass(frozen=True)
class _LockedRun:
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
            return _up_to_date(settings, current, notices)
        staging = self._open_staging()
        with steady_input(self.places, settings, self.listing):
            planned = prepare(self.job, self.listing, settings)
            solutions = planned.solve(measured=False, last_use=settings.report is None)
            target, staged, result = self._stage(planned, solutions, staging, notices)
            measured = measure(planned, settings, result.solutions)
            result = result._replace(notices=with_linkage(result.notices, measured.table))
            summary = _summarise(settings, planned, result.notices, result.solutions, measured)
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

    def _open_staging(self) -> Store:
        """Where the files wait to be published. The workers must see OUTPUT's lock."""
        runner = self.job.runner
        staging = publish.staging_for(self.lock, runner.store)
        what = "the folder that holds OUTPUT" if self.output.is_local else "OUTPUT's store"
        runner.check_workers_see(self.lock.store, what, self.lock.name)
        return staging

    def _stage(
        self, job: PlannedJob, solutions: list[Solution], staging: Store, about_call: list[Notice]
    ) -> tuple[Target, Staged, JobResult]:
        """Write the files to `staging`, and gather the warnings."""
        settings = self.settings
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


def _summarise(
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


def _up_to_date(settings: Settings, record: ReleaseRecord, notices: list[Notice]) -> Summary:
    return Summary(
        rows=record.rows,
        up_to_date=True,
        series=record.series,
        dry_run=settings.dry_run,
        **warning_fields([*notices, *setting_warnings(settings)]),
        columns={rule.name: ColumnSummary() for rule in settings.rules},
    )
