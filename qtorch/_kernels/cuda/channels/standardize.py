"""Batch and group norm, by one variance for each group of channels. A program takes one group."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.channels.chunks import merged_moments, merged_sums
from qtorch._kernels.cuda.channels.passes import (
    BLOCK,
    Passes,
    load_quaternions,
    row_of_maps,
    store_quaternions,
)
from qtorch._kernels.cuda.quaternions import root, widened

_Run = Callable[..., Sequence[Tensor]]


def batch_norm(input: Tensor, weight: Tensor, bias: Tensor, eps: float) -> _Run:
    shapes = (input.shape[1], 4), (input.shape[1],)
    return Passes(input).forward(_find_gains, (weight, bias), shapes, 1)


def group_norm(input: Tensor, weight: Tensor, bias: Tensor, groups: int, eps: float) -> _Run:
    shapes = (len(input), groups, 4), (len(input), groups)
    return Passes(input, groups).forward(_find_gains, (weight, bias), shapes, 1)


def batch_norm_by(input: Tensor, *others: Any) -> _Run:
    return Passes(input).forward(_find_gains, others[:4], (), 1)


def batch_norm_gradients(g: Tensor, statistics: Any, input: Tensor, *others: Any) -> _Run:
    return Passes(input).backward(_find_slopes, g, statistics, others[:-1], 1)


def group_norm_gradients(g: Tensor, statistics: Any, input: Tensor, *others: Any) -> _Run:
    return Passes(input, others[2]).backward(_find_slopes, g, statistics, others[:2], 1)


@triton.jit
def _group(sizes):
    """This program's group among all sets', its set, and its first channel."""
    group, groups = tl.program_id(0), sizes[3] // sizes[4]
    return group, group // groups, group % groups * sizes[4]


@triton.jit
def _inverse_spread(variance, eps):
    return 1 / root(variance + tl.full((), eps, variance.dtype))


@triton.jit
def _find_gains(weight, bias, means, variances, sums, maps, eps: tl.float64, sizes):
    """With ``sums``, the mean and the variance are written, and else read."""
    group, own, channel = _group(sizes)
    size, step, parts = sizes[4], sizes[5], tl.arange(0, 4)
    if sums is None:
        mean = widened(tl.load(means + 4 * group + parts))
        variance = widened(tl.load(variances + group))
    else:
        mean, trace = merged_moments(sums, own, channel, sizes, False)
        variance = trace / 4
        tl.store(means + 4 * group + parts, mean)
        tl.store(variances + group, variance)
    inverse = _inverse_spread(variance, eps)
    for first in range(0, size, step):
        members = first + tl.arange(0, BLOCK)
        live = members < tl.minimum(first + step, size)
        row = row_of_maps(maps, group * size + members, False)
        store_quaternions(row[0], live, mean[None, :])
        store_quaternions(row[1], live, load_quaternions(bias + 4 * (channel + members), live))
        tl.store(row[2], widened(tl.load(weight + channel + members, live, 0.0)) * inverse, live)


@triton.jit
def _find_slopes(
    weight, means, variances, sums, maps, of_weight, of_bias, of_means, of_variances,
    eps: tl.float64, sizes,
):  # fmt: skip
    group, own, channel = _group(sizes)
    size, parts = sizes[4], tl.arange(0, 4)
    inverse = _inverse_spread(widened(tl.load(variances + group)), eps)
    of_mean, of_variance = tl.zeros((4,), inverse.dtype), tl.full((), 0, inverse.dtype)
    for member in range(size):
        total, along = merged_sums(sums, own, channel + member, sizes, False)
        gain, index = widened(tl.load(weight + channel + member)) * inverse, group * size + member
        tl.store(of_bias + 4 * index + parts, total)
        tl.store(of_weight + index, along * inverse)
        tl.store(row_of_maps(maps, index, False)[3], gain)
        of_mean -= gain * total
        of_variance -= gain * (along * inverse) * inverse / 2
    if of_means is None:
        mean, count = widened(tl.load(means + 4 * group + parts)), sizes[0] * size
        for member in range(size):
            row = row_of_maps(maps, group * size + member, False)
            tl.store(row[0] + parts, mean)
            tl.store(row[1] + parts, of_mean / count)
            tl.store(row[2], of_variance / count / 2)
    else:
        tl.store(of_means + 4 * group + parts, of_mean)
        tl.store(of_variances + group, of_variance)
