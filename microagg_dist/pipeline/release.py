"""One `run` from start to end: the lock, the work folder, the stages, and publishing."""

from collections.abc import Callable
from dataclasses import dataclass

import msgspec

from microagg_dist.errors import InputError
from microagg_dist.pipeline import findings
from microagg_dist.pipeline.executor import open_executor
from microagg_dist.pipeline.extras.twins import find_twins
from microagg_dist.pipeline.outcome import summarise, up_to_date
from microagg_dist.pipeline.prepare import check_places, list_source, prepare, report_store
from microagg_dist.pipeline.resuming import fingerprint, removing, steady_input
from microagg_dist.pipeline.runner import Progress, Runner
from microagg_dist.pipeline.solve import Job, Solved, solve
from microagg_dist.pipeline.stages.write import Target, write
from microagg_dist.pipeline.target import released_of, target_of
from microagg_dist.settings import Settings
from microagg_dist.storage.release import publish
from microagg_dist.storage.release.output import check_output
from microagg_dist.storage.release.partitioning import NULL_PARTITION
from microagg_dist.storage.scratch import ReleaseScratch, work_parent
from microagg_dist.storage.source.listing import Listing
from microagg_dist.storage.stores.lease import Lease
from microagg_dist.storage.stores.options import check_storage_options
from microagg_dist.storage.stores.store import Store, open_store
from microagg_dist.summary import Summary

# Called with the groups while they can still be read, and with the summary so far.
Observer = Callable[[Job, list[Solved], Summary], None]


def release(settings: Settings, progress: Progress | None, observe: Observer | None) -> Summary:
    output = _open_output(settings)
    listing, parent = list_source(settings), work_parent(settings.resources)
    check_places(listing, parent, report_store(settings), output)
    scratch = ReleaseScratch(parent, output)
    current = check_output(output, settings, listing.entries)
    if current and (settings.dry_run or not observe):
        if not settings.dry_run and (publish.has_leftovers(output) or scratch.exists()):
            with publish.claim(output):
                scratch.remove()
        return up_to_date(settings, current)
    publish.side_folder(output)  # a dry run refuses a mount point too
    with open_executor(settings.resources) as executor:
        runner = Runner(executor, progress)
        if settings.dry_run:
            return summarise(settings, prepare(runner, listing, settings), [], [])
        with publish.claim(output) as lease, removing(scratch):
            publish.refuse_alias(output, lease, parent, lambda place: place.contains(parent))
            publish.refuse_alias(output, lease, listing.store, listing.overlaps)
            folder = scratch.open(fingerprint(settings, listing, executor))
            runner.use_folder(folder, resumable=True)
            summary = _Run(settings, listing, output, lease, runner).perform(observe)
    stages = {stage: round(seconds, 3) for stage, seconds in runner.seconds.items()}
    return msgspec.structs.replace(summary, stages=stages, reused_tasks=runner.reused_tasks)


def _open_output(settings: Settings) -> Store:
    if settings.output is None:
        raise InputError("No OUTPUT is given. Name the folder for the release.")
    resources = settings.resources
    check_storage_options(resources, settings.input, settings.output, settings.report)
    return open_store(settings.output, resources.storage_options | resources.output_storage_options)


@dataclass(frozen=True)
class _Run:
    """What happens while OUTPUT's lock is held."""

    settings: Settings
    listing: Listing
    output: Store
    lease: Lease
    runner: Runner

    def perform(self, observe: Observer | None) -> Summary:
        settings, listing, runner = self.settings, self.listing, self.runner
        current = check_output(self.output, settings, listing.entries)  # now under the lock
        if current and not observe:
            return up_to_date(settings, current)
        staging = publish.staging_for(self.lease, runner.store)
        what = "the folder that holds OUTPUT" if self.output.is_local else "OUTPUT's store"
        runner.check_workers_see(self.lease.store, what, self.lease.name)
        with steady_input(settings, listing):
            prepared = prepare(runner, listing, settings)
            job = prepared.job
            solved = solve(job, keep_groups=observe is not None)
            twins = find_twins(runner, job.slices, settings.protected, settings.drop)
            warnings = [text for one in solved for text in findings.data_warnings(job, one)]
            warnings += findings.twin_warnings(twins)
            summary = summarise(settings, prepared, solved, warnings)
            if observe:
                observe(job, solved, summary)
            if current:
                return up_to_date(settings, current)
            dropped = (*settings.drop, *dict(twins.indexes))
            target = target_of(job, settings, listing, staging, dropped)
            files = write(runner, job.slices, [released_of(job, one) for one in solved], target)
        self._publish(target, files)
        if any(f"={NULL_PARTITION}/" in name for name in files):
            summary.warnings.append("The release has a null partition, which pandas cannot read.")
        return summary

    def _publish(self, target: Target, files: dict[str, int]) -> None:
        output, staging, lease = self.output, target.staging, self.lease
        check_output(output, self.settings, self.listing.entries)  # someone may have added a file
        copies = [(output, staging, name, size, lease) for name, size in files.items()]

        def copy_files() -> None:
            self.runner.run("publish", publish.copy_file, copies)

        publish.publish(output, staging, files, target.record, lease, copy_files)
