"""For `--joint`: standardise the columns over the whole input, and fix the order of the rows."""

import functools
from dataclasses import dataclass

import numpy as np

from microagg_dist.pipeline.feed import Slice
from microagg_dist.pipeline.grouping import Grouping
from microagg_dist.pipeline.runner import Runner
from microagg_dist.pipeline.stages.scan import Scanned
from microagg_dist.solver.compiled import Floats
from microagg_dist.solver.hashing import sample_rows
from microagg_dist.solver.joint import joint_keys, tree_of, tree_stride
from microagg_dist.solver.standardise import Extent, Standard, product_sums, standard_of
from microagg_dist.storage.work import Piece, Work

_TREE = "tree"


@dataclass
class JointOrder:
    standard: Standard
    has_tree: bool

    def keys(self, work: Work, values: Floats) -> Floats:
        return joint_keys(
            values, self.standard, work.load_once(_TREE, np.float64) if self.has_tree else None
        )


def standardise(runner: Runner, slices: list[Slice], scanned: Scanned) -> JointOrder:
    grouping, extent = scanned.grouping, scanned.total.extent
    stride = tree_stride(sum(part.rows for part in slices)) if grouping.joint == "path" else None
    found = runner.map(
        "standardise", "sums", _sum_slice, [(part, grouping, extent, stride) for part in slices]
    )
    parsed = (np.array([[int(text) for text in row] for row in sums], object) for sums, _ in found)
    standard = standard_of(functools.reduce(np.add, parsed), extent, str(grouping.joint))
    standard = runner.remember("standard", standard, Standard)
    if stride:
        runner.map("standardise", _TREE, _build_tree, [(standard, [rows for _, rows in found])])
    return JointOrder(standard, bool(stride))


def _sum_slice(
    work: Work, part: Slice, grouping: Grouping, extent: Extent, stride: int | None
) -> tuple[list[list[str]], int]:
    """The sums as text, for they are wider than 64 bits, and the rows sampled for the tree."""
    sample = [np.empty((0, len(grouping.rules)))]
    sums = product_sums(sample[0], extent)
    for _, position, batch in part.batches(grouping.names):
        values = np.column_stack([codec.floats(batch[codec.name]) for codec in grouping.codecs])
        sums += product_sums(values, extent)
        if stride:
            sample.append(values[sample_rows(position, position + len(values), stride) - position])
    if stride:
        work.put(f"{_TREE}-sample.{part.index}", np.concatenate(sample))
    return [list(map(str, row)) for row in sums], sum(map(len, sample))


def _build_tree(work: Work, standard: Standard, sampled: list[int]) -> None:
    pieces = [Piece(f"{_TREE}-sample.{index}", 0, rows) for index, rows in enumerate(sampled)]
    work.put(_TREE, tree_of(work.gather(pieces, np.float64, len(standard.means)), standard))
