"""The input's rows beside their released values, as the measures on request read them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import Codec
from microagg_dist.columns.records import LARGEST_VALUE
from microagg_dist.columns.totals import add_up
from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.released import ReleasedPart, inputs_of_parts, open_streams
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.spellings import Term

SLICE_VALUES = 1 << 19  # protected values that a task works on at once
_SLICE_ROWS = 1 << 16
_WEIGHT_ROOM = 10  # a row that joins no group may weigh 2^10 times as much as any that does


class Total(NamedTuple):
    name: str
    terms: list[Term]
    type: pa.DataType


class Rows(NamedTuple):
    """A slice of a partition. Values are in their column's own unit, with NaN where missing."""

    start: int  # the first row's position in the whole input
    batch: pa.RecordBatch
    originals: dict[str, Floats]
    released: dict[str, Floats]


class Pairing(NamedTuple):
    """What a task needs to read one partition."""

    part: InputPartition
    released: Sequence[ReleasedPart]  # one for each grouping
    totals: Sequence[Total]
    others: Sequence[str]  # the columns that are read besides

    def slices(self, work: Scratch) -> Iterator[Rows]:
        streams = open_streams(work, self.part, self.released)
        protected = [name for stream in streams for name in stream.names]
        protected += [total.name for total in self.totals]
        components = [term.column for total in self.totals for term in total.terms]
        needed = [*protected, *components, *inputs_of_parts(self.released), *self.others]
        step = min(max(SLICE_VALUES // len(protected), 1), _SLICE_ROWS)
        for _, start, whole in self.part.batches(list(dict.fromkeys(needed))):
            for first in range(0, whole.num_rows, step):
                batch = whole.slice(first, step)
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                originals = {name: floats_of(columns[name]) for name in protected}
                for stream in streams:
                    columns |= stream.release(batch)
                for total in self.totals:
                    columns[total.name] = add_up(total.name, total.terms, columns, total.type)
                released = {name: floats_of(columns[name]) for name in protected}
                yield Rows(start + first, batch, originals, released)


def floats_of(array: pa.Array) -> Floats:
    """A value too large to square counts as missing. Only one that joins no group can be."""
    codec = Codec("", array.type)
    values = codec.floats(array)
    if codec.units != 1:
        values /= codec.units
    largest = max(np.fmax.reduce(values, initial=0.0), -np.fmin.reduce(values, initial=0.0))
    if largest > LARGEST_VALUE:
        values[np.abs(values) > LARGEST_VALUE] = np.nan
    return values


def bits_for(rows: int) -> int:
    """Integers of so many bits can be added over all the rows, exactly and so in any order."""
    return min(62 - rows.bit_length(), 52)


class Analysed(NamedTuple):
    """A protected column as an analyst takes it: every row counts, with its weight.

    A kept value other than zero is a code, such as -9, and counts as missing.
    """

    name: str
    codes: list[float]
    magnitude: float  # about that of the largest protected value
    weight: str | None
    weight_scale: float  # takes the largest weight of a protected row to about 1
    bits: int  # see `bits_for`

    @property
    def largest_weight(self) -> int:
        return 1 << self.bits if self.weight else 1

    def sides(self, rows: Rows) -> list[Floats]:
        """The originals, and the released values."""
        sides = [rows.originals[self.name], rows.released[self.name]]
        if not self.codes:
            return sides
        is_code = np.isin(sides[0], self.codes)
        return [np.where(is_code, np.nan, side) for side in sides]

    def weights(self, rows: Rows) -> Ints:
        """As integers, and empty without weights. A row with no usable weight gets zero."""
        if self.weight is None:
            return np.empty(0, np.int64)
        scale = self.weight_scale * 2.0 ** (self.bits - _WEIGHT_ROOM)
        scaled = np.nan_to_num(floats_of(rows.batch[self.weight]) * scale)
        return np.asarray(np.ceil(scaled.clip(0, self.largest_weight)), np.int64)
