"""From settings to a planned job."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import msgspec
import pyarrow as pa

from microagg_dist.columns.records import Compared, groupings_of, released_types
from microagg_dist.disclosure.weak_settings import setting_warnings
from microagg_dist.engine.estimates import (
    cell_scratch_bytes,
    count_tasks,
    memory_estimate,
    scratch_bytes,
)
from microagg_dist.engine.job import Job
from microagg_dist.engine.partitions import partitions_of
from microagg_dist.engine.plan import MemoryEstimate
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solver
from microagg_dist.engine.stages.read import open_input
from microagg_dist.measures.passes import measuring_scratch_bytes, with_measuring
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.table import Source
from microagg_dist.release.naming import check_partition_key
from microagg_dist.results import PlanSummary
from microagg_dist.settings.declarations import Rule, Settings
from microagg_dist.storage.store import is_local


def prepare(
    job: Job,
    listing: Listing,
    settings: Settings,
    compared: Compared = (),
    alternatives: Callable[[pa.Schema], Iterable[Settings]] = lambda schema: (),
) -> PlannedJob:
    """Open and check the input, and plan the chunks. A dry run writes nothing here.

    The plan has room to solve the `alternatives` too.
    """
    runner = job.runner
    machine = job.machine
    source, detected, codes = open_input(job, listing, settings, not settings.dry_run)
    rules = [_keeping(rule, codes.get(rule.name, ())) for rule in settings.rules]
    schema = source.reader.schema
    for name in settings.partition_by:
        check_partition_key(name, schema.field(name).type)
    groupings = groupings_of(rules, settings.joint, schema, compared, settings.secret)
    released_types(schema, groupings, settings.totals)  # refuses a bad total before the work
    needs = memory_estimate(source, groupings, machine)
    for other in alternatives(schema):
        own = groupings_of(other.rules, other.joint, schema, (), other.secret)
        needs = MemoryEstimate._make(map(max, needs, memory_estimate(source, own, machine)))
    plan = job.plan(with_measuring(needs, settings, schema))
    partitions = partitions_of(source, plan)
    # A sweep gives the SSE of groups of exactly k, unless there is noise. That takes sorted rows.
    has_baseline = bool(compared) and not any(rule.noise for rule in rules)
    solver = Solver(runner, plan, partitions, sorts=has_baseline or bool(settings.report))
    is_readable = not (settings.dry_run and source.spooled_bytes)
    countings = [own for own in solver.countings(groupings, is_readable) if own]
    counted = [counting.grouping for counting in countings]
    to_sort = [grouping for grouping in groupings if grouping not in counted]
    scratch = scratch_bytes(source.rows, to_sort, plan, bool(settings.report))
    scratch += cell_scratch_bytes(partitions, countings, plan)
    scratch += _other_scratch_bytes(source, settings)
    summary = PlanSummary(
        files=len(source.files),
        chunk_rows=plan.chunk_rows,
        threads=runner.threads * machine.processes,
        tasks=count_tasks(partitions, len(to_sort), len(counted), plan),
        memory_budget_bytes=machine.memory,
        memory_bytes=plan.memory,
        scratch_bytes=scratch,
        ways={
            name: "sort" if own in to_sort else "cells" for own in groupings for name in own.names
        },
    )
    return PlannedJob(
        runner=runner,
        source=source,
        plan=plan,
        partitions=partitions,
        groupings=groupings,
        solver=solver,
        plan_summary=summary,
        notices=[*setting_warnings(settings, compared, schema), *source.warnings],
        detected=detected,
    )


def _other_scratch_bytes(source: Source, settings: Settings) -> int:
    """What reading, measuring and writing leave in the work folder."""
    scratch = source.spooled_bytes + measuring_scratch_bytes(settings, source.rows)
    if settings.partition_by:  # the rows are shuffled to their folders
        scratch += sum(file.rows * (file.row_bytes + 4) for file in source.files)
    if settings.output and not is_local(settings.output):  # it is staged in the work folder
        table_bytes = sum(file.size for file in source.files)
        scratch += table_bytes + 8 * source.rows * len(settings.rules)
    return scratch


def _keeping(rule: Rule, codes: Sequence[float]) -> Rule:
    """Declared missing codes are kept values. The release records them, so `verify` knows too."""
    given = set()
    for text in rule.keep:
        with suppress(ValueError):
            given.add(float(text))
    more = [repr(code).removesuffix(".0") for code in codes if code not in given]
    return msgspec.structs.replace(rule, keep=(*rule.keep, *more))
