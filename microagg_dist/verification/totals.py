"""For `--total`: each total is the sum of its components, as the release itself has them."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import Flags, plain, stored_values, validity
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.spellings import Term, terms_of
from microagg_dist.verification.aligned_rows import AlignedRows
from microagg_dist.verification.pass_through_columns import differing_rows
from microagg_dist.verification.violations import WRONG_SUM, Violation, Violations

_DIGITS = 72  # room for any sum of the widest components


def check_totals(
    work: Scratch, partition: AlignedRows, totals: Sequence[tuple[str, str]]
) -> list[Violation]:
    violations = Violations()
    sums = {name: terms_of(formula) for name, formula in totals}
    columns = dict.fromkeys([*sums, *(term.column for terms in sums.values() for term in terms)])
    for released, _ in partition.alone().pairs(list(columns), [], violations):
        for name, terms in sums.items():
            violations.flag(WRONG_SUM, [name], _wrong_rows(released, name, terms))
    return violations.found()


def _wrong_rows(batch: pa.RecordBatch, name: str, terms: Sequence[Term]) -> Flags:
    """Floats are added from left to right, and anything else exactly. A null makes a null."""
    total = plain(batch[name])
    parts = [plain(batch[term.column]) for term in terms]
    is_float = any(pa.types.is_floating(array.type) for array in (total, *parts))
    kind = pa.float64() if is_float else pa.decimal256(_DIGITS, getattr(total.type, "scale", 0))
    try:
        total, *parts = (array.cast(kind, safe=not is_float) for array in (total, *parts))
        expected = pc.negate(parts[0]) if terms[0].is_subtracted else parts[0]
        for term, part in zip(terms[1:], parts[1:], strict=True):
            expected = (pc.subtract if term.is_subtracted else pc.add)(expected, part).cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # its text may quote a value
        return np.ones(batch.num_rows, bool)
    wrong = differing_rows(total, expected)
    if is_float:  # which tagged missing value a sum of two is depends on the processor
        both = [np.isnan(stored_values(x, np.float64)) & validity(x) for x in (total, expected)]
        wrong &= ~(both[0] & both[1])
    return wrong
