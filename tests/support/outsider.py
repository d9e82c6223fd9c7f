"""The measures, straight from their definitions, on an input and the release as pandas reads it."""

import numpy as np


def share_linked(original, release, protected, others=(), unit=None, records=None):
    """A full search for each of `records`, by default all, under each of the two metrics."""
    units = np.arange(len(original)) if unit is None else original[unit].to_numpy()
    keys = original.groupby(list(others), dropna=False).ngroup().to_numpy() if others else units * 0
    shares = []
    for transform in (np.positive, np.arcsinh):
        before = transform(original[protected].to_numpy(float))
        after = transform(release[protected].to_numpy(float))
        deviations = np.nanstd(before, axis=0)
        deviations[deviations == 0] = np.inf
        scores = []
        for record in range(len(original)) if records is None else records:
            rows = np.flatnonzero(keys == keys[record])
            rows = rows[(np.isnan(after[rows]) == np.isnan(before[record])).all(axis=1)]
            distances = np.nansum(((after[rows] - before[record]) / deviations) ** 2, axis=1)
            nearest = rows[distances == distances.min(initial=np.inf)]
            scores.append(np.mean(units[nearest] == units[record]) if len(nearest) else 0)
        shares.append(np.mean(scores))
    return max(shares)


def share_unique(release, known, units=None):
    owners = release.assign(owner=np.arange(len(release)) if units is None else units)
    return (owners.groupby(known, dropna=False)["owner"].transform("nunique") == 1).mean()


def relative_change(before, after):
    return abs(after / before - 1) if before else float(after != 0)


def deciles(values, weights):
    """Without weights NumPy's. With them, the same at weights that are scaled to a mean of one."""
    values = values.dropna()
    levels = np.arange(1, 10) / 10
    if weights is None:
        return np.quantile(values, levels)
    values = values[weights > 0].sort_values()
    reached = np.cumsum(weights[values.index].to_numpy()) / weights[values.index].mean()
    ranks = values.to_numpy()[np.searchsorted(reached, np.arange(len(values)) + 0.5, "right")]
    return np.quantile(ranks, levels)


def quantile_shift(before, after, weights=None):
    return max(map(relative_change, deciles(before, weights), deciles(after, weights)))


def mean_shift(before, after, subgroups, weights=None):
    weights = before * 0 + 1 if weights is None else weights
    shifts = []
    for rows in before[weights > 0].dropna().groupby(subgroups, dropna=False).groups.values():
        sides = [before[rows], after[rows].dropna()]
        if len(rows) >= 30 and len(sides[1]):
            means = [np.average(side, weights=weights[side.index]) for side in sides]
            shifts.append(relative_change(*means))
    return max(shifts, default=None)


def total_shift(before, after, weights=None):
    weights = 1 if weights is None else weights
    return relative_change((before * weights).sum(), (after * weights).sum())
