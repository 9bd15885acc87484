"""modReLU, sixteen quaternions at a time.

The input's memory is taken as rows that all have the same biases, of which the last may be short.
A tile is some columns of some rows. It is a thread's unit of work, and has its own partial sums.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.moduli import rough_moduli, safe_range, squared_moduli
from qtorch._kernels.cpu.threads import GRAIN, Parallel
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    load,
    load_components,
    splat,
    sqrt,
    store,
    store_components,
    where,
)

# A tile's most columns and its fewest rows, unless there are no more.
_COLUMNS, _ROWS = 512, 16


class _Plan(NamedTuple):
    #: Those of a dense tensor whose dimensions lie in the input's order, with the 4 last.
    strides: tuple[int, ...]
    #: The shape over which the bias varies in memory, and the strides of a real tensor of it.
    period: tuple[int, ...]
    period_strides: tuple[int, ...]
    #: How many periods make a row.
    repeats: int
    #: The quaternions in all and in a row, and the rows in a tile.
    sizes: tuple[int, int, int]
    bands: int
    tiles: int


@lru_cache(256)
def _plan(shape: tuple[int, ...], strides: tuple[int, ...], bias_shape: tuple[int, ...]) -> _Plan:
    bias_shape = (1,) * (len(shape) - len(bias_shape)) + tuple(bias_shape)
    strides = torch.empty_like(torch.empty_strided(shape, strides, device="meta")).stride()
    order = sorted(range(len(shape) - 1), key=lambda dim: -strides[dim])
    steps, total = [1] * len(shape), 1
    for dim in reversed(order):
        steps[dim], total = total, total * shape[dim]
    length = max((steps[dim] * shape[dim] for dim in order if bias_shape[dim] > 1), default=1)
    period = (*(shape[dim] if steps[dim] < length else 1 for dim in range(len(order))), 1)
    repeats = WIDTH // math.gcd(length, WIDTH) if length < _COLUMNS else 1
    width = repeats * length
    height = max(_ROWS, GRAIN // (4 * width))
    bands = -(-total // (width * height))
    dense = (*(4 * step for step in steps[:-1]), 1)
    tiles = bands * -(-width // _COLUMNS)
    return _Plan(dense, period, tuple(steps), repeats, (total, width, height), bands, tiles)


def activate(input: Tensor, bias: Tensor) -> tuple[Tensor]:
    plan = _plan(input.shape, input.stride(), bias.shape)
    output, x = input.new_empty_strided(input.shape, plan.strides), _dense(input, plan)
    _activate(plan.tiles, x.numel() // plan.tiles, output, x, _row(bias, plan), *plan.sizes)
    return (output,)


def gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, bias: Tensor
) -> tuple[Tensor, Tensor]:
    plan = _plan(input.shape, input.stride(), bias.shape)
    grad, row = input.new_empty_strided(input.shape, plan.strides), _row(bias, plan)
    sums, size = _new_periods(row, plan.bands * plan.repeats, plan), 2 * g.numel() // plan.tiles
    _gradients(plan.tiles, size, grad, sums, _dense(g, plan), _dense(input, plan), row, *plan.sizes)
    return grad, sums.sum_to_size(bias.shape).to(bias.dtype)


def _dense(tensor: Tensor, plan: _Plan) -> Tensor:
    strides = tensor.stride()
    if strides == plan.strides or all(
        size == 1 or got == wanted
        for size, got, wanted in zip(tensor.shape, strides, plan.strides, strict=True)
    ):
        return tensor
    return tensor.new_empty_strided(tensor.shape, plan.strides).copy_(tensor)


def _new_periods(like: Tensor, count: int, plan: _Plan) -> Tensor:
    strides = plan.sizes[1] // plan.repeats, *plan.period_strides
    return like.new_empty_strided((count, *plan.period), strides, dtype=widen_dtype(like.dtype))


def _row(bias: Tensor, plan: _Plan) -> Tensor:
    return _new_periods(bias, plan.repeats, plan).copy_(bias)


@inlined
def _tile(tile, total, width, height):
    """A tile's band of rows, where those start and stop in memory, and its range of columns."""
    band, strip = divmod(tile, (width + _COLUMNS - 1) // _COLUMNS)
    start, first = band * height * width, strip * _COLUMNS
    return band, start, min(start + height * width, total), first, min(first + _COLUMNS, width)


@inlined
def _polar(w, x, y, z, bias):
    """The direction, which is zero at zero, the two factors of 1 / modulus, and 1 where active."""
    (least, greatest, factor), size, one = safe_range(w), rough_moduli(w, x, y, z), splat(w, 1)
    scale = where(size < least, factor, where(size > greatest, 1 / factor, one))
    unscale = where(size < least, 1 / factor, where(size > greatest, factor, one))
    w, x, y, z = w * scale, x * scale, y * scale, z * scale
    length = sqrt(squared_moduli(w, x, y, z))
    inverse = where(length == 0, 0, 1 / length)
    active = where(length * unscale + bias >= 0, one, 0)
    return (w * inverse, x * inverse, y * inverse, z * inverse), inverse, scale, active


@Parallel
def _activate(begin, end, output, input, biases, total, width, height):
    for tile in range(begin, end):
        _, start, stop, first, last = _tile(tile, total, width, height)
        for row in range(start, stop, width):
            limit = min(last, stop - row)
            for column in range(first, limit, WIDTH):
                at, count = 4 * (row + column), limit - column
                w, x, y, z = load_components(input, at, 4 * count)
                bias = load(biases, column, count)
                (dw, dx, dy, dz), _, _, active = _polar(w, x, y, z, bias)
                w, x, y, z = w + bias * dw, x + bias * dx, y + bias * dy, z + bias * dz
                q = w * active, x * active, y * active, z * active
                store_components(output, at, q, 4 * count)


@Parallel
def _gradients(begin, end, grad, sums, g, input, biases, total, width, height):
    for tile in range(begin, end):
        band, start, stop, first, last = _tile(tile, total, width, height)
        for column in range(first, last, WIDTH):
            store(sums, band * width + column, splat(sums, 0), last - column)
        for row in range(start, stop, width):
            limit = min(last, stop - row)
            for column in range(first, limit, WIDTH):
                at, count = 4 * (row + column), limit - column
                bias = load(biases, column, count)
                w, x, y, z = load_components(input, at, 4 * count)
                (dw, dx, dy, dz), inverse, scale, active = _polar(w, x, y, z, bias)
                w, x, y, z = load_components(g, at, 4 * count)
                w, x, y, z = w * active, x * active, y * active, z * active
                along, ratio = (w * dw + x * dx) + (y * dy + z * dz), bias * inverse
                # The scale comes last, as b / |q| alone may overflow where its factor is zero.
                w, x = w + (w - along * dw) * ratio * scale, x + (x - along * dx) * ratio * scale
                y, z = y + (y - along * dy) * ratio * scale, z + (z - along * dz) * ratio * scale
                store_components(grad, at, (w, x, y, z), 4 * count)
                to = band * width + column
                store(sums, to, load(sums, to, count) + along, count)
