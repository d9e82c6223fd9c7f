"""Sums of floats without any rounding, which are therefore the same in any order.

An accumulator is an array of integers. Its limb i counts units of 2^(50 i - 1074), so limb 0
counts the least float. Terms must be finite and below 2^976.
"""

from fractions import Fraction

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints, helper, inline

LIMBS = 43
MOST_TERMS = 1024  # in one call of `add_terms`, so that a limb cannot overflow
_LIMB_BITS = 50
_LEAST_EXPONENT = -1074
_TOP_LIMB = 40
_WITHOUT_SIGN = (1 << 63) - 1
# Adding one of these rounds a term to the limb's unit, and leaves the units in the low bits.
_ROUNDERS = 1.5 * np.ldexp(1.0, 52 + _LEAST_EXPONENT + _LIMB_BITS * np.arange(_TOP_LIMB + 1))


def value_of(accumulator: Ints) -> Fraction:
    limbs = enumerate(accumulator.tolist())
    units = sum(count << (_LIMB_BITS * limb) for limb, count in limbs if count)
    return Fraction(units, 1 << -_LEAST_EXPONENT)


@helper  # inlined at each of its many calls, it takes long to compile and runs no faster
def add_terms(accumulator: Ints, terms: Floats, count: int) -> None:
    """Add the first `count` terms, which are left as zeros.

    Each round moves the terms' leading bits into a limb, in a loop that compiles to SIMD. The
    accumulator plus what is left of the terms is always the exact sum.
    """
    largest = 0
    for row in range(count):
        largest = max(largest, _bits(terms[row]) & _WITHOUT_SIGN)
    limb = _TOP_LIMB + 1
    while largest and limb:
        limb = min(limb - 1, ((largest >> 52) + _LIMB_BITS + 1) // _LIMB_BITS)
        rounder = _ROUNDERS[limb]
        units = accumulator[limb]
        largest = 0
        for row in range(count):
            rounded = terms[row] + rounder
            units += _bits(rounded) - _bits(rounder)
            terms[row] -= rounded - rounder
            largest = max(largest, _bits(terms[row]) & _WITHOUT_SIGN)
        _store(accumulator, limb, units)


@helper
def multiply(left: Floats, right: Floats, high: Floats, low: Floats, count: int) -> None:
    """Each product as a rounded part and the exact rest, by Dekker's method."""
    for row in range(count):
        left_high, left_low = _halves(left[row])
        right_high, right_low = _halves(right[row])
        product = left[row] * right[row]
        rest = (left_high * right_high - product) + left_high * right_low + left_low * right_high
        high[row] = product
        low[row] = rest + left_low * right_low


@inline
def _halves(value: float) -> tuple[float, float]:
    """Two floats of 26 bits each, whose sum is the value."""
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high


@inline
def _store(accumulator: Ints, limb: int, units: int) -> None:
    """Carry until each limb is back within 2^50 of zero."""
    while abs(units) >> _LIMB_BITS:
        carry = units >> _LIMB_BITS
        accumulator[limb] = units - (carry << _LIMB_BITS)
        limb += 1
        units = accumulator[limb] + carry
    accumulator[limb] = units


@inline
def _bits(value: float) -> int:
    return np.float64(value).view(np.int64)  # type: ignore[return-value]
