"""NaN derivatives where a function has a kink or a jump, which a ``where`` would hide.

A NaN stays with the vectors that cause it. A derivative along a direction that leaves such a vector
where it is, as dropout and padding do, is untouched. Plain ops cannot tell that in every mode, so
they serve only in recorded graphs, whose NaN does not depend on the direction.
"""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from qtorch._core.compat import (
    direct_apply,
    in_dispatch_mode,
    in_func_transform,
    in_functionalization,
    in_onnx_export,
    is_exporting,
    is_legacy_batched,
    nested_forward_mode,
    outside_transforms,
)
from qtorch._core.dispatch import in_forward_mode, is_plain, is_recorded, tracks_derivatives

_Result = TypeVar("_Result")
_flat: ContextVar[bool] = ContextVar("flat", default=False)


def may_be_differentiated(x: Tensor) -> bool:
    """Whether a derivative in ``x`` can be asked for, now or from a graph that is being stored."""
    if in_func_transform():
        return True
    stored = is_exporting() if is_compiling() else is_recorded()
    return not in_onnx_export() if stored else tracks_derivatives(x)


def kink(result: Tensor, x: Tensor, where: Tensor) -> Tensor:
    """``result``, with NaN for its second and higher derivatives in the vectors ``x`` at ``where``.

    ``x`` is ``(..., n)`` and ``where`` is ``(..., 1)``. The first derivative stays as it is.
    """
    if not may_be_differentiated(x) or _is_nowhere(where):
        return result
    if _takes_plain_ops():
        return result + nan_beyond(1, (x - x.detach()).sum(-1, keepdim=True), where)
    return _apply_kink(result, x, where)


def jump(result: Tensor, x: Tensor, where: Tensor, *, if_used: bool = False) -> Tensor:
    """As :func:`kink`, but the first derivative is NaN too.

    With ``if_used``, an incoming gradient of zero stays zero, so that a loss on a function's other
    results keeps its derivatives.
    """
    if not may_be_differentiated(x) or _is_nowhere(where):
        return result
    if not _takes_plain_ops():
        zeros = _apply_nan_slope(x, where, if_used)
    elif if_used:
        zeros = _nan_unless_zero(x - x.detach(), where)
    else:
        zeros = nan_beyond(0, x - x.detach(), where)
    return result + zeros.sum(-1, keepdim=True)


def nan_beyond(order: Tensor | int, x: Tensor, where: Tensor) -> Tensor:
    """Zeros to add to a result whose derivatives in ``x`` hold only up to ``order``.

    Their own derivatives are zero up to that order. Higher ones are NaN at ``where``.
    """
    zeros = x * ~where  # Inductor would fold 0 * x away, and the NaN with it
    return torch.where(where, torch.where(where, zeros, 1) ** (order + 0.5), 0)


def with_flat_kinks(backward: Callable[[], _Result]) -> _Result:
    """Run backward passes that find no curvature at a kink, as at ReLU's, rather than NaN.

    That suits an optimizer, which needs only a model of the loss.
    """
    context = copy_context()  # so that an interrupt cannot leave the setting on
    context.run(_flat.set, True)
    with torch.autograd.set_multithreading_enabled(False):  # a GPU's thread has its own context
        return context.run(backward)


def _is_nowhere(where: Tensor) -> bool:
    """Whether a mask is known to be all False. Only on a CPU is it free to look."""
    if is_recorded() or in_dispatch_mode() or not where.is_cpu:
        return False
    return outside_transforms(_is_all_false, where) if in_func_transform() else _is_all_false(where)


def _is_all_false(mask: Tensor) -> bool:
    return type(mask) is Tensor and not (is_legacy_batched(mask) or mask.any())


def _takes_plain_ops() -> bool:
    return is_recorded() or (in_func_transform() and in_functionalization())


def _nan_unless_zero(x: Tensor, where: Tensor) -> Tensor:
    """A linear map: any number but 0 overflows to inf in one term, and to −inf in the other."""
    huge = where.to(x.dtype) * torch.finfo(x.dtype).max
    return x * huge * huge + x * -huge * huge


def _spoiled(change: Tensor, x: Tensor, where: Tensor) -> Tensor:
    """NaN for the whole of each vector at ``where`` that changes, and otherwise zeros."""
    change = change * torch.where(where, x - x.detach(), 0).exp()  # so that higher orders are NaN
    total = _nan_unless_zero(change, where).sum(-1, keepdim=True)
    return _nan_unless_zero(total.expand_as(change), where)


def _save(ctx: Any, *tensors: Tensor) -> None:
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


class _NanSlope(torch.autograd.Function):
    """Zeros like ``x``, whose derivative in it is NaN at ``where``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, where: Tensor, if_used: bool) -> Tensor:
        return torch.zeros_like(where.expand_as(x), dtype=x.dtype)  # vmap may batch only the mask

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _save(ctx, *inputs[:2])
        ctx.if_used = inputs[2]

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, None, None]:
        if _flat.get():
            return None, None, None
        x, where = ctx.saved_tensors
        return _spoiled(g if ctx.if_used else g + (g == 0), x, where), None, None

    @staticmethod
    def jvp(ctx: Any, dx: Tensor, *_: None) -> Tensor:
        with nested_forward_mode():
            x, where = ctx.saved_tensors
            return _spoiled(dx, forward_ad.unpack_dual(x).primal, where)


class _Kink(torch.autograd.Function):
    """The identity on a result. It adds a :class:`_NanSlope` to each first derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(result: Tensor, x: Tensor, where: Tensor) -> Tensor:
        return result.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _save(ctx, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, Tensor | None, None]:
        if not (torch.is_grad_enabled() or in_forward_mode() or in_func_transform()):
            return g, None, None
        x, where = ctx.saved_tensors
        # A gradient of zero shows that the result is unused only if it is constant: 2|q| is not.
        if is_plain(g) and not tracks_derivatives(g):
            where = where & (g != 0).any(-1, keepdim=True)
        return g, _apply_nan_slope(x, where, True), None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, dx: Tensor, _: None) -> Tensor:
        with nested_forward_mode():
            x, where = ctx.saved_tensors
            moved = where & (dx != 0).any(-1, keepdim=True)
            return jump(change, forward_ad.unpack_dual(x).primal, moved)


def _quick_apply(function: Any) -> Callable[..., Tensor]:
    """``function.apply``, which outside ``torch.func`` need not inspect its signature."""
    direct = direct_apply(function)
    return lambda *inputs: (function.apply if in_func_transform() else direct)(*inputs)


_apply_kink, _apply_nan_slope = _quick_apply(_Kink), _quick_apply(_NanSlope)
