"""The passes over a feature map. A channel's factors are numbers, or with ``MATRIX`` 4×4."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cuda.maps import as_map, inside, load_tile, locate, store_tile, tiling
from qtorch._kernels.cuda.quaternions import widened
from qtorch._kernels.maps import new_map


class Affine(NamedTuple):
    """For each set and channel: slope (x − mean) + offset + gainᵀ g."""

    slope: Tensor | None
    #: ``(sets, channels, 4)``, or ``(channels, 4)`` for all sets.
    offset: Tensor | None
    gain: Tensor | None = None


class Passes:
    """The passes over one map. Statistics are per set: a sample with ``groups``, else the batch."""

    def __init__(self, input: Tensor, groups: int | None = None, matrices: bool = False) -> None:
        batch, self.channels, *_ = input.shape
        self.sets = batch if groups else 1
        #: The channels that share a mean.
        self.size = self.channels // groups if groups else 1
        rows = input.numel() // (4 * self.channels * self.sets)
        self.tiles = tiling(self.sets, rows, self.channels, 128 if matrices else 256)
        self._input, self._map, self._matrices = input, as_map(input), matrices

    def new(self, *shape: int) -> Tensor:
        return self._input.new_empty(shape, dtype=widen_dtype(self._input.dtype))

    def new_factors(self) -> Tensor:
        return self.new(self.sets, self.channels, 16 if self._matrices else 1)

    def moments(self) -> tuple[Tensor, Tensor]:
        """For each chunk and channel: the mean, and the sum of squares about it."""
        results = self._new_sums()
        self.tiles.launch(_moments, *self._map, *results, MATRIX=self._matrices)
        return results

    def sums(self, g: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """For each chunk and channel: Σ g and Σ g (x − mean)."""
        results, self._g = self._new_sums(), as_map(g)
        arguments = *self._map, *self._g, mean, self.size, *results
        self.tiles.launch(_sums, *arguments, MATRIX=self._matrices)
        return results

    def mapped(self, mean: Tensor, affine: Affine) -> Tensor:
        """A gain acts on the ``g`` of :meth:`sums`."""
        slope, offset, gain = affine
        output, steps = new_map(self._input, self._input.shape), (0, 0)
        if offset is not None:
            steps = offset.stride(0) if offset.ndim == 3 else 0, offset.stride(-2)
        maps = *self._map, *(self._map if gain is None else self._g), *as_map(output)
        factors = mean, self.size, slope, offset, steps, gain
        self.tiles.launch(_combine, *maps, *factors, MATRIX=self._matrices)
        return output

    def _new_sums(self) -> tuple[Tensor, Tensor]:
        parts = self.sets * self.tiles.chunks * self.channels
        return self.new(parts, 4), self.new(parts, 16 if self._matrices else 1)


def by_channel(parameter: Tensor) -> Tensor:
    """The parameter with each channel's entries contiguous. All channels may share one copy."""
    shared = parameter.stride(0) == 0 and parameter[0].is_contiguous()
    return parameter if shared else parameter.contiguous()


def parameter_dtype(weight: Tensor, bias: Tensor) -> torch.dtype:
    return torch.promote_types(weight.dtype, bias.dtype)


@triton.jit
def products(a, b, MATRIX: tl.constexpr):
    """Two tiles' products: of every pair of components with ``MATRIX``, else of like ones."""
    return a[:, :, :, None] * b[:, :, None, :] if MATRIX else a * b


@triton.jit
def load_quaternions(table, starts, live):
    at = starts[:, None] + tl.arange(0, 4)[None, :]
    return widened(tl.load(table + at, live[:, None], 0.0))[None, :, :]


@triton.jit
def matrix_entries():
    return 4 * tl.arange(0, 4)[:, None] + tl.arange(0, 4)[None, :]


@triton.jit
def _load_mean(mean, size, own, channels, width):
    return load_quaternions(
        mean, 4 * ((own.to(tl.int64) * width + channels) // size), channels < width
    )


@triton.jit
def _store_sums(firsts, seconds, first, second, chunk, channels, width, MATRIX: tl.constexpr):
    at, live = chunk.to(tl.int64) * width + channels, channels < width
    tl.store(firsts + 4 * at[:, None] + tl.arange(0, 4)[None, :], first, live[:, None])
    if MATRIX:
        entries = 16 * at[:, None, None] + matrix_entries()[None, :, :]
        tl.store(seconds + entries, second, live[:, None, None])
    else:
        tl.store(seconds + at, tl.sum(second, 1), live)


@triton.jit
def _moments(
    x, layout, means, squares, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, MATRIX: tl.constexpr,
):  # fmt: skip
    """By Welford's updates in each row of the tile, so that a large mean costs no accuracy."""
    _, chunk, start, stop, channels = locate(sizes, CHANNELS)
    mean = tl.zeros((ROWS, CHANNELS, 4), means.dtype.element_ty)
    spread, count = products(mean, mean, MATRIX), tl.zeros((ROWS, 1, 1), mean.dtype)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        q = load_tile(x, layout, rows, channels, mask)
        count += (rows < stop)[:, None, None].to(mean.dtype)
        change = tl.where(mask, q - mean, 0.0)
        mean += change / tl.maximum(count, 1.0)
        spread += products(change, q - mean, MATRIX)
    centre = tl.sum(mean * count, 0) / (stop - start)
    apart = mean - centre[None, :, :]
    total = tl.sum(spread + products(apart * count, apart, MATRIX), 0)
    _store_sums(means, squares, centre, total, chunk, channels, sizes[3], MATRIX)


@triton.jit
def _sums(
    x, x_layout, g, g_layout, mean, size, firsts, seconds, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, MATRIX: tl.constexpr,
):  # fmt: skip
    own, chunk, start, stop, channels = locate(sizes, CHANNELS)
    centre = _load_mean(mean, size, own, channels, sizes[3])
    total = tl.zeros((ROWS, CHANNELS, 4), centre.dtype)
    along = products(total, total, MATRIX)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        upstream = load_tile(g, g_layout, rows, channels, mask)
        total += upstream
        along += products(upstream, load_tile(x, x_layout, rows, channels, mask) - centre, MATRIX)
    total, along = tl.sum(total, 0), tl.sum(along, 0)
    _store_sums(firsts, seconds, total, along, chunk, channels, sizes[3], MATRIX)


@triton.jit
def _load_factors(table, at, live, MATRIX: tl.constexpr):
    if MATRIX:
        entries = 16 * at[None, :, None, None] + matrix_entries()[None, None, :, :]
        factors = tl.load(table + entries, live[None, :, None, None], 0.0)
    else:
        factors = tl.load(table + at, live, 0.0)[None, :, None]
    return factors


@triton.jit
def _combine(
    x, x_layout, g, g_layout, y, y_layout, mean, size, slopes, offsets, offset_steps, gains, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, MATRIX: tl.constexpr,
):  # fmt: skip
    own, _, start, stop, channels = locate(sizes, CHANNELS)
    at, live = own.to(tl.int64) * sizes[3] + channels, channels < sizes[3]
    centre = _load_mean(mean, size, own, channels, sizes[3])
    if slopes is not None:
        slope = _load_factors(slopes, at, live, MATRIX)
        starts = own.to(tl.int64) * offset_steps[0] + channels.to(tl.int64) * offset_steps[1]
        offset = load_quaternions(offsets, starts, live)
    if gains is not None:
        gain = _load_factors(gains, at, live, MATRIX)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        values = tl.zeros((ROWS, CHANNELS, 4), centre.dtype)
        if slopes is not None:
            centred = load_tile(x, x_layout, rows, channels, mask) - centre
            values = tl.sum(slope * centred[:, :, None, :], 3) if MATRIX else slope * centred
            values += offset
        if gains is not None:
            upstream = load_tile(g, g_layout, rows, channels, mask)
            values += tl.sum(gain * upstream[:, :, :, None], 2) if MATRIX else gain * upstream
        store_tile(y, y_layout, rows, channels, mask, values)
