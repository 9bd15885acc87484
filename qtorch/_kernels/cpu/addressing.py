"""Pointer arithmetic and changes of precision, for kernels that keep tables."""

# mypy: ignore-errors

from numba import types
from numba.extending import intrinsic

from qtorch._kernels.cpu.vectors import Vector


@intrinsic
def moved(_, pointer, offset):
    """The pointer to a later element."""

    def generate(context, builder, signature, arguments):
        return builder.gep(arguments[0], arguments[1:])

    return pointer(pointer, types.int64), generate


@intrinsic
def retyped(_, like, pointer):
    """The same address, as a pointer of another's type."""

    def generate(context, builder, signature, arguments):
        return builder.bitcast(arguments[1], context.get_value_type(like))

    return like(like, pointer), generate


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
