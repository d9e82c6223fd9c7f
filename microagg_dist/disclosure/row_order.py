"""Finds protected columns by which the rows are sorted. A release keeps the order of its input.

In rows of any other order, a value is as often below the one before it as above. In sorted rows
the steps go one way, but for the first row of each stratum or file. Rows can also be sorted
coarsely, with a range of values in each file and no order inside it.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.disclosure.protected import Protected
from microagg_dist.disclosure.sampling import Sample, evenly, number_strata
from microagg_dist.notices import Kind, Notice

LEAST_STEPS = 50  # from one value to a different one
_AGAINST = 0.02  # the share of the steps that may go the other way
_STRATA_ROWS = 2048  # of a stretch
_PIECES = 8
_LEAST_PIECES = 4
_PIECE_VALUES = 5
_APART = 0.75  # of the pairs of pieces; four ranges give more, and two give less

Order = Literal["rows", "strata", "ranges"]
_WHERE = {"rows": "", "strata": " within strata", "ranges": " into ranges, such as one a file"}


def find_order(sample: Sample, protected: Protected) -> Order | None:
    stretches = sample.stretches([protected.name, *protected.by])
    stretches = [lines[:, protected.unkept(lines[0])] for lines in stretches]
    if _is_sorted([_steps(np.diff(lines[0])) for lines in stretches]):
        return "rows"
    if protected.by and _is_sorted([_steps_in_strata(lines) for lines in stretches]):
        return "strata"
    return "ranges" if _has_ranges([lines[0] for lines in stretches]) else None


def _steps(changes: Floats) -> list[int]:
    """How many go the rarer way, and how many the other."""
    return sorted([int((changes > 0).sum()), int((changes < 0).sum())])


def _steps_in_strata(lines: Floats) -> list[int]:
    """Rows that repeat the one before, as a run of zeros does, would use up the rows looked at."""
    differing = np.flatnonzero(np.diff(lines[0], prepend=np.nan) != 0)
    lines = lines[:, differing[:_STRATA_ROWS]]
    strata = number_strata(lines[1:])
    order = np.argsort(strata, kind="stable")
    return _steps(np.diff(lines[0, order])[np.diff(strata[order]) == 0])


def _is_sorted(steps: list[list[int]]) -> bool:
    """In one of the stretches, or in small ones taken together."""
    counted: Ints = np.array([*steps, np.sum(steps, axis=0)])
    against, along = counted.T
    return bool(((along >= LEAST_STEPS) & (against <= _AGAINST * along)).any())


def _has_ranges(stretches: list[Floats]) -> bool:
    """Whether most pieces of the sample have values that lie apart from most other pieces'."""
    cuts = max(_PIECES // len(stretches), 1)
    pieces = [piece for values in stretches for piece in np.array_split(values, cuts)]
    ranges = []
    for piece in pieces:
        levels = np.unique(piece[evenly(np.arange(len(piece)), 256)])
        if len(levels) >= _PIECE_VALUES:
            stray = len(levels) // 50
            ranges.append((levels[stray], levels[-1 - stray]))
    if len(ranges) < _LEAST_PIECES:
        return False
    apart = [low[1] <= high[0] for low, high in itertools.combinations(sorted(ranges), 2)]
    return sum(apart) >= _APART * len(apart)


def order_warnings(found: Mapping[str, Order]) -> Iterator[Notice]:
    for name, order in found.items():
        yield Notice(
            Kind.SORTED_ROWS,
            f"In a sample, the rows are sorted by {name!r}{_WHERE[order]}. "
            "The release keeps that order, which ranks the members of each group and so narrows "
            "down their values. Publish a copy that is made with microagg export --shuffle.",
        )
