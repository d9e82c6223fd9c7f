"""`--noise`: a column's values times the permanent factors of their records.

A key is compared by value, so that a record keeps its factor when a later month's file stores the
key in another type. So each key becomes an int64 or a text, which `solver/factors.py` hashes.
"""

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import bits, key_bytes, plain, plain_type, stored_values, texts
from microagg_dist.columns.codec import Codec, is_number
from microagg_dist.compiled.kernels import Floats, Words
from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import Rule
from microagg_dist.settings.secret import Secret
from microagg_dist.solver import factors

_TEXT_TYPES = (
    pa.types.is_string,
    pa.types.is_large_string,
    pa.types.is_string_view,
    pa.types.is_binary,
    pa.types.is_large_binary,
    pa.types.is_binary_view,
    pa.types.is_fixed_size_binary,
)
_OTHER_TYPES = (is_number, pa.types.is_boolean, pa.types.is_date, pa.types.is_null)


class Noise:
    """One column's. It goes to the workers, so it holds the column's keys but not the secret."""

    def __init__(self, rule: Rule, codec: Codec, schema: pa.Schema, secret: Secret | None) -> None:
        if rule.noise is None or secret is None:
            raise AssertionError("noise needs its size and a secret")
        if codec.is_date:
            raise InputError(
                f"--noise multiplies values, but column {rule.name!r} holds dates. Give it a "
                "--min-spread such as 30d instead."
            )
        self._names = sorted(rule.noise_key)
        for name in self._names:
            kind = plain_type(schema.field(name).type)
            if not any(is_kind(kind) for is_kind in (*_TEXT_TYPES, *_OTHER_TYPES)):
                raise InputError(
                    f"--noise-key cannot use {name!r}, a {kind} column. Numbers, texts and dates "
                    "can be keys."
                )
        self._share = float(Decimal(rule.noise.removesuffix("%")) / 100)
        self._keys = secret.column_keys(rule.name, rule.noise)

    def __repr__(self) -> str:
        return "Noise(...)"

    def multiplied(self, values: Floats, batch: pa.RecordBatch) -> Floats:
        """A new array. `batch` has the key columns of the same rows."""
        keys = np.frombuffer(self._keys, "<u8").astype(np.uint64)
        hashes = np.zeros(batch.num_rows, np.uint64)
        for name in self._names if batch.num_rows else ():
            _absorb(hashes, name, plain(batch[name]), keys)
        products = np.empty(len(values))
        factors.multiply(values, hashes, self._share, products)
        return products


def _absorb(hashes: Words, name: str, key: pa.Array, keys: Words) -> None:
    if key.null_count:
        raise _missing(name)
    integers = _as_integers(name, key)
    if integers is not None:
        factors.absorb_integers(hashes, integers.view(np.uint64), keys)
        return
    data, offsets, _ = key_bytes(_as_texts(key))
    if not np.diff(offsets).all():  # Stata, SPSS and SAS have no other null for a text
        raise _missing(name)
    factors.absorb_texts(hashes, data, offsets, keys)


def _as_integers(name: str, key: pa.Array) -> np.ndarray | None:
    """None unless each key is plainly an int64. Those that are get the same hash as texts."""
    if pa.types.is_boolean(key.type):
        return bits(key, 1).astype(np.int64)
    if not (pa.types.is_integer(key.type) or pa.types.is_floating(key.type)):
        return None
    values = Codec(name, key.type).exact(key)
    if values.dtype.kind == "f":
        if not np.isfinite(values).all():
            raise _missing(name)
        wide = values.astype(np.float64)
        fits = (wide == np.floor(wide)).all() and np.abs(wide).max() < 2.0**63
    else:
        fits = values.dtype != np.uint64 or values.max() < 2**63
    return values.astype(np.int64) if fits else None


def _as_texts(key: pa.Array) -> pa.Array:
    if pa.types.is_floating(key.type):
        return texts(map(_float_text, stored_values(key, f"f{key.type.byte_width}")))
    if pa.types.is_decimal(key.type) and key.type.scale:
        return texts(map(_decimal_text, key.to_pylist()))
    if any(is_kind(key.type) for is_kind in _TEXT_TYPES):
        return key
    return key.cast(pa.string())


def _float_text(number: np.floating[Any]) -> str:
    return str(int(number)) if number == np.floor(number) else np.format_float_positional(number)


def _decimal_text(number: Decimal) -> str:
    digits = format(number, "f")
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _missing(name: str) -> InputError:
    return InputError(
        f"The noise key {name!r} is missing on some rows. Give each such row a key that it keeps "
        "from release to release, or remove it."
    )
