"""Gram-Schmidt along a matrix's shorter side."""

from torch import Tensor

from qtorch._core.numerics import widen
from qtorch.linalg import adjoint, qr


def orthonormalized(matrix: Tensor) -> Tensor:
    """``(..., m, n, 4)`` with orthonormal rows if it is wide, else columns. Half types widen."""
    matrix = widen(matrix)
    return adjoint(qr(adjoint(matrix)).Q) if matrix.shape[-3] < matrix.shape[-2] else qr(matrix).Q
