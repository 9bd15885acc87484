"""The singular value decomposition."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._decomposition import (
    Factors,
    decomposition,
    extend_differential,
    first_columns,
    fold_gradient,
    hermitian_part,
    inverse_gaps,
    outside,
    real_diagonal,
    reciprocal_or_zero,
)
from qtorch.linalg._forms import check_factorizable, from_real_entries, to_complex
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._pairing import pair_up


class SVDResult(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


def svd(a: Tensor, full_matrices: bool = True) -> SVDResult:
    """A = U diag(S) Vh for ``(..., m, n, 4)``, with real descending S ``(..., k)``, k = min(m, n).

    U is ``(..., m, m, 4)`` and Vh ``(..., n, n, 4)``, both unitary, or ``(..., m, k, 4)`` and
    ``(..., k, n, 4)`` without ``full_matrices``. Each pair of singular vectors is fixed only up to
    a unit quaternion on its right, and gradients are those of functions that do not depend on it.

    >>> qtorch.linalg.svd(3 * qtorch.linalg.eye(2)).S
    tensor([3., 3.])
    """
    check_factorizable("a", a)
    u, values, v = _svd(a, bool(full_matrices))
    return SVDResult(u, values, adjoint(v))


def svdvals(a: Tensor) -> Tensor:
    """The singular values ``(..., min(m, n))`` of ``(..., m, n, 4)``, descending."""
    return svd(a, full_matrices=False).S


def _compute(a: Tensor, full: bool) -> Factors:
    u, doubled, vh = complex_factors.svd(to_complex(a), full)
    left, right = pair_up([u, vh.mH])
    return left, doubled[..., ::2], right


def _shapes(m: int, n: int, full: bool) -> list[tuple[int, ...]]:
    k = torch.sym_min(m, n)
    return [(m, m if full else k, 4), (k,), (n, n if full else k, 4)]


def _inverse_sums(values: Tensor) -> Tensor:
    return reciprocal_or_zero(values.unsqueeze(-2) + values.unsqueeze(-1)).unsqueeze(-1)


def _over_values(vectors: Tensor, values: Tensor) -> Tensor:
    return vectors * reciprocal_or_zero(values)[..., None, :, None]


def _differential(factors: Factors, da: Tensor) -> Factors:
    full_u, values, full_v = factors
    k = values.shape[-1]
    u, v = first_columns(full_u, k), first_columns(full_v, k)
    da_v = matmul(da, v)
    p = matmul(adjoint(u), da_v)
    # The Hermitian part of Uᴴ dA V turns U and V together; the rest turns them apart.
    hermitian = hermitian_part(p)
    together, apart = hermitian * inverse_gaps(values), (p - hermitian) * _inverse_sums(values)
    du, dv = matmul(u, together + apart), matmul(v, together - apart)
    if u.shape[-3] > k:
        du = du + _over_values(outside(u, da_v), values)
    if v.shape[-3] > k:
        dv = dv + _over_values(outside(v, matmul(adjoint(da), u)), values)
    return extend_differential(full_u, du), real_diagonal(p), extend_differential(full_v, dv)


def _gradient(factors: Factors, grads: Factors) -> Tensor:
    full_u, values, full_v = factors
    k = values.shape[-1]
    u, v = first_columns(full_u, k), first_columns(full_v, k)
    grad_u, grad_v = fold_gradient(full_u, grads[0], k), fold_gradient(full_v, grads[2], k)
    turn_u, turn_v = matmul(adjoint(u), grad_u), matmul(adjoint(v), grad_v)
    together = hermitian_part((turn_u + turn_v) * inverse_gaps(values))
    apart = (turn_u - turn_v) * _inverse_sums(values)
    p = together + apart - hermitian_part(apart) + from_real_entries(torch.diag_embed(grads[1]))
    left = matmul(u, p)
    if u.shape[-3] > k:
        left = left + _over_values(outside(u, grad_u), values)
    grad = matmul(left, adjoint(v))
    if v.shape[-3] > k:
        grad = grad + matmul(u, adjoint(_over_values(outside(v, grad_v), values)))
    return grad


_svd = decomposition("svd", _compute, _shapes, _differential, _gradient)
