"""The QR decomposition."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._core.constant import ONE
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._decomposition import (
    Factors,
    decomposition,
    extend_differential,
    first_columns,
    fold_gradient,
    outside,
)
from qtorch.linalg._forms import (
    check_factorizable,
    from_columns,
    from_complex,
    to_columns,
    to_complex,
)
from qtorch.linalg._householder import householder_q
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._solve import solve_triangular


class QRResult(NamedTuple):
    Q: Tensor
    R: Tensor


def qr(a: Tensor, mode: str = "reduced") -> QRResult:
    """A = Q R, with orthonormal columns in Q and a real, non-negative diagonal in triangular R.

    Args:
        a: ``(..., m, n, 4)``, of any rank. Derivatives exist where its first k = min(m, n)
            columns are independent.
        mode: ``"reduced"`` gives Q ``(..., m, k, 4)`` and R ``(..., k, n, 4)``. ``"complete"``
            gives ``(..., m, m, 4)`` and ``(..., m, n, 4)``. ``"r"`` leaves Q empty.
    """
    check_factorizable("a", a)
    check_option("mode", mode, ("reduced", "complete", "r"))
    q, r = _qr(a, mode == "complete")
    if mode == "complete":
        r = torch.nn.functional.pad(r, (0, 0, 0, 0, 0, a.shape[-3] - r.shape[-3]))
    return QRResult(a.new_empty(0) if mode == "r" else q, r)


def _compute(a: Tensor, complete: bool) -> Factors:
    *batch, m, n, _ = a.shape
    k = min(m, n)
    width = m if complete else k
    if k == 0:
        q = torch.eye(m, width, dtype=a.dtype, device=a.device).unsqueeze(-1) * ONE.like(a)
        return q.expand(*batch, m, width, 4), a.new_empty(*batch, 0, n, 4)
    fast = _lapack_q(a) if width == k else None
    q = householder_q(a, width) if fast is None else fast
    r = from_columns(to_complex(first_columns(q, k)).mH @ to_columns(a))
    r = torch.where(_turning_part(k, n, a), 0, r)
    r[..., 0].diagonal(dim1=-2, dim2=-1).clamp_(min=0)
    return q, r


def _lapack_q(a: Tensor) -> Tensor | None:
    """Q from the complex form, or None where near-dependent columns cost it its structure."""
    complex_q, complex_r = complex_factors.qr(to_complex(a))
    negative = complex_r.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2) < 0
    complex_q = torch.where(negative, -complex_q, complex_q)
    q = from_complex(complex_q)
    # Projecting onto quaternion matrices leaves an error of second order in the distance moved.
    moved = torch.linalg.matrix_norm(complex_q - to_complex(q))
    return q if (moved.square() <= torch.finfo(a.dtype).eps).all() else None


def _shapes(m: int, n: int, complete: bool) -> list[tuple[int, ...]]:
    k = torch.sym_min(m, n)
    return [(m, m if complete else k, 4), (k, n, 4)]


def _turning_part(rows: int, columns: int, like: Tensor) -> Tensor:
    """A mask of what R lacks: the entries below the diagonal, and the diagonal's imaginary part."""
    row, column, component = (torch.arange(n, device=like.device) for n in (rows, columns, 4))
    below = (row[:, None] - column).unsqueeze(-1)
    return (below > 0) | ((below == 0) & (component > 0))


def _skew_completion(c: Tensor) -> Tensor:
    """The skew-Hermitian matrix that equals ``c`` where R has no entries."""
    lower = c * _completion_weights(c)
    return lower - adjoint(lower)


def _completion_weights(c: Tensor) -> Tensor:
    ones = torch.ones(c.shape[-3:-1], dtype=c.dtype, device=c.device)
    return ((ones.tril() + ones.tril(-1)) / 2).unsqueeze(-1)


def _differential(factors: Factors, da: Tensor) -> Factors:
    full_q, r = factors
    k = r.shape[-3]
    q, square_adjoint = first_columns(full_q, k), adjoint(first_columns(r, k))
    over_r = adjoint(solve_triangular(square_adjoint, adjoint(first_columns(da, k)), upper=False))
    turn = _skew_completion(matmul(adjoint(q), over_r))
    dq = matmul(q, turn) + outside(q, over_r)
    return extend_differential(full_q, dq), matmul(adjoint(q), da) - matmul(turn, r)


def _gradient(factors: Factors, grads: Factors) -> Tensor:
    full_q, r = factors
    k, n = r.shape[-3:-1]
    q, grad_q, grad_r = first_columns(full_q, k), fold_gradient(full_q, grads[0], k), grads[1]
    turn = matmul(adjoint(q), grad_q) - matmul(grad_r, adjoint(r))
    over_r = matmul(q, (turn - adjoint(turn)) * _completion_weights(turn)) + outside(q, grad_q)
    leading = adjoint(solve_triangular(first_columns(r, k), adjoint(over_r), upper=True))
    return matmul(q, grad_r) + torch.nn.functional.pad(leading, (0, 0, 0, n - k))


_qr = decomposition("qr", _compute, _shapes, _differential, _gradient)
