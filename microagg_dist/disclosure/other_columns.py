"""Looks for what gives a secret column away outside that column: copies, sums, the rows' order."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import msgspec

from microagg_dist.disclosure.derived_columns import (
    Roles,
    derived_warnings,
    find_derived,
    keep_sample,
)
from microagg_dist.disclosure.duplicate_columns import duplicate_warnings, find_duplicates
from microagg_dist.disclosure.row_order import order_warnings
from microagg_dist.disclosure.wrong_totals import total_warnings
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.notices import Notice
from microagg_dist.readers.table import RowGroups
from microagg_dist.runtime.runner import Runner
from microagg_dist.settings.declarations import Settings

_MOST_PLACES = 32


class Checked(NamedTuple):
    warnings: list[Notice]
    dropped: tuple[str, ...]  # on request, or as a pandas index that repeats a secret column


def check_other_columns(
    runner: Runner, partitions: list[InputPartition], settings: Settings
) -> Checked:
    part, places = partitions[0], _places(partitions)
    settings = msgspec.structs.replace(settings, drop=part.reader.dropped)  # with --drop-others
    roles = Roles.of(part.reader.schema, settings)
    duplicates = find_duplicates(
        runner, partitions, settings.protected, settings.drop, partial(keep_sample, roles)
    )
    settled = {*dict(duplicates.indexes), *dict(duplicates.others), *duplicates.unread}
    as_stored = replace(part, reader=replace(part.reader, as_stored=True))
    derived = find_derived(runner, as_stored, places, roles, settled)
    warnings = [
        *duplicate_warnings(duplicates),
        *derived_warnings(derived, settings),
        *order_warnings(runner, part, places, settings),
    ]
    if places:
        warnings += total_warnings(runner, part, places[0], settings.totals)
    return Checked(warnings, (*settings.drop, *dict(duplicates.indexes)))


def _places(partitions: list[InputPartition]) -> list[RowGroups]:
    """Where samples begin: the input's start, its middle, its quarters, and so on."""
    runs = [groups for part in partitions for groups in part.row_groups if groups.rows]
    steps = sorted(range(_MOST_PLACES), key=lambda step: f"{step:08b}"[::-1])
    indexes = dict.fromkeys(step * len(runs) // _MOST_PLACES for step in steps)
    return [runs[index] for index in indexes] if runs else []
