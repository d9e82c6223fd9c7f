"""Finds the data files that INPUT names: a file, a folder or a glob, local or a URL."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from microagg_dist.errors import Cause, InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.formats import (
    FORMATS,
    choose_data,
    detect_format,
    is_side_folder,
    is_staging_folder,
    load_reader,
)
from microagg_dist.readers.globs import EVERYTHING, Pattern, has_wildcard
from microagg_dist.readers.lakehouse import folders
from microagg_dist.readers.lakehouse.snapshot import CURRENT, Snapshot, TableVersion
from microagg_dist.readers.where import Where, in_matching_folders, no_match
from microagg_dist.storage import open_store
from microagg_dist.storage.store import (
    Entry,
    RefusedError,
    Store,
    in_byte_order,
    is_local,
    split_path,
)

MAX_FILES = 1_000_000

Reach = tuple[Store, Pattern]  # a place, and what below it would be read


@dataclass(frozen=True)
class Listing:
    """The input's data files, in the byte order of their names relative to `store`.

    A Delta or Iceberg table is one entry, named like its folder, whose version changes with the
    files that are read.
    """

    store: Store
    entries: tuple[Entry, ...]
    format: str  # a key of `FORMATS`
    warnings: tuple[Notice, ...] = ()
    _reaches: tuple[Reach, ...] = field(default=(), repr=False)
    snapshot: Snapshot | None = None
    # Version 0.1 knew a Delta table by its newest commit, and its releases stay up to date by that.
    commit_entry: Entry | None = None

    @property
    def files(self) -> tuple[Entry, ...]:
        """The data files, of a table too."""
        return self.snapshot.entries() if self.snapshot else self.entries

    @property
    def table_version(self) -> int | None:
        return self.snapshot.version.number if self.snapshot else None

    @property
    def witness(self) -> tuple[Store, str]:
        """A file by which to tell that a worker sees the input."""
        return self.snapshot.witness if self.snapshot else (self.store, self.entries[0].name)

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


def list_input(
    location: str,
    options: Mapping[str, Any],
    format: str | None,
    where: Where | None = None,
    version: TableVersion = CURRENT,
) -> Listing:
    """List the input afresh, without the files that a folder's name or a table's log rules out.

    Raises InputError unless it is a table, or data files of one known format.
    """
    if re.match(r"https?://[^?]*\?", location):
        raise InputError(
            "A URL with a query string cannot be the input, for the release is named after it. "
            "Download the file, or give the credentials with --storage-option."
        )
    where = where or {}
    named = open_store(location, options)
    listing = _list_file(_as_spelled(location, named), format, where, version)
    listing = listing or _list_many(named, format, where, version)
    check_has_version(listing, version)
    if len(listing.files) > MAX_FILES:
        raise InputError(f"The input has more than {MAX_FILES:,} files. Merge them first.")
    if unversioned := [entry.name for entry in listing.entries if not entry.version]:
        text = (
            f"The store gives no version or modification time for {_some(unversioned)}. A change "
            "during the run may go unseen, and a run can neither resume nor be up to date."
        )
        notice = Notice(Kind.UNVERSIONED_INPUT, text, names_file=True)
        return replace(listing, warnings=(*listing.warnings, notice))
    return listing


def check_has_version(listing: Listing, version: TableVersion) -> None:
    if version != CURRENT and listing.snapshot is None:
        raise InputError(
            "--table-version is for Delta and Iceberg tables, but the input is "
            f"{FORMATS[listing.format].short_title}. Leave it out.",
            cause=Cause.BAD_SETTINGS,
        )


def _as_spelled(location: str, named: Store) -> Store:
    """The place under its own last name, for a link's name says more than its target's."""
    if not is_local(location):
        return named
    parent, name = split_path(location.removeprefix("file://").removeprefix("local://"))
    return named if name in ("", ".", "..", "~") else open_store(parent or ".").child(name)


def _list_file(
    named: Store, given: str | None, where: Where, version: TableVersion
) -> Listing | None:
    parent, name = split_path(named.root)
    store = named.at(parent)
    entry = store.stat(name) if name and not parent.endswith(":/") else None
    if entry is None:
        return None
    if not entry.size and not store.is_local and any(named.level()):
        return None  # an empty object that only marks a folder
    if re.search(folders.ICEBERG_METADATA, name):
        return _list_iceberg_table(named, given, where, version)
    is_link = named.is_local and os.path.islink(named.root)
    targets = [named.at(named.identity)] if is_link else []
    warnings = folders.refuse_table_above(named, *targets)
    folders.refuse_hive_transactions(store, [entry])
    kind = detect_format(store, [entry], given)
    return Listing(store, (entry,), kind, tuple(warnings), ((named, EVERYTHING),))


def _list_many(named: Store, given: str | None, where: Where, version: TableVersion) -> Listing:
    if named.root.startswith(("http://", "https://")):
        raise InputError(
            f"No file was found at {named.label()}. HTTP has no listing that is sure to be "
            "complete, so a folder or a glob cannot be read. Name one file, or download them."
        )
    store, pattern = _split_glob(named)
    if pattern.matched and (commit := folders.newest_commit(named)):
        return _list_delta_table(named, commit, given, where, version)
    search = _Search(store, [(store, pattern)])
    found = in_byte_order(search.below("", pattern, ()))
    warnings = folders.refuse_table_above(*(root for root, _ in search.reaches))
    wanted = in_matching_folders(found, where)
    folders.refuse_hive_transactions(store, wanted)
    data, kind, doubtful = choose_data(store, wanted, given)
    if not data and len(wanted) < len(found):
        raise no_match(where)
    if not data:
        passed = f" Passed over: {_some(doubtful)}." if doubtful else ""
        raise InputError(f"No data file was found at {named.label()}. Check the path.{passed}")
    if doubtful:
        text = f"Not read, being hidden or no data by their names: {_some(doubtful)}."
        warnings.append(Notice(Kind.SKIPPED_FILES, text, names_file=True))
    if staged := [entry.name for entry in in_matching_folders(search.staged, where) if entry.size]:
        text = (
            f"The input looks unfinished: the job that writes it has not committed {_some(staged)}."
            " Such files are not read. Wait for that job, or delete what it left behind."
        )
        warnings.append(Notice(Kind.UNFINISHED_INPUT, text, names_file=True))
    return Listing(store, tuple(data), kind, tuple(warnings), tuple(search.reaches))


def _list_delta_table(
    table: Store, commit: Entry, given: str | None, where: Where, version: TableVersion
) -> Listing:
    _check_table_format(table, "delta", given)
    reader = load_reader(FORMATS["delta"])
    listing = _table_listing(reader.snapshot_of(table, commit.name, version, where))
    if version != CURRENT:
        return listing
    name = listing.entries[0].name
    commit_entry = commit._replace(name=name, version=f"{commit.name} {commit.version}")
    return replace(listing, commit_entry=commit_entry)


def _list_iceberg_table(
    metadata_file: Store, given: str | None, where: Where, version: TableVersion
) -> Listing:
    _check_table_format(metadata_file, "iceberg", given)
    reader = load_reader(FORMATS["iceberg"])
    listing = _table_listing(reader.snapshot_of(metadata_file, version, where))
    if version != CURRENT:
        return listing
    folder, name = split_path(metadata_file.root)
    warnings = folders.later_metadata_warnings(metadata_file.at(folder), name)
    return replace(listing, warnings=tuple(warnings))


def _check_table_format(place: Store, format: str, given: str | None) -> None:
    if given not in (None, format):
        article = "an" if format == "iceberg" else "a"
        raise InputError(
            f"{place.label()} is {article} {FORMATS[format].title}, whose files include deleted "
            f"and replaced rows, but is to be read as {given}. Leave out --format."
        )


def _table_listing(snapshot: Snapshot) -> Listing:
    table = snapshot.root
    parent, name = split_path(table.root)
    if not parent or parent.endswith(":/"):  # the table is a whole bucket
        parent = table.root
        name = ""
    size = sum(file.size for file in snapshot.files)
    entry = Entry(name, size, snapshot.digest(), 0.0)
    reaches = tuple((folder, EVERYTHING) for folder in (table, *snapshot.other_folders))
    return Listing(table.at(parent), (entry,), snapshot.format, (), reaches, snapshot)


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


@dataclass
class _Search:
    """Finds the files that match a pattern, and notes what it meets on its way."""

    store: Store
    reaches: list[Reach]  # gains the targets of links
    staged: list[Entry] = field(default_factory=list)  # files that a job has yet to commit

    def below(self, prefix: str, pattern: Pattern, above: tuple[str, ...]) -> Iterator[Entry]:
        """`above` are the identities of the folders that led here."""
        store = self.store
        folder = store.child(prefix.rstrip("/"))
        if folder.identity in above:
            raise InputError(f"{folder.label()} is a link to a folder that contains it. Remove it.")
        takes_any_depth = pattern.matched or any(rest[0] == "**" for rest in pattern.rests)
        if store.is_flat and takes_any_depth:
            yield from self._whole_tree(folder, prefix, pattern)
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
                self.reaches.append((store.at(folder.child(name).identity), rest))
            if name in subfolders and name not in (folders.DELTA_LOG, ".hoodie"):
                inside += self.below(f"{prefix}{name}/", rest, (*above, folder.identity))
        if found or inside or pattern.matched:
            folders.refuse_table_at(folder, sorted(subfolders))
            for name in sorted(filter(is_staging_folder, subfolders)):
                with suppress(RefusedError):
                    self.staged += _prefixed(f"{prefix}{name}/", folder.child(name).entries())
        yield from _prefixed(prefix, found)
        yield from inside

    def _whole_tree(self, folder: Store, prefix: str, pattern: Pattern) -> Iterator[Entry]:
        """An object store lists a whole tree in fewer requests than folder by folder."""
        entries = folder.entries()
        folders.refuse_table_among(folder, (entry.name for entry in entries))
        for entry in entries:
            levels = entry.name.split("/")
            if any(map(is_staging_folder, levels[:-1])):
                self.staged += _prefixed(prefix, [entry])
            elif pattern.below(levels).matched:
                yield from _prefixed(prefix, [entry])


def _prefixed(prefix: str, entries: list[Entry]) -> list[Entry]:
    return [entry._replace(name=prefix + entry.name) for entry in entries]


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
