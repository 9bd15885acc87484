"""Layer and RMS norm: by a kernel of ours, or else by torch's fused ones.

The higher derivatives of torch's layer norm are replaced here. Its own are finite but wrong from
the third on, and so is any derivative of its forward mode.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import (
    in_forward_mode,
    is_intercepted,
    needs_plain_ops,
    tracks_derivatives,
)
from qtorch._core.numerics import widen
from qtorch._kernels.catalog import layer_norm as kernels
from qtorch._kernels.tiles import trial_row_sizes
from qtorch._kernels.trust import Draw, trial
from qtorch._ops.feature_maps import to_components
from qtorch._ops.fused import FusedOp, Results, fused_operator


def _by_torch(
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> Results:
    values, dims = widen(input), tuple(range(-dimensions - 1, -1))
    gain, bias = (t if t is None else t.to(values.dtype) for t in (gain, bias))
    if centre:
        values = values - values.mean(dims, keepdim=True)
    shape = tuple(values.shape[-dimensions - 1 :])
    fuses = not (needs_plain_ops(values) or in_forward_mode())
    if fuses and centre:
        output = _scale_centred(values, shape, gain, bias, eps)
    elif fuses and bias is None and values.is_contiguous() and not is_intercepted():
        # rms_norm keeps no other layout, and writes in place to results that a mode may keep.
        output = torch.rms_norm(values, shape, gain if gain is None else to_components(gain), eps)
    else:
        output = values * _inverse_rms(values, dimensions + 1, eps)
        output = output if gain is None else output * to_components(gain)
        output = output if bias is None else output + bias
    return (output.to(input.dtype),)


def _scale_centred(
    centred: Tensor, shape: tuple[int, ...], gain: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor:
    """Scale by torch's layer norm, which equals ours once the quaternion mean is zero."""
    gain = None if gain is None else gain.expand(shape)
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


_EAGER = FusedOp(
    operands=3, plain=_by_torch, forward=kernels.layer_norm, gradients=kernels.layer_norm_gradients
)
_SCHEMA = "Tensor input, Tensor? gain, Tensor? bias, int dimensions, float eps, bool centre"

#: From ``(input, gain, bias, dimensions, eps, centre)`` to the output alone.
layer_norm = replace(
    _EAGER, operator=fused_operator(_EAGER, "layer_norm", _SCHEMA), fewest_compiled=2**9
)


@trial("layer and RMS norm")
def _trial(
    draw: Draw, input: Tensor, gain: Any, bias: Any, dimensions: int, _: float, centre: bool
) -> Results:
    rows, width = trial_row_sizes(input.shape[-dimensions - 1 : -1].numel())
    operands = draw(input, rows, width, 4), draw(gain, width, 1), draw(bias, width, 4)
    return layer_norm(*operands, 1, 0.1, centre)
