"""Machine-level operations that Numba does not spell. Kernels get them from `operations.py`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from microagg_dist.solver.compiled import WIDTH
from microagg_dist.solver.vectors import FLOATS, MASK, VECTOR

_ROOM = 64  # vectors


def _select(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    if condition == MASK:
        return VECTOR(MASK, VECTOR, VECTOR), generate
    kind = typing.unify_types(yes, no)
    return kind(types.boolean, kind, kind), generate


def _leading_zeros(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.uint64), generate


def _prefetch(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(held.strides, 0))
        address = builder.gep(builder.bitcast(held.data, cgutils.voidptr_t), [offset])
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # to read, into every cache, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(hint.type for hint in hints)])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [address, *hints])

    return types.void(array, types.intp), generate


def _every(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(MASK), generate


def _new_vectors(typing: Any, lines: Any, slots: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
        room = cgutils.alloca_once(builder, FLOATS, _ROOM)
        return _array_at(context, builder, signature.return_type, room, shape)

    return types.Array(VECTOR, 2, "C")(types.intp, types.intp), generate


def _lanes_of(typing: Any, vectors: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(vectors)(context, builder, arguments[0])
        shape = [*cgutils.unpack_tuple(builder, array.shape), cgutils.intp_t(WIDTH)]
        floats = builder.bitcast(array.data, ir.DoubleType().as_pointer())
        return _array_at(context, builder, signature.return_type, floats, shape)

    return types.Array(types.float64, 3, "C")(vectors), generate


def _array_at(context: Any, builder: Any, kind: Any, data: Any, shape: Any) -> Any:
    """As `numba.carray`, which would add slow imports to the loading of a cached kernel."""
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=list(shape), strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


BY_NAME = {
    function.__name__.lstrip("_"): intrinsic(function)
    for function in (_select, _leading_zeros, _prefetch, _every, _new_vectors, _lanes_of)
}
