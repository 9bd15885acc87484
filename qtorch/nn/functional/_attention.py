"""Attention. Re(q k*) is the dot product of the components, so torch's real kernels serve."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from qtorch._core.dispatch import in_forward_mode, needs_plain_ops, tracks_derivatives
from qtorch.nn.functional._checks import check_shape


def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
) -> Tensor:
    """softmax(scale · Σ Re(q k*)) v, for ``(*, L, E, 4)``, ``(*, S, E, 4)`` and ``(*, S, Ev, 4)``.

    The default ``scale`` is 1 / √(4E). Masks are torch's: True lets a pair take part.
    """
    check_shape("query", query, "*", "L", "E")
    check_shape("key", key, "*", "S", query.shape[-2])
    check_shape("value", value, "*", key.shape[-3], "Ev")
    operands = query.flatten(-2), key.flatten(-2), value.flatten(-2)
    options = {
        "attn_mask": attn_mask,
        "dropout_p": dropout_p,
        "is_causal": is_causal,
        "scale": scale,
    }
    learned_mask = attn_mask is not None and attn_mask.requires_grad
    if torch.compiler.is_compiling():
        output = _attend(*operands, **options)
    elif needs_plain_ops(*operands) or in_forward_mode() or learned_mask:
        output = _attend_plainly(operands, options)
    else:
        output = _attend(*operands, **options)
        # With dropout, a CPU takes the plain kernel anyway, and a GPU's mask cannot be replayed.
        if dropout_p == 0 and tracks_derivatives(*operands):
            output = _SecondOrder.apply(output, options, *operands)
    return output.unflatten(-1, (value.shape[-2], 4))


_attend: Any = torch.nn.functional.scaled_dot_product_attention


def _attend_plainly(operands: Any, options: dict[str, Any]) -> Tensor:
    with sdpa_kernel(SDPBackend.MATH):
        output: Tensor = _attend(*operands, **options)
    return output


class _SecondOrder(torch.autograd.Function):
    """Lets a plain backward through to the fused kernel, and replaces one that builds a graph."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, options: dict[str, Any], *operands: Tensor) -> Tensor:
        ctx.save_for_backward(*operands)
        ctx.options = options
        return output.detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return g, None, None, None, None
        # Fresh aliases, so that an operand passed twice gets each of its gradients once.
        operands = [t.view_as(t) for t in ctx.saved_tensors]
        output = _attend_plainly([t.to(g.dtype) for t in operands], ctx.options)
        wanted = [t for t in operands if t.requires_grad]
        grads = iter(torch.autograd.grad(output, wanted, g, create_graph=True))
        return None, None, *(next(grads) if t.requires_grad else None for t in operands)
