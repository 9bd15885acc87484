"""A layer's convolution, with every choice made once for calls of one signature.

That by the real form is one Function. Recorded op by op, the views between quaternion and real maps
would be most of a small layer's time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._core.compat import direct_apply, in_forward_mode
from qtorch._core.dispatch import is_plain
from qtorch._ops.algorithm import Layer
from qtorch._ops.convolution.algorithm import Geometry
from qtorch._ops.convolution.expand_weight import EXPAND_WEIGHT, product_for
from qtorch._ops.convolution.op import bias_gradient, choose, convolve_by
from qtorch._ops.convolution.real import must_pad_apart, risks_weight_gradient
from qtorch._ops.feature_maps import Views, views_for
from qtorch._ops.real_form import plan_form

_convolution_backward = torch.ops.aten.convolution_backward.default


class _Plan(NamedTuple):
    expand: Callable[[Tensor], Tensor]
    fold: Callable[[Tensor], Tensor]
    views: Views
    geometry: Geometry
    #: Whether the maps have one spatial dimension, before which the geometry has a height of 1.
    flat: bool


def plan_convolution(
    input: Tensor, weight: Tensor, geometry: Geometry, algorithm: str, general: Layer
) -> Layer:
    """The layer for batches like this one. ``general`` serves where there is nothing to save."""
    if not input.numel() or must_pad_apart(input, geometry):
        return general
    flat = input.ndim == 4
    images, window = (t.detach().unsqueeze(2) if flat else t for t in (input, weight))
    chosen = choose(images, window, geometry, algorithm)
    if chosen.name != EXPAND_WEIGHT.name or risks_weight_gradient(input, geometry):
        return general if flat else partial(convolve_by, chosen, geometry)
    if (form := plan_form(window, product_for(geometry), input.dtype)) is None:
        return general
    views = views_for((len(images), 4 * images.shape[1], *images.shape[2:-1]), flat)
    plan = _Plan(*form, views, geometry, flat)

    def run(input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return (
            general(input, weight, bias) if in_forward_mode() else _apply(input, weight, bias, plan)
        )

    return run


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, input: Tensor, weight: Tensor, bias: Tensor | None, plan: _Plan
    ) -> Tensor:
        expand, _, views, geometry, flat = plan
        real = expand(weight.unsqueeze(2) if flat else weight)
        if bias is not None:
            bias = (bias if bias.dtype is real.dtype else bias.to(real.dtype)).flatten()
        output = torch.convolution(views.real(input), real, bias, *geometry)
        as_real, as_quaternion = views_for(output.shape, flat)
        ctx.save_for_backward(input, weight, real)
        ctx.plan = plan, as_real
        # Autograd forbids in-place ops on a view that a Function returns.
        return as_quaternion(output).detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        ((_, fold, views, geometry, flat), as_real), needs = ctx.plan, ctx.needs_input_grad[:3]
        input, weight, real = ctx.saved_tensors
        if torch.is_grad_enabled() or in_forward_mode() or not is_plain(g):
            operands = g, input, weight.to(input.dtype)
            upstream, images, window = (t.unsqueeze(2) if flat else t for t in operands)
            grads = EXPAND_WEIGHT.gradients(upstream, images, window, needs[:2], geometry) or ()
            squeezed = (t.squeeze(2) if flat and t is not None else t for t in grads)
            return *squeezed, bias_gradient(g) if needs[2] else None, None
        sizes = (4 * g.shape[1],) if needs[2] else None
        of_input, of_weight, of_bias = _convolution_backward(
            as_real(g), views.real(input), real, sizes, *geometry, needs
        )
        return (
            views.quaternion(of_input) if needs[0] else None,
            (fold(of_weight).squeeze(2) if flat else fold(of_weight)) if needs[1] else None,
            of_bias.view(-1, 4) if needs[2] else None,
            None,
        )


_apply = direct_apply(_Convolution)
