"""The passes over a feature map. A channel's factors are numbers, or with ``MATRIX`` 4×4.

Two tables connect the passes to the small kernels between them. ``sums`` has a row for each chunk
and channel, of a quaternion and a factor. ``maps`` has one for each set and channel, of the mean,
offset, slope and gain in slope (x − mean) + offset + gainᵀ g. Rows are padded to whole quaternions.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cuda.launch import ALL_REGISTERS, SAME_SUMS, Launch, prepare
from qtorch._kernels.cuda.layouts import allocator, reading
from qtorch._kernels.cuda.maps import load_tile, locate, places, store_tile
from qtorch._kernels.cuda.quaternions import widened
from qtorch._kernels.maps import channels_last
from qtorch._kernels.tiles import grain, loop_step, tiling

#: How many rows of ``sums`` the small kernels add up at a time.
BLOCK = tl.constexpr(128)

_Run = Callable[..., Sequence[Tensor]]


class Passes:
    """The passes over one map. Statistics are per set: a sample with ``groups``, else the batch."""

    def __init__(self, input: Tensor, groups: int | None = None, matrices: bool = False) -> None:
        batch, self.channels, *_ = input.shape
        self.sets, self.wide = batch if groups else 1, widen_dtype(input.dtype)
        size, rows = self.channels // (groups or self.channels), input.numel() // 4 // self.channels
        shrink = 4 // grain(self.channels, input.dtype) if matrices else 1
        self._tiles = tiling(self.sets, rows // self.sets, self.channels, input.dtype, shrink)
        #: For the small kernels: the tiling's sizes, a group's channels, and their loops' step.
        self._sizes = *self._tiles.sizes, size, loop_step(BLOCK.value)
        self._groups = self.sets * self.channels // size
        self._input, self._matrices, self._order = input, matrices, channels_last(input.ndim)
        self._grouped, parts = groups is not None, self.sets * self.channels
        self._new_output = allocator(input, input.shape, order=self._order)
        self._new_sums = self._allocator(parts * self._tiles.chunks, 20 if matrices else 8)
        self._new_maps = self._allocator(parts, 40 if matrices else 12)

    def _allocator(self, *shape: int, dtype: torch.dtype | None = None) -> Callable[[], Tensor]:
        return allocator(self._input, shape, dtype or self.wide)

    def forward(
        self,
        kernel: Any,
        operands: Sequence[Tensor],
        statistics: Sequence[tuple[int, ...]],
        floats: int,
    ) -> _Run:
        """From ``(input, *operands, *options)`` to the output and new statistics of these shapes.

        Without shapes, the statistics are the last operands. The small ``kernel``
        takes the weight, the bias, the statistics, both tables and the last ``floats`` options.
        """
        input, wide, count = self._input, self.wide, len(operands)
        tables = (wide, wide, wide, wide) if statistics else (None, wide)
        middle = self._prepare_small(kernel, *operands, *tables, *[0.0] * floats)
        combine = self._prepare(_combine, input, None, input, wide, SLOPE=True)
        new_output, new_sums, new_maps = self._new_output, self._new_sums, self._new_maps

        def by_given(input: Tensor, *others: Any) -> Sequence[Tensor]:
            middle(*others[:count], None, maps := new_maps(), *map(float, others[-floats:]))
            combine(input, None, output := new_output(), maps)
            return (output,)

        def measuring(
            input: Tensor, weight: Tensor, bias: Tensor, *options: Any
        ) -> Sequence[Tensor]:
            moments(input, sums := new_sums())
            mean, spread, maps = new_mean(), new_spread(), new_maps()
            middle(weight, bias, mean, spread, sums, maps, *map(float, options[-floats:]))
            combine(input, None, output := new_output(), maps)
            return output, mean, spread

        if statistics:
            moments = self._prepare(_moments, input, wide)
            new_mean, new_spread = (self._allocator(*shape) for shape in statistics)
        layouts = (input, self._order), *((t, None) for t in operands)
        return reading(measuring if statistics else by_given, *layouts)

    def backward(
        self,
        kernel: Any,
        g: Tensor,
        statistics: Sequence[Tensor],
        operands: Sequence[Tensor],
        floats: int,
    ) -> _Run:
        """From ``(g, statistics, input, *operands, *options)`` to the gradients.

        The small kernel takes the weight, the statistics, both tables, a gradient for each operand,
        or None for measured statistics, and the options. It gives each set's share of a gradient.
        """
        input, wide, given, shared = self._input, self.wide, not statistics, self._grouped
        weight, (mean, spread) = operands[0], statistics or operands[2:]
        dtypes = [wide if shared else t.dtype for t in operands]
        news = [
            self._allocator(*[self.sets] * shared, *t.shape, dtype=dtype)
            for t, dtype in zip(operands, dtypes, strict=True)
        ]
        absent = () if given else (None, None)
        add_up = self._prepare(_sums, input, g, mean, wide, size=self._sizes[4])
        kinds = weight, mean, spread, wide, wide, *dtypes, *absent, *[0.0] * floats
        middle = self._prepare_small(kernel, *kinds)
        combine = self._prepare(_combine, input, g, input, wide, SLOPE=not given)
        new_output, new_sums, new_maps = self._new_output, self._new_sums, self._new_maps

        def run(g: Tensor, statistics: Any, input: Tensor, *others: Any) -> Sequence[Tensor]:
            mean, spread = statistics or others[2:4]
            add_up(input, g, mean, sums := new_sums())
            maps, grads = new_maps(), [new() for new in news]
            numbers = map(float, others[-floats:])
            middle(others[0], mean, spread, sums, maps, *grads, *absent, *numbers)
            combine(input, g, grad := new_output(), maps)
            return grad, *([t.sum(0) for t in grads] if shared else grads)

        layouts = (g, self._order), (statistics, None), (input, self._order)
        return reading(run, *layouts, *((t, None) for t in operands))

    def _prepare_small(self, kernel: Any, *operands: Any) -> Launch:
        return prepare(kernel, self._groups, operands, self._sizes, **ALL_REGISTERS)

    def _prepare(self, kernel: Any, *operands: Any, size: int = 0, **constants: Any) -> Launch:
        programs, sizes, tile = self._tiles
        constants |= SAME_SUMS if self._matrices else {}
        numbers = (sizes, size) if size else (sizes,)
        return prepare(
            kernel, programs, operands, *numbers, **tile, MATRIX=self._matrices, **constants
        )


@triton.jit
def matrix_entries():
    return 4 * tl.arange(0, 4)[:, None] + tl.arange(0, 4)[None, :]


@triton.jit
def row_of_sums(sums, index, MATRIX: tl.constexpr):
    return sums + index.to(tl.int64) * (20 if MATRIX else 8)


@triton.jit
def row_of_maps(maps, index, MATRIX: tl.constexpr):
    """Where the mean, the offset, the slope and the gain start."""
    mean = maps + index.to(tl.int64) * (40 if MATRIX else 12)
    return mean, mean + 4, mean + 8, mean + (24 if MATRIX else 9)


@triton.jit
def load_quaternions(starts, live):
    return widened(tl.load(starts[:, None] + tl.arange(0, 4)[None, :], live[:, None], 0.0))


@triton.jit
def store_quaternions(starts, live, values):
    tl.store(starts[:, None] + tl.arange(0, 4)[None, :], values, live[:, None])


@triton.jit
def load_factors(starts, live, MATRIX: tl.constexpr):
    if MATRIX:
        entries = starts[:, None, None] + matrix_entries()[None, :, :]
        factors = tl.load(entries, live[:, None, None], 0.0)
    else:
        factors = tl.load(starts, live, 0.0)
    return factors


@triton.jit
def _products(a, b, MATRIX: tl.constexpr):
    """Two tiles' products: of every pair of components with ``MATRIX``, else their dot products."""
    return a[:, :, :, None] * b[:, :, None, :] if MATRIX else tl.sum(a * b, 2)


@triton.jit
def _store_sums(sums, first, second, chunk, channel, width, MATRIX: tl.constexpr):
    channels = channel + tl.arange(0, first.shape[0])
    row, live = row_of_sums(sums, chunk * width + channels, MATRIX), channels < width
    store_quaternions(row, live, first)
    if MATRIX:
        tl.store(row[:, None, None] + 4 + matrix_entries()[None, :, :], second, live[:, None, None])
    else:
        tl.store(row + 4, second, live)


@triton.jit
def _moments(
    x, sums, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr, MATRIX: tl.constexpr,
):  # fmt: skip
    """Each chunk's mean, and its sum of squares about that.

    By Welford's updates in each row of the tile, so that a large mean costs no accuracy.
    """
    _, chunk, start, stop, channel = locate(sizes, CHANNELS)
    mean = tl.zeros((ROWS, CHANNELS, 4), sums.dtype.element_ty)
    spread, steps = _products(mean, mean, MATRIX), tl.full((), 0, mean.dtype)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        at, mask = places(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        q = load_tile(x, at, mask)
        change = tl.where((rows < stop)[:, None, None], q - mean, 0.0)
        steps += 1
        mean += change * (1 / steps)
        spread += _products(change, q - mean, MATRIX)
    count = ((stop - start - tl.arange(0, ROWS) + ROWS - 1) // ROWS).to(mean.dtype)[:, None, None]
    centre = tl.sum(mean * count, 0) / (stop - start)
    apart = mean - centre[None, :, :]
    total = tl.sum(spread + _products(apart * count, apart, MATRIX), 0)
    _store_sums(sums, centre, total, chunk, channel, sizes[3], MATRIX)


@triton.jit
def _sums(
    x, g, mean, sums, sizes, size,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr, MATRIX: tl.constexpr,
):  # fmt: skip
    """Each chunk's Σ g and Σ g (x − mean), where ``size`` channels share a mean."""
    own, chunk, start, stop, channel = locate(sizes, CHANNELS)
    channels = channel + tl.arange(0, CHANNELS)
    groups = (own * sizes[3] + channels) // size
    centre = load_quaternions(mean + 4 * groups, channels < sizes[3])[None, :, :]
    total = tl.zeros((ROWS, CHANNELS, 4), centre.dtype)
    along = _products(total, total, MATRIX)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        at, mask = places(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        upstream = load_tile(g, at, mask)
        total += upstream
        along += _products(upstream, load_tile(x, at, mask) - centre, MATRIX)
    _store_sums(sums, tl.sum(total, 0), tl.sum(along, 0), chunk, channel, sizes[3], MATRIX)


@triton.jit
def _combine(
    x, g, y, maps, sizes, ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr,
    MATRIX: tl.constexpr, SLOPE: tl.constexpr,
):  # fmt: skip
    own, _, start, stop, channel = locate(sizes, CHANNELS)
    channels = channel + tl.arange(0, CHANNELS)
    row, live = row_of_maps(maps, own * sizes[3] + channels, MATRIX), channels < sizes[3]
    if SLOPE:
        centre, offset = load_quaternions(row[0], live), load_quaternions(row[1], live)
        slope = load_factors(row[2], live, MATRIX)
    if g is not None:
        gain = load_factors(row[3], live, MATRIX)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        at, mask = places(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        values = tl.zeros((ROWS, CHANNELS, 4), maps.dtype.element_ty)
        if SLOPE:
            centred = load_tile(x, at, mask) - centre[None, :, :]
            if MATRIX:
                values = tl.sum(slope[None, :, :, :] * centred[:, :, None, :], 3)
            else:
                values = slope[None, :, None] * centred
            values += offset[None, :, :]
        if g is not None:
            upstream = load_tile(g, at, mask)
            if MATRIX:
                values += tl.sum(gain[None, :, :, :] * upstream[:, :, :, None], 2)
            else:
                values += gain[None, :, None] * upstream
        store_tile(y, at, mask, values)
