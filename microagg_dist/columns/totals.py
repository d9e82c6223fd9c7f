"""For `--total`: a column that is recomputed from the released values of its components."""

from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import plain, plain_type
from microagg_dist.columns.codec import is_number
from microagg_dist.errors import InputError
from microagg_dist.settings.spellings import Term

_DIGITS = 38


def total_type(name: str, terms: Sequence[Term], types: Mapping[str, pa.DataType]) -> pa.DataType:
    """Exact if all the components are, and else float64. `types` are those in the release."""
    for column in (name, *(term.column for term in terms)):
        if not is_number(types[column]) and not pa.types.is_null(types[column]):
            raise InputError(
                f"--total {name} needs numbers, but {column!r} has the type {types[column]}."
            )
    kinds = [plain_type(types[term.column]) for term in terms]
    if all(map(pa.types.is_integer, kinds)):
        return pa.int64()
    if any(pa.types.is_floating(kind) or pa.types.is_null(kind) for kind in kinds):
        return pa.float64()
    return pa.decimal128(_DIGITS, min(max(getattr(kind, "scale", 0) for kind in kinds), _DIGITS))


def add_up(
    name: str, terms: Sequence[Term], columns: Mapping[str, pa.Array], kind: pa.DataType
) -> pa.Array:
    """From left to right, as a reader would check it. It is null where a component is."""
    wide = pa.decimal256(70, kind.scale) if pa.types.is_decimal(kind) else kind
    try:
        arrays = [
            plain(columns[term.column]).cast(wide, safe=kind != pa.float64()) for term in terms
        ]
        total = pc.negate_checked(arrays[0]) if terms[0].is_subtracted else arrays[0]
        for term, array in zip(terms[1:], arrays[1:], strict=True):
            add = pc.subtract_checked if term.is_subtracted else pc.add_checked
            total = add(total, array).cast(wide)
        return total.cast(kind)
    except pa.ArrowInvalid:
        pass  # its text quotes a value
    raise InputError(f"The total {name!r} does not fit its type, {kind}. Leave out --keep-type.")
