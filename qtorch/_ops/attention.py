"""torch's fused attention on real tensors, with the second derivatives that its kernels lack."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from qtorch._core.dispatch import in_forward_mode, needs_plain_ops, tracks_derivatives
from qtorch._core.lazy_imports import import_symbolic_shapes

_attend: Any = torch.nn.functional.scaled_dot_product_attention


def attend(*operands: Tensor, **options: Any) -> Tensor:
    """Attention of query, key and value, with the keywords of ``scaled_dot_product_attention``."""
    if torch.compiler.is_compiling():
        return _attend(*operands, **options)
    learned_mask = options["attn_mask"] is not None and options["attn_mask"].requires_grad
    if needs_plain_ops(*operands) or in_forward_mode() or learned_mask:
        return _attend_plainly(operands, options)
    if not (tracks_derivatives(*operands) and _may_be_fused(operands, options["dropout_p"])):
        return _attend(*operands, **options)
    guarded = _FirstOrderOnly.apply(*operands)
    return _SecondOrder.apply(_attend(*guarded, **options), options, guarded[2], *operands)


def _attend_plainly(operands: Sequence[Tensor], options: dict[str, Any]) -> Tensor:
    with sdpa_kernel(SDPBackend.MATH):
        output: Tensor = _attend(*operands, **options)
    return output


def _may_be_fused(operands: Sequence[Tensor], dropout_p: float) -> bool:
    """Whether torch may take a fused kernel. None of those has a second derivative."""
    query, key, value = operands
    broadcasts = not query.shape[:-2] == key.shape[:-2] == value.shape[:-2]
    if dropout_p > 0 and (query.is_cpu or broadcasts):
        return False
    allowed = torch.backends.cuda  # these switches govern the CPU's kernel too
    return (
        allowed.flash_sdp_enabled()
        or allowed.mem_efficient_sdp_enabled()
        or allowed.cudnn_sdp_enabled()
    )


class _FirstOrderOnly(torch.autograd.Function):
    """Discards the fused kernel's gradients in a backward that builds a graph.

    Autograd runs that kernel even with no gradient for it, and cuDNN's then returns uninitialised
    memory.
    """

    @staticmethod
    def forward(ctx: Any, *operands: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        return tuple(t.detach() for t in operands)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return (None,) * len(grads) if torch.is_grad_enabled() else grads


class _SecondOrder(torch.autograd.Function):
    """Lets a plain backward through to the fused kernel, and replaces one that builds a graph."""

    @staticmethod
    def forward(
        ctx: Any, output: Tensor, options: dict[str, Any], fused_value: Tensor, *operands: Tensor
    ) -> Tensor:
        ctx.save_for_backward(*operands, *((output, fused_value) if options["dropout_p"] else ()))
        ctx.options, ctx.strides = options, output.stride()
        return output.detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return _laid_out(g, ctx.strides), None, None, None, None, None
        import_symbolic_shapes()
        saved, p = ctx.saved_tensors, ctx.options["dropout_p"]
        # Fresh aliases, so that an operand passed twice gets each of its gradients once.
        operands = [t.view_as(t) for t in saved[:3]]
        query, key, value = (t.to(g.dtype) for t in operands)
        if 0 < p < 1:
            # With the identity for values, attention returns its weights.
            identity = torch.eye(key.shape[-2], dtype=g.dtype, device=g.device)
            identity = identity.expand(*key.shape[:-1], -1)  # enable_gqa counts its heads
            weights = _attend_plainly((query, key, identity), ctx.options | {"dropout_p": 0.0})
            output = (weights * _dropout_mask(*saved[3:])) @ value / (1 - p)
        else:
            output = _attend_plainly((query, key, value), ctx.options)
        wanted = [t for t in operands if t.requires_grad]
        grads = iter(torch.autograd.grad(output, wanted, g, create_graph=True))
        return None, None, None, *(next(grads) if t.requires_grad else None for t in operands)


def _laid_out(g: Tensor, strides: tuple[int, ...]) -> Tensor:
    """The gradient in its output's layout.

    torch caches cuDNN's backward with the first gradient's strides, and misreads any others.
    """
    if g.stride() == strides:
        return g
    order = sorted(range(g.ndim), key=strides.__getitem__, reverse=True)
    return g.permute(order).contiguous().movedim(list(range(g.ndim)), order)


def _dropout_mask(output: Tensor, value: Tensor) -> Tensor:
    """Which weights ``(*, L, S)`` outlived a fused kernel's dropout, whose mask is never stored.

    The values' gradient is the dropped weights' transpose times the output's gradient. So columns
    of the identity, passed back through the kernel, read those weights out.
    """
    queries, width = output.shape[-2:]
    identity = torch.eye(queries, queries + -queries % width, device=output.device)
    probes = (torch.empty_like(output).copy_(part) for part in identity.split(width, 1))
    parts = [torch.autograd.grad(output, value, g, retain_graph=True)[0] != 0 for g in probes]
    return torch.cat(parts, -1)[..., :queries].mT
