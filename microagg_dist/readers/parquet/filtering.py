"""`--where` on Parquet files. Those that match in all of their rows can be read in place."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.columns.metadata import as_int96
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.interface import Description, Part, Request
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.parquet.footers import FileInfo
from microagg_dist.readers.table import Reader, RowGroups, Source, SourceFile, read_footers
from microagg_dist.readers.where import RowFilter, no_match

_TASK_ROWS = 1 << 22


class Matches(NamedTuple):
    listing: Listing  # of the files in which some row matches
    counts: list[list[tuple[RowGroups, int]]]  # for each of them, the row groups with their matches
    in_all_rows: bool


def find_matches(request: Request, source: Source) -> Matches:
    """Reads the filter's columns only. Raises InputError if no row matches."""
    reader = source.reader
    row_filter = RowFilter.of(request.settings.where, reader.schema)
    budget = request.reading_budget(reader.least_budget)
    runs = [list(_runs(file)) for file in source.files]
    tasks = [(reader, groups, row_filter, budget) for own in runs for groups in own]
    results = iter(request.run_tasks(count_matches, tasks))
    entries = []
    counts = []
    for entry, own in zip(request.listing.entries, runs, strict=True):
        counted = [(groups, next(results)) for groups in own]
        if any(count for _, count in counted):
            entries.append(entry)
            counts.append(counted)
    if not entries:
        raise no_match(request.settings.where)
    in_all_rows = all(count == groups.rows for own in counts for groups, count in own)
    return Matches(replace(request.listing, entries=tuple(entries)), counts, in_all_rows)


def count_matches(reader: Reader, groups: RowGroups, row_filter: RowFilter, budget: int) -> int:
    batches = reader.read(groups, list(row_filter.values), budget)
    return sum(batch.num_rows for batch in row_filter.apply(batches))


def describe_matches(matches: Matches, source: Source, request: Request) -> Description:
    """The matching rows, each file's in its own types, so that they are unified as ever."""
    reader = replace(source.reader, as_stored=True)
    row_filter = RowFilter.of(request.settings.where, reader.schema)
    budget = request.reading_budget(max(reader.least_budget, *reader.dropped_budgets.values(), 0))
    infos = read_footers(matches.listing, reader.int96_unit)
    parts = []
    for file, (info, counts) in enumerate(zip(infos, matches.counts, strict=True)):
        schema = _spooled_schema(info)
        for groups, count in counts:
            if count:
                batches = partial(_matching, reader, groups, schema, row_filter, budget)
                parts.append(Part(file, schema, count, info.row_bytes, batches, is_filtered=True))
    return Description(parts, list(_lost_types(infos, reader.dropped)))


def _runs(file: SourceFile) -> Iterator[RowGroups]:
    first = 0
    rows = 0
    for group, group_rows in enumerate(file.group_rows, 1):
        rows += group_rows
        if rows >= _TASK_ROWS or group == len(file.group_rows):
            yield file.row_groups(first, group)
            first = group
            rows = 0


def _spooled_schema(info: FileInfo) -> pa.Schema:
    """A dropped column may occur twice, and is then read as nulls."""
    schema = info.schema
    fields = []
    for name in dict.fromkeys(schema.names):
        place = schema.get_field_index(name)
        field = schema.field(place) if place >= 0 else pa.field(name, pa.null())
        fields.append(as_int96(field) if name in info.int96 and not info.timestamps else field)
    return pa.schema(fields, schema.metadata)


def _matching(
    reader: Reader, groups: RowGroups, schema: pa.Schema, row_filter: RowFilter, budget: int
) -> Iterator[pa.RecordBatch]:
    for batch in row_filter.apply(reader.read(groups, schema.names, budget)):
        yield pa.RecordBatch.from_arrays(batch.columns, schema=schema)


def _lost_types(infos: Sequence[FileInfo], dropped: Sequence[str]) -> Iterator[Notice]:
    lost = {name: kind for info in infos for name, kind in info.parquet_types.items()}
    lost |= {name: "INT96" for info in infos if info.timestamps for name in sorted(info.int96)}
    for name, kind in lost.items():
        if name not in dropped:
            yield Notice(
                Kind.CHANGED_TYPE,
                f"Column {name!r} has Parquet's type {kind}, which is lost where --where picks "
                "rows out of a file. To keep it, give those rows files of their own.",
            )
