"""Stata's five types of number. Each keeps its greatest values for the missing ones.

Read as integers, the bits of `.`, `.a`, `.b` and so on to `.z` are evenly spaced.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import from_values, stored_values, validity
from microagg_dist.columns.labels import LETTERS, missing_tags, tagged_missing

_NANS = np.array([np.nan, *map(tagged_missing, LETTERS), np.nan])


class Storage(NamedTuple):
    dtype: str
    greatest: float
    missing: int  # the bits of `.`
    step: int  # from one missing value to the next
    code: int  # in a file's header
    format: str  # by default

    @property
    def least(self) -> float:
        return -self.greatest if self.dtype[0] == "f" else np.iinfo(self.dtype).min + 1

    def decode(self, stored: NDArray[Any]) -> pa.Array:
        """As float64, with null for `.` and a tagged NaN for each of the others."""
        bits = stored.view(f"i{stored.itemsize}")
        with np.errstate(invalid="ignore"):
            values = stored.astype(np.float64)
        is_missing = (bits >= self.missing) | np.isnan(values)
        if not is_missing.any():
            return from_values(values, pa.float64())
        places = (np.maximum(bits[is_missing], self.missing) - self.missing) // self.step
        values[is_missing] = _NANS.take(places, mode="clip")
        valid = ~is_missing
        valid[is_missing] = (places >= 1) & (places <= len(LETTERS))
        return from_values(values, pa.float64(), valid)

    def encode(self, array: pa.Array) -> NDArray[Any]:
        """The reverse of `decode`, for numbers that this type can hold."""
        values = np.where(validity(array), stored_values(array, np.float64), np.nan)
        is_missing = np.isnan(values)
        stored = np.where(is_missing, 0, values).astype(self.dtype)
        tags = missing_tags(values[is_missing]).astype(np.int64)
        places = np.maximum(tags - ord("a") + 1, 0)
        stored.view(f"i{stored.itemsize}")[is_missing] = self.missing + places * self.step
        return stored


STORAGE = {
    "byte": Storage("i1", 100, 101, 1, 65530, "%8.0g"),
    "int": Storage("i2", 32_740, 32_741, 1, 65529, "%8.0g"),
    "long": Storage("i4", 2_147_483_620, 2_147_483_621, 1, 65528, "%12.0g"),
    "float": Storage("f4", 1.701e38, 0x7F00_0000, 1 << 11, 65527, "%9.0g"),
    "double": Storage("f8", 8.988e307, 0x7FE0 << 48, 1 << 40, 65526, "%10.0g"),
}
