"""Under `--noise`, the sorted rows hold multiplied values. This reads the true ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.released import ReleasedPart, ReleasedStream
from microagg_dist.engine.stages.scan import in_cached_slices
from microagg_dist.runtime.scratch import Scratch

Records = tuple[Partition, ReleasedPart]  # one row for each record, and its released values


class Pairs(NamedTuple):
    """Some records that have a released value in one column, and a weight above zero."""

    originals: Floats
    released: Floats
    weights: Floats


def read_pairs(work: Scratch, records: Records, columns: range) -> Iterator[tuple[int, Pairs]]:
    """Batch by batch, each of these columns with its pairs."""
    partition, part = records
    stream = ReleasedStream(work, partition, part)
    for _, batch in in_cached_slices(partition.opened(work).labelled(part.grouping.inputs)):
        decoded = part.grouping.decode(batch)
        released = stream.marked(batch)
        weights = np.ones(batch.num_rows) if decoded.weights is None else decoded.weights
        for column in columns:
            rows = np.isfinite(released[:, column]) & (weights > 0)
            yield (
                column,
                Pairs(decoded.originals[rows, column], released[rows, column], weights[rows]),
            )
