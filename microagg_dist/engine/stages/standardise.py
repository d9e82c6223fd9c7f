"""For `--joint`: standardise the columns over the whole input, and fix the order of the rows."""

from dataclasses import dataclass

import numpy as np

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.stages.scan import Scanned, exact_extent
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays, Shard
from microagg_dist.solver.hashing import sample_rows
from microagg_dist.solver.joint import joint_keys, tree_of, tree_stride
from microagg_dist.solver.standardise import Extent, Standard, product_sums, standard_of

_TREE = "tree"
_EXTENT = "extent"
_SUMS = "sums"
_WIDE_INTEGER = "S40"  # as digits: the sums have up to 112 bits


@dataclass(frozen=True)
class JointOrder:
    standard: Standard
    has_tree: bool

    def add_keys(self, work: Arrays, grouping: Grouping, records: Floats) -> None:
        tree = work.load(_TREE, np.float64) if self.has_tree else None
        records[:, grouping.key_words - 1] = joint_keys(
            grouping.values_of(records), self.standard, tree
        )


def standardise(runner: Tasks, scanned: Scanned, records: DiskArray) -> JointOrder:
    grouping = scanned.grouping
    runner.map("standardise", _EXTENT, _save_extent, [(grouping, len(scanned.profiles))])
    stride = tree_stride(len(records)) if grouping.joint == "path" and len(records) else None
    chunks = [(grouping, stride, records, chunk) for chunk in range(len(records.spans()))]
    sampled = runner.map("standardise", _SUMS, _sum_chunk, chunks)
    [standard] = runner.map("standardise", "standard", _settle, [(grouping, len(chunks))])
    if stride:
        runner.map("standardise", _TREE, _build_tree, [(standard, sampled)])
    return JointOrder(standard, bool(stride))


def _save_extent(work: Arrays, grouping: Grouping, partitions: int) -> None:
    work.put(_EXTENT, np.array(exact_extent(work, grouping, partitions), np.float64))


def _load_extent(work: Arrays) -> Extent:
    lows, highs, gaps = work.load(_EXTENT, np.float64).reshape(3, -1)
    return Extent(lows.tolist(), highs.tolist(), gaps.astype(bool).tolist())


def _sum_chunk(
    work: Arrays, grouping: Grouping, stride: int | None, records: DiskArray, chunk: int
) -> int:
    """Returns the number of rows sampled for the tree."""
    start, stop = records.spans()[chunk]
    values = grouping.values_of(records.read(work, start, stop))
    work.put(f"{_SUMS}.{chunk}", product_sums(values, _load_extent(work)).astype(_WIDE_INTEGER))
    sample = values[sample_rows(start, stop, stride) - start] if stride else values[:0]
    if len(sample):
        work.put(f"{_TREE}-sample.{chunk}", sample)
    return len(sample)


def _settle(work: Arrays, grouping: Grouping, chunks: int) -> Standard:
    extent = _load_extent(work)
    sums = product_sums(np.empty((0, len(grouping.rules))), extent)
    for chunk in range(chunks):
        texts = work.load(f"{_SUMS}.{chunk}", _WIDE_INTEGER).tolist()
        sums += np.array(list(map(int, texts)), object).reshape(sums.shape)
    return standard_of(sums, extent, str(grouping.joint))


def _build_tree(work: Arrays, standard: Standard, sampled: list[int]) -> None:
    shards = [Shard(f"{_TREE}-sample.{index}", 0, rows) for index, rows in enumerate(sampled)]
    work.put(_TREE, tree_of(work.gather(shards, np.float64, len(standard.means)), standard))
