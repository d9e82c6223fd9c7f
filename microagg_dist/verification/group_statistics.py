"""Whether each released value is the statistic of the originals that it replaces."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags
from microagg_dist.columns.borders import Borders
from microagg_dist.columns.codec import Codec, Floats
from microagg_dist.settings.declarations import Rule
from microagg_dist.verification.count_by_key import Counts
from microagg_dist.verification.group_rules import EPSILON, GroupRule, Rows, Sums
from microagg_dist.verification.violations import (
    FAR,
    WRONG_STATISTIC,
    WRONG_TOTAL,
    Violation,
    Violations,
)

_TINIEST = 5e-324


class Statistic(GroupRule):
    """One column's released values are the statistic of the originals that they replace.

    The rows of a stratum that have one released value can be several groups. The statistic of them
    all then lies between those of the groups, and rounding keeps order, so it must round to that
    value too.
    """

    def __init__(self, rule: Rule, codec: Codec, tag: int, joint: bool) -> None:
        self._name = rule.name
        self._weighted = "weighted " if rule.weight else ""
        self._kind = rule.statistic
        self._tag = tag
        self._round = (Borders(rule, codec) if rule.border else codec).round
        self._noise = rule.noise
        self._scale = codec.units / Codec(rule.name, codec.released_type).units
        # A decimal is rounded to float64 on its way out, and again on its way back.
        self._slack = 4 * EPSILON if pa.types.is_decimal(codec.type) else 0.0
        self._keeps_total = rule.statistic == "mean" and not codec.rounds
        # Of the runs of one sorted column that have the same mean, only the outer two have gaps.
        # A group has fewer than 2k records, unless a rule or --method single makes it larger.
        has_large_groups = bool(rule.group_rules) or rule.method == "single"
        merges_groups = joint or codec.rounds
        self._most_gaps = np.inf if has_large_groups or merges_groups else 4 * rule.k
        self._counted = ", over units" if rule.unit else ""

    def measure(self, rows: Rows) -> Counts:
        originals = rows.originals[self._tag]
        released = rows.released[self._tag] * self._scale
        if self._kind == "mean":
            measures = _for_mean(originals - released, rows)
        elif self._kind == "median":
            rounded = self._round(originals)
            slack = self._slack * np.abs(released)
            measures = _for_median("low", originals, rounded < released - slack, rows)
            measures |= _for_median("high", -originals, rounded > released + slack, rows)
        else:
            ends = {"max": {"max_high": originals}, "min": {"max_low": -originals}}
            measures = ends.get(self._kind, ends["max"] | ends["min"])
        return {f"{name}{self._tag}": array for name, array in measures.items()}

    def judge(self, totals: Counts, violations: Violations) -> Sums:
        released = totals[f"key{self._tag}"].view(np.float64)
        wrong = self._wrong(totals, released) & _is_group(totals, released)
        violations.flag(WRONG_STATISTIC, [self._name], wrong)
        if not self._keeps_total:
            return {}
        drift, allowed = self._drift(totals, released)
        return {f"drift{self._tag}": drift, f"allowed{self._tag}": allowed}

    def conclude(self, sums: Sums, violations: Violations) -> None:
        if not abs(sums.get(f"drift{self._tag}", 0.0)) <= sums.get(f"allowed{self._tag}", 0.0):
            violations.add([Violation(WRONG_TOTAL, (self._name,), 1)])

    def checked(self) -> Iterator[str]:
        statistic = f"{self._weighted}{self._kind}{self._counted}"
        after_noise = f", after the noise of {self._noise}" if self._noise else ""
        yield f"each released value of {self._name!r} is its group's {statistic}{after_noise}"
        if self._keeps_total and not self._noise:
            yield f"the {self._weighted}total of {self._name!r} is the original's{self._counted}"

    def _wrong(self, totals: Counts, released: Floats) -> Flags:
        least, most = self._bounds(totals, released)
        released = released * self._scale
        slack = self._slack * np.abs(released)
        return ~(
            (self._round(least) <= released + slack)
            & (self._round(most) >= released - slack)
            & np.isfinite(released)
        )

    def _drift(self, totals: Counts, released: Floats) -> tuple[float, float]:
        """How far the originals' total lies from the released, and how far float error allows."""
        present = _is_group(totals, released)
        allowed = self._error(totals, released) + self._slack * np.abs(released * self._scale)
        drift = self._own(totals, "sum_gap").sum(where=present)
        return float(drift), float((allowed * _weights(totals)).sum(where=present))

    def _own(self, totals: Counts, name: str) -> np.ndarray:
        return totals[f"{name}{self._tag}"]

    def _bounds(self, totals: Counts, released: Floats) -> tuple[Floats, Floats]:
        """The statistic before rounding: neither may round to the far side of the released."""
        if self._kind == "mean":
            gap = self._own(totals, "sum_gap") / _weights(totals)
            error = self._error(totals, released)
            return released * self._scale + (gap - error), released * self._scale + (gap + error)
        if self._kind == "median":
            return -self._median(totals, "high"), self._median(totals, "low")
        value = (
            -self._own(totals, "max_low") if self._kind == "min" else self._own(totals, "max_high")
        )
        if self._kind == "midrange":
            value = (value - self._own(totals, "max_low")) / 2
        return value, value

    def _error(self, totals: Counts, released: Floats) -> Floats:
        """A mean's last rounding, that of summing the gaps there and here, and underflow."""
        widest = ((self._own(totals, "max_gap").astype(np.uint64) + 1) << 32).view(np.float64)
        rows = np.minimum(totals["sum_rows"], self._most_gaps) + 2
        rounding = EPSILON * (np.abs(released * self._scale) / 2 + 3 * rows * widest)
        return np.asarray(rounding + _TINIEST * (rows + rows / _weights(totals)))

    def _median(self, totals: Counts, side: str) -> Floats:
        """The median if half the rows are off to this side; else a value that is off if it is."""
        off = 2 * self._own(totals, f"sum_{side}")
        rows = totals["sum_rows"]
        nearest_off = self._own(totals, f"max_{side}_off")
        nearest_other = -self._own(totals, f"max_{side}_other")
        middle = (nearest_off + nearest_other) / 2
        return np.where(off == rows, middle, np.where(off > rows, nearest_off, nearest_other))


class MeanWithinNoise(Statistic):
    """Without the secret, each factor is only known to lie within the noise."""

    def __init__(self, rule: Rule, codec: Codec, tag: int) -> None:
        super().__init__(rule, codec, tag, joint=True)
        self._share = float(str(rule.noise).removesuffix("%")) / 100

    def measure(self, rows: Rows) -> Counts:
        sizes = _for_mean(np.abs(rows.originals[self._tag]), rows)["sum_gap"]
        return super().measure(rows) | {f"sum_size{self._tag}": sizes}

    def judge(self, totals: Counts, violations: Violations) -> Sums:
        released = totals[f"key{self._tag}"].view(np.float64)
        too_far = self._wrong(totals, released) & _is_group(totals, released)
        violations.flag(FAR, [self._name], too_far)
        return {}

    def checked(self) -> Iterator[str]:
        mean = f"{self._weighted}mean{self._counted}"
        yield f"each released value of {self._name!r} is within {self._noise} of its group's {mean}"

    def _error(self, totals: Counts, released: Floats) -> Floats:
        size = self._own(totals, "sum_size") / _weights(totals)
        return np.asarray(super()._error(totals, released) + (self._share + 1e-9) * size)


def _is_group(totals: Counts, released: Floats) -> Flags:
    """Rows of weight zero have no mean. Where they are alone, they break the rule of k."""
    return np.asarray(~np.isnan(released) & (totals["sum_rows"] > 0))


def _weights(totals: Counts) -> np.ndarray:
    return totals.get("sum_weight", totals["sum_rows"])


def _for_mean(gaps: Floats, rows: Rows) -> Counts:
    """Gaps are small where values are large, so their sums do not cancel."""
    # A NaN is missing or kept in this column of a joint grouping.
    np.putmask(gaps, np.isnan(gaps) | (rows.records == 0), 0.0)
    widest = (np.abs(gaps).view(np.uint64) >> 32).astype(np.uint32)  # a float's leading bits
    return {
        "sum_gap": gaps * (rows.records if rows.weights is None else rows.weights),
        "max_gap": widest,
    }


def _for_median(side: str, values: Floats, off: Flags, rows: Rows) -> Counts:
    """`off` marks the values that round to less than the released one."""
    return {
        f"sum_{side}": off * rows.records,
        f"max_{side}_off": np.where(off, values, -np.inf),
        f"max_{side}_other": np.where(off, -np.inf, -values),
    }
