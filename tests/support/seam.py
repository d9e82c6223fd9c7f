"""All that the safety tests know of the package's inside. They import no private name themselves.

`hooked` is described in microagg_dist/runtime/hooks.py.
"""

from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

from microagg_dist.engine.plan import Plan
from microagg_dist.engine.stages.count import Counting
from microagg_dist.release import swap
from microagg_dist.runtime.hooks import hooked


class SeenTask(NamedTuple):
    stage: str
    arguments: Any
    result: Any


@contextmanager
def watching_tasks():
    """A list that gains each task that ends. A block that runs no task fails."""
    seen = []
    with hooked(on_result=lambda *task: seen.append(SeenTask(*task))):
        yield seen
    assert seen, "no task was seen"


def failing_tasks(stage, text):
    """Each task of the stage raises a ValueError with this text, as a library would."""

    def fail(current):
        if current == stage:
            raise ValueError(text)

    return hooked(in_task=fail)


def always_sorting():
    """No column is counted into cells."""
    return mock.patch("microagg_dist.engine.solve.common_grid", return_value=None)


@contextmanager
def with_room_for_cells(guessed_cells=None, **limits):
    """These properties of every plan have these values, as they would for a far larger input."""
    with ExitStack() as patches:
        for name, value in limits.items():
            patches.enter_context(mock.patch.object(Plan, name, value))
        if guessed_cells:

            def guess(runner, plan, partitions, wanted, may_read):
                return [Counting(grouping, grid, guessed_cells) for grouping, grid in wanted]

            patches.enter_context(mock.patch("microagg_dist.engine.solve.plan_countings", guess))
        yield


def wrap_exchange(monkeypatch, wrap):
    """Put `wrap(real)` in place of the system call that swaps two folders, which `os` lacks."""
    monkeypatch.setattr(swap, "exchange", wrap(swap.exchange))


def crash_before_tidying_up(monkeypatch):
    """A run leaves beside OUTPUT whatever lay there when it had published."""
    monkeypatch.setattr(swap, "drop_staging", lambda *places: None)


def pretend_another_version(monkeypatch):
    monkeypatch.setattr("microagg_dist.commands.resuming.build", lambda: "99.0")
