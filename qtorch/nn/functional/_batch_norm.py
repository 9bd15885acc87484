"""Batch normalisation, by one variance for each quaternion or by its 4×4 covariance."""

import math
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision, in_forward_mode, needs_plain_ops
from qtorch._core.numerics import widen
from qtorch.nn.functional._normalization import check_affine, check_statistic, to_components

# A singular covariance comes out indefinite by about this many roundings of its trace.
_JITTER = 32


def batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float | Tensor = 0.1,
    eps: float = 1e-5,
    *,
    whiten: bool = False,
) -> Tensor:
    """Normalise each channel of ``(batch, C, *spatial, 4)``. See :class:`qtorch.nn.QBatchNorm2d`.

    ``running_mean`` and ``bias`` are ``(C, 4)``. ``running_var`` is ``(C,)`` and ``weight`` is
    ``(C, 1)``; with ``whiten`` both are ``(C, 4, 4)``.
    """
    check_quaternion("input", input)
    if input.ndim < 3:
        raise ValueError(f"input must have shape (batch, channels, *, 4), got {tuple(input.shape)}")
    channels = input.shape[1]
    check_affine(input, None if whiten else weight, bias, channels)
    if whiten and weight is not None:
        check_statistic("weight", weight, input, channels, 4, 4)
    if running_mean is not None and running_var is not None:
        check_statistic("running_mean", running_mean, input, channels, 4)
        check_statistic("running_var", running_var, input, channels, *([4, 4] if whiten else []))
    elif not training:
        raise ValueError("running_mean and running_var are needed unless training=True")

    wide = widen(input)
    count = math.prod((input.shape[0], *input.shape[2:-1]))
    if training and count == 1:
        raise ValueError(
            f"training needs more than one value per channel, "
            f"got input of shape {tuple(input.shape)}"
        )
    running = None if running_mean is None or running_var is None else (running_mean, running_var)
    weight, bias = (None if t is None else t.to(wide.dtype) for t in (weight, bias))
    given = None
    if running is not None and not (training and count > 0):
        given = tuple(t.to(wide.dtype) for t in running)
    with full_precision(input.device):
        output, mean, variance = (_whiten if whiten else _scale)(wide, given, weight, bias, eps)
    if running is not None and given is None:
        with torch.no_grad():
            for kept, seen in zip(running, (mean, variance * count / (count - 1)), strict=True):
                kept.add_((momentum * (seen.detach() - kept)).to(kept.dtype))
    return output.to(input.dtype)


def _rows(input: Tensor) -> Tensor:
    """A feature map as ``(positions, channels, 4)``."""
    batch, channels, *spatial, _ = input.shape
    return input.movedim(1, -2).reshape(math.prod((batch, *spatial)), channels, 4)


def _like(input: Tensor, rows: Tensor) -> Tensor:
    """The inverse of :func:`_rows`."""
    return rows.view(input.shape[0], *input.shape[2:-1], input.shape[1], 4).movedim(-2, 1)


def _whiten(
    input: Tensor,
    given: tuple[Tensor, ...] | None,
    weight: Tensor | None,
    bias: Tensor | None,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    rows = _rows(input)
    mean = rows.mean(0) if given is None else given[0]
    centred = (rows - mean).transpose(0, 1)
    covariance = centred.mT @ centred / rows.shape[0] if given is None else given[1]
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]
    identity = BASIS.like(rows)
    # The _ex form does not wait for the device to report success.
    factor = torch.linalg.cholesky_ex(
        covariance + (eps + _JITTER * torch.finfo(rows.dtype).eps * trace) * identity
    ).L
    matrix = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    matrix = matrix if weight is None else weight @ matrix
    output = (centred @ matrix.mT).transpose(0, 1).contiguous()
    return _like(input, output if bias is None else output + bias), mean, covariance


def _scale(
    input: Tensor,
    given: tuple[Tensor, ...] | None,
    weight: Tensor | None,
    bias: Tensor | None,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    weight = input.new_ones(input.shape[1], 1) if weight is None else weight
    bias = input.new_zeros(input.shape[1], 4) if bias is None else bias
    plain = needs_plain_ops(input) or in_forward_mode() or input.is_meta or not input.numel()
    if given is None and not plain:
        return _BatchScaling.apply(input, weight, bias, eps)
    rows = _rows(input)
    mean = rows.mean(0) if given is None else given[0]
    centred = rows - mean
    variance = centred.square().mean(0).mean(-1) if given is None else given[1]
    gain = to_components(weight * (variance[:, None] + eps).rsqrt())
    return _like(input, torch.addcmul(bias, centred, gain)), mean, variance


class _BatchScaling(torch.autograd.Function):
    """The training pass on torch's fused kernels. Like torch's layer, it saves only its input."""

    @staticmethod
    def forward(
        ctx: Any, input: Tensor, weight: Tensor, bias: Tensor, eps: float
    ) -> tuple[Tensor, ...]:
        flat = _rows(input).flatten(1).contiguous()
        mean, variances = torch.batch_norm_update_stats(flat, None, None, 0.0)
        mean, variance = mean.view(-1, 4), variances.view(-1, 4).mean(-1)
        statistics = mean.flatten(), to_components(variance[:, None]).flatten()
        gain = to_components(weight).flatten()
        output, *_ = torch.native_batch_norm(flat, gain, bias.flatten(), *statistics, False, 0, eps)
        ctx.save_for_backward(input, weight, *statistics)
        ctx.eps, mean = eps, mean.clone()
        ctx.mark_non_differentiable(mean, variance)
        return _like(input, output).detach(), mean, variance  # no view, so in-place ops are cheap

    @staticmethod
    def backward(ctx: Any, g: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        input, weight, mean, variance = ctx.saved_tensors
        rows, g = _rows(input), _rows(g)
        if torch.is_grad_enabled() or needs_plain_ops(g):
            # The saved statistics are constants, but second derivatives must see them move.
            grad_rows, *others = _plain_gradients(g, rows, weight, ctx.eps)
            return _like(input, grad_rows), *others, None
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
        return _like(input, direct), grad_weight, total.view(-1, 4), None


def _plain_gradients(g: Tensor, rows: Tensor, weight: Tensor, eps: float) -> tuple[Tensor, ...]:
    centred = rows - rows.mean(0)
    inverse = (centred.square().mean(0).mean(-1, keepdim=True) + eps).rsqrt()
    normalized = centred * to_components(inverse)
    grad_weight, grad_bias = (g * normalized).sum(0).sum(-1, keepdim=True), g.sum(0)
    along = normalized * to_components(grad_weight / (4 * len(rows)))
    grad_rows = (g - grad_bias / len(rows) - along) * to_components(weight * inverse)
    return grad_rows, grad_weight, grad_bias
