"""Solving with a Hermitian matrix."""

import torch
from torch import Tensor

from qtorch.optim._solvers.base import Inverse


def shifted(matrix: Tensor, shift: Tensor) -> Tensor:
    matrix = matrix.clone()
    matrix.diagonal().add_(shift)
    return matrix


def cholesky(matrix: Tensor) -> Inverse | None:
    """The inverse of a positive definite matrix, and None for any other."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.item():
        return None
    # A singular matrix can pass by rounding, with a pivot that is all rounding error.
    floor = matrix.shape[0] * torch.finfo(matrix.dtype).eps
    pairs = zip(factor.diagonal().tolist(), matrix.diagonal().tolist(), strict=True)
    if any(pivot.real * pivot.real <= floor * entry.real for pivot, entry in pairs):
        return None

    def solve(rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, rhs, upper=False)
        solution: Tensor = torch.linalg.solve_triangular(factor.mH, half, upper=True)
        return solution

    return solve


def factorize(matrix: Tensor, definite: bool) -> Inverse | None:
    """As :func:`cholesky`, but unless ``definite``, any other matrix gets its pseudo-inverse."""
    solve = cholesky(matrix)
    if solve is not None or definite:
        return solve
    inverse = torch.linalg.pinv(matrix, hermitian=True)
    return lambda rhs: inverse @ rhs
