"""How `tune` chooses what to try. It works on figures alone, and reads no data.

As a rule, loss grows and risk falls with k, with the spread and with the noise. So the best
settings are the weakest that meet the limits on risk, and each is found as a root is. The rule has
exceptions, so the result is the best of what was tried, and not a proven optimum.
"""

import bisect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Literal, NamedTuple

from microagg_dist.measures.table import MEASURES
from microagg_dist.results import Limit, Trial
from microagg_dist.settings.declarations import Joint

Varied = Literal["spread", "noise"]
LARGEST_K = 1000  # unless the given one is larger
_KS = [*range(1, 13), 14, 16, 18, 20, 22, 25, 30, 35, 40, 50, 60, 70, 80, 100, 120, 150, 200]
_KS += [250, 300, 400, 500, 700, LARGEST_K]
_PERCENTS = [0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.2, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, *range(5, 100)]
_USUAL_PERCENT = 10
_MORE_KS = 3  # that are tried between and beyond the first two
_MORE_PERCENTS = 3  # that are tried where only a limit on loss is broken
_ALL_RISKS = ("column", "table")


class Choice(NamedTuple):
    """What a try asks for at least. A percentage of zero is none."""

    k: int
    joint: Joint | None = None
    spread: float = 0
    noise: float = 0

    def at(self, varied: Varied, percent: float) -> "Choice":
        return self._replace(spread=percent) if varied == "spread" else self._replace(noise=percent)


class Family(NamedTuple):
    """The choices that differ from `weakest` in k, and in the percentage `varied`, if any."""

    weakest: Choice
    varied: Varied | None


def excess(limit: Limit) -> float:
    """How many times its limit a figure is."""
    return math.inf if limit.value is None else limit.value / max(limit.limit, 1e-9)


def rank(trial: Trial) -> tuple[float, float]:
    """The best try has the least: the least loss within the limits, or else the nearest miss."""
    if trial.information_loss is None:
        return math.inf, math.inf
    broken = [excess(limit) for limit in trial.limits if not limit.holds]
    return max(broken, default=0.0), trial.information_loss


class Search:
    """`attempt` is called once for each choice that is tried."""

    def __init__(self, attempt: Callable[[Choice], Trial]) -> None:
        self._attempt = attempt
        self._tried: dict[Choice, Trial] = {}
        self._least_loss = math.inf  # within the limits

    def explore(self, families: Sequence[Family]) -> None:
        """First all at the given k. The better a family does there, the sooner it gets others."""
        found = [(family, self._at_least_k(family)) for family in families]
        for family, choice in sorted(found, key=lambda pair: self._loss(pair[1])):
            if self._is_worth_more(family):
                self._at_larger_ks(family, choice)

    def _is_worth_more(self, family: Family) -> bool:
        first = self._try(family.weakest)
        can_be_measured = all(limit.value is not None for limit in first.limits)
        return can_be_measured and not self._cannot_win(first) and not _is_too_strong(first)

    def _at_least_k(self, family: Family) -> Choice | None:
        if not self._is_worth_more(family) or family.varied is None:
            return None
        return self._least_percent(family, family.weakest, _ALL_RISKS)

    def _at_larger_ks(self, family: Family, at_least_k: Choice | None) -> None:
        """A larger k is the cheaper remedy for linkage, and the percentage for closeness."""
        weakest = family.weakest
        if family.varied is None:
            self._least_k(weakest, _ALL_RISKS)
            return
        found = {weakest.k: at_least_k}
        for_closeness = self._least_percent(family, at_least_k or weakest, ["column"])
        start = None
        if for_closeness is None and at_least_k is None:
            start = self._least_k(weakest, _ALL_RISKS)
        elif for_closeness and for_closeness != at_least_k:
            start = self._least_k(for_closeness, ["table"])
        if start:
            found[start.k] = self._least_percent(family, start, _ALL_RISKS)
        for _ in range(_MORE_KS):
            if not self._try_another_k(family, found):
                break

    def _loss(self, choice: Choice | None) -> float:
        return (self._tried[choice].information_loss or 0.0) if choice else math.inf

    def _try_another_k(self, family: Family, found: dict[int, Choice | None]) -> bool:
        """Between the best k and its better neighbour. Returns whether to go on."""

        def loss(k: int) -> float:
            return self._loss(found[k])

        ks = sorted(found)
        best = min(ks, key=loss)
        choice = found[best]
        if choice is None or loss(best) > 1.5 * self._least_loss:
            return False
        place = ks.index(best)
        neighbours = sorted([*ks[place - 1 : place], *ks[place + 1 : place + 2]], key=loss)
        middles = [_nearest(_KS, math.sqrt(best * other)) for other in neighbours or [2 * best]]
        k = next((k for k in middles if k not in found and k > ks[0]), None)
        if k is None:
            return False
        found[int(k)] = self._least_percent(family, choice._replace(k=int(k)), _ALL_RISKS)
        return bool(neighbours) or loss(int(k)) < loss(best)

    def _least_k(self, start: Choice, risks: Collection[str]) -> Choice | None:
        ks = [start.k, *(k for k in _KS if k > start.k)]
        return self._least([start._replace(k=k) for k in ks], ks, 0, risks)

    def _least_percent(
        self, family: Family, start: Choice, risks: Collection[str]
    ) -> Choice | None:
        varied = family.varied or "spread"
        floor = getattr(family.weakest, varied)
        percents = [floor, *(percent for percent in _PERCENTS if percent > floor)]
        choices = [start.at(varied, percent) for percent in percents]
        found = self._least(choices, percents, choices.index(start), risks)
        if found and risks == _ALL_RISKS:  # a shift jumps about with the groups' borders
            for choice in choices[choices.index(found) :][: 1 + _MORE_PERCENTS]:
                if self._cannot_win(self._try(choice)):
                    break
        return found

    def _least(
        self, choices: Sequence[Choice], sizes: Sequence[float], place: int, risks: Collection[str]
    ) -> Choice | None:
        """The first of the choices within the limits on these risks, if it may beat the best.

        All up to `low` are taken to be too weak, and all from `high` on to be strong enough.
        """
        low = -1
        high = len(choices)
        found = None
        streak = 0  # moves in one direction; negative for those down
        while high - low > 1:
            known = [own for own in range(low + 1, high) if choices[own] in self._tried]
            place = known[len(known) // 2] if known else place
            trial = self._try(choices[place])
            times = _excess_of_risk(trial, risks)
            if _is_too_strong(trial):
                high = place
                place = (low + high) // 2
                continue
            if times <= 1:
                found = choices[place]
                high = place
                streak = min(streak, 0) - 1
            elif self._cannot_win(trial):
                return None
            else:
                low = place
                streak = max(streak, 0) + 1
            place = _next_place(sizes, place, times, 0 if known else streak)
            is_bracketed = low >= 0 and high < len(choices)
            if is_bracketed and not low < place < high:
                place = (low + high) // 2
            place = min(max(place, low + 1), high - 1)
            streak = 0 if known else streak
        return found

    def _cannot_win(self, trial: Trial) -> bool:
        return trial.information_loss is None or trial.information_loss >= self._least_loss

    def _try(self, choice: Choice) -> Trial:
        if choice not in self._tried:
            trial = self._tried[choice] = self._attempt(choice)
            if trial.passes:
                self._least_loss = min(self._least_loss, trial.information_loss or 0.0)
        return self._tried[choice]


def _next_place(sizes: Sequence[float], place: int, times: float, streak: int) -> int:
    """As if risk fell in proportion to the size. The least step doubles while it does not."""
    guess = bisect.bisect_left(sizes, sizes[place] * times if sizes[place] else _USUAL_PERCENT)
    least_step = 1 << max(abs(streak) - 2, 0)
    return max(guess, place + least_step) if times > 1 else min(guess, place - least_step)


def _nearest(sizes: Sequence[float], size: float) -> float:
    return min(sizes, key=lambda own: abs(own - size))


def _excess_of_risk(trial: Trial, risks: Collection[str]) -> float:
    measures = [MEASURES[limit.measure] for limit in trial.limits]
    pairs = zip(measures, trial.limits, strict=True)
    return max(
        (excess(limit) for own, limit in pairs if own.is_risk and own.of in risks), default=0
    )


def _is_too_strong(trial: Trial) -> bool:
    """Whether the strata are too small for it."""
    broken = [limit.measure for limit in trial.limits if not limit.holds]
    return trial.refused is not None or "share_suppressed" in broken
