"""Partition keys and values from folder names such as `year=2026`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote

import pyarrow as pa

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.readers.column_names import fold
from microagg_dist.storage.store import Store

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_CANONICAL_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def parse_level(level: str) -> tuple[str, str | None] | None:
    """The key and the value of one folder name; None if it is a plain folder."""
    key, equals, value = level.partition("=")
    if not key or not equals:
        return None
    return _decode(key), None if value == NULL_PARTITION else _decode(value)


def partition_of(name: str) -> list[tuple[str, str | None]]:
    """The keys and values in the folders of a file's relative name."""
    return [pair for level in name.split("/")[:-1] if (pair := parse_level(level))]


def partition_fields(store: Store, names: Sequence[str]) -> list[pa.Field]:
    """A typed field per key. Raises InputError unless all files have the same levels."""
    keys = [key for key, _ in partition_of(names[0])]
    if len(set(keys)) < len(keys):
        raise InputError(
            f"The folders of {store.label(names[0])} repeat a partition key. Rename one level."
        )
    values: dict[str, set[str | None]] = {key: set() for key in keys}
    for name in names:
        partition = partition_of(name)
        if [key for key, _ in partition] != keys:
            raise InputError(
                f"{store.label(name)} is partitioned by {[key for key, _ in partition]}, but "
                f"{names[0]} by {keys}. Give all files the same folder levels, or use a glob."
            )
        for key, value in partition:
            values[key].add(value)
    return [pa.field(key, key_type(values[key])) for key in keys]


def without_key_values(text: str, dropped: Sequence[str] | None) -> str:
    """The text with `ssn=*/` in place of each folder such as `ssn=123/`, if `ssn` is dropped.

    None stands for every key.
    """
    if "=" not in text or (dropped is not None and not dropped):
        return text
    keys = ".+" if dropped is None else "|".join(re.escape(fold(key)) for key in dropped)
    ends_in_key = re.compile(rf"(?<!\w)({keys})$")

    def hide(level: re.Match[str]) -> str:
        for sign in re.finditer("=", level[0]):
            if ends_in_key.search(fold(unquote(level[0][: sign.start()]))):
                return f"{level[0][: sign.end()]}*/"
        return level[0]

    return re.sub(r"(?<![^/])[^/]*/", hide, text)


@contextmanager
def hiding_keys(dropped: Sequence[str] | None) -> Iterator[None]:
    """An error names a file, whose folders may be named after a dropped column's values."""
    try:
        yield
    except MicroaggError as error:
        error.args = tuple(
            without_key_values(x, dropped) if isinstance(x, str) else x for x in error.args
        )
        raise


def _decode(text: str) -> str:
    try:
        return unquote(text, errors="strict").encode().decode()
    except UnicodeError:
        raise InputError("A partition folder's name is not UTF-8. Rename it.") from None


def key_type(values: set[str | None]) -> pa.DataType:
    """An integer only where that loses no spelling, so that `01` and `1` stay apart."""
    texts = [value for value in values if value is not None]
    if texts and all(_CANONICAL_INTEGER.fullmatch(text) for text in texts):
        for kind in (pa.int32(), pa.int64()):
            limit = 1 << (kind.bit_width - 1)
            if all(-limit <= int(text) < limit for text in texts):
                return kind
    return pa.string()
