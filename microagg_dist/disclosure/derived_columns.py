"""Finds released columns from which a secret one can be computed: multiples, sums, differences.

This goes by a sample, and a warning names columns alone. A factor or a count stays in the task.
"""

import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Ints
from microagg_dist.disclosure.relations import Regression
from microagg_dist.disclosure.sampling import Table
from microagg_dist.notices import Kind, Notice, listed
from microagg_dist.settings.declarations import Settings
from microagg_dist.settings.spellings import FORMULAS

_FITTED_ROWS = 512
_FITTED_CELLS = 1 << 20
# Beyond this many pairs of a secret column and another, each is compared with its neighbours only.
_PAIRS = 20_000
_NEIGHBOURS = 64
_HARMLESS_RELATIONS = 8  # of one column, after which the search for a harmful one ends


class Roles(NamedTuple):
    protected: frozenset[str]
    totals: frozenset[str] = frozenset()
    dropped: frozenset[str] = frozenset()

    def is_secret(self, name: str) -> bool:
        return name in self.protected or name in self.totals or name in self.dropped


class Derived(NamedTuple):
    """`column` is computed from the `added` ones, less the `subtracted` ones."""

    column: str
    added: list[str]
    subtracted: list[str]
    is_plain_sum: bool  # or else some terms have factors

    @property
    def columns(self) -> list[str]:
        return [*self.added, *self.subtracted, self.column]


def neighbours(target: int, columns: int, targets: int) -> Ints:
    """The places of the columns that one of so many targets is compared with."""
    reach = max(_PAIRS // targets, _NEIGHBOURS)
    near = np.arange(max(target - reach, 0), min(target + reach + 1, columns))
    return np.asarray(near[near != target])


def find_derived(table: Table, roles: Roles) -> list[Derived]:
    numbers = np.flatnonzero(table.is_number)
    names = [table.names[place] for place in numbers]
    if not 0 < sum(map(roles.is_secret, names)) < len(names):
        return []
    protected = [int(place) for place in numbers if table.names[place] in roles.protected]
    rows = _fitted_rows(table, protected)
    return list(_relations(Regression(table.values[np.ix_(numbers, rows)]), names, roles))


def _fitted_rows(table: Table, protected: list[int]) -> Ints:
    """Random rows, and more in which a protected column that is mostly zero is not."""
    random = np.random.default_rng(0)

    def some(rows: Ints, count: int) -> Ints:
        return random.choice(rows, min(count, len(rows)), replace=False)

    fitting = _FITTED_CELLS // int(table.is_number.sum())
    half = min(max(fitting, _FITTED_ROWS // 4), _FITTED_ROWS) // 2
    chosen = [some(np.arange(len(table.stretches)), half)]
    for place in protected:
        filled = np.flatnonzero(np.abs(table.values[place]) > 0)
        chosen.append(some(filled, half // len(protected)))
    return np.unique(np.concatenate(chosen))


def _relations(regression: Regression, names: list[str], roles: Roles) -> Iterator[Derived]:
    """Each is found once, because the column that its warning mends is then left out.

    A total is the sum of its components by design, so it is compared with released columns only.
    """
    is_released = np.array([not roles.is_secret(name) for name in names])
    is_open = regression.varies & np.array([name not in roles.totals for name in names])
    for secrets in (roles.totals, roles.protected, roles.dropped):
        for target in (place for place, name in enumerate(names) if name in secrets):
            near = neighbours(target, len(names), len(secrets))
            if names[target] in roles.totals:
                near = near[is_released[near]]
            harmless = 0
            while regression.varies[target] and harmless < _HARMLESS_RELATIONS:
                near = near[is_open[near]]
                relation = regression.relation(target, near) if is_released[near].any() else None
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


def right_side(derived: Derived) -> str:
    """What the column is, in words."""
    terms = [*derived.added, *derived.subtracted]
    if len(terms) == 1:
        is_copy = derived.is_plain_sum and derived.added
        return f"{'nearly the same as' if is_copy else 'a multiple of'} {terms[0]!r}"
    if not derived.is_plain_sum:
        return f"a weighted sum of {listed(terms)}"
    added = " + ".join(map(repr, derived.added))
    return " - ".join([added, *map(repr, derived.subtracted)]).strip()


def _text(derived: Derived, total: str | None, settings: Settings) -> str:
    column = derived.column
    secret = {*settings.protected, *settings.drop}
    released = [name for name in derived.columns if name not in secret]
    hidden = [name for name in derived.columns if name in secret and name != column]
    drop = f"--drop {shlex.quote(_to_drop(derived, released))}"
    if column in released:
        given = repr(hidden[0]) if len(hidden) == 1 else f"a combination of {listed(hidden)}"
        harm = f"It is released unprotected, which gives {given} away."
        way_out = f"Recompute it with {total}, or leave" if total else "Leave"
        way_out += f" it out with {drop}."
    else:
        given = f"a combination of {listed([column, *hidden])}" if hidden else repr(column)
        harm = f"{listed(released)} are released unprotected, which gives {given} away."
        protect = " ".join(f"-c {shlex.quote(name)}" for name in released)
        way_out = f"Protect them with {protect}"
        if total:
            flags = total if hidden else f"{protect} {total}"
            way_out = f"Give {flags} in place of -c {shlex.quote(column)}"
        way_out += f", or leave one out, as with {drop}."
    return f"In a sample of the rows, column {column!r} is {right_side(derived)}. {harm} {way_out}"


def _total_flag(derived: Derived, settings: Settings) -> str | None:
    """None where `--total` cannot express the relation, or would be refused."""
    column = derived.column
    names = set(derived.columns)
    keys = {name for rule in settings.rules for name in (*rule.by, *rule.unit, rule.weight)}
    is_sum = derived.is_plain_sum and len(names) >= 3
    has_other_role = column in (*keys, *settings.partition_by, *settings.totals)
    can_be_spelt = "=" not in column and not any("`" in name for name in names)
    if not is_sum or has_other_role or not can_be_spelt or names.intersection(settings.drop):
        return None
    terms = [f"+`{name}`" for name in derived.added]
    terms += [f"-`{name}`" for name in derived.subtracted]
    [formula] = FORMULAS.normalise("--total", {column: "".join(terms)}).values()
    return f"--total {shlex.quote(f'{column}={formula}')}"
