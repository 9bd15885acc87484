"""The gate. The sigmoid itself is torch's, as Numba would take it a lane at a time."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from collections.abc import Sequence

from torch import Tensor

from qtorch._kernels.cpu.equivariant.rows import BAND, count_bands, load_parts, store_parts
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import WIDTH, load, splat, sqrt, store


def activate(parts: Tensor, weight: Tensor, bias: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    positions, _, channels = parts.shape
    output, shares = parts.new_empty(parts.shape), parts.new_empty(positions, channels)
    operands = parts.contiguous(), weight.contiguous(), bias.contiguous(), channels, float(eps)
    _scores(positions, 4 * channels, shares, *operands)
    _scale(positions, 5 * channels, output, shares.sigmoid_(), *operands)
    return output, shares


def gradients(
    g: Tensor, statistics: Sequence[Tensor], parts: Tensor, weight: Tensor, bias: Tensor, eps: float
) -> tuple[Tensor, ...]:
    positions, _, channels = parts.shape
    bands = count_bands(positions)
    grad, sums = parts.new_empty(parts.shape), parts.new_empty(bands, 2, channels)
    operands = [tensor.contiguous() for tensor in (g, statistics[0], parts, weight, bias)]
    _gradients(bands, 9 * BAND * channels, grad, sums, *operands, positions, channels, float(eps))
    return grad, *sums.sum(0)


@inlined
def _read(parts, weight, bias, row, column, channels, eps):
    """The score, the vector part and its length."""
    count = channels - column
    w, x, y, z = load_parts(parts, 4 * row * channels + column, channels, count)
    length = sqrt(x * x + y * y + z * z + eps)
    return w + load(bias, column, count) + load(weight, column, count) * length, x, y, z, length


@Parallel
def _scores(begin, end, scores, parts, weight, bias, channels, eps):
    for row in range(begin, end):
        for column in range(0, channels, WIDTH):
            score = _read(parts, weight, bias, row, column, channels, eps)[0]
            store(scores, row * channels + column, score, channels - column)


@Parallel
def _scale(begin, end, output, shares, parts, weight, bias, channels, eps):
    for row in range(begin, end):
        for column in range(0, channels, WIDTH):
            score, x, y, z, _ = _read(parts, weight, bias, row, column, channels, eps)
            share = load(shares, row * channels + column, channels - column)
            scaled = score * share, x * share, y * share, z * share
            store_parts(output, 4 * row * channels + column, channels, scaled, channels - column)


@Parallel
def _gradients(begin, end, grad, sums, g, shares, parts, weight, bias, positions, channels, eps):
    for band in range(begin, end):
        for column in range(0, channels, WIDTH):
            count, of_weight, of_bias = channels - column, splat(g, 0), splat(g, 0)
            for row in range(band * BAND, min((band + 1) * BAND, positions)):
                at = 4 * row * channels + column
                share = load(shares, row * channels + column, count)
                score, x, y, z, length = _read(parts, weight, bias, row, column, channels, eps)
                gw, gx, gy, gz = load_parts(g, at, channels, count)
                of_score = ((gw * score + gx * x + gy * y + gz * z) * (1 - share) + gw) * share
                outward = of_score * load(weight, column, count) / length
                gx, gy = gx * share + x * outward, gy * share + y * outward
                store_parts(grad, at, channels, (of_score, gx, gy, gz * share + z * outward), count)
                of_weight, of_bias = of_weight + of_score * length, of_bias + of_score
            store(sums, 2 * band * channels + column, of_weight, count)
            store(sums, (2 * band + 1) * channels + column, of_bias, count)
