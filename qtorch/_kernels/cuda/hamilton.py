"""The elementwise Hamilton product of operands that broadcast, and its gradients."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.launch import launch
from qtorch._kernels.cuda.quaternions import conjugate, hamilton
from qtorch._kernels.cuda.strides import collapsed, in_quaternions

_BLOCK = 256


def multiply(p: Tensor, q: Tensor) -> Tensor:
    p, q = torch.broadcast_tensors(p, q)
    out = p.new_empty(p.shape)
    _launch(_multiply, (p, q), out)
    return out


def gradients(g: Tensor, p: Tensor | None, q: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    grad_p, grad_q = (None if other is None else g.new_empty(g.shape) for other in (q, p))
    _launch(_gradients, [g if t is None else t.expand_as(g) for t in (g, p, q)], grad_p, grad_q)
    return grad_p, grad_q


def _launch(kernel: Any, operands: Sequence[Tensor], *results: Tensor | None) -> None:
    shape = operands[0].shape
    whole = [t.contiguous() if _strides(t) is None else t for t in operands]
    strides: list[Any] = [_strides(t) for t in whole]
    sizes, *steps = zip(*collapsed(shape[:-1], *strides), strict=True)
    count = math.prod(sizes)
    arguments = *whole, *results, *steps, sizes, count
    launch(kernel, -(-count // _BLOCK), *arguments, RANK=len(sizes), BLOCK=_BLOCK)


def _strides(tensor: Tensor) -> tuple[int, ...] | None:
    return in_quaternions(tensor.shape, tensor.stride())


@triton.jit
def _load(tensor, strides, sizes, index, count, RANK: tl.constexpr):
    at, rest = tl.zeros(index.shape, tl.int64), index
    for dim in tl.static_range(RANK - 1):
        at += (rest % sizes[dim]).to(tl.int64) * strides[dim]
        rest = rest // sizes[dim]
    at += rest.to(tl.int64) * strides[RANK - 1]
    return tl.load(tensor + 4 * at + tl.arange(0, 4)[None, None, :], index < count, 0.0)


@triton.jit
def _store(tensor, index, count, values):
    at = 4 * index.to(tl.int64) + tl.arange(0, 4)[None, None, :]
    tl.store(tensor + at, values, index < count)


@triton.jit
def _multiply(
    p, q, out, p_strides, q_strides, sizes, count, RANK: tl.constexpr, BLOCK: tl.constexpr
):
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None, None]
    left = _load(p, p_strides, sizes, index, count, RANK)
    _store(out, index, count, hamilton(left, _load(q, q_strides, sizes, index, count, RANK)))


@triton.jit
def _gradients(
    g, p, q, grad_p, grad_q, g_strides, p_strides, q_strides, sizes, count,
    RANK: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None, None]
    upstream = _load(g, g_strides, sizes, index, count, RANK)
    if grad_p is not None:
        right = _load(q, q_strides, sizes, index, count, RANK)
        _store(grad_p, index, count, hamilton(upstream, conjugate(right)))
    if grad_q is not None:
        left = _load(p, p_strides, sizes, index, count, RANK)
        _store(grad_q, index, count, hamilton(conjugate(left), upstream))
