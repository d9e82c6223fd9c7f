"""A grouping's records in their sorted order, on disk, and where the strata lie in that order."""

import itertools
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Ints, Words
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.scratch import Arrays, Shard


class Ends(NamedTuple):
    """A sorted partition's first and last stratum. Positions count from the partition's start."""

    rows: int = 0
    strata: int = 0
    first_id: tuple[int, int] = (0, 0)  # equal only for the same stratum
    first_end: int = 0
    last_id: tuple[int, int] = (0, 0)
    last_start: int = 0
    small_between: int = 0  # of the strata between those two, how many have fewer than k rows


class Strata(NamedTuple):
    """Each sorted partition's file lists the position and hash of the strata that it touches.

    A stratum can span many partitions, so `heads` and `tails` say where each partition's first one
    really starts and where its last one really ends.
    """

    listed: DiskArray
    counts: Ints | None  # per partition; None if all rows are one stratum
    heads: Ints
    tails: Ints
    total: int
    small: int  # those with fewer than k rows

    def bounds(self, work: Arrays, start: int, stop: int) -> Ints:
        """The borders of the strata that hold the positions start..stop-1."""
        return self.named(work, start, stop)[0]

    def runs(self) -> list[int]:
        """Borders that divide the column into runs of whole strata, about one per partition."""
        ends = [len(self.listed)] if self.counts is None else self.tails[self.counts > 0].tolist()
        return sorted({0, *ends})

    def named(self, work: Arrays, start: int, stop: int) -> tuple[Ints, Words]:
        """The borders, and the first word of each stratum's hash, which is that of its `--by`."""
        if self.counts is None:
            return np.array([0, len(self.listed)]), np.zeros(1, np.uint64)
        starts: list[Ints] = []
        hashes = []
        for index in self.listed.files_over(start, stop):
            own = work.gather([Shard(self.listed.file(index), 0, self.counts[index])], np.int64, 2)
            positions = own[:, 0] + self.listed.bounds[index]
            positions[0] = self.heads[index]
            first = int(np.searchsorted(positions, start, "right")) - 1
            if starts:
                first = int(self.heads[index] < self.listed.bounds[index])
            last = int(np.searchsorted(positions, stop))
            end = positions[last] if last < len(own) else self.tails[index]
            starts.append(positions[first:last].copy())
            hashes.append(own[first:last, 1].view(np.uint64).copy())
        return np.concatenate([*starts, [end]]), np.concatenate(hashes)


class Chosen(NamedTuple):
    """How a column was chosen from the rows of another; see `stages/select.py`."""

    key: str
    parent: "SortedColumn"
    ends: list[Ends]
    by_weight: bool  # or else by rank


class SortedColumn(NamedTuple):
    """The rows that join a group, in the order that the shortest path takes them."""

    rows: DiskArray  # the values, then any weight
    strata: Strata
    partitions: Ints  # the borders of the sorted partitions
    orders: DiskArray | None = None  # within each partition, where each row lay before the sort
    chosen: Chosen | None = None  # a column has this or `orders`
    origins: DiskArray | None = None  # after the local search: each row's sorted position
    reach: int = 0  # and how far from it a row can be

    def spans(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise(self.partitions.tolist()))

    @property
    def arrays(self) -> list[DiskArray]:
        return [array for array in (self.rows, self.orders, self.origins) if array is not None]


def list_strata(
    work: Arrays, file: str, starts: Ints, hashes: Array, ids: Ints, rows: int, k: int
) -> Ends:
    """Write a partition's list. `ids` has two words for its first stratum, and ends likewise."""
    work.put(file, np.column_stack([starts, hashes.view(np.int64)]))
    first_end = int(starts[1]) if len(starts) > 1 else rows
    small = int(np.count_nonzero(np.diff(starts[1:]) < k))
    first, last = (tuple(ids[place].tolist()) for place in (0, -1))
    return Ends(rows, len(starts), first, first_end, last, int(starts[-1]), small)


def one_stratum(listed: DiskArray, k: int) -> Strata:
    rows = len(listed)
    return Strata(listed, None, listed.bounds[:-1], listed.bounds[1:], min(rows, 1), 0 < rows < k)


def join_strata(listed: DiskArray, ends: list[Ends], k: int) -> Strata:
    """Follow each stratum that runs over a partition's border to its real start and end."""
    starts: list[int] = listed.bounds.tolist()
    heads, tails = starts[:-1], starts[1:]
    filled = [index for index, end in enumerate(ends) if end.strata]
    joined = [(a, b) for a, b in itertools.pairwise(filled) if ends[a].last_id == ends[b].first_id]
    for a, b in joined:
        heads[b] = starts[a] + ends[a].last_start if ends[a].strata > 1 else heads[a]
    for a, b in reversed(joined):
        tails[a] = starts[b] + ends[b].first_end if ends[b].strata > 1 else tails[b]
    outer = set()  # the strata at the partitions' ends, which several can share
    for end, start, head, tail in zip(ends, starts[:-1], heads, tails, strict=True):
        if end.strata > 1:
            outer |= {(head, start + end.first_end), (start + end.last_start, tail)}
        elif end.strata:
            outer.add((head, tail))
    small = sum(end.small_between for end in ends) + sum(stop - start < k for start, stop in outer)
    counts = np.array([end.strata for end in ends])
    total = int(counts.sum()) - len(joined)
    return Strata(listed, counts, np.array(heads), np.array(tails), total, small)
