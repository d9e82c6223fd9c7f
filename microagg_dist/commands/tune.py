"""`microagg tune`: the settings that lose least within the limits, with no release."""

import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec

from microagg_dist.columns.records import Grouping, groupings_of
from microagg_dist.commands.call import Call, Input, Path, input_and_settings, report_for
from microagg_dist.commands.prepare import prepare
from microagg_dist.disclosure.data_warnings import data_warnings
from microagg_dist.disclosure.other_columns import check_other_columns
from microagg_dist.disclosure.weak_settings import setting_warnings
from microagg_dist.engine.job import Places, start_temporary_job
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.solve import Solution
from microagg_dist.errors import Cause, InputError, LimitError
from microagg_dist.measures.limits import check_limits, judged
from microagg_dist.measures.passes import Measured, measure, trial_of, with_linkage
from microagg_dist.measures.search import Choice, Search, rank
from microagg_dist.measures.search_space import SearchSpace
from microagg_dist.measures.summaries import JobResult, joint_loss
from microagg_dist.measures.table import MEASURES, as_percent
from microagg_dist.notices import warning_fields
from microagg_dist.results import Trial, TuneSummary
from microagg_dist.runtime.runner import Progress
from microagg_dist.settings.declarations import Settings
from microagg_dist.settings.job_writer import job_of, job_path, write_job_file
from microagg_dist.settings.parser import column_settings
from microagg_dist.settings.secret import read_secret

_LEAST_NOISE = "0.1%"
_TRIES_PER_FAMILY = 16  # a guess, for the progress bar


def tune(
    input: Input | None = None,
    *,
    write: Path | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> TuneSummary:
    """Find the settings with the least mean loss within `limits`. No release is written.

    `input` is as for `run`. The given k, spread and noise are the least that are tried. `write`
    names a job file for the result, which `overwrite` may replace:

        found = tune("in/", columns=["wage", "tax"], k=5, limits={"share_linked": "10%"})
        run("in/", "out/", **found.settings)

    Raises LimitError, with the nearest miss as its `summary`, if no try meets the limits. Raises
    InputError if the input or the settings are wrong, and RunError if the job fails.
    """
    call = Call.of("tune", settings, input=input, write=write, overwrite=overwrite)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> TuneSummary:
    given = dict(call.given)
    path = job_path(given.pop("write", None), given.pop("overwrite", False))
    input, settings = input_and_settings(given | _noise_to_try(given))
    check_limits(settings)
    if not settings.limited_measures:
        raise InputError(
            "tune needs a limit to meet, such as --limit share_linked=10%. To compare settings "
            "without one, use microagg sweep.",
            cause=Cause.BAD_SETTINGS,
        )
    space = SearchSpace(settings, has_given_noise=not _noise_to_try(given))
    report = report_for(settings)
    places = Places(settings.resources, input, None, settings.report)
    listing = places.list_input(settings)
    places.check_apart(listing)
    counter = _TryCounter(progress)
    with start_temporary_job(places, counter) as started:
        job = prepare(started, listing, space.given, alternatives=space.strongest)
        schema = job.source.reader.schema
        tries = _Tries(job, space, counter)
        best = tries.search()
        job = dataclasses.replace(job, groupings=[one.grouped.grouping for one in best.solutions])
        notices = [*call.notices, *setting_warnings(best.settings, (), schema)]
        notices += job.source.warnings
        notices += data_warnings(job, best.solutions)
        about_others, dropped = check_other_columns(job, best.settings)
        notices += about_others
        notices = with_linkage(notices, best.measured.table)
        summary = TuneSummary(
            rows=job.rows,
            **warning_fields(notices),
            **msgspec.structs.asdict(best.measured.table),
            columns=best.measured.columns,
            joint_information_loss=joint_loss(best.solutions) if best.settings.joint else None,
            series=best.settings.own_series,
            plan=job.plan_summary,
            detected=job.detected,
            trials=tries.trials,
            best=best.trial,
            notes=list(_notes(settings, tries.trials, best.trial)),
            settings=_job_of(best.settings),
        )
        summary = judged(msgspec.structs.replace(best.settings, strict=False), summary)
        if report:
            report.settings = best.settings
            report.observe(JobResult(job, best.solutions, notices, dropped), summary)
    if report:
        report.save()
    stages = {stage: round(seconds, 3) for stage, seconds in job.runner.seconds.items()}
    summary = msgspec.structs.replace(summary, stages=stages)
    if summary.broken_limits:
        raise LimitError(_no_settings(summary), summary)
    if path:
        write_job_file(path, summary.settings, _heading(summary), {})
    return msgspec.structs.replace(summary, job_file=path)


def _noise_to_try(given: dict[str, Any]) -> dict[str, Any]:
    """With a key and a secret but no noise, a little, so that the parser checks and reads them.

    It goes to the columns that have a key and no tail.
    """
    columns = column_settings(given.get("columns"))
    in_force = {name: given | own for name, own in columns.items()}
    if given.get("series") or any(own.get("noise") for own in in_force.values()):
        return {}
    noisy = {
        name: columns[name] | {"noise": _LEAST_NOISE}
        for name, own in in_force.items()
        if own.get("noise_key") or own.get("unit")
        if own.get("above") is None and own.get("below") is None
    }
    if given.get("secret_file") or any(own.get("noise_key") for own in in_force.values()):
        # If no column can have noise, the parser says why.
        return {"columns": columns | noisy} if noisy else {"noise": _LEAST_NOISE}
    return {"columns": columns | noisy} if noisy and read_secret(None) else {}


class _TryCounter:
    """Passes on the progress of opening the input. After that, a try counts as one task."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress or (lambda stage, done, total: None)
        self._tries: tuple[int, int] | None = None

    def __call__(self, stage: str, done: int, total: int) -> None:
        if self._tries:
            self._progress("tune", *self._tries)
        else:
            self._progress(stage, done, total)

    def count(self, done: int, expected: int) -> None:
        self._progress("tune", done, expected)
        self._tries = (done, expected) if done < expected else None


class _Tried(NamedTuple):
    trial: Trial
    settings: Settings
    solutions: list[Solution]
    measured: Measured


class _Tries:
    """Solves and measures each choice. Only the best one's files stay in the work folder."""

    def __init__(self, job: PlannedJob, space: SearchSpace, counter: _TryCounter) -> None:
        self.trials: list[Trial] = []
        self._job = job
        self._space = space
        self._counter = counter
        self._schema = job.partitions[0].reader.schema
        self._groupings: dict[tuple[Any, float], list[Grouping]] = {}
        self._best: _Tried | None = None
        self._suppressed: dict[str, float] = {}  # under the given settings
        self._expected = 0

    def search(self) -> _Tried:
        families = self._space.families(self._schema)
        self._expected = _TRIES_PER_FAMILY * len(families)
        Search(self._attempt).explore(families)
        self._counter.count(len(self.trials), len(self.trials))
        if self._best is None:
            raise AssertionError("nothing was tried")
        return self._best

    def _attempt(self, choice: Choice) -> Trial:
        self._counter.count(len(self.trials), max(self._expected, len(self.trials) + 2))
        settings = self._space.settings(choice, self._schema)
        named = Trial(
            k=choice.k,
            joint=choice.joint,
            min_spread=f"{choice.spread:g}%" if choice.spread else None,
            noise=f"{choice.noise:g}%" if choice.noise else None,
        )
        try:
            solutions = self._solve(choice, settings)
        except InputError as error:
            if not self.trials:  # the given settings themselves are at fault
                raise
            self.trials.append(msgspec.structs.replace(named, passes=False, refused=str(error)))
            return self.trials[-1]
        measured = measure(self._job, settings, solutions)
        settings = self._without_more_suppression(settings, measured)
        self.trials.append(trial_of(named, settings, measured))
        self._keep_if_best(_Tried(self.trials[-1], settings, solutions, measured))
        return self.trials[-1]

    def _solve(self, choice: Choice, settings: Settings) -> list[Solution]:
        """The solver keeps cells and sorted rows by a grouping's key, so equal orders share one."""
        job = self._job
        kept = {rule.name: rule.keep for grouping in job.groupings for rule in grouping.rules}
        rules = {
            rule.name: msgspec.structs.replace(rule, keep=kept[rule.name])  # with declared codes
            for rule in settings.rules
        }
        order = (choice.joint, choice.noise)
        if order not in self._groupings:
            weakest = [
                msgspec.structs.replace(rules[given.name], k=given.k, min_spread=given.min_spread)
                for given in self._space.given.rules
            ]
            prefix = f"order{len(self._groupings)}-g"
            self._groupings[order] = groupings_of(
                weakest, choice.joint, self._schema, (), settings.secret, prefix
            )
        return job.solver.solve([(own, rules[own.rule.name]) for own in self._groupings[order]])

    def _without_more_suppression(self, settings: Settings, measured: Measured) -> Settings:
        """Nulls lose and reveal nothing. So without a limit on them, no more may be made."""
        if not self.trials:
            self._suppressed = {
                name: column.share_suppressed or 0.0 for name, column in measured.columns.items()
            }
        limits = dict(settings.column_limits)
        for name, share in self._suppressed.items():
            own = limits.get(name, {})
            has_more = (measured.columns[name].share_suppressed or 0.0) > share
            if has_more and "share_suppressed" not in settings.limits | own:
                limits[name] = own | {"share_suppressed": share}
        return msgspec.structs.replace(settings, column_limits=limits)

    def _keep_if_best(self, tried: _Tried) -> None:
        spent: _Tried | None = tried
        if self._best is None or rank(tried.trial) < rank(self._best.trial):
            spent = self._best
            self._best = tried
        if spent:
            self._job.solver.forget(spent.solutions)


def _notes(settings: Settings, trials: Sequence[Trial], best: Trial) -> Iterator[str]:
    """Says so if the ban on more suppression has ruled out a try that might have led further."""
    shares = [
        max(column.share_suppressed or 0.0 for column in trial.columns.values())
        for trial in trials
        if any(own.measure == "share_suppressed" and not own.holds for own in trial.limits)
        and (not best.passes or rank(trial)[1] < rank(best)[1])
    ]
    if shares and "share_suppressed" not in settings.limited_measures:
        least = min(shares)
        yield (
            f"Tries that suppress more values than the given settings, {as_percent(least)} or "
            f"more, were not followed up. --limit share_suppressed={math.ceil(100 * least)}% would "
            "allow them, and may lose less."
        )


def _job_of(settings: Settings) -> dict[str, Any]:
    """With the limits, and with what makes the noise the same in every run."""
    job: dict[str, Any] = job_of(settings) | {"limits": _as_percentages(settings.limits)}
    for name, limits in settings.column_limits.items():
        job["columns"][name]["limits"] = _as_percentages(limits)
    if settings.own_series:
        job["series"] = settings.own_series
    if settings.secret_file:
        job["secret_file"] = os.path.abspath(os.path.expanduser(settings.secret_file))
    plain_job: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(job))
    return plain_job


def _as_percentages(limits: dict[str, float]) -> dict[str, str]:
    return {name: f"{Decimal(repr(one)).scaleb(2).normalize():f}%" for name, one in limits.items()}


def _heading(summary: TuneSummary) -> list[str]:
    loss = as_percent(summary.best.information_loss or 0.0)
    return [
        f"Written by microagg tune. Of {len(summary.trials)} tries, these settings lost least",
        f"within the limits: a mean SSE/SST of {loss} on {summary.rows:,} rows. Use them with",
        "  microagg run INPUT OUTPUT --config THIS_FILE",
    ]


def _no_settings(summary: TuneSummary) -> str:
    ways_out = "Relax a limit"
    if any(not own.holds and MEASURES[own.measure].of == "table" for own in summary.limits):
        ways_out += ", or drop, coarsen or protect more of the known columns"
    return (
        f"None of the {len(summary.trials)} tries meets the limits. In the nearest miss, "
        f"{' '.join(summary.broken_limits)} {ways_out}."
    )
