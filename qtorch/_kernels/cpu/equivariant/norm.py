"""The norm. Its passes take a position's four parts as one row, and torch does the small sums."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._kernels.cpu.equivariant.rows import BAND, count_bands
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH, load, splat, store


def normalize(parts: Tensor, gain: Tensor, shift: Tensor, eps: float) -> tuple[Tensor, ...]:
    parts = parts.contiguous()
    centre = parts.new_zeros(gain.shape)
    centre[0] = _means(parts, centre, parts, centre)[0, 0]
    squares = _pooled(_means(parts, centre, parts, centre)[1])
    output = _mapped(parts, centre, gain * (squares + eps).rsqrt(), shift)
    return output, centre[0], squares[0], squares[1]


def gradients(
    g: Tensor, statistics: Sequence[Tensor], parts: Tensor, gain: Tensor, shift: Tensor, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    (mean, variance, power), parts, g = statistics, parts.contiguous(), g.contiguous()
    zeros, centre, offset = parts.new_zeros(3, *gain.shape)
    centre[0] = mean
    inverse = torch.stack([variance, power, power, power]).add_(eps).rsqrt_()
    of_shift, along = _means(g, zeros, parts, centre)
    of_gain, scale = along * inverse, gain * inverse
    offset[0] = -of_shift[0] * scale[0]
    grad = _mapped(parts, centre, _pooled(of_gain * scale * -inverse), offset, g, scale)
    return grad, of_gain * len(parts), of_shift * len(parts)


def _pooled(values: Tensor) -> Tensor:
    """``(4, channels)``, in place, with the mean of the vector's three rows in each of them."""
    values[1:] = values[1:].mean(0)
    return values


def _means(a: Tensor, a_centre: Tensor, b: Tensor, b_centre: Tensor) -> Tensor:
    """``(2, 4, channels)``: the means over positions of a and of a b, after centring both."""
    bands, width = count_bands(len(a)), a_centre.numel()
    sums = a.new_empty(bands, 2, *a_centre.shape)
    _sum_bands(bands, 2 * BAND * width, sums, a, a_centre, b, b_centre, len(a), width)
    return sums.sum(0).div_(len(a))


def _mapped(
    parts: Tensor,
    centre: Tensor,
    slope: Tensor,
    offset: Tensor,
    g: Tensor | None = None,
    scale: Tensor | None = None,
) -> Tensor:
    """(parts − centre) · slope + offset, plus g · scale if those are given."""
    output, width = parts.new_empty(parts.shape), centre.numel()
    rows = [row if row is None else row.contiguous() for row in (centre, slope, offset, scale)]
    _map_rows(len(parts), width, output, parts, g, *rows, width)
    return output


@Parallel
def _sum_bands(begin, end, sums, a, a_centre, b, b_centre, positions, width):
    for band in range(begin, end):
        for column in range(0, width, WIDTH):
            count, total, products = width - column, splat(a, 0), splat(a, 0)
            from_a, from_b = load(a_centre, column, count), load(b_centre, column, count)
            for row in range(band * BAND, min((band + 1) * BAND, positions)):
                centred = load(a, row * width + column, count) - from_a
                total = total + centred
                products = products + centred * (load(b, row * width + column, count) - from_b)
            store(sums, 2 * band * width + column, total, count)
            store(sums, (2 * band + 1) * width + column, products, count)


@Parallel
def _map_rows(begin, end, output, parts, g, centre, slope, offset, scale, width):
    for row in range(begin, end):
        for column in range(0, width, WIDTH):
            at, count = row * width + column, width - column
            centred = load(parts, at, count) - load(centre, column, count)
            value = centred * load(slope, column, count) + load(offset, column, count)
            if g is not None:
                value = value + load(g, at, count) * load(scale, column, count)
            store(output, at, value, count)
