"""One `run` from start to end: the lock, the work folder, the stages, and publishing."""

import hashlib
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import msgspec
import pyarrow as pa

from microagg_dist._version import build
from microagg_dist.errors import InputError, RunError
from microagg_dist.pipeline import findings
from microagg_dist.pipeline.executor import Executor, open_executor
from microagg_dist.pipeline.extras.twins import find_twins
from microagg_dist.pipeline.prepare import (
    Prepared,
    check_places,
    list_source,
    prepare,
    report_store,
)
from microagg_dist.pipeline.runner import Progress, Runner
from microagg_dist.pipeline.solve import Job, Solved, solve
from microagg_dist.pipeline.stages.trace import released_tape
from microagg_dist.pipeline.stages.write import Released, Target, write
from microagg_dist.settings import Settings
from microagg_dist.storage.release import publish, scrub
from microagg_dist.storage.release.footer import ReleaseRecord, content_digest
from microagg_dist.storage.release.output import check_output
from microagg_dist.storage.release.partitioning import NULL_PARTITION
from microagg_dist.storage.scratch import Scratch, default_parent, work_parent
from microagg_dist.storage.source.listing import Listing
from microagg_dist.storage.stores.lease import Lease
from microagg_dist.storage.stores.store import StorageError, Store, open_store
from microagg_dist.summary import ColumnSummary, Summary

# Called with the groups while they can still be read, and with the summary so far.
Observer = Callable[[Job, list[Solved], Summary], None]


def release(settings: Settings, progress: Progress | None, observe: Observer | None) -> Summary:
    if settings.output is None:
        raise InputError("No OUTPUT is given. Name the folder for the release.")
    resources = settings.resources
    output = open_store(
        settings.output, resources.storage_options | resources.output_storage_options
    )
    listing, parent = list_source(settings), work_parent(resources)
    check_places(listing, parent, report_store(settings), output)
    scratch = Scratch.for_output(parent, output)
    folders = [scratch, Scratch.for_output(default_parent(), output)]
    current = check_output(output, settings, listing.entries)
    if current and (settings.dry_run or not observe):
        if not settings.dry_run and (
            publish.has_leftovers(output) or any(f.exists() for f in folders)
        ):
            with publish.claim(output):
                _remove(folders)
        return _up_to_date(settings, current)
    with open_executor(resources) as executor:
        runner = Runner(executor, progress)
        if settings.dry_run:
            return _summarise(settings, prepare(runner, listing, settings), [], [])
        with publish.claim(output) as lease, _removing(folders):
            runner.use_folder(
                scratch.open(_fingerprint(settings, listing, executor)), resumable=True
            )
            summary = _Run(settings, listing, output, lease, runner).perform(observe)
    stages = {stage: round(seconds, 3) for stage, seconds in runner.seconds.items()}
    return msgspec.structs.replace(summary, stages=stages, reused_tasks=runner.reused_tasks)


class _Run:
    """What happens while OUTPUT's lock is held."""

    def __init__(
        self, settings: Settings, listing: Listing, output: Store, lease: Lease, runner: Runner
    ) -> None:
        self.settings, self.listing, self.output = settings, listing, output
        self.lease, self.runner = lease, runner

    def perform(self, observe: Observer | None) -> Summary:
        settings, runner = self.settings, self.runner
        current = check_output(self.output, settings, self.listing.entries)  # now under the lock
        if current and not observe:
            return _up_to_date(settings, current)
        staging = publish.staging_for(self.lease, runner.store)
        if staging.is_local and self.output.is_local:
            runner.check_workers_see(staging, "the folder that holds OUTPUT")
        elif not self.output.is_local:
            runner.check_workers_see(self.lease.store, "OUTPUT's store", self.lease.name)
        with self._blaming_changes():
            prepared = prepare(runner, self.listing, settings)
            job = prepared.job
            solved = solve(job)
            twins = find_twins(runner, job.slices, settings.protected, settings.drop)
            warnings = [text for one in solved for text in findings.data_warnings(job, one)]
            summary = _summarise(
                settings, prepared, solved, [*warnings, *findings.twin_warnings(twins)]
            )
            if observe:
                observe(job, solved, summary)
            if current:
                return _up_to_date(settings, current)
            dropped = (*settings.drop, *dict(twins.indexes))
            files = write(
                runner,
                job.slices,
                [_released(job, one) for one in solved],
                self._target(job, staging, dropped),
            )
        self._check_unchanged()
        check_output(self.output, settings, self.listing.entries)
        copies = [(self.output, staging, name, size, self.lease) for name, size in files.items()]
        publish.publish(
            self.output,
            staging,
            files,
            self.lease,
            lambda: runner.run("publish", publish.copy_file, copies),
        )
        if any(f"={NULL_PARTITION}/" in name for name in files):
            summary.warnings.append("The release has a null partition, which pandas cannot read.")
        return summary

    def _target(self, job: Job, staging: Store, dropped: tuple[str, ...]) -> Target:
        settings = self.settings
        salt = self.runner.remember("salt", secrets.token_hex(16), str)
        record = ReleaseRecord(
            salt=salt,
            digest=content_digest(salt, settings, self.listing.entries),
            rows=job.rows,
            slices=len(job.slices),
            columns=settings.rules,
            joint=settings.joint,
            partition_by=settings.partition_by,
            dropped=dropped,
            input_format=self.listing.format,
            csv=settings.csv,
        )
        return Target(staging, _release_schema(job, record), record, settings.compression)

    def _check_unchanged(self) -> None:
        try:
            unchanged = list_source(self.settings).entries == self.listing.entries
        except InputError:
            unchanged = False
        if not unchanged:
            raise RunError(
                "The input changed during the run, so nothing was released. Run it again."
            )

    @contextmanager
    def _blaming_changes(self) -> Iterator[None]:
        """A file that is rewritten while it is read looks damaged, or worse."""
        try:
            yield
        except Exception:
            with suppress(StorageError):
                self._check_unchanged()
            raise


def _released(job: Job, solved: Solved) -> Released:
    partition, loss, _ = solved.solutions[0]
    complete = [not loss.suppressed and not any(s.extent.gaps) for s in solved.scanned.slices]
    return Released(solved.pieces, released_tape(partition), complete)


def _release_schema(job: Job, record: ReleaseRecord) -> pa.Schema:
    reader = job.slices[0].reader
    codecs = {codec.name: codec for grouping in job.groupings for codec in grouping.codecs}
    suppressing = {rule.name for rule in record.columns if rule.small_strata == "suppress"}
    in_folders = () if record.partition_by else reader.partition_keys
    schema = pa.schema(
        scrub.protected_field(field, codecs[field.name].released_type, field.name in suppressing)
        if field.name in codecs
        else scrub.clean_field(field)
        for field in reader.schema
        if field.name not in (*record.dropped, *in_folders)
    )
    changed = {name for name in codecs if schema.field(name).type != reader.schema.field(name).type}
    stored = [name for name in schema.names if name not in record.partition_by]
    return schema.with_metadata(scrub.pandas_metadata(reader.schema, stored, changed))


def _summarise(
    settings: Settings, prepared: Prepared, solved: list[Solved], warnings: list[str]
) -> Summary:
    columns = dict.fromkeys(settings.protected, ColumnSummary())
    solutions = [one.solutions[0] for one in solved]
    for partition, loss, _ in solutions:
        columns |= findings.column_summaries(partition, loss)
    return Summary(
        rows=prepared.job.rows,
        reswept_rows=sum(solution.reswept_rows for solution in solutions),
        dry_run=settings.dry_run,
        warnings=[*prepared.warnings, *warnings],
        columns=columns,
        joint_information_loss=findings.joint_loss(list(columns.values()))
        if settings.joint and solved
        else None,
        plan=prepared.plan,
        detected=prepared.detected,
    )


def _up_to_date(settings: Settings, record: ReleaseRecord) -> Summary:
    return Summary(
        rows=record.rows,
        up_to_date=True,
        dry_run=settings.dry_run,
        warnings=list(findings.setting_warnings(settings)),
        columns=dict.fromkeys(settings.protected, ColumnSummary()),
    )


def _fingerprint(settings: Settings, listing: Listing, executor: Executor) -> str:
    """Scratch is reused only by a job for which all of this is the same."""
    resources = settings.resources
    job = (
        build(),
        content_digest("", settings, listing.entries),
        settings.protected,
        ascii(listing.store.identity),
        listing.format,
        (executor.memory, executor.threads, resources.chunk_rows),
    )
    return hashlib.sha256(msgspec.json.encode(job)).hexdigest()[:24]


@contextmanager
def _removing(folders: list[Scratch]) -> Iterator[None]:
    """Scratch outlives only a failure that the same command can get past."""
    try:
        yield
    except InputError:
        with suppress(StorageError):
            _remove(folders[:1])
        raise
    _remove(folders)


def _remove(folders: list[Scratch]) -> None:
    for folder in folders:
        folder.remove()
