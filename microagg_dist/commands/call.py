"""What the commands share: a call's settings, its input, and how its result reaches the caller.

Each command's file has its public function and `perform`, which the command line calls too. This
file imports no heavy library, so that `import microagg_dist` and `--help` are quick.
"""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import msgspec

from microagg_dist.errors import InputError, LimitError, checking_settings
from microagg_dist.notices import Notice
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import Settings, settings_of
from microagg_dist.settings.job_file import with_caution, with_job_file
from microagg_dist.settings.parser import parse_resources, parse_settings, refuse_unknown

if TYPE_CHECKING:
    from microagg_dist.engine.job import Input as OpenedInput
    from microagg_dist.report import Report

Path = str | os.PathLike[str]
Progress = Callable[[str, int, int], None]  # stage, tasks done, tasks in all
_Result = TypeVar("_Result", bound=msgspec.Struct)
_log = logging.getLogger("microagg_dist")
_OF_THE_RUN = {"output", "output_storage_options", "report", "audit", "rebuild", "dry_run"}


class _Columns(Protocol):
    @property
    def columns(self) -> Any: ...


class _Schema(Protocol):
    @property
    def schema(self) -> Any: ...


class _Stream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


# A DataFrame has columns, and an Arrow dataset and an Iceberg table have a schema. Naming their
# classes would import them.
Input = Path | _Columns | _Schema | _Stream


class Call(NamedTuple):
    """One call of a command, from Python or from the command line, with its job file merged in."""

    given: dict[str, Any]
    as_json: bool
    quiet: bool
    notices: list[Notice]  # about the job file
    needs_caution: bool = False  # following advice with a flag would undo part of the job file

    @classmethod
    @checking_settings()
    def of(cls, command: str, settings: Mapping[str, Any], **places: Any) -> "Call":
        given = {  # an iterator would be empty for the second of its readers
            key: list(value) if isinstance(value, Iterator) else value
            for key, value in settings.items()
            if value is not None
        }
        refuse_unknown(given, [*places, *(setting.name for setting in settings_of(command))])
        notices: list[Notice] = []
        has_job_file = "config" in given
        merged = with_job_file(given | places, notices.append)
        # A trial of a job file's settings leaves the files of its run alone.
        unused = _OF_THE_RUN - {*given, *places} if command in ("sweep", "tune") else set()
        given = {key: value for key, value in merged.items() if key not in unused}
        as_json = given.pop("json", False)
        quiet = given.pop("quiet", False)
        if not isinstance(as_json, bool) or not isinstance(quiet, bool):
            raise InputError("The settings json and quiet are true or false.")
        has_list = "pass_through" in given or bool(given.get("drop_others"))
        needs_caution = has_job_file and not has_list
        return cls(_with_iceberg_location(given), as_json, quiet, notices, needs_caution)

    def timed(
        self, perform: Callable[["Call", Progress | None], _Result], progress: Progress | None
    ) -> _Result:
        """The command's result with its `seconds`. No error that leaves here holds a data value."""
        from microagg_dist.runtime.tasks import only_safe_errors
        from microagg_dist.storage.retries import retrying_for

        retry_for = parse_resources({"retry_for": self.given.get("retry_for")}).retry_for
        started = time.perf_counter()

        def finished(result: _Result) -> _Result:
            if self.needs_caution and (warnings := getattr(result, "warnings", None)):
                result = msgspec.structs.replace(result, warnings=list(map(with_caution, warnings)))
            return msgspec.structs.replace(result, seconds=round(time.perf_counter() - started, 3))

        try:
            with only_safe_errors(), retrying_for(retry_for):
                return finished(perform(self, progress))
        except LimitError as error:
            raise LimitError(str(error), finished(error.summary)) from None
        except InputError as error:
            if self.needs_caution:
                error.args = (with_caution(str(error)),)
            raise

    def answer(self, perform: Callable[["Call", Progress | None], _Result]) -> _Result:
        """The same for a caller in Python, whose stages and warnings go to the log."""
        try:
            result = self.timed(perform, None if self.quiet else _log_stage)
        except LimitError as error:
            self._tell(error.summary)
            raise
        self._tell(result)
        return result

    def _tell(self, result: msgspec.Struct) -> None:
        for warning in getattr(result, "warnings", ()):
            _log.warning(warning)
        if self.as_json:
            print(msgspec.json.encode(result).decode())


def _with_iceberg_location(given: dict[str, Any]) -> dict[str, Any]:
    """A pyiceberg Table is read from its metadata file, by default with its own credentials."""
    library = sys.modules.get("pyiceberg.table")
    table = given.get("input")
    if library is None or not isinstance(table, library.Table):
        return given
    from microagg_dist.readers.lakehouse.iceberg_io import storage_options_of

    given = given | {"input": table.metadata_location}
    if given.get("storage_options") or given.get("input_storage_options"):
        return given
    return given | {"input_storage_options": storage_options_of(table)}


def opened_input(given: Any) -> "OpenedInput | None":
    """A path or a URL as text, and a caller's table as a `Frame`."""
    given = spellings.plain(given)
    if given is None or isinstance(given, str):
        return given
    from microagg_dist.readers.frames import Frame

    return Frame(given)


def input_and_settings(
    given: dict[str, Any], protects: bool = True
) -> tuple["OpenedInput", Settings]:
    input = opened_input(given.get("input"))
    if input is None or isinstance(input, str):
        settings = parse_settings(given, protects=protects)
        return settings.input, settings
    for key in ("format", "input_storage_options"):
        if given.get(key):
            raise InputError(f"{key} is for files, but the input is {input.label()}. Leave it out.")
    return input, parse_settings(given | {"input": input.root}, protects=protects)


def report_for(settings: Settings) -> "Report | None":
    if settings.report is None:
        return None
    from microagg_dist.report import Report

    return Report(settings)


def _log_stage(stage: str, done: int, total: int) -> None:
    if done == total:
        _log.info("%s: %d tasks done", stage, total)
