"""The machine-level operations of `intrinsics.py`, in a form that does not import Numba yet."""

from collections.abc import Callable
from typing import Any

from microagg_dist.solver.compiled import Array, later


def _intrinsic(name: str) -> Any:
    def load() -> Any:
        from microagg_dist.solver.intrinsics import BY_NAME

        return BY_NAME[name]

    return later(load)


# `yes if condition else no` without a branch, for conditions that are as good as random.
select: Callable[[Any, Any, Any], Any] = _intrinsic("select")
# The number of zero bits above the highest one of a 64-bit word.
leading_zeros: Callable[[Any], int] = _intrinsic("leading_zeros")
# Start to bring an array's row into the cache. The row need not exist.
prefetch: Callable[[Array, Any], None] = _intrinsic("prefetch")
# Whether a comparison of vectors holds in all their lanes.
every: Callable[[Any], bool] = _intrinsic("every")
# A table of at most 64 vectors, not yet set, on the stack of the kernel that calls this.
new_vectors: Callable[[int, int], Array] = _intrinsic("new_vectors")
# The same memory as floats, with the lane as a third index.
lanes_of: Callable[[Array], Array] = _intrinsic("lanes_of")
