"""Whether OUTPUT holds the files of one release, each once, and nothing else."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec
import pyarrow as pa

from microagg_dist.columns.codec import is_number, is_time
from microagg_dist.errors import InputError, VerificationError
from microagg_dist.readers.hive import partition_of
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.pandas_metadata import stored_index
from microagg_dist.readers.parquet.footers import FileInfo, read_footer
from microagg_dist.readers.table import Source, assemble_source, with_int96_unit
from microagg_dist.release import record as footers
from microagg_dist.release.output import release_entries
from microagg_dist.release.record import SUCCESS, Footer, LaterFooter, ReleaseRecord
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.store import Entry, Store
from microagg_dist.verification.violations import counted, without_labels


class Part(NamedTuple):
    entry: Entry
    footer: Footer
    info: FileInfo
    pandas_index: dict[str, str | None]  # the name of each level, by its column


class Inventory(NamedTuple):
    """What OUTPUT holds. The release's record is the one that most files carry."""

    record: ReleaseRecord | None
    success: Entry | None
    parts: list[Part]  # in the order of their footers
    mixed_in: list[str]
    unreadable: list[str]


class Release(NamedTuple):
    record: ReleaseRecord
    source: Source  # its files are in the order of their footers
    input_partitions: list[int]  # for each file, the one that it was made from


def settings_of(record: ReleaseRecord) -> Settings:
    """Those of the run that bear on how its input was read."""
    return Settings(
        input="original",
        rules=record.columns,
        totals=dict(record.totals),
        partition_by=record.partition_by,
        drop=record.dropped,
        csv=record.csv,
        sheet=record.sheet,
        where=dict(record.where),
    )


def take_inventory(store: Store) -> Inventory:
    """Raises InputError if there is nothing to check, or a later version wrote it."""
    if store.stat("") is not None:
        raise InputError(f"OUTPUT {store.label()} is a file. Name the folder of a release.")
    entries = {entry.name: entry for entry in release_entries(store)}
    success = entries.pop(SUCCESS, None)
    found = dict(zip(entries, _read_parts(store, list(entries.values())), strict=True))
    parts = [part for part in found.values() if part]
    if not parts and success is None:
        raise InputError(f"There is no release at {store.label()}. Check the path.")
    records = Counter(part.footer.release for part in parts)
    record = records.most_common(1)[0][0] if parts else None
    return Inventory(
        record,
        success,
        sorted((part for part in parts if part.footer.release == record), key=_place),
        [part.entry.name for part in parts if part.footer.release != record],
        [name for name, part in found.items() if part is None],
    )


def open_release(store: Store, inventory: Inventory) -> Release:
    """The release as one table. Raises VerificationError unless it is whole."""
    record = inventory.record
    parts = inventory.parts
    violations = list(_inventory_violations(inventory))
    if violations or record is None:
        raise VerificationError(violations)
    listing = Listing(store, tuple(part.entry for part in parts), "parquet")
    named = settings_of(record).named_columns
    try:
        source = assemble_source(
            listing,
            [part.info for part in parts],
            required=[
                name for name in named if name not in (*record.dropped, *record.partition_by)
            ],
            protected=(),
            dropped=(),
        )
        source = with_int96_unit(source, listing, [part.info for part in parts])
    except InputError as error:  # its advice, a second sentence, is meant for an input
        violation = without_labels(str(error), record).partition(". ")[0].rstrip(".")
        raise VerificationError([f"{violation}."]) from None
    if violations := list(_column_violations(record, source)):
        raise VerificationError(violations)
    index = {column: name for part in parts for column, name in part.pandas_index.items()}
    source = replace(source, reader=replace(source.reader, pandas_index=index))
    return Release(record, source, [part.footer.slice for part in parts])


def _read_parts(store: Store, entries: Sequence[Entry]) -> list[Part | None]:
    """None for a file that is no release's. Equal records and schemas partition one copy."""
    records: dict[ReleaseRecord, ReleaseRecord] = {}
    schemas: list[pa.Schema] = []

    def read(entry: Entry) -> Part | None:
        footer = footers.read_record(store, entry)
        if isinstance(footer, LaterFooter):
            raise InputError(
                f"The release at {store.label()} has footer format {footer.format}, and this "
                f"version reads {footers.FORMAT}. Upgrade microagg-dist."
            )
        if footer is None:
            return None
        try:
            info = read_footer(store, entry)
        except InputError:
            return None
        if sum(info.group_rows) != footer.part_rows:
            return None
        record = footer.release
        schema = info.schema.remove_metadata()
        footer = msgspec.structs.replace(footer, release=records.setdefault(record, record))
        if schema not in schemas:
            schemas.append(schema)
        return Part(
            entry,
            footer,
            replace(info, schema=schemas[schemas.index(schema)]),
            stored_index([info.schema]),
        )

    return store.each(read, entries)


def _place(part: Part) -> tuple[int, int]:
    return part.footer.slice, part.footer.part


def _inventory_violations(inventory: Inventory) -> Iterator[str]:
    record, success, parts, mixed_in, unreadable = inventory
    if success is None:
        yield f"{SUCCESS} is missing, so the release was not finished."
    elif success.size:
        yield f"{SUCCESS} is not empty."
    yield from about_files(unreadable, "is damaged, or is not part of any release")
    yield from about_files(mixed_in, "belongs to another release")
    if record is None:
        yield "All the files of the release are missing."
        return
    repeats = [b.entry.name for a, b in itertools.pairwise(parts) if _place(a) == _place(b)]
    yield from about_files(repeats, "is a duplicate of another file")
    distinct = list({_place(part): part.footer for part in parts}.values())
    if not footers.is_whole(distinct):
        rows = sum(footer.part_rows for footer in distinct)
        yield f"Files are missing: those present hold {rows:,} of {counted(record.rows, 'row')}."
    usual = Counter(id(part.info.schema) for part in parts).most_common(1)[0][0]
    odd = [part.entry.name for part in parts if id(part.info.schema) != usual]
    yield from about_files(odd, "has other columns or types than the rest")
    yield from about_files([] if repeats else _misnamed(parts), "is named out of the rows' order")
    leaking = [
        part.entry.name
        for part in parts
        if not set(record.dropped).isdisjoint(dict(partition_of(part.entry.name)))
    ]
    yield from about_files(leaking, "lies in a folder named after a dropped column")


def _misnamed(parts: Sequence[Part]) -> list[str]:
    """Readers take a folder's files by name, so that must be the order of their footers."""
    latest: dict[bytes, bytes] = {}
    misnamed = []
    for part in parts:
        folder, _, name = os.fsencode(part.entry.name).rpartition(b"/")
        if name < latest.get(folder, b""):
            misnamed.append(part.entry.name)
        latest[folder] = name
    return misnamed


def about_files(names: Sequence[str], problem: str) -> Iterator[str]:
    if names:
        others = f" (and {counted(len(names) - 1, 'more file')} likewise)" if names[1:] else ""
        yield f"File {names[0]} {problem}{others}."


def _column_violations(record: ReleaseRecord, source: Source) -> Iterator[str]:
    schema = source.reader.schema
    for name in record.dropped:
        if name in schema.names:
            yield f"Column {name!r} should have been dropped, but is in the release."
    if record.pass_through is not None:
        named = {*record.pass_through, *record.dropped, *settings_of(record).protected}
        for name in schema.names:
            if name not in named:
                yield f"Column {name!r} is in the release, but its job does not name it."
    needs_folders = record.partition_by and record.rows
    if needs_folders and source.reader.partition_keys != record.partition_by:
        yield "The release's folders are not those of its --partition-by columns."
    for rule in record.columns:
        kind = schema.field(rule.name).type
        may_be_kept = is_time(kind) or (rule.keep_type and is_number(kind))
        if kind != pa.float64() and not may_be_kept:
            yield f"Column {rule.name!r} has the type {kind}, which a release cannot give it."
    for name, _ in record.totals:
        if not is_number(kind := schema.field(name).type):
            yield f"Column {name!r} has the type {kind}, which a release cannot give it."
