"""Writes a commented job file, for `--write`.

Names and values come from users' files, so none may end a comment or a string, or start a table.
"""

import contextlib
import os
import secrets
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import tomlkit
from tomlkit.items import Array

from microagg_dist.errors import Cause, InputError
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import RULE_KEYS, SETTINGS, CsvOptions, Rule, Settings

# A comment's place: ("k",) is a setting, ("drop", "id") an item of a list, and
# ("columns", "wage") or ("columns", "wage", "keep") a table or a setting in it.
Comments = Mapping[tuple[str, ...], str]

# These belong to one run or one machine, and a path or a storage option can hold a credential.
_OF_ONE_RUN = ("overwrite", "rebuild", "dry_run", "report", "audit", "secret_file")
_LARGEST_JOB_FILE = 16 << 20


def job_of(settings: Settings) -> dict[str, Any]:
    """The settings that decide a release, under a job file's keys. Defaults are left out."""
    own = {rule.name: _changed(rule) for rule in settings.rules}
    shared = {
        key: getattr(settings.rules[0], key)
        for key in RULE_KEYS
        if _is_shared(key, settings.rules) and key in own[settings.rules[0].name]
    }
    columns = {
        name: {key: value for key, value in chosen.items() if key not in shared}
        for name, chosen in own.items()
    }
    return shared | _changed(settings) | _changed(settings.csv) | {"columns": columns}


def _is_shared(key: str, rules: Sequence[Rule]) -> bool:
    if not rules or "run" not in SETTINGS[key].commands:
        return False
    return all(getattr(rule, key) == getattr(rules[0], key) for rule in rules)


def _changed(record: Rule | Settings | CsvOptions) -> dict[str, Any]:
    return {
        field.name: getattr(record, field.name)
        for field in msgspec.structs.fields(record)
        if field.name in SETTINGS
        and field.name not in _OF_ONE_RUN
        and getattr(record, field.name) not in (field.default, {})
    }


def job_text(job: Mapping[str, Any], heading: Sequence[str], comments: Comments) -> str:
    """The job as TOML, below the lines of its heading."""
    document = tomlkit.document()
    for line in heading:
        document.add(tomlkit.comment(_one_line(line)))
    document.add(tomlkit.nl())
    _fill(document, job, (), comments)
    return "".join(f"{line.rstrip(' ')}\n" for line in document.as_string().split("\n")[:-1])


def _fill(table: Any, keys: Mapping[str, Any], path: tuple[str, ...], comments: Comments) -> None:
    """Tables come last, as any key below a table would belong to it."""
    for key in sorted(keys, key=lambda key: isinstance(keys[key], Mapping)):
        value = keys[key]
        place = (*path, key)
        item: Any
        if isinstance(value, Mapping):
            only_tables = bool(value) and all(isinstance(one, Mapping) for one in value.values())
            item = tomlkit.table(is_super_table=only_tables)
            _fill(item, value, place, comments)
        elif isinstance(value, list | tuple):
            item = _array(value, place, comments)
        else:
            item = tomlkit.item(value)
        if place in comments:
            item.comment(_one_line(comments[place]))
            item.trivia.comment_ws = "  "
        table.add(key, item)


def _array(values: Sequence[Any], place: tuple[str, ...], comments: Comments) -> Array:
    """One item a line if any has a comment."""
    array = tomlkit.array()
    remarks = [_one_line(comments.get((*place, value), "")) for value in values]
    if not any(remarks):
        array.extend(values)
        return array
    for value, remark in zip(values, remarks, strict=True):
        array.add_line(value, comment=remark or None)
    array.add_line(indent="")
    return array


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def job_path(write: Any, overwrite: Any) -> str | None:
    """The checked path of `--write`, if that is given."""
    path = spellings.plain(write)
    if not isinstance(path, str | None) or not isinstance(overwrite, bool):
        raise InputError("write is a path, and overwrite true or false.", cause=Cause.BAD_SETTINGS)
    if path is None and overwrite:
        raise InputError(
            "--overwrite replaces the job file of --write. Add that, or leave it out.",
            cause=Cause.BAD_SETTINGS,
        )
    if path is not None:
        check_job_path(path, overwrite)
    return path


def check_job_path(path: str, overwrite: bool) -> None:
    """Raise InputError, before any work, if `write_job_file` could not or should not write it."""
    target = Path(path).expanduser()
    if "://" in path or not os.path.isdir(target.parent):
        raise InputError(
            "--write takes a file in a local folder that exists. Name another.",
            cause=Cause.BAD_SETTINGS,
        )
    if not os.path.lexists(target):
        return
    if not _is_job_file(target):
        problem = "is no job file, and not even --overwrite replaces it. Name another file"
    elif not overwrite:
        problem = "exists. Pass --overwrite to replace it, or name another file"
    else:
        return
    raise InputError(f"{target} {problem}.", cause=Cause.OUTPUT_EXISTS)


def _is_job_file(path: Path) -> bool:
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_JOB_FILE:
            return False
        tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError):
        return False
    return True


def write_job_file(
    path: str, job: Mapping[str, Any], heading: Sequence[str], comments: Comments
) -> None:
    """The file appears whole or not at all: half a list of columns would still be a valid job."""
    target = Path(path).expanduser()
    draft = target.with_name(f".{secrets.token_hex(8)}.toml")
    try:
        draft.write_text(job_text(job, heading, comments), encoding="utf-8")
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Could not write the job file {target}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
