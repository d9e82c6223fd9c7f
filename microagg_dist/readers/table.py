"""The input as one table: its checked schema, its files, and a reader for their row groups."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from microagg_dist.columns.arrays import plain_type, scalar, with_children
from microagg_dist.errors import InputError
from microagg_dist.notices import Notice
from microagg_dist.parquet.decoding import least_budget
from microagg_dist.parquet.memory import PageSizes
from microagg_dist.parquet.stored_schema import StoredSchema
from microagg_dist.readers import column_names, pandas_metadata
from microagg_dist.readers.column_names import ColumnList
from microagg_dist.readers.hive import partition_fields, partition_of
from microagg_dist.readers.interface import RunTasks
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.parquet.footers import FileInfo, read_footer
from microagg_dist.readers.parquet.int96 import choose_unit, in_utc
from microagg_dist.readers.parquet.reader import Reader, RowGroups
from microagg_dist.readers.schemas import (
    Layout,
    absence_warnings,
    notes_of,
    shared_metadata,
    unify_fields,
)
from microagg_dist.storage.store import Entry, Store

__all__ = [
    "FileInfo",
    "Reader",
    "RowGroups",
    "Source",
    "SourceFile",
    "assemble_source",
    "comparable",
    "open_source",
    "read_footers",
    "with_int96_unit",
    "with_others",
]


@dataclass(frozen=True)
class SourceFile:
    name: str
    size: int
    group_rows: tuple[int, ...]
    row_bytes: int
    page_sizes: Mapping[int, PageSizes] = field(default_factory=dict, compare=False)
    converted_to: str | None = None  # the Parquet file that holds this part of a spooled file

    @property
    def rows(self) -> int:
        return sum(self.group_rows)

    def row_groups(self, first_group: int, stop_group: int) -> RowGroups:
        """The row groups from `first_group` up to, and without, `stop_group`."""
        rows = sum(self.group_rows[first_group:stop_group])
        return RowGroups(
            self.name,
            self.size,
            first_group,
            stop_group,
            rows,
            self.page_sizes,
            self.converted_to,
            self.row_bytes,
        )


@dataclass(frozen=True)
class Source:
    reader: Reader
    files: tuple[SourceFile, ...]
    warnings: list[Notice]
    layouts: Sequence[Layout] = ()  # the files' own schemas
    spooled_bytes: int = 0  # what an input that is not Parquet takes in the work folder

    @property
    def rows(self) -> int:
        return sum(file.rows for file in self.files)

    def in_int96_unit(self, unit: str) -> "Source":
        def change(field: pa.Field) -> pa.Field:
            if pa.types.is_timestamp(field.type):
                return field.with_type(pa.timestamp(unit, field.type.tz))
            return field.with_type(with_children(field.type, change))

        reader = self.reader
        fields = [change(field) if field.name in reader.int96 else field for field in reader.schema]
        return _with_fields(replace(self, reader=replace(reader, int96_unit=unit)), fields)


def open_source(
    listing: Listing,
    *,
    required: Sequence[str],
    protected: Sequence[str],
    dropped: Sequence[str],
    guard: bool = True,
    listed: ColumnList | None = None,
    run_tasks: RunTasks | None = None,
) -> Source:
    """Read the footers and check them as `assemble_source` does. Raises InputError.

    `run_tasks(function, argument_tuples)` makes the pass over INT96 columns, if there are any.
    """
    # This comes before any message can name a file in such a folder.
    _check_folder_keys(listing, protected, dropped, guard)
    infos = read_footers(listing, "ns")
    dropped = with_others(listing, infos, protected, dropped, listed)
    source = assemble_source(
        listing, infos, required=required, protected=protected, dropped=dropped, guard=guard
    )
    unit, fine = choose_unit(listing, infos, set(dropped).difference(required), run_tasks)
    if unit != "ns":
        infos = read_footers(listing, unit)
        source = assemble_source(
            listing, infos, required=required, protected=protected, dropped=dropped, guard=guard
        )
    return replace(source, reader=replace(source.reader, int96_unit=unit, int96_nanoseconds=fine))


def with_others(
    listing: Listing,
    infos: Sequence[FileInfo],
    protected: Sequence[str],
    dropped: Sequence[str],
    listed: ColumnList | None,
) -> tuple[str, ...]:
    """All the columns to drop. Raises InputError for one that the job should have named."""
    if listed is None:
        return tuple(dropped)
    schemas = {id(info.schema): info.schema for info in infos}.values()
    columns = dict.fromkeys((name for schema in schemas for name in schema.names), "")
    columns |= dict.fromkeys(pandas_metadata.stored_index(schemas), " (a pandas index)")
    for entry in listing.entries:
        columns |= {key: " (in folder names)" for key, _ in partition_of(entry.name)}
    # A misspelt name would otherwise be reported as a column that the job does not name.
    column_names.check_required(listing.store.label(), columns, protected)
    column_names.check_present("--drop", dropped, columns)
    return (*dropped, *listed.others(columns, (*protected, *dropped)))


def with_int96_unit(release: Source, listing: Listing, infos: Sequence[FileInfo]) -> Source:
    """A release that `assemble_source` opened, reading any INT96 timestamps without loss."""
    unit, _ = choose_unit(listing, infos, (), None)
    return release.in_int96_unit(unit)


def comparable(release: Source, original: Source) -> tuple[Source, Source]:
    """The two, read so that the differences of type that a release makes on purpose vanish.

    A partition key that only the release's folders hold gets its original type and place. INT96
    timestamps are read in one unit, and in UTC where the release has them so.
    """
    if original.reader.int96:
        release = release.in_int96_unit(original.reader.int96_unit)
    ours, theirs = release.reader, original.reader
    fields = {field.name: field for field in ours.schema}
    moved = [
        field
        for field in theirs.schema
        if field.name in ours.partition_keys
        and field.name in theirs.folder_keys
        and field.name not in theirs.partition_keys
    ]
    if moved:
        fields |= {field.name: field.with_type(plain_type(field.type)) for field in moved}
        names = [name for name in fields if name not in {field.name for field in moved}]
        order = [name for name in theirs.schema.names if name in fields]
        for key in moved:
            names.insert(order.index(key.name), key.name)
        release = _with_fields(release, [fields[name] for name in names])

    def expected(field: pa.Field) -> pa.Field:
        if field.name in theirs.int96 and field.name in fields:
            return in_utc(field) if in_utc(field).type == fields[field.name].type else field
        return fields[field.name] if field in moved else field

    return release, _with_fields(original, list(map(expected, theirs.schema)))


def _with_fields(source: Source, fields: Sequence[pa.Field]) -> Source:
    schema = pa.schema(fields, source.reader.schema.metadata)
    return replace(source, reader=replace(source.reader, schema=schema))


def assemble_source(
    listing: Listing,
    infos: Sequence[FileInfo],
    *,
    required: Sequence[str],
    protected: Sequence[str],
    dropped: Sequence[str],
    guard: bool = True,
) -> Source:
    """Make one table of the files, given one `FileInfo` per entry of the listing.

    Raises InputError where a named column is missing or repeated, where the files' types cannot
    be unified without loss, and, with `guard`, where a secret column has another spelling.
    """
    store = listing.store
    required = (*protected, *required)
    unread = set(dropped).difference(required)
    all_keys = _check_folder_keys(listing, protected, dropped, guard)
    files = list(zip(listing.entries, infos, strict=True))
    with_rows = [(entry, info) for entry, info in files if any(info.group_rows)]
    deciding = with_rows or files  # an empty file's columns count only if all are empty
    layouts = _layouts(store, deciding)
    keys = partition_fields(store, [entry.name for entry, _ in deciding])
    folder_keys = tuple(key.name for key in keys)
    for label, schema, _ in layouts:
        if with_rows:
            column_names.check_required(label, {*schema.names, *folder_keys}, required)
        column_names.check_unique(label, schema.names, unread)
        if guard:
            column_names.check_spellings(label, schema.names, protected, dropped)

    fields = unify_fields(layouts, unread)
    stored = {field.name for field in fields}
    column_names.check_count(store.label(), len(fields))
    column_names.check_required(layouts[0].label, {*stored, *folder_keys}, required)
    anywhere = {name for layout in _layouts(store, files) for name in layout.schema.names}
    column_names.check_present("--drop", dropped, anywhere | all_keys)
    partitions = [key for key in keys if key.name not in stored]
    schema = pa.schema([*fields, *partitions], shared_metadata(layouts, fields) or None)
    _check_half_stored(store, with_rows, schema, stored.intersection(folder_keys) - unread)

    reader = Reader(
        store,
        schema,
        partition_keys=tuple(key.name for key in partitions),
        folder_keys=folder_keys,
        pandas_index=pandas_metadata.stored_index(layout.schema for layout in layouts),
        int96=frozenset[str]().union(*(info.int96 for _, info in deciding)),
        timestamps=frozenset[str]().union(*(info.timestamps for _, info in deciding)),
        parquet_types={name: kind for info in infos for name, kind in info.parquet_types.items()},
        notes=notes_of(layouts),
        least_budget=max(_least_budget(store, info, unread) for info in infos),
        dropped=tuple(dropped),
        stored_schemas=tuple(
            dict.fromkeys(info.stored_schema for _, info in with_rows if info.stored_schema)
        ),
        dropped_budgets=_unusual_budgets(store, infos, unread),
    )
    source_files = tuple(
        SourceFile(entry.name, entry.size, info.group_rows, info.row_bytes, info.page_sizes)
        for entry, info in files
    )
    warnings = list(listing.warnings)
    if with_rows:
        expected = [name for name in schema.names if name not in unread and name not in folder_keys]
        warnings += absence_warnings(layouts, expected)
    return Source(reader, source_files, warnings, layouts)


def read_footers(listing: Listing, int96_unit: str) -> list[FileInfo]:
    """Files that have the same schema share one copy of it."""
    schemas: dict[bytes, pa.Schema] = {}
    stored: dict[StoredSchema | None, StoredSchema | None] = {}

    def read(entry: Entry) -> FileInfo:
        info = read_footer(listing.store, entry, int96_unit)
        info = replace(
            info, stored_schema=stored.setdefault(info.stored_schema, info.stored_schema)
        )
        schema = info.schema
        if len(listing.entries) > 1:
            schema = pandas_metadata.without_row_range(schema)
        return replace(info, schema=schemas.setdefault(schema.serialize().to_pybytes(), schema))

    return listing.store.each_file(read, listing.entries)


def _layouts(store: Store, files: Sequence[tuple[Entry, FileInfo]]) -> list[Layout]:
    """One layout per schema. A column is blank in it only if it is so in all of its files."""
    found: dict[int, Layout] = {}
    for entry, info in files:
        known = found.get(id(info.schema))
        if known is None:
            found[id(info.schema)] = Layout(store.label(entry.name), info.schema, info.blank)
        elif not known.blank <= info.blank:
            found[id(info.schema)] = Layout(
                store.label(entry.name), info.schema, known.blank & info.blank
            )
    return list(found.values())


def _check_folder_keys(
    listing: Listing, protected: Sequence[str], dropped: Sequence[str], guard: bool
) -> set[str]:
    keys = {key for entry in listing.entries for key, _ in partition_of(entry.name)}
    column_names.check_folder_keys(listing.store.label(), keys, protected)
    if guard:
        column_names.check_spellings(listing.store.label(), sorted(keys), protected, dropped)
    return keys


def _check_half_stored(
    store: Store, files: Sequence[tuple[Entry, FileInfo]], schema: pa.Schema, keys: Collection[str]
) -> None:
    """A key that only some files store is taken from the folder in the others, so it must fit."""
    for entry, info in files:
        for key, value in partition_of(entry.name):
            if key in keys and info.schema.get_field_index(key) < 0:
                kind = schema.field(key).type
                try:
                    scalar(value, kind)
                except (pa.ArrowException, ValueError, OverflowError):
                    raise InputError(
                        f"Other files store {key!r} as {kind}, which the folder name of "
                        f"{store.label(entry.name)} is not. Store it in all files or in none."
                    ) from None


def _least_budget(store: Store, info: FileInfo, unread: Collection[str]) -> int:
    held = max((size for name, size in info.held_bytes.items() if name not in unread), default=0)
    return least_budget(info.footer_bytes, held, store.is_local)


def _unusual_budgets(store: Store, infos: Sequence[FileInfo], names: set[str]) -> dict[str, int]:
    """The least budget for each of these columns that has unusually large pages."""
    unusual = names.intersection(name for info in infos for name in info.held_bytes)
    return {
        name: max(
            least_budget(info.footer_bytes, info.held_bytes.get(name, 0), store.is_local)
            for info in infos
        )
        for name in sorted(unusual)
    }
