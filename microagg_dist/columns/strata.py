"""Hashes and numbers each batch's strata once, for all the columns that a task works on."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from microagg_dist.columns.records import Decoded, Grouping, stratum_hashes
from microagg_dist.compiled.kernels import Array, Words
from microagg_dist.solver.hashing import new_hashes
from microagg_dist.solver.lookup import StratumNumbers


class SharedStrata:
    """It remembers the last batch alone, so give a batch to all the columns before the next."""

    def __init__(self) -> None:
        self.known = StratumNumbers()
        self._batch: pa.RecordBatch | None = None
        self._hashes: dict[tuple[str, ...], Words] = {}
        self._numbers: dict[tuple[str, ...], Array] = {}

    def decode(self, grouping: Grouping, batch: pa.RecordBatch) -> Decoded:
        return grouping.decode(batch, hashes_of=self._hashes_of)

    def numbers(self, batch: pa.RecordBatch, by: Sequence[str]) -> Array:
        """Each row's stratum under these keys."""
        self._turn_to(batch)
        keys = tuple(by)
        if keys not in self._numbers:
            if keys:
                self._numbers[keys] = self.known.of(self._hashes_of(batch, keys))
            else:
                self._numbers[keys] = np.repeat(self.known.of(new_hashes(1)), batch.num_rows)
        return self._numbers[keys]

    def numbers_of_groups(
        self, grouping: Grouping, batch: pa.RecordBatch, decoded: Decoded
    ) -> Array:
        """Each row's stratum as groups are formed in it: a tail or a border divides one."""
        if decoded.hashes is None or decoded.hashes is self._hashes.get(tuple(grouping.rule.by)):
            return self.numbers(batch, grouping.rule.by)
        return self.known.of(decoded.hashes)

    def _hashes_of(self, batch: pa.RecordBatch, by: Sequence[str]) -> Words:
        self._turn_to(batch)
        keys = tuple(by)
        if keys not in self._hashes:
            self._hashes[keys] = stratum_hashes(batch, keys)
        return self._hashes[keys]

    def _turn_to(self, batch: pa.RecordBatch) -> None:
        if batch is not self._batch:
            self._batch = batch
            self._hashes.clear()
            self._numbers.clear()
