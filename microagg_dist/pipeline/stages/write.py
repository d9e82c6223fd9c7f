"""Stage 6: write each slice with released values in place of the originals."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.errors import RunError
from microagg_dist.pipeline.feed import Slice
from microagg_dist.pipeline.grouping import Grouping
from microagg_dist.pipeline.runner import Runner
from microagg_dist.pipeline.stages.split import Pieces, routes_file
from microagg_dist.pipeline.tape import Tape
from microagg_dist.solver import route
from microagg_dist.solver.compiled import Ints
from microagg_dist.storage.release.footer import Footer, ReleaseRecord
from microagg_dist.storage.release.naming import release_names, stem
from microagg_dist.storage.release.partitioning import partitions
from microagg_dist.storage.release.parts import PartWriter, tables_of
from microagg_dist.storage.source.table import Segment
from microagg_dist.storage.stores.store import Store
from microagg_dist.storage.work import Piece, Work


class Target(NamedTuple):
    staging: Store
    schema: pa.Schema  # with the columns of --partition-by
    record: ReleaseRecord
    compression: str


class Released(NamedTuple):
    pieces: Pieces
    tape: Tape
    complete: list[bool]  # by slice: every row has a released value, so no original is needed


class _Share(NamedTuple):
    """One slice's part of a `Released`: for each of its chunks, a piece of each range."""

    grouping: Grouping
    tape: Tape
    offsets: Ints
    counts: Ints
    complete: bool


def write(
    runner: Runner, slices: list[Slice], columns: Sequence[Released], target: Target
) -> dict[str, int]:
    """Stage the release. Returns the size of each file by its name."""
    sources = [segment.name for part in slices for segment in part.segments]
    names = iter(release_names(sources, target.record.dropped))
    offsets = [np.cumsum(column.pieces.counts, axis=0) - column.pieces.counts for column in columns]
    arguments = []
    for part in slices:
        chunks = slice(part.chunks.start, part.chunks.stop)
        shares = [
            _Share(
                pieces.grouping, tape, before[chunks], pieces.counts[chunks], complete[part.index]
            )
            for (pieces, tape, complete), before in zip(columns, offsets, strict=True)
        ]
        arguments.append((part, shares, target, [next(names) for _ in part.segments]))
    staged = {(entry.name, entry.size) for entry in target.staging.entries()}
    written = runner.map(
        "write", "write", _write_slice, arguments, lambda files: files.items() <= staged
    )
    return {name: size for files in written for name, size in files.items()}


def _write_slice(
    work: Work, part: Slice, shares: list[_Share], target: Target, names: list[str]
) -> dict[str, int]:
    streams = [_Stream(work, part, share) for share in shares]
    keys = target.record.partition_by
    in_folders = keys if part.rows else ()  # without rows, no folder can carry the keys
    fields = [field for field in target.schema if field.name not in in_folders]
    schema = pa.schema(fields, target.schema.metadata)
    writer = PartWriter(target.staging, schema, target.compression, part.io_bytes)

    def batches(segment: Segment) -> Iterator[pa.RecordBatch]:
        return _release_segment(part, segment, streams, target.schema)

    def save(name: str, content: Iterator[pa.RecordBatch], rows: int, last: bool) -> None:
        footer = Footer(
            release=target.record,
            slice=part.index,
            slice_start=part.start,
            slice_rows=part.rows,
            part=len(writer.sizes),
            part_rows=rows,
            last_part=last,
        )
        writer.write(name, content, footer)

    if not keys:
        for number, (segment, name) in enumerate(zip(part.segments, names, strict=True), 1):
            save(name, batches(segment), segment.rows, number == len(names))
    elif not part.rows:
        save(f"{stem(part.segments[0].name)}.parquet", iter(()), 0, True)
    else:
        everything = (batch for segment in part.segments for batch in batches(segment))
        done = 0
        for table in tables_of(everything, part.io_bytes // 2, math.inf):
            position = str(part.start + done).zfill(len(str(target.record.rows)))
            name = f"{position}-{stem(_source_at(part, done))}.parquet"
            for folder, rows in partitions(table, keys):
                done += rows.num_rows
                save(folder + name, iter(rows.to_batches()), rows.num_rows, done == part.rows)
    work.flushes.append(writer.flush)
    return writer.sizes


def _source_at(part: Slice, row: int) -> str:
    ends = np.cumsum([segment.rows for segment in part.segments])
    return part.segments[int(np.searchsorted(ends, row, "right"))].name


def _release_segment(
    part: Slice, segment: Segment, streams: list["_Stream"], schema: pa.Schema
) -> Iterator[pa.RecordBatch]:
    unread = {
        name for stream in streams if stream.share.complete for name in stream.share.grouping.names
    }
    wanted = [name for name in schema.names if name not in unread] or schema.names[:1]
    for whole in part.read(segment, wanted):
        # Released values are not counted in the reader's budget, so take a long batch in steps.
        step = max(part.io_bytes // (32 * len(schema)), 1)
        for start in range(0, whole.num_rows, step):
            batch = whole.slice(start, step)
            columns = dict(zip(batch.schema.names, batch.columns, strict=True))
            for stream in streams:
                columns |= stream.release(columns, batch.num_rows)
            yield pa.RecordBatch.from_arrays(
                [columns[name] for name in schema.names], schema=schema
            )


class _Stream:
    """One grouping's released values in the input's row order, loaded a chunk at a time."""

    def __init__(self, work: Work, part: Slice, share: _Share) -> None:
        self.share, self._work, self._part = share, work, part
        self._loaded = 0
        self._routes = np.empty(0, route.route_type(share.counts.shape[1]))

    def release(self, originals: dict[str, pa.Array], rows: int) -> dict[str, pa.Array]:
        values, alone = [], []
        while rows:
            if not len(self._routes):
                self._load()
            routes, self._routes = self._routes[:rows], self._routes[rows:]
            values.append(route.unsplit(self._pieces, routes, self._cursors))
            alone.append(routes == len(self._cursors))
            rows -= len(routes)
        released = values[0] if len(values) == 1 else np.concatenate(values)
        if self.share.complete and np.isnan(released).any():
            raise RunError("A row has no released value. Did the input change during the run?")
        return {
            codec.name: codec.restore(
                originals.get(codec.name), released[:, column], np.concatenate(alone)
            )
            for column, codec in enumerate(self.share.grouping.codecs)
        }

    def _load(self) -> None:
        grouping, tape, offsets, counts, _ = self.share
        chunk, bounds = self._loaded, self._part.chunk_bounds
        self._loaded += 1
        self._pieces = np.empty((0, 0))  # free the last chunk first
        pieces = map(
            Piece,
            map(tape.file, range(counts.shape[1])),
            offsets[chunk].tolist(),
            counts[chunk].tolist(),
        )
        self._pieces = self._work.gather(list(pieces), tape.dtype, *tape.shape)
        self._cursors = np.cumsum(counts[chunk]) - counts[chunk]
        routes = Piece(
            routes_file(grouping, self._part.chunks[chunk]), 0, bounds[chunk + 1] - bounds[chunk]
        )
        self._routes = self._work.gather([routes], self._routes.dtype)
