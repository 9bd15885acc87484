"""Scaling centred values to unit power on torch's fused layer norm, with right higher derivatives.

torch's own are finite but wrong from the third on, and for any derivative of its forward mode.
"""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import in_forward_mode, needs_plain_ops, tracks_derivatives


def unit_power(values: Tensor, dimensions: int, eps: float) -> Tensor:
    """Divide by the root mean square over the last ``dimensions``."""
    return values * _inverse_rms(values, dimensions, eps)


def scale_centred(
    centred: Tensor, shape: tuple[int, ...], gain: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor:
    """gain · unit power + bias, for values of mean zero. ``shape`` is that of gain and bias."""
    if needs_plain_ops(centred) or in_forward_mode():
        output = unit_power(centred, len(shape), eps)
        output = output if gain is None else output * gain
        return output if bias is None else output + bias
    if not tracks_derivatives(*(t for t in (centred, gain, bias) if t is not None)):
        return torch.nn.functional.layer_norm(centred, shape, gain, bias, eps)
    return _FusedScaling.apply(centred, gain, bias, shape, eps)


def _inverse_rms(values: Tensor, dimensions: int, eps: float) -> Tensor:
    return (values.square().mean(tuple(range(-dimensions, 0)), keepdim=True) + eps).rsqrt()


class _FusedScaling(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        centred: Tensor,
        gain: Tensor | None,
        bias: Tensor | None,
        shape: tuple[int, ...],
        eps: float,
    ) -> Tensor:
        output, mean, inverse = torch.native_layer_norm(centred, shape, gain, bias, eps)
        ctx.save_for_backward(centred, mean, inverse, gain, bias)
        ctx.shape, ctx.eps = shape, eps
        return output

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        centred, mean, inverse, gain, bias = ctx.saved_tensors
        shape, needed = ctx.shape, list(ctx.needs_input_grad[:3])
        if not (torch.is_grad_enabled() or needs_plain_ops(g)):
            fused = torch.ops.aten.native_layer_norm_backward.default
            return *fused(g, centred, shape, mean, inverse, gain, bias, needed), None, None
        # The saved statistics are constants, but higher derivatives must see them move.
        inverse = _inverse_rms(centred, len(shape), ctx.eps)
        normalized, scaled = centred * inverse, g if gain is None else g * gain
        along = (scaled * normalized).mean(tuple(range(-len(shape), 0)), keepdim=True)
        return (
            (scaled - normalized * along) * inverse,
            (g * normalized).sum_to_size(shape) if needed[1] else None,
            g.sum_to_size(shape) if needed[2] else None,
            None,
            None,
        )
