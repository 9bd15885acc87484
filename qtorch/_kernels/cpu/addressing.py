"""Pointer arithmetic, prefetching and changes of precision, for kernels that keep tables."""

# mypy: ignore-errors

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qtorch._kernels.cpu.vectors import Vector


@intrinsic
def advanced(_, pointer, offset):
    """The pointer to a later element."""

    def generate(context, builder, signature, arguments):
        return builder.gep(arguments[0], arguments[1:])

    return pointer(pointer, types.int64), generate


@intrinsic
def prefetch(_, pointer, offset):
    """Start to bring an element into the cache. The address need not be valid."""

    def generate(context, builder, signature, arguments):
        address = builder.bitcast(builder.gep(arguments[0], arguments[1:]), cgutils.voidptr_t)
        for_reading, every_level, as_data = map(cgutils.int32_t, (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, for_reading, every_level, as_data])

    return types.void(pointer, types.int64), generate


@intrinsic
def converted(_, like, value):
    """A vector in the precision of another, or in that which a pointer loads."""
    vector = Vector(types.float64 if like.dtype == types.float64 else types.float32)

    def generate(context, builder, signature, arguments):
        if vector == value:
            return arguments[1]
        convert = builder.fpext if vector.dtype == types.float64 else builder.fptrunc
        return convert(arguments[1], context.get_value_type(vector))

    return vector(like, value), generate
