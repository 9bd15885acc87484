"""The elementwise Hamilton product of operands that broadcast, and its gradients."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.lazy_imports import import_symbolic_shapes
from qtorch._kernels.cuda.division import divided, divisor
from qtorch._kernels.cuda.launch import Launch, prepare
from qtorch._kernels.cuda.layouts import allocator, dense_copy, dense_strides
from qtorch._kernels.cuda.quaternions import conjugate, hamilton

_BLOCK = 256
#: Every call has this many dimensions, so that one binary serves them all.
_RANK = tl.constexpr(4)


def multiply(p: Tensor, q: Tensor) -> Callable[..., Tensor]:
    import_symbolic_shapes()
    shape = torch.broadcast_shapes(p.shape, q.shape)
    new, launch = allocator(p, shape), _prepare(_multiply, shape, (p, q), (p,))

    def run(p: Tensor, q: Tensor) -> Tensor:
        launch(p, q, out := new())
        return out

    return run


def differentiate(g: Tensor, p: Tensor | None, q: Tensor | None) -> Callable[..., Any]:
    new, launch = allocator(g, g.shape), _prepare(_gradients, g.shape, (g, p, q), (q, p))

    def run(g: Tensor, p: Tensor | None, q: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        grads = None if q is None else new(), None if p is None else new()
        launch(g, p, q, *grads)
        return grads

    return run


def _prepare(
    kernel: Any, shape: torch.Size, reads: Sequence[Any], results: Sequence[Any]
) -> Launch:
    """Operands are read where they lie, if their quaternions are whole and their strides few."""
    own = [None if t is None else _in_quaternions(t.expand(shape)) for t in reads]
    packed = dense_strides(shape[:-1])
    if len(_collapsed(shape[:-1], [steps or packed for steps in own])) > _RANK:
        own = [None] * len(reads)
    merged = _collapsed(shape[:-1], [steps or packed for steps in own])
    sizes, *steps = zip(
        *merged, *[(1, *[0] * len(reads))] * (_RANK.value - len(merged)), strict=True
    )
    count, sides = shape.numel() // 4, tuple(map(divisor, sizes))
    programs = -(-count // _BLOCK)
    launch = prepare(kernel, programs, (*reads, *results), *steps, sides, count, BLOCK=_BLOCK)
    unfit = {place for place, t in enumerate(reads) if t is not None and own[place] is None}

    def copying(*tensors: Any) -> None:
        launch(*(dense_copy(t.expand(shape)) if n in unfit else t for n, t in enumerate(tensors)))

    return copying if unfit else launch


def _in_quaternions(tensor: Tensor) -> tuple[int, ...] | None:
    """The strides before the 4, or None unless each quaternion can be loaded whole."""
    steps = [0 if n == 1 else step for n, step in zip(tensor.shape, tensor.stride(), strict=True)]
    if steps.pop() != 1 or tensor.data_ptr() % 16 or any(s % 4 or s >= 2**32 for s in steps):
        return None
    return tuple(step // 4 for step in steps)


def _collapsed(sizes: Sequence[int], strides: Sequence[Sequence[int]]) -> list[tuple[int, ...]]:
    """Merge the dimensions that all tensors step through as one.

    Each entry is a size and then every tensor's stride. The innermost comes first.
    """
    merged: list[tuple[int, ...]] = []
    for size, *steps in reversed(list(zip(sizes, *strides, strict=True))):
        if size == 1:
            continue
        if merged and steps == [merged[-1][0] * step for step in merged[-1][1:]]:
            merged[-1] = (merged[-1][0] * size, *merged[-1][1:])
        else:
            merged.append((size, *steps))
    return merged


@triton.jit
def _load(tensor, strides, sides, index, count):
    at, rest = tl.zeros(index.shape, tl.int64), index
    for dim in tl.static_range(_RANK):
        rest, place = divided(rest, sides[dim])
        at += place.to(tl.int64) * strides[dim]
    return tl.load(tensor + 4 * at + tl.arange(0, 4)[None, None, :], index < count, 0.0)


@triton.jit
def _store(tensor, index, count, values):
    tl.store(tensor + 4 * index + tl.arange(0, 4)[None, None, :], values, index < count)


@triton.jit
def _multiply(p, q, out, p_strides, q_strides, sides, count, BLOCK: tl.constexpr):
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None, None]
    left = _load(p, p_strides, sides, index, count)
    _store(out, index, count, hamilton(left, _load(q, q_strides, sides, index, count)))


@triton.jit
def _gradients(
    g, p, q, grad_p, grad_q, g_strides, p_strides, q_strides, sides, count, BLOCK: tl.constexpr
):
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None, None]
    upstream = _load(g, g_strides, sides, index, count)
    if grad_p is not None:
        right = _load(q, q_strides, sides, index, count)
        _store(grad_p, index, count, hamilton(upstream, conjugate(right)))
    if grad_q is not None:
        left = _load(p, p_strides, sides, index, count)
        _store(grad_q, index, count, hamilton(conjugate(left), upstream))
