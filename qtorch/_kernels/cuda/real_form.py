"""A weight's real form, and the adjoint of that map.

A weight ``(n, k, *window, 4)`` is a feature map, and so is each of the four sets of rows 4n + c of
its real form. Entry [c, d] of a quaternion's block is its component c xor d, up to a sign.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.table import PRODUCTS, Product
from qtorch._kernels.cuda.maps import as_map, inside, load_tile, locate, store_tile, tiling
from qtorch._kernels.cuda.quaternions import components, joined

# Bit 4c + d is set where entry [c, d] is negated.
_NEGATED = {
    p: sum(1 << bit for bit, sign in enumerate(p.table().sum(1).T.flat) if sign < 0)
    for p in PRODUCTS
}


def expand(weight: Tensor, product: Product) -> Tensor:
    n, k, *window, _ = weight.shape
    real = weight.new_empty(4 * n, *window, 4 * k)
    _launch(_expand, weight, real, product)
    return real


def fold(real: Tensor, product: Product) -> Tensor:
    rows, *window, columns = real.shape
    weight = real.new_empty(rows // 4, columns // 4, *window, 4)
    _launch(_fold, weight, real.contiguous(), product)
    return weight


def _launch(kernel: Any, weight: Tensor, real: Tensor, product: Product) -> None:
    n, k, *window, _ = weight.shape
    taps = math.prod(window)
    of_real = real, (taps, 4 * taps * k, k, 1), 4 * taps * k
    tiling(1, n * taps, k).launch(kernel, *as_map(weight), *of_real, _NEGATED[product])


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
def _expand(
    weight, layout, real, real_layout, row_length, negated, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    _, _, start, stop, channels = locate(sizes, CHANNELS)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask = inside(rows, stop, channels, sizes[3])
        q, line = load_tile(weight, layout, rows, channels, mask), real
        for c in tl.static_range(4):
            store_tile(
                line, real_layout, rows, channels, mask, _signed(_exchanged(q, c), negated, c)
            )
            line += row_length


@triton.jit
def _fold(
    weight, layout, real, real_layout, row_length, negated, sizes,
    ROWS: tl.constexpr, CHANNELS: tl.constexpr,
):  # fmt: skip
    _, _, start, stop, channels = locate(sizes, CHANNELS)
    for first in range(start, stop, ROWS):
        rows = first + tl.arange(0, ROWS)
        mask, line = inside(rows, stop, channels, sizes[3]), real
        total = _signed(load_tile(line, real_layout, rows, channels, mask), negated, 0)
        for c in tl.static_range(1, 4):
            line += row_length
            q = load_tile(line, real_layout, rows, channels, mask)
            total += _exchanged(_signed(q, negated, c), c)
        store_tile(weight, layout, rows, channels, mask, total)
