"""Least squares and the pseudoinverse.

Both go through the SVD, on every device: CUDA's own ``lstsq`` assumes full rank.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch._core.devices import factorizing
from qtorch._core.dispatch import is_plain
from qtorch._core.kinks import may_be_differentiated, nan_beyond
from qtorch._core.tf32 import upcast_if_tf32
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._forms import (
    check_factorizable,
    from_columns,
    from_complex,
    to_columns,
    to_complex,
)
from qtorch.linalg._gaps import DIFFERENCES, SUMS, largest_of
from qtorch.linalg._solve import check_system

# Where singular values are dropped, derivatives are right up to this order, and NaN beyond it.
_ORDERS = 3


class LstsqResult(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor


@factorizing
def lstsq(a: Tensor, b: Tensor, rcond: float | None = None) -> LstsqResult:
    """Solve quaternion least-squares problems: the twin of :func:`torch.linalg.lstsq`.

    It finds the X that minimises ‖B − A X‖ in the Frobenius norm. If several do, it takes the one
    of least norm, so X = A⁺ B with the pseudoinverse A⁺. It uses the singular value decomposition
    on every device, so there is no ``driver`` argument, and all four results are always filled in.

    Args:
        a: the matrices A, of any shape and rank, in float32 or float64.
        b: the right-hand sides B, one to a column, with the dtype and device of ``a``.
        rcond: singular values up to this fraction of the largest count as zero. The default is
            2 max(m, n) times the machine epsilon. Derivatives hold the resulting rank fixed. If a
            value is dropped, those above the third order are NaN.

    Returns:
        A named tuple of the ``solution`` X; the ``residuals``, which are the squared norms of the
        columns of B − A X; and A's ``rank`` and ``singular_values``, which carry no gradient.

    Shape:
        - a: ``(*, m, n, 4)``; b: ``(*, m, k, 4)``. The leading dimensions broadcast.
        - solution: ``(*, n, k, 4)``; residuals: ``(*, k)``
        - rank: ``(*)``; singular_values: ``(*, min(m, n))``, with the leading dimensions of ``a``

    Example:
        >>> one = torch.tensor([1.0, 0.0, 0.0, 0.0])
        >>> b = torch.tensor([[[1.0, 2.0, 3.0, 4.0]], [[3.0, 4.0, 5.0, 6.0]]])
        >>> fit = qtorch.linalg.lstsq(one.expand(2, 1, 4), b)  # the best constant is the mean
        >>> fit.solution.round(decimals=4)
        tensor([[[2., 3., 4., 5.]]])
        >>> fit.residuals.round(decimals=3), fit.rank
        (tensor([8.]), tensor(1))
    """
    check_system(a, b, square=False)
    rcond, dtype = _tolerance("rcond", rcond, a), a.dtype
    a, b = upcast_if_tf32(a), upcast_if_tf32(b)
    matrix, columns = to_complex(a), to_columns(b)
    factors = _truncated_svd(matrix, 0.0, rcond)
    u, doubled, vh, kept = factors
    # Applying the factors in turn keeps the residual small, which forming A⁺ first would not.
    solution = vh.mH @ (factors.inverses().unsqueeze(-1) * (u.mH @ columns))
    if may_be_differentiated(a):
        solution = solution + _change_of_inverse(matrix, factors) @ columns
    residuals = from_columns(columns - matrix @ solution).square().sum((-3, -1))
    rank, values = kept[..., ::2].sum(-1), doubled[..., ::2]
    return LstsqResult(
        from_columns(solution).to(dtype), residuals.to(dtype), rank, values.to(dtype)
    )


@factorizing
def pinv(a: Tensor, *, atol: float | None = None, rtol: float | None = None) -> Tensor:
    """The pseudoinverse of quaternion matrices: the twin of :func:`torch.linalg.pinv`.

    From the singular value decomposition A = U diag(σ) Vᴴ, the Moore–Penrose pseudoinverse is
    A⁺ = V diag(1/σ) Uᴴ. Singular values up to max(``atol``, ``rtol`` · the largest) count as zero,
    and are left out. Derivatives hold the resulting rank fixed. If a value is dropped, those above
    the third order are NaN.

    There is no ``hermitian`` argument. To compute A⁺ B, :func:`lstsq` is more accurate.

    Args:
        a: the matrices, of any shape and rank, in float32 or float64.
        atol: the absolute cut-off, by default 0.
        rtol: the relative cut-off. The default is 0 if ``atol`` is positive, and otherwise
            2 max(m, n) times the machine epsilon.

    Shape:
        - a: ``(*, m, n, 4)``
        - output: ``(*, n, m, 4)``

    Example:
        >>> from qtorch.linalg import eye, matmul, pinv
        >>> tall = torch.randn(5, 2, 4)
        >>> torch.allclose(matmul(pinv(tall), tall), eye(2), atol=1e-5)
        True
    """
    check_factorizable("a", a)
    if atol is not None:
        check_range("atol", atol, 0, math.inf)
    rtol = 0.0 if atol and rtol is None else _tolerance("rtol", rtol, a)
    matrix = to_complex(upcast_if_tf32(a))
    factors = _truncated_svd(matrix, atol or 0.0, rtol)
    inverse = (factors.vh.mH * factors.inverses().unsqueeze(-2)) @ factors.u.mH
    if may_be_differentiated(a):
        inverse = inverse + _change_of_inverse(matrix, factors)
    return from_complex(inverse).to(a.dtype)


class _TruncatedSVD(NamedTuple):
    """The detached SVD of a complex form, and a mask of the values above the cut-off."""

    u: Tensor
    values: Tensor
    vh: Tensor
    kept: Tensor

    def inverses(self) -> Tensor:
        return torch.where(self.kept, 1 / self.values, 0)


def _truncated_svd(matrix: Tensor, atol: float, rtol: float) -> _TruncatedSVD:
    u, doubled, vh = complex_factors.svd(matrix.detach(), full=False)
    values = doubled[..., ::2].repeat_interleave(2, -1)  # keep or drop both copies of a value
    return _TruncatedSVD(u, values, vh, values > (rtol * values[..., :1]).clamp(min=atol))


def _change_of_inverse(matrix: Tensor, factors: _TruncatedSVD) -> Tensor:
    """Zeros that carry the derivatives of the truncated pseudoinverse, at repeated values too.

    torch's own formula holds only if the dropped values are zero and stay so. Here A⁺ = W (A W)⁺,
    where W spans the kept right singular vectors, scaled so that A W starts out orthonormal.
    """
    u, values, vh, kept = factors
    if matrix.shape[-2] < matrix.shape[-1]:
        return _change_of_inverse(matrix.mH, _TruncatedSVD(vh.mH, values, u.mH, kept)).mH
    inverses = factors.inverses().unsqueeze(-2)
    change = (matrix - matrix.detach()) @ vh.mH
    basis, image = vh.mH, u * kept.unsqueeze(-2) + change * inverses
    if not (is_plain(matrix) and matrix.is_cpu and kept.all()):
        tilt = _tilt(change, factors)
        basis = basis + basis @ tilt
        image = image + (u * values.unsqueeze(-2) + change) @ tilt * inverses
    gram = image.mH @ image + torch.diag_embed(~kept)
    inverse = (basis * inverses) @ torch.linalg.inv_ex(gram).inverse @ image.mH
    return inverse - inverse.detach()


def _tilt(change: Tensor, factors: _TruncatedSVD) -> Tensor:
    """How far each kept right singular vector leans towards each dropped one, as A V changes.

    The columns of I + Y span an invariant subspace of Vᴴ Aᴴ A V = Σ² + D if, at those entries,
    Y[i, j] (σⱼ² − σᵢ²) = ((I − Y) D (I + Y))[i, j]. Each substitution gains one order.
    """
    u, values, _, kept = factors
    largest = largest_of(values)
    values, change = values / largest, change / largest.unsqueeze(-1)
    linear = values.unsqueeze(-1) * (u.mH @ change)
    d = linear + linear.mH + change.mH @ change
    across = ~kept.unsqueeze(-1) & kept.unsqueeze(-2)
    weights = torch.where(across, 1 / (DIFFERENCES.of(values) * SUMS.of(values)), 0)
    tilt = d * weights
    for _ in range(_ORDERS - 1):
        right = d + d @ tilt
        tilt = (right - tilt @ right) * weights
    return tilt + nan_beyond(_ORDERS, d.real + d.imag, across)


def _tolerance(name: str, given: float | None, a: Tensor) -> float:
    if given is None:
        return 2 * max(a.shape[-3], a.shape[-2]) * torch.finfo(a.dtype).eps
    check_range(name, given, 0, math.inf)
    return given
