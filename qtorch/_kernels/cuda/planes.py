"""Quaternions into and out of the eight planes, in one pass that also casts them."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._kernels.cuda.launch import Launch, prepare
from qtorch._kernels.cuda.layouts import allocator, reading
from qtorch._kernels.cuda.maps import load_tile, store_tile
from qtorch._kernels.cuda.quaternions import components, joined, widened

_BLOCK = 1024


def spread(q: Tensor, table: Constant, dtype: torch.dtype) -> Callable[..., Tensor]:
    new = allocator(q, (8, *q.shape[:-1]), dtype)
    launch = _prepare(_spread, (q, dtype), q.shape[:-1], table)

    def run(q: Tensor, *_: Any) -> Tensor:
        launch(q, planes := new())
        return planes

    return reading(run, (q, None))


def gather(
    planes: Tensor | Sequence[Tensor], table: Constant, dtype: torch.dtype, bias: Tensor | None
) -> Callable[..., Tensor]:
    first, stacked = planes[0], isinstance(planes, Tensor)
    new, operands = allocator(first, (*first.shape, 4), dtype), (*[first] * 8, dtype, bias)
    launch = _prepare(_gather, operands, first.shape, table, first.numel() * stacked)

    def run(planes: Any, _table: Any, _dtype: Any, bias: Tensor | None) -> Tensor:
        launch(*([planes] * 8 if stacked else planes), q := new(), bias)
        return q

    return reading(run, (planes, None), (None, None), (None, None), (bias, None))


def _prepare(
    kernel: Any, operands: Sequence[Any], shape: torch.Size, table: Constant, *step: int
) -> Launch:
    count, width = shape.numel(), shape[-1] if shape else 1
    sizes = (count, width, *step), tuple(table.array.ravel().tolist())
    # The last size decides, and not the count, so that a new batch needs no new binary.
    constants = {"BLOCK": _BLOCK, "GRAIN": 1 if width % 8 else 8}
    return prepare(kernel, -(-count // _BLOCK), operands, *sizes, **constants)


@triton.jit
def _locate(sizes, BLOCK: tl.constexpr, GRAIN: tl.constexpr):
    """The offsets of this program's entries in a plane, and of their components, and the count."""
    first = tl.program_id(0) * BLOCK
    entries, parts = first + tl.arange(0, BLOCK), 4 * first + tl.arange(0, 4 * BLOCK)
    return entries[None, :], parts[None, :], sizes[0] // GRAIN * GRAIN


@triton.jit
def _spread(q, planes, sizes, table, BLOCK: tl.constexpr, GRAIN: tl.constexpr):
    entries, parts, count = _locate(sizes, BLOCK, GRAIN)
    values = components(load_tile(q, parts, parts < 4 * count))
    for plane in tl.static_range(8):
        total = values[0] * table[4 * plane]
        for c in tl.static_range(1, 4):
            total += values[c] * table[4 * plane + c]
        tl.store(planes + entries, total, entries < count)
        planes += count


@triton.jit
def _gather(
    p0, p1, p2, p3, p4, p5, p6, p7, q, bias, sizes, table, BLOCK: tl.constexpr, GRAIN: tl.constexpr
):
    """Each plane starts a further step after its pointer, so that a stack needs no views."""
    planes, step = (p0, p1, p2, p3, p4, p5, p6, p7), (sizes[2] // GRAIN).to(tl.int64) * GRAIN
    entries, parts, count = _locate(sizes, BLOCK, GRAIN)
    w = widened(tl.zeros((1, BLOCK), p0.dtype.element_ty))
    x, y, z = w, w, w
    for plane in tl.static_range(8):
        value = widened(tl.load(planes[plane] + plane * step + entries, entries < count, 0.0))
        w += value * table[4 * plane]
        x += value * table[4 * plane + 1]
        y += value * table[4 * plane + 2]
        z += value * table[4 * plane + 3]
    total, mask = joined(w, x, y, z), parts < 4 * count
    if bias is not None:
        total += load_tile(bias, parts % (sizes[1] // GRAIN * (4 * GRAIN)), mask)
    store_tile(q, parts, mask, total)
