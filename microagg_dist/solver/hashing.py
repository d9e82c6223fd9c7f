"""128-bit hashes of strata, and samples that do not depend on how the rows are divided.

Strata need to be told apart, not ordered. Among 10**10 of them, the chance that any two share
a hash is below 10**-18.
"""

import numpy as np

from microagg_dist.compiled.kernels import Array, Ints, Words, inline, kernel

_NULL = np.uint64(2**64 - 1)


def new_hashes(rows: int) -> Words:
    return np.zeros((rows, 2), np.uint64)


@inline
def _mix(word: np.uint64) -> np.uint64:
    """SplitMix64: one to one, and every bit of the result depends on every bit of the word."""
    word += np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def _absorb(first: np.uint64, second: np.uint64, word: np.uint64) -> tuple[np.uint64, np.uint64]:
    first = _mix(first ^ word)
    return first, _mix(second + first + word)


@kernel
def absorb_bytes(hashes: Words, data: Array, offsets: Ints, valid: Array) -> None:
    """Take one more key column into the hashes. Row r's key is data[offsets[r]:offsets[r + 1]]."""
    for row in range(len(hashes)):
        start, stop = offsets[row], offsets[row + 1] if valid[row] else offsets[row]
        length = np.uint64(stop - start) if valid[row] else _NULL
        first, second = _absorb(hashes[row, 0], hashes[row, 1], length)
        for begin in range(start, stop, 8):
            word = np.uint64(0)
            for place in range(begin, min(begin + 8, stop)):
                word = (word << np.uint64(8)) | np.uint64(data[np.uint64(place)])
            first, second = _absorb(first, second, word)
        hashes[row, 0] = first
        hashes[row, 1] = second


@kernel
def absorb_words(hashes: Words, words: Words, valid: Array) -> None:
    """The same for a key of up to eight bytes, in a third of the time."""
    for row in range(len(hashes)):
        is_valid = np.uint64(valid[row])
        hashes[row, 0], second = _absorb(hashes[row, 0], hashes[row, 1], words[row] * is_valid)
        hashes[row, 1] = second + is_valid
        hashes[row, 0] += is_valid


@kernel
def subdivide(hashes: Words, classes: Array) -> None:
    """Divide strata by a small number per row. The first word stays the whole stratum's."""
    for row in range(len(hashes)):
        hashes[row, 1] = _mix(hashes[row, 1] + np.uint64(classes[row]))


def sample_rows(start: int, stop: int, stride: int) -> Ints:
    """Of the rows start..stop-1, those in the sample: one at random from every `stride`."""
    windows = np.arange(start // stride, -(-stop // stride))
    noise = (windows.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    noise = (noise ^ (noise >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(20)
    rows: Ints = windows * stride + noise.astype(np.int64) % stride
    return rows[(rows >= start) & (rows < stop)]
