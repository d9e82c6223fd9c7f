"""Finds codes, such as 999999 for "not asked", that would be averaged with real values.

A code that the file labels is looked for in all rows. One that it does not is guessed from a
sample: it looks like a code, many rows have it, and it lies where real values do not.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import Codec, is_number
from microagg_dist.columns.labels import labels_of
from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.notices import Kind, Notice
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch

SHOWN_FROM = 5  # rows; a value that fewer share is in no message, unless the file declares it
_LEAST_HEAP = 3  # rows
_TALLER = 3  # a heap against its neighbours
_NEIGHBOURS = 10
_EDGE = 0.01  # the share of the real values that may lie beyond a positive code
_MOST_NAMED = 10


def _usual_codes() -> Floats:
    """Such as 99, 9998, 99999.99, 7777 and -1 to -9."""
    widths = range(2, 13)
    nines = [10.0**width - less for width in widths for less in range(1, 6)]
    with_decimals = [float("9" * width + end) for width in widths for end in (".9", ".99")]
    repeated = [float(digit * width) for width in widths for digit in "678"]
    positive = np.array([*nines, *with_decimals, *repeated])
    return np.unique(np.concatenate([positive, -positive, -np.arange(1.0, 10)]))


_USUAL_CODES = _usual_codes()


class Heap(NamedTuple):
    column: str
    code: float | None  # None where too few rows share it for it to be shown


def likely_codes(values: Floats) -> dict[float, int]:
    """The likely codes among a column's values, each with its number of rows."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    is_usual = np.isin(distinct, _USUAL_CODES, assume_unique=True)
    levels = distinct[~is_usual]  # the real values
    sizes = counts[~is_usual]
    if len(levels) < 2:
        return {}
    found = {}
    is_candidate = is_usual & (counts >= _LEAST_HEAP)
    for code, count in zip(distinct[is_candidate], counts[is_candidate], strict=True):
        beyond = sizes[levels > code if code > 0 else levels < code].sum()
        is_at_edge = beyond <= _EDGE * sizes.sum()
        if code > 0 and not is_at_edge:
            continue
        nearest = np.argsort(np.abs(levels - code), kind="stable")[:_NEIGHBOURS]
        is_heap = count >= _TALLER * np.median(sizes[nearest])
        # Among losses, -9 is in the midst of the values, but then stands far above its neighbours.
        is_tall = code < 0 and count >= _TALLER * max(sizes[nearest].max(), SHOWN_FROM)
        is_far_out = abs(levels[nearest[0]] - code) > levels[-1] - levels[0]
        if (is_heap and is_at_edge) or is_tall or is_far_out:
            found[float(code)] = int(count)
    return found


def labelled_codes(field: pa.Field) -> list[float]:
    """The numbers that have a label other than their own digits."""
    if not is_number(field.type):
        return []
    return sorted(
        float(code)
        for code, label in labels_of(field).values
        if not isinstance(code, str) and label.strip() != code_text(code)
    )


def code_text(code: float) -> str:
    return repr(float(code)).removesuffix(".0")


def occurring(
    runner: Runner, partitions: list[InputPartition], codes: Mapping[str, list[float]]
) -> dict[str, list[float]]:
    """Of each column's codes, those that some row has."""
    codes = {name: own for name, own in codes.items() if own}
    calls = [(part, codes) for part in partitions if codes]
    found = runner.map("scan", "labelled-codes", _occurring, calls)
    return {name: sorted({code for one in found for code in one[name]}) for name in codes}


def _occurring(
    work: Scratch, part: InputPartition, codes: dict[str, list[float]]
) -> dict[str, list[float]]:
    found: dict[str, set[float]] = {name: set() for name in codes}
    for _, batch in part.labelled(list(codes)):
        for name, own in codes.items():
            codec = Codec(name, batch[name].type)
            values = codec.floats(batch[name]) / codec.units
            found[name].update(np.unique(values[np.isin(values, own)]).tolist())
    return {name: sorted(own) for name, own in found.items()}


def code_warnings(labelled: Mapping[str, list[float]], heaps: Sequence[Heap]) -> Iterator[Notice]:
    for name, codes in labelled.items():
        if codes:
            yield Notice(
                Kind.MISSING_CODES,
                f"Column {name!r} has labelled values, which are averaged with the others. If "
                f"they are codes and no amounts, {_keep_advice(codes)}",
            )
    for name in dict.fromkeys(heap.column for heap in heaps):
        codes = [code for column, code in heaps if column == name and code is not None]
        advice = _keep_advice(codes) if codes else "make it null in the input."
        yield Notice(
            Kind.MISSING_CODES,
            f"In a sample of the rows, column {name!r} heaps on what looks like a missing code, "
            f"which is averaged with the other values. If it is one, {advice}",
        )


def _keep_advice(codes: Sequence[float]) -> str:
    flags = " ".join(f"--keep {code_text(code)}" for code in codes[:_MOST_NAMED])
    if len(codes) > _MOST_NAMED:
        flags += f" and {len(codes) - _MOST_NAMED:,} more"
    return f"give {flags}, which publishes such values as they are."
