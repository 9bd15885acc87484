"""Max pooling by modulus, on channels-last storage, sixteen channels at a time.

A place is a position's index within its map. A row is the outputs along the last dimension.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.moduli import moduli
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    copy_quaternion,
    load_components,
    load_quaternion,
    splat,
    store,
    store_quaternion,
    where,
)
from qtorch._kernels.windows import (
    COLUMNS,
    DILATION,
    KERNEL,
    OUTPUTS,
    PADDING,
    SIZE,
    STRIDE,
    plan_windows,
)

_COLUMNS = len(COLUMNS)


def pool(input: Tensor, *windows: Any) -> tuple[Tensor, Tensor]:
    plan = plan_windows(input, windows)
    assert plan is not None
    batch, channels, *_ = input.shape
    output = _new_map(input, batch, channels, *plan.output_sizes)
    places = input.new_empty((batch, *plan.output_sizes, channels), dtype=torch.int64)
    positions = batch * math.prod(plan.output_sizes)
    size = max(input.numel() // positions, 4 * channels)
    _pool(positions, size, output, places, _stored(input), plan.table, channels)
    return output, places


def gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *windows: Any
) -> tuple[Tensor]:
    plan = plan_windows(input, windows)
    assert plan is not None
    grad, channels = _new_map(input, *input.shape[:-1]), input.shape[1]
    positions, places = input.numel() // (4 * channels), statistics[0].contiguous()
    _scatter(positions, 4 * channels, grad, _stored(g), places, plan.table, channels)
    return (grad,)


def _new_map(like: Tensor, batch: int, channels: int, *sizes: int) -> Tensor:
    strides = [4 * channels]
    for size in reversed(sizes):
        strides.insert(0, size * strides[0])
    return like.new_empty_strided((batch, channels, *sizes, 4), (strides[0], 4, *strides[1:], 1))


def _stored(feature_map: Tensor) -> Tensor:
    return feature_map.movedim(1, -2).contiguous()


@inlined
def _axis(table, n):
    at = n * _COLUMNS
    return table[at], table[at + 1], table[at + 2], table[at + 3], table[at + 4], table[at + 5]


@inlined
def _window(axis, output):
    """Where an output's window starts and stops along an axis, without the padding."""
    size, outputs = axis[SIZE], axis[OUTPUTS]
    if axis[KERNEL] == 0:
        return output * size // outputs, ((output + 1) * size + outputs - 1) // outputs
    start = output * axis[STRIDE] - axis[PADDING]
    stop = min(start + (axis[KERNEL] - 1) * axis[DILATION] + 1, size)
    while start < 0:
        start += axis[DILATION]
    return start, stop


@Parallel
def _pool(begin, end, output, places, x, table, channels):
    depth, height, width = _axis(table, 0), _axis(table, 1), _axis(table, 2)
    volume, row_size = depth[SIZE] * height[SIZE] * width[SIZE], width[OUTPUTS]
    for row in range(begin // row_size, (end - 1) // row_size + 1):
        plane, line = divmod(row, height[OUTPUTS])
        sample, layer = divmod(plane, depth[OUTPUTS])
        (front, back), (top, bottom) = _window(depth, layer), _window(height, line)
        for position in range(max(begin, row * row_size), min(end, (row + 1) * row_size)):
            left, right = _window(width, position - row * row_size)
            for channel in range(0, channels, WIDTH):
                origin, count = 4 * (sample * volume * channels + channel), channels - channel
                largest, best = splat(x, -1), splat(places, 0)
                # A range whose step is a variable would divide to find its length.
                d = front
                while d < back:
                    h = top
                    while h < bottom:
                        first = (d * height[SIZE] + h) * width[SIZE]
                        place = first + left
                        while place < first + right:
                            at = origin + 4 * channels * place
                            modulus = moduli(load_components(x, at, 4 * count))
                            # As in torch, the first of equals wins, but the last NaN.
                            wins = (modulus > largest) | (modulus != modulus)
                            largest, best = where(wins, modulus, largest), where(wins, place, best)
                            place += width[DILATION]
                        h += height[DILATION]
                    d += depth[DILATION]
                store(places, position * channels + channel, best, count)
        _gather(
            output,
            places,
            x,
            sample * volume,
            max(begin, row * row_size),
            min(end, (row + 1) * row_size),
            channels,
        )


@inlined
def _gather(output, places, x, origin, begin, end, channels):
    for position in range(begin, end):
        for channel in range(channels):
            at = position * channels + channel
            copy_quaternion(output, 4 * at, x, 4 * ((origin + places[at]) * channels + channel))


@Parallel
def _scatter(begin, end, grad, g, places, table, channels):
    """A thread owns a range of the input's positions, as windows may overlap."""
    depth, height, width = _axis(table, 0), _axis(table, 1), _axis(table, 2)
    volume, row_size = depth[SIZE] * height[SIZE] * width[SIZE], width[OUTPUTS]
    cleared = begin
    for sample in range(begin // volume, (end - 1) // volume + 1):
        origin = sample * volume
        for layer in range(depth[OUTPUTS]):
            front, back = _window(depth, layer)
            for line in range(height[OUTPUTS]):
                top, bottom = _window(height, line)
                start = origin + (front * height[SIZE] + top) * width[SIZE]
                stop = origin + ((back - 1) * height[SIZE] + bottom) * width[SIZE]
                if start >= end or stop <= begin:
                    continue
                # Clearing only just ahead leaves the zeros in the cache for the sums.
                cleared = _clear(grad, cleared, min(stop, end), channels)
                row = (sample * depth[OUTPUTS] + layer) * height[OUTPUTS] + line
                for position in range(row * row_size, (row + 1) * row_size):
                    for channel in range(channels):
                        at = position * channels + channel
                        target = origin + places[at]
                        if begin <= target < end:
                            to = 4 * (target * channels + channel)
                            total = load_quaternion(grad, to, 4) + load_quaternion(g, 4 * at, 4)
                            store_quaternion(grad, to, total, 4)
    _clear(grad, cleared, end, channels)


@inlined
def _clear(grad, begin, end, channels):
    for at in range(4 * channels * begin, 4 * channels * end, WIDTH):
        store(grad, at, splat(grad, 0), 4 * channels * end - at)
    return max(begin, end)
