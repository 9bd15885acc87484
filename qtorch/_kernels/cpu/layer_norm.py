"""Layer and RMS norm, a row at a time, so that only the first look at a row leaves the cache.

The backward finds each row's statistics again, which costs about as much as storing them would.
They end in a chain of dependent operations, so they are computed a row ahead, to hide its latency.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.quaternions import add
from qtorch._kernels.cpu.threads import Parallel, count_parts, part_range
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    first_lane,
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
    x, gain, bias, rows, width = _as_rows(input, gain, bias, dimensions)
    output = torch.empty_like(x)
    _normalize(rows, width, output, x, gain, bias, width, float(eps), centre)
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
    x, gain, bias, rows, width = _as_rows(input, gain, bias, dimensions)
    parts, padded = count_parts(rows, 2 * width), -(-width // WIDTH) * WIDTH
    parts *= -(-rows // (parts * _ROWS))
    grad, sums = torch.empty_like(x), None
    gain_grad = None if gain is None else torch.empty_like(gain)
    bias_grad = None if bias is None else torch.empty_like(bias)
    if gain is not None or bias is not None:
        # For each part and each vector of a row, one vector for the gain and one for the bias.
        sums = x.new_empty(parts * padded * 2, dtype=widen_dtype(x.dtype))
    size, settings = 2 * rows * width // parts, (parts, rows, width, padded, float(eps), centre)
    _gradients(parts, size, grad, sums, g.contiguous(), x, gain, *settings)
    if sums is not None:
        _add_parts(
            padded // WIDTH, 2 * WIDTH * parts, gain_grad, bias_grad, sums, parts, width, padded
        )
    return grad, gain_grad, bias_grad


def _as_rows(
    input: Tensor, gain: Tensor | None, bias: Tensor | None, dimensions: int
) -> tuple[Tensor, Tensor | None, Tensor | None, int, int]:
    """The operands made contiguous, the number of rows, and the numbers in each."""
    width = math.prod(tuple(input.shape)[-dimensions - 1 :])
    gain = None if gain is None else gain.contiguous()
    bias = None if bias is None else bias.contiguous()
    return input.contiguous(), gain, bias, input.numel() // width, width


@inlined
def _times_gain(value, gain, column, left):
    if gain is None:
        return value
    return value * load_reals(gain, column >> 2, left >> 2)


@inlined
def _terms(x, g, gain, pivot, start, column, count):
    offset = first_lanes(load(x, start + column, count) - pivot, count)
    scaled = splat(x, 0)
    if g is not None:
        scaled = _times_gain(load(g, start + column, count), gain, column, count)
    return offset, offset * offset, scaled, scaled * offset


@inlined
def _sum_terms(x, g, gain, pivot, start, width):
    zero, whole = splat(x, 0), width - width % WIDTH
    totals = zeros = zero, zero, zero, zero
    if whole < width:
        totals = _terms(x, g, gain, pivot, start, whole, width - whole)
    run = 0
    while run < whole:
        part = zeros
        for column in range(run, min(run + _RUN, whole), WIDTH):
            part = add(part, _terms(x, g, gain, pivot, start, column, WIDTH))
        totals, run = add(totals, part), run + _RUN
    return totals


@inlined
def _average(total, width):
    return sum_components(sum_quaternions(total)) * (1 / width)


@inlined
def _statistics(x, g, gain, start, width, eps, centre):
    """The mean, as a pivot and a remainder, 1 / deviation, and two means for the gradient.

    The last two are the means of gain · g, and of its product with the normalized row. Sums are
    taken about the pivot, which starts at zero. If cancellation then costs the variance more than
    one bit, the pivot moves to the mean and the sums are taken again.
    """
    pivot = remainder = drift = splat(x, 0)
    is_centred = not centre
    while True:
        offsets, squares, scaled, products = _sum_terms(x, g, gain, pivot, start, width)
        if centre:
            remainder = sum_quaternions(offsets) * (4 / width)
            drift = sum_quaternions(scaled) * (4 / width)
            squares, products = squares - remainder * offsets, products - remainder * scaled
        variance = _average(squares, width)
        subtracted = first_lane(sum_components(remainder * remainder)) / 4
        if is_centred or subtracted <= first_lane(variance) < math.inf:
            break
        pivot, is_centred = remainder, True
    inverse = 1 / sqrt(where(variance < 0, 0, variance) + eps)
    return pivot, remainder, inverse, drift, _average(products, width) * inverse


@inlined
def _unit(x, at, count, statistics):
    pivot, remainder, inverse, _, _ = statistics
    return (load(x, at, count) - pivot - remainder) * inverse


@inlined
def _write_output(output, x, gain, bias, statistics, start, column, count):
    value = _times_gain(_unit(x, start + column, count, statistics), gain, column, count)
    if bias is not None:
        value += load(bias, column, count)
    store(output, start + column, value, count)


@Parallel
def _normalize(begin, end, output, x, gain, bias, width, eps, centre):
    zero, whole = splat(x, 0), width - width % WIDTH
    following = zero, zero, zero, zero, zero
    for row in range(begin - 1, end):
        current, start = following, row * width
        if row + 1 < end:
            following = _statistics(x, None, gain, start + width, width, eps, centre)
        if row >= begin:
            for column in range(0, whole, WIDTH):
                _write_output(output, x, gain, bias, current, start, column, WIDTH)
            if whole < width:
                _write_output(output, x, gain, bias, current, start, whole, width - whole)


@inlined
def _write_gradients(grad, sums, g, x, gain, statistics, part, start, column, count):
    _, _, inverse, drift, along = statistics
    unit, upstream = _unit(x, start + column, count, statistics), load(g, start + column, count)
    scaled = _times_gain(upstream, gain, column, count)
    store(grad, start + column, (scaled - drift - unit * along) * inverse, count)
    if sums is not None:
        _accumulate(sums, part + 2 * column, upstream * unit)
        _accumulate(sums, part + 2 * column + WIDTH, upstream)


@Parallel
def _gradients(begin, end, grad, sums, g, x, gain, parts, rows, width, padded, eps, centre):
    zero, whole = splat(x, 0), width - width % WIDTH
    following = zero, zero, zero, zero, zero
    for part in range(begin, end):
        at, (first, stop) = 2 * part * padded, part_range(part, parts, rows)
        if sums is not None:
            for column in range(0, 2 * padded, WIDTH):
                store(sums, at + column, zero, WIDTH)
        for row in range(first - 1, stop):
            current, start = following, row * width
            if row + 1 < stop:
                following = _statistics(x, g, gain, start + width, width, eps, centre)
            if row >= first:
                for column in range(0, whole, WIDTH):
                    _write_gradients(grad, sums, g, x, gain, current, at, start, column, WIDTH)
                if whole < width:
                    left = width - whole
                    _write_gradients(grad, sums, g, x, gain, current, at, start, whole, left)


@inlined
def _accumulate(sums, offset, value):
    store(sums, offset, load(sums, offset, WIDTH) + value, WIDTH)


@Parallel
def _add_parts(begin, end, gain_grad, bias_grad, sums, parts, width, padded):
    for column in range(begin * WIDTH, end * WIDTH, WIDTH):
        of_gain = of_bias = splat(sums, 0)
        for part in range(parts):
            of_gain += load(sums, 2 * (part * padded + column), WIDTH)
            of_bias += load(sums, 2 * (part * padded + column) + WIDTH, WIDTH)
        if gain_grad is not None:
            store_reals(gain_grad, column >> 2, sum_components(of_gain), (width - column) >> 2)
        if bias_grad is not None:
            store(bias_grad, column, of_bias, width - column)
