"""The write stage: each input partition, with released values in place of the originals."""

import functools
import itertools
import math
import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec
import pyarrow as pa

from microagg_dist.columns.batches import Batches, tables_of
from microagg_dist.columns.metadata import lost_type_warnings
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.released import (
    ReleasedPart,
    Shuffled,
    open_streams,
)
from microagg_dist.engine.solve import Solution, with_sums
from microagg_dist.engine.stages.measure import PartSums
from microagg_dist.errors import InputChangedError, InputError
from microagg_dist.notices import Notice
from microagg_dist.parquet.copying.footers import restore_types
from microagg_dist.parquet.writing import Encoder
from microagg_dist.readers.lakehouse.snapshot import CURRENT, TableVersion
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.table import RowGroups
from microagg_dist.release import folders
from microagg_dist.release.assembly import CopyingWriter, EncodedPieces
from microagg_dist.release.copied_columns import ReleaseColumns, release_columns
from microagg_dist.release.files import PartWriter
from microagg_dist.release.naming import release_names, stem
from microagg_dist.release.record import Footer, ReleaseRecord, content_digest
from microagg_dist.release.rows import needed_originals, release_row_groups
from microagg_dist.release.schema import covering_columns, release_schema
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.checksums import Written, as_found
from microagg_dist.storage.store import Store


class Target(NamedTuple):
    staging: Store
    schema: pa.Schema  # with the columns of --partition-by
    record: ReleaseRecord
    compression: str | None
    spare_bytes: int  # that a task has besides its buffers, if it holds no sorted values


class Staged(NamedTuple):
    files: dict[str, int]  # the size of each, by its name
    copied_bytes: int
    encoded_bytes: int
    notices: list[Notice]
    solutions: list[Solution]  # with the sums that were still to be measured
    record: ReleaseRecord  # as the files have it


class _Saved(NamedTuple):
    files: list[Written]
    copied_bytes: int
    sums: PartSums


class _Files(NamedTuple):
    saved: list[_Saved]
    sums: list[PartSums]  # for each input partition
    record: ReleaseRecord


class _Sent(NamedTuple):
    scattered: list[folders.Scattered]
    sums: PartSums


_Tasks = Sequence[tuple[InputPartition, list[ReleasedPart]]]


def write(job: PlannedJob, solutions: Sequence[Solution], target: Target) -> Staged:
    """Write the release's files where they wait to be published."""
    runner = job.runner
    partitions = job.partitions
    record = target.record
    in_folders = record.partition_by if job.rows else ()  # without rows, no folder can carry a key
    fields = [field for field in target.schema if field.name not in in_folders]
    changed = {*(rule.name for rule in record.columns), *dict(record.totals)}
    columns = release_columns(
        pa.schema(fields, target.schema.metadata), partitions, changed, copy=not in_folders
    )
    by_column = [one.released for one in solutions]
    tasks = [(part, shares) for part, *shares in zip(partitions, *by_column, strict=True)]
    earlier = [(target.staging, entry.name) for entry in target.staging.entries()]
    is_staged = set(runner.run("resume", as_found, earlier)).issuperset
    write_files = _write_in_folders if in_folders else _write_in_order
    saved, sums, record = write_files(job, tasks, target, columns, lambda one: is_staged(one.files))
    sizes = {file.name: file.size for one in saved for file in one.files}
    copied = sum(one.copied_bytes for one in saved)
    decoded = set(columns.schema.names) - columns.copied - columns.restored - changed
    notices = lost_type_warnings(partitions[0].reader.parquet_types, decoded)
    measured = with_sums(solutions, sums)
    encoded = sum(sizes.values()) - copied
    return Staged(sizes, copied, encoded, notices, measured, record)


def _write_in_order(
    job: PlannedJob,
    tasks: _Tasks,
    target: Target,
    columns: ReleaseColumns,
    still_good: Callable[[_Saved], bool],
) -> _Files:
    """Each input partition becomes files of its own."""
    sources = [groups.name for part in job.partitions for groups in part.row_groups]
    names = iter(release_names(sources, (*target.record.dropped, *target.schema.names)))
    pieces = _encode_long_row_groups(job, tasks, target, columns)
    arguments = [
        (part, shares, target, columns, [next(names) for _ in part.row_groups], pieces[part.index])
        for part, shares in tasks
    ]
    saved = job.runner.map("write", "write", _write_partition, arguments, still_good)
    return _Files(saved, [one.sums for one in saved], target.record)


def _encode_long_row_groups(
    job: PlannedJob,
    tasks: _Tasks,
    target: Target,
    columns: ReleaseColumns,
) -> dict[int, list[tuple[str, int]]]:
    """Share out the encoding of a row group that would keep the other threads waiting.

    Returns, by partition, the files in the work folder that hold the pieces of its new columns.
    """
    threads = job.plan.threads * job.plan.processes
    schema = columns.encoded
    calls = []
    for part, shares in tasks if columns.copied else ():
        # A partition of several chunks has just one row group with rows.
        is_long = len(part.chunks) > 1 and part.rows * threads > job.rows
        is_in_pieces = part.rows * 8 * len(schema) > part.io_bytes // 2
        if is_long and is_in_pieces and not needed_originals(shares, schema, target.record):
            for place, (start, stop) in enumerate(itertools.pairwise(part.chunk_bounds)):
                chunk = replace(
                    part, first_chunk=part.chunks[place], chunk_bounds=(0, stop - start)
                )
                calls.append((chunk, [_of_chunk(one, place) for one in shares], target, schema))
    pieces = defaultdict(list)
    for call, file in zip(
        calls, job.runner.map("write", "piece", _encode_piece, calls), strict=True
    ):
        pieces[call[0].index].append(file)
    return pieces


def _of_chunk(share: ReleasedPart, place: int) -> ReleasedPart:
    if not isinstance(share.values, Shuffled):
        raise AssertionError("values that are looked up need their originals")
    return share._replace(values=share.values.of_chunk(place))


def _encode_piece(
    work: Scratch,
    chunk: InputPartition,
    shares: list[ReleasedPart],
    target: Target,
    schema: pa.Schema,
) -> tuple[str, int]:
    streams = open_streams(work, chunk, shares)
    groups = replace(chunk.row_groups[0], rows=chunk.rows)  # nothing is read from it
    batches = release_row_groups(chunk, groups, streams, [], schema, target.record)
    name = f"piece.{chunk.first_chunk}"
    with work.writing(name) as path, pa.OSFile(path, "wb") as sink:
        tables = tables_of(batches, chunk.io_bytes // 2, math.inf)
        Encoder(schema, target.compression or "snappy").write(sink, tables, dictionaries=False)
    return name, work.written[-1].size


def _write_partition(
    work: Scratch,
    part: InputPartition,
    shares: list[ReleasedPart],
    target: Target,
    columns: ReleaseColumns,
    names: list[str],
    pieces: list[tuple[str, int]],
) -> _Saved:
    streams = open_streams(work, part, shares)
    part.expect_files()
    compression = target.compression or "snappy"
    writer = PartWriter(target.staging, columns.schema, compression, part.io_bytes)
    spare = target.spare_bytes if all(share.is_looked_up for share in shares) else 0
    room = part.io_bytes // 2 + spare * 2 // 3
    reading = part.with_more_room(min(spare // 3, part.io_bytes))
    copier = CopyingWriter(part, columns, target.compression, room) if columns.copied else None

    def batches(groups: RowGroups) -> Batches:
        schema = copier.encoded if copier else target.schema
        wanted = needed_originals(shares, schema, target.record)
        return release_row_groups(reading, groups, streams, wanted, schema, target.record)

    def footer_of(rows: int, last: bool) -> Footer:
        return Footer(
            release=target.record,
            slice=part.index,
            slice_start=part.start,
            slice_rows=part.rows,
            part=len(writer.written),
            part_rows=rows,
            last_part=last,
        )

    if target.record.partition_by:  # and there are no rows
        name = f"{stem(part.row_groups[0].name)}.parquet"
        _encode(writer, columns, name, iter(()), footer_of(0, True))
    else:
        for number, (groups, name) in enumerate(zip(part.row_groups, names, strict=True), 1):
            footer = footer_of(groups.rows, number == len(names))
            if copier:
                new = EncodedPieces(work.store, pieces) if pieces else batches(groups)
                with writer.writing(name) as file:
                    copier.write(file, groups, new, writer.schema_with(footer))
            else:
                _encode(writer, columns, name, batches(groups), footer)
    work.flushes.append(writer.flush)
    sums = [stream.sums for stream in streams]
    return _Saved(writer.written, copier.copied_bytes if copier else 0, sums)


def _encode(
    writer: PartWriter, columns: ReleaseColumns, name: str, content: Batches, footer: Footer
) -> None:
    own = columns._replace(schema=writer.schema_with(footer))
    amend = functools.partial(restore_types, columns=own) if columns.restored else None
    writer.write(name, content, footer, amend)


def _write_in_folders(
    job: PlannedJob,
    tasks: _Tasks,
    target: Target,
    columns: ReleaseColumns,
    still_good: Callable[[_Saved], bool],
) -> _Files:
    """Count each folder's rows, shuffle the released rows to their folders, and write those."""
    runner = job.runner
    io_bytes = job.plan.io_bytes
    counts = runner.map("write", "folders", _count_folders, [(part, target) for part, _ in tasks])
    decoded = sum(one.rows * one.row_bytes for part in job.partitions for one in part.row_groups)
    row_bytes = math.ceil(decoded / job.rows)
    threads = job.plan.threads * job.plan.processes
    slices = folders.plan_slices(counts, row_bytes, len(target.schema), io_bytes, threads)
    arguments = [
        (part, shares, target, folders.slices_with(slices, part.start, part.rows))
        for part, shares in tasks
    ]
    sent = runner.map("write", "scatter", _scatter_partition, arguments)
    scattered = folders.by_slice([one.scattered for one in sent])
    record = msgspec.structs.replace(target.record, slices=len(slices))
    source_at = {part.start: _first_source(part) for part in job.partitions}
    calls = []
    for number, own in enumerate(slices):
        buckets = folders.buckets_of_slice(own, scattered[own.start])
        if buckets is None:
            raise InputChangedError("The input changed during the run. Run the command again.")
        name = f"{own.start:0{len(str(record.rows))}d}-{stem(source_at[own.start])}.parquet"
        slice_rows = own.stop - own.start
        for bucket in buckets:
            files = {
                own.folders[part] + name: Footer(
                    release=record,
                    slice=number,
                    slice_start=own.start,
                    slice_rows=slice_rows,
                    part=part,
                    part_rows=rows,
                    last_part=part == len(own.folders) - 1,
                )
                for part, rows in enumerate(bucket.rows, bucket.first)
            }
            calls.append((bucket, files, target, columns, io_bytes))
    saved = runner.map("write", "write", _write_bucket, calls, still_good)
    return _Files(saved, [one.sums for one in sent], record)


def _first_source(part: InputPartition) -> str:
    return next(groups.name for groups in part.row_groups if groups.rows)


def _count_folders(work: Scratch, part: InputPartition, target: Target) -> dict[str, int]:
    keys = target.record.partition_by
    schema = pa.schema(map(target.schema.field, keys))
    batches = (
        pa.RecordBatch.from_arrays(batch.columns, schema=schema) for _, batch in part.labelled(keys)
    )
    return folders.count_folders(batches, keys, part.io_bytes)


def _scatter_partition(
    work: Scratch,
    part: InputPartition,
    shares: list[ReleasedPart],
    target: Target,
    slices: list[folders.Slice],
) -> _Sent:
    streams = open_streams(work, part, shares)
    part.expect_files()
    record = target.record
    wanted = needed_originals(shares, target.schema, record)
    batches = itertools.chain.from_iterable(
        release_row_groups(part, groups, streams, wanted, target.schema, record)
        for groups in part.row_groups
    )
    keys = record.partition_by
    scattered = folders.scatter_rows(work, batches, part.start, slices, keys, part.io_bytes)
    return _Sent(scattered, [stream.sums for stream in streams])


def _write_bucket(
    work: Scratch,
    bucket: folders.Folders,
    files: dict[str, Footer],
    target: Target,
    columns: ReleaseColumns,
    io_bytes: int,
) -> _Saved:
    writer = PartWriter(target.staging, columns.schema, target.compression or "snappy", io_bytes)
    places = list(map(target.schema.get_field_index, columns.schema.names))
    contents = folders.read_folders(work, bucket, places, columns.schema, io_bytes)
    for (name, footer), content in zip(files.items(), contents, strict=True):
        _encode(writer, columns, name, content, footer)
    work.flushes.append(writer.flush)
    return _Saved(writer.written, 0, [])


def target_of(
    job: PlannedJob, settings: Settings, listing: Listing, staging: Store, dropped: Sequence[str]
) -> tuple[Target, list[Notice]]:
    for name in settings.partition_by:
        if name in dropped:
            raise InputError(
                f"--partition-by {name!r} names a pandas index that repeats a protected column, so "
                "the folders' names would be original values. Partition by another column."
            )
    dropped = (*dropped, *covering_columns(job, dropped))
    for name in sorted(settings.where.keys() & dropped):
        raise InputError(
            f"--where names {name!r}, which is left out because it repeats a secret column, but "
            "the release would record its value. Filter by another column."
        )
    salt = job.runner.remember("salt", secrets.token_hex(16), str)
    version = CURRENT
    if listing.snapshot:  # the files of an earlier try name the version that it found
        version = job.runner.remember("table-version", listing.snapshot.version, TableVersion)
    # The rules as applied also keep the missing codes that the input declares.
    applied = {rule.name: rule for grouping in job.groupings for rule in grouping.rules}
    record = ReleaseRecord(
        salt=salt,
        digest=content_digest(salt, settings, listing.entries),
        rows=job.rows,
        slices=len(job.partitions),
        columns=tuple(applied[rule.name] for rule in settings.rules),
        joint=settings.joint,
        partition_by=settings.partition_by,
        dropped=tuple(dropped),
        input_format=listing.format,
        csv=settings.csv,
        totals=tuple(settings.totals.items()),
        sheet=settings.sheet,
        where=tuple(settings.where.items()),
        table_version=version.number,
        table_schema=version.schema_id,
        pass_through=settings.listed_columns,
        series=settings.own_series,
        keeps_compression=settings.compression is None,
    )
    schema, notices = release_schema(job, settings, record)
    return Target(staging, schema, record, settings.compression, job.plan.cell_bytes // 2), notices
