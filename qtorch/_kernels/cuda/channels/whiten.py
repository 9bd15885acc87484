"""Batch norm by each channel's covariance Σ = L Lᵀ. The gain is W K, with K = L⁻¹.

With Φ for the lower triangle at half its diagonal, dK = −Φ(K dΣ Kᵀ) K. A program takes one channel.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.channels.chunks import merged_moments, merged_sums
from qtorch._kernels.cuda.channels.passes import Passes, matrix_entries, row_of_maps
from qtorch._kernels.cuda.quaternions import root, widened

_Run = Callable[..., Sequence[Tensor]]


def whiten(input: Tensor, weight: Tensor, bias: Tensor, *loading: float) -> _Run:
    shapes = (input.shape[1], 4), (input.shape[1], 4, 4)
    return Passes(input, matrices=True).forward(_find_gain, (weight, bias), shapes, 2)


def whiten_by(input: Tensor, *others: Any) -> _Run:
    return Passes(input, matrices=True).forward(_find_gain, others[:4], (), 2)


def gradients(g: Tensor, statistics: Any, input: Tensor, *others: Any) -> _Run:
    return Passes(input, matrices=True).backward(_find_slope, g, statistics, others[:-2], 2)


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
    weight, bias, means, covariances, sums, maps, eps: tl.float64, jitter: tl.float64, sizes
):
    """With ``sums``, the mean and the covariance are written, and else read."""
    channel, index = tl.program_id(0), tl.arange(0, 4)
    parts, entries = 4 * channel + index, 16 * channel + matrix_entries()
    if sums is None:
        mean, covariance = widened(tl.load(means + parts)), widened(tl.load(covariances + entries))
    else:
        mean, covariance = merged_moments(sums, 0, channel, sizes, True)
        covariance = (covariance + tl.trans(covariance)) / 2
        tl.store(means + parts, mean)
        tl.store(covariances + entries, covariance)
    k = _inverse_factor(_on_diagonal(covariance, eps, jitter))
    row = row_of_maps(maps, channel, True)
    tl.store(row[0] + index, mean)
    tl.store(row[1] + index, widened(tl.load(bias + parts)))
    tl.store(row[2] + matrix_entries(), _times(widened(tl.load(weight + entries)), k))


@triton.jit
def _find_slope(
    weight, means, covariances, sums, maps, of_weight, of_bias, of_means, of_covariances,
    eps: tl.float64, jitter: tl.float64, sizes,
):  # fmt: skip
    channel, index = tl.program_id(0), tl.arange(0, 4)
    parts, entries = 4 * channel + index, 16 * channel + matrix_entries()
    total, of_gain = merged_sums(sums, 0, channel, sizes, True)
    k = _inverse_factor(_on_diagonal(widened(tl.load(covariances + entries)), eps, jitter))
    w = widened(tl.load(weight + entries))
    gain, of_w = _times(w, k), _times(of_gain, tl.trans(k))
    lower = tl.where(index[:, None] >= index[None, :], _times(tl.trans(w), of_w), 0.0)
    symmetric = tl.where(index[:, None] == index[None, :], lower, lower + tl.trans(lower)) / 2
    of_covariance = _on_diagonal(-_times(tl.trans(k), _times(symmetric, k)), 0.0, jitter)
    of_mean, row = -tl.sum(gain * total[:, None], 0), row_of_maps(maps, channel, True)
    tl.store(of_weight + entries, of_w)
    tl.store(of_bias + parts, total)
    tl.store(row[3] + matrix_entries(), gain)
    if of_means is None:
        tl.store(row[0] + index, widened(tl.load(means + parts)))
        tl.store(row[1] + index, of_mean / sizes[0])
        tl.store(row[2] + matrix_entries(), 2 * of_covariance / sizes[0])
    else:
        tl.store(of_means + parts, of_mean)
        tl.store(of_covariances + entries, of_covariance)
