"""The polar decomposition, whose derivatives divide by sums of singular values, never by gaps."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.devices import factorizing
from qtorch._core.dispatch import full_precision
from qtorch._core.kinks import may_be_differentiated
from qtorch._core.tf32 import upcast_if_tf32
from qtorch.linalg._decomposition import Factors, Grads, decomposition
from qtorch.linalg._forms import check_factorizable
from qtorch.linalg._gaps import SUMS, VALUES, Gaps, largest_of, least_gap
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._parts import hermitian_part, nan_above, skew_part
from qtorch.linalg._svd import compute_svd, svdvals

# Derivatives are right up to this order, and NaN beyond it.
_ORDERS = 3


class PolarResult(NamedTuple):
    U: Tensor
    P: Tensor


@factorizing
def polar(a: Tensor) -> PolarResult:
    """The polar decomposition A = U P of quaternion matrices, as in ``scipy.linalg.polar``.

    P = (Aᴴ A)^½ is Hermitian and positive semidefinite. U is the nearest matrix to A that has
    orthonormal columns, or orthonormal rows if A is wide.

    Derivatives up to the third are right at repeated singular values too, unlike those of the same
    factors made from :func:`svd`. If A's rank is not full, U is one of many, and its derivatives
    are NaN. P then has a kink: its first derivative is finite, and higher ones are NaN.

    Args:
        a: the matrices, of any shape and rank, in float32 or float64.

    Returns:
        A named tuple of ``U`` and ``P``.

    Shape:
        - a and U: ``(*, m, n, 4)``
        - P: ``(*, n, n, 4)``

    Example:
        >>> u, p = qtorch.linalg.polar(torch.tensor([[[1.0, 1.0, 1.0, 1.0]]]))
        >>> u.round(decimals=4), p.round(decimals=4)  # a direction and a modulus
        (tensor([[[0.5000, 0.5000, 0.5000, 0.5000]]]), tensor([[[2., 0., 0., 0.]]]))
    """
    check_factorizable("a", a)
    exact, wide = upcast_if_tf32(a), a.shape[-3] < a.shape[-2]
    factors = _Factors(*_polar(adjoint(exact) if wide else exact, False))
    u = adjoint(factors.u) if wide else factors.u
    with full_precision(a.device):
        p = hermitian_part(matmul(adjoint(u), exact))
    if may_be_differentiated(a):
        singular = factors.singular()
        u, p = u + nan_above(0, a, singular), p + nan_above(1, a, singular)
    return PolarResult(u.to(a.dtype), p.to(a.dtype))


@factorizing
def nuclear_norm(a: Tensor) -> Tensor:
    """The sum of the singular values. Its gradient is U, so it has higher derivatives at ties."""
    check_factorizable("a", a)
    if not may_be_differentiated(a):
        return svdvals(a).sum(-1)
    return _Factors(*_polar(adjoint(a) if a.shape[-3] < a.shape[-2] else a, False)).norm


class _Factors(NamedTuple):
    """The operator's results, for a tall or square matrix."""

    u: Tensor
    norm: Tensor
    #: A copy, since the derivatives are given only the results.
    a: Tensor
    #: The singular values and right vectors, which are constants.
    values: Tensor
    v: Tensor

    def negligible(self, gaps: Gaps) -> Tensor:
        limit = least_gap(self.u.dtype) * largest_of(self.values)
        return gaps.of(self.values) <= limit.unsqueeze(-1)

    def singular(self) -> Tensor:
        return self.negligible(VALUES).any((-2, -1))


def _compute(a: Tensor, _: bool) -> Factors:
    with full_precision(a.device):
        left, values, right = compute_svd(a, False)
        return _Factors(matmul(left, adjoint(right)), values.sum(-1), a, values, right)


def _divided(c: Tensor, gaps: Gaps, factors: _Factors) -> Tensor:
    """Solve P X + X P = C for ``SUMS``, or X P = C for ``VALUES``."""
    v = factors.v.detach()
    back = adjoint(v)
    weights = torch.where(factors.negligible(gaps), 0, 1 / gaps.of(factors.values.detach()))

    def at_this_point(c: Tensor) -> Tensor:
        if gaps == VALUES:
            return matmul(matmul(c, v) * weights.unsqueeze(-1), back)
        return matmul(v, matmul(matmul(back, matmul(c, v)) * weights.unsqueeze(-1), back))

    x = at_this_point(c)
    if not may_be_differentiated(factors.a):
        return x
    p = matmul(adjoint(factors.u), factors.a)
    change = p - p.detach()
    for _ in range(_ORDERS - 1):  # each substitution gains one order of derivative in P
        moved = matmul(x, change)
        x = at_this_point(c - (moved if gaps == VALUES else moved + matmul(change, x)))
    return x + nan_above(_ORDERS - 1, factors.a)


def _change_of_u(factors: _Factors, da: Tensor) -> Tensor:
    """This linear map is its own transpose, so it serves both modes."""
    u = factors.u
    inside = matmul(adjoint(u), da)
    du = matmul(u, _divided(2 * skew_part(inside), SUMS, factors))
    if u.shape[-3] > u.shape[-2]:
        du = du + _divided(da - matmul(u, inside), VALUES, factors)
    return du


def _slope_of_norm(factors: _Factors) -> Tensor:
    if not may_be_differentiated(factors.a):
        return factors.u
    return factors.u + nan_above(0, factors.a, factors.singular())


def _differential(results: Factors, da: Tensor) -> Factors:
    factors = _Factors(*results)
    d_norm = (_slope_of_norm(factors) * da).sum((-3, -2, -1))
    return _change_of_u(factors, da), d_norm, da, *map(torch.zeros_like, results[3:])


def _gradient(results: Factors, grads: Grads) -> Tensor:
    factors, (grad_u, grad_norm, grad_a) = _Factors(*results), grads[:3]
    grad = torch.zeros_like(factors.a) if grad_a is None else grad_a
    if grad_norm is not None:
        grad = grad + _slope_of_norm(factors) * grad_norm[..., None, None, None]
    return grad if grad_u is None else grad + _change_of_u(factors, grad_u)


_polar = decomposition(
    "polar",
    _compute,
    lambda m, n, _: [(m, n, 4), (), (m, n, 4), (n,), (n, n, 4)],
    _differential,
    _gradient,
)
