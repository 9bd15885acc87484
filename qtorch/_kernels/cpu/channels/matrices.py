"""A 4×4 matrix as one float64 vector, row by row."""

# mypy: ignore-errors

import math

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qtorch._kernels.cpu.addressing import converted
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    Vector,
    first_lane,
    load,
    load_quaternion,
    shuffler,
    splat,
    store,
    store_quaternion,
    sum_components,
    sum_quaternions,
    where,
)

_MATRIX = Vector(types.float64)
_ENTRIES = [divmod(lane, 4) for lane in range(WIDTH)]


def _constant(values):
    values = [float(value) for value in values]

    @intrinsic
    def constant(_):
        return _MATRIX(), lambda context, *_: ir.Constant(context.get_value_type(_MATRIX), values)

    return constant


identity = _constant(i == j for i, j in _ENTRIES)
#: Ones below the diagonal, and halves on it.
lower_half = _constant((i > j) + (i == j) / 2 for i, j in _ENTRIES)
_row_numbers, _column_numbers = (_constant(entry[n] for entry in _ENTRIES) for n in (0, 1))
_transposed = shuffler(4 * j + i for i, j in _ENTRIES)
_from_lines = shuffler(4 * (i ^ j) + i for i, j in _ENTRIES)
_to_lines = shuffler(4 * c + (c ^ k) for k, c in _ENTRIES)


@inlined
def transposed(m):
    return _transposed(m, m)


@inlined
def _row(m, k):
    """Row k in every row."""
    return sum_quaternions(where(_row_numbers() == k, m, 0))


@inlined
def _column(m, k):
    return sum_components(where(_column_numbers() == k, m, 0))


@inlined
def trace(m):
    return first_lane(sum_quaternions(sum_components(where(identity() == 1, m, 0))))


@helper
def product(a, b):
    total = splat(a, 0)
    for k in range(4):
        total += _column(a, k) * _row(b, k)
    return total


@helper
def inverse_cholesky(m):
    """L⁻¹, where L Lᵀ = m and L is lower triangular, by elimination."""
    inverse, rows = identity(), _row_numbers()
    for k in range(4):
        column = _column(m, k)
        scale = 1 / math.sqrt(first_lane(_row(column, k)))
        factors, finished = column * scale, _row(inverse, k) * scale
        m -= factors * transposed(factors)
        inverse = where(rows > k, inverse - factors * finished, where(rows == k, finished, inverse))
    return inverse


@inlined
def load_matrix(matrices, channel):
    return converted(identity(), load(matrices, WIDTH * channel, WIDTH))


@inlined
def store_matrix(matrices, channel, m):
    store(matrices, WIDTH * channel, converted(matrices, m), WIDTH)


@helper
def load_lines(lines, line, channel, width):
    """A channel's matrix from the four lines that start at ``line``, as the passes keep it."""
    m = splat(lines, 0)
    for k in range(4):
        values = load_quaternion(lines, (line + k) * width + 4 * channel, 4)
        m = where(_row_numbers() == k, values, m)
    return _from_lines(m, m)


@helper
def store_lines(lines, line, channel, m, width):
    m = _to_lines(m, m)
    for k in range(4):
        store_quaternion(lines, (line + k) * width + 4 * channel, converted(lines, _row(m, k)), 4)
