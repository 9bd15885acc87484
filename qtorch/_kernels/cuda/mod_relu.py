"""modReLU. A row of channels is one period of the bias."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cuda.launch import prepare
from qtorch._kernels.cuda.layouts import allocator, dense, is_dense, reading
from qtorch._kernels.cuda.maps import load_tile, locate, places, store_tile
from qtorch._kernels.cuda.quaternions import rescaled, widened
from qtorch._kernels.tiles import bias_period, tiling


class _Rows:
    def __init__(self, input: Tensor, bias: Tensor) -> None:
        self.order, self.period = bias_period(input, bias)
        channels = self.period.numel()
        self.tiles = tiling(1, input.numel() // 4 // channels, channels, input.dtype)
        self.new = allocator(input, input.shape, order=self.order)
        #: Whether the bias has an entry for each channel, and in their order.
        self.whole = bias.numel() == channels and is_dense(bias.expand(self.period), self.order)
        #: The distance between two channels' entries.
        self.step = int(bias.numel() > 1)

    def by_channel(self, bias: Tensor) -> Tensor:
        if self.whole:
            return bias
        return dense(bias.expand(self.period), self.order) if self.step else dense(bias)


def activate(input: Tensor, bias: Tensor) -> Callable[..., tuple[Tensor]]:
    rows = _Rows(input, bias)
    programs, sizes, constants = rows.tiles
    launch = prepare(_activate, programs, (input, input, bias), sizes, rows.step, **constants)

    def run(input: Tensor, bias: Tensor) -> tuple[Tensor]:
        launch(input, output := rows.new(), rows.by_channel(bias))
        return (output,)

    return reading(run, (input, rows.order))


def gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, bias: Tensor
) -> Callable[..., tuple[Tensor, Tensor]]:
    rows, wide = _Rows(input, bias), widen_dtype(g.dtype)
    programs, sizes, constants = rows.tiles
    order = 0, *(dim + 1 for dim in rows.order)
    new_sums = allocator(input, (rows.tiles.chunks, *rows.period), wide, order)
    operands = input, g, input, bias, wide
    launch = prepare(_gradients, programs, operands, sizes, rows.step, **constants)

    def run(g: Tensor, _: Any, input: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        launch(input, g, grad := rows.new(), rows.by_channel(bias), sums := new_sums())
        return grad, sums.sum_to_size(bias.shape)

    return reading(run, (g, rows.order), (None, None), (input, rows.order))


@triton.jit
def _polar(q, bias):
    """The direction, which is zero at zero, the two factors of 1 / modulus, and 1 where active."""
    q, length, scale, modulus = rescaled(q)
    inverse = tl.where(length == 0, 0.0, 1 / tl.where(length == 0, 1.0, length))
    return q * inverse, inverse, scale, (modulus + bias >= 0).to(q.dtype)


@triton.jit
def _load_bias(biases, step, channel, width, CHANNELS: tl.constexpr):
    channels = channel + tl.arange(0, CHANNELS)
    return widened(tl.load(biases + channels * step, channels < width, 0.0))[None, :, None]


@triton.jit
def _activate(
    x, y, biases, sizes, step, ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr
):
    _, _, start, stop, channel = locate(sizes, CHANNELS)
    bias = _load_bias(biases, step, channel, sizes[3], CHANNELS)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        at, mask = places(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        q = load_tile(x, at, mask)
        direction, _inverse, _scale, active = _polar(q, bias)
        store_tile(y, at, mask, (q + bias * direction) * active)


@triton.jit
def _gradients(
    x, g, grad, biases, sums, sizes, step,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr, GRAIN: tl.constexpr,
):  # fmt: skip
    _, chunk, start, stop, channel = locate(sizes, CHANNELS)
    bias = _load_bias(biases, step, channel, sizes[3], CHANNELS)
    total = tl.zeros((ROWS, CHANNELS, 1), sums.dtype.element_ty)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        at, mask = places(rows, rows < stop, channel, sizes[3], CHANNELS, GRAIN)
        q, upstream = load_tile(x, at, mask), load_tile(g, at, mask)
        direction, inverse, scale, active = _polar(q, bias)
        upstream *= active
        along = tl.sum(upstream * direction, 2, keep_dims=True)
        # The scale comes last, as b / |q| alone may overflow where its factor is zero.
        across = (upstream - along * direction) * (bias * inverse) * scale
        store_tile(grad, at, mask, upstream + across)
        total += along
    channels = channel + tl.arange(0, CHANNELS)
    tl.store(sums + chunk * sizes[3] + channels, tl.sum(tl.sum(total, 2), 0), channels < sizes[3])
