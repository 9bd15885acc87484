"""Adding up what the passes found for each chunk."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import triton
import triton.language as tl

from qtorch._kernels.cuda.channels.passes import matrix_entries

_BLOCK = tl.constexpr(128)


@triton.jit
def _parts(first, own, channel, size, sizes):
    """Some of the entries of ``size`` channels in one set's chunks, and how many rows each has."""
    rows, span, chunks, width = sizes
    index = first + tl.arange(0, _BLOCK)
    chunk = index // size
    at = (own.to(tl.int64) * chunks + chunk) * width + channel + index % size
    return at, tl.where(chunk < chunks, tl.minimum(span, rows - chunk * span), 0)


@triton.jit
def _firsts(table, at, counts):
    return tl.load(table + 4 * at[:, None] + tl.arange(0, 4)[None, :], counts[:, None] > 0, 0.0)


@triton.jit
def _sum_of_seconds(table, at, counts, MATRIX: tl.constexpr):
    if MATRIX:
        entries = 16 * at[:, None, None] + matrix_entries()[None, :, :]
        values = tl.load(table + entries, counts[:, None, None] > 0, 0.0)
    else:
        values = tl.load(table + at, counts > 0, 0.0)
    return tl.sum(values, 0)


@triton.jit
def _zero(table, MATRIX: tl.constexpr):
    kind: tl.constexpr = table.dtype.element_ty
    return tl.zeros((4, 4), kind) if MATRIX else tl.full((), 0, kind)


@triton.jit
def merged_moments(means, squares, own, channel, size, sizes, MATRIX: tl.constexpr):
    """The mean of ``size`` channels, and their covariance or its trace."""
    total, spread = tl.zeros((4,), means.dtype.element_ty), _zero(squares, MATRIX)
    for first in range(0, sizes[2] * size, _BLOCK):
        at, counts = _parts(first, own, channel, size, sizes)
        total += tl.sum(_firsts(means, at, counts) * counts[:, None], 0)
    mean = total / (sizes[0] * size)
    for first in range(0, sizes[2] * size, _BLOCK):
        at, counts = _parts(first, own, channel, size, sizes)
        apart = _firsts(means, at, counts) - mean[None, :]
        weighted = apart * counts[:, None]
        if MATRIX:
            spread += tl.sum(weighted[:, :, None] * apart[:, None, :], 0)
        else:
            spread += tl.sum(weighted * apart)
        spread += _sum_of_seconds(squares, at, counts, MATRIX)
    return mean, spread / (sizes[0] * size)


@triton.jit
def merged_sums(firsts, seconds, own, channel, sizes, MATRIX: tl.constexpr):
    """One channel's Σ g and Σ g (x − mean)."""
    total, along = tl.zeros((4,), firsts.dtype.element_ty), _zero(seconds, MATRIX)
    for first in range(0, sizes[2], _BLOCK):
        at, counts = _parts(first, own, channel, 1, sizes)
        total += tl.sum(_firsts(firsts, at, counts), 0)
        along += _sum_of_seconds(seconds, at, counts, MATRIX)
    return total, along
