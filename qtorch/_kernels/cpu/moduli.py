"""The moduli of sixteen quaternions at once, over the whole float range."""

# mypy: ignore-errors

from numba import types
from numba.extending import overload

from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.vectors import absolute, rounded_square, splat, sqrt, where


def _limits(vector):
    """The least and the greatest size whose square is safe, and a factor that brings others in."""


@overload(_limits, jit_options={"forceinline": True})
def _limits_by_type(vector):
    exponents = (-35, 60, 95) if vector.dtype == types.float32 else (-400, 400, 600)
    limits = tuple(2.0**exponent for exponent in exponents)
    return lambda vector: limits


@inlined
def rescale(components):
    """The components times a power of two, their length, that power, and its inverse.

    The length rounds as ``_core.numerics.length`` does, so that both see the same ties.
    """
    w, x, y, z = components
    least, greatest, factor = _limits(w)
    size, one = (absolute(w) + absolute(x)) + (absolute(y) + absolute(z)), splat(w, 1)
    small, large = size < least, size > greatest
    scale = where(small, factor, where(large, 1 / factor, one))
    inverse = where(small, 1 / factor, where(large, factor, one))
    w, x, y, z = w * scale, x * scale, y * scale, z * scale
    squares = rounded_square(w) + rounded_square(x) + rounded_square(y) + rounded_square(z)
    return (w, x, y, z), sqrt(squares), scale, inverse


@inlined
def moduli(components):
    _, length, _, inverse = rescale(components)
    return length * inverse
