"""Parts of matrices and bases, as the derivatives of the decompositions need them."""

import torch
from torch import Tensor

from qtorch._core.kinks import nan_beyond
from qtorch.linalg._matmul import adjoint, matmul


def hermitian_part(a: Tensor) -> Tensor:
    return (a + adjoint(a)) / 2


def real_diagonal(a: Tensor) -> Tensor:
    return a[..., 0].diagonal(dim1=-2, dim2=-1)


def skew_part(a: Tensor) -> Tensor:
    return (a - adjoint(a)) / 2


def scale_columns(a: Tensor, factors: Tensor) -> Tensor:
    return a * factors[..., None, :, None]


def orthogonal_part(basis: Tensor, vectors: Tensor) -> Tensor:
    """The part of ``vectors`` that is orthogonal to the columns of ``basis``."""
    return vectors - matmul(basis, matmul(adjoint(basis), vectors))


def nan_above(order: int, a: Tensor, where: Tensor | None = None) -> Tensor:
    """Zeros ``(..., 1, 1, 1)`` whose higher derivatives in these matrices, or in all, are NaN."""
    total = (a - a.detach()).sum((-3, -2, -1))
    where = torch.ones_like(total, dtype=torch.bool) if where is None else where
    return nan_beyond(order, total, where)[..., None, None, None]


def first_columns(a: Tensor, count: int) -> Tensor:
    return a.narrow(-2, 0, count)


def extend_differential(basis: Tensor, change: Tensor) -> Tensor:
    """The change of a whole basis, given that of its first columns.

    The other columns are arbitrary, so they move only as far as they must to stay orthogonal.
    """
    k = change.shape[-2]
    if k == basis.shape[-2]:
        return change
    rest = -matmul(first_columns(basis, k), matmul(adjoint(change), basis[..., k:, :]))
    return torch.cat([change, rest], -2)


def fold_gradient(basis: Tensor, grad: Tensor, k: int) -> Tensor:
    """The gradient of the first k columns: the transpose of :func:`extend_differential`."""
    if k == basis.shape[-2]:
        return grad
    overlap = matmul(adjoint(grad[..., k:, :]), first_columns(basis, k))
    return first_columns(grad, k) - matmul(basis[..., k:, :], overlap)
