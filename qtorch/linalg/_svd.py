"""The singular value decomposition."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.devices import factorizing
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._decomposition import Factors, Grads, decomposition, with_zeros
from qtorch.linalg._forms import check_factorizable, from_real_entries, to_complex
from qtorch.linalg._gaps import DIFFERENCES, SUMS, VALUES, divide_change, divide_gradients
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._pairing import pair_up
from qtorch.linalg._parts import (
    extend_differential,
    first_columns,
    fold_gradient,
    hermitian_part,
    orthogonal_part,
    real_diagonal,
    scale_columns,
    skew_part,
)


class SVDResult(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


@factorizing
def svd(a: Tensor, full_matrices: bool = True) -> SVDResult:
    """Find the singular values and vectors of matrices: the twin of :func:`torch.linalg.svd`.

    The singular value decomposition (SVD) of a quaternion matrix has k = min(m, n) real,
    non-negative values S, in descending order, and orthonormal columns in U and V::

        A = U diag(S) Vᴴ

    Matching columns of U and V may both be multiplied by one unit quaternion on their right, so
    gradients are valid only for functions that do not depend on that factor. The vectors of
    repeated or zero values, and those beyond the first k, are an arbitrary basis of their space.
    Derivatives through the vectors of repeated values are NaN. For U Vᴴ, use :func:`polar`, whose
    derivatives are right there too.

    Args:
        a: the matrices, in float32 or float64.
        full_matrices: whether U and V are square, and so unitary. If not, they have k columns.

    Returns:
        A named tuple of ``U``, ``S`` and ``Vh``, which is Vᴴ.

    Shape:
        - a: ``(*, m, n, 4)``
        - U: ``(*, m, m, 4)``, or ``(*, m, k, 4)`` without ``full_matrices``
        - S: ``(*, k)``
        - Vh: ``(*, n, n, 4)``, or ``(*, k, n, 4)`` without ``full_matrices``

    Example:
        >>> a = torch.randn(5, 3, 4, dtype=torch.float64)
        >>> u, s, vh = qtorch.linalg.svd(a, full_matrices=False)
        >>> torch.allclose(qtorch.linalg.matmul(u * s[:, None], vh), a)
        True
    """
    check_factorizable("a", a)
    u, values, v = _svd(a, bool(full_matrices))
    return SVDResult(u, values, adjoint(v))


@factorizing
def svdvals(a: Tensor) -> Tensor:
    """The singular values of quaternion matrices: the twin of :func:`torch.linalg.svdvals`.

    They are the ``S`` of :func:`svd`: real, non-negative and in descending order. Their first
    derivatives are always finite. At repeated or zero values, higher ones are either right or NaN.

    Args:
        a: the matrices, in float32 or float64.

    Shape:
        - a: ``(*, m, n, 4)``
        - output: ``(*, min(m, n))``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> diagonal = torch.stack([2 * i, 0 * one, 0 * one, 3 * j + 4 * k]).view(2, 2, 4)
        >>> qtorch.linalg.svdvals(diagonal).round(decimals=4)  # the moduli of its entries
        tensor([5., 2.])
    """
    return svd(a, full_matrices=False).S


@factorizing
def singular_value(a: Tensor, index: int) -> Tensor:
    """One of :func:`svdvals`. Ties among the others never touch its second derivatives."""
    check_factorizable("a", a)
    return _one_value(a, False)[1][..., index]


def compute_svd(a: Tensor, full: bool) -> Factors:
    u, doubled, vh = complex_factors.svd(to_complex(a), full)
    values = doubled[..., ::2]
    left, right = pair_up([u, vh.mH])
    return left, values, right


def _shapes(m: int, n: int, full: bool) -> list[tuple[int, ...]]:
    k = torch.sym_min(m, n)
    return [(m, m if full else k, 4), (k,), (n, n if full else k, 4)]


def _differential(factors: Factors, da: Tensor) -> Factors:
    full_u, values, full_v = factors
    k = values.shape[-1]
    u, v = first_columns(full_u, k), first_columns(full_v, k)
    da_v = matmul(da, v)
    p = matmul(adjoint(u), da_v)
    # The Hermitian part of Uᴴ dA V turns U and V together; the rest turns them apart.
    together = divide_change(hermitian_part(p), DIFFERENCES, values)
    apart = divide_change(skew_part(p), SUMS, values)
    du, dv = matmul(u, together + apart), matmul(v, together - apart)
    if u.shape[-3] > k:
        du = du + divide_change(orthogonal_part(u, da_v), VALUES, values)
    if v.shape[-3] > k:
        dv = dv + divide_change(orthogonal_part(v, matmul(adjoint(da), u)), VALUES, values)
    return extend_differential(full_u, du), real_diagonal(p), extend_differential(full_v, dv)


def _gradient(factors: Factors, grads: Grads, one_value: bool = False) -> Tensor:
    full_u, values, full_v = factors
    k = values.shape[-1]
    u, v = first_columns(full_u, k), first_columns(full_v, k)
    grad_u, grad_values, grad_v = with_zeros(grads, factors)
    if (grads[0] is None and grads[2] is None) or k == 0:
        return matmul(scale_columns(u, grad_values), adjoint(v))
    grad_u, grad_v = fold_gradient(full_u, grad_u, k), fold_gradient(full_v, grad_v, k)
    turn_u, turn_v = matmul(adjoint(u), grad_u), matmul(adjoint(v), grad_v)
    terms = [(skew_part(turn_u + turn_v), DIFFERENCES), (skew_part(turn_u - turn_v), SUMS)]
    has_u, has_v = grads[0] is not None, grads[2] is not None
    tall, wide = has_u and u.shape[-3] > k, has_v and v.shape[-3] > k
    if tall or wide:
        terms.append((orthogonal_part(u, grad_u) if tall else orthogonal_part(v, grad_v), VALUES))
    together, apart, *beyond = divide_gradients(
        terms, values, grad_values, [grad_u] * has_u + [grad_v] * has_v, one_value
    )
    left = matmul(u, together + apart + from_real_entries(torch.diag_embed(grad_values)))
    grad = matmul(left + beyond[0] if tall else left, adjoint(v))
    return grad + matmul(u, adjoint(beyond[0])) if wide else grad


_svd = decomposition("svd", compute_svd, _shapes, _differential, _gradient)
_one_value = decomposition(
    "singular_value", compute_svd, _shapes, _differential, partial(_gradient, one_value=True)
)
