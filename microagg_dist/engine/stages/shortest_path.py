"""Find the shortest path in segments that run side by side and still give the serial bits.

Each segment starts from a guessed window, and notes a digest of its window at marks along the
way. Then its start is searched again from the window that the segment before it ended with, until
the window equals the noted one: from that mark on, the first search was already right. A segment
that never meets its first search ends with a new window, and the repair runs on into the next.

Summaries list this stage as "sweep".
"""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats
from microagg_dist.engine.plan import Plan, count_segments, even_bounds
from microagg_dist.engine.sorted_column import SortedColumn
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.solver import shortest_path as solver
from microagg_dist.solver.costs import Cost
from microagg_dist.solver.standardise import Standard

_FIRST_MARK = 64
_FIRST_READ = 1 << 16  # rows that a repair reads before it knows that it needs more


@dataclass(frozen=True)
class Backpointers:
    """The first search's files, under the patches that repaired the starts of some chunks."""

    array: DiskArray
    patches: dict[int, tuple[str, int]] = field(default_factory=dict)

    def read(self, work: Arrays, start: int, stop: int) -> Array:
        shards = []
        for chunk in self.array.files_over(start, stop):
            first = int(self.array.bounds[chunk])
            begin, end = max(start - first, 0), min(stop, int(self.array.bounds[chunk + 1])) - first
            patch, patched = self.patches.get(chunk, ("", 0))
            border = min(max(patched, begin), end)
            shards.append(Shard(patch, begin, border - begin))
            shards.append(Shard(self.array.file(chunk), border, end - border))
        return work.gather(shards, self.array.dtype)


class Problem(NamedTuple):
    column: SortedColumn
    k: int
    cost: Cost
    standard: Standard | None


class _Segment(NamedTuple):
    digests: list[list[str]]  # of the window at each mark, by chunk
    exit: str


class _Repair(NamedTuple):
    patches: dict[int, tuple[str, int]]
    exit: str


def shortest_path(
    runner: Tasks, key: str, problem: Problem, plan: Plan
) -> tuple[Backpointers, int]:
    """The backpointers, and how many rows were searched more than once."""
    rows = len(problem.column.rows)
    k = problem.k
    array = DiskArray(
        f"{key}-back", np.array(even_bounds(rows, plan.chunk_rows)), solver.backpointer_type(k).str
    )
    chunks = len(array.bounds) - 1
    count = count_segments(rows, chunks, k, plan.threads * plan.processes)
    segments = [
        range(chunks * segment // count, chunks * (segment + 1) // count)
        for segment in range(count)
    ]
    first = runner.map(
        "sweep",
        f"{key}-sweep",
        _search_segment,
        [(problem, array, segment) for segment in segments],
    )
    guesses = [(problem, array, segments[i], first[i], first[i - 1].exit) for i in range(1, count)]
    repairs = runner.map("sweep", f"{key}-repair", _repair_segment, guesses)
    patches: dict[int, tuple[str, int]] = {}
    true_exit = first[0].exit
    reswept = 0
    for segment, (guess, repair) in enumerate(zip(guesses, repairs, strict=True)):
        wasted = _patched_rows(repair)
        if guess[-1] != true_exit:
            again = [(*guess[:-1], true_exit)]
            [repair] = runner.map("sweep", f"{key}-serial{segment}", _repair_segment, again)
        patches |= repair.patches
        true_exit = repair.exit
        reswept = reswept + max(wasted, _patched_rows(repair))
    return Backpointers(array, patches), reswept


def _patched_rows(repair: _Repair) -> int:
    return sum(rows for _, rows in repair.patches.values())


def _search_segment(work: Arrays, problem: Problem, array: DiskArray, chunks: range) -> _Segment:
    window = solver.guessed_window(problem.k)
    digests = []
    for chunk in chunks:
        steps = list(_advance(work, problem, _marks(array, chunk, problem.k), window))
        work.put(array.file(chunk), np.concatenate([sizes for sizes, _ in steps]))
        digests.append([digest for _, digest in steps])
    return _Segment(digests, _save(work, array, window))


def _repair_segment(
    work: Arrays, problem: Problem, array: DiskArray, chunks: range, first: _Segment, entry: str
) -> _Repair:
    window = work.load(f"{array.name}-window-{entry}", np.float64).reshape(2, -1)
    patches = {}
    for chunk, digests in zip(chunks, first.digests, strict=True):
        marks = _marks(array, chunk, problem.k)
        near = sum(mark <= marks[0] + _FIRST_READ for mark in marks)
        steps = itertools.chain(
            _advance(work, problem, marks[:near], window),
            _advance(work, problem, marks[near - 1 :], window),
        )
        patch = []
        met = False
        for (sizes, digest), noted in zip(steps, digests, strict=True):
            patch.append(sizes)
            if met := digest == noted:
                break
        patches[chunk] = f"{array.name}-patch-{entry}.{chunk}", sum(map(len, patch))
        work.put(patches[chunk][0], np.concatenate(patch))
        if met:
            return _Repair(patches, first.exit)
    return _Repair(patches, _save(work, array, window))


def _marks(array: DiskArray, chunk: int, k: int) -> list[int]:
    """From the chunk's start to its end, at growing distances."""
    start, stop = int(array.bounds[chunk]), int(array.bounds[chunk + 1])
    marks = [start]
    distance = max(_FIRST_MARK, 8 * k)
    while start + distance < stop:
        marks.append(start + distance)
        distance *= 4
    return [*marks, stop]


def _advance(
    work: Arrays, problem: Problem, marks: list[int], window: Floats
) -> Iterator[tuple[Array, str]]:
    """From mark to mark: the backpointers between them, and the digest of the moved window."""
    if len(marks) < 2:
        return
    stop_if_asked()
    column, k, cost, standard = problem
    origin = max(marks[0] - 3 * k, 0)
    end = min(marks[-1] + k, len(column.rows))
    rows = column.rows.read(work, origin, end)
    if standard is not None:
        rows = rows.copy()
        standard.rescale(rows)
    bounds = column.strata.bounds(work, marks[0], marks[-1]) - origin
    for start, stop in itertools.pairwise(marks):
        yield (
            solver.advance(rows, bounds, start - origin, stop - origin, k, cost, window),
            _digest(window),
        )


def _save(work: Arrays, array: DiskArray, window: Floats) -> str:
    work.put(f"{array.name}-window-{_digest(window)}", window)
    return _digest(window)


def _digest(window: Floats) -> str:
    return hashlib.blake2b(window.tobytes(), digest_size=16).hexdigest()
