"""Quaternions into and out of the planes of :mod:`qtorch._core.eight`, on any device.

Each map is the other's adjoint. Where a compiler can fuse them, they are pointwise ops.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.compat import in_func_transform, is_exporting
from qtorch._core.constant import Constant
from qtorch._core.dispatch import in_forward_mode, is_fused_for_a_gpu, tracks_derivatives
from qtorch._core.eight import PLANES
from qtorch._core.numerics import widen
from qtorch._core.table import B_TIMES_A
from qtorch._kernels.gate import AnyKernel, Operands, can_cast, is_quaternion, kernel, numba, triton
from qtorch._ops.bias import add_bias
from qtorch._ops.samples import Call, constant, declare_sample


@kernel("spread", cpu=numba("planes:spread"), cuda=triton("planes:spread"))
def spread_kernel(q: Tensor, table: Constant, dtype: torch.dtype) -> Operands[Tensor]:
    """``(..., 4)`` to ``(8, ...)``, by an 8×4 table."""
    return Operands(q.numel() // 4, can_spread(q, table) and can_cast(q, dtype), (q,))


@kernel("gather", cpu=numba("planes:gather"), cuda=triton("planes:gather", mixes_dtypes=True))
def _gather_kernel(
    planes: Tensor | Sequence[Tensor], table: Constant, dtype: torch.dtype, bias: Tensor | None
) -> Operands[Tensor]:
    """``(8, ..., n)``, or eight tensors, to ``(..., n, 4)`` by an 8×4 table, plus a bias."""
    if isinstance(planes, Tensor):
        reads, shape, fit = [planes], planes.shape[1:], planes.shape[:1] == (8,)
    else:
        reads, shape = list(planes), planes[0].shape
        fit = [(plane.shape, plane.dtype) for plane in planes] == [(shape, planes[0].dtype)] * 8
    fit = fit and is_plane_table(table) and can_cast(reads[0], dtype)
    if bias is not None:
        fit = fit and bias.shape == (*shape[-1:], 4) and can_cast(reads[0], bias.dtype)
        reads.append(bias)
    return Operands(shape.numel(), fit, reads)


def is_plane_table(table: Constant) -> bool:
    return table.array.shape == (8, 4)


def can_spread(q: Tensor, table: Constant) -> bool:
    return is_quaternion(q) and q.numel() > 0 and is_plane_table(table)


def suits_planes(operand: Tensor) -> bool:
    """Whether ``"auto"`` may take the planes of this dtype. Their sums could overflow float16."""
    return operand.dtype != torch.float16


def spread(q: Tensor, table: Constant, dtype: torch.dtype | None = None) -> Tensor:
    """``(..., 4)`` to ``(8, ...)``, which is rounded to ``dtype`` only after the sums."""
    call = q, table, dtype or q.dtype
    return _Spread.apply(*call) if _takes_function(spread_kernel, call, q) else _spread(*call)


def gather(
    planes: Tensor | Sequence[Tensor],
    table: Constant,
    dtype: torch.dtype | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    """``(8, ..., n)``, or eight tensors, to ``(..., n, 4)`` in ``dtype``, plus a bias."""
    if not isinstance(planes, Tensor):
        return _gather(planes, table, dtype or planes[0].dtype, bias)
    call = planes, table, dtype or planes.dtype, bias
    by_function = _takes_function(_gather_kernel, call, planes, planes if bias is None else bias)
    return _Gather.apply(*call) if by_function else _gather(*call)


def _spread(q: Tensor, table: Constant, dtype: torch.dtype) -> Tensor:
    if (planes := spread_kernel(q, table, dtype)) is not None:
        return planes
    if not is_fused_for_a_gpu(q):
        wide = q if q.is_cpu else widen(q)
        return table.like(wide).mm(wide.reshape(-1, 4).t()).view(8, *q.shape[:-1]).to(dtype)
    parts, sums = widen(q).reshape(-1, 4).unbind(-1), []
    for plane in range(8):
        terms = [part * sign for part, sign in zip(parts, table.row(plane), strict=True) if sign]
        sums.append(sum(terms[1:], terms[0]).to(dtype))
    # Of up to eight pieces, Inductor computes all for each entry and keeps one, which is ten times
    # as slow. With a ninth, it reads each quaternion once, and writes each piece in place.
    return torch.cat([*sums, sums[0].new_zeros(8)])[:-8].view(8, *q.shape[:-1])


def _gather(
    planes: Tensor | Sequence[Tensor], table: Constant, dtype: torch.dtype, bias: Tensor | None
) -> Tensor:
    if (q := _gather_kernel(planes, table, dtype, bias)) is not None:
        return q
    if is_fused_for_a_gpu(planes[0]):
        each = planes.unbind() if isinstance(planes, Tensor) else planes
        wide = [widen(plane).unsqueeze(-1) for plane in each]
        terms = [t * t.new_tensor(table.row(plane)) for plane, t in enumerate(wide)]
        q = add_bias(sum(terms[1:], terms[0]), bias)
        # Without the copy, which Inductor removes, torch 2.11 drops the Function's gradient.
        return q.to(dtype, copy=True, memory_format=torch.contiguous_format)
    stacked = planes if isinstance(planes, Tensor) else torch.stack(list(planes))
    q = stacked.reshape(8, -1).t().mm(table.like(stacked)).view(*stacked.shape[1:], 4)
    return add_bias(q, bias).to(dtype)


def _takes_function(own: AnyKernel, call: Sequence[Any], *operands: Tensor) -> bool:
    """Whether the gradient should be the adjoint map, which is faster than autograd's own.

    A CPU's kernels run inside the whole product's Function, which keeps no planes.
    """
    if operands[0].is_cpu or in_forward_mode() or not tracks_derivatives(*operands):
        return False
    if is_compiling():
        return not (is_exporting() or in_func_transform())
    return own.plan(*call) is not None


def _recorded_if_traced() -> torch.set_grad_enabled:
    """torch.compile turns autograd off in a backward, which would lose second derivatives."""
    return torch.set_grad_enabled(torch.is_grad_enabled() or is_compiling())


class _Spread(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor, table: Constant, dtype: torch.dtype) -> Tensor:
        ctx.adjoint = table, q.dtype
        return _spread(q, table, dtype)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        with _recorded_if_traced():
            table, dtype = ctx.adjoint
            return (_gather if is_compiling() else gather)(g, table, dtype, None), None, None


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, planes: Tensor, table: Constant, dtype: torch.dtype, bias: Any) -> Tensor:
        ctx.adjoint, ctx.biased = (table, planes.dtype), bias is not None
        return _gather(planes, table, dtype, bias)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        with _recorded_if_traced():
            of_planes = (_spread if is_compiling() else spread)(g, *ctx.adjoint)
            return of_planes, None, None, g.sum_to_size(g.shape[-2:]) if ctx.biased else None


def _there_and_back(
    q: Tensor, bias: Tensor | None, dtype: torch.dtype | None = None
) -> tuple[Tensor, Tensor]:
    tables = PLANES[B_TIMES_A]
    planes = spread(q, tables.a, dtype)
    return gather(planes, tables.result, q.dtype, bias), planes


def _trial(given: Any, _: Constant, dtype: torch.dtype, *bias: Any) -> Iterator[Call]:
    """The call's kernel and its adjoint, on a width that is aligned alike."""
    like = given[0] if bias else given[..., 0]
    width = 24 if like.ndim and like.shape[-1] % 8 == 0 else 23
    if bias:
        yield constant(50, width, 4, like=dtype), constant(width, 4, like=bias[0]), like.dtype
    else:
        yield constant(50, width, 4, like=like), None, dtype


declare_sample(
    "the eight products",
    _there_and_back,
    [spread_kernel, _gather_kernel],
    [(constant(22, 24, 4), bias) for bias in (constant(24, 4), None)],
    _trial,
)
