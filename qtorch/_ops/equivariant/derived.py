"""Ops in plain torch whose first gradients are written out, in fewer passes than autograd's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import full_precision, in_forward_mode, is_plain, tracks_derivatives
from qtorch._ops.fused import Results


@dataclass(frozen=True)
class DerivedOp:
    """Call it with its operands. Tracers, forward mode and higher derivatives see ``plain``."""

    plain: Callable[..., Results]
    #: Of ``(g, *statistics, *operands)``: a gradient for each operand. It may work in place.
    gradients: Callable[..., Sequence[Tensor]]

    def __call__(self, *operands: Tensor, **options: float) -> Results:
        if is_plain(*operands) and tracks_derivatives(*operands) and not in_forward_mode():
            return _Derived.apply(self, options, *operands)
        return self.plain(*operands, **options)


class _Derived(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, op: DerivedOp, options: dict[str, float], *operands: Tensor) -> Results:
        results = op.plain(*operands, **options)
        ctx.save_for_backward(*results[1:], *operands)
        ctx.mark_non_differentiable(*results[1:])
        ctx.set_materialize_grads(False)
        ctx.op, ctx.options = op, options
        return results

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *statistics: None) -> tuple[Tensor | None, ...]:
        saved, records = ctx.saved_tensors, torch.is_grad_enabled()
        if g is None:
            return (None,) * len(ctx.needs_input_grad)
        if is_plain(g) and not (records or in_forward_mode()):
            return None, None, *ctx.op.gradients(g, *saved)
        # The saved statistics are constants, but higher derivatives must see them move.
        with torch.enable_grad(), full_precision(g.device):
            aliases = [t.view_as(t) for t in saved[len(statistics) :]]
            output = ctx.op.plain(*aliases, **ctx.options)[0]
            wanted = [t for t in aliases if t.requires_grad]
            grads = iter(torch.autograd.grad(output, wanted, g, create_graph=records))
        return None, None, *(next(grads) if t.requires_grad else None for t in aliases)
