"""Eight float64 values as one SIMD value in Numba.

LLVM's own vectoriser unrolls so far that a filter of a few dozen taps runs in its scalar remainder.
Unlike those of :mod:`..vectors`, these values load from arrays, and their sums may be reordered.
"""

# mypy: ignore-errors

import operator

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self):
        super().__init__("qtorch_lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager, lanes):
        super().__init__(manager, lanes, _VECTOR)


def _address(context, builder, signature, arguments):
    kind, (array, *indices) = signature.args[0], arguments[:3]
    indices = [
        context.cast(builder, i, t, types.intp)
        for i, t in zip(indices, signature.args[1:3], strict=True)
    ]
    pointer = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), indices
    )
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _shuffled(builder, vector, order):
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    )


@intrinsic
def load(_, array, row, column):
    """array[row, column : column + WIDTH], of a C-contiguous float64 matrix."""
    return _LANES(array, row, column), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(_, array, row, column, lanes):
    def generate(context, builder, signature, arguments):
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return types.void(array, row, column, lanes), generate


@intrinsic
def splat(_, value):
    def generate(context, builder, signature, arguments):
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), arguments[0], _INDEX(0))
        return _shuffled(builder, first, [0] * WIDTH)

    return _LANES(types.float64), generate


@intrinsic
def total(_, lanes):
    def generate(context, builder, signature, arguments):
        vector, size = arguments[0], WIDTH
        while size := size // 2:
            halves = (
                _shuffled(builder, vector, list(range(start, start + size))) for start in (0, size)
            )
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(lanes), generate


def _define(function, instruction):
    @intrinsic
    def apply(_, a, b):
        def generate(context, builder, signature, arguments):
            return getattr(builder, instruction)(*arguments, flags=("reassoc", "contract"))

        return _LANES(a, b), generate

    @overload(function, jit_options={"forceinline": True})
    def on_lanes(a, b):
        return (lambda a, b: apply(a, b)) if a == b == _LANES else None


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define(_function, _instruction)


@overload(operator.neg, jit_options={"forceinline": True})
def _negated(a):
    return (lambda a: splat(-0.0) - a) if a == _LANES else None
