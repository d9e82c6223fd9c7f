"""The same stages for a table that fits in memory: one chunk, no threads, and arrays for files."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Array, Ints
from microagg_dist.engine.partitions import Labelled, Partition
from microagg_dist.engine.plan import MB, Plan
from microagg_dist.engine.released import ReleasedStream
from microagg_dist.engine.solve import Solver
from microagg_dist.engine.sorted_way import find_groups, sort_groupings
from microagg_dist.errors import InputError
from microagg_dist.runtime.scratch import Shard
from microagg_dist.solver import groups, shuffle
from microagg_dist.solver.sort import MAX_ROWS

Result = TypeVar("Result")
_CELL_BYTES = 500 * MB


def released_columns(batch: pa.RecordBatch, grouping: Grouping) -> list[pa.Array]:
    """The grouping's columns as `run` would write them."""
    runner, plan, table = _one_chunk(batch, grouping)
    [solution] = Solver(runner, plan, [table]).solve(
        [(grouping, grouping.rule)], measured=False, last_use=True
    )
    if not table.rows:
        return [pa.nulls(0, codec.released_type) for codec in grouping.codecs]
    [part] = solution.released
    stream = ReleasedStream(runner.work, table, part._replace(scalings=None))
    return list(stream.release(batch).values())


def group_numbers(batch: pa.RecordBatch, grouping: Grouping) -> Ints:
    """Each row's group, or -1 if it joins none."""
    runner, plan, table = _one_chunk(batch, grouping)
    [records] = sort_groupings(runner, plan, [table], [grouping])
    work = runner.work
    rows = len(records.column.rows)
    if not rows or records.column.orders is None:
        return np.full(table.rows, -1)
    grouped, _ = find_groups(runner, grouping.key, plan, records, grouping.rule)
    order = records.column.orders.read(work, 0, rows)
    numbers = groups.number_groups(grouped.cuts(work, 0, rows), order)
    if rows == table.rows:
        return numbers
    everywhere = np.full(table.rows, -1)
    everywhere[work.load(f"{records.shards.splitting.ids}.0", shuffle.id_type(1)) == 0] = numbers
    return everywhere


def _one_chunk(batch: pa.RecordBatch, grouping: Grouping) -> tuple["_PlainCalls", Plan, Partition]:
    rows = batch.num_rows
    if rows > MAX_ROWS:
        raise InputError(f"At most {MAX_ROWS:,} values can be grouped in memory. Use run().")
    if any(codec.loses_digits(batch[codec.name]) for codec in grouping.codecs):
        warnings.warn("Values beyond 2^53 are computed in float64.", stacklevel=5)
    plan = Plan(chunk_rows=max(rows, 1), threads=1, processes=1, io_bytes=0, memory=0)
    plan = plan._replace(cell_bytes=_CELL_BYTES)
    return _PlainCalls(), plan, _Table(0, 0, 0, (0, rows) if rows else (0,), batch)


@dataclass(frozen=True)
class _Table(Partition):
    batch: pa.RecordBatch

    def labelled(self, columns: Sequence[str]) -> Iterator[Labelled]:
        yield "", self.batch


class _HeldArrays:
    """Holds what tasks put, without a copy. So no task may change an array after it."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def put(self, name: str, array: Array) -> None:
        self.arrays[name] = np.ascontiguousarray(array).reshape(-1)

    @contextmanager
    def appending(self, name: str) -> Iterator[Callable[[Array], None]]:
        parts: list[Array] = []
        yield parts.append
        self.put(name, np.concatenate(parts))

    def load(self, name: str, dtype: DTypeLike) -> Array:
        return self.arrays[name].view(dtype).copy()

    def gather(self, shards: Sequence[Shard], dtype: DTypeLike, *shape: int) -> Array:
        parts = [
            self.arrays[name].view(dtype).reshape(-1, *shape)[start : start + rows]
            for name, start, rows in shards
            if rows
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((0, *shape), dtype), *parts])


class _PlainCalls:
    """Calls each task in the caller's thread."""

    def __init__(self) -> None:
        self.work = _HeldArrays()

    def run(
        self, stage: str, function: Callable[..., Result], arguments: Iterable[Sequence[Any]]
    ) -> list[Result]:
        return [function(*own) for own in arguments]

    def map(
        self,
        stage: str,
        key: str,
        function: Callable[..., Result],
        arguments: Iterable[Sequence[Any]],
        *,
        frees: Mapping[int, Sequence[str]] | None = None,
    ) -> list[Result]:
        results = [function(self.work, *own) for own in arguments]
        for names in (frees or {}).values():
            for name in names:
                self.work.arrays.pop(name, None)
        return results

    def delete_all(self, stage: str, starts: tuple[str, ...]) -> None:
        for name in [name for name in self.work.arrays if name.startswith(starts)]:
            del self.work.arrays[name]
