"""Fills the templates. Every text is escaped there, whatever it came from."""

import datetime
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import jinja2
from markupsafe import Markup

from microagg_dist._version import __version__
from microagg_dist.measures.summaries import JobResult
from microagg_dist.measures.table import MEASURES, Measure, measures_of, told_apart, worth_showing
from microagg_dist.report import notation, plots, sums
from microagg_dist.report.contents import ColumnContents
from microagg_dist.report.figures import LEVELS
from microagg_dist.report.whole_columns import MOST_COLUMNS, WholeColumns
from microagg_dist.results import Summary, SweepPoint, SweepSummary, TuneSummary
from microagg_dist.settings.declarations import Settings

_HIGH_LOSS = 0.1
_HIGH_SHIFT = 0.05
_MOST_NAMED = 12  # in the list of the columns that an outsider is assumed not to know


def render(
    settings: Settings,
    result: JobResult,
    summary: Summary | SweepSummary,
    columns: Sequence[ColumnContents],
    whole: WholeColumns | None,
    input_names: Sequence[str],
) -> str:
    warnings = [notice for notice in result.notices if not notice.names_file]
    dropped = [name for name in input_names if name in result.dropped]
    return (
        _environment()
        .get_template("page.html")
        .render(
            version=__version__,
            today=datetime.datetime.now(datetime.UTC).date().isoformat(),
            is_sweep=isinstance(summary, SweepSummary),
            is_tune=isinstance(summary, TuneSummary),
            summary=summary,
            limited=_limited(summary),
            limit_on_linkage=settings.limits.get("share_linked"),
            strict=settings.strict,
            allowed=settings.allow,
            known=summary.known,
            protected=settings.protected,
            rows=summary.rows,
            joint=settings.joint if len(columns) > 1 else None,
            joint_loss=getattr(summary, "joint_information_loss", None),
            partition_by=settings.partition_by,
            where=settings.where,
            columns=columns,
            groupings=len(result.job.groupings),
            whole=whole,
            totals=settings.totals,
            warnings=warnings,
            file_warnings=len(summary.warnings) - len(warnings),
            dropped=dropped,
            passed=[name for name in input_names if name not in (*settings.protected, *dropped)],
        )
    )


def _limited(summary: Summary | SweepSummary) -> set[str]:
    """The measures on which any try had a limit."""
    trials = summary.trials if isinstance(summary, SweepSummary | TuneSummary) else []
    return {limit.measure for trial in trials for limit in trial.limits}


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=notation.number,
        percent=notation.percent,
        count="{:,}".format,
        gain=_gain,
        sse=_sse,
        sentence_case=lambda text: text[:1].upper() + text[1:],
    )
    environment.globals.update(
        plots=plots,
        change=notation.change,
        levels=LEVELS,
        nothing=notation.NOTHING,
        high_risk=plots.HIGH_RISK,
        high_loss=_HIGH_LOSS,
        high_shift=_HIGH_SHIFT,
        high_from=_high_from,
        is_large_change=_is_large_change,
        measures=MEASURES,
        table_measures=measures_of("table"),
        worth_showing=worth_showing,
        told_apart=told_apart,
        most_named=_MOST_NAMED,
        most_columns=MOST_COLUMNS,
        tail_share=_tail_share,
        dominance=sums.DOMINANCE,
    )
    return environment


def _as_text(value: Any) -> Any:
    is_plain_text = isinstance(value, str) and not isinstance(value, Markup)
    return notation.printable(value) if is_plain_text else value


def _high_from(measure: Measure) -> float:
    """The figure above which the page marks it."""
    if measure.is_risk:
        return plots.HIGH_RISK
    return _HIGH_LOSS if measure.name == "information_loss" else _HIGH_SHIFT


def _is_large_change(before: float | None, after: float | None) -> bool:
    if not before or after is None:
        return False
    return abs(after - before) > _HIGH_SHIFT * abs(before)


def _tail_share(rank: str, side: str) -> str:
    percent = Decimal(rank.removesuffix("%"))
    return f"{100 - percent if side == 'above' else percent:f}%"


def _fits_a_float(point: SweepPoint) -> bool:
    """SSE/SST is computed in scaled units, but the SSE of extreme values overflows or vanishes."""
    return 0 < point.sse < math.inf or not point.information_loss


def _sse(point: SweepPoint) -> str:
    return notation.number(point.sse if _fits_a_float(point) else None)


def _gain(point: SweepPoint) -> str:
    if point.gain is None or not math.isfinite(point.gain) or not _fits_a_float(point):
        return notation.NOTHING
    return f"{point.gain:.3f}×" if point.gain < 1000 else f"{notation.number(point.gain)}×"
