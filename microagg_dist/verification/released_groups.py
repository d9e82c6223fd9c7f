"""The groups as the release alone shows them, and a note for each thing that it does not show."""

from collections.abc import Iterator, Sequence

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import Flags, plain
from microagg_dist.columns.codec import Codec, Floats, is_number
from microagg_dist.columns.selection import Selection, value_in
from microagg_dist.readers.hive import partition_of
from microagg_dist.settings.declarations import Rule
from microagg_dist.verification.count_by_key import (
    Counts,
    RowHashes,
    keyed,
    needs_hash,
    value_words,
)
from microagg_dist.verification.group_rules import LeastSize, OneValue, Rows, measure
from microagg_dist.verification.groups import Groups, Records
from microagg_dist.verification.original_groups import left_alone
from microagg_dist.verification.ranks import (
    CERTAIN,
    MAYBE_KEPT,
    MAYBE_SUPPRESSED,
    ReleasedOrder,
    tail_flags,
)
from microagg_dist.verification.release_files import Release
from microagg_dist.verification.sorted_records import STRATUM, VALUE
from microagg_dist.verification.violations import UNROUNDED, Violations, listed

_DECIMAL_ULPS = 2  # a long decimal is rounded more than once on its way to float64
_ROUNDING_SLACK = 4 * float(np.finfo(float).eps)  # a decimal was rounded in another unit


class _Column:
    """Tells the released values that must be a group's from those that may have been left alone.

    A protected row that is released as a value of the second kind cannot be told from the others.
    """

    def __init__(self, rule: Rule, kind: pa.DataType) -> None:
        self.rule = rule
        self.name = rule.name
        self.codec = Codec.of(rule, kind)
        self.borders = np.sort([value_in(self.codec, "--border", text) for text in rule.border])
        self.rounds = rule.decimals is not None or bool(rule.digits)
        self._type_is_known = rule.keep_type or self.codec.type != pa.float64()
        ends = {"above": rule.above, "below": rule.below}
        by_value = {key: None if str(text).endswith("%") else text for key, text in ends.items()}
        self._ends = [text for text in by_value.values() if text is not None]
        self._kept = Selection(msgspec.structs.replace(rule, above=None, below=None), self.codec)
        self.tails = Selection(msgspec.structs.replace(rule, keep=(), **by_value), self.codec)

    def may_be_kept(self, array: pa.Array, values: Floats) -> Flags:
        return self._may_be_alone(self._kept, self.rule.keep, array, values)

    def may_be_outside(self, array: pa.Array, values: Floats) -> Flags:
        """Of the tails by value, where there is any tail."""
        if self.rule.has_tail and not self._ends:
            return np.ones(len(values), bool)
        return self._may_be_alone(self.tails, self._ends, array, values)

    def _may_be_alone(
        self, selection: Selection, texts: Sequence[str], array: pa.Array, values: Floats
    ) -> Flags:
        if not texts:
            return np.zeros(len(values), bool)
        alone = left_alone(selection, self.codec.exact(array))[0]
        for text in () if self._type_is_known else texts:
            for low, high in _readings(text):
                alone |= (values >= low) & (values <= high)
        return alone

    def unrounded(self, values: Floats) -> Flags:
        return np.abs(self.codec.round(values) - values) > _ROUNDING_SLACK * np.abs(values)

    def in_order(self, values: Floats) -> Floats:
        """Rounding can take a tail past values that were left alone, but not past their own."""
        if not self.rounds:
            return values
        rule = self.rule
        return Codec(self.name, self.codec.type, rule.decimals, False, rule.digits).round(values)


class ReleasedGroups(Groups):
    def __init__(self, rules: Sequence[Rule], release: Release) -> None:
        super().__init__(rules)
        rule = self.rule
        schema = release.source.reader.schema
        record = release.record
        self._protected = [_Column(own, schema.field(own.name).type) for own in rules]
        self._dropped = set(record.dropped)
        first = self._protected[0]
        self._by = [name for name in rule.by if name not in self._dropped]
        self._knows_strata = len(self._by) == len(rule.by)
        self._unit = rule.unit if self._dropped.isdisjoint(rule.unit) else ()
        self._weight = None if rule.weight in self._dropped else rule.weight
        self._signed_zeros = {
            key
            for file in release.source.files
            for key, text in partition_of(file.name)
            if text == "-0" and key in record.partition_by
        }
        inputs = [*self.names, *self._by, *self._unit, *filter(None, [self._weight])]
        self.columns = list(dict.fromkeys(inputs))
        self.original_columns = []
        self.has_units = bool(self._unit)
        selection = Selection(rule, first.codec)
        self._size = LeastSize(rules, self.has_units, bool(self._weight))
        self.rules = {"groups": [self._size]}
        self._has_counts = first.tails.has_tail or not rule.has_tail
        if selection.by_rank:
            is_exact = self._dropped.isdisjoint([*rule.by, *rule.unit, rule.weight])
            self.in_order = ReleasedOrder(rule, selection.ranks, is_exact, self._size.promise)
        # Rounding can take the value of one tail into the other.
        is_plain = not (first.codec.rounds and None not in (rule.above, rule.below))
        self._sees_single = self._knows_strata and is_plain
        can_check_single = self._sees_single and self._has_counts
        if rule.method == "single" and can_check_single:
            self.rules["strata"] = [OneValue(rule)]
        self.layouts = self._find_layouts(schema, schema)

    def read(
        self, released: pa.RecordBatch, original: pa.RecordBatch, violations: Violations
    ) -> Records:
        arrays = [released[name] for name in self.names]
        columns = []
        counted = np.zeros(released.num_rows, bool)
        for column, array in zip(self._protected, arrays, strict=True):
            values = column.codec.floats(array)
            kept = column.may_be_kept(array, values)
            grouped = ~(np.isnan(values) | kept | column.may_be_outside(array, values))
            if column.rounds:
                violations.flag(UNROUNDED, [column.name], column.unrounded(values[grouped]))
            columns.append(values)
            counted |= grouped
        strata = RowHashes(released.num_rows)
        for name in self._by:
            strata.absorb_column(self._key(released, name))
        hashes = strata.copy()
        for column, array, values in zip(self._protected, arrays, columns, strict=True):
            if needs_hash(column.codec):
                hashes.absorb_column(array)
            elif self._by or len(columns) > 1:
                hashes.absorb(value_words(array, values))
        words = hashes.words or [value_words(arrays[0], columns[0])]
        fields: Counts = {f"group{place}": word for place, word in enumerate(words)}
        fields["sum_rows"] = self._records(released).astype("i8" if self.in_order else "u4")
        if self.in_order or "strata" in self.rules:
            fields |= dict(zip(STRATUM, strata.both(), strict=True)) | {"released0": columns[0]}
            first = self._protected[0]
            fields["tail"] = first.tails.tails(first.codec.exact(arrays[0]))[1]
            if self.rule.border:  # each side has tails of its own
                sides = np.searchsorted(first.borders, columns[0], "right").astype(np.uint64)
                fields["tail"] = 2 * sides + fields["tail"]
        joins = self._place(fields, kept, counted) if self.in_order else counted
        if not self._unit:
            return Records(fields, joins)
        # Where strata are merged, a unit can have a value in each of them.
        units = strata if self._knows_strata else hashes.copy()
        for word in () if self._knows_strata else words:
            units.absorb(word)
        for name in self._unit:
            units.absorb_column(self._key(released, name))
        return Records(fields, joins, units.words, words[0])

    def _place(self, fields: Counts, kept: Flags, counted: Flags) -> Flags:
        """Adds what `ReleasedOrder` reads. Returns the records that it must see."""
        values = fields["released0"]
        rule = self.rule
        missing = np.isnan(values)
        fields[VALUE] = np.where(missing, np.inf, self._protected[0].in_order(values))
        kinds = np.where(missing, MAYBE_SUPPRESSED, np.where(kept, MAYBE_KEPT, CERTAIN))
        # Very many values can round to one. Their records must merge, or they crowd a partition.
        for name in [name for name in fields if name.startswith(("group", "released"))]:
            fields[name] = np.where(counted, fields[name], 0)
        fields |= {"kind": kinds.astype(np.uint8), "counted": counted}
        # Without a rule on groups, a tail by rank is suppressed only with its whole stratum.
        return np.asarray(~missing | bool(rule.small_strata == "suppress" and rule.group_rules))

    def _records(self, released: pa.RecordBatch) -> Flags:
        if self._weight is None:
            return np.ones(released.num_rows, bool)
        weights = plain(released[self._weight])
        weights = weights if is_number(weights.type) else weights.cast(pa.float64())  # a folder's
        return Codec(self._weight, weights.type).floats(weights) > 0

    def _key(self, released: pa.RecordBatch, name: str) -> pa.Array:
        """The two zeros of a float column are one stratum, but two folders."""
        if name in self._signed_zeros:
            return pc.replace_substring_regex(released[name], "^-0$", "0")
        return released[name]

    def entries(self, records: Counts) -> dict[str, Counts]:
        words = [array for name, array in records.items() if name.startswith("group")]
        tables = {"groups": keyed(words) | {"sum_rows": records["sum_rows"]}}
        if "strata" in self.rules:
            key = [records[STRATUM[0]] + records["tail"], records[STRATUM[1]]]
            rows = Rows(records["sum_rows"], [records["released0"]])
            tables["strata"] = keyed(key) | measure(self.rules["strata"], rows)
        return tables

    def checked(self) -> Iterator[str]:
        for rule in (rule for own in self.rules.values() for rule in own if self._has_counts):
            yield from rule.checked()
        yield from self.in_order.checked() if self.in_order else ()
        if self._unit and self._knows_strata:
            yield f"the rows of each unit have the same released {listed(self.names)}"
        if rounded := [c.name for c in self._protected if c.rounds and self._has_counts]:
            yield f"the released values of {listed(rounded)} are rounded"

    def unchecked(self) -> Iterator[str]:
        rule = self.rule
        names = listed(self.names)
        for column in self._protected:
            if column.rule.keep or column.tails.has_tail:
                yield (
                    f"Values of {column.name!r} that --keep, --above or --below leave alone were "
                    "not counted. With --original, verify knows which rows are protected."
                )
        if self.in_order:
            yield (
                f"That {tail_flags(rule)} took the right rows of {names} was not checked, as only "
                "the original shows their ranks. Give it with --original."
            )
        for own in (column.rule for column in self._protected):
            if flags := [*map(str, own.group_rules), *(f"--border {x}" for x in own.border)]:
                yield (
                    f"That the groups of {own.name!r} meet {' and '.join(flags)} was not "
                    "checked, as that takes their original values. Give them with --original."
                )
            if own.noise:
                yield (
                    f"That {own.name!r} has its noise of {own.noise} was not checked. Give "
                    "--original and the secret."
                )
        if rule.method == "single" and not self._sees_single:
            yield f"That --method single gave {names} one group was not checked. Give --original."
        if rule.unit and not self._unit:
            yield (
                f"The release has dropped {listed(sorted(self._dropped & {*rule.unit}))}, so k "
                f"was checked for {names} in rows and not in units. --original counts the units."
            )
        if rule.weight and not self._weight:
            yield (
                f"The release has dropped the weight {rule.weight!r}, so any rows of weight zero "
                f"were counted toward k for {names}. --original leaves them out."
            )


def _readings(text: str) -> set[tuple[float, float]]:
    """The float64 that a setting's value becomes, for each type that the column may have had."""
    number = float(text)
    with np.errstate(all="ignore"):
        slack = _DECIMAL_ULPS * abs(float(np.spacing(number)))
        narrowed = {float(np.float32(number)), float(np.float16(number))} - {number}
    return {(number - slack, number + slack), *((n, n) for n in narrowed if np.isfinite(n))}
