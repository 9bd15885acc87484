"""modReLU. The dimensions over which the bias varies in memory are the channels."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.numerics import widen_dtype
from qtorch._kernels.cuda.maps import (
    Roles,
    Tiling,
    as_map,
    inside,
    load_tile,
    locate,
    store_tile,
    tiling,
)
from qtorch._kernels.cuda.quaternions import rescaled, widened


class _Plan(NamedTuple):
    #: The dimensions as they lie in memory, with the 4 last.
    order: tuple[int, ...]
    roles: Roles
    #: The bias's shape, once it is expanded over all the channels.
    period: tuple[int, ...]
    tiles: Tiling

    def new_like(self, input: Tensor) -> Tensor:
        return torch.empty_permuted(input.shape, self.order, dtype=input.dtype, device=input.device)

    def by_channel(self, bias: Tensor) -> Tensor:
        return bias.expand(self.period).permute(self.order).contiguous()


@lru_cache(256)
def _plan(shape: Sequence[int], strides: Sequence[int], bias_shape: Sequence[int]) -> _Plan:
    last, bias_shape = len(shape) - 1, (1,) * (len(shape) - len(bias_shape)) + tuple(bias_shape)
    order = tuple(sorted(range(last), key=lambda dim: -strides[dim]))
    varying = [place for place, dim in enumerate(order) if bias_shape[dim] > 1]
    start, stop = (varying[0], varying[-1] + 1) if varying else (last, last)
    roles = order[:start], order[stop:], order[start:stop]
    period = tuple(size if dim in roles[2] else 1 for dim, size in enumerate(shape))
    channels = math.prod(period)
    return _Plan(
        (*order, last), roles, period, tiling(1, math.prod(shape) // 4 // channels, channels)
    )


def activate(input: Tensor, bias: Tensor) -> tuple[Tensor]:
    plan = _plan(input.shape, input.stride(), bias.shape)
    output = plan.new_like(input)
    maps = *as_map(input, plan.roles), *as_map(output, plan.roles)
    plan.tiles.launch(_activate, *maps, plan.by_channel(bias))
    return (output,)


def gradients(
    g: Tensor, statistics: Sequence[Tensor], input: Tensor, bias: Tensor
) -> tuple[Tensor, Tensor]:
    plan = _plan(input.shape, input.stride(), bias.shape)
    grad, order = plan.new_like(input), (0, *(dim + 1 for dim in plan.order))
    sums = torch.empty_permuted(
        (plan.tiles.chunks, *plan.period), order, dtype=widen_dtype(g.dtype), device=g.device
    )
    maps = [part for t in (input, g, grad) for part in as_map(t, plan.roles)]
    plan.tiles.launch(_gradients, *maps, plan.by_channel(bias), sums)
    return grad, sums.sum_to_size(bias.shape).to(bias.dtype)


@triton.jit
def _polar(q, bias):
    """The direction, which is zero at zero, the two factors of 1 / modulus, and 1 where active."""
    q, length, scale = rescaled(q)
    inverse = tl.where(length == 0, 0.0, 1 / tl.where(length == 0, 1.0, length))
    return q * inverse, inverse, scale, (length / scale + bias >= 0).to(q.dtype)


@triton.jit
def _activate(x, x_layout, y, y_layout, biases, sizes, ROWS: tl.constexpr, CHANNELS: tl.constexpr):
    _, _, start, stop, channels = locate(sizes, CHANNELS)
    bias = widened(tl.load(biases + channels, channels < sizes[3], 0.0))[None, :, None]
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        q = load_tile(x, x_layout, rows, channels, mask)
        direction, _inverse, _scale, active = _polar(q, bias)
        store_tile(y, y_layout, rows, channels, mask, (q + bias * direction) * active)


@triton.jit
def _gradients(
    x, x_layout, g, g_layout, grad, grad_layout, biases, sums, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    _, chunk, start, stop, channels = locate(sizes, CHANNELS)
    bias = widened(tl.load(biases + channels, channels < sizes[3], 0.0))[None, :, None]
    total = tl.zeros((ROWS, CHANNELS, 1), sums.dtype.element_ty)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        q = load_tile(x, x_layout, rows, channels, mask)
        direction, inverse, scale, active = _polar(q, bias)
        upstream = load_tile(g, g_layout, rows, channels, mask) * active
        along = tl.sum(upstream * direction, 2, keep_dims=True)
        # The scale comes last, as b / |q| alone may overflow where its factor is zero.
        across = (upstream - along * direction) * (bias * inverse) * scale
        store_tile(grad, grad_layout, rows, channels, mask, upstream + across)
        total += along
    tl.store(sums + chunk * sizes[3] + channels, tl.sum(tl.sum(total, 2), 0), channels < sizes[3])
