"""The factors of `--noise` in plain Python, written from their definition in docs/schedule.md."""

import hmac
import re
from fractions import Fraction

SECRET = "b7f1c0de-a-secret-for-tests-only-5e2d9a41"
MASK = 2**64 - 1


def siphash(key, message):
    def rotated(word, bits):
        return (word << bits | word >> 64 - bits) & MASK

    def rounds(count):
        for _ in range(count):
            v[0] = v[0] + v[1] & MASK
            v[1] = rotated(v[1], 13) ^ v[0]
            v[0] = rotated(v[0], 32)
            v[2] = v[2] + v[3] & MASK
            v[3] = rotated(v[3], 16) ^ v[2]
            v[0] = v[0] + v[3] & MASK
            v[3] = rotated(v[3], 21) ^ v[0]
            v[2] = v[2] + v[1] & MASK
            v[1] = rotated(v[1], 17) ^ v[2]
            v[2] = rotated(v[2], 32)

    halves = [int.from_bytes(key[start : start + 8], "little") for start in (0, 8, 0, 8)]
    texts = (b"somepseu", b"dorandom", b"lygenera", b"tedbytes")
    v = [half ^ int.from_bytes(text) for half, text in zip(halves, texts, strict=True)]
    padded = message + bytes(7 - len(message) % 8) + bytes([len(message) % 256])
    for start in range(0, len(padded), 8):
        word = int.from_bytes(padded[start : start + 8], "little")
        v[3] ^= word
        rounds(2)
        v[0] ^= word
    v[2] ^= 0xFF
    rounds(4)
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def column_keys(name, noise, secret=SECRET):
    return hmac.digest(secret.encode(), f"microagg factor 1\n{noise}\n{name}".encode(), "sha256")


def factor(name, noise, *key, secret=SECRET):
    """`key` has the record's value in each key column, in the order of the columns' names."""
    keys, hashed = column_keys(name, noise, secret), 0
    for text in map(str, key):
        before = hashed.to_bytes(8, "little")
        if re.fullmatch("0|-?[1-9][0-9]*", text) and -(2**63) <= int(text) < 2**63:
            hashed = siphash(keys[:16], before + int(text).to_bytes(8, "little", signed=True))
        else:
            hashed = siphash(keys[16:], before + text.encode())
    return 1 + float(Fraction(noise[:-1]) / 100) * ((hashed >> 11) / 2**52 - 1)
