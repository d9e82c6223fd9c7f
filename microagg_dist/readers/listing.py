"""Finds the data files that INPUT names: a file, a folder or a glob, local or a URL."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

from microagg_dist.errors import InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.formats import choose_data, detect_format, is_side_folder
from microagg_dist.readers.lakehouse import (
    DELTA_LOG,
    LOG_FOLDERS,
    newest_commit,
    refuse_table_above,
    refuse_table_among,
    refuse_table_at,
)
from microagg_dist.storage import open_store
from microagg_dist.storage.store import Entry, Store, in_byte_order, is_local, split_path

MAX_FILES = 1_000_000

_WILDCARD = re.compile(r"[*?]|\[.+\]")


def has_wildcard(text: str) -> bool:
    return _WILDCARD.search(text) is not None


@dataclass(frozen=True)
class Pattern:
    """What is left of a glob below some folder: each way in which it can still match.

    A folder that matches brings everything below it, as it does when it is named itself.
    """

    rests: frozenset[tuple[str, ...]]

    @classmethod
    def of(cls, *rests: tuple[str, ...]) -> "Pattern":
        found = set(rests)
        for rest in rests:
            while rest[:1] == ("**",):  # it can stand for no level at all
                rest = rest[1:]
                found.add(rest)
        return cls(frozenset(found))

    @property
    def matched(self) -> bool:
        return () in self.rests

    @property
    def possible(self) -> bool:
        return bool(self.rests)

    def below(self, names: Iterable[str]) -> "Pattern":
        pattern = self
        for name in names:
            if pattern.matched:
                break
            pattern = Pattern.of(
                *(
                    rest if rest[0] == "**" else rest[1:]
                    for rest in pattern.rests
                    if name == rest[0] or fnmatchcase(name, rest[0])
                )
            )
        return pattern


EVERYTHING = Pattern.of(())


Reach = tuple[Store, Pattern]  # a place, and what below it would be read


@dataclass(frozen=True)
class Listing:
    """The input's data files, in the byte order of their names relative to `store`."""

    store: Store
    entries: tuple[Entry, ...]
    format: str  # a key of `FORMATS`
    warnings: tuple[Notice, ...] = ()
    _reaches: tuple[Reach, ...] = field(default=(), repr=False)
    log: str | None = None  # a Delta table's newest commit, as its one entry is no file

    @property
    def witness(self) -> str:
        """A file by which to tell that a worker sees the input."""
        return self.log or self.entries[0].name

    def holds(self, place: Store) -> bool:
        """Whether `place` is the input or lies inside it: files written there would be read."""
        return any(
            root.contains(place) and pattern.below(_levels_between(root, place)).possible
            for root, pattern in self._reaches or ((self.store, EVERYTHING),)
        )

    def overlaps(self, place: Store) -> bool:
        """Whether `place` is the input, lies inside it, or contains any of it."""
        if self.holds(place) or place.contains(self.store):
            return True
        return any(place.contains(root) for root, _ in self._reaches)


def list_input(location: str, options: Mapping[str, Any], format: str | None) -> Listing:
    """List the input afresh. Raises InputError unless it is data files of one known format."""
    if re.match(r"https?://[^?]*\?", location):
        raise InputError(
            "A URL with a query string cannot be the input, for the release is named after it. "
            "Download the file, or give the credentials with --storage-option."
        )
    named = open_store(location, options)
    listing = _list_file(_as_spelled(location, named), format) or _list_many(named, format)
    if len(listing.entries) > MAX_FILES:
        raise InputError(f"The input has more than {MAX_FILES:,} files. Merge them first.")
    if unversioned := [entry.name for entry in listing.entries if not entry.version]:
        text = (
            f"The store gives no version or modification time for {_some(unversioned)}. A change "
            "during the run may go unseen, and a run can neither resume nor be up to date."
        )
        return replace(
            listing,
            warnings=(*listing.warnings, Notice(Kind.UNVERSIONED_INPUT, text, names_file=True)),
        )
    return listing


def _as_spelled(location: str, named: Store) -> Store:
    """The place under its own last name, for a link's name says more than its target's."""
    if not is_local(location):
        return named
    parent, name = split_path(location.removeprefix("file://").removeprefix("local://"))
    return named if name in ("", ".", "..", "~") else open_store(parent or ".").child(name)


def _list_file(named: Store, given: str | None) -> Listing | None:
    parent, name = split_path(named.root)
    store = named.at(parent)
    entry = store.stat(name) if name and not parent.endswith(":/") else None
    if entry is None:
        return None
    if not entry.size and not store.is_local and any(named.level()):
        return None  # an empty object that only marks a folder
    is_link = named.is_local and os.path.islink(named.root)
    warnings = refuse_table_above(named, *([named.at(named.identity)] if is_link else []))
    kind = detect_format(store, [entry], given)
    return Listing(store, (entry,), kind, tuple(warnings), ((named, EVERYTHING),))


def _list_many(named: Store, given: str | None) -> Listing:
    if named.root.startswith(("http://", "https://")):
        raise InputError(
            f"No file was found at {named.label()}. HTTP has no listing that is sure to be "
            "complete, so a folder or a glob cannot be read. Name one file, or download them."
        )
    store, pattern = _split_glob(named)
    if pattern.matched and (commit := newest_commit(named)):
        return _list_delta_table(named, commit, given)
    reaches = [(store, pattern)]
    found = in_byte_order(_search(store, "", pattern, reaches, ()))
    warnings = refuse_table_above(*(root for root, _ in reaches))
    data, kind, doubtful = choose_data(store, found, given)
    if not data:
        passed = f" Passed over: {_some(doubtful)}." if doubtful else ""
        raise InputError(f"No data file was found at {named.label()}. Check the path.{passed}")
    if doubtful:
        text = f"Not read, being hidden or no data by their names: {_some(doubtful)}."
        warnings.append(Notice(Kind.SKIPPED_FILES, text, names_file=True))
    return Listing(store, tuple(data), kind, tuple(warnings), tuple(reaches))


def _list_delta_table(table: Store, commit: Entry, given: str | None) -> Listing:
    """One entry, named like the folder, whose version is the table's."""
    if given not in (None, "delta"):
        raise InputError(
            f"{table.label()} is a Delta table, whose files include deleted and replaced rows, "
            f"but is to be read as {given}. Leave out --format."
        )
    parent, name = split_path(table.root)
    if not parent or parent.endswith(":/"):
        parent, name = table.root, ""  # the table is a whole bucket
    entry = commit._replace(name=name, version=f"{commit.name} {commit.version}")
    log = f"{name}/{DELTA_LOG}/{commit.name}".lstrip("/")
    return Listing(table.at(parent), (entry,), "delta", (), ((table, EVERYTHING),), log)


def _split_glob(named: Store) -> Reach:
    """The fixed root and the pattern below it. A folder that exists is never a pattern."""
    levels = named.root.replace(os.sep, "/").split("/")
    for depth, level in enumerate(levels):
        if has_wildcard(level) and not _is_folder(named.at("/".join(levels[: depth + 1]))):
            root = "/".join(levels[:depth]) or ("/" if depth else "")
            return named.at(root), Pattern.of(tuple(levels[depth:]))
    return named, EVERYTHING


def _is_folder(store: Store) -> bool:
    return os.path.isdir(store.root) if store.is_local else any(store.level())


def _search(
    store: Store, prefix: str, pattern: Pattern, reaches: list[Reach], above: tuple[str, ...]
) -> Iterator[Entry]:
    """The matching files below `prefix`. Adds the targets of links to `reaches`."""
    folder = store.child(prefix.rstrip("/"))
    if folder.identity in above:
        raise InputError(f"{folder.label()} is a link to a folder that contains it. Remove it.")
    if store.is_flat and (pattern.matched or any(rest[0] == "**" for rest in pattern.rests)):
        yield from _search_flat(folder, prefix, pattern)
        return
    level = folder.level()
    found = [
        entry or _look_up(folder, name, name in level.links)
        for name, entry in level.files.items()
        if pattern.below([name]).matched
    ]
    inside: list[Entry] = []
    subfolders = set(level.folders)
    for name in sorted(subfolders | level.links):
        rest = pattern.below([name])
        if not rest.possible or is_side_folder(name):
            continue
        if name in level.links and store.is_local:
            reaches.append((store.at(folder.child(name).identity), rest))
        if name in subfolders and name not in ("_delta_log", ".hoodie"):
            inside += _search(store, f"{prefix}{name}/", rest, reaches, (*above, folder.identity))
    if found or inside or pattern.matched:
        refuse_table_at(folder, LOG_FOLDERS.keys() & level.folders)
    yield from (entry._replace(name=prefix + entry.name) for entry in found)
    yield from inside


def _search_flat(folder: Store, prefix: str, pattern: Pattern) -> Iterator[Entry]:
    """An object store lists a whole tree in fewer requests than folder by folder."""
    entries = folder.entries()
    refuse_table_among(folder, (entry.name for entry in entries))
    for entry in entries:
        if pattern.below(entry.name.split("/")).matched:
            yield entry._replace(name=prefix + entry.name)


def _look_up(folder: Store, name: str, is_link: bool) -> Entry:
    entry = folder.stat(name)
    if entry is None and not name.startswith(".") and is_link:
        raise InputError(f"{folder.label(name)} is a link to nothing. Mend it, or remove it.")
    return entry or Entry(name, 0, "", 0.0)  # just deleted: refused later, if it was data


def _levels_between(root: Store, place: Store) -> list[str]:
    return [level for level in place.identity[len(root.identity) :].split("/") if level]


def _some(names: list[str]) -> str:
    more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more
