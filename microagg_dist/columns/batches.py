"""Joins streams of record batches, end to end or side by side."""

from collections.abc import Iterable, Iterator
from itertools import chain

import pyarrow as pa

Batches = Iterator[pa.RecordBatch]
_ARRAY_BYTES = 512  # what an array costs beside its values, which counts when batches are tiny


def without_columns(rows: int) -> pa.RecordBatch:
    return pa.RecordBatch.from_struct_array(pa.Array.from_buffers(pa.struct([]), rows, [None]))


def tables_of(batches: Iterable[pa.RecordBatch], budget: int, rows: float) -> Iterator[pa.Table]:
    """The batches joined into tables of at most `budget` bytes and `rows` rows.

    A batch that is larger by itself becomes a table of its own.
    """
    held: list[pa.RecordBatch] = []
    size = count = 0
    for batch in batches:
        added = batch.nbytes + _ARRAY_BYTES * batch.num_columns
        if count and (size + added > budget or count + batch.num_rows > rows):
            yield pa.Table.from_batches(held)
            held = []
            size = 0
            count = 0
        held.append(batch)
        size = size + added
        count = count + batch.num_rows
        if count and (size >= budget or count >= rows):
            yield pa.Table.from_batches(held)
            held = []
            size = 0
            count = 0
    if count:
        yield pa.Table.from_batches(held)


def side_by_side(streams: list[Batches]) -> Batches:
    """Batches with the columns of all the streams, which hold the same rows."""
    heads = [next(stream, None) for stream in streams]
    schema = pa.schema(chain.from_iterable(head.schema for head in heads if head is not None))
    while len(ready := [head for head in heads if head is not None]) == len(streams):
        rows = min(head.num_rows for head in ready)
        parts = (head if head.num_rows == rows else head.slice(0, rows) for head in ready)
        yield pa.RecordBatch.from_arrays([x for part in parts for x in part.columns], schema=schema)
        heads = [head.slice(rows) if head.num_rows > rows else None for head in ready]
        del ready
        for index, stream in enumerate(streams):
            if heads[index] is None:
                heads[index] = next(stream, None)
