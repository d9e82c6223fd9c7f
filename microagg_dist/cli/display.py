"""Summaries as text or JSON on stdout, and warnings on stderr."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import click
import msgspec

from microagg_dist.cli.inspection import inspection_lines
from microagg_dist.measures.table import Measure, as_percent, told_apart, worth_showing
from microagg_dist.results import (
    ExportSummary,
    Inspection,
    Limit,
    PlanSummary,
    Summary,
    SweepSummary,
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
    has_spread = any(point.min_spread for point in every_point)
    measures = worth_showing("column", every_point)
    rows = [
        (
            name,
            str(point.k),
            *[point.min_spread or "-"] * has_spread,
            f"{point.groups:,}",
            f"{point.sse:.6g}",
            *_figures(measures, point),
            "-" if point.gain is None else f"{point.gain:.4f}",
        )
        for name, points in summary.columns.items()
        for point in points
    ]
    choice = ("column", "k", *["spread"] * has_spread)
    titles = [measure.title for measure in measures]
    yield from _table((*choice, "groups", "SSE", *titles, "gain over fixed"), rows)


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
