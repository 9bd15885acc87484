"""A factor of a product as the real matrix that acts on the other factor."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.dispatch import tracks_derivatives
from qtorch._core.kernels import as_array, takes_kernels
from qtorch._core.table import PRODUCTS, Product

_BLOCKS = {p: Constant(p.table().transpose(1, 2, 0).reshape(4, 16)) for p in PRODUCTS}
_BY_ROWS = {p: p.table().transpose(2, 1, 0).copy() for p in PRODUCTS}


def real_form(b: Tensor, product: Product) -> Tensor:
    """``(..., n, k, 4)`` to ``(..., 4n, 4k)``: each entry as the matrix of a ↦ product(a, b)."""
    *batch, n, k, _ = b.shape
    if batch or not takes_kernels(b, recorded=True):
        blocks = b.reshape(-1, 4).mm(_BLOCKS[product].like(b)).view(*batch, n, k, 4, 4)
        return blocks.transpose(-3, -2).reshape(*batch, 4 * n, 4 * k)
    return _RealForm.apply(b, product) if tracks_derivatives(b) else _expand(b, product)


def folded(real: Tensor, product: Product) -> Tensor:
    """The adjoint of :func:`real_form` on one matrix: ``b``'s gradient from its form's."""
    n, k = real.shape[0] // 4, real.shape[1] // 4
    if not takes_kernels(real, per_quaternion=16):
        blocks = real.reshape(n, 4, k, 4).transpose(1, 2).reshape(-1, 16)
        return blocks.mm(_BLOCKS[product].like(real).t()).view(n, k, 4)
    from qtorch._core.compiled import fold

    out = real.new_empty(n, k, 4)
    fold(as_array(real, n, 4, -1), _BY_ROWS[product], as_array(out, n, -1))
    return out


def _expand(b: Tensor, product: Product) -> Tensor:
    from qtorch._core.compiled import expand

    n, k, _ = b.shape
    out = b.new_empty(4 * n, 4 * k)
    expand(as_array(b, n, -1), _BY_ROWS[product], as_array(out, n, 4, -1))
    return out


class _RealForm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, b: Tensor, product: Product) -> Tensor:
        ctx.product = product
        return _expand(b, product)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        return folded(g, ctx.product), None

    @staticmethod
    def jvp(ctx: Any, db: Tensor, _: None) -> Tensor:
        return real_form(db, ctx.product)
