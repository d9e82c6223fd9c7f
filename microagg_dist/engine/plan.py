"""Plans chunks from the memory budget, with plain numbers and no I/O."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from microagg_dist.errors import InputError

MB = 10**6
BASE_BYTES = 340 * MB  # Python, Arrow, Dask and Numba, with the compiler at work
REMOTE_BYTES = 90 * MB  # a cloud client
REMOTE_THREAD_BYTES = 48 * MB  # its buffers
MAX_CHUNK_ROWS = 1 << 30
SORTED_SLACK = 1.15  # how much larger than a chunk a sorted partition can be
SAMPLE_PER_PARTITION = 1024  # keeps a sorted partition within that, by five sigma

_LEAST_IO = 8 * MB
_USUAL_IO = 32 * MB
_IO_COPIES = 3  # a batch being read, a row group being gathered, and the writer's buffers
_LEAST_CHUNK = 1 << 15
_SMALL_INPUT = 1 << 18  # below this, more tasks cost more than a second thread gains
_CACHED_CHUNK = 1 << 21  # above this, sorting leaves the processor's cache
_LOCAL_SHARD = 1 << 13  # rows that make one read worth its overhead
_REMOTE_SHARD = 1 << 18
_BATCH_TASKS = 6  # per thread, so that few threads wait at a batch's end
_MOST_BATCHES = 8
_TINY_SHARD_RATIO = 8
_SHARD_BYTES = 24
_LOCAL_PARTITION = 512 * MB  # decoded
_REMOTE_PARTITION = 1024 * MB  # larger ones make fewer requests
_PARTITION_FILES = 256
_MERGED_CELL_BYTES = 160
_WINDOW_CELLS = 320_000  # that the search holds besides
_WINDOW_CELL_BYTES = 240
_GROUP_BYTES = 300  # which leaves half to the write, even if each group is a stratum
_MOST_CELL_BYTES = 2000 * MB
_FOOTER_BYTES = 1900  # per column and row group, as a writer closes its file


class MemoryEstimate(NamedTuple):
    """What a job asks of memory."""

    rows: int
    row_bytes: int  # per row of a chunk, in the stage that holds most
    task_bytes: int = 0  # per task, whatever the chunk
    least_chunk: int = 1
    least_io: int = 0
    groupings: int = 1
    file_bytes: int = 0  # the largest file to be written, decoded
    file_columns: int = 0
    cell_bytes: int = 0  # that a task could put to use for counting into cells


class Machine(NamedTuple):
    memory: int
    threads: int
    threads_are_fixed: bool = False
    processes: int = 1
    remote_store: bool = False  # any store is remote
    remote_work: bool = False

    @property
    def partition_bytes(self) -> int:
        return _REMOTE_PARTITION if self.remote_work else _LOCAL_PARTITION


class Plan(NamedTuple):
    chunk_rows: int
    threads: int
    processes: int
    io_bytes: int  # for one reader, and for one row group of the release
    memory: int  # an upper estimate of a process's peak
    most_batches: int = 1
    partition_bytes: int = _LOCAL_PARTITION
    cell_bytes: int = 0  # for a task's cells; a task of the sort holds its chunk in the same room

    @property
    def most_cells(self) -> int:
        """That one task can merge and search. It reads no input, so it has those buffers too."""
        room = self.cell_bytes + _IO_COPIES * self.io_bytes
        with_full_window = (room - _WINDOW_CELLS * _WINDOW_CELL_BYTES) // _MERGED_CELL_BYTES
        return max(with_full_window, room // (_MERGED_CELL_BYTES + _WINDOW_CELL_BYTES))

    @property
    def most_groups(self) -> int:
        """That one task can look rows up in, over all the columns."""
        return self.cell_bytes // _GROUP_BYTES

    def batches(self, tasks: int) -> list[range]:
        """Tasks run in batches, so that each deletes what it read before the next one writes."""
        count = max(
            min(tasks // (_BATCH_TASKS * self.threads * self.processes), self.most_batches), 1
        )
        return [
            range(tasks * batch // count, tasks * (batch + 1) // count) for batch in range(count)
        ]

    @property
    def sample_stride(self) -> int:
        return max(self.chunk_rows // SAMPLE_PER_PARTITION, 1)


def make_plan(needs: MemoryEstimate, machine: Machine, chunk_rows: int | None = None) -> Plan:
    """Raises InputError, with the least budget that would do, if the job cannot fit."""
    rows = max(needs.rows, 1)
    # Smaller row groups than these would add more to a file's footer than they save.
    balanced_io = math.isqrt(needs.file_bytes * needs.file_columns * _FOOTER_BYTES // _IO_COPIES)
    least_io = max(needs.least_io, _LEAST_IO, balanced_io)
    if chunk_rows is not None:
        sizes = [min(max(chunk_rows, needs.least_chunk), max(rows, needs.least_chunk))]
        if sizes[0] > MAX_CHUNK_ROWS:
            raise InputError(f"--chunk-rows can be at most {MAX_CHUNK_ROWS:,}.")
    else:
        sizes = _chunk_sizes(needs, machine)
    fewest = machine.threads if machine.threads_are_fixed else 1
    for threads in range(machine.threads, fewest - 1, -1):
        share = (machine.memory - BASE_BYTES) // threads
        for io_bytes in (max(min(share // 8, _USUAL_IO), least_io), least_io):
            for size in sizes:
                plan = _estimate(needs, machine, size, threads, io_bytes)
                if plan.memory <= machine.memory:
                    return _with_room_for_cells(plan, needs, machine)
    least = min(_estimate(needs, machine, size, fewest, least_io).memory for size in sizes)
    way_out = " or another --chunk-rows" if chunk_rows else " or fewer threads" * (fewest > 1)
    raise InputError(
        f"A memory budget of {machine.memory // MB}MB is too small for this job. "
        f"Give at least --memory {math.ceil(least / MB)}MB{way_out}."
    )


def _with_room_for_cells(plan: Plan, needs: MemoryEstimate, machine: Machine) -> Plan:
    """Cells can also use the memory that the chunks leave."""
    wanted = min(needs.cell_bytes, _MOST_CELL_BYTES) - plan.cell_bytes
    more = max(min(wanted, (machine.memory - plan.memory) // plan.threads), 0)
    return plan._replace(
        cell_bytes=plan.cell_bytes + more, memory=plan.memory + more * plan.threads
    )


def _chunk_sizes(needs: MemoryEstimate, machine: Machine) -> list[int]:
    """From the fastest down to the smallest that is worth running."""
    rows = max(needs.rows, 1)
    # Each of the n/c chunks gives a shard of c²/n rows to each of the n/c sorted partitions.
    shard = _REMOTE_SHARD if machine.remote_work else _LOCAL_SHARD
    size = min(max(_CACHED_CHUNK, math.isqrt(rows * shard)), MAX_CHUNK_ROWS)
    busy = 2 * machine.threads * machine.processes
    # More threads get smaller chunks, but idle threads are better than tiny shards.
    smallest = max(_SMALL_INPUT, math.isqrt(rows * shard // _TINY_SHARD_RATIO))
    size = min(size, max(math.ceil(rows / busy), smallest), rows)
    sizes = [max(size, needs.least_chunk)]
    while sizes[-1] * 7 // 8 >= max(_LEAST_CHUNK, needs.least_chunk):
        sizes.append(sizes[-1] * 7 // 8)
    return sizes


def _estimate(
    needs: MemoryEstimate, machine: Machine, size: int, threads: int, io_bytes: int
) -> Plan:
    chunks = math.ceil(needs.rows / size)
    sample = min(needs.rows, chunks * min(size, 2 * SAMPLE_PER_PARTITION))
    task = size * needs.row_bytes + needs.task_bytes
    thread = task + _IO_COPIES * io_bytes
    thread += needs.file_bytes // io_bytes * needs.file_columns * _FOOTER_BYTES
    shared = BASE_BYTES + chunks * chunks * _SHARD_BYTES * needs.groupings
    shared += max(sample - size, 0) * needs.row_bytes
    if machine.remote_store:
        shared += REMOTE_BYTES
        thread += REMOTE_THREAD_BYTES
    return Plan(
        chunk_rows=size,
        threads=threads,
        processes=machine.processes,
        io_bytes=io_bytes,
        memory=shared + threads * thread,
        # A bucket has room, but charges per request.
        most_batches=1 if machine.remote_work else _MOST_BATCHES,
        partition_bytes=machine.partition_bytes,
        cell_bytes=task,
    )


class Span(NamedTuple):
    """Whole row groups of one file."""

    file: int
    first_group: int
    stop_group: int


def plan_partitions(
    group_rows: Sequence[Sequence[int]], row_bytes: Sequence[int], plan: Plan
) -> list[list[Span]]:
    """Runs of row groups of about a chunk each. Small files share one; each file is in some.

    A partition has no rows only if the input has none.
    """
    partitions: list[list[Span]] = [[]]
    rows = size = 0
    for file, groups in enumerate(group_rows):
        first = 0
        for group, count in enumerate(groups):
            added = count * row_bytes[file]
            overflows = rows + count > plan.chunk_rows or size + added > plan.partition_bytes
            is_full = overflows or len(partitions[-1]) >= _PARTITION_FILES
            if rows and count and is_full:
                if group > first:
                    partitions[-1].append(Span(file, first, group))
                partitions.append([])
                first = group
                rows = 0
                size = 0
            rows += count
            size += added
        partitions[-1].append(Span(file, first, len(groups)))
    return partitions


def even_bounds(rows: int, most: int) -> list[int]:
    """The borders of the fewest equal parts of at most `most` rows."""
    parts = math.ceil(rows / most)
    return [rows * part // parts for part in range(parts + 1)] if parts else [0]


def count_segments(rows: int, chunks: int, k: int, threads: int) -> int:
    """In how many segments the shortest path is searched side by side.

    A search from a guessed window takes about 3k² rows to meet the true one, and those rows are
    searched twice. So a large k gets few segments, down to one.
    """
    if k <= 10:
        return chunks
    meeting = 3 * k * k
    return max(min(chunks, max(rows // (100 * meeting), min(threads, rows // (2 * meeting)))), 1)
