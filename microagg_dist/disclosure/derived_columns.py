"""Finds released columns from which a secret one can be computed: multiples, sums, differences.

This goes by a sample, and a warning names columns alone. A factor or a count stays in the task.
"""

import shlex
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from microagg_dist.columns.codec import Codec, is_number
from microagg_dist.compiled.kernels import Floats, Ints
from microagg_dist.disclosure.duplicate_columns import HEAD_ROWS
from microagg_dist.disclosure.relations import LEAST_ROWS, Sample
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.table import RowGroups
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Settings
from microagg_dist.settings.spellings import FORMULAS

_FIRST_SAMPLE = "first-rows-sample"
_SAMPLE_ROWS = 512
_SAMPLE_CELLS = 1 << 20
_PLACES = 4  # in the input, where the first alone leaves a doubt
# Beyond this many pairs of a secret column and another, each is compared with its neighbours only.
_PAIRS = 20_000
_NEIGHBOURS = 64
_HARMLESS_RELATIONS = 8  # of one column, after which the search for a harmful one ends


class Roles(NamedTuple):
    names: list[str]  # the numeric columns, in the input's order
    protected: frozenset[str]
    totals: frozenset[str]
    dropped: frozenset[str]

    @classmethod
    def of(cls, schema: pa.Schema, settings: Settings) -> "Roles":
        return cls(
            [field.name for field in schema if is_number(field.type)],
            frozenset(rule.name for rule in settings.rules),
            frozenset(settings.totals),
            frozenset(settings.drop),
        )

    @property
    def sample_rows(self) -> int:
        return min(max(_SAMPLE_CELLS // max(len(self.names), 1), _SAMPLE_ROWS // 4), _SAMPLE_ROWS)

    def is_secret(self, name: str) -> bool:
        return name in self.protected or name in self.totals or name in self.dropped


class Derived(NamedTuple):
    """`column` is computed from the `added` ones, less the `subtracted` ones."""

    column: str
    added: list[str]
    subtracted: list[str]
    is_plain_sum: bool  # or else some terms have factors


def keep_sample(roles: Roles, work: Scratch, first: pa.RecordBatch) -> None:
    """Reading a batch costs far more than the search, so that of the search for copies is used."""
    if roles.names:
        work.put(_FIRST_SAMPLE, _sample(first, roles))


def find_derived(
    runner: Runner,
    part: InputPartition,
    places: Sequence[RowGroups],
    roles: Roles,
    ignored: Collection[str],
) -> list[Derived]:
    """`keep_sample` must have seen the first batch of the first place."""
    names = [name for name in roles.names if name not in ignored]
    if not places or not 0 < sum(map(roles.is_secret, names)) < len(names):
        return []
    [found] = runner.map("scan", "derived-columns", _search, [(part, places, roles, names)])
    return found


def _search(
    work: Scratch, part: InputPartition, places: Sequence[RowGroups], roles: Roles, names: list[str]
) -> list[Derived]:
    """The first rows settle nearly every job. What they suggest is tested on rows from all over."""
    first = work.load(_FIRST_SAMPLE, np.float64).reshape(len(roles.names), -1)
    taken, roles = [first[np.isin(roles.names, names)]], roles._replace(names=names)
    sample = Sample(taken[0])
    found = list(_relations(sample, roles))
    protected = [place for place, name in enumerate(names) if name in roles.protected]
    if not found and all(len(sample.telling_rows(own)) > 2 * LEAST_ROWS for own in protected):
        return []
    for groups in places[1:]:
        taken.append(_sample(next(part.read(groups, names, HEAD_ROWS)), roles))
        if len(taken) >= _PLACES and 2 * sum(own.shape[1] for own in taken) >= roles.sample_rows:
            break
    return list(_relations(Sample(np.hstack(taken)), roles)) if taken[1:] else found


def _sample(batch: pa.RecordBatch, roles: Roles) -> Floats:
    """Random rows, and more in which a protected column that is mostly zero is not."""
    batch, random = batch.slice(0, HEAD_ROWS), np.random.default_rng(0)
    arrays = dict(zip(batch.schema.names, batch.columns, strict=True))

    def floats(name: str) -> Floats:
        if name not in arrays or not is_number(arrays[name].type):  # as a dropped column can be
            return np.full(batch.num_rows, np.nan)
        codec = Codec(name, arrays[name].type)
        return codec.floats(arrays[name]) / codec.units

    def some(rows: Ints, count: int) -> Ints:
        return random.choice(rows, min(count, len(rows)), replace=False)

    half = roles.sample_rows // 2
    chosen = [some(np.arange(batch.num_rows), half)]
    for name in sorted(roles.protected.intersection(roles.names)):
        chosen.append(some(np.flatnonzero(np.abs(floats(name)) > 0), half // len(roles.protected)))
    rows = np.unique(np.concatenate(chosen))
    return np.array([floats(name)[rows] for name in roles.names])


def _relations(sample: Sample, roles: Roles) -> Iterator[Derived]:
    """Each is found once, because the column that its warning mends is then left out.

    A total is the sum of its components by design, so it is compared with released columns only.
    """
    names = roles.names
    is_released = np.array([not roles.is_secret(name) for name in names])
    is_open = sample.varies & np.array([name not in roles.totals for name in names])
    for secrets in (roles.totals, roles.protected, roles.dropped):
        reach = max(_PAIRS // max(len(secrets), 1), _NEIGHBOURS)
        for target in (place for place, name in enumerate(names) if name in secrets):
            near = np.arange(max(target - reach, 0), min(target + reach + 1, len(names)))
            near = near[is_released[near] if names[target] in roles.totals else near != target]
            harmless = 0
            while sample.varies[target] and harmless < _HARMLESS_RELATIONS:
                near = near[is_open[near]]
                relation = sample.relation(target, near) if is_released[near].any() else None
                if relation is None:
                    break
                pairs = sorted([(target, -1.0), *zip(*relation, strict=True)])
                signs = {names[place]: bool(factor > 0) for place, factor in pairs}
                if derived := _judge(signs, relation.is_plain_sum, roles):
                    yield derived
                    mended = _to_drop(derived, [x for x in signs if not roles.is_secret(x)])
                    is_open[names.index(mended)] = False
                else:
                    near = near[near != relation.columns[~is_released[relation.columns]].max()]
                    harmless += 1


def _judge(signs: dict[str, bool], is_plain_sum: bool, roles: Roles) -> Derived | None:
    """The equation with columns on these sides, solved for the one that a warning is about.

    A sum of secret columns alone is harmless. So is one of a dropped column and another secret
    one, unless their total is released: dropping a column is how a user mends a sum.
    """
    released = [name for name in signs if not roles.is_secret(name)]
    sides = [[name for name in signs if signs[name] == side] for side in (True, False)]
    alone = [side[0] for side in sides if len(side) == 1]
    totals = [name for name in alone if name in released]
    is_several = len(signs) - len(released) > 1
    if not released or (is_several and not totals and not roles.dropped.isdisjoint(signs)):
        return None
    column = (totals or (alone if len(released) > 1 else None) or released)[-1]
    return Derived(
        column,
        [name for name in signs if signs[name] != signs[column]],
        [name for name in signs if signs[name] == signs[column] and name != column],
        is_plain_sum,
    )


def _to_drop(derived: Derived, released: Sequence[str]) -> str:
    return derived.column if derived.column in released else released[-1]


def derived_warnings(found: Sequence[Derived], settings: Settings) -> Iterator[Notice]:
    """A column can be the sum of two sets of others, but it takes only one `--total`."""
    seen = set()
    for derived in found:
        total = None if derived.column in seen else _total_flag(derived, settings)
        seen.add(derived.column)
        yield Notice(Kind.DERIVED_COLUMN, _text(derived, total, settings))


def _text(derived: Derived, total: str | None, settings: Settings) -> str:
    column, terms = derived.column, [*derived.added, *derived.subtracted]
    secret = {*settings.protected, *settings.drop}
    released = [name for name in (*terms, column) if name not in secret]
    hidden = [name for name in terms if name in secret]
    if len(terms) == 1:
        is_copy = derived.is_plain_sum and derived.added
        relation = f"{'nearly the same as' if is_copy else 'a multiple of'} {terms[0]!r}"
    elif derived.is_plain_sum:
        added = " + ".join(map(repr, derived.added))
        relation = " - ".join([added, *map(repr, derived.subtracted)]).strip()
    else:
        relation = f"a weighted sum of {_listed(terms)}"
    drop = f"--drop {shlex.quote(_to_drop(derived, released))}"
    if column in released:
        given = repr(hidden[0]) if len(hidden) == 1 else f"a combination of {_listed(hidden)}"
        harm = f"It is released unprotected, which gives {given} away."
        way_out = f"Recompute it with {total}, or leave" if total else "Leave"
        way_out += f" it out with {drop}."
    else:
        given = repr(column) if not hidden else f"a combination of {_listed([column, *hidden])}"
        harm = f"{_listed(released)} are released unprotected, which gives {given} away."
        protect = " ".join(f"-c {shlex.quote(name)}" for name in released)
        way_out = f"Protect them with {protect}, or leave one out, as with {drop}."
        if total:
            flags = total if hidden else f"{protect} {total}"
            way_out = f"Give {flags} in place of -c {shlex.quote(column)}, or leave one out, "
            way_out += f"as with {drop}."
    return f"In a sample of the rows, column {column!r} is {relation}. {harm} {way_out}"


def _total_flag(derived: Derived, settings: Settings) -> str | None:
    """None where `--total` cannot express the relation, or would be refused."""
    column, added, subtracted, is_plain_sum = derived
    names = {column, *added, *subtracted}
    keys = {name for rule in settings.rules for name in (*rule.by, *rule.unit, rule.weight)}
    if (
        not is_plain_sum
        or len(names) < 3
        or column in (*keys, *settings.partition_by, *settings.totals)
        or not names.isdisjoint(settings.drop)
        or "=" in column
        or any("`" in name for name in names)
    ):
        return None
    terms = [*(f"+`{name}`" for name in added), *(f"-`{name}`" for name in subtracted)]
    [formula] = FORMULAS.normalise("--total", {column: "".join(terms)}).values()
    return f"--total {shlex.quote(f'{column}={formula}')}"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(map(repr, names[:-1])), repr(names[-1])]))
