"""Finds released columns that follow a protected one, without being a sum or a multiple of it.

Sort the rows by the protected column. A logarithm, a rank or a tax schedule then steps one way
only. A column that is merely correlated, however strongly, steps back nearly as often as forth,
because neighbouring values lie closer together than its noise.
"""

import shlex
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.disclosure.protected import Protected
from microagg_dist.disclosure.sampling import Table, evenly, number_strata
from microagg_dist.notices import Kind, Notice, listed

_ROWS = 512
_LEAST_STEPS = 20
_AGAINST = 0.1  # of the steps, for codes and corrections
_LEAST_BANDS = 4
_BAND_VALUES = 5  # different protected values in a band; a household's number goes with just one
_EQUAL_SHARE = 0.05
_LEAST_EQUAL = 10  # different values
_LEAST_EQUAL_IN_TAIL = 3
_ABOVE_CHANCE = 5  # times as often as a column equals the next value, as a spouse's age does

How = Literal["equals", "rises", "falls", "bands"]
WORDING: dict[How, str] = {
    "equals": "often equals",
    "rises": "rises with",
    "falls": "falls with",
    "bands": "holds bands of",
}


class Related(NamedTuple):
    column: str
    how: How
    protected: str


def find_related(table: Table, protected: Protected, candidates: Ints) -> list[Related]:
    """`candidates` are the places of the columns to look at."""
    keys = [table.names.index(name) for name in protected.by if name in table.names]
    candidates = candidates[~np.isin(candidates, keys)]  # no group crosses a stratum's border
    values = table.values[table.names.index(protected.name)]
    grouped = np.flatnonzero(protected.grouped(values))
    if not len(grouped) or not len(candidates):
        return []
    rows = evenly(grouped, _ROWS)
    equal = _often_equal(table, values, rows, candidates, in_tail=protected.tails is not None)
    found = _following(table, values, rows, candidates, keys)
    if protected.tails:  # a tail has few rows, so the others are asked too
        in_tail = table.values[np.ix_(candidates, rows)]
        varying = candidates[np.fmax.reduce(in_tail, axis=1) > np.fmin.reduce(in_tail, axis=1)]
        rows = evenly(np.flatnonzero(protected.unkept(values)), _ROWS)
        found |= _following(table, values, rows, varying, keys)
    if (values[rows] < 0).any():  # a square follows the magnitude
        found = _following(table, np.abs(values), rows, candidates, []) | found
    found |= dict.fromkeys(equal, "equals")
    return [Related(table.names[place], found[place], protected.name) for place in sorted(found)]


def _by_value(values: Floats, rows: Ints, strata: Ints | None = None) -> tuple[Ints, Ints]:
    """One of the rows for each different value of each stratum, sorted, and their strata."""
    strata = np.zeros(len(rows), np.int64) if strata is None else strata
    order = np.lexsort((values[rows], strata))
    rows = rows[order]
    strata = strata[order]
    is_new = np.append(True, (np.diff(values[rows]) != 0) | (np.diff(strata) != 0))
    return rows[is_new], strata[is_new]


def _often_equal(
    table: Table, values: Floats, rows: Ints, candidates: Ints, in_tail: bool
) -> list[int]:
    rows = rows[values[rows] != 0]
    if not len(rows):
        return []
    rows, _ = _by_value(values, rows)
    own = values[rows]
    others = table.values[np.ix_(candidates, rows)]
    with np.errstate(over="ignore"):
        equal = ((others == own) | (others == own.astype(np.float32))).sum(axis=1)
    as_next = (others[:, :-1] == own[1:]).sum(axis=1)
    as_previous = (others[:, 1:] == own[:-1]).sum(axis=1)
    is_many = equal >= max(_LEAST_EQUAL, _EQUAL_SHARE * len(rows))
    if in_tail:
        is_many |= equal >= max(_LEAST_EQUAL_IN_TAIL, len(rows) / 2)
    is_no_chance = equal >= _ABOVE_CHANCE * np.maximum(as_next, as_previous)
    return list(candidates[is_many & is_no_chance])


def _following(
    table: Table, values: Floats, rows: Ints, candidates: Ints, keys: list[int]
) -> dict[int, How]:
    """Over all rows, within the strata, and within the stretches, which may be a year each."""
    divisions = [np.zeros(len(rows), np.int64)]
    if keys:
        divisions.append(number_strata(table.values[keys][:, rows]))
    if table.stretches.any():
        divisions.append(table.stretches[rows])
    found: dict[int, How] = {}
    for division in divisions:
        ordered, strata = _by_value(values, rows, division)
        others = table.values[np.ix_(candidates, ordered)]
        ups, downs = _steps(others, strata)
        is_filled = (~np.isnan(others)).sum(axis=1) >= _LEAST_STEPS
        # Missing values hide steps, so this only sorts out the columns that cannot follow.
        may_follow = table.is_ordered[candidates] & (4 * np.minimum(ups, downs) <= ups + downs)
        may_be_bands = (_BAND_VALUES * (ups + downs) <= len(ordered)) & (not strata.any())
        for line in np.flatnonzero(is_filled & (may_follow | may_be_bands)):
            is_present = ~np.isnan(others[line])
            other = others[line, is_present]
            how = _direction(other, strata[is_present]) if may_follow[line] else None
            if how is None and may_be_bands[line] and _are_bands(other):
                pairs = np.array([values[rows], table.values[candidates[line], rows]])
                how = "bands" if _is_determined(pairs) else None
            if how:
                found.setdefault(int(candidates[line]), how)
    return found


def _steps(others: Floats, strata: Ints) -> tuple[Ints, Ints]:
    """How often each line steps up within a stratum, and how often down."""
    is_within = strata[1:] == strata[:-1]
    ups = ((others[..., 1:] > others[..., :-1]) & is_within).sum(axis=-1)
    downs = ((others[..., 1:] < others[..., :-1]) & is_within).sum(axis=-1)
    return ups, downs


def _direction(other: Floats, strata: Ints) -> How | None:
    """Both neighbours and rows far apart must agree: a month's number also rises in most steps."""
    ups, downs = _steps(other, strata)
    if max(ups, downs) < _LEAST_STEPS or min(ups, downs) > _AGAINST * (ups + downs):
        return None
    rising = other if ups > downs else -other
    first, second = np.triu_indices(len(other), 1)
    is_comparable = (strata[first] == strata[second]) & (rising[first] != rising[second])
    against = is_comparable & (rising[first] > rising[second])
    if against.sum() > _AGAINST * is_comparable.sum():
        return None
    return "rises" if ups > downs else "falls"


def _are_bands(other: Floats) -> bool:
    """Whether each of its values takes one run of the sorted rows, as an income class does."""
    runs = 1 + np.count_nonzero(other[1:] != other[:-1])
    if runs < _LEAST_BANDS:
        return False
    _, sizes = np.unique(other, return_counts=True)
    has_bands = np.count_nonzero(sizes >= _BAND_VALUES) >= _LEAST_BANDS
    return bool(has_bands and runs <= len(sizes) + len(sizes) // 4)


def _is_determined(pairs: Floats) -> bool:
    """Whether rows that agree in the first line agree in the second, but for a few at a border."""
    pairs = pairs[:, ~np.isnan(pairs[1])]
    _, counts = np.unique(np.unique(pairs, axis=1)[0], return_counts=True)
    return bool(np.mean(counts > 1) <= _AGAINST / 2)


def related_warnings(found: Sequence[Related]) -> Iterator[Notice]:
    """One for each released column."""
    by_column: dict[str, dict[How, list[str]]] = {}
    for column, how, protected in found:
        by_column.setdefault(column, {}).setdefault(how, []).append(protected)
    for column, ways in by_column.items():
        relation = ", and ".join(f"{WORDING[how]} {listed(names)}" for how, names in ways.items())
        yield Notice(
            Kind.RELATED_COLUMN,
            f"In a sample of the rows, column {column!r} {relation}. It is released unprotected, "
            "which gives the originals away or narrows them down. Leave it out with "
            f"--drop {shlex.quote(column)}.",
        )
