"""Batch normalisation by one variance for each quaternion."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import (
    ORDINARY_TYPES,
    in_forward_mode,
    is_traced,
    needs_plain_ops,
    tracks_derivatives,
)
from qtorch._core.numerics import widen
from qtorch._kernels.catalog import channels
from qtorch._kernels.trust import Draw, trial
from qtorch._ops.channel_affine import map_centred, trial_operands, with_operator
from qtorch._ops.feature_maps import as_rows, rows_like, to_components
from qtorch._ops.fused import FusedOp, Results


def _gain(variance: Tensor, weight: Tensor, eps: float) -> Tensor:
    return weight * (variance + eps).rsqrt().unsqueeze(1)


def _plain_by(
    input: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, variance: Tensor, eps: float
) -> Results:
    return (map_centred(input, as_rows(input) - mean, _gain(variance, weight, eps), bias),)


def _by_torch(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Results:
    wide = widen(input)
    if type(input) in ORDINARY_TYPES and not (
        needs_plain_ops(input) or in_forward_mode() or not input.numel()
    ):
        output, *statistics = _BatchScaling.apply(wide, widen(weight), widen(bias), eps)
        return output.to(input.dtype), *statistics
    rows = as_rows(wide)
    mean = rows.mean(0)
    centred = rows - mean
    variance = centred.square().mean(0).mean(-1)
    return map_centred(input, centred, _gain(variance, weight, eps), bias), mean, variance


#: From ``(input, weight, bias, eps)`` to the output, and the batch's mean and variance.
standardize = with_operator(
    FusedOp(
        operands=3,
        plain=_by_torch,
        forward=channels.batch_norm,
        gradients=channels.batch_norm_gradients,
    ),
    "float eps",
)
#: From ``(input, weight, bias, mean, variance, eps)`` to the output alone.
standardize_by = with_operator(
    FusedOp(
        operands=5,
        plain=_plain_by,
        forward=channels.batch_norm_by,
        gradients=channels.batch_norm_by_gradients,
    ),
    "Tensor mean, Tensor variance, float eps",
)


def track(
    running: tuple[Tensor, Tensor], mean: Tensor, variance: Tensor, count: Any, momentum: Any
) -> None:
    """Move the running statistics towards the mean and the unbiased variance."""
    kept_mean, kept_variance = running
    if isinstance(momentum, Tensor):
        momentum = momentum.detach().to(mean.dtype)
    elif not (mean.is_cpu or tracks_derivatives(*running, mean, variance)):
        call = *running, mean, variance, count, momentum
        if (run := channels.track_statistics.plan(*call)) is not None:
            run(*call)
            return
    if (
        type(count) is int
        and kept_mean.dtype == kept_variance.dtype == mean.dtype
        and not (is_traced() or tracks_derivatives(*running, mean, variance))
    ):
        kept_mean.lerp_(mean, momentum)
        # Twice as fast as a product with a number, which torch first wraps in a tensor.
        kept_variance.lerp_(variance.add(variance, alpha=1 / (count - 1)), momentum)
        return
    with torch.no_grad():
        for kept, seen in zip(running, (mean, variance * count / (count - 1)), strict=True):
            kept.copy_(kept.to(mean.dtype).lerp(seen.detach(), momentum))


class _BatchScaling(torch.autograd.Function):
    """The training pass on torch's fused kernels. Like torch's layer, it saves only its input."""

    @staticmethod
    def forward(
        ctx: Any, input: Tensor, weight: Tensor, bias: Tensor, eps: float
    ) -> tuple[Tensor, ...]:
        flat = as_rows(input).flatten(1).contiguous()
        variances, mean = torch.var_mean(flat, 0, correction=0)
        mean, variance = mean.view(-1, 4), variances.view(-1, 4).mean(-1)
        statistics = mean.flatten(), to_components(variance[:, None]).flatten()
        gain = to_components(weight).flatten()
        output, *_ = torch.native_batch_norm(flat, gain, bias.flatten(), *statistics, False, 0, eps)
        ctx.save_for_backward(input, weight, *statistics)
        ctx.eps, mean = eps, mean.clone()
        ctx.mark_non_differentiable(mean, variance)
        # Once detached, the output is not a view, so in-place ops on it are cheap.
        return rows_like(input, output).detach(), mean, variance

    @staticmethod
    def backward(ctx: Any, g: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        input, weight, mean, variance = ctx.saved_tensors
        rows, g = as_rows(input), as_rows(g)
        if torch.is_grad_enabled() or needs_plain_ops(g):
            # The saved statistics are constants, but second derivatives must see them move.
            grad_rows, *others = _plain_gradients(g, rows, weight, ctx.eps)
            return rows_like(input, grad_rows), *others, None
        flat, g, count = rows.flatten(1).contiguous(), g.flatten(1).contiguous(), rows.shape[0]
        gain = to_components(weight).flatten()
        inverse = (variance + ctx.eps).rsqrt()
        # CUDA's kernel wants the saved statistics even in evaluation mode.
        direct, along, total = torch.ops.aten.native_batch_norm_backward(
            g, flat, gain, mean, variance, mean, inverse, False, ctx.eps, [True, True, True]
        )
        grad_weight = along.view(-1, 4).sum(-1, keepdim=True)
        slope = gain * inverse * inverse * to_components(grad_weight).flatten() / (-4 * count)
        direct.addcmul_(flat, slope).sub_(slope * mean + gain * inverse * total / count)
        return rows_like(input, direct), grad_weight, total.view(-1, 4), None


def _plain_gradients(g: Tensor, rows: Tensor, weight: Tensor, eps: float) -> tuple[Tensor, ...]:
    centred = rows - rows.mean(0)
    inverse = (centred.square().mean(0).mean(-1, keepdim=True) + eps).rsqrt()
    normalized = centred * to_components(inverse)
    grad_weight, grad_bias = (g * normalized).sum(0).sum(-1, keepdim=True), g.sum(0)
    along = normalized * to_components(grad_weight / (4 * len(rows)))
    grad_rows = (g - grad_bias / len(rows) - along) * to_components(weight * inverse)
    return grad_rows, grad_weight, grad_bias


@trial("batch norm")
def _trial(draw: Draw, *call: Any) -> Results:
    output, mean, variance = standardize(*trial_operands(draw, *call[:3]), 0.1)
    return output, mean.detach(), variance.detach()


@trial("batch norm by given statistics")
def _trial_by(draw: Draw, *call: Any) -> Results:
    operands = trial_operands(draw, *call[:3])
    width = len(operands[2])
    return standardize_by(*operands, draw(call[3], width, 4), draw(call[4], width).exp(), 0.1)


@trial("running statistics")
def _trial_of_tracking(draw: Draw, *call: Any) -> Results:
    shapes = [(150, 4), (150,)] * 2
    mean, variance, *seen = (draw.constant(t, *s) for t, s in zip(call[:4], shapes, strict=True))
    track((mean, variance), seen[0], seen[1], 3, 0.25)
    return mean, variance
