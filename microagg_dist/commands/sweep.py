"""`microagg sweep`: loss and risk at several k and spreads, from one sort, with no release."""

from typing import Any

import msgspec

from microagg_dist.columns.records import Compared
from microagg_dist.commands.call import (
    Call,
    Input,
    input_and_settings,
    report_for,
)
from microagg_dist.commands.prepare import prepare
from microagg_dist.disclosure.data_warnings import data_warnings
from microagg_dist.engine.job import Input as OpenedInput
from microagg_dist.engine.job import Places, start_temporary_job
from microagg_dist.errors import InputError
from microagg_dist.measures.summaries import JobResult, Observer, points_of
from microagg_dist.notices import warning_fields
from microagg_dist.results import SweepPoint, SweepSummary
from microagg_dist.runtime.runner import Progress
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import SETTINGS, Settings
from microagg_dist.settings.parser import column_settings, parse_rule


def sweep(input: Input, **settings: Any) -> SweepSummary:
    """Compare loss and risk at several values of `k` and `min_spread`. No release is written.

    `input` is as for `run`, and is sorted once:

        for point in sweep("in/", columns=["income"], k=[3, 10, 100]).columns["income"]:
            print(point.k, point.information_loss)

    Raises InputError if the input or the settings are wrong, and RunError if the job fails.
    """
    call = Call.of("sweep", settings, input=input)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> SweepSummary:
    given = dict(call.given)
    compared = _choices(given)
    for name, own in column_settings(given.get("columns")).items():
        for key in sorted(own.keys() & compared[0].keys()):
            raise InputError(
                f"sweep compares values of {key}, so column {name!r} cannot have its own. "
                "Leave it out there."
            )
    input, settings = input_and_settings(given | compared[-1])  # refuses what cannot be combined
    report = report_for(settings)
    summary = _compare(input, settings, compared, progress, report.observe if report else None)
    if report:
        report.save()
    return summary


def _choices(given: dict[str, Any]) -> list[dict[str, Any]]:
    """Each pair of k and spread that `sweep` is to compare. Takes their lists out of `given`."""
    sizes = spellings.listed(given.pop("k", SETTINGS["k"].option.sweep))
    ks = sorted({parse_rule({"name": "k", "k": k}).k for k in sizes})
    spreads = spellings.listed(given.pop("min_spread", ()))
    texts = {parse_rule({"name": "x", "min_spread": one}).min_spread: None for one in spreads}
    return [{"k": k} | ({"min_spread": text} if text else {}) for k in ks for text in texts or [""]]


def _compare(
    input: OpenedInput,
    settings: Settings,
    compared: Compared,
    progress: Progress | None,
    observe: Observer | None,
) -> SweepSummary:
    places = Places(settings.resources, input, None, settings.report)
    listing = places.list_input(settings)
    places.check_apart(listing)
    with start_temporary_job(places, progress) as started:
        job, _, warnings, detected, _ = prepare(started, listing, settings, compared)
        solved = job.solve(keep_values=False)
        columns: dict[str, list[SweepPoint]] = {rule.name: [] for rule in settings.rules}
        for one in solved:
            warnings += data_warnings(job, one)
            for solution in one.solutions:
                for name, point in points_of(job, solution).items():
                    columns[name].append(point)
        summary = SweepSummary(
            rows=job.rows, **warning_fields(warnings), columns=columns, detected=detected
        )
        if observe:
            observe(JobResult(job, solved, warnings, job.partitions[0].reader.dropped), summary)
    stages = {stage: round(seconds, 3) for stage, seconds in job.runner.seconds.items()}
    return msgspec.structs.replace(summary, stages=stages)
