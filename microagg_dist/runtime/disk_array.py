"""Arrays that are addressed by position but lie in many files of the work folder."""

from dataclasses import dataclass

import numpy as np

from microagg_dist.compiled.kernels import Array, Ints
from microagg_dist.runtime.scratch import Arrays, Shard


@dataclass(frozen=True)
class DiskArray:
    """File i holds the positions bounds[i] to bounds[i + 1]."""

    name: str
    bounds: Ints
    dtype: str
    shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def spans(self) -> list[tuple[int, int]]:
        return list(zip(self.bounds[:-1].tolist(), self.bounds[1:].tolist(), strict=True))

    def file(self, index: int) -> str:
        return f"{self.name}.{index}"

    def files_ending(self, after: int, until: int) -> list[str]:
        """Those whose end lies in after+1..until."""
        ends = self.bounds[1:]
        chosen = (ends > after) & (ends <= until) & (ends > self.bounds[:-1])
        return list(map(self.file, np.flatnonzero(chosen).tolist()))

    def files_over(self, start: int, stop: int) -> list[int]:
        first = int(np.searchsorted(self.bounds, start, "right")) - 1
        near = range(first, min(int(np.searchsorted(self.bounds, stop)), len(self.bounds) - 1))
        return [index for index in near if self.bounds[index + 1] > self.bounds[index]]

    def read(self, work: Arrays, start: int, stop: int) -> Array:
        shards = []
        for index in self.files_over(start, stop):
            first, end = int(self.bounds[index]), int(self.bounds[index + 1])
            begin = max(start, first)
            shards.append(Shard(self.file(index), begin - first, min(stop, end) - begin))
        return work.gather(shards, self.dtype, *self.shape)
