"""TOML job files, and how flags and arguments combine with them."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from microagg_dist.errors import InputError, checking_settings
from microagg_dist.notices import Kind, Notice
from microagg_dist.settings.declarations import (
    JOB_FILE,
    RULE_KEYS,
    SETTINGS,
    Resources,
    Settings,
    settings_of,
)
from microagg_dist.settings.parser import column_settings, refuse_unknown
from microagg_dist.settings.spellings import PATH, listed

_PATH_KEYS = (
    "input",
    "output",
    *(key for key in SETTINGS if SETTINGS[key].option.spelling is PATH),
)
_KEYS = [
    "input",
    "output",
    *(one.name for one in settings_of("run") if one.option.heading != JOB_FILE),
]
# Flags add to these tables. A displaced total would be released with its original values, and a
# displaced limit would let a release through.
_MERGED = ("storage_options", "totals", "limits", "where")
_LIST_FLAG = re.compile(r"(?:[Ww]ith|Give) (--drop|-c)(?![\w-])(?! for each)")
_PASTED = {
    "^ *```": "Remove the lines of backticks around it.",
    "[\xa0\u2000-\u200b\u202f\u3000]": "That line has a special space. Type an ordinary one.",
    "[“”„‘’]": "That line has curly quotes. Type straight ones.",
}
_VARIABLE = re.compile(r"\{([A-Za-z_]\w*)\}")


@checking_settings()
def read_job_file(
    path: str | os.PathLike[str], var: Mapping[str, object] | None = None
) -> dict[str, Any]:
    """The settings in a TOML job file, as keywords for `run`. `var` fills each {NAME} in its paths.

        job = read_job_file("monthly.toml", {"month": "2025-01"})
        run(**job | {"overwrite": True})

    `columns` maps each name to its own settings. Unlike with `run(config=path, k=5)`, a column's
    own setting wins over one that you add for all of them.

    Raises InputError if the file cannot be read, or has an unknown key or an unfilled {NAME}.
    """
    return with_job_file({"config": os.fspath(path), "var": var})


def with_job_file(
    given: Mapping[str, Any], warn: Callable[[Notice], None] = lambda notice: None
) -> dict[str, Any]:
    """The settings of the file that `config` names, if any, overridden by the others given."""
    flags = {key: value for key, value in given.items() if value is not None}
    path = flags.pop("config", None)
    variables = flags.pop("var", {})
    if path is None:
        if variables:
            raise InputError("--var fills the paths of a job file, so it needs --config.")
        return flags
    if not isinstance(path, str | os.PathLike) or not isinstance(variables, Mapping):
        raise InputError("config is the path of a job file, and var maps names to values.")
    job = _read(Path(path).expanduser())
    refuse_unknown(job, _KEYS)
    _refuse_misplaced(job)
    _fill(job, flags, variables)
    in_file = column_settings(job.get("columns"))
    chosen = column_settings(flags["columns"]) if "columns" in flags else {}
    columns = {
        name: _not_overridden(in_file.get(name, {}), flags) | chosen.get(name, {})
        for name in chosen or in_file
    }
    dropped = listed(job.get("drop", ()))
    if "scheduler" in flags or "scheduler_file" in flags:
        job = {key: job[key] for key in job if key not in ("scheduler", "scheduler_file")}
    for key, value in flags.items():
        merge = key.endswith(_MERGED) and isinstance(job.get(key), dict)
        job[key] = job[key] | dict(value) if merge and isinstance(value, Mapping) else value
    job["columns"] = columns
    _refuse_writing_over(path, job)
    for text in _left_as_they_are(list(in_file), dropped, job):
        warn(Notice(Kind.JOB_FILE_OVERRIDDEN, text))
    return job


def _refuse_writing_over(path: str | os.PathLike[str], job: Mapping[str, Any]) -> None:
    own = os.path.realpath(os.path.expanduser(path))
    for key in ("report", "audit"):
        file = job.get(key)
        if (
            isinstance(file, str | os.PathLike)
            and os.path.realpath(os.path.expanduser(file)) == own
        ):
            raise InputError(f"--{key} names the job file, which would be lost. Name another file.")


def _not_overridden(own: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A column's settings in the file, without those that a flag sets for all columns."""
    left = {key: value for key, value in own.items() if key == "limits" or key not in flags}
    if isinstance(left.get("limits"), Mapping):
        overridden = listed(flags.get("limits", ()))
        left["limits"] = {key: one for key, one in own["limits"].items() if key not in overridden}
    return left


def _left_as_they_are(
    protected: list[str], dropped: list[Any], job: Mapping[str, Any]
) -> Iterator[str]:
    """Warnings of the file's secret columns that flags leave out: a flag looks as if it adds."""
    secret = [name for key in ("columns", "drop", "totals") for name in listed(job.get(key, ()))]
    has_list = "pass_through" in job or job.get("drop_others")
    passed = listed(job.get("pass_through", ())) if has_list else [*protected, *dropped]
    for flag, verb, names in (("-c", "protects", protected), ("--drop", "drops", dropped)):
        if left := [name for name in names if name in passed and name not in secret]:
            yield (
                f"The job file {verb} {', '.join(map(repr, left))}, but {flag} replaces its list, "
                f"so the original values are released. Give {flag} for each of those too."
            )


def with_caution(message: str) -> str:
    """For a job file that does not list its columns, whose own lists a flag would replace."""
    flags = dict.fromkeys(_LIST_FLAG.findall(message))
    if not flags:
        return message
    return (
        f"{message} Make that change in the job file: as a flag, {' or '.join(flags)} replaces "
        "the file's list, and so publishes the columns that are on it."
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        encoding = json.detect_encoding(data)  # by the byte-order mark, or by the zero bytes
        text = re.sub(r"\r\n?", "\n", data.decode(encoding))
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Could not read the job file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"The job file {path} is not in UTF-8. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = _hint_for(text, str(error))
        raise InputError(f"The job file {path} is not valid TOML: {error}.{hint}") from None


def _hint_for(text: str, error: str) -> str:
    """What came along with pasted text on the error's line. Some of it is hard to see."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    return next((f" {hint}" for sign, hint in _PASTED.items() if re.search(sign, line)), "")


def _refuse_misplaced(job: Mapping[str, Any]) -> None:
    """A line below a TOML table belongs to it, and a store could ignore `drop` in silence."""
    settings = {"columns", *RULE_KEYS, *Settings.__struct_fields__, *Resources.__struct_fields__}
    for table, options in job.items():
        if table.endswith("storage_options") and isinstance(options, dict):
            for key in sorted(settings & options.keys()):
                raise InputError(
                    f"The job file has {key} below [{table}]. Move it to the top of the file."
                )


def _fill(job: dict[str, Any], flags: Mapping[str, Any], variables: Mapping[str, Any]) -> None:
    paths = {key: job[key] for key in _PATH_KEYS if isinstance(job.get(key), str)}
    for key, path in paths.items():
        if re.search(r"[\x00-\x1f]", path):  # "C:\new" is valid TOML, but not what was meant
            raise InputError(
                f"The job file's {key} holds a control character. Put a path that has "
                "backslashes in single quotes."
            )
    where = job["where"] if isinstance(job.get("where"), dict) else {}
    conditions = {name: text for name, text in where.items() if isinstance(text, str)}
    for name in variables:
        texts = (*paths.values(), *conditions.values())
        if not any(name in _VARIABLE.findall(text) for text in texts):
            raise InputError(f"--var {name} is given, but no path in the job file has {{{name}}}.")

    def value(match: re.Match[str]) -> str:
        given = variables.get(match[1])
        text = "" if given is None else str(given)
        if not text.strip():  # an unset shell variable must not aim the job at the parent folder
            raise InputError(f"The job file has {match[0]}. Give it with --var {match[1]}=VALUE.")
        return text

    job.update({key: _VARIABLE.sub(value, path) for key, path in paths.items() if key not in flags})
    for name, text in conditions.items():
        if name not in listed(flags.get("where", ())):
            where[name] = _VARIABLE.sub(value, text)
