"""The shuffle stage of an export: all rows in a random order, out of core.

Each row is sent to a random bucket, and each bucket, which fits in memory, is put in a random
order. That makes all orders equally likely. The randomness is SHAKE-256 of a secret that is never
stored. So a task that runs twice writes the same file, but nobody can repeat the shuffle.
"""

import hashlib
import math
import secrets
from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import take
from microagg_dist.columns.batches import tables_of
from microagg_dist.columns.labels import Code, labels_of, with_labels
from microagg_dist.columns.metadata import compact
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.errors import RunError
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Shard
from microagg_dist.runtime.shuffle import Bucket, Shuffle, buckets_of, by_bucket
from microagg_dist.storage.store import Store

_ROW_COPIES = 4  # the shards, their join, the rows in their new order, and those of the last bucket
_ORDER_BYTES = 40  # for each row: its random number, its bucket, and the order
_SHARD_BYTES = 24  # to know where one shard lies
_LEAST_ROOM = 16 * 10**6
_FILL = 0.8  # of a chunk, which a bucket has on average

Scattered = tuple[str, NDArray[np.int64]]  # a file, and the bytes that it has for each bucket


class Size(NamedTuple):
    """Of the table that is shuffled. A chunk goes by its bytes, as a row can be very long."""

    rows: int
    row_bytes: int

    def room_for(self, rows: int) -> int:
        return min(rows, self.rows) * (_ROW_COPIES * self.row_bytes + _ORDER_BYTES)

    def rows_within(self, room: int) -> int:
        return max(room // max(self.room_for(1), 1), 1)

    @property
    def least_room(self) -> int:
        """For a chunk. With less, the list of the shards would be larger than the chunk is."""
        whole = self.room_for(self.rows)
        balanced = math.ceil((_SHARD_BYTES * (whole / _FILL) ** 2) ** (1 / 3))
        return min(max(balanced, _LEAST_ROOM, self.room_for(1)), whole)


def with_sorted_labels(schema: pa.Schema) -> pa.Schema:
    """A file can list its labelled codes in the order in which its rows first had them."""

    def place(code: Code) -> tuple[bool, Code]:
        return isinstance(code, str), code

    def sort(field: pa.Field) -> pa.Field:
        labels = labels_of(field)
        if not labels.values:
            return field
        values = sorted(labels.values, key=lambda pair: place(pair[0]))
        return with_labels(field, msgspec.structs.replace(labels, values=tuple(values)))

    return pa.schema(map(sort, schema), schema.metadata)


def shuffled(
    runner: Runner, partitions: list[InputPartition], chunk_rows: int, row_bytes: int
) -> Iterator[pa.RecordBatch]:
    """The tasks run at once. The buckets are then read one by one, as the rows are asked for."""
    rows = sum(partition.rows for partition in partitions)
    buckets = 1 if rows <= chunk_rows else math.ceil(rows / (chunk_rows * _FILL))
    secret = secrets.token_bytes(32)
    size = chunk_rows * row_bytes
    calls = [(runner.store, one, secret, buckets, chunk_rows, size) for one in partitions]
    files = [file for own in runner.run("shuffle", _scatter, calls) for file in own]
    sizes = np.array([own for _, own in files], np.int64).reshape(-1, buckets)
    sent = Shuffle([name for name, _ in files], sizes)
    return (
        batch
        for index, bucket in enumerate(sent.buckets())
        for batch in _gather(runner.store, bucket, secret, index)
    )


def _random(secret: bytes, purpose: str, count: int) -> NDArray[np.uint64]:
    return np.frombuffer(hashlib.shake_256(secret + purpose.encode()).digest(8 * count), np.uint64)


def _scatter(
    work: Store, partition: InputPartition, secret: bytes, buckets: int, rows: int, size: int
) -> list[Scattered]:
    files = []
    batches = (batch for _, batch in partition.labelled(partition.reader.schema.names))
    for number, table in enumerate(tables_of(batches, size, rows)):
        name = f"shuffle/{partition.index}.{number}"
        ids = buckets_of(_random(secret, name, table.num_rows), buckets)
        order, counts = by_bucket(ids, buckets)
        columns = [take(column, order) for column in table.columns]
        # Labels can be long, and each shard would repeat them.
        schema = pa.schema(field.remove_metadata() for field in table.schema)
        fields = list(table.schema)
        del table
        offsets = [0]
        with work.writing(name) as path, pa.OSFile(path, "wb") as file:
            for start, count in zip(np.cumsum(counts) - counts, counts, strict=True):
                if count:
                    shard = [
                        compact(column.slice(start, count), field)
                        for column, field in zip(columns, fields, strict=True)
                    ]
                    with pa.ipc.new_stream(file, schema) as writer:
                        writer.write_table(pa.Table.from_arrays(shard, schema=schema))
                offsets.append(file.tell())
        files.append((name, np.diff(offsets)))
        del columns
    return files


def _gather(work: Store, bucket: Bucket, secret: bytes, index: int) -> list[pa.RecordBatch]:
    def fetch(shard: Shard) -> pa.Table:
        name, offset, size = shard
        data = pa.allocate_buffer(size)
        work.read_into(name, offset, memoryview(data).cast("B"))
        try:
            return pa.ipc.open_stream(data).read_all()
        except (pa.ArrowException, OSError):
            raise RunError(f"{work.label(name)} is damaged. Run the command again.") from None

    shards = work.each(fetch, bucket.shards())
    if not shards:
        return []
    table = pa.concat_tables(shards)
    order = np.argsort(_random(secret, f"bucket {index}", table.num_rows))
    columns = [take(column, order) for column in table.columns]
    return list(pa.Table.from_arrays(columns, schema=table.schema).to_batches())
