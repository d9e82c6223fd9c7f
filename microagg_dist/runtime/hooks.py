"""The seam for tests: the one way to watch a job from the inside, or to disturb it.

The tests of leaks, interruptions and faults use the public functions and this, so they hold
however the rest of the package is arranged. No job sets a hook.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Hooks:
    on_progress: Callable[[str, int, int], None] | None = None  # stage, tasks done, tasks in all
    in_task: Callable[[str], None] | None = None  # stage; called first in each task, on its worker
    on_result: Callable[[str, Any, Any], None] | None = None  # stage, a task's arguments, result
    in_order: bool = False  # local tasks run one at a time, in the calling thread
    attempts: int | None = None  # how often this process tries a request to a remote store
    clock_speed: float = 1  # how much faster time passes for its retries


active = Hooks()


@contextmanager
def hooked(**changes: Any) -> Iterator[None]:
    """Set these fields of `Hooks` for every job that this process runs during the block."""
    from microagg_dist.storage import retries

    global active
    before = active, retries.ATTEMPTS, retries.CLOCK_SPEED
    active = replace(active, **changes)
    retries.ATTEMPTS = active.attempts or retries.ATTEMPTS
    retries.CLOCK_SPEED = active.clock_speed
    try:
        yield
    finally:
        active, retries.ATTEMPTS, retries.CLOCK_SPEED = before
