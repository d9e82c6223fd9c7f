"""A Numba type for several floats side by side, so that one source serves one lane or many.

Each operation is the IEEE one in every lane, so the lanes get the bits that single floats would.
A comparison gives a mask. A number turns into a vector where it meets one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.typeconv import Conversion

from microagg_dist.solver.compiled import WIDTH

FLOATS, FLAGS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)


class _Vector(types.Type):  # type: ignore[misc]
    def unify(self, typing: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


class _Mask(types.Type):  # type: ignore[misc]
    pass


VECTOR, MASK = _Vector("microagg_vector"), _Mask("microagg_mask")


def _store_as(kind: type, stored: Any) -> None:
    model = extending.models.PrimitiveModel
    extending.register_model(kind)(lambda manager, instance: model(manager, instance, stored))


def _spread(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    number, vector = context.cast(builder, value, source, types.float64), FLOATS(ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _define(operation: Callable[..., Any], result: Any, build: Callable[..., Any]) -> None:
    def typer(context: Any) -> Any:
        return lambda left, right: result if VECTOR in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, *(context.cast(builder, *pair, VECTOR) for pair in pairs))

    extending.type_callable(operation)(typer)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        extending.lower_builtin(operation, *kinds)(lower)


_store_as(_Vector, FLOATS)
_store_as(_Mask, FLAGS)
extending.lower_cast(types.Number, _Vector)(_spread)
_define(operator.add, VECTOR, ir.IRBuilder.fadd)
_define(operator.iadd, VECTOR, ir.IRBuilder.fadd)
_define(operator.sub, VECTOR, ir.IRBuilder.fsub)
_define(operator.mul, VECTOR, ir.IRBuilder.fmul)
_define(operator.truediv, VECTOR, ir.IRBuilder.fdiv)
_define(operator.lt, MASK, lambda builder, *pair: builder.fcmp_ordered("<", *pair))
_define(operator.le, MASK, lambda builder, *pair: builder.fcmp_ordered("<=", *pair))
extending.type_callable(operator.neg)(lambda _: lambda value: VECTOR if value == VECTOR else None)
extending.lower_builtin(operator.neg, _Vector)(lambda _, builder, __, one: builder.fneg(*one))
