"""The input's rows beside their released values, as the measures on request read them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import Codec
from microagg_dist.columns.records import LARGEST_VALUE, Grouping
from microagg_dist.compiled.kernels import Array, Floats, Ints, kernel
from microagg_dist.compiled.operations import select
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.released import LEFT_ALONE, ReleasedPart, inputs_of_parts, open_streams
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
                rows = Rows(start + first, batch, {}, {})
                for part, stream in zip(self.released, streams, strict=True):
                    _add_grouping(rows, part.grouping, stream.marked(batch))
                for total in self.totals:
                    _add_total(rows, total)
                yield rows


def _add_grouping(rows: Rows, grouping: Grouping, marked: Floats) -> None:
    """In a joint grouping, a NaN beside other values stands for a kept or missing one."""
    is_suppressed = np.logical_and.reduce(np.isnan(marked.T))
    for codec, values in zip(grouping.codecs, np.ascontiguousarray(marked.T), strict=True):
        originals = floats_of(rows.batch[codec.name])
        released = np.empty(len(values))
        _as_released(originals, values, is_suppressed, codec.units, released)
        rows.originals[codec.name] = originals
        rows.released[codec.name] = released


@kernel
def _as_released(
    originals: Floats, marked: Floats, is_suppressed: Array, units: float, released: Floats
) -> None:
    for row in range(len(marked)):
        has_group_value = (marked[row] < LEFT_ALONE) | is_suppressed[row]
        released[row] = select(has_group_value, marked[row] / units + 0.0, originals[row])


def _add_total(rows: Rows, total: Total) -> None:
    """A sum of decimals is rounded, so that two are equal here if they are in the release."""
    values = np.zeros(rows.batch.num_rows)
    for is_subtracted, name in total.terms:
        own = rows.released[name] if name in rows.released else floats_of(rows.batch[name])
        values += -own if is_subtracted else own
    if pa.types.is_decimal(total.type):
        values = values.round(total.type.scale) + 0.0
    _in_own_unit(values, 1.0)
    rows.originals[total.name] = floats_of(rows.batch[total.name])
    rows.released[total.name] = values


def floats_of(array: pa.Array) -> Floats:
    codec = Codec("", array.type)
    values = codec.floats(array)
    _in_own_unit(values, codec.units)
    return values


@kernel
def _in_own_unit(values: Floats, units: float) -> None:
    """A value too large to square becomes missing. Only one that joins no group can be."""
    for row in range(len(values)):
        values[row] = values[row] / units if abs(values[row]) <= LARGEST_VALUE else np.nan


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
