"""The real matrices of the widely linear and the rotation layer.

Each connection has sixteen terms, which a table maps to its 4×4 block: the components of its four
weights, or the products of two components of its one.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._kernels.cuda.launch import SAME_SUMS, Launch, prepare
from qtorch._kernels.cuda.layouts import allocator, reading
from qtorch._kernels.cuda.quaternions import widened

_BLOCK = 64


def expand(weight: Tensor, table: Constant) -> Callable[..., tuple[Tensor]]:
    new, entries = (
        allocator(weight, (4 * weight.shape[-3], 4 * weight.shape[-2])),
        table.like(weight),
    )
    launch = _prepare(_expand, weight, 3)

    def run(weight: Tensor, _: Constant) -> tuple[Tensor]:
        launch(weight, entries, real := new())
        return (real,)

    return reading(run, (weight, None))


def gradients(
    g: Tensor, statistics: Sequence[Tensor], weight: Tensor, table: Constant
) -> Callable[..., tuple[Tensor]]:
    new, entries = allocator(weight, weight.shape), table.like(weight)
    launch = _prepare(_gradients, weight, 4)

    def run(g: Tensor, _: Any, weight: Tensor, __: Constant) -> tuple[Tensor]:
        launch(weight, entries, g, grad := new())
        return (grad,)

    return reading(run, (g, None), (None, None), (weight, None))


def _prepare(kernel: Any, weight: Tensor, operands: int) -> Launch:
    outputs, inputs, _ = weight.shape[-3:]
    count, constants = outputs * inputs, {"ROTATION": weight.ndim == 3, "BLOCK": _BLOCK}
    return prepare(
        kernel, -(-count // _BLOCK), [weight] * operands, inputs, count, **constants | SAME_SUMS
    )


@triton.jit
def _connections(inputs, count, BLOCK: tl.constexpr):
    """This program's connections: their indices, where their blocks start, and which exist."""
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    row = (index // inputs).to(tl.int64)
    return index.to(tl.int64), 4 * (4 * row * inputs + index % inputs), index < count


@triton.jit
def _expand(weight, table, real, inputs, count, ROTATION: tl.constexpr, BLOCK: tl.constexpr):
    index, corner, mask = _connections(inputs, count, BLOCK)
    entries = tl.arange(0, 16)[None, :]
    block = widened(tl.zeros((BLOCK, 16), weight.dtype.element_ty))
    for a in range(4):
        for b in tl.static_range(4):
            if ROTATION:
                term = widened(tl.load(weight + 4 * index + a, mask, 0.0))
                term *= widened(tl.load(weight + 4 * index + b, mask, 0.0))
            else:
                term = widened(tl.load(weight + 4 * (a * count + index) + b, mask, 0.0))
            block += term * widened(tl.load(table + 16 * (4 * a + b) + entries))
    tl.store(real + corner + entries // 4 * 4 * inputs + entries % 4, block, mask)


@triton.jit
def _gradients(weight, table, g, grad, inputs, count, ROTATION: tl.constexpr, BLOCK: tl.constexpr):
    index, corner, mask = _connections(inputs, count, BLOCK)
    terms = tl.arange(0, 16)[None, :]
    of_terms = widened(tl.zeros((BLOCK, 16), weight.dtype.element_ty))
    for c in range(4):
        for d in tl.static_range(4):
            entry = widened(tl.load(g + corner + 4 * c * inputs + d, mask, 0.0))
            of_terms += entry * widened(tl.load(table + 16 * terms + 4 * c + d))
    if ROTATION:
        at = 4 * index + tl.arange(0, 4)[None, :]
        w, pairs = widened(tl.load(weight + at, mask, 0.0)), tl.reshape(of_terms, (BLOCK, 4, 4))
        total = tl.sum(pairs * w[:, None, :], 2) + tl.sum(pairs * w[:, :, None], 1)
        tl.store(grad + at, total, mask)
    else:
        tl.store(grad + 4 * (terms // 4 * count + index) + terms % 4, of_terms, mask)
