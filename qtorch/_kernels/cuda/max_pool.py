"""Max pooling by modulus. A place is a position's index within its map.

The gradient is gathered, each position from the windows that may hold it. So it needs no atomic
addition, and is the same in every run.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.division import divided, divisor
from qtorch._kernels.cuda.launch import ALL_REGISTERS, prepare
from qtorch._kernels.cuda.layouts import allocator, reading
from qtorch._kernels.cuda.maps import load_tile, locate, places, store_tile
from qtorch._kernels.cuda.quaternions import rescaled, widened
from qtorch._kernels.maps import channels_last
from qtorch._kernels.tiles import tiling
from qtorch._kernels.windows import OUTPUTS, SIZE, STRIDE, plan_windows


def pool(input: Tensor, *windows: Any) -> Callable[..., tuple[Tensor, Tensor]]:
    plan = plan_windows(input, windows)
    assert plan is not None
    (batch, channels, *_), order = input.shape, channels_last(input.ndim)
    new_output = allocator(input, (batch, channels, *plan.output_sizes, 4), order=order)
    new_winners = allocator(input, (batch, *plan.output_sizes, channels), torch.int64)
    members = tuple(kernel or -(-size // outputs) + 1 for size, outputs, kernel, *_ in plan.axes)
    tiles = tiling(1, batch * math.prod(plan.output_sizes), channels, input.dtype, 2)
    sizes = *plan.axes, _divisors(plan.axes, OUTPUTS), members, tiles.sizes
    constants = {"ADAPTIVE": windows[0], **tiles.constants, **ALL_REGISTERS}
    launch = prepare(_pool, tiles.programs, (input, input, torch.int64), *sizes, **constants)

    def run(input: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        launch(input, output := new_output(), winners := new_winners())
        return output, winners

    return reading(run, (input, order))


def gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *windows: Any
) -> Callable[..., tuple[Tensor]]:
    plan = plan_windows(input, windows)
    assert plan is not None
    channels, order = input.shape[1], channels_last(input.ndim)
    new = allocator(input, input.shape, order=order)
    overlaps = tuple(
        (kernel - 1) * dilation // stride + 1 if kernel else -(-outputs // size) + 1
        for size, outputs, kernel, stride, _, dilation in plan.axes
    )
    tiles = tiling(1, input.numel() // (4 * channels), channels, input.dtype)
    divisors = _divisors(plan.axes, SIZE), _divisors(plan.axes, STRIDE)
    sizes = *plan.axes, *divisors, overlaps, tiles.sizes
    constants = {"ADAPTIVE": windows[0], **tiles.constants, **ALL_REGISTERS}
    launch = prepare(_gradients, tiles.programs, (g, g, torch.int64), *sizes, **constants)

    def run(g: Tensor, statistics: Sequence[Tensor], *_: Any) -> tuple[Tensor]:
        launch(g, grad := new(), statistics[0])
        return (grad,)

    return reading(run, (g, order), (statistics, None))


def _divisors(axes: Sequence[Sequence[int]], column: int) -> tuple[tuple[int, ...], ...]:
    return tuple(divisor(axis[column]) for axis in axes)


@triton.jit
def _coordinates(rows, sides):
    """Each row's sample, and its three indices in a map of these sides."""
    lines, w = divided(rows, sides[2])
    layers, h = divided(lines, sides[1])
    samples, d = divided(layers, sides[0])
    return samples, d, h, w


@triton.jit
def _share(index, parts, size):
    """The range that one of ``parts`` adaptive windows covers."""
    index = index.to(tl.int64)
    start, stop = index * size // parts, ((index + 1) * size + parts - 1) // parts
    return start.to(tl.int32), stop.to(tl.int32)


@triton.jit
def _window(axis, output, ADAPTIVE: tl.constexpr):
    """The range of an output's window along an axis. It may start in the padding."""
    size, outputs, kernel, stride, padding, dilation = axis
    if ADAPTIVE:
        start, stop = _share(output, outputs, size)
    else:
        start = output * stride - padding
        stop = tl.minimum(start + (kernel - 1) * dilation + 1, size)
    return start, stop


@triton.jit
def _holders(axis, by_stride, index, ADAPTIVE: tl.constexpr):
    """The range of outputs whose windows span an index."""
    size, outputs, kernel, stride, padding, dilation = axis
    if ADAPTIVE:
        start, stop = _share(index, size, outputs)
    else:
        reach = tl.maximum(index + padding - (kernel - 1) * dilation, 0)
        start = divided(reach + stride - 1, by_stride)[0]
        stop = tl.minimum(divided(index + padding, by_stride)[0] + 1, outputs)
    return start, stop


@triton.jit
def _entries(rows, live, channel, width, CHANNELS: tl.constexpr, GRAIN: tl.constexpr):
    """As :func:`places`, for one number to a quaternion."""
    length, channels = width // GRAIN * GRAIN, (channel + tl.arange(0, CHANNELS))[None, :]
    return rows[:, None] * length + channels, live[:, None] & (channels < length)


@triton.jit
def _pool(
    x, y, winners, depth, height, width, sides, members, sizes, ADAPTIVE: tl.constexpr,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr,
):  # fmt: skip
    _, _, start, stop, channel = locate(sizes, CHANNELS)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        samples, layers, lines, columns = _coordinates(rows, sides)
        front, back = _window(depth, layers, ADAPTIVE)
        top, bottom = _window(height, lines, ADAPTIVE)
        left, right = _window(width, columns, ADAPTIVE)
        corner = samples * (depth[0] * height[0] * width[0])
        best = widened(tl.zeros((ROWS, CHANNELS, 4), x.dtype.element_ty))
        largest = tl.full((ROWS, CHANNELS, 1), -1, best.dtype)
        chosen = tl.zeros((ROWS, CHANNELS, 1), tl.int32)
        for i in range(members[0]):
            for j in range(members[1]):
                for k in range(members[2]):
                    d, h, w = front + i * depth[5], top + j * height[5], left + k * width[5]
                    held = (d >= 0) & (d < back) & (h >= 0) & (h < bottom) & (w >= 0) & (w < right)
                    place, live = (d * height[0] + h) * width[0] + w, held & (rows < stop)
                    at, mask = places(corner + place, live, channel, sizes[3], CHANNELS, GRAIN)
                    q = load_tile(x, at, mask)
                    modulus = rescaled(q)[3]
                    # As in torch, the first of equals wins, and the last NaN.
                    wins = live[:, None, None] & ((modulus > largest) | (modulus != modulus))
                    best, largest = tl.where(wins, q, best), tl.where(wins, modulus, largest)
                    chosen = tl.where(wins, place[:, None, None], chosen)
        at, mask = places(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        store_tile(y, at, mask, best)
        entries, exists = _entries(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        tl.store(winners + entries, tl.reshape(chosen, (ROWS, CHANNELS)), exists)


@triton.jit
def _gradients(
    g, grad, winners, depth, height, width, sides, strides, overlaps, sizes, ADAPTIVE: tl.constexpr,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr,
):  # fmt: skip
    _, _, start, stop, channel = locate(sizes, CHANNELS)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        samples, layers, lines, columns = _coordinates(rows, sides)
        own = ((layers * height[0] + lines) * width[0] + columns)[:, None]
        front, back = _holders(depth, strides[0], layers, ADAPTIVE)
        top, bottom = _holders(height, strides[1], lines, ADAPTIVE)
        left, right = _holders(width, strides[2], columns, ADAPTIVE)
        total = widened(tl.zeros((ROWS, CHANNELS, 4), g.dtype.element_ty))
        for i in range(overlaps[0]):
            for j in range(overlaps[1]):
                for k in range(overlaps[2]):
                    d, h, w = front + i, top + j, left + k
                    output = ((samples * depth[1] + d) * height[1] + h) * width[1] + w
                    live = (rows < stop) & (d < back) & (h < bottom) & (w < right)
                    entries, exists = _entries(output, live, channel, sizes[3], CHANNELS, GRAIN)
                    won = tl.load(winners + entries, exists, -1).to(tl.int32) == own
                    at, mask = places(output, live, channel, sizes[3], CHANNELS, GRAIN)
                    total += tl.where(won[:, :, None], load_tile(g, at, mask), 0.0)
        at, mask = places(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        store_tile(grad, at, mask, total)
