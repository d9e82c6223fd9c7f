"""For `--joint`: standardise the columns over the whole input, and fix the order of the rows."""

from dataclasses import dataclass

import numpy as np

from microagg_dist.pipeline.grouping import Grouping
from microagg_dist.pipeline.runner import Runner
from microagg_dist.pipeline.stages.scan import Scanned
from microagg_dist.pipeline.tape import Tape
from microagg_dist.solver.compiled import Floats
from microagg_dist.solver.hashing import sample_rows
from microagg_dist.solver.joint import joint_keys, tree_of, tree_stride
from microagg_dist.solver.standardise import Extent, Standard, product_sums, standard_of
from microagg_dist.storage.work import Piece, Work

_TREE = "tree"


@dataclass(frozen=True)
class JointOrder:
    standard: Standard
    has_tree: bool

    def add_keys(self, work: Work, grouping: Grouping, records: Floats) -> None:
        tree = work.load(_TREE, np.float64) if self.has_tree else None
        records[:, grouping.key_words - 1] = joint_keys(
            grouping.values_of(records), self.standard, tree
        )


def standardise(runner: Runner, scanned: Scanned) -> JointOrder:
    grouping, extent, records = scanned.grouping, scanned.total.extent, scanned.records
    stride = tree_stride(len(records)) if grouping.joint == "path" and len(records) else None
    chunks = [(grouping, extent, stride, records, chunk) for chunk in range(len(records.spans()))]
    found = runner.map("standardise", "sums", _sum_chunk, chunks)
    sums = product_sums(np.empty((0, len(grouping.rules))), extent)
    for texts, _ in found:
        sums += np.array([list(map(int, row)) for row in texts], object)
    standard = runner.remember("standard", standard_of(sums, extent, str(grouping.joint)), Standard)
    if stride:
        runner.map("standardise", _TREE, _build_tree, [(standard, [rows for _, rows in found])])
    return JointOrder(standard, bool(stride))


def _sum_chunk(
    work: Work, grouping: Grouping, extent: Extent, stride: int | None, records: Tape, chunk: int
) -> tuple[list[list[str]], int]:
    """The sums as text, for they are wider than 64 bits, and the rows sampled for the tree."""
    start, stop = records.spans()[chunk]
    values = grouping.values_of(records.read(work, start, stop))
    sample = values[sample_rows(start, stop, stride) - start] if stride else values[:0]
    if len(sample):
        work.put(f"{_TREE}-sample.{chunk}", sample)
    return [list(map(str, row)) for row in product_sums(values, extent)], len(sample)


def _build_tree(work: Work, standard: Standard, sampled: list[int]) -> None:
    pieces = [Piece(f"{_TREE}-sample.{index}", 0, rows) for index, rows in enumerate(sampled)]
    work.put(_TREE, tree_of(work.gather(pieces, np.float64, len(standard.means)), standard))
