"""Two machine-level operations that Numba does not spell."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic


def _select(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    kind = typing.unify_types(yes, no)
    return kind(types.boolean, kind, kind), generate


def _leading_zeros(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.uint64), generate


# `yes if condition else no` without a branch, for conditions that are as good as random.
select: Callable[[Any, Any, Any], Any] = intrinsic(_select)
# The number of zero bits above the highest one of a 64-bit word.
leading_zeros: Callable[[Any], int] = intrinsic(_leading_zeros)
