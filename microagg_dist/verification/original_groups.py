"""The groups with the original beside them, which says what is protected, and in which stratum."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags, validity
from microagg_dist.columns.codec import Codec, Floats
from microagg_dist.columns.selection import Selection
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Rule
from microagg_dist.verification.count_by_key import (
    Counts,
    RowHashes,
    Words,
    keyed,
    needs_hash,
    only,
    value_words,
)
from microagg_dist.verification.group_rules import (
    GroupRule,
    OneValue,
    Rows,
    Suppression,
    measure,
    requirements_of,
)
from microagg_dist.verification.group_statistics import Statistic
from microagg_dist.verification.groups import Groups, Records
from microagg_dist.verification.ranks import OriginalOrder
from microagg_dist.verification.release_files import Release
from microagg_dist.verification.sorted_records import STRATUM
from microagg_dist.verification.violations import (
    ALONE_CHANGED,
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

    def __init__(self, column: "_Column", released: pa.Array, original: pa.Array) -> None:
        self._column, self.array, self._original = column, released, original
        self.before, self.after = column.codec.floats(original), column.released.floats(released)
        self.missing, self.absent = np.isnan(self.before), np.isnan(self.after)
        self.alone = self.upper = np.zeros(len(original), bool)
        if column.leaves_alone:
            self.alone, self.upper = left_alone(column.selection, column.codec.exact(original))
            self.alone &= ~self.missing
        self.protected = ~(self.missing | self.alone)

    def untouched(self) -> Flags:
        """Of the rows that had a value."""
        codec, released = self._column.codec, self._column.released
        if released.type != codec.type:
            return np.asarray(self.after == self.before / codec.units)
        same = released.exact(self.array) == codec.exact(self._original)
        return np.asarray(same & ~self.absent)

    def check(self, shown: Flags, suppressed: Flags, violations: Violations) -> None:
        """Suppression makes all of a row's values null, the NaN and the kept among them too."""
        names, valid = [self._column.name], validity(self.array)
        if self.missing.any():
            same = value_words(self.array, self.after) == value_words(self._original, self.before)
            violations.flag(MISSING_CHANGED, names, self.missing & ~same & ~(suppressed & ~valid))
        if self._column.leaves_alone:
            same = np.where(suppressed, ~valid, self.untouched())
            violations.flag(ALONE_CHANGED, names, self.alone & ~same)
        lost = self.protected & self.absent
        violations.flag(LOST, names, lost & (shown | valid | ~suppressed))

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
    name: str
    codec: Codec
    released: Codec
    selection: Selection
    leaves_alone: bool

    @classmethod
    def of(cls, rule: Rule, kind: pa.DataType) -> "_Column":
        codec = Codec.of(rule, kind)
        selection, released = Selection(rule, codec), Codec(rule.name, codec.released_type)
        return cls(rule.name, codec, released, selection, bool(rule.keep) or selection.has_tail)


def has_zero_weight(work: Scratch, partition: InputPartition, name: str) -> bool:
    codec = Codec(name, partition.reader.schema.field(name).type)
    batches = (batch for file in partition.row_groups for batch in partition.read(file, [name]))
    return any((codec.floats(batch[name]) == 0).any() for batch in batches)


class OriginalGroups(Groups):
    def __init__(
        self, rules: Sequence[Rule], release: Release, original: pa.Schema, has_zero_weights: bool
    ) -> None:
        super().__init__(rules)
        rule, weight = self.rule, self.rule.weight
        self._protected = [_Column.of(own, original.field(own.name).type) for own in rules]
        self._weight = Codec(weight, original.field(weight).type) if weight else None
        self._suppresses, self._is_joint = rule.small_strata == "suppress", len(rules) > 1
        self._has_zeros, self.has_units = has_zero_weights, bool(rule.unit)
        first = self._protected[0]
        if first.selection.by_rank or (has_zero_weights and not self._is_joint):
            ends = first.selection.ranks if first.selection.by_rank else None
            self.in_order = OriginalOrder(rule, ends, has_zero_weights)
        required = requirements_of(rules, first.codec, has_zero_weights)
        statistics = [
            Statistic(own, column.codec, tag, self._is_joint)
            for tag, (own, column) in enumerate(zip(rules, self._protected, strict=True))
        ]
        of_strata: list[GroupRule] = [Suppression(rules, required)] if self._suppresses else []
        of_strata += [OneValue(rule)] if rule.method == "single" else []
        self.rules = {"groups": [*required, *statistics]}
        if of_strata:
            self.rules["strata"] = of_strata
        inputs = [*self.names, *rule.by, *rule.unit, *filter(None, [weight])]
        self.columns, self.original_columns = self.names, list(dict.fromkeys(inputs))
        self.layouts = self._find_layouts(release.source.reader.schema, original)

    def read(
        self, released: pa.RecordBatch, original: pa.RecordBatch, violations: Violations
    ) -> Records:
        columns = [_Cells(c, released[c.name], original[c.name]) for c in self._protected]
        joins = np.logical_or.reduce([cells.protected for cells in columns])
        shown = np.logical_or.reduce([cells.protected & ~cells.absent for cells in columns])
        fields: Counts = {"shown": shown}
        exact = RowHashes(len(joins))
        for tag, (column, cells) in enumerate(zip(self._protected, columns, strict=True)):
            cells.check(shown, joins & ~shown & self._suppresses, violations)
            fields |= {f"value{tag}": cells.before, f"released{tag}": cells.group_values()}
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

    def _subdivide(self, strata: RowHashes, columns: list[_Cells]) -> None:
        """A tail is a stratum of its own, and so is a joint pattern of null, NaN and kept."""
        for column, cells in zip(self._protected, columns, strict=True):
            if column.selection.has_two_tails:
                strata.absorb(cells.upper)
            # In any other case, the released values tell the pattern.
            if self._is_joint and (self._suppresses or column.leaves_alone):
                strata.absorb(cells.pattern())

    def _unit(
        self, original: pa.RecordBatch, units: RowHashes, columns: list[_Cells]
    ) -> tuple[Sequence[Words], Words | None]:
        for name in self.rule.unit:
            units.absorb_column(original[name])
        shared = RowHashes(original.num_rows)
        for name in (*self.names, *filter(None, [self.rule.weight])):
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
        if self.has_units:
            yield f"the rows of each unit agree in {listed(self.names)}, before and after"

    def unchecked(self) -> Iterator[str]:
        if self._has_zeros and self._is_joint:
            yield (
                f"Each row of weight zero has the values of {listed(self.names)} of some group of "
                "its stratum. That this is the nearest group was not checked."
            )


def _hash(records: Counts, finer: Sequence[str]) -> list[Words]:
    """Of the stratum, and of those of the `finer` fields that the records have."""
    hashes = RowHashes(len(records["shown"]), [records[n] for n in STRATUM if n in records])
    if present := [name for name in finer if name in records]:
        hashes = hashes.copy()
        for name in present:
            hashes.absorb(records[name])
    return hashes.words
