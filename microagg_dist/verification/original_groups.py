"""The groups with the original beside them, which says what is protected, and in which stratum."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags, validity
from microagg_dist.columns.codec import Codec, Floats
from microagg_dist.columns.selection import Selection, value_in
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Rule
from microagg_dist.settings.secret import HOW_TO_GIVE, Secret
from microagg_dist.verification.count_by_key import (
    Counts,
    RowHashes,
    Words,
    keyed,
    needs_hash,
    only,
    value_words,
)
from microagg_dist.verification.factors import Factors
from microagg_dist.verification.group_rules import (
    GroupRule,
    LeastSize,
    OneValue,
    Requirement,
    Rows,
    Suppression,
    Undecidable,
    measure,
    requirements_of,
)
from microagg_dist.verification.group_statistics import MeanWithinNoise, Statistic
from microagg_dist.verification.groups import Groups, Records
from microagg_dist.verification.ranks import OriginalOrder
from microagg_dist.verification.release_files import Release
from microagg_dist.verification.sorted_records import STRATUM
from microagg_dist.verification.violations import (
    ALONE_CHANGED,
    CROSSED,
    LOST,
    MISSING_CHANGED,
    Violations,
    listed,
)


def left_alone(selection: Selection, exact: NDArray[Any]) -> tuple[Flags, Flags]:
    """The rows that their value keeps out of any group, and those in an upper tail by value."""
    lower, upper = selection.tails(exact)
    alone = ~(lower | upper) if selection.has_tail else np.zeros(len(exact), bool)
    for kept in selection.kept(exact):
        alone |= kept
    return alone, upper


class _Cells:
    """Some rows of one protected column, before and after."""

    def __init__(self, column: "_Column", released: pa.Array, originals: pa.RecordBatch) -> None:
        self._column = column
        self._original = originals[column.name]
        self.array = released
        self.before = column.codec.floats(self._original)
        self.after = column.released.floats(released)
        self.missing = np.isnan(self.before)
        self.absent = np.isnan(self.after)
        self.alone = self.upper = np.zeros(len(released), bool)
        if column.leaves_alone:
            exact = column.codec.exact(self._original)
            self.alone, self.upper = left_alone(column.selection, exact)
            self.alone &= ~self.missing
        self.protected = ~(self.missing | self.alone)
        self.grouped = self.before  # the values that the groups were formed from
        if column.factors:
            self.grouped = self.before * column.factors.of(originals)

    def untouched(self) -> Flags:
        """Of the rows that had a value."""
        codec = self._column.codec
        released = self._column.released
        if released.type != codec.type:
            return np.asarray(self.after == self.before / codec.units)
        same = released.exact(self.array) == codec.exact(self._original)
        return np.asarray(same & ~self.absent)

    def check(self, shown: Flags, suppressed: Flags, violations: Violations) -> None:
        """Suppression makes all of a row's values null, the NaN and the kept among them too."""
        names = [self._column.name]
        valid = validity(self.array)
        if self.missing.any():
            same = value_words(self.array, self.after) == value_words(self._original, self.before)
            violations.flag(MISSING_CHANGED, names, self.missing & ~same & ~(suppressed & ~valid))
        if self._column.leaves_alone:
            same = np.where(suppressed, ~valid, self.untouched())
            violations.flag(ALONE_CHANGED, names, self.alone & ~same)
        lost = self.protected & self.absent
        violations.flag(LOST, names, lost & (shown | valid | ~suppressed))
        if len(self._column.borders):
            crossed = self.sides() != self._released_sides()
            violations.flag(CROSSED, names, crossed & self.protected & ~self.absent)

    def sides(self) -> Words:
        """The number of borders at or below each value."""
        return np.searchsorted(self._column.borders, self.grouped, "right").astype(np.uint64)

    def _released_sides(self) -> Words:
        column = self._column
        borders = column.borders / (column.codec.units / column.released.units)
        return np.searchsorted(borders, self.after, "right").astype(np.uint64)

    def pattern(self) -> Words:
        """A word for each kind of missing value, one for each kept value, and 0 for any other."""
        pattern = np.where(self.missing, value_words(self._original, self.before), np.uint64(0))
        if self._column.leaves_alone:
            kept = self._column.selection.kept(self._column.codec.exact(self._original))
            for number, rows in enumerate(kept, 1):
                pattern[rows & self.alone] = number
        return pattern

    def group_values(self) -> Floats:
        """What was released, with NaN for what was left alone and other NaNs for the missing."""
        values = value_words(self.array, self.after).view(np.float64)
        return np.where(self.alone, np.nan, values) if self._column.leaves_alone else values


class _Column(NamedTuple):
    rule: Rule
    codec: Codec
    released: Codec
    selection: Selection
    factors: Factors | None
    borders: Floats  # in the unit of `codec`; none if the values that they divide are unknown

    @classmethod
    def of(cls, rule: Rule, kind: pa.DataType, secret: Secret | None) -> "_Column":
        codec = Codec.of(rule, kind)
        released = Codec(rule.name, codec.released_type)
        factors = Factors(rule, secret) if rule.noise and secret else None
        borders = rule.border if factors or not rule.noise else ()
        values = np.sort([value_in(codec, "--border", text) for text in borders])
        return cls(rule, codec, released, Selection(rule, codec), factors, values)

    @property
    def name(self) -> str:
        return self.rule.name

    @property
    def leaves_alone(self) -> bool:
        return bool(self.rule.keep) or self.selection.has_tail

    @property
    def lacks_secret(self) -> bool:
        """Whether the values that were grouped are unknown."""
        return bool(self.rule.noise) and self.factors is None

    def statistic(self, tag: int, joint: bool) -> list[GroupRule]:
        if not self.lacks_secret:
            return [Statistic(self.rule, self.codec, tag, joint)]
        return [MeanWithinNoise(self.rule, self.codec, tag)] * (self.rule.statistic == "mean")

    def requirements(self) -> list[Requirement]:
        return [] if self.lacks_secret else requirements_of(self.rule, self.codec)

    def unchecked(self) -> Iterator[str]:
        if not self.lacks_secret:
            return
        rule = self.rule
        promises = [f"that each value is the {rule.statistic} of its group after the noise"]
        promises += map(str, rule.group_rules)
        promises += ["--border"] * bool(rule.border)
        yield (
            f"Without the secret, the factors of {rule.name!r} are unknown, so this was not "
            f"checked: {'; '.join(promises)}. {HOW_TO_GIVE}"
        )


def has_zero_weight(work: Scratch, partition: InputPartition, name: str) -> bool:
    codec = Codec(name, partition.reader.schema.field(name).type)
    batches = (batch for file in partition.row_groups for batch in partition.read(file, [name]))
    return any((codec.floats(batch[name]) == 0).any() for batch in batches)


class OriginalGroups(Groups):
    def __init__(
        self,
        rules: Sequence[Rule],
        release: Release,
        original: pa.Schema,
        has_zero_weights: bool,
        secret: Secret | None,
    ) -> None:
        super().__init__(rules)
        rule = self.rule
        self._protected = [_Column.of(own, original.field(own.name).type, secret) for own in rules]
        self._weight = Codec(rule.weight, original.field(rule.weight).type) if rule.weight else None
        self._suppresses = rule.small_strata == "suppress"
        self._is_joint = len(rules) > 1
        self._has_zeros = has_zero_weights
        self.has_units = bool(rule.unit)
        self._choose_checks()
        self._shared = [*self.names, *filter(None, [rule.weight])]  # by the rows of a unit
        self._shared += [name for own in rules for name in own.noise_key]
        self.columns = self.names
        self.original_columns = list(dict.fromkeys([*self._shared, *rule.by, *rule.unit]))
        self.layouts = self._find_layouts(release.source.reader.schema, original)

    def _choose_checks(self) -> None:
        first = self._protected[0]
        rules = [column.rule for column in self._protected]
        places_zeros = self._has_zeros and not (self._is_joint or first.lacks_secret)
        if first.selection.by_rank or places_zeros:
            ends = first.selection.ranks if first.selection.by_rank else None
            self.in_order = OriginalOrder(self.rule, ends, self._has_zeros)
        required: list[Requirement] = [LeastSize(rules, self.has_units, self._has_zeros)]
        required += [] if self._is_joint else first.requirements()
        self.rules = {"groups": [*required]}
        for tag, column in enumerate(self._protected):
            if not (self._is_joint and column.rule.min_spread):  # else see `RegroupedColumn`
                self.rules["groups"] += column.statistic(tag, self._is_joint)
        if self._has_undecidable_rules:
            required.append(Undecidable())
        of_strata: list[GroupRule] = [Suppression(rules, required)] if self._suppresses else []
        of_strata += [OneValue(self.rule)] if self.rule.method == "single" else []
        if of_strata and self._knows_strata:
            self.rules["strata"] = of_strata

    @property
    def _has_undecidable_rules(self) -> bool:
        """Whether a stratum can break a rule on the joint means, or on values that are unknown."""
        has_rules = any(column.rule.group_rules for column in self._protected)
        values_are_unknown = self._is_joint or self._protected[0].lacks_secret
        return has_rules and values_are_unknown

    @property
    def _knows_strata(self) -> bool:
        return not (self.rule.border and self._protected[0].lacks_secret)

    def read(
        self, released: pa.RecordBatch, original: pa.RecordBatch, violations: Violations
    ) -> Records:
        columns = [_Cells(column, released[column.name], original) for column in self._protected]
        joins = np.logical_or.reduce([cells.protected for cells in columns])
        shown = np.logical_or.reduce([cells.protected & ~cells.absent for cells in columns])
        self._check_rows(columns, shown, joins & ~shown & self._suppresses, violations)
        fields: Counts = {"shown": shown}
        exact = RowHashes(len(joins))
        for tag, (column, cells) in enumerate(zip(self._protected, columns, strict=True)):
            fields |= {f"value{tag}": cells.grouped, f"released{tag}": cells.group_values()}
            if needs_hash(column.released):
                exact.absorb_column(cells.array)
        fields |= {f"exact{place}": word for place, word in enumerate(exact.words)}
        counts = np.ones(len(joins), "i8" if self.in_order else "u4")
        if self._weight:
            fields["sum_weight"] = self._weight.floats(original[self._weight.name])
            counts *= fields["sum_weight"] > 0
        fields["sum_rows"] = counts
        strata = RowHashes(len(joins))
        for name in self.rule.by:
            strata.absorb_column(original[name])
        unit = self._unit(original, strata.copy(), columns) if self.has_units else ((), None)
        self._subdivide(strata, columns)
        if strata.words or self.in_order:
            fields |= dict(zip(STRATUM, strata.both(), strict=True))
        if self.in_order:
            fields |= {"untouched": columns[0].untouched(), "tail": np.zeros(len(joins), np.uint8)}
        return Records(fields, joins, *unit)

    def _check_rows(
        self, columns: list[_Cells], shown: Flags, suppressed: Flags, violations: Violations
    ) -> None:
        for cells in columns:
            cells.check(shown, suppressed, violations)

    def _subdivide(self, strata: RowHashes, columns: list[_Cells]) -> None:
        """A tail or a border's side is a stratum, and so is a joint pattern of missing and kept."""
        for column, cells in zip(self._protected, columns, strict=True):
            if column.selection.has_two_tails:
                strata.absorb(cells.upper)
            if len(column.borders):
                strata.absorb(cells.sides())
            release_hides_pattern = self._suppresses or column.leaves_alone
            if self._is_joint and release_hides_pattern:
                strata.absorb(cells.pattern())

    def _unit(
        self, original: pa.RecordBatch, units: RowHashes, columns: list[_Cells]
    ) -> tuple[Sequence[Words], Words | None]:
        for name in self.rule.unit:
            units.absorb_column(original[name])
        shared = RowHashes(original.num_rows)
        for name in self._shared:
            shared.absorb_column(original[name])
        for cells in columns:
            shared.absorb_column(cells.array)
        return units.words, shared.words[0]

    def entries(self, records: Counts) -> dict[str, Counts]:
        """A group's key starts with each column's released value, which the rules read back."""
        shown = only(records, records["shown"])
        rows = self._rows(shown)
        words = [values.view(np.uint64) for values in rows.released]
        key = keyed([*words, *_hash(shown, ("tail", "exact0", "exact1"))])
        tables = {"groups": key | measure(self.rules["groups"], rows)}
        if "strata" in self.rules:
            words = _hash(records, ("tail",)) or [np.zeros(len(records["shown"]), np.uint64)]
            tables["strata"] = keyed(words) | measure(self.rules["strata"], self._rows(records))
        return tables

    def _rows(self, records: Counts) -> Rows:
        tags = range(len(self.names))
        return Rows(
            records["sum_rows"],
            [records[f"released{tag}"] for tag in tags],
            [records[f"value{tag}"] for tag in tags],
            records.get("sum_weight"),
            records["shown"],
        )

    def checked(self) -> Iterator[str]:
        yield from (line for own in self.rules.values() for r in own for line in r.checked())
        yield from self.in_order.checked() if self.in_order else ()
        if len(self._protected[0].borders):
            borders = ", ".join(self.rule.border)
            yield f"each value of {self.rule.name!r} is released on its own side of {borders}"
        if self.has_units:
            yield f"the rows of each unit agree in {listed(self.names)}, before and after"

    def unchecked(self) -> Iterator[str]:
        names = listed(self.names)
        yield from (note for column in self._protected for note in column.unchecked())
        if self._has_zeros and not self.in_order:
            yield (
                f"Each row of weight zero has the values of {names} of some group of its "
                "stratum. That this is the nearest group was not checked."
            )
        can_judge_strata = self._knows_strata and not self._has_undecidable_rules
        if self._suppresses and not can_judge_strata:
            yield f"That no stratum of {names} is suppressed without need was not checked."
        if self.rule.method == "single" and not self._knows_strata:
            yield f"That --method single gave {names} one group on each side was not checked."


class RegroupedColumn(OriginalGroups):
    """A column of a joint grouping whose means were grouped again, under a spread.

    Its released values then have groups of their own, which are judged as those of a single
    column. All else is checked with the joint groups.
    """

    def __init__(
        self,
        rule: Rule,
        release: Release,
        original: pa.Schema,
        has_zero_weights: bool,
        secret: Secret | None,
    ) -> None:
        super().__init__([rule], release, original, has_zero_weights, secret)

    def _choose_checks(self) -> None:
        [column] = self._protected
        self.rules = {"groups": [*column.requirements(), *column.statistic(0, joint=True)]}

    def _check_rows(
        self, columns: list[_Cells], shown: Flags, suppressed: Flags, violations: Violations
    ) -> None:
        """Whether a row is suppressed depends on the other columns."""

    def checked(self) -> Iterator[str]:
        yield from (line for rule in self.rules["groups"] for line in rule.checked())


def _hash(records: Counts, finer: Sequence[str]) -> list[Words]:
    """Of the stratum, and of those of the `finer` fields that the records have."""
    hashes = RowHashes(len(records["shown"]), [records[n] for n in STRATUM if n in records])
    if present := [name for name in finer if name in records]:
        hashes = hashes.copy()
        for name in present:
            hashes.absorb(records[name])
    return hashes.words
