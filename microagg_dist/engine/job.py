"""The one set-up that every command shares: its places, its runner, its work folder, its plan.

`verify` starts here too, so this file imports nothing of the solver.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from microagg_dist.engine.plan import Machine, MemoryEstimate, Plan, make_plan
from microagg_dist.errors import InputError
from microagg_dist.readers.frames import Frame
from microagg_dist.readers.hive import hiding_keys
from microagg_dist.readers.lakehouse.snapshot import TableVersion
from microagg_dist.readers.listing import Listing, check_has_version, list_input
from microagg_dist.runtime import open_executor
from microagg_dist.runtime.runner import Progress, Runner
from microagg_dist.runtime.user_graph import Step, compute
from microagg_dist.runtime.work_folder import temporary_scratch, work_parent
from microagg_dist.settings.declarations import Resources, Settings
from microagg_dist.storage import open_store
from microagg_dist.storage.clouds import check_storage_options
from microagg_dist.storage.store import Store, is_local

Input = str | Frame  # a path or a URL, or rows that the caller holds


class Places:
    """Where a job reads and writes, each opened with the storage options that are meant for it."""

    def __init__(
        self,
        resources: Resources,
        input: Input | None,
        output: str | None,
        report: str | None = None,
        audit: str | None = None,
    ) -> None:
        self.frame = input if isinstance(input, Frame) else None
        input = input if isinstance(input, str) else None
        check_storage_options(resources, input, output, report, audit)
        shared = resources.storage_options
        self.resources = resources
        self._input = input
        self.output = (
            open_store(output, shared | resources.output_storage_options) if output else None
        )
        self.report = open_store(report, shared) if report else None  # its root is the file
        self.audit = open_store(audit, shared) if audit else None
        self.work = work_parent(resources)
        self.any_remote = not all(is_local(p or "") for p in (input, output, resources.work_dir))

    def list_input(self, settings: Settings, version: TableVersion | None = None) -> Listing:
        """The input's files as they are now. No error quotes a dropped column's folder."""
        version = version or TableVersion(settings.table_version)
        if self.frame:
            listing = self.frame.listing()
            check_has_version(listing, version)
            return listing
        options = self.resources.storage_options | self.resources.input_storage_options
        with hiding_keys(settings.hidden_keys):
            return list_input(str(self._input), options, settings.format, settings.where, version)

    def check_apart(self, listing: Listing | None) -> None:
        """Raise InputError if scratch, the report or the audit record would be taken for data."""
        for place, what, flag in (
            (self.work, "The work folder", "--work-dir"),
            (self.report, "The report", "--report"),
            (self.audit, "The audit record", "--audit"),
        ):
            if place and _holds(listing, self.output, place):
                raise InputError(
                    f"{what}, {place.label()}, lies inside INPUT or OUTPUT. "
                    f"Name another with {flag}."
                )


def _holds(listing: Listing | None, output: Store | None, place: Store) -> bool:
    return bool((listing and listing.holds(place)) or (output and output.contains(place)))


@dataclass(frozen=True)
class Job:
    """A job that can run tasks."""

    resources: Resources
    runner: Runner
    machine: Machine

    def plan(self, estimate: MemoryEstimate) -> Plan:
        """Plan the chunks, and keep to the threads that the plan has room for.

        An earlier try's plan stands, so that its tasks count on a cluster of another size.
        """
        fresh = make_plan(estimate, self.machine, self.resources.chunk_rows)
        plan = self.runner.remember("plan", fresh, Plan)
        self.runner.limit_threads(plan.threads)
        return plan

    @contextmanager
    def another(self, name: str) -> Iterator["Job"]:
        """A job of its own in this one's workers and work folder, which never resumes."""
        folder = self.runner.store.child(name)
        folder.clear()
        folder.create()
        yield Job(self.resources, self.runner.branch(folder), self.machine)
        folder.clear()

    def compute(self, steps: Sequence[Step]) -> list[Any]:
        """Call functions on the partitions of a user's Dask collection, where this job runs."""
        return compute(self.runner, self.resources, steps)


@contextmanager
def start_job(places: Places, progress: Progress | None) -> Iterator[Job]:
    """A job on local threads or on the cluster. It has no work folder yet."""
    resources = places.resources
    with open_executor(resources) as executor:
        machine = Machine(
            executor.memory,
            executor.threads,
            threads_are_fixed=executor.is_cluster or resources.workers is not None,
            processes=executor.processes,
            remote_store=executor.is_cluster or places.any_remote,
            remote_work=not places.work.is_local,
        )
        yield Job(resources, Runner(executor, progress), machine)


@contextmanager
def start_temporary_job(places: Places, progress: Progress | None) -> Iterator[Job]:
    """A job that never resumes, with a work folder that is deleted at its end."""
    with start_job(places, progress) as job, temporary_scratch(places.work) as folder:
        job.runner.use_folder(folder, resumable=False)
        yield job
