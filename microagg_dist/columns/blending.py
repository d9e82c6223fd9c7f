"""Chooses between two values row by row, where the choice is as good as random.

NumPy's masked operations branch on each row, and then take ten times as long.
"""

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Words, kernel


@kernel
def fill_rows(values: Floats, rows: Array, value: float) -> None:
    """`values[rows] = value`, for an array of one dimension and a flag for each of its rows."""
    for row in range(len(values)):
        own = values[row]
        values[row] = value if rows[row] else own


def blend(rows: Array, chosen: Array, others: Array) -> Array:
    """`np.where`, bit for bit, for two arrays of one dimension and one width."""
    if chosen.itemsize != 8:
        return np.where(rows, chosen, others.view(chosen.dtype))
    blended = others.copy().view(np.uint64)
    # One kind of array, whoever owns its memory, so that the kernel is compiled once.
    words = np.ascontiguousarray(chosen).view(np.uint64)
    words.flags.writeable = False
    _copy_rows(blended, rows, words)
    return blended


@kernel
def _copy_rows(target: Words, rows: Array, source: Words) -> None:
    for row in range(len(target)):
        mask = np.uint64(0) - np.uint64(rows[row])
        target[row] ^= (target[row] ^ source[row]) & mask
