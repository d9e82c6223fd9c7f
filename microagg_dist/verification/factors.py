"""The factors of `--noise`, worked out again from their definition in docs/schedule.md.

This is plain NumPy, with none of the code that a run multiplies with.
"""

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from microagg_dist.columns.arrays import flags, integers, key_bytes, plain, take, texts
from microagg_dist.columns.codec import Floats
from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import Rule
from microagg_dist.settings.secret import Secret

Words = NDArray[np.uint64]
_CONSTANTS = np.frombuffer(b"somepseudorandomlygeneratedbytes", ">u8").astype(np.uint64)
_WHOLE_NUMBER = r"^(0|-?[1-9][0-9]{0,18})$"
_SURELY_FITS = 18  # characters of a whole number that make an int64


class Factors:
    """One column's."""

    def __init__(self, rule: Rule, secret: Secret) -> None:
        noise = str(rule.noise)
        self._names = sorted(rule.noise_key)
        self._share = float(Decimal(noise.removesuffix("%")).scaleb(-2))
        self._keys = secret.column_keys(rule.name, noise)

    def of(self, rows: pa.RecordBatch) -> Floats:
        hashes = np.zeros(rows.num_rows, np.uint64)
        for name in self._names if rows.num_rows else ():
            if rows[name].null_count:
                raise InputError(f"The original lacks the noise key {name!r} on some rows.")
            hashes = self._absorbed(hashes, plain(rows[name]))
        draws = (hashes >> np.uint64(11)).astype(np.float64) / 2**52 - 1
        return 1 + self._share * draws

    def _absorbed(self, hashes: Words, key: pa.Array) -> Words:
        if pa.types.is_signed_integer(key.type) or pa.types.is_boolean(key.type):
            return self._of_integers(hashes, key)
        spelt = _spelt(key)
        is_integer = _is_integer(spelt)
        rows = np.flatnonzero(is_integer)
        hashes[rows] = self._of_integers(hashes[rows], take(spelt, rows).cast(pa.large_string()))
        data, offsets, _ = key_bytes(spelt)
        lengths = np.diff(offsets)
        for length in np.unique(lengths[~is_integer]).tolist():
            rows = np.flatnonzero(~is_integer & (lengths == length))
            own = np.lib.stride_tricks.sliding_window_view(data, length)[offsets[rows]]
            hashes[rows] = siphash(self._keys[16:], np.hstack([_bytes(hashes[rows]), own]))
        return hashes

    def _of_integers(self, hashes: Words, key: pa.Array) -> Words:
        own = _bytes(integers(key).view(np.uint64))
        return siphash(self._keys[:16], np.hstack([_bytes(hashes), own]))


def _bytes(words: Words) -> NDArray[np.uint8]:
    return words.astype("<u8").view(np.uint8).reshape(-1, 8)


def _spelt(key: pa.Array) -> pa.Array:
    """Each key as text, held as bytes."""
    if pa.types.is_floating(key.type):
        values = np.array(key.to_pylist(), f"f{key.type.byte_width}")
        if ((values % 1 == 0) & (np.abs(values) < np.float64(2**63))).all():
            key = key.cast(pa.int64(), safe=False)
        else:
            key = texts(map(_float_text, values))
    elif pa.types.is_decimal(key.type):
        key = texts(_trimmed(f"{value:f}") for value in key.to_pylist())
    if pa.types.is_integer(key.type) or pa.types.is_date(key.type):
        key = key.cast(pa.string())
    return key.cast(pa.large_binary())


def _float_text(value: np.floating[Any]) -> str:
    return f"{value + 0.0:.0f}" if value % 1 == 0 else np.format_float_positional(value)


def _trimmed(digits: str) -> str:
    whole, _, fraction = digits.partition(".")
    return f"{whole}.{fraction.rstrip('0')}".removesuffix(".")


def _is_integer(spelt: pa.Array) -> NDArray[np.bool_]:
    """Which texts are the plain spelling of an int64."""
    found = flags(pc.match_substring_regex(spelt, _WHOLE_NUMBER)).copy()
    long = np.flatnonzero(found & (integers(pc.binary_length(spelt)) > _SURELY_FITS))
    found[long] = [-(2**63) <= int(text) < 2**63 for text in take(spelt, long).to_pylist()]
    return found


def siphash(key: bytes, messages: NDArray[np.uint8]) -> Words:
    """SipHash-2-4 of each row of bytes."""
    count, length = messages.shape
    padded = np.zeros((count, length // 8 * 8 + 8), np.uint8)
    padded[:, :length] = messages
    padded[:, -1] = length % 256
    halves = np.frombuffer(key * 2, "<u8").astype(np.uint64)
    state = [np.full(count, word) for word in _CONSTANTS ^ halves]
    for word in padded.view("<u8").T:
        state[3] ^= word
        _rounds(state, 2)
        state[0] ^= word
    state[2] ^= np.uint64(0xFF)
    _rounds(state, 4)
    return np.asarray(state[0] ^ state[1] ^ state[2] ^ state[3])


def _rounds(state: list[Words], count: int) -> None:
    """A round has four steps. Each adds one word to another, rotates it, and mixes in the sum."""
    for _ in range(count):
        for target, source, bits in ((0, 1, 13), (2, 3, 16), (0, 3, 21), (2, 1, 17)):
            state[target] += state[source]
            state[source] = _rotated(state[source], bits) ^ state[target]
            if source == 1:
                state[target] = _rotated(state[target], 32)


def _rotated(words: Words, bits: int) -> Words:
    return (words << np.uint64(bits)) | (words >> np.uint64(64 - bits))
