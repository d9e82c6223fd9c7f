"""One task: it keeps data values out of its errors, and can stop when its run has."""

import logging
import os
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import dask.config

from microagg_dist.errors import Cause, InputError, MicroaggError, RunError
from microagg_dist.storage.local import cause_of

_thread = threading.local()
_log = logging.getLogger("microagg_dist")


class Waiting(NamedTuple):
    """What a call returns when the rest of its work is to wait for the disk."""

    rest: Callable[[], Any]


class Failure(NamedTuple):
    """All that may leave a task of an exception: no chained exception, and no frame."""

    kind: type[MicroaggError]
    arguments: tuple[Any, ...]
    cause: Cause
    notes: list[str]  # the traceback as text, if the user has asked for it

    @staticmethod
    def of(error: Exception, with_traceback: bool = False) -> "Failure":
        safe = _without_values(error)
        notes = getattr(safe, "__notes__", [])
        if with_traceback and not notes:
            error.__suppress_context__ = False
            notes = ["".join(traceback.format_exception(error)).rstrip()]
        return Failure(type(safe), safe.args, safe.cause, notes)

    def error(self) -> MicroaggError:
        error = self.kind(*self.arguments)
        error.cause = self.cause
        for note in self.notes:
            error.add_note(note)
        return error


class Task:
    """A call that is safe for Dask to log.

    Its repr says nothing, for its arguments can hold credentials. It raises only MicroaggErrors,
    and none that another exception is chained to.
    """

    def __init__(self, call: Callable[[], Any], first: Callable[[], None] | None = None) -> None:
        self._call = call
        self._first = first
        self._traceback = wants_traceback()  # the client's choice counts, not the worker's

    def __repr__(self) -> str:
        return "<microagg task>"

    def __call__(self) -> Any:
        result = self.start()
        return self._safely(result.rest) if isinstance(result, Waiting) else result

    def start(self) -> Any:
        """The result, or a `Waiting` that another thread can finish."""
        if self._first:
            self._safely(self._first)
        return self._safely(self._call)

    def _safely(self, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except Exception as error:
            failure = Failure.of(error, self._traceback)
        raise failure.error()


def wants_traceback() -> bool:
    wanted = dask.config.get("microagg.traceback", False)
    if wanted not in (True, False):
        raise InputError(
            "Dask's setting microagg.traceback is True or False.", cause=Cause.BAD_SETTINGS
        )
    return bool(wanted)


def _without_values(error: Exception) -> MicroaggError:
    """Libraries quote the data in their messages, so only the type and the place are kept."""
    if isinstance(error, MicroaggError):
        return error
    if isinstance(error, MemoryError):
        return RunError(
            "The machine ran out of memory. Give a smaller --memory.", cause=Cause.OUT_OF_MEMORY
        )
    if isinstance(error, OSError) and error.errno:
        return RunError(
            f"The system reported: {os.strerror(error.errno)}. Mend that, and run the same "
            "command again.",
            cause=cause_of(error),
        )
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if "microagg_dist" in frame.filename][-3:]
    where = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in reversed(own))
    return RunError(
        f"Unexpected {type(error).__name__} at {where}. Please report this as a bug. Its text is "
        "withheld, as it could hold data; DASK_MICROAGG__TRACEBACK=True shows it.",
        cause=Cause.INTERNAL_ERROR,
    )


@contextmanager
def only_safe_errors() -> Iterator[None]:
    """The same care for errors that happen outside the tasks."""
    with_traceback = wants_traceback()
    try:
        yield
    except Exception as error:
        if isinstance(error, MicroaggError) and not with_traceback:
            raise
        failure = Failure.of(error, with_traceback)
        for note in failure.notes:
            _log.error("%s", note)
        raise failure.error() from None


def watch(stop: threading.Event) -> None:
    """Make `stop_if_asked` in this thread obey the event."""
    _thread.stop = stop


def stop_if_asked() -> None:
    if hasattr(_thread, "stop") and _thread.stop.is_set():
        raise RunError("The run was stopped.", cause=Cause.INTERRUPTED)
