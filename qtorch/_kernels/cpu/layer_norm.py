"""Layer and RMS norm, a row at a time, so that only the first look at a row leaves the cache.

The backward finds each row's statistics again, which costs about as much as storing them would.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Parallel, count_parts, part_range
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    first_lanes,
    load,
    load_reals,
    splat,
    sqrt,
    store,
    store_reals,
    sum_components,
    sum_quaternions,
    where,
)

# Long sums are made of short ones, to stay accurate: of this many numbers along a row, and of this
# many rows for the parameters' gradients.
_RUN, _ROWS = 2048, 256


def normalize(
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> tuple[Tensor]:
    x, width = input.contiguous(), math.prod(input.shape[-dimensions - 1 :])
    output = torch.empty_like(x)
    gain, bias = _contiguous(gain), _contiguous(bias)
    _normalize(x.numel() // width, width, output, x, gain, bias, width, float(eps), centre)
    return (output if centre or x is input else torch.empty_like(input).copy_(output),)


def gradients(
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    x, width = input.contiguous(), math.prod(input.shape[-dimensions - 1 :])
    gain, bias = _contiguous(gain), _contiguous(bias)
    rows, padded = x.numel() // width, -(-width // WIDTH) * WIDTH
    parts = count_parts(rows, 2 * width)
    parts *= -(-rows // (parts * _ROWS))
    grad, sums = torch.empty_like(x), None
    if gain is not None or bias is not None:
        sums = x.new_empty((parts, 2, padded), dtype=widen_dtype(x.dtype))
    sizes = parts, rows, width, padded
    size = 2 * x.numel() // parts
    _gradients(parts, size, grad, sums, g.contiguous(), x, gain, *sizes, float(eps), centre)
    gain_grad = None if gain is None else torch.empty_like(gain)
    bias_grad = None if bias is None else torch.empty_like(bias)
    if sums is not None:
        _add_parts(
            padded // WIDTH, 2 * WIDTH * parts, gain_grad, bias_grad, sums, parts, width, padded
        )
    return grad, gain_grad, bias_grad


def _contiguous(parameter: Tensor | None) -> Tensor | None:
    return None if parameter is None else parameter.contiguous()


@inlined
def _times_gain(value, gain, column, left):
    if gain is None:
        return value
    return value * load_reals(gain, column >> 2, left >> 2)


@inlined
def _rough_mean(x, start, width, centre):
    total = splat(x, 0)
    for run in range(0, width if centre else 0, _RUN):
        part = splat(x, 0)
        for column in range(run, min(run + _RUN, width), WIDTH):
            part += load(x, start + column, width - column)
        total += part
    return sum_quaternions(total) * (4 / width)


@inlined
def _statistics(x, g, gain, start, width, eps, centre):
    """The mean in two terms, 1 / deviation, and the means of gain · g and of it times x − mean.

    The second term is the rounding error of the first, which matters where the mean is large.
    """
    zero, mean = splat(x, 0), _rough_mean(x, start, width, centre)
    error = power = drift = along = zero
    for run in range(0, width, _RUN):
        errors = powers = drifts = alongs = zero
        for column in range(run, min(run + _RUN, width), WIDTH):
            left = width - column
            centred = load(x, start + column, left) - mean
            if left < WIDTH:
                centred = first_lanes(centred, left)
            errors += centred
            powers += centred * centred
            if g is not None:
                scaled = _times_gain(load(g, start + column, left), gain, column, left)
                drifts += scaled
                alongs += scaled * centred
        error, power, drift, along = error + errors, power + powers, drift + drifts, along + alongs
    power, along = sum_quaternions(power) * (1 / width), sum_quaternions(along) * (1 / width)
    if centre:
        error, drift = sum_quaternions(error) * (4 / width), sum_quaternions(drift) * (4 / width)
        power, along = power - 0.25 * error * error, along - 0.25 * error * drift
    else:
        error = drift = zero
    variance = sum_components(power)
    return (
        mean,
        error,
        1 / sqrt(where(variance < 0, 0, variance) + eps),
        drift,
        sum_components(along),
    )


@Parallel
def _normalize(begin, end, output, x, gain, bias, width, eps, centre):
    for start in range(begin * width, end * width, width):
        mean, error, inverse, _, _ = _statistics(x, None, gain, start, width, eps, centre)
        for column in range(0, width, WIDTH):
            left = width - column
            value = (load(x, start + column, left) - mean - error) * inverse
            value = _times_gain(value, gain, column, left)
            if bias is not None:
                value += load(bias, column, left)
            store(output, start + column, value, left)


@Parallel
def _gradients(begin, end, grad, sums, g, x, gain, parts, rows, width, padded, eps, centre):
    for part in range(begin, end):
        of_gain, of_bias = 2 * part * padded, (2 * part + 1) * padded
        if sums is not None:
            for column in range(0, 2 * padded, WIDTH):
                store(sums, of_gain + column, splat(sums, 0), WIDTH)
        first, stop = part_range(part, parts, rows)
        for start in range(first * width, stop * width, width):
            mean, error, inverse, drift, along = _statistics(x, g, gain, start, width, eps, centre)
            along *= inverse
            for column in range(0, width, WIDTH):
                left = width - column
                unit = (load(x, start + column, left) - mean - error) * inverse
                upstream = load(g, start + column, left)
                scaled = _times_gain(upstream, gain, column, left)
                store(grad, start + column, (scaled - drift - unit * along) * inverse, left)
                if sums is not None:
                    _accumulate(sums, of_gain + column, upstream * unit)
                    _accumulate(sums, of_bias + column, upstream)


@inlined
def _accumulate(sums, offset, value):
    store(sums, offset, load(sums, offset, WIDTH) + value, WIDTH)


@Parallel
def _add_parts(begin, end, gain_grad, bias_grad, sums, parts, width, padded):
    for column in range(begin * WIDTH, end * WIDTH, WIDTH):
        of_gain = of_bias = splat(sums, 0)
        for part in range(parts):
            of_gain += load(sums, 2 * part * padded + column, WIDTH)
            of_bias += load(sums, (2 * part + 1) * padded + column, WIDTH)
        if gain_grad is not None:
            store_reals(gain_grad, column >> 2, sum_components(of_gain), (width - column) >> 2)
        if bias_grad is not None:
            store(bias_grad, column, of_bias, width - column)
