"""Counts the rows that join no group, by stratum, while the input is decoded for the groups.

Such a row is of one kind: null (0), NaN (1) or a kept value (2 on). With `--joint`, 2 stands for
any combination of kept and missing values alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags, validity
from microagg_dist.columns.records import Decoded, Grouping
from microagg_dist.columns.strata import SharedStrata
from microagg_dist.compiled.kernels import Words
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.runtime.shuffle import Shuffle, buckets_of, count_matrix, scatter
from microagg_dist.solver.lookup import count_flags

# The words of a stored count, after its stratum's hash.
KIND = 2
COUNT = 3
COUNT_WORDS = 4
_STRATUM_BYTES = 96  # its hash and its slot, with room to grow
_KIND_BYTES = 12


class Scattered(NamedTuple):
    """A file for the shuffle by key, and the rows that each bucket has in it."""

    file: str
    counts: bytes


def shuffle_of(files: Sequence[Scattered]) -> Shuffle:
    buckets = len(files[0].counts) // 8 if files else 1
    counts = count_matrix((file.counts for file in files), buckets)
    return Shuffle([file.file for file in files], counts)


def most_strata(groupings: Sequence[Grouping], room: int) -> int:
    """How many strata a task can number, and count the left-out rows of, in so many bytes."""
    kinds = sum(2 + len(grouping.kept) for grouping in groupings)
    return room // (_STRATUM_BYTES + _KIND_BYTES * kinds)


class LeftOut:
    def __init__(self, grouping: Grouping, name: str, buckets: int) -> None:
        self.files: list[Scattered] = []
        self._grouping = grouping
        self._name = name
        self._buckets = buckets
        self._counts: dict[int, Words] = {}  # by kind, and then by a stratum's number

    def add(self, strata: SharedStrata, batch: pa.RecordBatch, decoded: Decoded) -> None:
        grouping = self._grouping
        for kind, rows in enumerate(self._kinds(batch, decoded)):
            if not rows.any():
                continue
            if grouping.joint and grouping.kept:
                numbers = strata.numbers_of_groups(grouping, batch, decoded)
            else:
                numbers = strata.numbers(batch, grouping.rule.by)
            counts = self._counts.get(kind, np.zeros(0, np.uint64))
            if len(counts) < len(strata.known):
                counts = np.pad(counts, (0, len(strata.known) * 3 // 2 - len(counts)))
            count_flags(counts, numbers, rows)
            self._counts[kind] = counts

    def store(self, work: Arrays, strata: SharedStrata) -> None:
        """Add a file with what was counted since the last one, if anything was."""
        parts = []
        for kind, counts in self._counts.items():
            numbers = np.flatnonzero(counts)
            kinds = np.full(len(numbers), kind, np.uint64)
            parts.append(np.column_stack([strata.known.hashes[numbers], kinds, counts[numbers]]))
        self._counts.clear()
        if parts:
            rows = np.concatenate(parts)
            file = f"{self._name}.{len(self.files)}"
            ids = buckets_of(rows[:, 1], self._buckets)
            self.files.append(Scattered(file, scatter(work, file, rows, ids, self._buckets)))

    def _kinds(self, batch: pa.RecordBatch, decoded: Decoded) -> list[Flags]:
        grouping = self._grouping
        is_null = np.ones(batch.num_rows, bool)
        is_missing = is_null.copy()
        for codec in grouping.codecs:
            is_null &= ~validity(batch[codec.name])
            is_missing &= codec.missing(batch[codec.name])
        kept = decoded.kept
        if grouping.joint and kept:
            kept = [~decoded.joins() & ~is_missing]
        return [is_null, is_missing & ~is_null, *kept]
