"""A protected column as the searches see it: which values of a sample would join a group."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags
from microagg_dist.columns.codec import Codec
from microagg_dist.columns.selection import Selection
from microagg_dist.compiled.kernels import Floats
from microagg_dist.settings.declarations import Rule

End = Fraction | float  # a tail holds this share of the values, or lies beyond this value


class Protected(NamedTuple):
    name: str
    by: tuple[str, ...] = ()
    kept: tuple[float, ...] = ()
    tails: tuple[End, End] | None = None  # the lower and the upper
    k: int = 1

    @classmethod
    def of(cls, rule: Rule, kind: pa.DataType) -> "Protected":
        codec = Codec.of(rule, kind)
        selection = Selection(rule, codec)
        kept = tuple(value / codec.units for value in selection.kept_floats)
        low, high = (x if isinstance(x, Fraction) else x / codec.units for x in selection.ranks)
        return cls(rule.name, rule.by, kept, (low, high) if rule.has_tail else None, rule.k)

    def unkept(self, values: Floats) -> Flags:
        """The values that are neither missing nor kept."""
        return (np.abs(values) < 1e150) & ~np.isin(values, self.kept)

    def grouped(self, values: Floats, sample: Floats | None = None) -> Flags:
        """A tail by rank is estimated over all strata, from `sample` or else from the values."""
        unkept = self.unkept(values)
        if self.tails is None:
            return unkept
        ranked = np.sort(values[unkept] if sample is None else sample[self.unkept(sample)])
        low, high = self.tails
        in_lower = self._within(values, ranked, low) if isinstance(low, Fraction) else values < low
        if isinstance(high, Fraction):
            return unkept & (in_lower | self._within(-values, -ranked[::-1], high))
        return unkept & (in_lower | (values > high))

    def _within(self, values: Floats, ranked: Floats, share: Fraction) -> Flags:
        """Whether each value is in this lowest share of the ranked ones."""
        count = min(max(math.ceil(share * len(ranked)), self.k), len(ranked))
        return np.asarray(values <= (ranked[count - 1] if count else math.inf))


def protected_columns(
    rules: Sequence[Rule], totals: Sequence[str], schema: pa.Schema
) -> list[Protected]:
    """A total counts too: its original is as secret as its components are."""
    columns = [Protected.of(rule, schema.field(rule.name).type) for rule in rules]
    return [*columns, *(Protected(name, rules[0].by) for name in totals)]
