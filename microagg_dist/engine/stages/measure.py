"""Sum up loss and closeness in a pass of its own, where no write does it on the way.

Sorted rows are measured as they are grouped. This is for columns that were counted into cells, and
for those with noise, whose sorted rows are not the originals.
"""

from collections.abc import Sequence

from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.released import ReleasedPart, inputs_of_parts, open_streams
from microagg_dist.engine.stages.scan import in_cached_slices
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.solver.sums import Sums

PartSums = list[list[Sums]]  # of one partition: by grouping, and then by column


def measure(
    runner: Tasks,
    key: str,
    partitions: Sequence[Partition],
    released: Sequence[Sequence[ReleasedPart]],
) -> list[PartSums]:
    """`released` is by grouping, and then by partition."""
    arguments = [(part, own) for part, *own in zip(partitions, *released, strict=True)]
    return runner.map("trace", key, _measure_partition, arguments)


def _measure_partition(work: Arrays, part: Partition, released: list[ReleasedPart]) -> PartSums:
    streams = open_streams(work, part, released)
    for _, batch in in_cached_slices(part.opened(work).labelled(inputs_of_parts(released))):
        for stream in streams:
            stream.marked(batch)
    return [stream.sums for stream in streams]
