"""Finds protected columns by which the rows are sorted. A release keeps the order of its input.

In rows of any other order, a value is as often below the one before it as above. In sorted rows
the steps go one way, but for the first row of each stratum or file.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import Codec
from microagg_dist.columns.records import stratum_hashes
from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.table import RowGroups
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Settings

_LEAST_STEPS = 50  # from one value to a different one
_ENOUGH_STEPS = 500
_AGAINST = 0.02  # the share of the steps that may go the other way
_PLACES = 3
_SLICE_ROWS = 4096
_MOST_CELLS = 1 << 21  # are read in one place, where a column begins with a long run of one value

Order = Literal["rows", "strata"]
_WHERE = {"rows": "", "strata": " within strata"}


def order_warnings(
    runner: Runner, part: InputPartition, places: Sequence[RowGroups], settings: Settings
) -> list[Notice]:
    strata = {rule.name: rule.by for rule in settings.rules}
    strata |= dict.fromkeys(settings.totals, settings.rules[0].by)
    if not places or len(set(part.reader.schema.names).difference(settings.drop)) < 2:
        return []  # a column by itself has nothing that its order could be linked to
    [found] = runner.map("scan", "row-order", _find_sorted, [(part, places, strata)])
    return [
        Notice(
            Kind.SORTED_ROWS,
            f"In a sample, the rows are sorted by {name!r}{_WHERE[order]}. "
            "The release keeps that order, which ranks the members of each group and so narrows "
            "down their values. Publish a copy that is made with microagg export --shuffle.",
        )
        for name, order in found.items()
    ]


def _find_sorted(
    work: Scratch,
    part: InputPartition,
    places: Sequence[RowGroups],
    strata: dict[str, tuple[str, ...]],
) -> dict[str, Order]:
    """A column counts if it is sorted in one of the places, or in small ones taken together."""
    counted, total = [], np.zeros((len(strata), 2, 2), np.int64)
    for groups in places:
        counted.append(np.sort(_count_steps(part, groups, strata), axis=-1))
        total += counted[-1]
        if len(counted) >= _PLACES and (total[:, 0].sum(axis=1) >= _LEAST_STEPS).all():
            break
    against, along = np.moveaxis(np.array([*counted, total]), -1, 0)
    is_sorted = np.asarray(((along >= _LEAST_STEPS) & (against <= _AGAINST * along)).any(axis=0))
    return {
        name: "rows" if in_rows else "strata"
        for name, (in_rows, in_strata) in zip(strata, is_sorted, strict=True)
        if in_rows or in_strata
    }


def _count_steps(
    part: InputPartition, groups: RowGroups, strata: dict[str, tuple[str, ...]]
) -> Ints:
    """For each column, from row to row and within its strata, the steps up and the steps down."""
    columns = list(dict.fromkeys([*strata, *(key for by in strata.values() for key in by)]))
    steps, cells = np.zeros((len(strata), 2, 2), np.int64), 0
    for batch in part.read(groups, columns):
        for start in range(0, batch.num_rows, _SLICE_ROWS):
            rows = batch.slice(start, _SLICE_ROWS)
            for own, (name, by) in zip(steps, strata.items(), strict=True):
                if own[1].sum() < _ENOUGH_STEPS:
                    own += _steps(rows, name, by)
            cells += rows.num_rows * len(columns)
            if cells >= _MOST_CELLS or (steps[:, 1].sum(axis=1) >= _ENOUGH_STEPS).all():
                return steps
    return steps


def _steps(rows: pa.RecordBatch, name: str, by: Sequence[str]) -> Ints:
    def up_and_down(changes: Floats) -> list[int]:
        return [int((changes > 0).sum()), int((changes < 0).sum())]

    values = Codec(name, rows[name].type).floats(rows[name])
    is_present = np.abs(values) < 1e300
    values = values[is_present]
    changes = within = np.diff(values)
    if by:
        hashes = stratum_hashes(rows, by)[is_present, 0]
        order = np.argsort(hashes, kind="stable")
        within = np.diff(values[order])[np.diff(hashes[order]) == 0]
    return np.array([up_and_down(changes), up_and_down(within)])
