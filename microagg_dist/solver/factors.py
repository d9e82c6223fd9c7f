"""The permanent factors of `--noise`, from SipHash-2-4 of each record's key.

This is a stored format, specified in docs/schedule.md. A change to any bit of it would give every
record a second factor, and two factors narrow a value down.

A key can have several columns. Each is hashed behind the hash of those before it, which starts as
zero. Whole numbers and texts are hashed under different SipHash keys, so they never collide.
"""

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, Words, inline, kernel

Word = np.uint64
State = tuple[Word, Word, Word, Word]
_MINUS = ord("-")
_ZERO = ord("0")
_MOST_DIGITS = 19  # of an int64


@kernel
def absorb_integers(hashes: Words, integers: Words, keys: Words) -> None:
    """Take a key column of int64, viewed as words, into the hashes. `keys` has four words."""
    first, second = keys[0], keys[1]
    for row in range(len(hashes)):
        hashes[row] = _hash_word(first, second, hashes[row], integers[row])


@kernel
def absorb_texts(hashes: Words, data: Array, offsets: Ints, keys: Words) -> None:
    """The same for texts. One that is the plain spelling of an int64 counts as that number."""
    for row in range(len(hashes)):
        start, stop = offsets[row], offsets[row + 1]
        is_integer, integer = _spelt_integer(data, start, stop)
        if is_integer:
            hashes[row] = _hash_word(keys[0], keys[1], hashes[row], integer)
        else:
            hashes[row] = _hash_bytes(keys[2], keys[3], hashes[row], data, start, stop)


@kernel
def multiply(values: Floats, hashes: Words, share: float, products: Floats) -> None:
    """Each value times its factor. A NaN keeps its bits, which say what kind of missing it is."""
    for row in range(len(values)):
        draw = np.float64(np.int64(hashes[row] >> Word(11))) * 2.0**-52 - 1.0  # exact, in -1..1
        value = values[row]
        products[row] = value if np.isnan(value) else value * (1.0 + share * draw)


@inline
def _spelt_integer(data: Array, start: int, stop: int) -> tuple[bool, Word]:
    """Whether the text is an int64 without a plus sign or a leading zero, and its bits."""
    is_negative = start < stop and data[start] == _MINUS
    first = start + is_negative
    if not 0 < stop - first <= _MOST_DIGITS:
        return False, Word(0)
    if data[first] == _ZERO:
        return stop - start == 1, Word(0)
    magnitude = Word(0)
    for place in range(first, stop):
        digit = Word(data[Word(place)]) - Word(_ZERO)
        if digit > Word(9):
            return False, Word(0)
        magnitude = magnitude * Word(10) + digit
    if is_negative:
        return bool(magnitude <= Word(2**63)), Word(0) - magnitude
    return bool(magnitude < Word(2**63)), magnitude


@inline
def _hash_word(first: Word, second: Word, prefix: Word, word: Word) -> Word:
    """SipHash-2-4 of the 16 bytes of `prefix` and `word`."""
    state = _compress(_start(first, second), prefix)
    return _finish(_compress(state, word), Word(0), 16)


@inline
def _hash_bytes(first: Word, second: Word, prefix: Word, data: Array, start: int, end: int) -> Word:
    """SipHash-2-4 of the 8 bytes of `prefix` and then data[start:end]."""
    state = _compress(_start(first, second), prefix)
    place = start
    while place + 8 <= end:
        state = _compress(state, _little_endian(data, place, 8))
        place += 8
    return _finish(state, _little_endian(data, place, end - place), 8 + end - start)


@inline
def _little_endian(data: Array, start: int, count: int) -> Word:
    word = Word(0)
    for byte in range(count):
        word |= Word(data[Word(start + byte)]) << Word(8 * byte)
    return word


@inline
def _start(first: Word, second: Word) -> State:
    return (
        first ^ Word(0x736F6D6570736575),
        second ^ Word(0x646F72616E646F6D),
        first ^ Word(0x6C7967656E657261),
        second ^ Word(0x7465646279746573),
    )


@inline
def _compress(state: State, word: Word) -> State:
    v0, v1, v2, v3 = state
    v0, v1, v2, v3 = _round(_round((v0, v1, v2, v3 ^ word)))
    return v0 ^ word, v1, v2, v3


@inline
def _finish(state: State, rest: Word, length: int) -> Word:
    """`rest` holds the message's last 0 to 7 bytes."""
    v0, v1, v2, v3 = _compress(state, rest | (Word(length) << Word(56)))
    v0, v1, v2, v3 = _round(_round(_round(_round((v0, v1, v2 ^ Word(0xFF), v3)))))
    return v0 ^ v1 ^ v2 ^ v3


@inline
def _round(state: State) -> State:
    v0, v1, v2, v3 = state
    v0 += v1
    v2 += v3
    v1 = _rotate(v1, 13) ^ v0
    v3 = _rotate(v3, 16) ^ v2
    v0 = _rotate(v0, 32) + v3
    v2 += v1
    v1 = _rotate(v1, 17) ^ v2
    v3 = _rotate(v3, 21) ^ v0
    return v0, v1, _rotate(v2, 32), v3


@inline
def _rotate(word: Word, bits: int) -> Word:
    return (word << Word(bits)) | (word >> Word(64 - bits))
