"""Machine-level operations that Numba does not spell, written in LLVM's own language.

They make a large job measurably quicker (see docs/performance.md): the shortest path runs in the
lanes of SIMD vectors, choices that are as good as random cost no mispredicted branch, and the
shuffle fetches its next rows early.

They lean on private parts of Numba and llvmlite. Where those have changed, a kernel gets the plain
Python form of each operation. Vectors have none: a kernel that uses them raises `Unsupported`, and
its caller works in one lane. The imports are inside the functions because Numba is slow to import.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from microagg_dist.compiled.kernels import Deferred, Unsupported, jit

WIDTH = 8  # the floats in a vector
_ROOM = 64  # the vectors in a table


def _operation(plain_form: Callable[..., Any] | None) -> Callable[[Any], Callable[..., Any]]:
    """Decorates a Numba intrinsic: a function from argument types to a signature and its code."""

    def make(typer: Any, plain: bool) -> Any:
        if plain:
            if plain_form is None:
                raise Unsupported
            return jit(plain_form, True)
        from numba.extending import intrinsic

        if plain_form is None:
            _vector_types()  # Numba must know them before it starts on the kernel
        return intrinsic(typer)

    return lambda typer: Deferred(typer, functools.partial(make, typer))  # type: ignore[return-value]


@_operation(lambda condition, yes, no: yes if condition else no)
def select(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no` without a branch, for conditions that are as good as random."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    if condition.name == "microagg_mask":
        vector, mask = _vector_types()
        return vector(mask, vector, vector), generate
    kind = typing.unify_types(yes, no)
    return kind(types.boolean, kind, kind), generate


def _count_leading_zeros(word: np.uint64) -> int:
    zeros = 64
    while word:
        word, zeros = word >> np.uint64(1), zeros - 1
    return zeros


@_operation(_count_leading_zeros)
def leading_zeros(typing: Any, word: Any) -> Any:
    """The number of zero bits above the highest one of an unsigned 64-bit word."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.uint64), generate


@_operation(lambda array, row: None)
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Start to bring an array's row into the processor's cache. The row need not exist."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(held.strides, 0))
        address = builder.gep(builder.bitcast(held.data, cgutils.voidptr_t), [offset])
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # to read, into every cache, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(hint.type for hint in hints)])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [address, *hints])

    return types.void(array, types.intp), generate


@_operation(None)
def every(typing: Any, mask: Any) -> Any:
    """Whether a comparison of vectors holds in all their lanes."""
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(_vector_types()[1]), generate


@_operation(None)
def new_vectors(typing: Any, lines: Any, slots: Any) -> Any:
    """A table of at most `_ROOM` vectors, not yet set, on the stack of the calling kernel."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def generate(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.VectorType(ir.DoubleType(), WIDTH), _ROOM)
        return _array_at(context, builder, signature.return_type, room, shape)

    return types.Array(_vector_types()[0], 2, "C")(types.intp, types.intp), generate


@_operation(None)
def lanes_of(typing: Any, vectors: Any) -> Any:
    """The memory of a table of vectors as floats, with the lane as a third index."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(vectors)(context, builder, arguments[0])
        shape = [*cgutils.unpack_tuple(builder, array.shape), cgutils.intp_t(WIDTH)]
        floats = builder.bitcast(array.data, ir.DoubleType().as_pointer())
        return _array_at(context, builder, signature.return_type, floats, shape)

    return types.Array(types.float64, 3, "C")(vectors), generate


def _array_at(context: Any, builder: Any, kind: Any, data: Any, shape: Any) -> Any:
    """As `numba.carray`, which would add slow imports to the loading of a cached kernel."""
    strides = [shape[0].type(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=list(shape), strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


@functools.cache
def _vector_types() -> tuple[Any, Any]:
    """Teach Numba a vector of floats, and the mask that comparing two vectors gives.

    One source then serves one lane or many. Each operation is the IEEE one in every lane, so the
    lanes get the bits that single floats would. A number turns into a vector where it meets one.
    """
    from llvmlite import ir
    from numba import extending, types
    from numba.core.typeconv import Conversion

    class Vector(types.Type):  # type: ignore[misc]
        def unify(self, typing: Any, other: Any) -> Any:
            return self if isinstance(other, types.Number) else None

        def can_convert_from(self, typing: Any, other: Any) -> Any:
            return Conversion.safe if isinstance(other, types.Number) else None

    class Mask(types.Type):  # type: ignore[misc]
        pass

    vector, mask = Vector("microagg_vector"), Mask("microagg_mask")
    floats, flags = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
    for kind, stored in ((Vector, floats), (Mask, flags)):
        model = functools.partial(extending.models.PrimitiveModel, be_type=stored)
        extending.register_model(kind)(model)

    def broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
        number, lanes = context.cast(builder, value, source, types.float64), floats(ir.Undefined)
        for lane in range(WIDTH):
            lanes = builder.insert_element(lanes, number, ir.IntType(32)(lane))
        return lanes

    def define(operation: Callable[..., Any], result: Any, build: Callable[..., Any]) -> None:
        def typer(context: Any) -> Any:
            return lambda left, right: result if vector in (left, right) else None

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, *(context.cast(builder, *pair, vector) for pair in pairs))

        extending.type_callable(operation)(typer)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            extending.lower_builtin(operation, *kinds)(lower)

    extending.lower_cast(types.Number, Vector)(broadcast)
    define(operator.add, vector, ir.IRBuilder.fadd)
    define(operator.iadd, vector, ir.IRBuilder.fadd)
    define(operator.sub, vector, ir.IRBuilder.fsub)
    define(operator.mul, vector, ir.IRBuilder.fmul)
    define(operator.truediv, vector, ir.IRBuilder.fdiv)
    define(operator.lt, mask, lambda builder, *pair: builder.fcmp_ordered("<", *pair))
    define(operator.le, mask, lambda builder, *pair: builder.fcmp_ordered("<=", *pair))
    extending.type_callable(operator.neg)(lambda _: lambda one: vector if one == vector else None)
    extending.lower_builtin(operator.neg, Vector)(lambda _, builder, __, one: builder.fneg(*one))
    return vector, mask
