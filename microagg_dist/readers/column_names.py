"""Checks the input's column names against those that the settings give."""

import difflib
import functools
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from microagg_dist.errors import InputError

MAX_COLUMNS = 20_000
_MOST_NAMES = 20
# How pandas and R, readr, Polars and older DuckDB rename a header that occurs twice.
_REPEAT_SUFFIX = re.compile(r"(\.[1-9]\d?|\.\.\.\d+|_duplicated_\d+|:[1-9]\d?)$")


def fold(name: str) -> str:
    """The name without what a person would not tell apart: case, extra blanks, Unicode form."""
    visible = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def check_count(label: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{label} has {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Write it again with only the columns to release."
        )


def check_required(label: str, names: Collection[str], required: Sequence[str]) -> None:
    for name in required:
        if name not in names:
            hint = _suggestion(name, names, "-c") or " Check the name, or leave that file out."
            raise InputError(f"{label} has no column {name!r}.{hint}")


def check_unique(label: str, names: Sequence[str], unread: Collection[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1 and name not in unread:
            raise InputError(
                f"{label} has {count} columns called {name!r}. Remove all but one, or rename "
                "them. A renamed column is published as it is, unless you drop or protect it."
            )


def secret_behind(name: str, secrets: tuple[str, ...]) -> str | None:
    """The protected or dropped column that this name is a spelling of, if any."""
    folded = _by_folded_name(secrets)
    own = fold(name)
    return folded.get(own) or folded.get(_REPEAT_SUFFIX.sub("", own).strip())


@functools.lru_cache(maxsize=4)
def _by_folded_name(names: tuple[str, ...]) -> dict[str, str]:
    return {fold(name): name for name in reversed(names)}


def check_spellings(
    label: str, names: Collection[str], protected: Sequence[str], dropped: Collection[str]
) -> None:
    """Refuse a name under which a protected or dropped column's values could pass through."""
    secrets = (*protected, *dropped)
    known = set(secrets)
    for name in names:
        if name not in known and (secret := secret_behind(name, secrets)):
            raise InputError(
                f"{label} has a column {name!r}, which may hold the originals of {secret!r}. "
                "Leave it out with --drop, or protect it with -c. If it holds something else, "
                "rename it, and it is published as it is."
            )


def check_folder_keys(label: str, keys: Collection[str], protected: Sequence[str]) -> None:
    """`label` is the input's root: a file's own name would quote a protected value."""
    for name in protected:
        if name in keys:
            raise InputError(
                f"Column {name!r} is a partition key of {label}, so the folder names give its "
                "values away. Write the input again without partitioning by it."
            )


def check_present(flag: str, given: Sequence[str], names: Collection[str]) -> None:
    for name in given:
        if name not in names:
            hint = _suggestion(name, names, flag) or " Check the name."
            raise InputError(f"{flag} names {name!r}, but the input has no such column.{hint}")


class ColumnList(NamedTuple):
    """The only columns that may be released as they are, and what becomes of the others."""

    pass_through: Sequence[str]
    drop_others: bool

    def others(self, columns: Mapping[str, str], secret: Collection[str]) -> list[str]:
        """The columns to drop besides the secret ones. Raises InputError if they stop the run.

        `columns` has, for each, a remark on where it is found if that is not obvious.
        """
        check_present("--pass-through", self.pass_through, columns)
        named = {*self.pass_through, *secret}
        others = [name for name in columns if name not in named]
        if others and not self.drop_others:
            shown = ", ".join(f"{name!r}{columns[name]}" for name in others[:_MOST_NAMES])
            if len(others) > _MOST_NAMES:
                shown += f" and {len(others) - _MOST_NAMES:,} more"
            raise InputError(
                f"The input has columns that the job does not name: {shown}. Leave each out with "
                "--drop, or all with --drop-others, or protect it with -c. --pass-through "
                "publishes a column's original values."
            )
        return others


def _suggestion(name: str, names: Collection[str], flag: str) -> str:
    folded = {fold(other): other for other in names}
    parts = re.findall(r"[^,;]+" if re.search("[,;]", name) else r"\S+", name)
    if len(parts) > 1 and all(fold(part) in folded for part in parts):
        flags = " ".join(f"{flag} {shlex.quote(folded[fold(part)])}" for part in parts)
        return (
            f" To name several columns, give each its own flag, as in {flags}, or a list in a "
            "job file or Python."
        )
    close = difflib.get_close_matches(fold(name.removeprefix("=")), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
