"""The checks that need each stratum in order: tails by rank, and the rows of weight zero.

No threshold is ever worked out. A record lies in an upper tail of m records if fewer than m have a
greater value, which takes in all that tie with the least of them.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags
from microagg_dist.settings.declarations import Rule
from microagg_dist.verification.count_by_key import Counts
from microagg_dist.verification.sorted_records import VALUE, Ints, SortedCheck, SortedRecords, Tally
from microagg_dist.verification.violations import (
    NOT_NEAREST,
    OUTSIDE_TAIL,
    RARE_IN_TAIL,
    SEVERAL_IN_TAIL,
    Violations,
)

Ends = tuple[Fraction | float, Fraction | float]  # as `Selection.ranks`: a share, or a value
ALONE, LOWER, UPPER = range(3)  # a stratum that is protected as a whole is LOWER
CERTAIN, MAYBE_KEPT, MAYBE_SUPPRESSED = range(3)
# One original value that has weight, with the least and the greatest that it is released as.
_NEIGHBOUR = np.dtype(
    [
        ("stratum", "i8"),
        ("tie", "i8"),
        ("value", "f8"),
        ("low", "f8"),
        ("high", "f8"),
        ("tail", "u1"),
    ]
)


def _tail_size(records: Ints, share: Fraction, k: int) -> Ints:
    sizes, places = np.unique(records, return_inverse=True)
    return np.array([max(math.ceil(size * share), k) for size in sizes.tolist()])[places]


def tail_flags(rule: Rule) -> str:
    given = {"--below": rule.below, "--above": rule.above}
    return " and ".join(f"{flag} {text}" for flag, text in given.items() if text is not None)


class OriginalOrder(SortedCheck):
    """In the order of the original values. Sets each record's `tail`."""

    def __init__(self, rule: Rule, ends: Ends | None, has_zero_weights: bool) -> None:
        self._rule = rule
        self._ends = ends
        self._has_zeros = has_zero_weights
        self._has_two = bool(ends) and None not in (rule.above, rule.below)

    def tallies(self) -> Sequence[Tally]:
        tallies: list[Tally] = [self._count]
        if self._has_two:
            tallies.append(self._overlap)
        if self._has_zeros:
            tallies.append(self._save_ends)
        return tallies

    def check(self, records: SortedRecords, violations: Violations) -> Flags:
        fields = records.fields
        fields["tail"] = self._tails(records)
        if self._has_zeros:
            self._place_zero_weights(records, violations)
        alone: Flags = fields["tail"] == ALONE
        violations.flag(OUTSIDE_TAIL, [self._rule.name], alone & ~fields["untouched"])
        return ~alone

    def checked(self) -> Iterator[str]:
        name = self._rule.name
        if self._ends:
            yield f"only the values of {name!r} that {tail_flags(self._rule)} takes are protected"
        if self._has_zeros:
            yield f"each row of weight zero has the value of {name!r} of the nearest group"

    def _count(self, records: SortedRecords) -> Counts:
        return {"rows": records.fields["sum_rows"]}

    def _overlap(self, records: SortedRecords) -> Counts:
        lower, upper = self._in_tails(records)
        return {"overlap": lower & upper & (records.fields["sum_rows"] > 0)}

    def _in_tails(self, records: SortedRecords) -> tuple[Flags, Flags]:
        values = records.fields[VALUE]
        k = self._rule.k
        if self._ends is None:
            return np.ones(len(values), bool), np.zeros(len(values), bool)
        rows = records.around("rows", records.fields["sum_rows"])
        low, high = self._ends
        if isinstance(low, Fraction):
            lower = rows.less < _tail_size(rows.total, low, k)
        else:
            lower = values < low
        if isinstance(high, Fraction):
            upper = rows.greater < _tail_size(rows.total, high, k)
        else:
            upper = values > high
        return lower, upper

    def _tails(self, records: SortedRecords) -> NDArray[np.uint8]:
        """Two tails that overlap are one. It is arbitrary for a record of weight zero."""
        lower, upper = self._in_tails(records)
        if self._has_two:
            lower |= records.around("overlap", self._overlap(records)["overlap"]).total > 0
        return np.where(lower, LOWER, upper * UPPER).astype(np.uint8)

    def _save_ends(self, records: SortedRecords) -> Counts:
        """A row of weight zero may have its neighbour in another partition."""
        found = _weighted_values(records, self._tails(records))
        records.work.put(f"ends.{records.partition.index}", found[[0, -1] if len(found) else []])
        return {}

    def _place_zero_weights(self, records: SortedRecords, violations: Violations) -> None:
        """Such a row is left alone if it lies beside a value that is, and ties with no other."""
        fields = records.fields
        zero = np.flatnonzero(fields["sum_rows"] == 0)
        values = fields[VALUE][zero]
        released = fields["released0"][zero]
        known = _with_neighbours(records, _weighted_values(records, fields["tail"]))
        following = np.searchsorted(known["tie"], records.tie[zero])
        is_tied = known["tie"][following] == records.tie[zero]
        sides = known[np.array([following - ~is_tied, following])]
        is_there = sides["stratum"] == records.stratum[zero]
        distance = np.where(is_there, np.abs(sides["value"] - values), np.inf)
        has_value = (sides["low"] <= released) & (released <= sides["high"])
        has_value |= np.isnan(sides["low"]) & np.isnan(released)
        fits = is_there & (distance == distance.min(axis=0)) & has_value
        alone = (is_there & (sides["tail"] == ALONE)).any(axis=0)
        wrong = ~alone & is_there.any(axis=0) & ~fits.any(axis=0)
        violations.flag(NOT_NEAREST, [self._rule.name], wrong)
        tails = np.where(is_there, sides["tail"], LOWER)
        fields["tail"][zero] = np.where(alone, ALONE, np.where(fits[1], tails[1], tails[0]))


def _weighted_values(records: SortedRecords, tails: NDArray[np.uint8]) -> NDArray[Any]:
    rows = np.flatnonzero(records.fields["sum_rows"])
    starts = np.flatnonzero(np.diff(records.tie[rows], prepend=-1))
    found = np.empty(len(starts), _NEIGHBOUR)
    firsts = rows[starts]
    found["stratum"] = records.stratum[firsts]
    found["tie"] = records.tie[firsts]
    found["value"] = records.fields[VALUE][firsts]
    found["tail"] = tails[firsts]
    released = records.fields["released0"][rows]
    found["low"] = np.minimum.reduceat(released, starts)
    found["high"] = np.maximum.reduceat(released, starts)
    return found


def _with_neighbours(records: SortedRecords, found: NDArray[Any]) -> NDArray[Any]:
    """With one more at each end: from the nearest partition that has any, or else of no stratum."""
    part = records.partition

    def nearest(rows: int, indexes: Iterable[int], end: int, stratum: int) -> NDArray[Any]:
        if not rows:
            return np.array([(-1, 0, 0.0, 0.0, 0.0, ALONE)], _NEIGHBOUR)
        saved = (records.work.load(f"ends.{index}", _NEIGHBOUR) for index in indexes)
        one: NDArray[Any] = next(ends for ends in saved if len(ends))[[end]]
        one["stratum"] = stratum
        return one

    before = nearest(part.before["rows"], reversed(range(part.index)), -1, 0)
    after = nearest(part.after["rows"], itertools.count(part.index + 1), 0, records.stratum[-1])
    before["tie"] = -1
    after["tie"] = len(records.tie)
    return np.concatenate([before, found, after])


class ReleasedOrder(SortedCheck):
    """In the order of the released values, where a tail's still lie at their stratum's end.

    A kept value or a null may stand for a record of a tail, so it takes up a place there but does
    not count toward the stratum's size. Without `is_exact`, the size cannot be told at all, and
    only the outermost value is known to belong to the tail.
    """

    def __init__(self, rule: Rule, ends: Ends, is_exact: bool, what: str) -> None:
        self._rule = rule
        self._ends = ends
        self._is_exact = is_exact
        self._what = what

    def tallies(self) -> Sequence[Tally]:
        return [self._count]

    def _count(self, records: SortedRecords) -> Counts:
        kinds = records.fields["kind"]
        rows = records.fields["sum_rows"]
        return {str(k): rows * (kinds == k) for k in (CERTAIN, MAYBE_KEPT, MAYBE_SUPPRESSED)}

    def check(self, records: SortedRecords, violations: Violations) -> Flags:
        rule = self._rule
        certain, kept, null = (records.around(*tally) for tally in self._count(records).items())
        rows = certain.total
        sharing = certain.equal + kept.equal
        judged = np.flatnonzero(records.fields["kind"] == CERTAIN)
        judged = judged[np.diff(records.tie[judged], prepend=-1) > 0]
        in_tail, is_second = np.zeros((2, len(rows)), bool)
        outward = [(certain.less, kept.less), (certain.greater, kept.greater)]
        for end, (certain_beyond, kept_beyond) in zip(self._ends, outward, strict=True):
            if isinstance(end, Fraction):
                beyond = certain_beyond + kept_beyond + kept.equal + null.total
                own = beyond < (_tail_size(rows, end, rule.k) if self._is_exact else 1)
                in_tail |= own
                is_second |= own & (certain_beyond > 0)
        violations.flag(RARE_IN_TAIL, [rule.name], (in_tail & (sharing < rule.k))[judged])
        if rule.method == "single":
            violations.flag(SEVERAL_IN_TAIL, [rule.name], is_second[judged])
        return records.fields["counted"]

    def checked(self) -> Iterator[str]:
        rule = self._rule
        where = f"that {tail_flags(rule)} takes" if self._is_exact else "at the very end of a tail"
        yield f"each released value of {rule.name!r} {where} {self._what} in its stratum"
        if rule.method == "single" and self._is_exact:
            yield f"each tail of {rule.name!r} has one released value"
