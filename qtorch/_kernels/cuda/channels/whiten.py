"""Batch norm by each channel's covariance Σ = L Lᵀ. The gain is W K, with K = L⁻¹.

With Φ for the lower triangle at half its diagonal, dK = −Φ(K dΣ Kᵀ) K. A program takes one channel.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.channels.chunks import merged_moments, merged_sums
from qtorch._kernels.cuda.channels.passes import (
    Affine,
    Passes,
    by_channel,
    matrix_entries,
    parameter_dtype,
)
from qtorch._kernels.cuda.launch import launch
from qtorch._kernels.cuda.quaternions import root, widened

_Tensors = tuple[Tensor, ...]


def whiten(input: Tensor, weight: Tensor, bias: Tensor, *loading: float) -> _Tensors:
    passes = Passes(input, matrices=True)
    statistics = passes.new(passes.channels, 4), passes.new(passes.channels, 4, 4)
    return _whitened(passes, weight, bias, statistics, passes.moments(), loading), *statistics


def whiten_by(
    input: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, covariance: Tensor, *loading: float
) -> _Tensors:
    passes, statistics = Passes(input, matrices=True), (mean.contiguous(), covariance.contiguous())
    return (_whitened(passes, weight, bias, statistics, (None, None), loading),)


def whiten_gradients(g: Tensor, statistics: Sequence[Tensor], *others: Any) -> _Tensors:
    input, weight, bias, *loading = others
    return _gradients(g, input, weight, bias, statistics, loading, given=False)


def whiten_by_gradients(g: Tensor, _: Sequence[Tensor], *others: Any) -> _Tensors:
    input, weight, bias, mean, covariance, *loading = others
    return _gradients(g, input, weight, bias, (mean, covariance), loading, given=True)


def _whitened(
    passes: Passes,
    weight: Tensor,
    bias: Tensor,
    statistics: Sequence[Tensor],
    moments: Sequence[Tensor | None],
    loading: Sequence[float],
) -> Tensor:
    gain, weight = passes.new_factors(), by_channel(weight)
    arguments = *moments, gain, weight, weight.stride(0), passes.tiles.sizes, *map(float, loading)
    launch(_find_gain, passes.channels, *statistics, *arguments)
    return passes.mapped(statistics[0], Affine(gain, by_channel(bias)))


def _gradients(
    g: Tensor,
    input: Tensor,
    weight: Tensor,
    bias: Tensor,
    statistics: Sequence[Tensor],
    loading: Sequence[float],
    given: bool,
) -> _Tensors:
    passes, weight = Passes(input, matrices=True), by_channel(weight)
    (mean, covariance), width = map(Tensor.contiguous, statistics), passes.channels
    gain, slope, offset = passes.new_factors(), passes.new(width, 4, 4), passes.new(width, 4)
    dtype = parameter_dtype(weight, bias)
    of_parameters = [t.new_empty(t.shape, dtype=dtype) for t in (weight, bias)]
    tensors = covariance, *passes.sums(g, mean), gain, slope, offset, *of_parameters, weight
    others = weight.stride(0), passes.tiles.sizes, *map(float, loading)
    launch(_find_slope, width, *tensors, *others, GIVEN=given)
    grad = passes.mapped(mean, Affine(None, None, gain) if given else Affine(slope, offset, gain))
    return grad, *of_parameters, *((offset, slope) if given else ())


@triton.jit
def _times(a, b):
    return tl.sum(a[:, :, None] * b[None, :, :], 1)


@triton.jit
def _on_diagonal(matrix, floor, share):
    """The matrix, with ``floor`` and a share of its trace added to its diagonal."""
    diagonal = matrix_entries() % 5 == 0
    trace = tl.sum(tl.where(diagonal, matrix, 0.0))
    added = tl.full((), floor, matrix.dtype) + tl.full((), share, matrix.dtype) * trace
    return tl.where(diagonal, matrix + added, matrix)


@triton.jit
def _inverse_factor(matrix):
    """L⁻¹, by doing to the identity the row operations that reduce the matrix."""
    index = tl.arange(0, 4)
    rows, columns = index[:, None], index[None, :]
    inverse = (rows == columns).to(matrix.dtype)
    for j in tl.static_range(4):
        column = tl.sum(tl.where(columns == j, matrix, 0.0), 1)
        pivot = root(tl.sum(tl.where(index == j, column, 0.0)))
        below = tl.where(index > j, column / pivot, 0.0)
        row = tl.sum(tl.where(rows == j, inverse, 0.0), 0)[None, :] / pivot
        inverse = tl.where(rows == j, row, inverse - below[:, None] * row)
        matrix -= below[:, None] * below[None, :]
    return inverse


@triton.jit
def _find_gain(
    mean, covariances, means, squares, gains, weight, weight_step, sizes,
    eps: tl.float64, jitter: tl.float64,
):  # fmt: skip
    channel = tl.program_id(0).to(tl.int64)
    entries = 16 * channel + matrix_entries()
    if means is None:
        covariance = widened(tl.load(covariances + entries))
    else:
        centre, covariance = merged_moments(means, squares, 0 * channel, channel, 1, sizes, True)
        covariance = (covariance + tl.trans(covariance)) / 2
        tl.store(mean + 4 * channel + tl.arange(0, 4), centre)
        tl.store(covariances + entries, covariance)
    w = widened(tl.load(weight + channel * weight_step + matrix_entries()))
    tl.store(gains + entries, _times(w, _inverse_factor(_on_diagonal(covariance, eps, jitter))))


@triton.jit
def _find_slope(
    covariances, firsts, seconds, gains, slopes, offsets, of_weight, of_bias, weight, weight_step,
    sizes, eps: tl.float64, jitter: tl.float64, GIVEN: tl.constexpr,
):  # fmt: skip
    """If the statistics are ``GIVEN``, the offset and the slope are their gradients instead."""
    channel, index = tl.program_id(0).to(tl.int64), tl.arange(0, 4)
    entries = 16 * channel + matrix_entries()
    total, of_gain = merged_sums(firsts, seconds, 0 * channel, channel, sizes, True)
    k = _inverse_factor(_on_diagonal(widened(tl.load(covariances + entries)), eps, jitter))
    w = widened(tl.load(weight + channel * weight_step + matrix_entries()))
    gain, of_w = _times(w, k), _times(of_gain, tl.trans(k))
    lower = tl.where(index[:, None] >= index[None, :], _times(tl.trans(w), of_w), 0.0)
    symmetric = tl.where(index[:, None] == index[None, :], lower, lower + tl.trans(lower)) / 2
    of_covariance = _on_diagonal(-_times(tl.trans(k), _times(symmetric, k)), 0.0, jitter)
    of_mean = -tl.sum(gain * total[:, None], 0)
    if not GIVEN:
        of_mean, of_covariance = of_mean / sizes[0], 2 * of_covariance / sizes[0]
    tl.store(gains + entries, gain)
    tl.store(slopes + entries, of_covariance)
    tl.store(of_weight + entries, of_w)
    tl.store(offsets + 4 * channel + index, of_mean)
    tl.store(of_bias + 4 * channel + index, total)
