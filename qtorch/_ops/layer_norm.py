"""Layer and RMS norm: by a kernel of ours, or else by torch's fused ones.

The higher derivatives of torch's layer norm are replaced here. Its own are finite but wrong from
the third on, and so is any derivative of its forward mode.
"""

from collections.abc import Iterator, Sequence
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
from qtorch._kernels.gate import Operands, kernel, numba, triton
from qtorch._kernels.tiles import trial_row_sizes
from qtorch._ops.feature_maps import to_components
from qtorch._ops.fused import FusedOp, Results
from qtorch._ops.samples import Call, variable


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


@kernel(
    "layer_norm",
    cpu=numba("layer_norm:normalize", mixes_dtypes=True),
    cuda=triton("layer_norm:normalize", mixes_dtypes=True),
)
def _forward(
    input: Tensor, gain: Tensor | None, bias: Tensor | None, dimensions: int, *_: Any
) -> Operands[tuple[Tensor]]:
    """Scale to unit power over the last ``dimensions`` before the 4, after centring if asked.

    The gain is real, with a trailing 1. Without centring, the result keeps the input's layout.
    """
    fit, reads = _check(input, gain, bias, dimensions)
    return Operands(input.numel() // 4, fit, reads)


@kernel(
    "layer_norm_gradients",
    cpu=numba("layer_norm:gradients", mixes_dtypes=True),
    cuda=triton("layer_norm:gradients", mixes_dtypes=True),
)
def _gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *others: Any
) -> Operands[tuple[Tensor, Tensor | None, Tensor | None]]:
    fit, reads = _check(input, *others[:3])
    fit = fit and g.shape == input.shape and g.dtype == input.dtype
    return Operands(input.numel() // 4, fit, (*reads, g))


def _check(
    input: Tensor, gain: Tensor | None, bias: Tensor | None, dimensions: int
) -> tuple[bool, list[Tensor]]:
    """Whether the operands fit one another, and those that are given."""
    shape, double, given = tuple(input.shape), input.dtype is torch.float64, [input]
    fit = 0 < dimensions < len(shape) and shape[-1] == 4
    if gain is not None:
        fit = fit and gain.shape == (*shape[-dimensions - 1 : -1], 1)
        fit = fit and (gain.dtype is torch.float64) == double
        given.append(gain)
    if bias is not None:
        fit = fit and bias.shape == shape[-dimensions - 1 :]
        fit = fit and (bias.dtype is torch.float64) == double
        given.append(bias)
    return fit, given


#: From ``(input, gain, bias, dimensions, eps, centre)`` to the output alone.
layer_norm = FusedOp(
    operands=3,
    plain=_by_torch,
    forward=_forward,
    gradients=_gradients,
    schema="Tensor input, Tensor? gain, Tensor? bias, int dimensions, float eps, bool centre",
    fewest_compiled=2**9,
)


def _trial(
    input: Tensor, gain: Any, bias: Any, dimensions: int, _: float, centre: bool
) -> Iterator[Call]:
    rows, width = trial_row_sizes(input.shape[-dimensions - 1 : -1].numel())
    affine = variable(width, 1, like=gain), variable(width, 4, like=bias)
    yield variable(rows, width, 4, like=input), *affine, 1, 0.1, centre


layer_norm.declare_sample(
    "layer and RMS norm",
    *(
        (variable(3, width, 4), variable(width, 1), variable(width, 4), 1, 0.1, True)
        for width in (200, 2048, 8192)  # a tile holds several rows, one, or part of one
    ),
    (variable(3, 200, 4), variable(200, 1), None, 1, 0.1, False),
    trial=_trial,
)
