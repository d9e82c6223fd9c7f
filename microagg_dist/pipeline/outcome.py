"""The summary of a run."""

from microagg_dist.pipeline import findings
from microagg_dist.pipeline.prepare import Prepared
from microagg_dist.pipeline.solve import Solved
from microagg_dist.settings import Settings
from microagg_dist.storage.release.footer import ReleaseRecord
from microagg_dist.summary import ColumnSummary, Summary


def summarise(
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
        joint_information_loss=findings.joint_loss(solutions)
        if settings.joint and solved
        else None,
        plan=prepared.plan,
        detected=prepared.detected,
    )


def up_to_date(settings: Settings, record: ReleaseRecord) -> Summary:
    return Summary(
        rows=record.rows,
        up_to_date=True,
        dry_run=settings.dry_run,
        warnings=list(findings.setting_warnings(settings)),
        columns=dict.fromkeys(settings.protected, ColumnSummary()),
    )
