"""Batch normalisation by one variance for each quaternion."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from qtorch._core.dispatch import (
    ORDINARY_TYPES,
    in_forward_mode,
    is_traced,
    needs_plain_ops,
    tracks_derivatives,
)
from qtorch._core.numerics import widen, widen_dtype
from qtorch._kernels.gate import Operands, holds_its_values, kernel, triton
from qtorch._ops.channel_affine import channel_norm, map_centred, sample_operands, trial_operands
from qtorch._ops.feature_maps import as_rows, rows_like, to_components
from qtorch._ops.fused import Results
from qtorch._ops.samples import Call, constant, declare_sample, variable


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


def _shapes(n: int, *_: Any) -> Sequence[tuple[int, ...]]:
    return (n, 1), (n, 4), (n, 4), (n,)


#: From ``(input, weight, bias, eps)`` to the output, and the batch's mean and variance.
standardize = channel_norm(
    "standardize:batch_norm",
    "batch_norm_gradients",
    operands=3,
    plain=_by_torch,
    shapes=_shapes,
    schema="float eps",
)
#: From ``(input, weight, bias, mean, variance, eps)`` to the output alone.
standardize_by = channel_norm(
    "standardize:batch_norm_by",
    "batch_norm_gradients",
    operands=5,
    plain=_plain_by,
    shapes=_shapes,
    schema="Tensor mean, Tensor variance, float eps",
)


@kernel("track_statistics", cuda=triton("channels.running:track", mixes_dtypes=True))
def _track(
    kept_mean: Tensor,
    kept_variance: Tensor,
    mean: Tensor,
    variance: Tensor,
    count: int,
    momentum: float,
) -> Operands[Literal[True]]:
    """Move running statistics in place, towards ``count`` rows' mean and unbiased variance."""
    fit, kept = count > 1, (kept_mean, kept_variance)
    for old, new in zip(kept, (mean, variance), strict=True):
        fit = fit and old.shape == new.shape and old.is_contiguous()
        fit = fit and holds_its_values(old) and old.data_ptr() % 16 == 0
        fit = fit and widen_dtype(old.dtype) == new.dtype
    return Operands(mean.numel() // 4, fit, (kept_mean, mean, variance), kept)


def track(
    running: tuple[Tensor, Tensor], mean: Tensor, variance: Tensor, count: Any, momentum: Any
) -> None:
    """Move the running statistics towards the mean and the unbiased variance."""
    kept_mean, kept_variance = running
    if isinstance(momentum, Tensor):
        momentum = momentum.detach().to(mean.dtype)
    elif not (mean.is_cpu or tracks_derivatives(*running, mean, variance)):
        call = *running, mean, variance, count, momentum
        if (run := _track.plan(*call)) is not None:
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


def _trial(*call: Any) -> Iterator[Call]:
    yield *trial_operands(*call[:3])[1], 0.1


def _trial_by(*call: Any) -> Iterator[Call]:
    width, operands = trial_operands(*call[:3])
    variance = variable(width, like=call[4], then=torch.exp)
    yield *operands, variable(width, 4, like=call[3]), variance, 0.1


def _tracked(kept_mean: Tensor, kept_variance: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    running = kept_mean.clone(), kept_variance.clone()
    track(running, mean, variance, 3, 0.25)
    return torch.column_stack(running)


def _trial_of_tracking(*call: Any) -> Iterator[Call]:
    shapes = [(150, 4), (150,)] * 2
    yield [constant(*shape, like=like) for shape, like in zip(shapes, call[:4], strict=True)]


# Statistics are at least float32, whatever the layer's dtype.
_MEAN, _VARIANCE = variable(3, 4, then=widen), variable(3, then=lambda v: widen(v).exp())
_TRACKING = constant(3, 4), constant(3), constant(3, 4, then=widen), constant(3, then=widen)

standardize.declare_sample("batch norm", (*sample_operands(18, 1), 0.1), trial=_trial)
standardize_by.declare_sample(
    "batch norm by given statistics",
    (*sample_operands(3, 1), _MEAN, _VARIANCE, 0.1),
    trial=_trial_by,
)
declare_sample("running statistics", _tracked, [_track], [_TRACKING], _trial_of_tracking)
