"""Batch and group norm, by one variance for each group of channels. A program takes one group."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.channels.chunks import merged_moments, merged_sums
from qtorch._kernels.cuda.channels.passes import Affine, Passes, by_channel, parameter_dtype
from qtorch._kernels.cuda.launch import launch
from qtorch._kernels.cuda.quaternions import root, widened

_Tensors = tuple[Tensor, ...]
_BLOCK = tl.constexpr(128)


def batch_norm(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> _Tensors:
    return _measured(Passes(input), weight, bias, (input.shape[1],), eps)


def group_norm(input: Tensor, weight: Tensor, bias: Tensor, groups: int, eps: float) -> _Tensors:
    return _measured(Passes(input, groups), weight, bias, (len(input), groups), eps)


def batch_norm_by(
    input: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, variance: Tensor, eps: float
) -> _Tensors:
    statistics = mean.contiguous(), variance.contiguous()
    return (_normalized(Passes(input), weight, bias, *statistics, (None, None), eps),)


def batch_norm_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *others: Any
) -> _Tensors:
    weight, bias, eps = others
    return _gradients(Passes(input), g, weight, bias, statistics, eps, given=False)


def group_norm_gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *others: Any
) -> _Tensors:
    weight, bias, groups, eps = others
    return _gradients(Passes(input, groups), g, weight, bias, statistics, eps, given=False)


def batch_norm_by_gradients(
    g: Tensor, _: Sequence[Tensor], input: Tensor, *others: Any
) -> _Tensors:
    weight, bias, *statistics, eps = others
    return _gradients(Passes(input), g, weight, bias, statistics, eps, given=True)


def _measured(
    passes: Passes, weight: Tensor, bias: Tensor, groups: tuple[int, ...], eps: float
) -> _Tensors:
    statistics = passes.new(*groups, 4), passes.new(*groups)
    return _normalized(passes, weight, bias, *statistics, passes.moments(), eps), *statistics


def _normalized(
    passes: Passes,
    weight: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    moments: Sequence[Tensor | None],
    eps: float,
) -> Tensor:
    """With ``moments``, the mean and the variance are written first."""
    gain, sizes = passes.new_factors(), (passes.size, passes.tiles.sizes)
    tensors = mean, variance, *moments, gain, weight
    launch(_find_gains, variance.numel(), *tensors, weight.stride(0), *sizes, float(eps))
    return passes.mapped(mean, Affine(gain, by_channel(bias)))


def _gradients(
    passes: Passes,
    g: Tensor,
    weight: Tensor,
    bias: Tensor,
    statistics: Sequence[Tensor],
    eps: float,
    given: bool,
) -> _Tensors:
    (mean, variance), sets, width = map(Tensor.contiguous, statistics), passes.sets, passes.channels
    gain, slope, offset = passes.new_factors(), passes.new_factors(), passes.new(sets, width, 4)
    of_parameters = passes.new(sets, 5 * width)
    tensors = variance, *passes.sums(g, mean), gain, slope, offset, of_parameters, weight
    sizes = weight.stride(0), passes.size, passes.tiles.sizes
    launch(_find_slopes, variance.numel(), *tensors, *sizes, float(eps), GIVEN=given)
    grad = passes.mapped(mean, Affine(None, None, gain) if given else Affine(slope, offset, gain))
    total = of_parameters[0] if sets == 1 else of_parameters.sum(0)
    of_bias, of_weight = total.to(parameter_dtype(weight, bias)).split([4 * width, width])
    of_statistics = (offset[0], slope.view(width)) if given else ()
    return grad, of_weight.view(width, 1), of_bias.view(width, 4), *of_statistics


@triton.jit
def _group(size, sizes):
    """This program's group among all sets', its set, and its first channel."""
    group, groups = tl.program_id(0), sizes[3] // size
    return group.to(tl.int64), group // groups, group % groups * size


@triton.jit
def _inverse_spread(variance, eps):
    return 1 / root(variance + tl.full((), eps, variance.dtype))


@triton.jit
def _find_gains(
    mean, variances, means, squares, gains, weight, weight_step, size, sizes, eps: tl.float64
):
    group, own, channel = _group(size, sizes)
    if means is None:
        variance = widened(tl.load(variances + group))
    else:
        centre, trace = merged_moments(means, squares, own, channel, size, sizes, False)
        variance = trace / 4
        tl.store(mean + 4 * group + tl.arange(0, 4), centre)
        tl.store(variances + group, variance)
    inverse = _inverse_spread(variance, eps)
    for first in range(0, size, _BLOCK):
        members = first + tl.arange(0, _BLOCK)
        w = widened(tl.load(weight + (channel + members) * weight_step, members < size, 0.0))
        tl.store(gains + group * size + members, w * inverse, members < size)


@triton.jit
def _find_slopes(
    variances, firsts, seconds, gains, slopes, offsets, of_parameters, weight, weight_step,
    size, sizes, eps: tl.float64, GIVEN: tl.constexpr,
):  # fmt: skip
    """If the statistics are ``GIVEN``, the offsets and the slopes are their gradients instead."""
    group, own, channel = _group(size, sizes)
    inverse, parts = _inverse_spread(widened(tl.load(variances + group)), eps), tl.arange(0, 4)
    line = of_parameters + own.to(tl.int64) * 5 * sizes[3]
    of_mean, of_variance = tl.zeros((4,), inverse.dtype), tl.full((), 0, inverse.dtype)
    for member in range(size):
        total, along = merged_sums(firsts, seconds, own, channel + member, sizes, False)
        gain = widened(tl.load(weight + (channel + member) * weight_step)) * inverse
        tl.store(line + 4 * (channel + member) + parts, total)
        tl.store(line + 4 * sizes[3] + channel + member, along * inverse)
        tl.store(gains + group * size + member, gain)
        of_mean -= gain * total
        of_variance -= gain * (along * inverse) * inverse / 2
    if not GIVEN:
        of_mean, of_variance = of_mean / (sizes[0] * size), of_variance / (sizes[0] * size) / 2
    for member in range(size):
        tl.store(offsets + 4 * (group * size + member) + parts, of_mean)
        tl.store(slopes + group * size + member, of_variance)
