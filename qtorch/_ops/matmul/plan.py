"""A layer's product, with every choice made once for calls of one signature."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat import direct_apply, in_forward_mode
from qtorch._core.dispatch import is_plain
from qtorch._core.table import Product
from qtorch._core.tf32 import matmul_switch_is_on
from qtorch._kernels.plans import Plans
from qtorch._ops.algorithm import Gradients, Layer, Needs
from qtorch._ops.bias import narrowed
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, is_transposed
from qtorch._ops.matmul.direct import direct_product
from qtorch._ops.matmul.eight import by_planes
from qtorch._ops.matmul.op import NO_GRADIENTS, MatrixProduct, choose
from qtorch._ops.real_form import plan_form

_apply = direct_apply(MatrixProduct)
_LARGE_BATCH = 2**14
_linear = torch.nn.functional.linear


def plan_product(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, algorithm: str, dtype: torch.dtype
) -> Layer:
    """``contract`` for matrices like these. Its result has ``dtype``, to which it casts ``a``."""
    casts, cast = a.dtype != dtype, a.to(dtype)
    chosen = choose(cast, b, algorithm)
    if not a.is_cpu and algorithm == "auto":
        _REHEARSED.find(a.new_empty(0, *a.shape[1:]), b, bias, product, dtype)
    if chosen.name == "eight" and not a.is_cpu:  # it casts as it spreads
        return partial(by_planes, product=product, dtype=dtype)
    chosen = _bound(chosen, cast, b, bias, product)
    method = product, algorithm, chosen, (is_transposed(cast), is_transposed(b))
    narrows, forward = b.dtype != dtype and not chosen.reads_wide_weights, chosen.forward

    def run(a: Tensor, b: Tensor, bias: Tensor | None) -> Tensor:
        if casts:
            a = a.to(dtype)
        if narrows:
            b, bias = narrowed(b, bias, dtype)
        if torch.is_grad_enabled() or in_forward_mode():
            return _apply(a, b, bias, method)
        return forward(a, b, bias, product, NO_GRADIENTS)[0]

    return run


def _bound(
    chosen: MatmulAlgorithm, a: Tensor, b: Tensor, bias: Tensor | None, product: Product
) -> MatmulAlgorithm:
    """The algorithm with its kernel's plan in hand, for those that small layers take."""
    if chosen.name == "direct" and (direct := direct_product.plan(a, b, bias, product)):
        return replace(chosen, forward=lambda a, b, bias, *_: (direct(a, b, bias, product), None))
    # A CPU's real products may go to oneDNN.
    if chosen.name != "expand_b" or a.is_cpu or not (form := plan_form(b, product, a.dtype)):
        return chosen
    (m, k, _), n, (expand, fold), dtype, wide = a.shape, len(b), form, a.dtype, a.dtype != b.dtype

    def forward(
        a: Tensor, b: Tensor, bias: Tensor | None, _: Product, needs: Needs
    ) -> tuple[Tensor, Tensor | None]:
        real = expand(b)
        if bias is not None:
            bias = (bias.to(dtype) if wide else bias).flatten()
        return _linear(a.flatten(1), real, bias).view(m, n, 4), real if needs[0] else None

    def gradients(g: Tensor, a: Tensor | None, _b: Any, real: Any, _: Product) -> Gradients | None:
        if not is_plain(g):
            return None
        rows = g.flatten(1)
        return (
            None if real is None else rows.mm(real).view(m, k, 4),
            None if a is None else fold(rows.t().mm(a.flatten(1))),
        )

    return replace(chosen, forward=forward, gradients=gradients, reads_wide_weights=True)


def _rehearse(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, dtype: torch.dtype
) -> None:
    """Compile and try what a GPU may launch for this weight, so that no later batch waits."""
    names = {choose(a.to(dtype), b, "auto", rows).name for rows in (1, _LARGE_BATCH)}
    # The planes' binaries depend on whether a width is a multiple of 8.
    outputs, row = 8 + len(b) % 8, a.new_zeros(1, *a.shape[1:])
    weight, bias = b.detach()[:outputs], None if bias is None else bias.detach()[:outputs]
    plan_form(weight, product, dtype)
    if "direct" in names:
        direct_product.plan(row.to(dtype), weight, bias, product)
    if "eight" in names:
        by_planes(row, weight, bias, product, dtype)


_REHEARSED = Plans[None](_rehearse, matmul_switch_is_on)
