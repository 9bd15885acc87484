"""Layer and RMS norm. A program passes over its rows several times, which the cache serves.

The backward finds each row's statistics again, and leaves them for the parameters' gradients.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.numerics import next_power_of_two, widen_dtype
from qtorch._kernels.cuda.launch import launch
from qtorch._kernels.cuda.maps import (
    Roles,
    as_map,
    inside,
    layout_of,
    load_tile,
    locate,
    store_tile,
    tiling,
)
from qtorch._kernels.cuda.quaternions import root, widened

_AREA = 256


def normalize(
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> tuple[Tensor]:
    roles = _roles(input, dimensions)
    output = input.new_empty(input.shape) if centre else torch.empty_like(input)
    written = output if layout_of(output, roles) else input.new_empty(input.shape)
    gain, bias = (t if t is None else t.contiguous() for t in (gain, bias))
    maps = *as_map(input, roles), *as_map(written, roles)
    _by_rows(_normalize, _sizes(input, dimensions), eps, centre, *maps, gain, bias)
    return (output if written is output else output.copy_(written),)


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
    roles, (rows, width) = _roles(input, dimensions), _sizes(input, dimensions)
    grad, maps = input.new_empty(input.shape), (*as_map(input, roles), *as_map(g, roles))
    means = input.new_empty(rows, 4, dtype=widen_dtype(input.dtype))
    inverses, gains = means.new_empty(rows), None if gain is None else gain.contiguous()
    _by_rows(
        _gradient, (rows, width), eps, centre, *maps, *as_map(grad, roles), gains, means, inverses
    )
    if gain is None and bias is None:
        return grad, None, None
    tiles = tiling(1, rows, width)
    sums = means.new_empty(tiles.chunks, 5 * width)
    tiles.launch(_parameter_sums, *maps, means, inverses, sums)
    of_bias, of_gain = sums.sum(0).split([4 * width, width])
    return (
        grad,
        None if gain is None else of_gain.view(gain.shape).to(gain.dtype),
        None if bias is None else of_bias.view(bias.shape).to(bias.dtype),
    )


def _roles(input: Tensor, dimensions: int) -> Roles:
    dims = tuple(range(input.ndim - 1))
    return dims[:-dimensions][:1], dims[:-dimensions][1:], dims[-dimensions:]


def _sizes(input: Tensor, dimensions: int) -> tuple[int, int]:
    *sizes, _ = input.shape
    return math.prod(sizes[:-dimensions]), math.prod(sizes[-dimensions:])


def _by_rows(kernel: Any, sizes: tuple[int, int], eps: float, centre: bool, *others: Any) -> None:
    columns = min(next_power_of_two(sizes[1]), _AREA)
    rows = _AREA // columns
    options = {"CENTRE": centre, "ROWS": rows, "COLUMNS": columns}
    launch(kernel, -(-sizes[0] // rows), *others, *sizes, float(eps), **options)


@triton.jit
def _statistics(
    x, layout, rows, count, width, eps,
    CENTRE: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Each row's mean ``(rows, 1, 4)``, and the inverse of its spread ``(rows, 1, 1)``."""
    total = widened(tl.zeros((ROWS, COLUMNS, 4), x.dtype.element_ty))
    squares = total
    if CENTRE:
        for first in range(0, width, COLUMNS):
            columns = first + tl.arange(0, COLUMNS)
            total += load_tile(x, layout, rows, columns, inside(rows, count, columns, width))
    mean = tl.sum(total, 1, keep_dims=True) / width
    for first in range(0, width, COLUMNS):
        columns = first + tl.arange(0, COLUMNS)
        mask = inside(rows, count, columns, width)
        centred = tl.where(mask, load_tile(x, layout, rows, columns, mask) - mean, 0.0)
        squares += centred * centred
    return mean, 1 / root(_row_mean(squares, width) + tl.full((), eps, squares.dtype))


@triton.jit
def _row_mean(values, width):
    return tl.sum(tl.sum(values, 2, keep_dims=True), 1, keep_dims=True) / width / 4


@triton.jit
def _times_gain(values, gain, columns, width):
    if gain is not None:
        values *= widened(tl.load(gain + columns, columns < width, 0.0))[None, :, None]
    return values


@triton.jit
def _normalize(
    x, x_layout, y, y_layout, gain, bias, count, width, eps: tl.float64,
    CENTRE: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    mean, inverse = _statistics(x, x_layout, rows, count, width, eps, CENTRE, ROWS, COLUMNS)
    for first in range(0, width, COLUMNS):
        columns = first + tl.arange(0, COLUMNS)
        mask = inside(rows, count, columns, width)
        values = (load_tile(x, x_layout, rows, columns, mask) - mean) * inverse
        values = _times_gain(values, gain, columns, width)
        if bias is not None:
            at = 4 * columns[None, :, None] + tl.arange(0, 4)[None, None, :]
            values += widened(tl.load(bias + at, (columns < width)[None, :, None], 0.0))
        store_tile(y, y_layout, rows, columns, mask, values)


@triton.jit
def _gradient(
    x, x_layout, g, g_layout, grad, grad_layout, gain, means, inverses, count, width,
    eps: tl.float64, CENTRE: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    mean, inverse = _statistics(x, x_layout, rows, count, width, eps, CENTRE, ROWS, COLUMNS)
    own = rows[:, None, None].to(tl.int64)
    tl.store(means + 4 * own + tl.arange(0, 4)[None, None, :], mean, own < count)
    tl.store(inverses + own, inverse, own < count)
    total = tl.zeros((ROWS, COLUMNS, 4), mean.dtype)
    products = total
    for first in range(0, width, COLUMNS):
        columns = first + tl.arange(0, COLUMNS)
        mask = inside(rows, count, columns, width)
        upstream = _times_gain(load_tile(g, g_layout, rows, columns, mask), gain, columns, width)
        products += upstream * ((load_tile(x, x_layout, rows, columns, mask) - mean) * inverse)
        if CENTRE:
            total += upstream
    shift, along = tl.sum(total, 1, keep_dims=True) / width, _row_mean(products, width)
    for first in range(0, width, COLUMNS):
        columns = first + tl.arange(0, COLUMNS)
        mask = inside(rows, count, columns, width)
        upstream = _times_gain(load_tile(g, g_layout, rows, columns, mask), gain, columns, width)
        normalized = (load_tile(x, x_layout, rows, columns, mask) - mean) * inverse
        values = (upstream - shift - normalized * along) * inverse
        store_tile(grad, grad_layout, rows, columns, mask, values)


@triton.jit
def _parameter_sums(
    x, x_layout, g, g_layout, means, inverses, sums, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    _, chunk, start, stop, columns = locate(sizes, CHANNELS)
    width, parts = sizes[3], tl.arange(0, 4)
    of_bias = tl.zeros((ROWS, CHANNELS, 4), sums.dtype.element_ty)
    of_gain = of_bias
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask, own = inside(rows, stop, columns, width), rows[:, None, None].to(tl.int64)
        mean = tl.load(means + 4 * own + parts[None, None, :], own < stop, 0.0)
        centred = load_tile(x, x_layout, rows, columns, mask) - mean
        upstream = load_tile(g, g_layout, rows, columns, mask)
        of_bias += upstream
        of_gain += upstream * (centred * tl.load(inverses + own, own < stop, 0.0))
    line, live = sums + chunk.to(tl.int64) * 5 * width, columns < width
    tl.store(line + 4 * columns[:, None] + parts[None, :], tl.sum(of_bias, 0), live[:, None])
    tl.store(line + 4 * width + columns, tl.sum(tl.sum(of_gain, 2), 0), live)
