"""The rules that each group, or each stratum, must meet.

Groups that release the same value are judged as one. That raises no false alarm, because records
that are added to a group never make it break a rule.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags
from microagg_dist.columns.codec import Codec, Floats
from microagg_dist.columns.selection import spread_in
from microagg_dist.settings.declarations import Rule
from microagg_dist.verification import violations as says
from microagg_dist.verification.count_by_key import Counts
from microagg_dist.verification.violations import Violations, listed

Sums = dict[str, float]
EPSILON = float(np.finfo(float).eps)


class Rows(NamedTuple):
    """Some records, with an array for each column of a grouping."""

    records: NDArray[Any]  # how many each counts for: none for a weight of zero
    released: Sequence[Floats]  # as they are read
    originals: Sequence[Floats] = ()  # in each codec's unit; none without the original
    weights: Floats | None = None  # of all the records that it counts for
    shown: Flags | None = None  # not suppressed


class GroupRule:
    """A check from figures that can be added up over a group's records in any order."""

    def measure(self, rows: Rows) -> Counts:
        """Each row's figures, under names that `count_by_key` merges and no other rule uses."""
        raise NotImplementedError

    def judge(self, totals: Counts, violations: Violations) -> Sums:
        """Flag the groups that break the rule. What is returned is added up for `conclude`."""
        raise NotImplementedError

    def conclude(self, sums: Sums, violations: Violations) -> None:
        """Flag what is wrong with the groups taken together."""

    def checked(self) -> Iterator[str]:
        """What the user is told if nothing was wrong."""
        raise NotImplementedError


def measure(rules: Sequence[GroupRule], rows: Rows) -> Counts:
    weights = {} if rows.weights is None else {"sum_weight": rows.weights}
    figures = {name: array for rule in rules for name, array in rule.measure(rows).items()}
    return weights | {"sum_rows": rows.records} | figures


class Requirement(GroupRule):
    """A rule that says which groups are allowed. A stratum that breaks it is a small stratum."""

    _sentence: str
    _names: list[str]

    def verdicts(self, totals: Counts) -> tuple[Flags, Flags]:
        """Which surely meet it, and which surely break it. Float error leaves a gap between."""
        raise NotImplementedError

    def judge(self, totals: Counts, violations: Violations) -> Sums:
        violations.flag(self._sentence, self._names, self.verdicts(totals)[1])
        return {}


def requirements_of(rule: Rule, codec: Codec) -> list[Requirement]:
    """The checks of one column's rules on groups."""
    return [CHECKS[own.key](rule, own.value, codec) for own in rule.group_rules]


class Undecidable(Requirement):
    """Stands for a rule that these figures cannot judge, so it may be why a stratum is null."""

    def measure(self, rows: Rows) -> Counts:
        return {}

    def verdicts(self, totals: Counts) -> tuple[Flags, Flags]:
        neither = np.zeros(len(totals["sum_rows"]), bool)
        return neither, neither


class LeastSize(Requirement):
    """A group has at least k records."""

    def __init__(self, rules: Sequence[Rule], in_units: bool, by_weight: bool) -> None:
        self._names = [rule.name for rule in rules]
        self._k = rules[0].k
        sentence = says.RARE_JOINT if len(rules) > 1 else says.RARE
        self._sentence = sentence.replace("k rows", "k units") if in_units else sentence
        amount = f"in at least {self._k} units" if in_units else f"at least {self._k} times"
        self.promise = f"occurs {amount}{' with a weight above zero' * by_weight}"

    def measure(self, rows: Rows) -> Counts:
        return {}  # every table counts its records

    def verdicts(self, totals: Counts) -> tuple[Flags, Flags]:
        return totals["sum_rows"] >= self._k, totals["sum_rows"] < self._k

    def checked(self) -> Iterator[str]:
        what = f"{'combination' if len(self._names) > 1 else 'value'} of {listed(self._names)}"
        yield f"each released {what} {self.promise} in its stratum"


class LeastSpread(Requirement):
    """A group's greatest and least original lie far enough apart."""

    def __init__(self, rule: Rule, text: str, codec: Codec) -> None:
        self._names = [rule.name]
        self._sentence = (
            "{subject} has {values} whose originals lie closer together than --min-spread allows."
        )
        self._text = text
        self._share = float(text[:-1]) / 100 if text.endswith("%") else 0.0
        self._amount = 0.0 if self._share else spread_in(codec, text)

    def measure(self, rows: Rows) -> Counts:
        counts = rows.records > 0
        values = rows.originals[0]
        return {
            "max_greatest": np.where(counts, values, -np.inf),
            "max_least": np.where(counts, -values, -np.inf),
        }

    def verdicts(self, totals: Counts) -> tuple[Flags, Flags]:
        greatest = totals["max_greatest"]
        least = -totals["max_least"]
        spread = greatest - least
        larger = np.maximum(np.abs(greatest), np.abs(least))
        if not self._share:
            return spread >= self._amount, ~(spread >= self._amount)
        needed = self._share * larger
        slack = 8 * EPSILON
        meets = (spread > 0) & (spread >= needed * (1 + slack))
        return meets, ~((spread > 0) & (spread >= needed * (1 - slack)))

    def checked(self) -> Iterator[str]:
        yield f"the originals in each group of {self._names[0]!r} spread over at least {self._text}"


class PPercent(Requirement):
    """A group's total, less its two largest originals, is a large enough share of the largest."""

    def __init__(self, rule: Rule, text: str, codec: Codec) -> None:
        self._names = [rule.name]
        self._sentence = "{subject} has {values} whose originals break the rule of --p-percent."
        self._text = text

    def measure(self, rows: Rows) -> Counts:
        values = rows.originals[0]
        return {
            "sum_values": values * rows.records,
            "max_largest": values * (rows.records > 0),
            "second_largest": values * (rows.records > 1),
        }

    def verdicts(self, totals: Counts) -> tuple[Flags, Flags]:
        total = totals["sum_values"]
        largest = totals["max_largest"]
        excess = total - largest - totals["second_largest"] - float(self._text) / 100 * largest
        error = 2 * EPSILON * (totals["sum_rows"] + 4) * total
        return excess >= error, ~(excess >= -error)

    def checked(self) -> Iterator[str]:
        yield f"each group of {self._names[0]!r} meets the p% rule at {self._text}%"


# By each rule's setting. A rule that has no check here cannot pass.
CHECKS: dict[str, Callable[[Rule, str, Codec], Requirement]] = {
    "min_spread": LeastSpread,
    "p_percent": PPercent,
}


class Suppression(GroupRule):
    """A stratum is suppressed if, and only if, it is not an allowed group as a whole."""

    def __init__(self, rules: Sequence[Rule], required: Sequence[Requirement]) -> None:
        self._names = [rule.name for rule in rules]
        self._required = required
        has_rules = len(required) > 1 or bool(rules[0].unit)
        self._over = says.SUPPRESSED_ALLOWED if has_rules else says.OVER_SUPPRESSED
        self._under = says.RELEASED_UNALLOWED if has_rules else says.UNDER_SUPPRESSED

    def measure(self, rows: Rows) -> Counts:
        shown = np.asarray(rows.shown)
        figures = measure(self._required, rows._replace(weights=None))
        return figures | {"max_shown": shown.view(np.uint8), "max_hidden": (~shown).view(np.uint8)}

    def judge(self, totals: Counts, violations: Violations) -> Sums:
        meets, breaks = zip(*(rule.verdicts(totals) for rule in self._required), strict=True)
        shown = totals["max_shown"] > 0
        hidden = totals["max_hidden"] > 0
        small = np.any(breaks, axis=0)
        violations.flag(self._over, self._names, hidden & ~small & (np.all(meets, axis=0) | shown))
        violations.flag(self._under, self._names, shown & small)
        return {}

    def checked(self) -> Iterator[str]:
        names = listed(self._names)
        if any(isinstance(rule, Undecidable) for rule in self._required):
            yield f"the strata of {names} with fewer than k records are suppressed"
        else:
            yield f"exactly the small strata of {names} are suppressed"


class OneValue(GroupRule):
    """With --method single, a stratum or a tail is one group."""

    def __init__(self, rule: Rule) -> None:
        self._name = rule.name
        self._what = "tail" if rule.has_tail else "stratum"

    def measure(self, rows: Rows) -> Counts:
        values = rows.released[0]
        return {"max_released": np.fmax(values, -np.inf), "max_negated": np.fmax(-values, -np.inf)}

    def judge(self, totals: Counts, violations: Violations) -> Sums:
        several = totals["max_released"] > -totals["max_negated"]
        violations.flag(says.SEVERAL, [self._name], several)
        return {}

    def checked(self) -> Iterator[str]:
        yield f"each {self._what} of {self._name!r} has one released value"
