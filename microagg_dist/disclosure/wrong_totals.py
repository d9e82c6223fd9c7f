"""Warns of a `--total` whose formula the original rows do not meet, as when a part is forgotten."""

from collections.abc import Mapping

import numpy as np

from microagg_dist.columns.codec import Codec
from microagg_dist.disclosure.duplicate_columns import HEAD_ROWS
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.table import RowGroups
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.spellings import terms_of

_TOLERANCE = 0.01  # of the parts' magnitudes together: each may have been rounded


def total_warnings(
    runner: Runner, part: InputPartition, first: RowGroups, totals: Mapping[str, str]
) -> list[Notice]:
    arguments = [(part, first, name, formula) for name, formula in totals.items()]
    differing = runner.map("scan", "totals", _mostly_differs, arguments)
    return [
        Notice(
            Kind.WRONG_TOTAL,
            f"In most of the input's first rows, {name!r} is not {totals[name]}, but the release "
            "has that sum in its place. Check that --total names all of its components.",
        )
        for name, differs in zip(totals, differing, strict=True)
        if differs
    ]


def _mostly_differs(
    work: Scratch, part: InputPartition, groups: RowGroups, name: str, formula: str
) -> bool:
    """Of the rows that have all the values, and not only zeros."""
    terms = terms_of(formula)
    names = [name, *(term.column for term in terms)]
    batch = next(part.read(groups, list(dict.fromkeys(names)), HEAD_ROWS))
    codecs = [Codec(own, batch[own].type) for own in names]
    values = np.array([codec.floats(batch[codec.name]) / codec.units for codec in codecs])
    signs = np.array([-1, *(-1 if term.is_subtracted else 1 for term in terms)])
    with np.errstate(all="ignore"):
        gap, size = np.abs((signs[:, None] * values).sum(axis=0)), np.abs(values).sum(axis=0)
    return bool(2 * np.count_nonzero(gap > _TOLERANCE * size) > np.count_nonzero(size > 0))
