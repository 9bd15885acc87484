"""Functions of a Hermitian matrix, with derivatives that never pass through its eigenvectors.

For A = V Λ Vᴴ and a change E in that basis, the formula of Daleckii and Krein is

    f(Λ + E)[i, j] = f(Λ)[i, j] + f[λᵢ, λⱼ] E[i, j] + Σₖ f[λᵢ, λₖ, λⱼ] E[i, k] E[k, j] + …

With E = Vᴴ (A − A.detach()) V, the later terms are zeros that carry the derivatives.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.compat import in_func_transform, is_exporting
from qtorch._core.dispatch import full_precision, in_forward_mode, is_recorded, tracks_derivatives
from qtorch._core.tf32 import upcast_if_tf32
from qtorch.linalg._divided_differences import Elementwise, divided_differences
from qtorch.linalg._eigh import eigh
from qtorch.linalg._forms import check_factorizable
from qtorch.linalg._gaps import DIFFERENCES, largest_of, rounding, tolerated_error
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._parts import hermitian_part, nan_above, scale_columns


def matrix_function(a: Tensor, f: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function to the eigenvalues of Hermitian matrices: f(A) = V diag(f(λ)) Vᴴ.

    ``torch.exp``, ``torch.log`` and ``torch.sqrt`` give the matrix's exponential, logarithm and
    square root. First and second derivatives are right at repeated eigenvalues too, unlike those of
    the same formula written with :func:`eigh`. They are NaN where f has none at an eigenvalue, as
    for the square root of a singular matrix, and so are those of higher order. An exported or
    traced graph has those of :func:`eigh`, which are NaN at repeated eigenvalues.

    Args:
        a: the matrices, in float32 or float64. Of any other than a Hermitian one, the Hermitian
            part (A + Aᴴ)/2 is taken.
        f: a real, elementwise function, written in torch ops. It is called on the eigenvalues
            ``(*, n)``, and for derivatives on points ``(n + 2, *, n)`` around them. Tensors that it
            captures must broadcast with ``(*, 1)``, and are differentiated too.

    Shape:
        - a and output: ``(*, n, n, 4)``

    Example:
        >>> from qtorch.linalg import eye, matrix_function
        >>> a = (4 * eye(2)).requires_grad_()
        >>> root = matrix_function(a, torch.sqrt)
        >>> root[..., 0].detach()
        tensor([[2., 0.],
                [0., 2.]])
        >>> torch.autograd.grad(root[..., 0].sum(), a)[0][..., 0]  # 1 / (2 √4)
        tensor([[0.2500, 0.2500],
                [0.2500, 0.2500]])
    """
    check_factorizable("a", a, square=True)
    if not callable(f):
        raise TypeError(f"f must be a function, such as torch.sqrt, got {type(f).__name__}")
    dtype = a.dtype

    def placed(x: Tensor) -> Tensor:
        return _checked(f(x.to(dtype, copy=True)), x).to(x.dtype)

    if a.shape[-2] == 0:
        return a.clone()
    with full_precision(a.device):
        return hermitian_part(_mapped(hermitian_part(upcast_if_tf32(a)), placed)).to(dtype)


def _mapped(a: Tensor, f: Elementwise) -> Tensor:
    transformed = in_func_transform() or in_forward_mode()
    # An exporter or a tracer cannot record the differentiation of f, so eigh's derivatives serve.
    stored = not transformed and (is_exporting() if is_compiling() else is_recorded())
    values, v = eigh(a if stored else a.detach())
    mapped = f(values)
    result = matmul(scale_columns(v, mapped), adjoint(v))
    if stored:
        tied = values.diff() <= rounding(a.dtype) * largest_of(values)
        return result + nan_above(0, a, tied.any(-1))
    if not (transformed or tracks_derivatives(a)):
        return result
    if is_compiling() and not transformed:  # a compiled Function's backward records no graph
        result = result + nan_above(1, a)
    tables = divided_differences(f, values, mapped)
    return result + (_expansion if transformed else _Expansion.apply)(a, *tables, values, v)


def _checked(y: Tensor, x: Tensor) -> Tensor:
    if not isinstance(y, Tensor) or y.is_complex():
        kind = y.dtype if isinstance(y, Tensor) else type(y).__name__
        raise TypeError(f"f must return a real tensor, got {kind}")
    if y.shape != x.shape:
        raise ValueError(
            f"f must act elementwise, and so return the shape {tuple(x.shape)}, "
            f"got {tuple(y.shape)}"
        )
    return y


def _expansion(a: Tensor, first: Tensor, second: Tensor, values: Tensor, v: Tensor) -> Tensor:
    """A matrix whose Hermitian part is the terms of first and second order in E."""
    has_first, has_second = (table.isfinite().all((-2, -1)) for table in (first, second))
    first = torch.where(has_first[..., None, None], first, 0)
    second = torch.where(has_second[..., None, None], second, 0)
    e = _in_basis(v, a - a.detach())
    linear = first.unsqueeze(-1) * e
    # f[λᵢ, λₖ, λⱼ] would take n³ numbers. It is (f[λₖ, λⱼ] − f[λᵢ, λₖ]) / (λⱼ − λᵢ), or for close
    # λᵢ and λⱼ the mean of f[λᵢ, λᵢ, λₖ] and f[λⱼ, λⱼ, λₖ]. Either way, the sum over k is the
    # Hermitian part of one product.
    gap = DIFFERENCES.of(values)
    close = _close_pairs(gap.abs(), first.detach(), second.detach())
    apart = matmul(linear, e) * (-2 / torch.where(close, 1, gap)).unsqueeze(-1)
    quadratic = torch.where(close.unsqueeze(-1), matmul(second.unsqueeze(-1) * e, e), apart)
    beyond = nan_above(0, a, ~has_first) + nan_above(1, a, ~has_second) + nan_above(2, a)
    return _in_basis(adjoint(v), linear + quadratic) + beyond


def _close_pairs(gap: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Where a quotient of first differences would be less accurate than a mean of second ones."""
    slope, bend = (t.abs().amax(-1, keepdim=True) for t in (first, second))
    slope = slope + slope.mT
    # At k = i, the mean's error is known.
    error = (second - (second.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) + second.mT) / 2).abs()
    short = gap * (bend + bend.mT) <= tolerated_error(gap.dtype) * slope
    return short & (gap * (error + error.mT) <= rounding(gap.dtype) * slope)


def _in_basis(v: Tensor, a: Tensor) -> Tensor:
    return matmul(adjoint(v), matmul(a, v))


class _Expansion(torch.autograd.Function):
    """:func:`_expansion`, which a backward pass multiplies out only as far as it needs."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, *rest: Tensor) -> Tensor:
        ctx.save_for_backward(a, *rest)
        return torch.zeros_like(a)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        saved = a, first, _, _, v = ctx.saved_tensors
        with full_precision(a.device):
            if not torch.is_grad_enabled():
                p = first.unsqueeze(-1) * _in_basis(v, g)
                return _in_basis(adjoint(v), p), None, None, None, None
            # Views, so that a captured tensor's gradient is not counted through a as well.
            inputs = [t.view_as(t) for t in saved]
            wanted = [t for t in inputs if t.requires_grad]
            grads = iter(torch.autograd.grad(_expansion(*inputs), wanted, g, create_graph=True))
        return tuple(next(grads) if t.requires_grad else None for t in inputs)
