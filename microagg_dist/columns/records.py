"""One grouping: a protected column, or several with `--joint`, read into the solver's records.

A record is a row of 8-byte words: the stratum's hash (two words, if there are strata), the sort
key (if it is not the value itself), the values, and the weight (if any).
"""

import functools
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import Flags, can_be_key, key_bytes, stored_values, validity
from microagg_dist.columns.blending import fill_rows
from microagg_dist.columns.borders import Borders
from microagg_dist.columns.codec import Codec, is_number
from microagg_dist.columns.labels import missing_tags
from microagg_dist.columns.noise import Noise
from microagg_dist.columns.selection import Selection, spread_in
from microagg_dist.columns.totals import total_type
from microagg_dist.compiled.kernels import Array, Floats, Ints, Words
from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import Joint, Rule, blocks_of
from microagg_dist.settings.group_rules import ColumnType
from microagg_dist.settings.secret import Secret
from microagg_dist.settings.spellings import terms_of
from microagg_dist.solver import hashing
from microagg_dist.solver.costs import Cost, cost_of, joint_cost
from microagg_dist.solver.grid import Grid, linear_grid, logarithmic_grid
from microagg_dist.solver.rules import Rules
from microagg_dist.solver.standardise import Extent

LARGEST_VALUE = math.sqrt(sys.float_info.max)
_WIDEST_WEIGHTS = 1e300  # beyond this ratio, scaling takes the least weight to zero


class WeightRange(NamedTuple):
    least: float = math.inf  # of those above zero
    largest: float = 0.0
    has_zero: bool = False

    def merge(self, other: "WeightRange") -> "WeightRange":
        least, largest = min(self.least, other.least), max(self.largest, other.largest)
        return WeightRange(least, largest, self.has_zero or other.has_zero)


HashesOf = Callable[[pa.RecordBatch, Sequence[str]], Words]
Compared = Sequence[Mapping[str, Any]]  # for `sweep`: the k and spread of each choice


class Decoded(NamedTuple):
    values: Floats  # rows by columns, times any noise; NaN where missing or left alone
    originals: Floats  # the same without noise, which loss and risk are measured against
    weights: Floats | None
    hashes: Words | None  # of the strata that groups are formed in
    kept: list[Flags]  # for each kept value, the rows that hold it

    def joins(self) -> Flags:
        """The rows that join a group."""
        missing = np.isnan(self.values)
        return ~np.asarray(missing[:, 0] if missing.shape[1] == 1 else missing.all(axis=1))


class Grouping:
    def __init__(
        self,
        key: str,
        rules: Sequence[Rule],
        joint: Joint | None,
        schema: pa.Schema,
        compared: Compared = (),
        secret: Secret | None = None,
    ) -> None:
        self.key = key  # names its files in the work folder
        self.rules = tuple(rules)
        self.rule = rules[0]
        self.joint = joint
        for rule in rules:
            _refuse_periods(schema.field(rule.name))
        self.codecs = [Codec.of(rule, schema.field(rule.name).type) for rule in rules]
        self.selections = list(map(Selection, rules, self.codecs))
        self.selection = self.selections[0]  # only a column that is protected alone has tails
        self.noises = [
            Noise(rule, codec, schema, secret) if rule.noise else None
            for rule, codec in zip(rules, self.codecs, strict=True)
        ]
        self.borders = Borders(self.rule, self.codecs[0]) if self.rule.border else None
        self.kept = [(rule.name, text) for rule in rules for text in rule.keep]
        self._weight = None if self.rule.weight is None else _weight_codec(self.rule.weight, schema)
        for flag, names in (("--by", self.rule.by), ("--unit", self.rule.unit)):
            for field in map(schema.field, names):
                if not can_be_key(field.type):
                    raise InputError(f"{flag} cannot use {field.name!r}, a {field.type} column.")
        self._compared = list(compared or [{}])
        self.choices = [msgspec.structs.replace(self.rule, **own) for own in self._compared]
        self.largest_k = max(rule.k for rule in self.choices)
        for choice in self.choices:
            for column, rule in enumerate(self.rules_under(choice)):
                self.allowed_groups(rule, column)  # refuses a bad one before the work
        has_sides = self.selection.has_two_tails or self.borders is not None
        self.has_strata = bool(self.rule.by or joint or has_sides)
        self.key_words = 3 if self.has_strata else 1
        self.first_value = self.key_words if joint else self.key_words - 1
        self.row_words = len(rules) + (self._weight is not None)
        self.record_words = self.first_value + self.row_words

    @property
    def names(self) -> list[str]:
        return [rule.name for rule in self.rules]

    @property
    def inputs(self) -> list[str]:
        """The columns that `decode` reads."""
        return list(dict.fromkeys([*self.measured_inputs, *self.rule.by, *self.noise_keys]))

    @property
    def measured_inputs(self) -> list[str]:
        return [*self.names, self.rule.weight] if self.rule.weight else self.names

    @property
    def has_noise(self) -> bool:
        return any(self.noises)

    @property
    def noise_keys(self) -> list[str]:
        return list(dict.fromkeys(name for rule in self.rules for name in rule.noise_key))

    def rules_under(self, choice: Rule) -> list[Rule]:
        """Each column's rule under one of the `choices`, or under another k and spread."""
        if choice in self.choices:
            own = self._compared[self.choices.index(choice)]
        else:
            own = {"k": choice.k}
            if choice.min_spread != self.rule.min_spread:  # or else each column keeps its own
                own = {**own, "min_spread": choice.min_spread}
        return [msgspec.structs.replace(rule, **own) for rule in self.rules]

    def regroups(self, choice: Rule) -> bool:
        """Whether the means of joint groups are grouped again, under some column's spread."""
        return bool(self.joint) and any(rule.min_spread for rule in self.rules_under(choice))

    @property
    def label(self) -> str:
        return ("Columns " if self.joint else "Column ") + ", ".join(map(repr, self.names))

    def decode(self, batch: pa.RecordBatch, hashes_of: HashesOf | None = None) -> Decoded:
        """`hashes_of` stands in for `stratum_hashes`. What it returns is not changed."""
        columns, classes, kept = self._protected_values(batch)
        values = originals = _side_by_side(columns)
        if self.has_noise:
            pairs = zip(self.noises, columns, strict=True)
            values = _side_by_side([own.multiplied(x, batch) if own else x for own, x in pairs])
        weights = self._weights(batch)
        if not self.has_strata:
            return Decoded(values, originals, weights, None, kept)
        if self.borders:
            classes.append(self.borders.sides(values[:, 0]))
        hashes = (hashes_of or stratum_hashes)(batch, self.rule.by)
        if classes:
            hashes = hashes.copy()
        for flags in classes:
            hashing.subdivide(hashes, flags)
        return Decoded(values, originals, weights, hashes, kept)

    def originals(self, batch: pa.RecordBatch) -> tuple[Floats, Floats | None]:
        """The `originals` and `weights` of `decode`, which need only the `measured_inputs`."""
        return _side_by_side(self._protected_values(batch)[0]), self._weights(batch)

    def _protected_values(
        self, batch: pa.RecordBatch
    ) -> tuple[list[Floats], list[Array], list[Flags]]:
        """Each column's values; the classes that divide a stratum; each kept value's rows."""
        columns = [codec.floats(batch[codec.name]) for codec in self.codecs]
        classes: list[Array] = []
        kept: list[Flags] = []
        for codec, selection, column in zip(self.codecs, self.selections, columns, strict=True):
            array = batch[codec.name]
            if self.joint:  # null, NaN and each kept value are told apart in a release
                pattern = np.isnan(column).astype(np.uint32) + ~validity(array)
                if pattern.any():  # and so are Stata's .a to .z
                    pattern += missing_tags(column).astype(np.uint32) << 24
                classes.append(pattern)
            if selection.kept_floats or selection.has_tail:
                exact = codec.exact(array)
                alone = np.zeros(len(array), bool)
                for number, rows in enumerate(selection.kept(exact), 3):
                    kept.append(rows & ~np.isnan(column))
                    alone |= rows
                    if self.joint:
                        pattern[kept[-1]] = number
                if selection.has_tail:
                    lower, upper = selection.tails(exact)
                    alone |= ~(lower | upper)
                    classes = [upper.astype(np.uint32)] if selection.has_two_tails else []
                fill_rows(column, alone, np.nan)
        return columns, classes, kept

    def _weights(self, batch: pa.RecordBatch) -> Floats | None:
        if self._weight is None:
            return None
        return self._weight.floats(batch[self._weight.name]) / self._weight.units

    def records(self, decoded: Decoded) -> Floats:
        """A joint sort key comes later, when all rows have been seen."""
        if self.record_words == 1:
            return decoded.values
        records = np.empty((len(decoded.values), self.record_words))
        if self.joint:
            records[:, self.key_words - 1] = 0.0
        if decoded.hashes is not None:
            records.view(np.uint64)[:, :2] = decoded.hashes
        records[:, self.first_value : self.first_value + len(self.rules)] = decoded.values
        if decoded.weights is not None:
            records[:, -1] = decoded.weights
        return records

    def values_of(self, records: Floats) -> Floats:
        return records[:, self.first_value : self.first_value + len(self.rules)]

    def round(self, released: Floats) -> Floats:
        for column, codec in enumerate(self.codecs):
            if codec.rounds:
                released[:, column] = (self.borders or codec).round(released[:, column])
        return released

    def cost(self, extent: Extent, weights: WeightRange) -> Cost:
        least, largest, _ = weights
        if largest / least > _WIDEST_WEIGHTS:
            raise InputError(
                f"The weight {self.rule.weight!r} spans more than 300 powers of ten, which cannot "
                "be computed with. Mend or remove the rows with the least weights."
            )
        weight = largest if self._weight else None
        if self.joint:
            return joint_cost(len(self.rules), weight)
        return cost_of(self.rule.statistic, extent.magnitudes()[0], weight)

    def allowed_groups(self, rule: Rule, column: int = 0) -> tuple[Rules, Grid | None]:
        """One of the `choices` in the solver's terms, with the grid that its borders keep to."""
        codec = self.codecs[column]
        kind = ColumnType(codec.name, codec.is_date, functools.partial(spread_in, codec))
        numbers: dict[str, float] = {}
        for own in rule.group_rules:
            numbers |= own.for_solver(kind)
        rules = Rules(rule.k, **numbers)
        if rule.method == "single":
            return rules, Grid()
        if rules.spread_percent:
            return rules, logarithmic_grid(rules.spread_percent)
        return rules, linear_grid(rules.spread) if rules.spread else None

    def restore(
        self, originals: pa.RecordBatch, released: Floats, alone: Flags
    ) -> dict[str, pa.Array]:
        """The released columns. A suppressed row is null in all: a NaN would single it out.

        `originals` may lack the columns if every row has a released value.
        """
        suppressed = np.zeros_like(alone)
        if self.joint:
            np.isnan(released).all(axis=1, out=suppressed)
        columns = {}
        for codec, selection, values in zip(self.codecs, self.selections, released.T, strict=True):
            original = originals[codec.name] if codec.name in originals.schema.names else None
            stays = alone
            if self.joint and selection.kept_floats and original is not None:
                stays = np.logical_or.reduce([alone, *selection.kept(codec.exact(original))])
            columns[codec.name] = codec.restore(original, values, stays, suppressed)
        return columns

    def check_least(self, least: float, where: str) -> None:
        """Raise InputError if a rule on groups is not defined for this least value."""
        for rule in self.rule.group_rules:
            rule.check_least(least, f"Column {self.rule.name!r}{where}")

    def check(self, decoded: Decoded, where: str) -> tuple[Extent, WeightRange]:
        """The values' extent and the weights' range. Raises InputError for what cannot be used."""
        lows = [float(values.min(initial=np.inf)) for values in decoded.values.T]
        gaps = list(map(math.isnan, lows))
        if any(gaps):
            lows = [float(np.fmin.reduce(values, initial=np.inf)) for values in decoded.values.T]
        highs = [float(np.fmax.reduce(values, initial=-np.inf)) for values in decoded.values.T]
        for name, low, high in zip(self.names, lows, highs, strict=True):
            if max(-low, high) > LARGEST_VALUE:
                can_keep = math.isfinite(max(-low, high))
                raise InputError(
                    f"Column {name!r}{where} holds an infinity, or a number too large to square. "
                    f"Replace it with null{', or publish it as it is with --keep' * can_keep}."
                )
        if not self.selection.by_rank:
            self.check_least(lows[0], where)
        extent = Extent(lows, highs, gaps)
        if decoded.weights is None:
            return extent, WeightRange()
        weights = decoded.weights[decoded.joins()] if any(extent.gaps) else decoded.weights
        least, largest = float(weights.min(initial=math.inf)), float(weights.max(initial=0.0))
        if not (least >= 0 and largest <= LARGEST_VALUE):
            raise InputError(
                f"The weight {self.rule.weight!r}{where} is null, negative or infinite on a "
                f"row that is {'ranked' if self.selection.by_rank else 'protected'}. "
                "Mend or remove such rows."
            )
        positive = least or float(weights.min(where=weights > 0, initial=math.inf))
        return extent, WeightRange(positive, largest, not least)


def groupings_of(
    rules: Sequence[Rule],
    joint: Joint | None,
    schema: pa.Schema,
    compared: Compared = (),
    secret: Secret | None = None,
    prefix: str = "g",
) -> list[Grouping]:
    """For one column, the sorted order is the best that any joint method can find."""
    return [
        Grouping(
            f"{prefix}{index}", block, joint if len(block) > 1 else None, schema, compared, secret
        )
        for index, block in enumerate(blocks_of(rules, joint))
    ]


def inputs_of(groupings: Iterable[Grouping]) -> list[str]:
    return list(dict.fromkeys(name for grouping in groupings for name in grouping.inputs))


def released_types(
    schema: pa.Schema, groupings: Sequence[Grouping], totals: Mapping[str, str]
) -> dict[str, pa.DataType]:
    """Of the protected columns and the totals. Raises InputError for a total that is no sum."""
    types = {codec.name: codec.released_type for own in groupings for codec in own.codecs}
    for name, formula in totals.items():
        known = dict(zip(schema.names, schema.types, strict=True)) | types
        types[name] = total_type(name, terms_of(formula), known)
    return types


def stratum_hashes(batch: pa.RecordBatch, by: Sequence[str]) -> Words:
    hashes = hashing.new_hashes(batch.num_rows)
    for key in by:
        array = batch[key]
        if pa.types.is_integer(array.type) or array.type == pa.float64():
            hashing.absorb_words(hashes, _words(array), validity(array))
        else:
            hashing.absorb_bytes(hashes, *_short_key(array))
    return hashes


def _side_by_side(columns: Sequence[Floats]) -> Floats:
    return np.column_stack(columns) if len(columns) > 1 else columns[0].reshape(-1, 1)


def _words(array: pa.Array) -> Words:
    if pa.types.is_integer(array.type):
        return stored_values(array, f"u{array.type.byte_width}").astype(np.uint64)
    if array.null_count == len(array):
        return np.zeros(len(array), np.uint64)
    return key_bytes(array)[0].view(np.uint64)


def _short_key(array: pa.Array) -> tuple[Array, Ints, Flags]:
    """As `key_bytes`, but a category stands for its label by a hash: labels can be very long."""
    if not pa.types.is_dictionary(array.type) or not len(array.dictionary):
        return key_bytes(array)
    labels = hashing.new_hashes(len(array.dictionary))
    valid = validity(array.indices)
    hashing.absorb_bytes(labels, *key_bytes(array.dictionary))
    codes = np.where(valid, stored_values(array.indices, str(array.type.index_type)), 0)
    valid = valid & validity(array.dictionary)[codes]
    return labels[codes].view(np.uint8).reshape(-1), np.arange(len(array) + 1) * 16, valid


def _refuse_periods(field: pa.Field) -> None:
    """They are stored as integers, whose means would mean nothing to a reader."""
    marked = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    if getattr(field.type, "extension_name", marked) == "pandas.period":
        raise InputError(f"Column {field.name!r} holds pandas periods. Convert it to timestamps.")


def _weight_codec(name: str, schema: pa.Schema) -> Codec:
    kind = schema.field(name).type
    if not is_number(kind) and not pa.types.is_null(kind):
        raise InputError(f"The weight {name!r} has the type {kind}, but numbers are needed.")
    return Codec(name, kind)
