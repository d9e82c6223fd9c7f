"""`microagg sweep`: the loss at several values of k, from one sort and without a release."""

from collections.abc import Callable, Sequence

import msgspec

from microagg_dist.pipeline import findings
from microagg_dist.pipeline.executor import open_executor
from microagg_dist.pipeline.prepare import check_places, list_source, prepare, report_store
from microagg_dist.pipeline.runner import Progress, Runner
from microagg_dist.pipeline.solve import Job, Solution, Solved, baseline, solve
from microagg_dist.settings import Settings
from microagg_dist.storage.scratch import passing_scratch, work_parent
from microagg_dist.storage.stores.options import check_storage_options
from microagg_dist.summary import SweepPoint, SweepSummary

Observer = Callable[[Job, list[Solved], SweepSummary], None]


def compare_ks(
    settings: Settings, ks: Sequence[int], progress: Progress | None, observe: Observer | None
) -> SweepSummary:
    check_storage_options(settings.resources, settings.input, None, settings.report)
    listing, parent = list_source(settings), work_parent(settings.resources)
    check_places(listing, parent, report_store(settings), None)
    with open_executor(settings.resources) as executor, passing_scratch(parent) as folder:
        runner = Runner(executor, progress)
        runner.use_folder(folder, resumable=False)
        job, _, warnings, detected = prepare(runner, listing, settings, ks)
        solved = solve(job, ks)
        columns: dict[str, list[SweepPoint]] = {name: [] for name in settings.protected}
        for one in solved:
            warnings += findings.data_warnings(job, one)
            for solution in one.solutions:
                for name, point in points_of(job, solution).items():
                    columns[name].append(point)
        summary = SweepSummary(rows=job.rows, warnings=warnings, columns=columns, detected=detected)
        if observe:
            observe(job, solved, summary)
    stages = {stage: round(seconds, 3) for stage, seconds in runner.seconds.items()}
    return msgspec.structs.replace(summary, stages=stages)


def points_of(job: Job, solution: Solution) -> dict[str, SweepPoint]:
    """Each column's loss beside that of fixed-size groups."""
    partition = solution.partition
    fixed = findings.column_summaries(partition, baseline(job, solution))
    points = {}
    for name, own in findings.column_summaries(partition, solution.loss).items():
        loss, fixed_loss = own.information_loss, fixed[name].information_loss  # cannot underflow
        points[name] = SweepPoint(
            k=partition.k,
            protected_rows=own.protected_rows or 0,
            suppressed_rows=own.suppressed_rows or 0,
            groups=own.groups or 0,
            sse=own.sse or 0.0,
            sst=own.sst or 0.0,
            information_loss=own.information_loss or 0.0,
            fixed_sse=fixed[name].sse or 0.0,
            gain=(fixed_loss or 0.0) / loss if loss else None if fixed_loss else 1.0,
        )
    return points
