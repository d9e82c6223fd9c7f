"""Progress on stderr: bars on a terminal, and plain lines in a log."""

import importlib
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import click

from microagg_dist.cli.failures import Stdout
from microagg_dist.commands.call import Call, Progress
from microagg_dist.settings.declarations import SETTINGS
from microagg_dist.settings.parser import column_settings
from microagg_dist.settings.spellings import listed

# What each stage does, and a rough guess at its share of the work.
_STAGES = {
    "resume": ("Checking the work of the earlier run", 1),
    "detect": ("Checking the input", 4),
    "convert": ("Converting the input", 6),
    "sample": ("Reading a sample", 2),
    "units": ("Finding the rows of each unit", 4),
    "members": ("Copying values to the rows of each unit", 2),
    "scan": ("Reading the protected columns", 2),
    "standardise": ("Standardising the columns", 1),
    "split": ("Partitioning by value", 2),
    "sort": ("Sorting", 2),
    "select": ("Choosing the rows to group", 1),
    "tour": ("Bringing similar records together", 20),
    "sweep": ("Finding the best groups", 2),
    "trace": ("Computing the groups' values", 2),
    "tally": ("Looking for rare values", 1),
    "report": ("Measuring loss and risk for the report", 3),
    "write": ("Writing the release", 6),
    "hash": ("Taking the checksums of the files", 1),
    "publish": ("Copying the release to OUTPUT", 3),
    "read": ("Checking the other columns", 3),
    "count": ("Counting the released values", 3),
    "measure": ("Measuring the columns", 2),
    "compare": ("Measuring linkage and shifts", 6),
    "tune": ("Trying settings", 100),
    "shuffle": ("Shuffling the rows", 4),
    "export": ("Writing the file", 8),
    "judge": ("Checking the groups", 2),
}
_SECONDS_BETWEEN_LINES = 30


def expected_stages(command: str, given: Mapping[str, Any]) -> list[str]:
    """The stages that a job may go through, in their order."""
    stages = ["resume", "detect", "convert"]
    if command == "export":
        return ["read", "count", "judge", "measure", "shuffle", "export"]
    if command == "inspect":
        return [*stages, "sample"]
    if command == "tune":
        return [*stages, "tune", *["report"] * ("report" in given)]
    if command == "verify":
        return [*stages, "read", "count", "judge"]
    joint = given.get("joint")
    groupings = 1 if joint else len(column_settings(given.get("columns")))
    ks = len(listed(given.get("k", SETTINGS["k"].option.sweep))) if command == "sweep" else 1
    groups = ["tour"] * (joint == "path") + ["sweep", "trace"]
    groups = groups * max(len(listed(given.get("min_spread", ()))), 1)
    stages += ["units"] * ("unit" in given)
    stages += ["scan", *["standardise"] * bool(joint), *["split", "sort", *groups * ks] * groupings]
    stages += ["members"] * ("unit" in given and command == "run")
    stages += ["write"] * (command == "run")
    stages += ["compare"] * any(key in given for key in ("known", "compare_by", "limits", "report"))
    stages += ["read", "count", "judge"] * bool(given.get("verify"))
    stages += ["hash"] * ("audit" in given)
    stages += ["report"] * ("report" in given)
    return stages + ["publish"] * ("://" in str(given.get("output")))


class WholeJob:
    """An estimate of the share of a job that is done. It never goes back.

    A stage gets its share of what is left when it begins, so skipping one makes no jump.
    """

    def __init__(self, stages: list[str]) -> None:
        self.share = 0.0
        self.step = 0
        self.words = ""
        self._stages = stages
        self._next = 0
        self._stage = ""
        self._start = 0.0
        self._end = 0.0

    def update(self, stage: str, done: int, total: int) -> None:
        # The report traces groups of fixed size to compare with, which is no new step to a user.
        if stage != self._stage and (self._stage, stage) != ("report", "trace"):
            self._begin(stage)
        if total > 1:  # a lone task often only prepares the stage's real ones
            self.share = max(self.share, self._start + (self._end - self._start) * done / total)

    def _begin(self, stage: str) -> None:
        self.words, weight = _STAGES.get(stage, (stage.capitalize(), 1))
        if stage in self._stages[self._next :]:
            self._next = self._stages.index(stage, self._next) + 1
            if (rounds := self._stages.count(stage)) > 1:
                self.words += f" ({self._stages[: self._next].count(stage)} of {rounds})"
        elif stage == "scan":
            self.words = "Looking for columns that reveal others"
        # One part is held back, for the stages that could not be foreseen.
        later = 1 + sum(_STAGES[name][1] for name in self._stages[self._next :])
        self.share = self._start = self._end
        self._end += (0.99 - self._start) * weight / (weight + later)
        self._stage = stage
        self.step = self.step + 1


def perform(command: str, call: Call) -> Any:
    """The command's result. Its libraries are imported only now, as that takes a while."""
    click.get_current_context().ensure_object(Stdout).as_json = call.as_json
    with show_progress(command, call.given, call.quiet) as progress:
        module = importlib.import_module(f"microagg_dist.commands.{command}")
        return call.timed(module.perform, progress)


@contextmanager
def show_progress(command: str, given: Mapping[str, Any], quiet: bool) -> Iterator[Progress | None]:
    if quiet:
        yield None
        return
    job = WholeJob(expected_stages(command, given))
    with _bars(job) if sys.stderr.isatty() else _lines(job) as progress:
        yield progress


@contextmanager
def _lines(job: WholeJob) -> Iterator[Progress]:
    """A line when a stage begins, and now and then during a long one."""
    step = 0
    shown_at = 0.0

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal step, shown_at
        job.update(stage, done, total)
        if job.step != step or time.monotonic() - shown_at > _SECONDS_BETWEEN_LINES:
            tasks = f": {done:,} of {total:,} tasks" if job.step == step else ""
            click.echo(f"[{job.share:4.0%}] {job.words}{tasks}", err=True)
            step = job.step
            shown_at = time.monotonic()

    yield progress
    if job.step:
        click.echo("[100%] Done", err=True)


@contextmanager
def _bars(job: WholeJob) -> Iterator[Progress]:
    """One bar for the whole job and one for its stage. They make way for the summary."""
    from rich import progress as rich
    from rich.console import Console

    live = rich.Progress(
        "{task.description:<43}",
        rich.BarColumn(bar_width=None),
        "{task.fields[figure]:>9}",
        rich.TimeElapsedColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
        transient=True,
    )
    whole = live.add_task("Whole job", total=1, figure="0%")
    current = live.add_task("Opening the input", total=None, figure="")
    step = 0

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal step
        job.update(stage, done, total)
        if job.step != step or not done:
            live.reset(current, description=job.words, figure="")
            step = job.step
        live.update(whole, completed=job.share, figure=f"{job.share:.0%}")
        live.update(current, completed=done, total=total, figure=f"{done}/{total}")

    with live:
        yield progress
