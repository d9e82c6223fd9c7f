"""The narrowest type that holds the values of two others."""

from collections.abc import Callable

import pyarrow as pa
from pyarrow import types

from microagg_dist.columns.arrays import EXTENSION_KEYS

_UNITS = ("s", "ms", "us", "ns")
_INTEGER_DIGITS = {8: 3, 16: 5, 32: 10, 64: 19}


class LossyDriftError(Exception):
    """No type holds both without loss."""


def common_field(first: pa.Field, second: pa.Field) -> pa.Field:
    """The first field, widened to hold the second's values. Raises LossyDriftError."""
    for key in EXTENSION_KEYS:
        if len({(field.metadata or {}).get(key) for field in (first, second)} - {None}) > 1:
            raise LossyDriftError
    widened = first.with_type(common_type(first.type, second.type))
    return widened.with_nullable(first.nullable or second.nullable)


def common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """Raises LossyDriftError where there is none.

    A 64-bit integer in a float, and a time in a finer unit, are exact only within a range:
    the cast that reading makes checks it.
    """
    if first == second or types.is_null(second):
        return first
    if types.is_null(first):
        return second
    for applies, widen in _FAMILIES:
        if applies(first) and applies(second):
            return widen(first, second)
    if _plain(first) != first or _plain(second) != second:
        return common_type(_plain(first), _plain(second))
    raise LossyDriftError


def float_bits(kind: pa.DataType) -> int:
    """The width of a float that holds this type. An integer needs twice its own."""
    return int(2 * kind.bit_width if types.is_integer(kind) else kind.bit_width)


def _plain(kind: pa.DataType) -> pa.DataType:
    if types.is_dictionary(kind):
        return kind.value_type
    return kind.storage_type if _is_extension(kind) else kind


def _is_extension(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.BaseExtensionType)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_bytes(kind: pa.DataType) -> bool:
    binary = (pa.binary(), pa.large_binary(), pa.binary_view())
    return _is_text(kind) or kind in binary or types.is_fixed_size_binary(kind)


def _is_list(kind: pa.DataType) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _refuse(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    raise LossyDriftError


def _integers(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    if types.is_signed_integer(first) == types.is_signed_integer(second):
        return max(first, second, key=lambda kind: kind.bit_width)
    signed, unsigned = (first, second) if types.is_signed_integer(first) else (second, first)
    bits = max(signed.bit_width, 2 * unsigned.bit_width)
    if bits > 64:
        raise LossyDriftError
    return pa.type_for_alias(f"int{bits}")


def _floats(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    bits = max(float_bits(first), float_bits(second))
    return pa.float32() if bits <= 32 else pa.float64()


def _decimals(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    def digits(kind: pa.DataType) -> tuple[int, int]:
        if types.is_decimal(kind):
            return kind.precision - kind.scale, kind.scale
        return _INTEGER_DIGITS[kind.bit_width] + (kind == pa.uint64()), 0

    whole, scale = map(max, digits(first), digits(second))
    if whole + scale > 76:
        raise LossyDriftError
    return (pa.decimal128 if whole + scale <= 38 else pa.decimal256)(whole + scale, scale)


def _bytes(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    if _is_text(first) and _is_text(second):
        return pa.large_string()
    large = {first, second} & {pa.large_binary(), pa.large_string()}
    return pa.large_binary() if large else pa.binary()


def _finer(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    return max(first, second, key=lambda kind: _UNITS.index(kind.unit))


def _moments(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    first, second = (pa.timestamp("ms") if types.is_date(x) else x for x in (first, second))
    if (first.tz is None) != (second.tz is None):
        raise LossyDriftError  # a clock reading is not an instant
    return pa.timestamp(_finer(first, second).unit, first.tz if first.tz == second.tz else "UTC")


def _dictionaries(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    return pa.dictionary(
        common_type(first.index_type, second.index_type),
        common_type(first.value_type, second.value_type),
        first.ordered and second.ordered,
    )


def _lists(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    item = common_field(first.value_field, second.value_field)
    if types.is_large_list(first) or types.is_large_list(second):
        return pa.large_list(item)
    sizes = {getattr(kind, "list_size", -1) for kind in (first, second)}
    return pa.list_(item, sizes.pop() if len(sizes) == 1 else -1)


def _maps(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    return pa.map_(
        common_field(first.key_field, second.key_field),
        common_field(first.item_field, second.item_field),
    )


def _structs(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    ours, theirs = ({field.name: field for field in kind} for kind in (first, second))
    if len(ours) < first.num_fields or len(theirs) < second.num_fields:
        raise LossyDriftError
    return pa.struct(
        common_field(ours[name], theirs[name])
        if name in ours and name in theirs
        else field.with_nullable(True)
        for name, field in (ours | theirs).items()
    )


_Widen = Callable[[pa.DataType, pa.DataType], pa.DataType]
_FAMILIES: list[tuple[Callable[[pa.DataType], bool], _Widen]] = [
    (_is_extension, _refuse),
    (types.is_integer, _integers),
    (lambda kind: types.is_integer(kind) or types.is_floating(kind), _floats),
    (lambda kind: types.is_integer(kind) or types.is_decimal(kind), _decimals),
    (_is_bytes, _bytes),
    (types.is_date, lambda first, second: pa.date64()),
    (lambda kind: types.is_date(kind) or types.is_timestamp(kind), _moments),
    (types.is_time, _finer),
    (types.is_duration, _finer),
    (types.is_dictionary, _dictionaries),
    (types.is_map, _maps),
    (_is_list, _lists),
    (types.is_struct, _structs),
]
