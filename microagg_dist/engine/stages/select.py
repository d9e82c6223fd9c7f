"""Choose the sorted rows that form groups, where only the sorted order can tell which they are.

A tail by rank is the end of its stratum, and a row of weight zero takes the value of a neighbour.
In both cases the chosen rows become a sorted column of their own, which the later stages take as
any other. Afterwards its released values are spread over the column that it was chosen from.
The threshold of a tail is an original value, so it never leaves the task that finds it.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Array, Floats, Ints
from microagg_dist.engine.released import LEFT_ALONE
from microagg_dist.engine.sorted_column import Chosen, Ends, SortedColumn, join_strata, list_strata
from microagg_dist.errors import InputError
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.solver import shuffle
from microagg_dist.solver.standardise import Standard


class _SortedRows(NamedTuple):
    """One sorted partition, with the real borders of the strata that it touches."""

    start: int
    rows: Floats
    strata: Ints

    def by_row(self, by_stratum: Array) -> Array:
        ends = self.strata.clip(self.start, self.start + len(self.rows))
        return np.repeat(by_stratum, np.diff(ends))


# Gives each row a class: 0 if it is not chosen. A stratum's classes become strata of their own.
_Classify = Callable[[Arrays, Grouping, SortedColumn, _SortedRows, int], Array]


def without_zero_weights(runner: Tasks, grouping: Grouping, column: SortedColumn) -> SortedColumn:
    key = f"{grouping.key}-weighted"
    return _select(runner, key, grouping, column, grouping.largest_k, _has_weight)


def tails_by_rank(
    runner: Tasks, key: str, grouping: Grouping, column: SortedColumn, k: int
) -> SortedColumn:
    by_value = [end for end in grouping.selection.ranks if isinstance(end, float)]
    if column.chosen and any(map(math.isfinite, by_value)):
        raise InputError(
            f"{grouping.label} has rows of weight zero. With those, give both --above and --below "
            "as percentages, or both as values."
        )
    return _select(runner, f"{key}-tails", grouping, column, k, _tail_of)


def _select(
    runner: Tasks, key: str, grouping: Grouping, column: SortedColumn, k: int, classify: _Classify
) -> SortedColumn:
    spans = enumerate(column.spans())
    arguments = [(key, grouping, column, k, classify, index, *span) for index, span in spans]
    ends = runner.map("select", f"{key}-select", _select_partition, arguments)
    bounds = np.cumsum([0, *(end.rows for end in ends)])
    strata = join_strata(DiskArray(f"{key}-strata", bounds, "i8"), ends, k)
    rows = DiskArray(f"{key}-sorted", bounds, "f8", column.rows.shape)
    is_weighted = classify is _has_weight
    if is_weighted:  # a stratum that has lost all its rows has none to take a value from
        strata = strata._replace(small=strata.small + column.strata.total - strata.total)
    return SortedColumn(rows, strata, bounds, chosen=Chosen(key, column, ends, is_weighted))


def _select_partition(
    work: Arrays,
    key: str,
    grouping: Grouping,
    column: SortedColumn,
    k: int,
    classify: _Classify,
    index: int,
    start: int,
    stop: int,
) -> Ends:
    if start == stop:
        return Ends()
    borders, hashes = column.strata.named(work, start, stop)
    part = _SortedRows(start, column.rows.read(work, start, stop), borders)
    classes = classify(work, grouping, column, part, k)
    work.put(f"{key}-flags.{index}", np.packbits(classes))
    chosen = np.flatnonzero(classes)
    if not len(chosen):
        return Ends()
    work.put(f"{key}-sorted.{index}", part.rows[chosen])
    stratum = np.searchsorted(borders, chosen + start, "right") - 1
    classes = classes[chosen]
    firsts = np.flatnonzero(np.append(True, (np.diff(stratum) != 0) | (np.diff(classes) != 0)))
    ids = np.column_stack([borders[stratum[firsts]], classes[firsts]])
    file = f"{key}-strata.{index}"
    return list_strata(work, file, firsts, hashes[stratum[firsts]], ids, len(chosen), k)


def _has_weight(
    work: Arrays, grouping: Grouping, column: SortedColumn, part: _SortedRows, k: int
) -> Array:
    return np.asarray(part.rows[:, -1] > 0).view(np.uint8)


def _tail_of(
    work: Arrays, grouping: Grouping, column: SortedColumn, part: _SortedRows, k: int
) -> Array:
    """1 for the lower tail and 2 for the upper. Two that overlap are protected as one."""
    values = part.rows[:, 0]
    starts = part.strata[:-1]
    stops = part.strata[1:]
    below, above = grouping.selection.ranks

    def value_at(positions: Ints) -> Floats:
        found: Floats = values[(positions - part.start).clip(0, len(values) - 1)]
        for place in np.flatnonzero(
            (positions < part.start) | (positions >= part.start + len(values))
        ):
            found[place] = column.rows.read(work, positions[place], positions[place] + 1)[0, 0]
        return found

    if isinstance(below, Fraction):
        most = value_at(starts + _tail_rows(stops - starts, below, k) - 1)
    else:
        most = np.full(len(starts), np.nextafter(below, -np.inf))
    if isinstance(above, Fraction):
        least = value_at(stops - _tail_rows(stops - starts, above, k))
    else:
        least = np.full(len(starts), np.nextafter(above, np.inf))
    classes = (values >= part.by_row(least)).view(np.uint8) * np.uint8(2)
    if below != -np.inf:
        classes[values <= part.by_row(np.where(most >= least, np.inf, most))] = 1
    if grouping.rule.group_rules:
        grouping.check_least(float(values.min(where=classes > 0, initial=np.inf)), "")
    return classes


def _tail_rows(sizes: Ints, share: Fraction, k: int) -> Ints:
    distinct, place = np.unique(sizes, return_inverse=True)
    rows = [min(max(math.ceil(size * share), k), size) for size in distinct.tolist()]
    return np.array(rows)[place]


def spread_values(
    runner: Tasks, column: SortedColumn, values: DiskArray, standard: Standard | None
) -> tuple[DiskArray, int]:
    """From the released values of a chosen column, those of the sorted partitions.

    Also returns the number of rows of weight zero that have no group to take a value from.
    """
    suppressed = 0
    while column.chosen:
        parent = column.chosen.parent
        spread = DiskArray(f"{values.name}-spread", parent.partitions, "f8", values.shape)
        arguments = [
            (column, values, standard, spread.file(index), index)
            for index, (start, stop) in enumerate(parent.spans())
            if start < stop
        ]
        suppressed += sum(runner.map("trace", spread.name, _spread_partition, arguments))
        column = parent
        values = spread
    return values, suppressed


def _spread_partition(
    work: Arrays,
    column: SortedColumn,
    values: DiskArray,
    standard: Standard | None,
    file: str,
    index: int,
) -> int:
    if column.chosen is None:
        raise AssertionError("the column was not chosen from another")
    key, parent, _, by_weight = column.chosen
    start, stop = parent.spans()[index]
    flags = np.unpackbits(work.load(f"{key}-flags.{index}", np.uint8), count=stop - start).view(
        bool
    )
    released = np.full((stop - start, *values.shape), LEFT_ALONE)
    suppressed = 0
    released[flags] = values.read(work, *column.spans()[index])
    if by_weight and not flags.all():
        part = _SortedRows(
            start, parent.rows.read(work, start, stop), parent.strata.bounds(work, start, stop)
        )
        released[~flags] = taken = _nearest(work, column, values, standard, index, part, flags)
        suppressed = int(np.count_nonzero(np.isnan(taken).all(axis=1)))
    if parent.orders is not None:
        released = shuffle.unsort(released, parent.orders.read(work, start, stop))
    work.put(file, released)
    return suppressed


def _nearest(
    work: Arrays,
    column: SortedColumn,
    values: DiskArray,
    standard: Standard | None,
    index: int,
    part: _SortedRows,
    flags: Array,
) -> Floats:
    """For each row of weight zero, the value of the nearer of its two weighted neighbours.

    If one group spans it, both have that group's value. A tie goes to the earlier one. A row that
    lies outside every tail is left alone, as its weighted neighbour on that side is.
    """
    start, stop = column.spans()[index]
    columns = values.shape[0]
    ends = column.chosen.ends if column.chosen else []
    before = [end.last_id[0] for end in ends[:index] if end.rows][-1:]
    after = [end.first_id[0] for end in ends[index + 1 :] if end.rows][:1]
    stratum = part.by_row(part.strata[:-1])
    own = part.rows[~flags, :columns]
    strata = np.concatenate([before, stratum[flags], after]).astype(np.int64)
    if not len(strata):
        return np.full_like(own, np.nan)
    span = start - len(before), stop + len(after)
    originals = column.rows.read(work, *span)[:, :columns]
    released = values.read(work, *span)
    following = np.cumsum(flags)[~flags] + len(before)
    distances = []
    taken = []
    for wanted in (following - 1, following):
        place = wanted.clip(0, len(strata) - 1)
        if standard is None:
            distance = np.abs(originals[place, 0] - own[:, 0])
        else:
            distance = np.square(standard.scores(originals[place]) - standard.scores(own)).sum(
                axis=1
            )
        is_there = (place == wanted) & (strata[place] == stratum[~flags])
        is_outside = (released[place, 0] == LEFT_ALONE) & (distance > 0)
        distances.append(np.where(is_there, np.where(is_outside, math.ulp(0.0), distance), np.inf))
        taken.append(np.where(is_there[:, None], released[place], np.nan))
    return np.where((distances[0] <= distances[1])[:, None], *taken)
