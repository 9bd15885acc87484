"""The moduli of sixteen quaternions at once, from a vector for each component."""

# mypy: ignore-errors

from numba import types
from numba.extending import overload

from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.vectors import absolute, rounded_square


def safe_range(vector):
    """The least and the greatest size whose square is safe, and a factor that brings others in."""


@overload(safe_range, jit_options={"forceinline": True})
def _safe_range_by_type(vector):
    exponents = (-35, 60, 95) if vector.dtype == types.float32 else (-400, 400, 600)
    limits = tuple(2.0**exponent for exponent in exponents)
    return lambda vector: limits


@inlined
def squared_moduli(w, x, y, z):
    """|q|², rounded as in ``_core.numerics``, so that both see the same ties."""
    return rounded_square(w) + rounded_square(x) + rounded_square(y) + rounded_square(z)


@inlined
def rough_moduli(w, x, y, z):
    """|q| to within a factor of two, without underflow."""
    return (absolute(w) + absolute(x)) + (absolute(y) + absolute(z))
