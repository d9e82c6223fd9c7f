"""The errors that users see. No message holds a data value or a secret.

Each has a text for people, and a stable code for schedulers. A class has a usual `Cause`, so a
`raise` names one only where it knows better: `RunError("...", cause=Cause.INPUT_CHANGED)`.
"""

import enum
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_TRY_AGAIN = True


@enum.unique
class Cause(enum.Enum):
    """Why a command failed. Its name in lower case is its code, and so never changes."""

    BAD_SETTINGS = "A flag, a job file or a keyword is wrong"
    BAD_INPUT = "The input cannot be read, or does not suit the settings"
    BAD_CLUSTER = "A worker has other versions, or cannot see a place"
    OUTPUT_EXISTS = "The destination holds something that may not be replaced"
    VIOLATION = "A release breaks its promises"
    LIMIT_BROKEN = "The release breaks a limit or `--strict`"
    ACCESS_DENIED = "Credentials or rights are missing"
    NOT_FOUND = "A file or a bucket that the run needs is missing"
    NO_ROOM = "A disk or a quota is full"
    REQUEST_REFUSED = "A store refuses a request for another reason"
    OUT_OF_MEMORY = "The machine ran out of memory, or workers keep dying"
    INTERNAL_ERROR = "A bug"
    STORE_UNAVAILABLE = "A store fails or does not answer", _TRY_AGAIN
    CLUSTER_UNAVAILABLE = "The cluster does not answer, or has no worker", _TRY_AGAIN
    LOCKED = "Another run is writing OUTPUT", _TRY_AGAIN
    INPUT_CHANGED = "The input changed while it was read", _TRY_AGAIN
    INTERRUPTED = "Ctrl-C or SIGTERM", _TRY_AGAIN
    RUN_FAILED = "Any other failure, such as damaged scratch", _TRY_AGAIN

    def __init__(self, meaning: str, retryable: bool = False) -> None:
        self.meaning = meaning
        self.retryable = retryable


class MicroaggError(Exception):
    """Base of every error that this package raises on purpose."""

    exit_status = 1
    cause = Cause.RUN_FAILED

    def __init__(self, *arguments: Any, cause: Cause | None = None) -> None:
        super().__init__(*arguments)
        if cause:
            self.cause = cause

    @property
    def code(self) -> str:
        """A stable name for the cause, such as "store_unavailable"."""
        return self.cause.name.lower()

    @property
    def retryable(self) -> bool:
        """Whether the same call may succeed later, with nothing mended."""
        return self.cause.retryable


class InputError(MicroaggError, ValueError):
    """The input or the settings are wrong. Nothing was released."""

    exit_status = 2
    cause = Cause.BAD_INPUT


class RunError(MicroaggError):
    """The run failed: storage, the cluster, or an input that changed. It can be run again."""


class InputChangedError(RunError):
    """The scratch may hold rows of both the old input and the new."""

    cause = Cause.INPUT_CHANGED


class VerificationError(MicroaggError):
    """`verify` found that a release breaks its promises; `violations` says how."""

    cause = Cause.VIOLATION
    consequence = ""  # what the command left undone because of it

    def __init__(self, violations: list[str]) -> None:
        super().__init__(violations)
        self.violations = violations

    def __str__(self) -> str:
        return " ".join(self.violations)


class LimitError(MicroaggError):
    """The release breaks a limit or `strict`, and was not published; `summary` has its figures."""

    exit_status = 3
    cause = Cause.LIMIT_BROKEN

    def __init__(self, message: str, summary: Any) -> None:
        super().__init__(message, summary)
        self.summary = summary

    def __str__(self) -> str:
        return str(self.args[0])


@contextmanager
def checking_settings() -> Iterator[None]:
    """An InputError in this block, or in the function that this decorates, is the settings'."""
    try:
        yield
    except InputError as error:
        error.cause = Cause.BAD_SETTINGS
        raise
