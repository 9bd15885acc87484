"""The quaternion matrix product and its derivatives."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_broadcast, check_matrix, check_option
from qtorch._core.dispatch import (
    autocast,
    in_forward_mode,
    needs_plain_ops,
    tracks_derivatives,
)
from qtorch._core.eight import PLANES
from qtorch._core.table import A_TIMES_B, Product
from qtorch._kernels import catalog
from qtorch.algebra._product import conj
from qtorch.linalg import _by_real_form as by_real_form
from qtorch.linalg._algorithms import ALGORITHMS, is_transposed
from qtorch.linalg._choice import choose

# A pinned algorithm keeps expanding the same matrix, whatever place that takes in the backward.
_FOR_GRADIENT_OF_A = {"expand_a": "expand_out", "expand_out": "expand_a"}
_FOR_GRADIENT_OF_B = {"expand_a": "expand_b", "expand_b": "expand_out", "expand_out": "expand_a"}


def adjoint(a: Tensor) -> Tensor:
    """The conjugate transpose Aᴴ: ``(..., m, n, 4)`` to ``(..., n, m, 4)``."""
    check_matrix("a", a)
    return conj(a).transpose(-3, -2)


def matmul(a: Tensor, b: Tensor, *, algorithm: str = "auto") -> Tensor:
    """The product (A B)[m, n] = Σₖ A[m, k] B[k, n]. Leading dimensions broadcast.

    Args:
        a: ``(..., m, k, 4)``.
        b: ``(..., k, n, 4)``.
        algorithm: ``"auto"`` chooses by shape. ``"eight"`` takes eight real matrix products;
            ``"expand_a"`` and ``"expand_b"`` take one, with that factor in its real form.

    >>> qtorch.linalg.matmul(torch.randn(2, 3, 4), torch.randn(7, 3, 5, 4)).shape
    torch.Size([7, 2, 5, 4])
    """
    check_matrix("a", a)
    check_matrix("b", b)
    check_option("algorithm", algorithm, ("auto", "eight", "expand_a", "expand_b"))
    if a.shape[-2] != b.shape[-3]:
        raise ValueError(
            f"b must have as many rows as a has columns, {a.shape[-2]}, got {b.shape[-3]}"
        )
    check_broadcast("a", a.shape[:-3], "b", b.shape[:-3])
    a, b = autocast(a), autocast(b)
    check_alike("b", b, "a", a)
    b = b.transpose(-3, -2)
    if b.ndim == 3 and a.ndim > 3:  # one large product beats a batch of small ones
        out = contract(a.flatten(0, -3), b, A_TIMES_B, algorithm)
        return out.view(*a.shape[:-2], b.shape[0], 4)
    return contract(*same_rank(a, b), A_TIMES_B, algorithm)


def same_rank(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Give both tensors the same number of dimensions, by leading ones."""
    while a.ndim != b.ndim:
        a, b = (a, b.unsqueeze(0)) if a.ndim > b.ndim else (a.unsqueeze(0), b)
    return a, b


def contract(a: Tensor, b: Tensor, product: Product, algorithm: str) -> Tensor:
    """out[..., m, n] = Σₖ product(a[..., m, k], b[..., n, k]), on checked operands of one rank."""
    if tracks_derivatives(a, b) and not needs_plain_ops(a, b):
        out: Tensor = _MatrixProduct.apply(a, b, product, algorithm)
        return out
    return ALGORITHMS[choose(a, b) if algorithm == "auto" else algorithm](a, b, product)


def _gradient(
    g: Tensor, other: Tensor, product: Product, algorithm: str, transposed: bool
) -> Tensor:
    """:func:`contract`, laid out like the operand whose gradient it is, so that no copy follows."""
    if transposed and algorithm == "auto":
        return contract(other, g, product.swapped(), algorithm).transpose(-3, -2)
    return contract(g, other, product, algorithm)


class _MatrixProduct(torch.autograd.Function):
    """Y = A B. From G = 4∇_Y* f, backward gives 4∇_A* f = G Bᴴ and 4∇_B* f = Aᴴ G.

    Each gradient is this same Function again, with the conjugates folded into its tables, so it
    differentiates to any order. A backward that builds no graph shares work between the two.
    """

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, product: Product, algorithm: str) -> Tensor:
        needs_a, needs_b, _, _ = ctx.needs_input_grad
        chosen = choose(a, b) if algorithm == "auto" else algorithm
        shares, real = a.ndim == 3, None
        if shares and chosen == "expand_b":
            out, real = by_real_form.product(a, b, product)
            real = real if needs_a else None
        elif shares and chosen == "expand_a":
            out, real = by_real_form.product(b, a, product.swapped())
            out, real = out.transpose(0, 1).contiguous(), real if needs_b else None
        else:
            out = ALGORITHMS[chosen](a, b, product)
        ctx.save_for_backward(a if needs_b else None, b if needs_a else None, real)
        if in_forward_mode():
            ctx.save_for_forward(a, b)
        ctx.options = product, algorithm, chosen if shares else None
        ctx.transposed = is_transposed(a), is_transposed(b)
        # Autograd forbids in-place ops, such as ReLU's, on a view that a Function returns.
        return out.detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        a, b, real = ctx.saved_tensors
        product, pinned, shared = ctx.options
        if not (torch.is_grad_enabled() or in_forward_mode()):
            if shared == "expand_b":
                return *by_real_form.gradients(g, a, real, product), None, None
            if shared == "expand_a":
                of_b, of_a = by_real_form.gradients(g.transpose(0, 1), b, real, product.swapped())
                return of_a, of_b, None, None
            if shared == "eight" and a is not None and b is not None:
                grads = catalog.eight_gradients(g, a, b, PLANES[product])
                if grads is not None:
                    return *grads, None, None
        g = g if is_transposed(g) else g.contiguous()
        grad_a = grad_b = None
        if b is not None:
            algorithm = _FOR_GRADIENT_OF_A.get(pinned, pinned)
            b_rows = b.transpose(-3, -2)
            grad_a = _gradient(g, b_rows, product.gradient_of_a(), algorithm, ctx.transposed[0])
        if a is not None:
            algorithm = _FOR_GRADIENT_OF_B.get(pinned, pinned)
            g, a = g.transpose(-3, -2), a.transpose(-3, -2)
            grad_b = _gradient(g, a, product.gradient_of_b(), algorithm, ctx.transposed[1])
        return grad_a, grad_b, None, None

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor, *_: None) -> Tensor:
        a, b = ctx.saved_tensors
        options = ctx.options[:2]
        return contract(da, b, *options) + contract(a, db, *options)
