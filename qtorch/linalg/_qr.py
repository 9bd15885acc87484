"""The QR decomposition."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._core.devices import factorizing
from qtorch._core.kinks import nan_beyond
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._decomposition import Factors, Grads, decomposition, with_zeros
from qtorch.linalg._forms import (
    check_factorizable,
    from_columns,
    from_complex,
    from_real_entries,
    to_columns,
    to_complex,
)
from qtorch.linalg._gaps import least_gap
from qtorch.linalg._householder import householder_q
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._parts import (
    extend_differential,
    first_columns,
    fold_gradient,
    orthogonal_part,
    real_diagonal,
)
from qtorch.linalg._solve import solve_triangular


class QRResult(NamedTuple):
    Q: Tensor
    R: Tensor


@factorizing
def qr(a: Tensor, mode: str = "reduced") -> QRResult:
    """The QR decomposition of quaternion matrices: the twin of :func:`torch.linalg.qr`.

    It finds A = Q R, where Q has orthonormal columns and R is upper triangular. Unlike in torch,
    R's diagonal is always real and non-negative, which makes the reduced factors unique if A's
    columns are independent.

    From the first column of A that depends on earlier ones, Q's columns and R's rows have no
    derivative. A derivative that needs them is NaN.

    Args:
        a: the matrices, of any shape and rank, in float32 or float64.
        mode: ``"reduced"`` for k = min(m, n) columns in Q, ``"complete"`` for k = m, or ``"r"`` for
            the reduced R and an empty Q.

    Returns:
        A named tuple of ``Q`` and ``R``.

    Shape:
        - a: ``(*, m, n, 4)``
        - Q: ``(*, m, k, 4)``; R: ``(*, k, n, 4)``

    Example:
        >>> from qtorch.linalg import adjoint, eye, matmul, qr
        >>> a = torch.randn(5, 3, 4)
        >>> q, r = qr(a)
        >>> torch.allclose(matmul(q, r), a, atol=1e-5)
        True
        >>> torch.allclose(matmul(adjoint(q), q), eye(3), atol=1e-5)
        True
    """
    check_factorizable("a", a)
    check_option("mode", mode, ("reduced", "complete", "r"))
    q, r = _qr(a, mode == "complete")
    if mode == "complete":
        r = torch.cat([r, torch.zeros_like(a[..., r.shape[-3] :, :, :])], -3)
    return QRResult(a.new_empty(0) if mode == "r" else q, r)


def _compute(a: Tensor, complete: bool) -> Factors:
    *batch, m, n, _ = a.shape
    k = min(m, n)
    width = m if complete else k
    if k == 0:
        q = from_real_entries(torch.eye(m, width, dtype=a.dtype, device=a.device))
        return q.expand(*batch, m, width, 4), a.new_empty(*batch, 0, n, 4)
    fast = _lapack_q(a) if width == k else None
    q = householder_q(a, width) if fast is None else fast
    r = from_columns(to_complex(first_columns(q, k)).mH @ to_columns(a))
    r = torch.where(_structural_zeros(k, n, a), 0, r)
    r[..., 0].diagonal(dim1=-2, dim2=-1).clamp_(min=0)
    return q, r


def _lapack_q(a: Tensor) -> Tensor | None:
    """Q from LAPACK, or None if it is not a complex form, as with nearly dependent columns."""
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


def _structural_zeros(rows: int, columns: int, like: Tensor) -> Tensor:
    """A mask of the entries below R's diagonal, and of the diagonal's imaginary part."""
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


def _invertible_part(r: Tensor) -> tuple[Tensor, Tensor]:
    """R's leading square, made invertible, and a mask of the columns that have no derivative.

    Those are the columns from the first dependent one on. Their diagonal gets a harmless filler.
    """
    square = first_columns(r, r.shape[-3])
    sizes = torch.nn.functional.pad(square.detach().abs().sum(-1), (0, 0, 0, 1)).amax(-2)
    undefined = (real_diagonal(square) <= least_gap(r.dtype) * sizes).cumsum(-1) > 0
    filler = torch.where(undefined, torch.where(sizes == 0, 1, sizes), 0)
    return square + from_real_entries(torch.diag_embed(filler)), undefined


def _differential(factors: Factors, da: Tensor) -> Factors:
    full_q, r = factors
    k = r.shape[-3]
    q, (square, undefined) = first_columns(full_q, k), _invertible_part(r)
    over_r = adjoint(solve_triangular(adjoint(square), adjoint(first_columns(da, k)), upper=False))
    turn = _skew_completion(matmul(adjoint(q), over_r))
    dq, dr = matmul(q, turn) + orthogonal_part(q, over_r), matmul(adjoint(q), da) - matmul(turn, r)
    one_or_nan = torch.where(undefined, math.nan, 1).to(r.dtype)
    dq, dr = dq * one_or_nan[..., None, :, None], dr * one_or_nan[..., None, None]
    return extend_differential(full_q, dq), dr


def _gradient(factors: Factors, grads: Grads) -> Tensor:
    (full_q, r), (grad_q, grad_r) = factors, with_zeros(grads, factors)
    k, n = r.shape[-3:-1]
    q, grad_q = first_columns(full_q, k), fold_gradient(full_q, grad_q, k)
    square, undefined = _invertible_part(r)
    turn = matmul(adjoint(q), grad_q) - matmul(grad_r, adjoint(r))
    lower = (turn - adjoint(turn)) * _completion_weights(turn)
    over_r = matmul(q, lower) + orthogonal_part(q, grad_q)
    usage = grad_q.abs().sum((-3, -1)) + grad_r.abs().sum((-2, -1))
    needed = undefined & (usage != 0)
    one_or_nan = torch.where(needed, math.nan, 1 + nan_beyond(0, usage, undefined))
    over_r = over_r * one_or_nan[..., None, :, None]
    leading = adjoint(solve_triangular(square, adjoint(over_r), upper=True))
    return matmul(q, grad_r) + torch.nn.functional.pad(leading, (0, 0, 0, n - k))


_qr = decomposition("qr", _compute, _shapes, _differential, _gradient)
