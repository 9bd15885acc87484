"""Max pooling by modulus, on channels-last storage, sixteen channels at a time.

The kernel compares squares, and leaves to torch's own moduli the rare windows in which squares
overflow, underflow or nearly tie. torch's square root is not always rounded to nearest, and the
kernel must pick the same maxima as the plain ops do.

A place is a position's index within its map. A row is the outputs along the last dimension.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.numerics import length, widen_dtype
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.moduli import rough_moduli, safe_range, squared_moduli
from qtorch._kernels.cpu.threads import Parallel
from qtorch._kernels.cpu.vectors import (
    WIDTH,
    any_lane,
    copy_quaternion,
    exchanges,
    first_lanes,
    load,
    load_components,
    load_quaternion,
    splat,
    store,
    store_quaternion,
    store_reals,
    where,
)
from qtorch._kernels.maps import new_map, stored
from qtorch._kernels.windows import (
    COLUMNS,
    DILATION,
    KERNEL,
    OUTPUTS,
    PADDING,
    SIZE,
    STRIDE,
    Plan,
    plan_windows,
)

_COLUMNS = len(COLUMNS)
_UNSURE = -1
# How many quaternions of unsure windows torch compares at once, which bounds the memory.
_CHUNK = 2**16


def pool(input: Tensor, *windows: Any) -> tuple[Tensor, Tensor]:
    plan = plan_windows(input, windows)
    assert plan is not None
    batch, channels, *_ = input.shape
    output = new_map(input, (batch, channels, *plan.output_sizes, 4))
    places = input.new_empty((batch, *plan.output_sizes, channels), dtype=torch.int64)
    positions = batch * math.prod(plan.output_sizes)
    size = max(input.numel() // positions, 4 * channels)
    x, any_unsure = stored(input), places.new_zeros(())
    nearly = 1 - 5 * torch.finfo(widen_dtype(x.dtype)).eps  # roots within two units of rounding
    _pool(positions, size, output, places, any_unsure, x, plan.table, channels, nearly)
    if any_unsure:
        _resolve_unsure(output, places, x, plan)
    return output, places


def _resolve_unsure(output: Tensor, places: Tensor, x: Tensor, plan: Plan) -> None:
    channels, volume, most = x.shape[-2], math.prod(x.shape[1:-2]), plan.largest_window
    quaternions, pooled, places = x.view(-1, 4), stored(output).view(-1, 4), places.view(-1)
    for outputs in (places == _UNSURE).nonzero().view(-1).split(max(_CHUNK // most, 1)):
        members = places.new_empty(len(outputs), most)
        _list_members(len(outputs), most, members, outputs, plan.table, channels, most)
        candidates = quaternions.index_select(0, members.view(-1)).view(-1, most, 4)
        winners = members.gather(1, length(candidates).argmax(1)).view(-1)
        pooled[outputs], places[outputs] = quaternions[winners], winners // channels % volume


def gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, *windows: Any
) -> tuple[Tensor]:
    plan = plan_windows(input, windows)
    assert plan is not None
    grad, channels = new_map(input, input.shape), input.shape[1]
    positions, places = input.numel() // (4 * channels), statistics[0].contiguous()
    _scatter(positions, 4 * channels, grad, stored(g), places, plan.table, channels)
    return (grad,)


@inlined
def _axis(table, n):
    at = n * _COLUMNS
    return table[at], table[at + 1], table[at + 2], table[at + 3], table[at + 4], table[at + 5]


@inlined
def _axes(table):
    return _axis(table, 0), _axis(table, 1), _axis(table, 2)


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


@inlined
def _locate(axes, row):
    """A row's sample, and its windows along the first two axes."""
    depth, height, _ = axes
    plane, line = divmod(row, height[OUTPUTS])
    sample, layer = divmod(plane, depth[OUTPUTS])
    return sample, _window(depth, layer), _window(height, line)


@inlined
def _search(x, places, origin, channels, count, axes, window, by_squares):
    """A window's largest size, its place, and the next smaller size, for ``count`` channels.

    Up to four channels take four lanes each, of which the first counts.
    """
    (depth, height, width), ((d, back), (top, bottom), (left, right)) = axes, window
    largest, best, second = splat(x, -1), splat(places, 0), splat(x, -1)
    while d < back:  # a range whose step is a variable would divide to find its length
        h = top
        while h < bottom:
            first = (d * height[SIZE] + h) * width[SIZE]
            place = first + left
            while place < first + right:
                at = origin + 4 * channels * place
                if count <= 4:
                    w = load(x, at, 4 * count)
                    i, j, k = exchanges(w)
                else:
                    w, i, j, k = load_components(x, at, 4 * count)
                size = squared_moduli(w, i, j, k) if by_squares else rough_moduli(w, i, j, k)
                loser = where(size < largest, size, largest)
                second = where((size != largest) & (loser > second), loser, second)
                # As in torch, the first of equals wins, but the last NaN.
                wins = (size > largest) | (size != size)
                largest, best = where(wins, size, largest), where(wins, place, best)
                place += width[DILATION]
            h += height[DILATION]
        d += depth[DILATION]
    return largest, best, second


@inlined
def _pick(places, at, x, origin, channels, count, axes, window, nearly):
    largest, best, second = _search(x, places, origin, channels, count, axes, window, True)
    least, greatest, _ = safe_range(largest)
    unsure = (second >= nearly * largest) | (largest > greatest**2)
    tiny = first_lanes(largest < least**2, 4 * count if count <= 4 else count)
    if any_lane(tiny):  # most often a window of zeros, whose first member wins
        size, _, _ = _search(x, places, origin, channels, count, axes, window, False)
        unsure = unsure | (tiny & (size > 0))
    if count <= 4:
        store_reals(places, at, where(unsure, _UNSURE, best), count)
    else:
        store(places, at, where(unsure, _UNSURE, best), count)


@Parallel
def _pool(begin, end, output, places, any_unsure, x, table, channels, nearly):
    depth, height, width = axes = _axes(table)
    volume, row_size = depth[SIZE] * height[SIZE] * width[SIZE], width[OUTPUTS]
    whole, left = channels - channels % WIDTH, channels % WIDTH
    for row in range(begin // row_size, (end - 1) // row_size + 1):
        sample, layers, lines = _locate(axes, row)
        first, stop = max(begin, row * row_size), min(end, (row + 1) * row_size)
        origin = 4 * sample * volume * channels
        for position in range(first, stop):
            window = layers, lines, _window(width, position - row * row_size)
            at = position * channels
            for n in range(0, whole, WIDTH):
                _pick(places, at + n, x, origin + 4 * n, channels, WIDTH, axes, window, nearly)
            if left:
                start = origin + 4 * whole
                _pick(places, at + whole, x, start, channels, left, axes, window, nearly)
        for position in range(first, stop):
            for channel in range(channels):
                at = position * channels + channel
                if places[at] == _UNSURE:
                    any_unsure[0] = 1
                else:
                    source = origin + 4 * (places[at] * channels + channel)
                    copy_quaternion(output, 4 * at, x, source)


@Parallel
def _list_members(begin, end, members, outputs, table, channels, most):
    """For each of these outputs, the indices of its window's quaternions, the last repeated."""
    depth, height, width = axes = _axes(table)
    for n in range(begin, end):
        position, channel = divmod(outputs[n], channels)
        row, column = divmod(position, width[OUTPUTS])
        sample, (front, back), (top, bottom) = _locate(axes, row)
        (left, right), at = _window(width, column), n * most
        for d in range(front, back, depth[DILATION]):
            for h in range(top, bottom, height[DILATION]):
                first = ((sample * depth[SIZE] + d) * height[SIZE] + h) * width[SIZE]
                for place in range(first + left, first + right, width[DILATION]):
                    members[at] = place * channels + channel
                    at += 1
        for rest in range(at, (n + 1) * most):
            members[rest] = members[at - 1]


@Parallel
def _scatter(begin, end, grad, g, places, table, channels):
    """A thread owns a range of the input's positions, as windows may overlap."""
    depth, height, width = _axes(table)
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
