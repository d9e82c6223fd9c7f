"""The one shuffle by key: rows go from the tasks that read them to the tasks that need them.

It has three steps.

1. A sending task gives each row a bucket and calls `scatter`. That writes one file, with the rows
   of bucket 0 first, and returns how many rows each bucket got.
2. The client makes a `Shuffle` of the files' names and those counts.
3. A receiving task is handed one `Bucket`, and gathers its shard of each file.

A bucket's rows arrive in the order of the files, and of the rows in each file.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from microagg_dist.runtime.scratch import Arrays, Shard

_Ints = NDArray[np.integer[Any]]


def buckets_of(hashes: NDArray[np.uint64], buckets: int) -> _Ints:
    """Each row's bucket, by the upper half of its key's hash. The lower half is for tables."""
    half = np.uint64(32)
    scaled = (hashes >> half) * np.uint64(buckets)
    return (scaled >> half).astype(np.min_scalar_type(buckets))


def by_bucket(ids: _Ints, buckets: int) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """The order that puts the rows of each bucket together, and how many each has."""
    small = ids.astype(np.min_scalar_type(buckets), copy=False)  # NumPy then sorts by radix
    return np.argsort(small, kind="stable"), np.bincount(small, minlength=buckets)


def scatter(work: Arrays, file: str, rows: NDArray[Any], ids: _Ints, buckets: int) -> bytes:
    """Write the rows bucket after bucket. Returns their counts, in the form of a task's result."""
    order, counts = by_bucket(ids, buckets)
    work.put(file, rows.take(order, axis=0))
    return counts.tobytes()


def count_matrix(results: Iterable[bytes], buckets: int) -> NDArray[np.int64]:
    """The counts that tasks returned, with a row for each file and a column for each bucket."""
    return np.frombuffer(b"".join(results), np.int64).reshape(-1, buckets)


class Bucket(NamedTuple):
    """Where the rows for one receiving task start and stop in each file."""

    files: Sequence[str]
    starts: _Ints
    stops: _Ints

    @property
    def counts(self) -> _Ints:
        return self.stops - self.starts

    def shards(self) -> list[Shard]:
        listed = map(Shard, self.files, self.starts.tolist(), self.counts.tolist())
        return [shard for shard in listed if shard.rows]

    def gather(self, work: Arrays, dtype: DTypeLike, *shape: int) -> NDArray[Any]:
        """The rows, as one array. `shape` is that of one row."""
        return work.gather(self.shards(), dtype, *shape)


class Shuffle:
    """Scattered rows. `counts` has a row for each of `files`, and a column for each bucket."""

    def __init__(self, files: Sequence[str], counts: _Ints) -> None:
        self.files = files
        self._starts = np.zeros((counts.shape[1] + 1, len(files)), counts.dtype)
        np.cumsum(counts.T, axis=0, out=self._starts[1:])

    def buckets(self) -> list[Bucket]:
        return [self._joined(bucket, bucket + 1) for bucket in range(len(self._starts) - 1)]

    def joined_buckets(self, most_rows: int) -> Iterator[Bucket]:
        """Neighbouring buckets as one, as long as they have no more than `most_rows` together."""
        rows_before = self._starts.sum(axis=1, dtype=np.int64)
        first = 0
        while rows_before[first] < rows_before[-1]:
            fitting = np.searchsorted(rows_before, rows_before[first] + most_rows, "right") - 1
            stop = max(int(fitting), first + 1)
            yield self._joined(first, stop)
            first = stop

    def _joined(self, first: int, stop: int) -> Bucket:
        return Bucket(self.files, self._starts[first], self._starts[stop])
