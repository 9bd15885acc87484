"""Max pooling by modulus. A place is a position's index within its map.

The gradient is gathered, each position from the windows that may hold it. So it needs no atomic
addition, and is the same in every run.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.launch import ALL_REGISTERS
from qtorch._kernels.cuda.maps import addresses, as_map, inside, locate, store_tile, tiling
from qtorch._kernels.cuda.quaternions import rescaled, widened
from qtorch._kernels.maps import new_map
from qtorch._kernels.windows import plan_windows

_AREA = 128


def pool(input: Tensor, *windows: Any) -> tuple[Tensor, Tensor]:
    plan = plan_windows(input, windows)
    assert plan is not None
    batch, channels, *_ = input.shape
    output = new_map(input, (batch, channels, *plan.output_sizes, 4))
    places = input.new_empty((batch, *plan.output_sizes, channels), dtype=torch.int64)
    members = tuple(kernel or -(-size // outputs) + 1 for size, outputs, kernel, *_ in plan.axes)
    tiles = tiling(1, batch * math.prod(plan.output_sizes), channels, _AREA)
    arguments = *as_map(input), *as_map(output), places, *plan.axes, members
    tiles.launch(_pool, *arguments, ADAPTIVE=windows[0])
    return output, places


def gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *windows: Any
) -> tuple[Tensor]:
    plan = plan_windows(input, windows)
    assert plan is not None
    grad, channels = new_map(input, input.shape), input.shape[1]
    overlaps = tuple(
        (kernel - 1) * dilation // stride + 1 if kernel else -(-outputs // size) + 1
        for size, outputs, kernel, stride, _, dilation in plan.axes
    )
    tiles = tiling(1, input.numel() // (4 * channels), channels, _AREA)
    arguments = *as_map(g), *as_map(grad), statistics[0].contiguous(), *plan.axes, overlaps
    tiles.launch(_gradients, *arguments, ADAPTIVE=windows[0], **ALL_REGISTERS)
    return (grad,)


@triton.jit
def _coordinates(rows, depth, height, width):
    """As columns: each row's sample, and its three indices in a map of these sizes."""
    rows = rows[:, None]
    lines = rows // width
    return lines // height // depth, lines // height % depth, lines % height, rows % width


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
def _holders(axis, index, ADAPTIVE: tl.constexpr):
    """The range of outputs whose windows span an index."""
    size, outputs, kernel, stride, padding, dilation = axis
    if ADAPTIVE:
        start, stop = _share(index, size, outputs)
    else:
        start = (tl.maximum(index + padding - (kernel - 1) * dilation, 0) + stride - 1) // stride
        stop = tl.minimum((index + padding) // stride + 1, outputs)
    return start, stop


@triton.jit
def _pool(
    x, x_layout, y, y_layout, places, depth, height, width, members, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, ADAPTIVE: tl.constexpr,
):  # fmt: skip
    _, _, start, stop, channels = locate(sizes, CHANNELS)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        samples, layers, lines, columns = _coordinates(rows, depth[1], height[1], width[1])
        front, back = _window(depth, layers, ADAPTIVE)
        top, bottom = _window(height, lines, ADAPTIVE)
        left, right = _window(width, columns, ADAPTIVE)
        best = widened(tl.zeros((ROWS, CHANNELS, 4), x.dtype.element_ty))
        largest = tl.full((ROWS, CHANNELS, 1), -1, best.dtype)
        chosen = tl.zeros((ROWS, CHANNELS, 1), tl.int32)
        for i in range(members[0]):
            for j in range(members[1]):
                for k in range(members[2]):
                    d, h, w = front + i * depth[5], top + j * height[5], left + k * width[5]
                    held = (d >= 0) & (d < back) & (h >= 0) & (h < bottom) & (w >= 0) & (w < right)
                    place, live = (d * height[0] + h) * width[0] + w, mask & held[:, :, None]
                    at = addresses(x_layout, samples, place, channels[None, :])
                    q = widened(tl.load(x + at, live, 0.0))
                    _scaled, length, scale = rescaled(q)
                    modulus = length / scale
                    # As in torch, the first of equals wins, and the last NaN.
                    wins = live & ((modulus > largest) | (modulus != modulus))
                    best, largest = tl.where(wins, q, best), tl.where(wins, modulus, largest)
                    chosen = tl.where(wins, place[:, :, None], chosen)
        store_tile(y, y_layout, rows, channels, mask, best)
        tl.store(places + rows[:, None, None] * sizes[3] + channels[None, :, None], chosen, mask)


@triton.jit
def _gradients(
    g, g_layout, grad, grad_layout, places, depth, height, width, overlaps, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, ADAPTIVE: tl.constexpr,
):  # fmt: skip
    _, _, start, stop, channels = locate(sizes, CHANNELS)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        samples, layers, lines, columns = _coordinates(rows, depth[0], height[0], width[0])
        own = (rows % grad_layout[0])[:, None, None]
        front, back = _holders(depth, layers, ADAPTIVE)
        top, bottom = _holders(height, lines, ADAPTIVE)
        left, right = _holders(width, columns, ADAPTIVE)
        total = widened(tl.zeros((ROWS, CHANNELS, 4), g.dtype.element_ty))
        for i in range(overlaps[0]):
            for j in range(overlaps[1]):
                for k in range(overlaps[2]):
                    d, h, w = front + i, top + j, left + k
                    output = (d * height[1] + h) * width[1] + w
                    live = mask & ((d < back) & (h < bottom) & (w < right))[:, :, None]
                    entry = (samples * g_layout[0] + output) * sizes[3] + channels[None, :]
                    won = tl.load(places + entry[:, :, None], live, -1) == own
                    at = addresses(g_layout, samples, output, channels[None, :])
                    total += widened(tl.load(g + at, won, 0.0))
        store_tile(grad, grad_layout, rows, channels, mask, total)
