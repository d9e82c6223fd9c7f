"""`microagg sweep`: loss and risk at several k, spreads and noises, with no release."""

import dataclasses
import itertools
from typing import Any

import msgspec

from microagg_dist.columns.records import Compared, groupings_of
from microagg_dist.commands.call import Call, Input, input_and_settings, report_for
from microagg_dist.commands.prepare import prepare
from microagg_dist.disclosure.data_warnings import data_warnings
from microagg_dist.engine.job import Places, start_temporary_job
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution, by_grouping
from microagg_dist.errors import InputError, checking_settings
from microagg_dist.measures.limits import check_limits
from microagg_dist.measures.passes import measure, needs_released_values, trial_of, with_linkage
from microagg_dist.measures.summaries import JobResult, points_of
from microagg_dist.notices import warning_fields
from microagg_dist.results import SweepPoint, SweepSummary, Trial
from microagg_dist.runtime.runner import Progress
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import SETTINGS, Settings
from microagg_dist.settings.parser import column_settings, parse_rule

_COMPARED = ["k", "min_spread", "noise"]


def sweep(input: Input | None = None, **settings: Any) -> SweepSummary:
    """Compare loss and risk at several values of `k`, `min_spread` and `noise`.

    `input` is as for `run`. "none" in a list stands for no spread or no noise. No release is
    written:

        for point in sweep("in/", columns=["income"], k=[3, 10, 100]).columns["income"]:
            print(point.k, point.information_loss)

    Raises InputError if the input or the settings are wrong, and RunError if the job fails.
    """
    call = Call.of("sweep", settings, input=input)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> SweepSummary:
    lists = _lists(call.given)
    noises = lists.pop("noise", [])
    compared = [dict(zip(lists, own, strict=True)) for own in itertools.product(*lists.values())]
    # One choice with all that is asked for is parsed, which refuses what cannot be combined.
    strongest = {key: next(filter(None, reversed(own)), None) for key, own in lists.items()}
    if noises[1:]:  # no series has two noises
        strongest |= {"noise": noises[-1], "series": None}
    elif noises == [None]:
        strongest |= _without_noise(call.given)
    elif noises:
        strongest["noise"] = noises[0]
    input, settings = input_and_settings(call.given | strongest)
    check_limits(settings)
    report = report_for(settings)
    places = Places(settings.resources, input, None, settings.report)
    listing = places.list_input(settings)
    places.check_apart(listing)
    columns: dict[str, list[SweepPoint]] = {rule.name: [] for rule in settings.rules}
    trials: list[Trial] = []
    with start_temporary_job(places, progress) as started:
        planned = prepare(started, listing, settings, compared)
        weaker = [_with_noise(planned, settings, compared, own) for own in noises[:-1]]
        for job in (*weaker, planned):
            solutions = job.solve(keep_values=needs_released_values(settings))
            trials += _measure_choices(job, settings, solutions, columns)
        notices = [*call.notices, *job.notices, *data_warnings(job, solutions)]
        notices = with_linkage(notices, *trials)
        summary = SweepSummary(
            rows=job.rows,
            **warning_fields(notices),
            columns=columns,
            known=trials[0].known,
            trials=trials,
            detected=job.detected,
        )
        if report:
            report.observe(JobResult(job, solutions, notices, job.source.reader.dropped), summary)
    if report:
        report.save()
    stages = {stage: round(seconds, 3) for stage, seconds in job.runner.seconds.items()}
    return msgspec.structs.replace(summary, stages=stages)


def _without_noise(given: dict[str, Any]) -> dict[str, Any]:
    """The changes that leave out what a job file has for the sake of its noise."""
    columns = column_settings(given.get("columns"))
    keyless = {name: own | {"noise_key": None} for name, own in columns.items()}
    return dict.fromkeys(["noise", "secret_file", "series"]) | {"columns": keyless}


@checking_settings()
def _lists(given: dict[str, Any]) -> dict[str, list[Any]]:
    """The values to compare, by setting. One that is not given keeps each column's own value."""
    columns = column_settings(given.get("columns"))
    lists = {key: spellings.listed(given[key]) for key in _COMPARED if key in given}
    if "k" not in lists:
        lists = {"k": list(SETTINGS["k"].option.sweep or ())} | lists
    for key, values in list(lists.items()):
        name = next((name for name, own in columns.items() if key in own), None)
        if name is not None and len(values) > 1:
            raise InputError(
                f"sweep compares values of {key}, so column {name!r} cannot have its own. "
                "Leave it out there. A flag wins over a job file's columns."
            )
        parsed = list(dict.fromkeys(_parsed(key, value) for value in values))
        lists[key] = parsed if key == "min_spread" else sorted(parsed, key=_size)
        if key == "k" and not values:
            raise InputError("k lists no value. Give one or more, such as [3, 5, 10].")
        if name is not None or not values:
            del lists[key]
    return lists


def _parsed(key: str, value: Any) -> Any:
    if key != "k" and str(value).strip().lower() == "none":
        return None
    return getattr(parse_rule({"name": "x", "noise_key": "key", key: value}), key)


def _size(value: int | str | None) -> float:
    return float(str(value or 0).removesuffix("%"))


def _with_noise(
    job: PlannedJob, settings: Settings, compared: Compared, noise: str | None
) -> PlannedJob:
    """Another noise gives the rows another order, so it has groupings of its own."""
    applied = {rule.name: rule for grouping in job.groupings for rule in grouping.rules}
    changes = {"noise": noise} if noise else {"noise": None, "noise_key": ()}
    rules = [msgspec.structs.replace(applied[rule.name], **changes) for rule in settings.rules]
    schema = job.partitions[0].reader.schema
    prefix = f"noise{_size(noise)}-g"
    groupings = groupings_of(rules, settings.joint, schema, compared, settings.secret, prefix)
    return dataclasses.replace(job, groupings=groupings)


def _measure_choices(
    job: PlannedJob,
    settings: Settings,
    solved: list[Solution],
    columns: dict[str, list[SweepPoint]],
) -> list[Trial]:
    """A trial for each choice. Each column's points are added to `columns`."""
    trials = []
    for solutions in zip(*by_grouping(solved), strict=True):
        measured = measure(job, settings, solutions)
        points: dict[str, SweepPoint] = {}
        for solution in solutions:
            points |= points_of(job, solution, measured.columns)
        for name, point in points.items():
            columns[name].append(point)
        named = Trial(
            k=min(point.k for point in points.values()),
            min_spread=_shared([point.min_spread for point in points.values()]),
            noise=_shared([point.noise for point in points.values()]),
            joint=settings.joint,
        )
        trials.append(trial_of(named, settings, measured))
    return trials


def _shared(values: list[str | None]) -> str | None:
    return values[0] if len(set(values)) == 1 else None
