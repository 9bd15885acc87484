"""A matrix product of a few rows, whose time is that of reading the weight.

A program takes some outputs of up to four rows, so it reads each of their weights once.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators
# mypy: disable-error-code="assignment, misc"

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.table import Product
from qtorch._kernels.cuda.launch import prepare
from qtorch._kernels.cuda.layouts import allocator, reading
from qtorch._kernels.cuda.maps import load_tile, places
from qtorch._kernels.cuda.quaternions import components, joined, widened
from qtorch._kernels.cuda.real_form import NEGATED
from qtorch._kernels.tiles import grain

#: For one row and for more. Each row needs sums of its own, which leave room for fewer weights.
_TILES = (
    {"ROWS": 1, "OUTPUTS": 4, "CHANNELS": 128, "STAGES": 4, "num_warps": 2},
    {"ROWS": 4, "OUTPUTS": 2, "CHANNELS": 64, "STAGES": 4, "num_warps": 1},
)


def product(a: Tensor, b: Tensor, bias: Tensor | None, product: Product) -> Callable[..., Tensor]:
    (m, k, _), n, tile = a.shape, len(b), _TILES[len(a) > 1]
    programs = -(-m // tile["ROWS"]) * -(-n // tile["OUTPUTS"])
    constants = {**tile, "GRAIN": grain(k, a.dtype), "SIGNS": NEGATED[product]}
    new = allocator(a, (m, n, 4))
    launch = prepare(_product, programs, (a, b, bias, a), (m, n, k), **constants)

    def run(a: Tensor, b: Tensor, bias: Tensor | None, _: Any) -> Tensor:
        launch(a, b, bias, out := new())
        return out

    return reading(run, (a, None), (b, None), (bias, None))


@triton.jit
def _plus_product(totals, a, b, SIGNS: tl.constexpr):
    """Tuples of components: entry [c, d] of the real form of ``b`` multiplies ``a[d]``."""
    sums = ()
    for c in tl.static_range(4):
        total = totals[c]
        for d in tl.static_range(4):
            if (SIGNS >> (4 * c + d)) & 1:
                total -= b[c ^ d] * a[d]
            else:
                total += b[c ^ d] * a[d]
        sums += (total,)
    return sums


@triton.jit
def _product(
    a, b, bias, out, sizes, ROWS: tl.constexpr, OUTPUTS: tl.constexpr, CHANNELS: tl.constexpr,
    GRAIN: tl.constexpr, STAGES: tl.constexpr, SIGNS: tl.constexpr,
):  # fmt: skip
    m, n, k = sizes
    blocks = (m + ROWS - 1) // ROWS
    row = tl.program_id(0) % blocks * ROWS
    outputs = tl.program_id(0) // blocks * OUTPUTS + tl.arange(0, OUTPUTS)
    zero, totals = widened(tl.zeros((OUTPUTS, CHANNELS), a.dtype.element_ty)), ()
    for _ in tl.static_range(ROWS):
        totals += ((zero, zero, zero, zero),)
    for channel in tl.range(0, k, CHANNELS, num_stages=STAGES):
        at, mask = places(outputs, outputs < n, channel, k, CHANNELS, GRAIN)
        weights, sums = components(load_tile(b, at, mask)), ()
        for r in tl.static_range(ROWS):
            own = row + r + tl.arange(0, 1)
            at_a, mask_a = places(own, own < m, channel, k, CHANNELS, GRAIN)
            sums += (
                _plus_product(totals[r], components(load_tile(a, at_a, mask_a)), weights, SIGNS),
            )
        totals = sums
    parts, live = 4 * outputs[:, None] + tl.arange(0, 4)[None, :], (outputs < n)[:, None]
    for r in tl.static_range(ROWS):
        total = tl.sum(joined(totals[r][0], totals[r][1], totals[r][2], totals[r][3]), 1)
        if bias is not None:
            total += widened(tl.load(bias + parts, live, 0.0))
        stored = outputs < tl.where(row + r < m, n, 0)
        tl.store(out + 4 * (row + r).to(tl.int64) * n + parts, total, stored[:, None])
