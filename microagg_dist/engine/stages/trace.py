"""Follow the path back, compute what each group releases, and undo each partition's sort."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from microagg_dist.columns.arrays import Flags
from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.sorted_column import SortedColumn
from microagg_dist.engine.stages.shortest_path import Backpointers
from microagg_dist.engine.stages.shortest_path_with_rules import GroupTable
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.settings.declarations import Rule
from microagg_dist.solver import groups, shuffle
from microagg_dist.solver import trace as solver
from microagg_dist.solver.grid import CELL_WORDS, COUNT, GREATEST, LEAST, WEIGHT, means
from microagg_dist.solver.rules import MOST_CELLS
from microagg_dist.solver.sums import Scaling, Sums, sums_of

DOMINANT_WEIGHT = 0.95  # of a group's weight
_STEPS_IN_REACH = 16  # so that a step is about one tile of the local search


class Path(NamedTuple):
    backpointers: Backpointers
    exits: Ints  # the path's last border in each chunk


class Groups(NamedTuple):
    """Some groups. Values are in the solver's unit; a suppressed row releases NaN.

    A group on a grid can be too large to hold. `rows` then has only the positions that were asked
    for, the outer `cuts` may lie outside it, and `cells` describes each whole group.
    """

    start: int  # the position of the first row
    rows: Floats  # the original values, then any weight
    cuts: Ints  # the groups' borders, as indexes of `rows`
    released: Floats  # for each row, rounded as in the release
    suppressed: Flags  # for each group
    cells: Floats | None = None  # for each group; see `solver/grid.py`


@dataclass(frozen=True)
class Grouped:
    """A grouping under one rule."""

    key: str  # names its files in the work folder
    grouping: Grouping
    rule: Rule
    scalings: list[Scaling]  # per column

    @property
    def scales(self) -> list[float]:
        return [scaling.scale for scaling in self.scalings]

    @property
    def weight_scale(self) -> float:
        return self.scalings[0].weight_scale

    @property
    def k(self) -> int:
        return self.rule.k


@dataclass(frozen=True)
class GroupedColumn(Grouped):
    """With its sorted rows and its path, from which any task can read any groups."""

    column: SortedColumn
    path: Path | GroupTable | None  # None for groups of fixed size
    regrouped: DiskArray | None = None  # each row's values, if joint groups have a spread

    @property
    def reach(self) -> int:
        """How far beyond the positions that it is asked for `groups` may read."""
        return MOST_CELLS + 4 * self.k if isinstance(self.path, GroupTable) else 2 * self.k

    def groups(self, work: Arrays, start: int, stop: int) -> Groups:
        """The groups that hold the positions start..stop-1."""
        if isinstance(self.path, GroupTable):
            cuts, lines = self.path.read(work, start, stop)
            suppressed = lines[:, COUNT] < self.k
            if lines.shape[1] == CELL_WORDS:
                values = self.grouping.round(
                    np.where(suppressed, np.nan, self._statistic(work, cuts, lines))[:, None]
                )
                released = np.repeat(values, np.diff(cuts.clip(start, stop)), axis=0)
                rows = self.column.rows.read(work, start, stop)
                return Groups(start, rows, cuts - start, released, suppressed, lines)
        else:
            cuts = self.cuts(work, start, stop)
            suppressed = np.diff(cuts) < self.k
        first = int(cuts[0])
        columns = len(self.grouping.rules)
        rows = self.column.rows.read(work, first, int(cuts[-1]))
        cuts = cuts - first
        if self.regrouped is not None:
            released = self.regrouped.read(work, first, first + len(rows))
            suppressed = np.asarray(np.isnan(released[cuts[:-1]]).all(axis=1))
        else:
            released = groups.release(
                rows, cuts, self.k, self.rule.statistic, columns, self.weight_scale
            )
        if isinstance(self.path, GroupTable) and suppressed.any():
            released[np.repeat(suppressed, np.diff(cuts))] = np.nan
        return Groups(first, rows, cuts, self.grouping.round(released), suppressed)

    def _statistic(self, work: Arrays, cuts: Ints, cells: Floats) -> Floats:
        """Of groups that may be too large to read."""
        low, high = cells[:, LEAST], cells[:, GREATEST]
        if self.rule.statistic == "mean":
            return means(cells)
        if self.rule.statistic == "median":
            middles = np.array([cuts[:-1] + cuts[1:] - 1, cuts[:-1] + cuts[1:]]) // 2
            inner = (
                self.column.rows.read(work, int(cuts[1]), int(cuts[-2]))
                if len(cuts) > 3
                else cells[:0]
            )
            low, high = found = np.empty(middles.shape)
            found[:, 1:-1] = inner[middles[:, 1:-1] - cuts[1], 0]
            for end, side in itertools.product((0, -1), (0, 1)):
                row = int(middles[side, end])
                found[side, end] = self.column.rows.read(work, row, row + 1)[0, 0]
        return {"min": low, "max": high}.get(self.rule.statistic, (low + high) / 2)

    def cuts(self, work: Arrays, start: int, stop: int) -> Ints:
        """The borders of the groups that hold the positions start..stop-1."""
        if isinstance(self.path, GroupTable):
            return self.path.read(work, start, stop)[0]
        if self.path is None:
            return solver.fixed_cuts(
                self.column.strata.bounds(work, start, stop), start, stop, self.k
            )
        end = int(self.path.exits[np.searchsorted(self.path.exits, stop)])
        sizes = self.path.backpointers.read(work, start, end)
        cuts = solver.cuts_before(sizes, end - start, 0, self.k)
        return cuts[: np.searchsorted(cuts, stop - start) + 1] + start


class Loss(NamedTuple):
    sums: list[Sums]  # per column
    groups: int = 0
    smallest: int | None = None
    largest: int = 0
    small_strata: int = 0
    suppressed: int = 0
    dominated: int = 0  # groups in which one member has nearly all the weight
    as_kept: int = 0  # rows whose released value happens to be a kept one

    def merge(self, other: "Loss") -> "Loss":
        return Loss(
            list(map(Sums.merge, self.sums, other.sums)),
            self.groups + other.groups,
            min((size for size in (self.smallest, other.smallest) if size), default=None),
            max(self.largest, other.largest),
            self.small_strata + other.small_strata,
            self.suppressed + other.suppressed,
            self.dominated + other.dominated,
            self.as_kept + other.as_kept,
        )


def trace(runner: Tasks, key: str, backpointers: Backpointers, k: int) -> Path:
    """Each chunk maps its 2k-1 possible exits to entries; composing the maps finds the path."""
    arguments = [(backpointers, *span, k) for span in backpointers.array.spans()[1:]]
    behind = [0]
    for entries in reversed(runner.map("trace", f"{key}-trace", _map_chunk, arguments)):
        behind.append(int(np.frombuffer(entries, np.int32)[behind[-1]]))
    return Path(backpointers, backpointers.array.bounds[1:] - behind[::-1])


def _map_chunk(work: Arrays, backpointers: Backpointers, start: int, stop: int, k: int) -> bytes:
    return solver.entries(backpointers.read(work, start, stop), k).astype(np.int32).tobytes()


def released_array(grouped: GroupedColumn) -> DiskArray:
    """Each sorted partition's released values, in the order in which the split left its rows.

    Those of a chosen column stay in their sorted order.
    """
    columns = (len(grouped.grouping.rules),)
    return DiskArray(f"{grouped.key}-released", grouped.column.partitions, "f8", columns)


def aggregate(
    runner: Tasks,
    grouped: GroupedColumn,
    keep_values: bool,
    last_use: Plan | None = None,
) -> Loss:
    """What the groups lose. With `keep_values`, this also writes `released_array`.

    With `last_use`, the ordered rows are deleted in that plan's batches.
    """
    spans = enumerate(grouped.column.spans())
    arguments = [(grouped, index, *span, keep_values) for index, span in spans if span[0] < span[1]]
    ends = [stop for _, _, _, stop, _ in arguments]
    # The values of a chosen column are still to be spread, and a median can lie any way back.
    is_single_median = grouped.rule.method == "single" and grouped.rule.statistic == "median"
    is_needed = grouped.column.chosen or is_single_median
    frees = _spent_files(grouped, ends, last_use) if last_use and ends and not is_needed else None
    losses = runner.map(
        "trace", f"{grouped.key}-groups", _aggregate_partition, arguments, frees=frees
    )
    return functools.reduce(Loss.merge, losses, Loss([Sums()] * len(grouped.scalings)))


def _spent_files(grouped: GroupedColumn, ends: list[int], plan: Plan) -> dict[int, list[str]]:
    """After each batch, the files that lie beyond the reach of all later partitions."""
    column = grouped.column
    frees = {}
    spent = 0
    for batch in plan.batches(len(ends)):
        until = ends[batch.stop - 1] - (column.reach + grouped.reach) * (batch.stop < len(ends))
        frees[batch.stop] = [
            name for array in column.arrays for name in array.files_ending(spent, until)
        ]
        spent = max(spent, until)
    return frees


def _aggregate_partition(
    work: Arrays, grouped: GroupedColumn, index: int, start: int, stop: int, keep_values: bool
) -> Loss:
    column = grouped.column
    found = grouped.groups(work, start, stop)
    own = slice(start - found.start, stop - found.start)
    loss = _measure(grouped, found, own)
    if grouped.regrouped is not None and loss.suppressed:  # a stratum can have several groups
        firsts = found.start + found.cuts[:-1][found.suppressed]
        is_counted = np.isin(firsts[firsts >= start], column.strata.bounds(work, start, stop))
        loss = loss._replace(small_strata=int(np.count_nonzero(is_counted)))
    if keep_values:
        released = found.released[own]
        order = (
            column.orders.read(work, start, stop)
            if column.orders is not None
            else np.arange(stop - start, dtype=np.uint32)
        )
        del found
        if column.origins is not None:
            _undo_local_search(work, grouped, column.origins, start, released)
        work.put(released_array(grouped).file(index), shuffle.unsort(released, order))
    return loss


def _undo_local_search(
    work: Arrays, grouped: GroupedColumn, origins: DiskArray, start: int, released: Floats
) -> None:
    """Fill `released` with the values of the rows that the sort put at `start` and after it.

    They can lie anywhere within the column's reach, which is too far to read at once.
    """
    reach = grouped.column.reach
    rows = len(released)
    step = max(rows, reach // _STEPS_IN_REACH)
    end = min(start + rows + reach, len(origins))
    for first in range(max(start - reach, 0), end, step):
        came_from = origins.read(work, first, min(first + step, end)) - start
        here = np.flatnonzero((came_from >= 0) & (came_from < rows))
        if len(here):
            found = grouped.groups(work, first + int(here[0]), first + int(here[-1]) + 1)
            released[came_from[here]] = found.released[here + first - found.start]
            del found


def _measure(grouped: GroupedColumn, found: Groups, own: slice) -> Loss:
    """Of the rows in `own`, and of the groups that start there."""
    weights = found.rows[own, -1] if grouped.rule.weight else None
    # Under noise these rows are not the originals, which a later pass measures.
    scalings = [] if grouped.grouping.has_noise else grouped.scalings
    sums = [
        sums_of(found.rows[own, column], found.released[own, column], weights, scaling)
        for column, scaling in enumerate(scalings)
    ]
    first, last = np.searchsorted(found.cuts, [own.start, own.stop])
    sizes = np.diff(found.cuts[first : last + 1])
    suppressed = found.suppressed[first:last]
    small = sizes[suppressed]
    sizes = sizes[~suppressed] if len(small) else sizes
    smallest, largest = (int(sizes.min()), int(sizes.max())) if len(sizes) else (None, 0)
    kept = enumerate(selection.kept_floats for selection in grouped.grouping.selections)
    return Loss(
        sums,
        len(sizes),
        smallest,
        largest,
        len(small),
        int(small.sum()),
        _count_dominated(grouped, found, slice(first, last)),
        sum(
            int(np.isin(found.released[own, column], own_kept).sum())
            for column, own_kept in kept
            if own_kept
        ),
    )


def _count_dominated(grouped: GroupedColumn, found: Groups, own: slice) -> int:
    """A group that is cut off is counted where its heavy member lies."""
    is_each_row_a_group = grouped.k == 1 and not isinstance(grouped.path, GroupTable)
    if not grouped.rule.weight or is_each_row_a_group:
        return 0
    weights = found.rows[:, -1] * grouped.weight_scale
    starts = found.cuts[:-1].clip(0)
    totals = np.add.reduceat(weights, starts) if found.cells is None else found.cells[:, WEIGHT]
    heavy = (np.maximum.reduceat(weights, starts) >= DOMINANT_WEIGHT * totals) & ~found.suppressed
    return int(np.count_nonzero(heavy[own] if found.cells is None else heavy))
