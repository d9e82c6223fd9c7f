"""Chooses the unit in which INT96 timestamps are read.

They span more than 64 bits: in nanoseconds 9999-12-31 wraps around, and in microseconds the
last three digits go. Only the data can say which does no harm.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import with_children
from microagg_dist.errors import InputError
from microagg_dist.parquet.file import ParquetFile, open_parquet
from microagg_dist.parquet.memory import group_chunks
from microagg_dist.readers.interface import RunTasks
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.parquet.footers import FileInfo, int96_leaves
from microagg_dist.storage.store import Store

_BATCH_ROWS = 1 << 15
_BUFFER_BYTES = 4 << 20


class Misfits(NamedTuple):
    """The INT96 columns of one file that a unit cannot hold."""

    far: list[str]  # beyond the range of nanoseconds
    fine: list[str]  # with digits that microseconds lack


def choose_unit(
    listing: Listing, infos: Sequence[FileInfo], unread: Collection[str], run_tasks: RunTasks | None
) -> tuple[str, frozenset[str]]:
    """Nanoseconds if all values fit, else microseconds if that is exact, else InputError.

    With the unit come the columns that microseconds cannot hold.
    """
    tasks = [
        (listing.store, entry.name, entry.size, names)
        for entry, info in zip(listing.entries, infos, strict=True)
        if any(info.group_rows) and (names := sorted(info.int96.difference(unread)))
    ]
    if not tasks:
        return "ns", frozenset()
    results: list[Misfits] = (run_tasks or _run_inline)(profile_int96, list(tasks))
    far = []
    fine = []
    for (store, file, _, _), misfits in zip(tasks, results, strict=True):
        far += [f"column {name!r} of {store.label(file)}" for name in misfits.far]
        fine += [f"column {name!r} of {store.label(file)}" for name in misfits.fine]
    if far and fine:
        raise InputError(
            f"The INT96 timestamps fit no one unit: {far[0]} goes beyond the years 1677 to 2262, "
            f"and {fine[0]} has nanoseconds. Write them as microseconds, or use --drop."
        )
    if fine:
        return "ns", frozenset(name for misfits in results for name in misfits.fine)
    return "us" if far or _coarser_elsewhere(infos) else "ns", frozenset()


def in_utc(field: pa.Field) -> pa.Field:
    """The field with its timestamps as microseconds in UTC, which Spark takes as it does INT96."""
    if pa.types.is_timestamp(field.type):
        return field.with_type(pa.timestamp("us", "UTC"))
    return field.with_type(with_children(field.type, in_utc))


def profile_int96(store: Store, name: str, size: int, columns: list[str]) -> Misfits:
    misfits = Misfits([], [])
    with open_parquet(store, name, size, whole_below=_BUFFER_BYTES) as file:
        for column in columns:
            found = [_profile_leaf(file, leaf) for leaf in int96_leaves(file, column)]
            if any(is_far for is_far, _ in found):
                misfits.far.append(column)
            if any(is_fine for _, is_fine in found):
                misfits.fine.append(column)
    return misfits


def _profile_leaf(file: ParquetFile, leaf: int) -> tuple[bool, bool]:
    chunks = [
        chunk
        for group in range(file.metadata.num_row_groups)
        for chunk in group_chunks(file, group, [leaf])
    ]
    file.ranges.expect((chunk.span for chunk in chunks), 2 * _BUFFER_BYTES)
    groups = [chunk.group for chunk in chunks]
    readers = [file.reader(_BUFFER_BYTES, coerce_int96_timestamp_unit=x) for x in ("ns", "us")]
    streams = [reader.iter_batches(_BATCH_ROWS, groups, [leaf], False) for reader in readers]
    is_far = is_fine = False
    for pair in zip(*streams, strict=True):
        nanos, micros = (_ticks(batch.column(0)) for batch in pair)
        is_far |= bool((nanos // 1000 != micros).any())
        is_fine |= bool((nanos != micros * 1000).any())  # both sides wrap around alike
    return is_far, is_fine


def _ticks(array: pa.Array) -> NDArray[np.int64]:
    while array.type.num_fields:
        array = array.field(0) if pa.types.is_struct(array.type) else array.values
    array = array.drop_null() if array.null_count else array
    if not len(array):
        return np.empty(0, np.int64)
    return np.frombuffer(array.buffers()[1], np.int64, len(array), array.offset * 8)


def _coarser_elsewhere(infos: Sequence[FileInfo]) -> bool:
    """Whether other files hold these columns in a unit whose range nanoseconds would cut."""
    names = frozenset[str]().union(*(info.int96 for info in infos))
    return any(
        getattr(info.schema.field(index).type, "unit", "ns") != "ns"
        for info in infos
        for name in names - info.int96
        for index in info.schema.get_all_field_indices(name)
    )


def _run_inline(function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> list[Any]:
    return [function(*arguments) for arguments in tasks]
