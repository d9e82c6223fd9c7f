"""Finds out whether one column of a sample is a sum or a multiple of some others.

Columns join a least-squares fit one by one, the most helpful first, so the time is linear in their
number. A fit counts only if nearly all rows meet it to within the columns' rounding, and if so
many different rows do that it cannot be chance.
"""

from typing import NamedTuple

import numpy as np

from microagg_dist.columns.arrays import Flags
from microagg_dist.compiled.kernels import Floats, Ints

LEAST_ROWS = 20  # different ones that meet a relation, besides two for each term
_MOST_TERMS = 40
_FITTING = 0.9  # of the rows; the others may hold missing codes or corrections
_ROUNDS = 4
_CLOSE = 0.05  # a relative error at which a fit deserves a closer look
_SIGNIFICANT = 6.0  # standard errors
_SPANNED = 1e-13  # of a column's sum of squares: what is left of it is rounding error


class Relation(NamedTuple):
    """The target is the sum of these columns, each times its factor."""

    columns: Ints
    factors: Floats

    @property
    def is_plain_sum(self) -> bool:
        return bool((np.abs(self.factors) == 1).all())


class Regression:
    """Some rows of numeric columns. `values` has a line for each column, with NaN for missing."""

    def __init__(self, values: Floats) -> None:
        values = np.where(np.abs(values) < 1e150, values, np.nan)
        ordered = np.sort(values, axis=1)
        distinct = 1 + (np.diff(ordered, axis=1) > 0).sum(axis=1, keepdims=True)
        self.varies = distinct[:, 0] > 1
        self.missing = np.isnan(values)
        usual = (np.abs(values) > 0).sum(axis=1, keepdims=True) / distinct
        for extreme in (ordered[:, :1], np.fmax.reduce(values, axis=1, keepdims=True)):
            # An extreme that is far more frequent than other values is a code, such as 99999.
            is_code = (values == extreme) & (extreme != 0)
            self.missing |= is_code & (is_code.sum(axis=1, keepdims=True) > 4 * usual)
        self.values = np.where(self.missing, 0.0, values)

    def relation(self, target: int, candidates: Ints) -> Relation | None:
        rows = np.flatnonzero(self.values[target])
        if len(rows) < LEAST_ROWS:
            return None
        with np.errstate(all="ignore"):  # what overflows fits nothing
            return self._multiple(target, candidates, rows) or self._sum(target, candidates, rows)

    def _multiple(self, target: int, candidates: Ints, rows: Ints) -> Relation | None:
        """A steady ratio shows even where the other column is mostly missing."""
        ratios = self.values[np.ix_(candidates, rows)] / self.values[target, rows]
        is_filled = ratios != 0
        is_steady = np.abs(np.diff(ratios)) < _CLOSE * np.abs(ratios[:, 1:])
        pairs = (is_filled[:, 1:] & is_filled[:, :-1]).sum(axis=1)
        for place in np.flatnonzero(2 * is_steady.sum(axis=1) > pairs):
            usual = np.median(ratios[place, is_filled[place]])
            close = rows[np.abs(ratios[place] / usual - 1) < _CLOSE]
            if found := self._confirmed(target, candidates[[place]], close):
                return found
        return None

    def _sum(self, target: int, candidates: Ints, rows: Ints) -> Relation | None:
        """A missing term counts as zero at first. Each further round leaves the worst rows out."""
        for done in range(_ROUNDS):
            if len(rows) < LEAST_ROWS:
                break
            wanted = self.values[target, rows]
            # Rows count alike, however large their values: a few must not decide the fit.
            weights = 1 / (np.abs(wanted) + np.median(np.abs(wanted)))
            terms = self.values[np.ix_(candidates, rows)] * weights
            picked, residuals, leverages = _select(terms, wanted * weights)
            candidates = candidates[picked]
            errors = np.abs(residuals)
            typical = np.median(errors)
            leading = candidates[:3]
            if len(candidates) and typical < _CLOSE:
                leading = candidates[_needed(terms[picked], wanted * weights, weights)]
                if found := self._confirmed(target, leading, rows):
                    return found
            is_whole = ~self.missing[np.ix_(leading, rows)].any(axis=0)
            if not is_whole.all():
                rows = rows[is_whole]
            elif not done or typical < 2 * _CLOSE:  # a row that is far off can bend a fit to itself
                rows = rows[_is_usual(errors) & _is_usual(leverages)]
            else:
                break
        return None

    def _confirmed(self, target: int, columns: Ints, rows: Ints) -> Relation | None:
        """The fit on these rows, with factors of ±1 if those will do, if all rows bear it out."""
        if not len(columns) or len(rows) < LEAST_ROWS:
            return None
        terms = self.values[np.ix_(columns, rows)]
        sizes = np.abs(terms).max(axis=1)
        with_constant = np.column_stack([terms.T / sizes, np.ones(len(rows))])
        factors = np.linalg.lstsq(with_constant, self.values[target, rows])[0][:-1] / sizes
        is_term = np.rint(np.abs(factors)) == 1
        plain = Relation(columns[is_term], np.sign(factors[is_term]))
        # A column that is nearly always zero can make up for any one wrong row.
        is_used = np.count_nonzero(terms, axis=1) >= LEAST_ROWS // 2
        for relation in (plain, Relation(columns[is_used], factors[is_used])):
            if len(relation.columns) and self._holds(target, relation):
                return relation
        return None

    def _holds(self, target: int, relation: Relation) -> bool:
        columns = np.append(relation.columns, target)
        factors = np.append(relation.factors, -1.0)
        values = self.values[columns]
        rows = np.flatnonzero(values.any(axis=0) & ~self.missing[target])
        values = values[:, rows]
        is_whole = ~self.missing[np.ix_(columns, rows)].any(axis=0)
        errors = np.abs(factors @ values)
        sizes = np.abs(factors) @ np.abs(values)
        least = LEAST_ROWS + 2 * len(relation.columns)

        def is_common(fits: Flags) -> bool:
            is_most = fits.sum() >= _FITTING * (fits | is_whole).sum()
            return bool(is_most) and np.unique(values[:, fits], axis=1).shape[1] >= least

        if is_common(errors <= 1e-13 * sizes):
            return True
        slack = np.abs(factors) @ _last_places(values) + 3e-7 * sizes  # as in float32
        fits = errors <= slack
        if not is_common(fits):
            return False
        # With slack, a fit tells something only if the target's values lie much further apart.
        levels = np.floor(values[-1, fits] / (4 * np.median(slack[fits])))
        return len(np.unique(levels)) >= LEAST_ROWS


def _is_usual(values: Floats) -> Flags:
    return np.asarray(values <= np.sort(values)[len(values) * 9 // 10])


def _last_places(values: Floats) -> Floats:
    """What each column is rounded to, such as 1 or 0.01; or else 0."""
    steps = np.zeros(len(values))
    for step in (1e-4, 1e-3, 1e-2, 1e-1, 1.0):
        off = np.abs(values - np.rint(values / step) * step)
        steps[(off <= 1e-7 * np.abs(values)).all(axis=1)] = step
    return steps


def _select(terms: Floats, wanted: Floats) -> tuple[Ints, Floats, Floats]:
    """Forward selection. Returns the terms as chosen, and each row's residual and leverage."""
    terms = terms / np.maximum(np.abs(terms).max(axis=1, keepdims=True), 1e-300)
    squares = np.einsum("ij,ij->i", terms, terms)
    unexplained = squares.copy()
    products = terms @ wanted
    residuals = wanted.copy()
    basis = np.empty((min(_MOST_TERMS, len(terms), len(wanted) // 3), len(wanted)))
    picked: list[int] = []
    for count in range(len(basis)):
        gains = products**2 / np.where(unexplained > _SPANNED * squares, unexplained, np.inf)
        best = int(gains.argmax())
        if not gains[best] > 0 or residuals @ residuals < 1e-24:
            break
        direction = terms[best] - (basis[:count] @ terms[best]) @ basis[:count]
        direction /= np.linalg.norm(direction)
        basis[count] = direction
        along = terms @ direction
        step = direction @ residuals
        unexplained -= along**2
        unexplained[best] = 0
        products -= along * step
        residuals -= direction * step
        picked.append(best)
    return np.array(picked, np.int64), residuals, np.square(basis[: len(picked)]).sum(axis=0)


def _needed(terms: Floats, wanted: Floats, constant: Floats) -> Ints:
    """Backward elimination, one term at a time: of two that are alike, one may be needed.

    The constant stays. It takes up the bias of rounding down, as any other column else would.
    """
    left = np.arange(len(terms))
    terms = np.vstack([terms, constant])
    terms = terms / np.abs(terms).max(axis=1, keepdims=True)
    solving = np.linalg.pinv(terms.T)
    factors = solving @ wanted
    inverse = solving @ solving.T
    variance = max(float(np.mean((wanted - factors @ terms) ** 2)), 1e-18)
    while len(left):
        losses = factors[left] ** 2 / np.maximum(inverse[left, left], 1e-300)
        if losses.min() > _SIGNIFICANT**2 * variance:
            break
        worst = left[losses.argmin()]
        shift = inverse[worst] / max(inverse[worst, worst], 1e-300)
        factors = factors - shift * factors[worst]
        inverse = inverse - np.outer(shift, inverse[worst])
        left = left[left != worst]
    return left
