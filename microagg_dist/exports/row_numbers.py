"""Finds the columns that number a release's rows, so that sorting by one would undo a shuffle.

Such a column rises or falls from row to row, whatever its type. It may repeat a value, as a
household's number does, and it may start again in each file, as it does with `--partition-by`.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import has_levels, plain
from microagg_dist.exports.interface import is_binary, is_text, some
from microagg_dist.notices import Kind, Notice

_LEAST_STEPS = 9  # fewer can go one way by chance
_STEPS_PER_EXCEPTION = 100  # a few steps may go the other way, as where a second wave begins
_MOST_REPEATS = 100  # on average. A value that more rows share is a category, such as a region.


class Trend(NamedTuple):
    """How a column's values go from row to row within each file, in a run of rows."""

    values: int
    rises: int
    falls: int
    first: tuple[str, Any]  # the file, and the value as Python compares it
    last: tuple[str, Any]

    def then(self, later: "Trend") -> "Trend":
        file, end = self.last
        next_file, start = later.first
        return Trend(
            self.values + later.values,
            self.rises + later.rises + (file == next_file and start > end),
            self.falls + later.falls + (file == next_file and start < end),
            self.first,
            later.last,
        )

    @property
    def numbers_rows(self) -> bool:
        against, along = sorted((self.rises, self.falls))
        goes_one_way = along >= max(_LEAST_STEPS, against * _STEPS_PER_EXCEPTION)
        return goes_one_way and self.values <= along * _MOST_REPEATS


Trends = dict[tuple[str, str], Trend]  # by column, and by the way in which it is sorted


def trends_of(
    file: str, batch: pa.RecordBatch, schema: pa.Schema, protected: Collection[str]
) -> Trends:
    """Sorting by a protected column tells nothing that its released values do not."""
    found = {}
    for field, column in zip(schema, batch.columns, strict=True):
        if field.name not in protected:
            for way, keys in _sort_keys(field, column):
                if len(keys[0]):
                    found[field.name, way] = _trend(file, keys)
    return found


def joined(first: Trends, later: Trends) -> Trends:
    both = {key: first[key].then(later[key]) for key in first if key in later}
    return first | later | both


def row_number_warnings(trends: Trends, schema: pa.Schema) -> list[Notice]:
    found = {name for (name, _), trend in trends.items() if trend.numbers_rows}
    if not found:
        return []
    text = (
        "Sorting undoes the shuffle, unless the release is made with --drop for the columns that "
        f"rise or fall from row to row: {some([name for name in schema.names if name in found])}."
    )
    return [Notice(Kind.UNDONE_SHUFFLE, text)]


def _sort_keys(field: pa.Field, column: pa.Array) -> Iterator[tuple[str, list[pa.Array]]]:
    """Each way to sort the column, with its keys, the weightiest first. Nulls are left out."""
    if has_levels(field):
        yield "level", [column.indices.drop_null()]
    array = plain(column)
    kind = array.type
    if pa.types.is_struct(kind):
        for place, child in enumerate(array.flatten()):
            for way, keys in _sort_keys(kind.field(place), child):
                yield f"{place}.{way}", keys
    elif is_text(kind) or is_binary(kind):
        text = array.cast(pa.large_binary()).drop_null()
        yield "alphabet", [text]
        yield "length", [pc.binary_length(text), text]  # as in P9, P10
    elif pa.types.is_floating(kind):
        numbers = array.cast(pa.float64()).drop_null()
        yield "value", [numbers.filter(pc.invert(pc.is_nan(numbers)))]
    elif pa.types.is_decimal(kind):
        yield "value", [array.cast(pa.decimal256(76, kind.scale)).drop_null()]
    elif pa.types.is_integer(kind):
        yield "value", [array.drop_null()]
    elif pa.types.is_temporal(kind):
        yield "value", [array.view(f"int{kind.bit_width}").drop_null()]


def _trend(file: str, keys: list[pa.Array]) -> Trend:
    rises = 0
    falls = 0
    tied = None  # the steps that the weightier keys leave open
    for key in keys:
        before, after = key[:-1], key[1:]
        if tied is not None:
            before, after = before.filter(tied), after.filter(tied)
        rises += pc.less(before, after).true_count
        falls += pc.greater(before, after).true_count
        tied = pc.equal(before, after)
    first = [key[0].as_py() for key in keys]
    last = [key[-1].as_py() for key in keys]
    return Trend(len(keys[0]), rises, falls, (file, first), (file, last))
