"""A protected column's values as the float64 that the solver takes, and back."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import (
    Flags,
    from_values,
    plain,
    plain_type,
    stored_values,
    validity,
)
from microagg_dist.columns.blending import blend, fill_rows
from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import Rule

Floats = NDArray[np.float64]
EXACT_INTEGERS = 2.0**53
_MOST_PLACES = 6
_LARGEST_POWER = 308
_TENS = np.array([float(f"1e{power}") for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1)])
_DAY_MS = 86_400_000


def is_number(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def is_time(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind))


def _to_digits(values: Floats, digits: int, most_places: int | None) -> Floats:
    """Powers of ten come from a table, as a logarithm's last bit varies with the machine."""
    exponents = np.searchsorted(_TENS, np.abs(values), "right") - 1 - _LARGEST_POWER
    places = (digits - 1 - exponents).clip(-_LARGEST_POWER, _LARGEST_POWER)
    if most_places is not None:
        places = np.minimum(places, most_places)
    up, down = (_TENS[_LARGEST_POWER + own.clip(0)] for own in (places, -places))
    return np.asarray(np.rint(values * up / down) * down / up + 0.0)


class Codec:
    """Converts one column. The solver's unit is 1 / `units` of the column's own.

    A decimal is solved in units of its last place (cents, say), where sums and halves are
    exact, so that rounding half to even means what it says. A time is solved in its ticks.
    """

    def __init__(
        self,
        name: str,
        kind: pa.DataType,
        decimals: int | None = None,
        keep_type: bool = False,
        digits: int | None = None,
    ) -> None:
        kind = pa.float64() if pa.types.is_null(kind) else plain_type(kind)
        if not is_number(kind) and not is_time(kind):
            raise InputError(
                f"Column {name!r} has the type {kind}, but numbers, dates, timestamps or "
                "durations are needed. Convert it first."
            )
        if is_time(kind) and (decimals is not None or digits):
            flag = "--digits" if digits else "--decimals"
            raise InputError(f"{flag} cannot round column {name!r}, whose type is {kind}.")
        self.name = name
        self.type = kind
        self._decimals = decimals
        self._digits = digits
        self.is_float = bool(pa.types.is_floating(kind))
        self.is_date = is_time(kind) and not pa.types.is_duration(kind)  # its zero is arbitrary
        self._is_decimal = bool(pa.types.is_decimal(kind))
        self._places: int = min(max(kind.scale, 0), _MOST_PLACES) if self._is_decimal else 0
        self.units = float(10**self._places)
        self.released_type = kind if keep_type or is_time(kind) else pa.float64()
        self.rounds = decimals is not None or bool(digits) or self.released_type != pa.float64()

    @classmethod
    def of(cls, rule: Rule, kind: pa.DataType) -> "Codec":
        return cls(rule.name, kind, rule.decimals, rule.keep_type, rule.digits)

    @property
    def _dtype(self) -> np.dtype[Any]:
        letter = "f" if self.is_float else "u" if pa.types.is_unsigned_integer(self.type) else "i"
        return np.dtype(f"{letter}{self.type.byte_width}")

    def _typed(self, array: pa.Array) -> pa.Array:
        return array.cast(self.type) if pa.types.is_null(array.type) else plain(array)

    def exact(self, array: pa.Array) -> NDArray[Any]:
        """The stored numbers without any loss: a decimal's digits, a time's ticks."""
        array = self._typed(array)
        if self.type.byte_width <= 8:
            return stored_values(array, self._dtype)
        narrow = self._narrow_digits(array)
        if narrow is not None:
            return narrow
        stored = stored_values(array, f"V{self.type.byte_width}").tolist()
        return np.array([int.from_bytes(item, "little", signed=True) for item in stored], object)

    def _narrow_digits(self, array: pa.Array) -> NDArray[Any] | None:
        """A decimal's digits as machine integers, if they all fit."""
        if self.type.byte_width <= 8:
            return stored_values(array, self._dtype)
        words = stored_values(array, (np.int64, self.type.byte_width // 8))
        words = words.reshape(len(array), self.type.byte_width // 8)
        fits = (words[:, 1:] == words[:, :1] >> 63).all(axis=1) | ~validity(array)
        return words[:, 0] if fits.all() else None

    def floats(self, array: pa.Array) -> Floats:
        """A new array in the solver's unit, with NaN for null and without negative zeros."""
        array = self._typed(array)
        stored = self._decimal_floats(array) if self._is_decimal else self.exact(array)
        with np.errstate(invalid="ignore"):
            values: Floats = np.add(stored, 0.0, dtype=np.float64)
        if array.null_count:
            fill_rows(values, ~validity(array), np.nan)
        return values

    def missing(self, array: pa.Array) -> Flags:
        """The rows that are null or NaN."""
        array = self._typed(array)
        is_null = ~validity(array)
        return is_null | np.isnan(self.exact(array)) if self.is_float else is_null

    def _decimal_floats(self, array: pa.Array) -> Floats:
        spare = self.type.scale - self._places
        digits = self._narrow_digits(array)
        if digits is not None and 0 <= spare <= 22:
            values = digits.astype(np.float64)
            if not spare or np.abs(values[validity(array)]).max(initial=0) < EXACT_INTEGERS:
                return values / float(10**spare)
        # By way of text, because Arrow's own cast does not give the nearest float.
        text = array.view(self._in_solver_units()).cast(pa.string())
        return stored_values(text.cast(pa.float64()), np.float64)

    def _in_solver_units(self) -> pa.DataType:
        make = getattr(pa, f"decimal{self.type.bit_width}")
        return make(self.type.precision, self.type.scale - self._places)

    def loses_digits(self, array: pa.Array) -> bool:
        """Whether float64 cannot hold these integers, decimals or times."""
        if self.is_float or self.type.byte_width < 8:
            return False
        values = self.floats(array)
        large = np.abs(values) >= EXACT_INTEGERS
        if self._is_decimal and self.released_type == self.type and not large.any():
            return self._changes_decimals(array, values)
        if not is_time(self.type) or not large.any():
            return bool(large.any())
        with np.errstate(invalid="ignore"):
            return bool((values[large].astype(np.int64) != self.exact(array)[large]).any())

    def _changes_decimals(self, array: pa.Array, values: Floats) -> bool:
        """Whether a value would come back with other last digits. Whole units never do."""
        valid = ~np.isnan(values)
        if self.type.scale <= self._places or not valid.any():
            return False
        stored = stored_values(self._typed(array), f"V{self.type.byte_width}")[valid]
        back = from_values(values[valid], pa.float64()).cast(self._in_solver_units(), safe=False)
        return bool((stored_values(back, stored.dtype) != stored).any())

    def round(self, values: Floats) -> Floats:
        """Statistics as they will be released, still in the solver's unit. Rounds only once."""
        places = None if self._decimals is None else self._decimals - self._places
        if self.released_type == self.type and not self.is_float:
            finest = self.type.scale - self._places if self._is_decimal else 0
            places = finest if places is None else min(places, finest)
        if pa.types.is_date64(self.type):
            return np.rint(values / _DAY_MS) * _DAY_MS
        with np.errstate(over="ignore", invalid="ignore"):
            if self._digits:
                values = _to_digits(values, self._digits, places)
            elif places is not None:
                needless = np.abs(values) * 10.0**places >= EXACT_INTEGERS
                values = np.where(needless, values, np.round(values, places)) + 0.0
            if self.is_float and self.released_type != pa.float64():
                values = values.astype(self._dtype).astype(np.float64) + 0.0
                if np.isinf(values).any():
                    raise self._overflow()
        return values

    def restore(
        self, original: pa.Array | None, released: Floats, alone: Flags, suppressed: Flags
    ) -> pa.Array:
        """The released column. Missing values, and rows in `alone`, stay unless `suppressed`.

        Those rows have no finite value in `released`, and any other such row is released as null.
        The original is needed only if there are any.
        """
        absent = ~np.isfinite(released)
        if not absent.any():
            return from_values(self._stored(released), self.released_type)
        original = self._typed(original)
        alone = (alone | self.missing(original)) & ~suppressed
        if self.released_type == self.type:
            kept = stored_values(original, f"V{self.type.byte_width}")
        else:
            kept = (self.floats(original) / self.units).view("V8")
        finite = released.copy()
        fill_rows(finite, absent, 0.0)
        stored = blend(alone, kept, self._stored(finite))
        return from_values(stored, self.released_type, validity(original) & (alone | ~absent))

    def _stored(self, values: Floats) -> NDArray[Any]:
        if self.released_type == pa.float64():
            return values / self.units if self._places else values
        if self._is_decimal:
            try:
                cast = from_values(values, pa.float64()).cast(self._in_solver_units())
            except pa.ArrowInvalid:
                raise self._overflow() from None
            return stored_values(cast, f"V{self.type.byte_width}")
        if not self.is_float and len(values):
            limits = np.iinfo(self._dtype)
            if int(values.min()) < limits.min or int(values.max()) > limits.max:
                raise self._overflow()
        return values.astype(self._dtype)

    def _overflow(self) -> InputError:
        return InputError(
            f"A released value of column {self.name!r} does not fit its type, {self.type}. "
            "Leave out --keep-type or --decimals, or --keep the extreme value, which publishes "
            "it as it is."
        )
