"""Adding up what the passes found for each chunk."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import triton
import triton.language as tl

from qtorch._kernels.cuda.channels.passes import BLOCK, load_factors, load_quaternions, row_of_sums


@triton.jit
def _parts(sums, first, own, channel, size, sizes, MATRIX: tl.constexpr):
    """Some of the rows of ``size`` channels in one set's chunks, and how many values each holds."""
    rows, span, chunks, width, _, step = sizes
    lanes = tl.arange(0, BLOCK)
    chunk, member = (first + lanes) // size, (first + lanes) % size
    counts = tl.where((chunk < chunks) & (lanes < step), tl.minimum(span, rows - chunk * span), 0)
    return row_of_sums(sums, (own * chunks + chunk) * width + channel + member, MATRIX), counts


@triton.jit
def _zero(table, MATRIX: tl.constexpr):
    kind: tl.constexpr = table.dtype.element_ty
    return tl.zeros((4, 4), kind) if MATRIX else tl.full((), 0, kind)


@triton.jit
def merged_moments(sums, own, channel, sizes, MATRIX: tl.constexpr):
    """The mean of a group of channels, and their covariance or its trace."""
    rows, _, chunks, _, size, step = sizes
    total, spread = tl.zeros((4,), sums.dtype.element_ty), _zero(sums, MATRIX)
    for first in range(0, chunks * size, step):
        row, counts = _parts(sums, first, own, channel, size, sizes, MATRIX)
        total += tl.sum(load_quaternions(row, counts > 0) * counts[:, None], 0)
    mean = total / (rows * size)
    for first in range(0, chunks * size, step):
        row, counts = _parts(sums, first, own, channel, size, sizes, MATRIX)
        apart = load_quaternions(row, counts > 0) - mean[None, :]
        weighted, within = apart * counts[:, None], load_factors(row + 4, counts > 0, MATRIX)
        if MATRIX:
            spread += tl.sum(weighted[:, :, None] * apart[:, None, :] + within, 0)
        else:
            spread += tl.sum(tl.sum(weighted * apart, 1) + within, 0)
    return mean, spread / (rows * size)


@triton.jit
def merged_sums(sums, own, channel, sizes, MATRIX: tl.constexpr):
    """One channel's Σ g and Σ g (x − mean)."""
    total, along = tl.zeros((4,), sums.dtype.element_ty), _zero(sums, MATRIX)
    for first in range(0, sizes[2], sizes[5]):
        row, counts = _parts(sums, first, own, channel, 1, sizes, MATRIX)
        total += tl.sum(load_quaternions(row, counts > 0), 0)
        along += tl.sum(load_factors(row + 4, counts > 0, MATRIX), 0)
    return total, along
