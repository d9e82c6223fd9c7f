"""From settings to a planned job."""

import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from microagg_dist.errors import InputError
from microagg_dist.pipeline.demand import count_tasks, demand_of, scratch_bytes
from microagg_dist.pipeline.feed import slices_of
from microagg_dist.pipeline.findings import setting_warnings
from microagg_dist.pipeline.grouping import groupings_of
from microagg_dist.pipeline.intake import machine_of, open_input
from microagg_dist.pipeline.plan import Plan, make_plan
from microagg_dist.pipeline.runner import Runner
from microagg_dist.pipeline.solve import Job
from microagg_dist.settings import Settings
from microagg_dist.storage.release.partitioning import check_partition_key
from microagg_dist.storage.source.listing import Listing, list_input
from microagg_dist.storage.source.table import Reader
from microagg_dist.storage.stores.store import Store, is_local, open_store
from microagg_dist.summary import PlanSummary


class Prepared(NamedTuple):
    job: Job
    plan: PlanSummary
    warnings: list[str]
    detected: dict[str, Any] | None


def list_source(settings: Settings) -> Listing:
    options = settings.resources.storage_options | settings.resources.input_storage_options
    return list_input(settings.input, options, settings.format)


def report_store(settings: Settings) -> Store | None:
    """A store whose root is the report's file."""
    if settings.report is None:
        return None
    return open_store(settings.report, settings.resources.storage_options)


def check_places(listing: Listing, work: Store, report: Store | None, output: Store | None) -> None:
    if output is not None and listing.overlaps(output):
        raise InputError(
            f"OUTPUT {output.label()} is the input, contains it or lies inside it. "
            "Name a separate folder."
        )
    for place, what, flag in (
        (work, "The work folder", "--work-dir"),
        (report, "The report", "--report"),
    ):
        if place is None:
            continue
        if listing.holds(place) or (output is not None and output.contains(place)):
            raise InputError(
                f"{what}, {place.label()}, lies inside INPUT or OUTPUT. Name another with {flag}."
            )


def prepare(
    runner: Runner, listing: Listing, settings: Settings, ks: Sequence[int] | None = None
) -> Prepared:
    """Open and check the input, and plan the chunks. A dry run writes nothing here."""
    executor, resources = runner.executor, settings.resources
    machine = machine_of(executor, resources, settings.input, settings.output)
    source, detected = open_input(runner, listing, settings, machine, not settings.dry_run)
    schema = source.reader.schema
    for name in settings.partition_by:
        check_partition_key(name, schema.field(name).type)
    groupings = groupings_of(settings.rules, settings.joint, schema)
    demand = demand_of(source, groupings, [max(ks or [g.rule.k]) for g in groupings], machine)
    # An earlier try's plan stands, so that its tasks count on a cluster of another size.
    plan = runner.remember("plan", make_plan(demand, machine, resources.chunk_rows), Plan)
    executor.threads = min(machine.threads, plan.threads)
    slices = slices_of(source, plan)
    scratch = scratch_bytes(source.rows, groupings, plan, bool(settings.report))
    table_bytes = sum(file.size for file in source.files)
    if listing.format == "csv":
        scratch += sum(file.rows * file.row_bytes for file in source.files)
    if settings.output and not is_local(
        settings.output
    ):  # the release is staged in the work folder
        scratch += table_bytes + 8 * source.rows * len(settings.rules)
    summary = PlanSummary(
        files=len(source.files),
        chunk_rows=plan.chunk_rows,
        threads=executor.threads * executor.processes,
        tasks=count_tasks(slices, groupings, plan),
        memory_budget_bytes=machine.memory,
        memory_bytes=plan.memory,
        scratch_bytes=scratch,
    )
    warnings = [*setting_warnings(settings, ks), *source.warnings]
    warnings += _stored_key_warnings(source.reader, settings)
    return Prepared(Job(runner, plan, slices, groupings), summary, warnings, detected)


def _stored_key_warnings(reader: Reader, settings: Settings) -> list[str]:
    """pyarrow gives a folder's key a type of its own, and fails if the files have another."""
    keys = [key for key in reader.folder_keys if key not in settings.drop]
    stored = [key for key in keys if key not in reader.partition_keys]
    if not stored or settings.partition_by or not settings.output:
        return []
    flags = " ".join(f"--partition-by {shlex.quote(key)}" for key in keys)
    return [
        f"The input has {', '.join(map(repr, stored))} in its files as well as its folder names, "
        "and so does the release. pyarrow and pandas may need partitioning=None to open it. "
        f"To avoid that, give {flags}."
    ]
