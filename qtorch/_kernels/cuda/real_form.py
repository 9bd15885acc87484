"""A weight's real form, and the adjoint of that map.

The weight ``(n, k, *window, 4)`` is read as it lies. Its real form is stored as rows of k blocks,
one row for each n, component c and tap. Entry [c, d] of a block is component c xor d, up to a sign.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.table import PRODUCTS, Product
from qtorch._kernels.cuda.launch import Launch, prepare
from qtorch._kernels.cuda.layouts import allocator, reading
from qtorch._kernels.cuda.maps import load_tile, places, store_tile
from qtorch._kernels.cuda.quaternions import components, joined, widened
from qtorch._kernels.maps import channels_last
from qtorch._kernels.tiles import grain

#: Bit 4c + d is set where entry [c, d] is negated.
NEGATED = {
    p: sum(1 << bit for bit, sign in enumerate(p.table().sum(1).T.flat) if sign < 0)
    for p in PRODUCTS
}
_TILE = {"ROWS": 4, "CHANNELS": 64}


def expand(weight: Tensor, product: Product, dtype: torch.dtype) -> Callable[..., Tensor]:
    n, k, *window, _ = weight.shape
    new = allocator(weight, (4 * n, 4 * k, *window), dtype, _real_order(window))
    launch = _prepare(_expand, (weight, dtype), weight.shape, dtype, product)

    def run(weight: Tensor, *_: Any) -> Tensor:
        launch(weight, real := new())
        return real

    return reading(run, (weight, None))


def fold(real: Tensor, product: Product, dtype: torch.dtype) -> Callable[..., Tensor]:
    rows, columns, *window = real.shape
    shape = rows // 4, columns // 4, *window, 4
    new = allocator(real, shape, dtype)
    launch = _prepare(_fold, (real, dtype), shape, real.dtype, product)

    def run(real: Tensor, *_: Any) -> Tensor:
        launch(real, weight := new())
        return weight

    return reading(run, (real, _real_order(window)))


def _real_order(window: Sequence[int]) -> tuple[int, ...]:
    return channels_last(len(window) + 3)[:-1]


def _prepare(
    kernel: Any, operands: Any, shape: Sequence[int], dtype: torch.dtype, product: Product
) -> Launch:
    n, k, *window, _ = shape
    taps = math.prod(window)
    programs = -(-n * taps // _TILE["ROWS"]) * -(-k // _TILE["CHANNELS"])
    sizes = (n * taps, taps, k), NEGATED[product]
    return prepare(kernel, programs, operands, *sizes, **_TILE, GRAIN=grain(k, dtype))


@triton.jit
def _exchanged(q, C: tl.constexpr):
    """Component d of the result is component C xor d."""
    w, x, y, z = components(q)
    if C & 1:
        w, x, y, z = x, w, z, y
    if C & 2:
        w, x, y, z = y, z, w, x
    return joined(w, x, y, z)


@triton.jit
def _signed(q, negated, C: tl.constexpr):
    bits = tl.full((4,), 1, tl.int32) << (4 * C + tl.arange(0, 4))
    return tl.where(((bits & negated) != 0)[None, None, :], -q, q)


@triton.jit
def _locate(sizes, ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr):
    """A tile's offsets and mask in the weight, and in the rows of component 0 of the real form."""
    count, taps, width = sizes
    blocks = (width + CHANNELS - 1) // CHANNELS
    rows = tl.program_id(0) // blocks * ROWS + tl.arange(0, ROWS)
    channel = tl.program_id(0) % blocks * CHANNELS
    n, tap, channels = rows // taps, rows % taps, channel + tl.arange(0, CHANNELS)
    own = (n[:, None] * width + channels[None, :]) * taps + tap[:, None]
    live = (rows < count)[:, None] & (channels < width)[None, :]
    at, mask = places(
        4 * n.to(tl.int64) * taps + tap, rows < count, channel, width, CHANNELS, GRAIN
    )
    in_weight = 4 * own[:, :, None] + tl.arange(0, 4)[None, None, :]
    return in_weight, live[:, :, None], at, mask, taps * (width // GRAIN) * (4 * GRAIN)


@triton.jit
def _expand(
    weight, real, sizes, negated, ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr
):
    in_weight, live, at, mask, step = _locate(sizes, ROWS, CHANNELS, GRAIN)
    q = widened(tl.load(weight + in_weight, live, 0.0))
    for c in tl.static_range(4):
        store_tile(real, at, mask, _signed(_exchanged(q, c), negated, c))
        real += step


@triton.jit
def _fold(
    real, weight, sizes, negated, ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr
):
    in_weight, live, at, mask, step = _locate(sizes, ROWS, CHANNELS, GRAIN)
    total = _signed(load_tile(real, at, mask), negated, 0)
    for c in tl.static_range(1, 4):
        real += step
        total += _exchanged(_signed(load_tile(real, at, mask), negated, c), c)
    tl.store(weight + in_weight, total, live)
