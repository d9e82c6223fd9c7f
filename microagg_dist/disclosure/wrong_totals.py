"""Warns of a `--total` whose formula the original rows do not meet, as when a part is forgotten."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from microagg_dist.disclosure.sampling import Sample
from microagg_dist.notices import Kind, Notice
from microagg_dist.settings.spellings import terms_of

_TOLERANCE = 0.01  # of the parts' magnitudes together: each may have been rounded


def mostly_differs(sample: Sample, name: str, formula: str) -> bool:
    """Of the input's first rows that have all the values, and not only zeros."""
    terms = terms_of(formula)
    values = sample.stretches([name, *(term.column for term in terms)])[0]
    signs = np.array([-1, *(-1 if term.is_subtracted else 1 for term in terms)])
    with np.errstate(all="ignore"):
        gaps = np.abs((signs[:, None] * values).sum(axis=0))
        sizes = np.abs(values).sum(axis=0)
    return bool(2 * np.count_nonzero(gaps > _TOLERANCE * sizes) > np.count_nonzero(sizes > 0))


def total_warnings(wrong: Sequence[str], totals: Mapping[str, str]) -> Iterator[Notice]:
    for name in wrong:
        yield Notice(
            Kind.WRONG_TOTAL,
            f"In most of the input's first rows, {name!r} is not {totals[name]}, but the release "
            "has that sum in its place. Check that --total names all of its components.",
        )
