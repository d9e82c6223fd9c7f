"""Joins columns that were read one band after another, through an anonymous temporary file."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO

import pyarrow as pa

from microagg_dist.storage.stores.local import disk_errors

Batches = Iterator[pa.RecordBatch]


def join_bands(bands: Iterable[Batches], folder: str | None) -> Batches:
    """Drain each band in turn, then yield their columns side by side."""
    folder = folder or tempfile.gettempdir()
    with disk_errors("write a temporary file in", folder):
        spill = tempfile.TemporaryFile(dir=folder, buffering=256 << 10)  # noqa: SIM115
    try:
        spans = [_spill(band, spill, folder) for band in bands]
        source = pa.PythonFile(spill, mode="r")
        streams = [pa.ipc.open_stream(source.get_stream(*span)) for span in spans]
        yield from _side_by_side([iter(stream) for stream in streams])
    finally:
        with suppress(OSError):  # closing retries a write that failed
            spill.close()


def _spill(band: Batches, spill: IO[bytes], folder: str) -> tuple[int, int]:
    """Append the band. Only the writes are guarded: a fault in reading is the input's."""
    start, writer = spill.tell(), None
    for batch in band:
        with disk_errors("write a temporary file in", folder):
            writer = writer or pa.ipc.new_stream(spill, batch.schema.remove_metadata())
            writer.write_batch(batch)
    with disk_errors("write a temporary file in", folder):
        if writer:
            writer.close()
        spill.flush()
    return start, spill.tell() - start


def _side_by_side(streams: list[Batches]) -> Batches:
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
