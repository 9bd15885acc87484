"""Tensors as rows of channels, in any layout, and how programs share them out.

A row is one position of one sample. Rows come in equal sets, each of which is cut into chunks. A
program takes some channels of one chunk, a tile at a time.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.launch import launch
from qtorch._kernels.cuda.quaternions import widened
from qtorch._kernels.cuda.strides import collapsed, in_quaternions

#: The dimensions that make up the samples, the positions and the channels.
Roles = tuple[tuple[int, ...], ...]
#: The positions in a sample, and the strides of the three roles, in quaternions.
Layout = tuple[int, int, int, int]

# Enough programs to fill a large GPU, and few enough chunks for one program to add up their sums.
_PROGRAMS, _MOST_CHUNKS = 2048, 1024


def layout_of(tensor: Tensor, roles: Roles | None = None) -> Layout | None:
    """None if the tensor must be copied. By default it is ``(batch, channels, *spatial, 4)``."""
    return _layout(tensor.shape, tensor.stride(), roles or _of_feature_map(tensor))


def as_map(tensor: Tensor, roles: Roles | None = None) -> tuple[Tensor, Layout]:
    """A kernel's two arguments for a tensor. Only one that it reads may need to be copied."""
    roles = roles or _of_feature_map(tensor)
    if layout := layout_of(tensor, roles):
        return tensor, layout
    positions, channels = (math.prod(tensor.shape[dim] for dim in dims) for dims in roles[1:])
    copy = tensor.permute(*sum(roles, ()), -1).contiguous()
    return copy, (positions, positions * channels, channels, 1)


def _of_feature_map(tensor: Tensor) -> Roles:
    return (0,), tuple(range(2, tensor.ndim - 1)), (1,)


@lru_cache(1024)
def _layout(shape: Sequence[int], strides: Sequence[int], roles: Roles) -> Layout | None:
    if (steps := in_quaternions(shape, strides)) is None:
        return None
    runs = [collapsed([shape[dim] for dim in dims], [steps[dim] for dim in dims]) for dims in roles]
    if any(len(run) > 1 for run in runs):
        return None
    (samples,), (positions,), (channels,) = runs
    return positions[0], samples[1], positions[1], channels[1]


class Tiling(NamedTuple):
    sets: int
    #: The rows in a set and in a chunk, the chunks in a set, and the channels.
    sizes: tuple[int, int, int, int]
    #: A tile's rows and channels.
    tile: tuple[int, int]

    @property
    def chunks(self) -> int:
        return self.sizes[2]

    def launch(self, kernel: Any, *arguments: Any, **options: Any) -> None:
        """Launch a kernel whose arguments go on with ``sizes``, ``ROWS`` and ``CHANNELS``."""
        programs = self.sets * self.chunks * -(-self.sizes[3] // self.tile[1])
        launch(kernel, programs, *arguments, self.sizes, *self.tile, **options)


@lru_cache(1024)
def tiling(sets: int, rows: int, channels: int, area: int = 256) -> Tiling:
    """Share out sets of ``rows`` rows each, in tiles of ``area`` quaternions."""
    width = 16 if channels > 8 else 4 if channels > 2 else 1
    height = area // width
    wanted = min(max(_PROGRAMS // (sets * -(-channels // width)), 1), _MOST_CHUNKS)
    span = height * -(-rows // (height * wanted))
    return Tiling(sets, (rows, span, -(-rows // span), channels), (height, width))


@triton.jit
def locate(sizes, CHANNELS: tl.constexpr):
    """This program's set, its chunk among all sets', its range of rows, and its channels."""
    rows, span, chunks, width = sizes
    blocks = (width + CHANNELS - 1) // CHANNELS
    chunk = tl.program_id(0) // blocks
    own = chunk // chunks
    start = own * rows + chunk % chunks * span
    channels = tl.program_id(0) % blocks * CHANNELS + tl.arange(0, CHANNELS)
    return own, chunk, start, tl.minimum(start + span, (own + 1) * rows), channels


@triton.jit
def inside(rows, stop, channels, width):
    return ((rows < stop)[:, None] & (channels < width)[None, :])[:, :, None]


@triton.jit
def addresses(layout, samples, positions, channels):
    """The components' offsets, for indices that broadcast to ``(rows, channels)``."""
    at = samples.to(tl.int64) * layout[1] + positions.to(tl.int64) * layout[2]
    at = at + channels.to(tl.int64) * layout[3]
    return 4 * at[:, :, None] + tl.arange(0, 4)[None, None, :]


@triton.jit
def _of_rows(layout, rows, channels):
    rows = rows[:, None]
    return addresses(layout, rows // layout[0], rows % layout[0], channels[None, :])


@triton.jit
def load_tile(tensor, layout, rows, channels, mask):
    """Widened, with zeros outside the mask."""
    return widened(tl.load(tensor + _of_rows(layout, rows, channels), mask, 0.0))


@triton.jit
def store_tile(tensor, layout, rows, channels, mask, values):
    tl.store(tensor + _of_rows(layout, rows, channels), values, mask)
