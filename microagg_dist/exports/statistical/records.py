"""Rows as records of a fixed width, which is how both packages store them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.exports.statistical.variables import Variable

_BYTES_AT_ONCE = 2 << 20


def converted(
    batches: Iterator[pa.RecordBatch], variables: Sequence[Variable], record_bytes: int
) -> Iterator[list[pa.Array]]:
    """The variables' arrays, for so few rows at a time that their padding takes little memory."""
    step = max(_BYTES_AT_ONCE // record_bytes, 1)
    for batch in batches:
        arrays = list(map(Variable.convert, variables, batch.columns))
        for start in range(0, batch.num_rows, step):
            yield [array.slice(start, step) for array in arrays]


def padded(text: pa.Array, width: int, padding: bytes) -> NDArray[np.uint8]:
    """A row of `width` bytes for each value of a large_string array without nulls."""
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(text) + 1, 8 * text.offset)
    cells = np.full((len(text), width), ord(padding), np.uint8)
    is_used = np.arange(width) < np.diff(offsets)[:, None]
    cells[is_used] = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    return cells
