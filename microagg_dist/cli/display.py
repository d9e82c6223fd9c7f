"""Summaries as text or JSON on stdout, and warnings on stderr."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from shlex import quote
from typing import Any

import click
import msgspec

from microagg_dist.cli.inspection import inspection_lines
from microagg_dist.measures.table import MEASURES, Measure, as_percent, told_apart, worth_showing
from microagg_dist.results import (
    ExportSummary,
    Inspection,
    Limit,
    PlanSummary,
    Summary,
    SweepSummary,
    Trial,
    TuneSummary,
    Verification,
)


def printable(text: str) -> str:
    """Names come from users' files, so they must not steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show(outcome: Summary | SweepSummary | Verification | Inspection, as_json: bool) -> None:
    if not isinstance(outcome, Verification):
        show_warnings(outcome)
    if as_json:
        click.echo(msgspec.json.encode(outcome))
        return
    if isinstance(outcome, Verification):
        lines = _verification(outcome)
    elif isinstance(outcome, Inspection):
        lines = chain(_detected(outcome.detected), inspection_lines(outcome))
    elif isinstance(outcome, TuneSummary):
        lines = _tune(outcome)
    else:
        lines = _run(outcome) if isinstance(outcome, Summary) else _sweep(outcome)
    for line in lines:
        click.echo(printable(line))


def show_warnings(outcome: Summary | SweepSummary | ExportSummary | Inspection) -> None:
    for text, code in zip(outcome.warnings, outcome.warning_codes, strict=True):
        click.echo(f"Warning: {printable(text)} [{code}]", err=True)


def _run(summary: Summary) -> Iterator[str]:
    yield from _detected(summary.detected)
    if summary.series:
        yield f"Series of the noise: {summary.series}"
    if summary.dry_run and summary.plan:
        yield from _plan(summary.rows, summary.plan)
        return
    yield from _outcome(summary)
    if summary.plan:  # a release that is up to date is measured only if it has to pass a review
        yield from _measured(summary)
    yield from _limits(summary.limits)
    if summary.checks:
        yield f"It passed all {len(summary.checks)} checks of --verify."


def _outcome(summary: Summary) -> Iterator[str]:
    rows = f"{summary.rows:,} rows"
    if summary.up_to_date:
        yield f"OUTPUT already holds this release of {rows}, and was left alone."
    elif summary.broken_limits:
        yield f"Refused: the release of {rows} was measured, and not published."
    else:
        tasks = summary.reused_tasks
        resumed = f", reusing {tasks:,} finished tasks" if tasks else ""
        yield f"Released {rows} in {summary.seconds:.1f} s{resumed}."
        copied = _size(summary.copied_bytes)
        yield f"Copied {copied} of the input as it was, and encoded {_size(summary.encoded_bytes)}."


def _limits(limits: Sequence[Limit]) -> Iterator[str]:
    rows = []
    for limit in limits:
        value, bound = told_apart(limit.value or 0.0, limit.limit)
        figure = "-" if limit.value is None else value
        verdict = "met" if limit.holds else "BROKEN"
        rows.append((limit.measure, limit.column or "-", figure, bound, verdict))
    if rows:
        yield from _table(("limit on", "column", "figure", "at most", "verdict"), rows)


def _measured(summary: Summary) -> Iterator[str]:
    measures = worth_showing("column", summary.columns.values())
    rows = [
        (
            name,
            f"{column.protected_rows:,}",
            f"{column.groups:,}",
            f"{column.smallest_group} to {column.largest_group}" if column.groups else "-",
            f"{column.sse:.6g}",
            *_figures(measures, column),
        )
        for name, column in summary.columns.items()
    ]
    titles = [measure.title for measure in measures]
    yield from _table(("column", "protected", "groups", "sizes", "SSE", *titles), rows)
    if summary.joint_information_loss is not None:
        yield f"SSE/SST over the standardised columns: {as_percent(summary.joint_information_loss)}"
    if summary.known:
        measures = worth_showing("table", [summary])
        shares = [f"{own.show(own.value(summary))} {own.title}" for own in measures]
        yield f"Records, to someone who knows {', '.join(summary.known)}: {', '.join(shares)}"


def _plan(rows: int, plan: PlanSummary) -> Iterator[str]:
    yield "Dry run: nothing was written."
    yield f"Input:   {rows:,} rows in {_files(plan.files)}"
    yield f"Tasks:   about {plan.tasks:,}, of up to {plan.chunk_rows:,} rows"
    for way, label in (("cells", "Counted:"), ("sort", "Sorted: ")):
        if names := [name for name, own in plan.ways.items() if own == way]:
            yield f"{label} {', '.join(names)}" + " (into cells, with no sort)" * (way == "cells")
    yield f"Threads: {plan.threads}"
    peak, budget = _size(plan.memory_bytes), _size(plan.memory_budget_bytes)
    yield f"Memory:  at most {peak} a process, of {budget} allowed"
    yield f"Scratch: about {_size(plan.scratch_bytes)}"


def _sweep(summary: SweepSummary) -> Iterator[str]:
    yield from _detected(summary.detected)
    every_point = [point for points in summary.columns.values() for point in points]
    choices = _choices_among(every_point, ("k", "min_spread", "noise"))
    measures = worth_showing("column", every_point)
    rows = [
        (
            name,
            *_choice(choices, point),
            f"{point.groups:,}",
            f"{point.sse:.6g}",
            *_figures(measures, point),
            "-" if point.gain is None else f"{point.gain:.4f}",
        )
        for name, points in summary.columns.items()
        for point in points
    ]
    titles = [measure.title for measure in measures]
    header = ("column", *choices.values(), "groups", "SSE", *titles, "gain over fixed")
    yield from _table(header, rows)
    if summary.known or any(trial.limits for trial in summary.trials):
        yield ""
        yield from _trials(summary.trials, summary.known)


def _tune(summary: TuneSummary) -> Iterator[str]:
    yield from _detected(summary.detected)
    yield from _trials(summary.trials, summary.known)
    yield ""
    best = summary.best
    flags = {"-k": best.k, "--joint": best.joint, "--min-spread": best.min_spread}
    flags["--noise"] = best.noise
    choice = " ".join(f"{flag} {value}" for flag, value in flags.items() if value)
    found = "The least loss within the limits" if best.passes else "The nearest miss"
    yield f"{found}, of {len(summary.trials)} tries in {summary.seconds:.1f} s: {choice}"
    yield from _measured(summary)
    yield from _limits(summary.limits)
    yield from summary.notes
    if summary.job_file:
        yield f"To release with it: microagg run INPUT OUTPUT --config {quote(summary.job_file)}"


def _trials(trials: Sequence[Trial], known: Sequence[str] | None) -> Iterator[str]:
    """A column's measure is shown if it has a limit, and then for the column where it is worst."""
    choices = _choices_among(trials, ("k", "joint", "min_spread", "noise"))
    of_table = worth_showing("table", trials)
    limited = dict.fromkeys(own.measure for trial in trials for own in trial.limits if own.column)
    of_columns = [MEASURES[name] for name in limited]
    loss = MEASURES["information_loss"]
    rows = [
        (
            *_choice(choices, trial),
            *_figures([loss, *of_table], trial),
            *(measure.show(_worst(measure, trial)) for measure in of_columns),
            *[_verdict(trial)] * (trial.passes is not None),
        )
        for trial in trials
    ]
    titles = [f"mean {loss.title}", *(measure.title for measure in of_table)]
    titles += [f"worst {measure.title}" for measure in of_columns]
    titles += ["limits"] * (trials[0].passes is not None)
    if known:
        yield f"The whole table, to someone who knows {', '.join(known)}:"
    yield from _table((*choices.values(), *titles), rows)


def _worst(measure: Measure, trial: Trial) -> float | None:
    figures = map(measure.value, trial.columns.values())
    return max((figure for figure in figures if figure is not None), default=None)


def _verdict(trial: Trial) -> str:
    if trial.refused:
        return "too strong for a stratum"
    return "met" if trial.passes else "broken"


def _choices_among(results: Sequence[object], fields: Sequence[str]) -> dict[str, str]:
    """The title of each of these settings that some result has."""
    used = [field for field in fields if any(getattr(result, field) for result in results)]
    return {field: field.removeprefix("min_") for field in used}


def _choice(fields: Iterable[str], result: object) -> list[str]:
    return [str(getattr(result, field) or "none") for field in fields]


def _figures(measures: Sequence[Measure], result: object) -> list[str]:
    return [measure.show(measure.value(result)) for measure in measures]


def _verification(outcome: Verification) -> Iterator[str]:
    yield f"Checked {outcome.rows:,} rows in {_files(outcome.files)}, and found no violation."
    yield from (f"  checked: {check}" for check in outcome.checks)
    yield from (f"  note: {note}" for note in outcome.notes)


def _detected(detected: dict[str, Any] | None) -> Iterator[str]:
    match detected:
        case {"delta_version": version}:
            yield f"Read version {version} of the Delta table."
        case {"iceberg_snapshot": snapshot}:
            yield f"Read snapshot {snapshot} of the Iceberg table."
        case dict() if detected:
            yield "Read as Excel:" if "sheet" in detected else "Read as CSV:"
            yield from _outline(detected, "  ")


def _outline(facts: dict[str, Any], indent: str) -> Iterator[str]:
    for key, value in facts.items():
        if isinstance(value, dict) and any(isinstance(item, dict) for item in value.values()):
            yield f"{indent}{key}:"
            yield from _outline(value, indent + "  ")
        elif isinstance(value, dict):
            yield f"{indent}{key}: " + ", ".join(f"{name} {item!r}" for name, item in value.items())
        else:
            yield f"{indent}{key}: {value!r}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for name, *figures in (header, *rows):
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])])


def _files(count: int) -> str:
    return "1 file" if count == 1 else f"{count:,} files"


def _size(size: int) -> str:
    if size < 1e6:
        return f"{size / 1e3:,.0f} kB" if size >= 1000 else f"{size} bytes"
    return f"{size / 1e9:,.1f} GB" if size >= 1e10 else f"{size / 1e6:,.0f} MB"
