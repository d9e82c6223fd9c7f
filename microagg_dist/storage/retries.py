"""How often and how long a request to a failing store is tried again."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import tenacity

from microagg_dist.storage.store import Result

ATTEMPTS = 5  # without --retry-for
CLOCK_SPEED = 1.0  # tests make time pass faster
_FIRST_WAIT_SECONDS = 0.25
_LONGEST_WAIT_SECONDS = 8.0
_log = logging.getLogger("microagg_dist")


class Retries:
    """What all the stores of one job share: `seconds` is `--retry-for`, or None without it.

    Once a request has given up, or the user has, the job is on its way out. The requests with which
    it tidies up must not each wait as long again, so nothing is retried until a request succeeds.
    """

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds
        self._given_up = threading.Event()
        self._interrupted = False
        self._announced = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Retries, (self.seconds,)

    def interrupt(self) -> None:
        """End all waiting, in every thread, for good."""
        self._interrupted = True
        self._given_up.set()

    def call(
        self, attempt: Callable[[], Result], may_pass: Callable[[BaseException], bool], label: str
    ) -> Result:
        """The result of the first attempt that succeeds, or else the error of the last."""
        if isinstance(sys.exception(), KeyboardInterrupt):  # this request tidies up after Ctrl-C
            self.interrupt()
        started = time.monotonic()

        def seconds_left() -> float:
            if self.seconds is None:
                return _LONGEST_WAIT_SECONDS
            return self.seconds - (time.monotonic() - started) * CLOCK_SPEED

        def is_over(state: tenacity.RetryCallState) -> bool:
            is_last = self.seconds is None and state.attempt_number >= ATTEMPTS
            if is_last or seconds_left() <= 0:
                self._given_up.set()
            return self._given_up.is_set()

        def sleep(seconds: float) -> None:
            if seconds == _LONGEST_WAIT_SECONDS:
                self._announce(label)
            self._given_up.wait(min(seconds, seconds_left()) / CLOCK_SPEED)

        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(may_pass),
            stop=is_over,
            wait=tenacity.wait_exponential(_FIRST_WAIT_SECONDS, max=_LONGEST_WAIT_SECONDS),
            sleep=sleep,
            reraise=True,
        )
        result = retrying(attempt)
        if not self._interrupted:
            self._given_up.clear()
        return result

    def _announce(self, label: str) -> None:
        if self.seconds and not self._announced:
            self._announced = True
            _log.warning("%s is failing. Trying again for up to %g s.", label, self.seconds)


_of_job: ContextVar[Retries] = ContextVar("retries")


def job_retries() -> Retries:
    return _of_job.get(None) or Retries()


@contextmanager
def retrying_for(seconds: float | None) -> Iterator[None]:
    """The stores that are opened in this block keep to this duration, on a worker too."""
    token = _of_job.set(Retries(seconds))
    try:
        yield
    finally:
        _of_job.reset(token)
