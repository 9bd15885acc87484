"""Layer and RMS norm. Each is written as several passes over a row.

If a tile holds the ``WHOLE`` row, the compiler merges them, and reads the row once. Otherwise the
cache serves them. The backward finds each row's statistics again.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cuda.launch import ALL_REGISTERS, prepare
from qtorch._kernels.cuda.layouts import allocator, reading
from qtorch._kernels.cuda.maps import load_tile, places, store_tile
from qtorch._kernels.cuda.quaternions import root, widened
from qtorch._kernels.tiles import Tiling, row_tiling

# A backward program leaves its own sums for the parameters' gradients, so those are fewer.
_FORWARD_PROGRAMS, _BACKWARD_PROGRAMS = 2**14, 1024


def normalize(
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> Callable[..., tuple[Tensor]]:
    new, tiles = allocator(input, input.shape), _tiling(input, dimensions, _FORWARD_PROGRAMS)
    operands = input, input, gain, bias, 0.0
    constants = {"CENTRE": centre, **tiles.constants}
    launch = prepare(_normalize, tiles.programs, operands, tiles.sizes, **constants)

    def run(input: Tensor, gain: Any, bias: Any, _: int, eps: float, __: bool) -> tuple[Tensor]:
        launch(input, output := new(), gain, bias, float(eps))
        return (output,)

    ready = reading(run, (input, None), (gain, None), (bias, None))
    if centre or input.is_contiguous():
        return ready
    return lambda input, *others: (torch.empty_like(input).copy_(ready(input, *others)[0]),)


def gradients(
    g: Tensor,
    statistics: Sequence[Tensor],
    input: Tensor,
    gain: Tensor | None,
    bias: Tensor | None,
    dimensions: int,
    eps: float,
    centre: bool,
) -> Callable[..., tuple[Tensor | None, ...]]:
    new, tiles = allocator(input, input.shape), _tiling(input, dimensions, _BACKWARD_PROGRAMS)
    wide = widen_dtype(input.dtype)
    new_gains, new_biases = (
        (lambda: None) if t is None else allocator(input, (tiles.chunks, *t.shape), wide)
        for t in (gain, bias)
    )
    operands = input, g, input, gain, *(None if t is None else wide for t in (gain, bias)), 0.0
    constants = {"CENTRE": centre, **tiles.constants}
    constants |= ALL_REGISTERS if constants["CHANNELS"] > 1024 else {}
    launch = prepare(_gradients, tiles.programs, operands, tiles.sizes, **constants)

    def run(g: Tensor, _: Any, input: Tensor, gain: Any, *others: Any) -> tuple[Tensor | None, ...]:
        grad, of_gain, of_bias = new(), new_gains(), new_biases()
        launch(input, g, grad, gain, of_gain, of_bias, float(others[2]))
        return (
            grad,
            None if of_gain is None else of_gain.sum(0),
            None if of_bias is None else of_bias.sum(0),
        )

    return reading(run, (g, None), (None, None), (input, None), (gain, None))


def _tiling(input: Tensor, dimensions: int, programs: int) -> Tiling:
    *sizes, _ = input.shape
    rows, width = math.prod(sizes[:-dimensions]), math.prod(sizes[-dimensions:])
    return row_tiling(rows, width, input.dtype, programs)


@triton.jit
def _statistics(
    x, rows, live, width, eps,
    CENTRE: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr, WHOLE: tl.constexpr,
):  # fmt: skip
    """Each row's mean ``(rows, 1, 4)``, and the inverse of its spread ``(rows, 1, 1)``."""
    mean = widened(tl.zeros((rows.shape[0], 1, 4), x.dtype.element_ty))
    squares = tl.zeros((rows.shape[0], 1, 1), mean.dtype)
    if CENTRE:
        for channel in range(0, CHANNELS if WHOLE else width, CHANNELS):
            at, mask = places(rows, live, channel, width, CHANNELS, GRAIN)
            mean += tl.sum(load_tile(x, at, mask), 1, keep_dims=True)
        mean /= width
    for channel in range(0, CHANNELS if WHOLE else width, CHANNELS):
        at, mask = places(rows, live, channel, width, CHANNELS, GRAIN)
        exists = (channel + tl.arange(0, CHANNELS) < width)[None, :, None]
        centred = tl.where(exists, load_tile(x, at, mask) - mean, 0.0)
        squares += _row_sum(centred * centred)
    return mean, 1 / root(squares / width / 4 + tl.full((), eps, squares.dtype))


@triton.jit
def _row_sum(values):
    return tl.sum(tl.sum(values, 2, keep_dims=True), 1, keep_dims=True)


@triton.jit
def _times_gain(values, gain, channel, width):
    if gain is not None:
        channels = channel + tl.arange(0, values.shape[1])
        values *= widened(tl.load(gain + channels, channels < width, 0.0))[None, :, None]
    return values


@triton.jit
def _normalize(
    x, y, gain, bias, eps: tl.float64, sizes, CENTRE: tl.constexpr, ROWS: tl.constexpr,
    CHANNELS: tl.constexpr, GRAIN: tl.constexpr, WHOLE: tl.constexpr,
):  # fmt: skip
    count, span, _, width = sizes
    start, one = tl.program_id(0) * span, tl.arange(0, 1)
    for first in range(start, tl.minimum(start + span, count), ROWS):
        rows = first + tl.arange(0, ROWS)
        live = rows < count
        mean, inverse = _statistics(x, rows, live, width, eps, CENTRE, CHANNELS, GRAIN, WHOLE)
        for channel in range(0, CHANNELS if WHOLE else width, CHANNELS):
            at, mask = places(rows, live, channel, width, CHANNELS, GRAIN)
            values = _times_gain((load_tile(x, at, mask) - mean) * inverse, gain, channel, width)
            if bias is not None:
                at_bias, exists = places(one, one == 0, channel, width, CHANNELS, GRAIN)
                values += load_tile(bias, at_bias, exists)
            store_tile(y, at, mask, values)


@triton.jit
def _store_sums(gains, biases, of_gain, of_bias, channel, width, adds):
    """Write this program's sums over a tile's rows, or add them to those that it wrote before."""
    channels = channel + tl.arange(0, of_bias.shape[1])
    at, exists = tl.program_id(0) * width + channels, channels < width
    # Triton 3.9's interpreter cannot join a mask with a scalar condition.
    written = channels < tl.where(adds, width, 0)
    if gains is not None:
        total = tl.sum(tl.sum(of_gain, 2), 0) + tl.load(gains + at, written, 0.0)
        tl.store(gains + at, total, exists)
    if biases is not None:
        parts = biases + 4 * at[:, None] + tl.arange(0, 4)[None, :]
        totals = tl.sum(of_bias, 0) + tl.load(parts, written[:, None], 0.0)
        tl.store(parts, totals, exists[:, None])


@triton.jit
def _gradients(
    x, g, grad, gain, gains, biases, eps: tl.float64, sizes, CENTRE: tl.constexpr,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr, WHOLE: tl.constexpr,
):  # fmt: skip
    count, span, _, width = sizes
    start = tl.program_id(0) * span
    of_bias = widened(tl.zeros((ROWS, CHANNELS, 4), x.dtype.element_ty))
    of_gain = tl.zeros((ROWS, CHANNELS, 1), of_bias.dtype)
    for first in range(start, tl.minimum(start + span, count), ROWS):
        rows = first + tl.arange(0, ROWS)
        live = rows < count
        mean, inverse = _statistics(x, rows, live, width, eps, CENTRE, CHANNELS, GRAIN, WHOLE)
        inverse = tl.where(live[:, None, None], inverse, 0.0)  # with no eps, it would be infinite
        shift, along = tl.zeros_like(mean), tl.zeros_like(inverse)
        for channel in range(0, CHANNELS if WHOLE else width, CHANNELS):
            at, mask = places(rows, live, channel, width, CHANNELS, GRAIN)
            scaled = _times_gain(load_tile(g, at, mask), gain, channel, width)
            along += _row_sum(scaled * ((load_tile(x, at, mask) - mean) * inverse))
            if CENTRE:
                shift += tl.sum(scaled, 1, keep_dims=True)
        shift, along = shift / width, along / width / 4
        for channel in range(0, CHANNELS if WHOLE else width, CHANNELS):
            at, mask = places(rows, live, channel, width, CHANNELS, GRAIN)
            upstream, normalized = load_tile(g, at, mask), (load_tile(x, at, mask) - mean) * inverse
            scaled = _times_gain(upstream, gain, channel, width)
            store_tile(grad, at, mask, (scaled - shift - normalized * along) * inverse)
            products = tl.sum(upstream * normalized, 2, keep_dims=True)
            if WHOLE:
                of_gain += products
                of_bias += upstream
            else:
                _store_sums(gains, biases, products, upstream, channel, width, first > start)
    if WHOLE:
        _store_sums(gains, biases, of_gain, of_bias, 0, width, False)
