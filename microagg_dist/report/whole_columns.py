"""Figures of whole columns, from one pass that reads the originals beside the released values.

The sorted rows cannot give these: they hold one grouping's columns, and of a tail only the tail.
Each row counts, as it does for an analyst of the release. Kept and suppressed values are left out.
The sums of a partition can rest on one row, so they stay in the work folder.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import Codec
from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.engine.released import LEFT_ALONE, ReleasedPart, inputs_of_parts, open_streams
from microagg_dist.engine.solve import Solution
from microagg_dist.report.figures import least_support
from microagg_dist.runtime.scratch import Scratch

MOST_COLUMNS = 200  # the pairs grow with the square
_SLICE_VALUES = 1 << 16
# A matrix of each, over the rows that have a value in both columns. The last three come twice:
# for the originals, and then for the released values.
_ROWS, _WEIGHT, _ERRORS, _SUMS, _SQUARES, _PRODUCTS = range(6)
_MATRICES = 9
_CONSTANT = 1e-12  # of the sum of squares: so little variance is rounding error


class Correlation(NamedTuple):
    one: str
    other: str
    before: float
    after: float


class WholeColumn(NamedTuple):
    information_loss: float
    deviation_ratio: float  # released to original


class WholeColumns(NamedTuple):
    weight: str | None  # if all the columns have the same
    most_changed: Correlation | None
    columns: dict[str, WholeColumn]


class _Standard(NamedTuple):
    """For each column, what keeps its sums from overflowing or cancelling."""

    scales: list[float]
    centres: list[float]
    weight: str | None
    weight_scale: float


def measure_whole_columns(job: PlannedJob, solutions: Sequence[Solution]) -> WholeColumns | None:
    """None for a sweep, which has no released values, and where there is nothing to add."""
    rules = [rule for one in solutions for rule in one.scanned.grouping.rules]
    is_needed = len(rules) > 1 or rules[0].has_tail
    has_values = len(solutions) == len(job.groupings) and all(one.released for one in solutions)
    if not is_needed or len(rules) > MOST_COLUMNS or not has_values:
        return None
    weight = rules[0].weight if len({rule.weight for rule in rules}) == 1 else None
    standard = _Standard(
        [scale for own in solutions for scale in own.grouped.scales],
        [moments.origin for own in solutions for moments in own.moments],
        weight,
        solutions[0].grouped.weight_scale,
    )
    arguments = [
        (part, [one.released[part.index] for one in solutions], standard) for part in job.partitions
    ]
    job.runner.map("report", "report-whole-sums", _sum_partition, arguments)
    least = least_support(max(rule.k for rule in rules))
    reducing = ([rule.name for rule in rules], len(job.partitions), least, weight)
    return job.runner.map("report", "report-whole-figures", _reduce, [reducing])[0]


def _file(index: int) -> str:
    return f"report-whole.{index}"


def _sum_partition(
    work: Scratch, part: InputPartition, released: list[ReleasedPart], standard: _Standard
) -> None:
    streams = open_streams(work, part, released)
    names = [name for stream in streams for name in stream.names]
    sums = np.zeros((_MATRICES, len(names), len(names)))
    step = _SLICE_VALUES // len(names)
    needed = [*names, *filter(None, [standard.weight]), *inputs_of_parts(released)]
    for _, _, batch in part.batches(list(dict.fromkeys(needed))):
        for start in range(0, batch.num_rows, step):
            rows = batch.slice(start, step)
            before = _originals(rows, released)
            after = np.hstack([stream.marked(rows) for stream in streams])
            after = np.where(after == LEFT_ALONE, before, after)
            with np.errstate(all="ignore"):  # a value outside a tail can be of any size
                sums += _sums(before, after, _weights(rows, standard), standard)
    work.put(_file(part.index), sums)


def _originals(rows: pa.RecordBatch, released: list[ReleasedPart]) -> Floats:
    columns = []
    for grouping in (own.grouping for own in released):
        for codec, selection in zip(grouping.codecs, grouping.selections, strict=True):
            columns.append(codec.floats(rows[codec.name]))
            if selection.kept_floats:
                for is_kept in selection.kept(codec.exact(rows[codec.name])):
                    columns[-1][is_kept] = np.nan
    return np.column_stack(columns)


def _weights(rows: pa.RecordBatch, standard: _Standard) -> Floats:
    """A row that joins no group may have no usable weight."""
    if standard.weight is None:
        return np.ones(rows.num_rows)
    codec = Codec(standard.weight, rows[standard.weight].type)
    weights = codec.floats(rows[standard.weight]) / codec.units * standard.weight_scale
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)


def _sums(before: Floats, after: Floats, weights: Floats, standard: _Standard) -> Floats:
    is_present = np.isfinite(before) & np.isfinite(after) & (weights > 0)[:, None]
    before, after = (
        np.where(is_present, side * standard.scales - standard.centres, 0.0)
        for side in (before, after)
    )
    present = is_present.astype(np.float64)
    weighted = present * weights[:, None]
    sums = [present.T @ present, present.T @ weighted, np.square(after - before).T @ weighted]
    for side in (before, after):
        sums += [side.T @ weighted, np.square(side).T @ weighted, side.T @ (side * weighted)]
    return np.array(sums)


def _reduce(
    work: Scratch, names: list[str], partitions: int, least: int, weight: str | None
) -> WholeColumns:
    sums = np.zeros((_MATRICES, len(names), len(names)))
    with np.errstate(all="ignore"):
        for index in range(partitions):
            sums += work.load(_file(index), np.float64).reshape(sums.shape)
        (old_sst, before), (new_sst, after) = (
            _spread(sums[_WEIGHT], *sums[first : first + 3]) for first in (_SUMS, _PRODUCTS + 1)
        )
    varies = (sums[_ROWS] >= least) & (old_sst > 0) & np.isfinite(old_sst)
    columns = {
        name: WholeColumn(
            float(sums[_ERRORS, own, own] / old_sst[own, own]),
            math.sqrt(new_sst[own, own] / old_sst[own, own]),
        )
        for own, name in enumerate(names)
        if varies[own, own]
    }
    changes = np.where(np.triu(varies & varies.T, 1), np.abs(after - before), -1.0)
    one, other = divmod(int(changes.argmax()), len(names))
    if changes[one, other] < 0:
        return WholeColumns(weight, None, columns)
    ends = float(before[one, other]), float(after[one, other])
    return WholeColumns(weight, Correlation(names[one], names[other], *ends), columns)


def _spread(weight: Floats, sums: Floats, squares: Floats, products: Floats) -> list[Floats]:
    """Each pair's SST of its first column, and its correlation, which is 0 if one is constant."""
    sst = squares - sums / weight * sums
    sst = np.where(sst > _CONSTANT * squares, sst, 0.0)
    correlations = (products - sums / weight * sums.T) / np.sqrt(sst) / np.sqrt(sst.T)
    return [sst, np.where((sst > 0) & (sst.T > 0), correlations.clip(-1, 1), 0.0)]
