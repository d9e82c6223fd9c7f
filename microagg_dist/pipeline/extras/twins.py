"""Finds columns that repeat a protected one, and would publish its originals."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.pipeline.feed import Slice
from microagg_dist.pipeline.runner import Runner
from microagg_dist.storage.values.arrays import plain_type
from microagg_dist.storage.values.codec import Codec, is_number, is_time
from microagg_dist.storage.work import Work

Pair = tuple[str, str]  # another column, and a protected one
_NO_COINCIDENCE = 10  # rows
_GLANCE = 256


class Twins(NamedTuple):
    indexes: list[Pair]  # pandas indexes, which are left out of the release
    others: list[Pair]


class _Match(NamedTuple):
    file: str
    pair: Pair
    rows: int | None  # that both have a value in, and agree on; None if they differ anywhere


def find_twins(
    runner: Runner, slices: list[Slice], protected: Sequence[str], dropped: Sequence[str]
) -> Twins:
    reader = slices[0].reader
    others = [field for field in reader.schema if field.name not in (*protected, *dropped)]
    named = [
        (field.name, str(reader.pandas_index[field.name]))
        for field in others
        if reader.pandas_index.get(field.name) in protected
    ]
    pairs = [
        (field.name, name)
        for field in others
        for name in protected
        if _comparable(field.type, reader.schema.field(name).type) and field.name not in dict(named)
    ]
    indexes = {
        pair
        for pair in pairs
        if pair[0] in reader.pandas_index or pair[0].startswith("__index_level_")
    }
    if pairs:  # the first rows nearly always tell the columns apart
        [glance] = runner.map("scan", "glance", _compare, [(slices[0], pairs, True)])
        unlike = {match.pair for match in glance if match.rows is None} - indexes
        pairs = [pair for pair in pairs if pair not in unlike]
    found = runner.map(
        "scan", "twins", _compare, [(part, pairs, False) for part in slices if pairs]
    )
    alike = [
        pair
        for pair in pairs
        if _repeats([m for some in found for m in some if m.pair == pair], pair in indexes)
    ]
    return Twins(
        [*named, *(pair for pair in alike if pair in indexes)],
        [p for p in alike if p not in indexes],
    )


def _repeats(matches: list[_Match], in_any_file: bool) -> bool:
    """Files saved at different times can have different indexes, so for those one is enough."""
    differing = {match.file for match in matches if match.rows is None}
    agreeing: Counter[str] = Counter()
    for match in matches:
        agreeing[match.file] += 0 if match.file in differing else match.rows or 0
    if not differing:
        return agreeing.total() > 0
    return in_any_file and agreeing.total() >= _NO_COINCIDENCE


def _comparable(one: pa.DataType, other: pa.DataType) -> bool:
    return (is_number(one) and is_number(other)) or (
        is_time(one) and plain_type(one) == plain_type(other)
    )


def _compare(work: Work, part: Slice, pairs: list[Pair], first_batch_only: bool) -> list[_Match]:
    matches: list[_Match] = []
    columns = list(dict.fromkeys(name for pair in pairs for name in pair))
    for segment in part.segments:
        rows: dict[Pair, int] = dict.fromkeys(pairs, 0)
        for batch in part.read(segment, columns):
            for some in (batch.slice(0, _GLANCE), batch.slice(_GLANCE)):
                counts = {pair: _agreeing(some, *pair) for pair in rows}
                rows = {
                    pair: rows[pair] + count for pair, count in counts.items() if count is not None
                }
            if first_batch_only or not rows:
                break
        matches += [_Match(segment.name, pair, rows.get(pair)) for pair in pairs]
        if first_batch_only and segment.rows:
            break
    return matches


def _agreeing(batch: pa.RecordBatch, *names: str) -> int | None:
    codecs = [Codec(name, batch[name].type) for name in names]
    one, other = (codec.floats(batch[codec.name]) / codec.units for codec in codecs)
    if any(codec.type == pa.float32() for codec in codecs):
        with np.errstate(over="ignore"):
            one, other = one.astype(np.float32), other.astype(np.float32)
    equal = one == other
    return int(equal.sum()) if (equal | np.isnan(one) | np.isnan(other)).all() else None
