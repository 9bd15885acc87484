"""Ops whose forward and backward are one kernel each, with plain torch ops for all the rest."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.dispatch import all_static, full_precision, in_forward_mode, tracks_derivatives
from qtorch._kernels.gate import Kernel
from qtorch._ops.operator import takes_operator

#: The output, then the statistics that its gradients need. Those carry no derivative.
Results = tuple[Tensor, ...]


@dataclass(frozen=True, kw_only=True)
class FusedOp:
    """Call it with its operands, of which all but the first may be None, and then its options."""

    #: How many of the arguments are operands.
    operands: int
    #: The op in differentiable torch ops. It also gives every derivative beyond the first.
    plain: Callable[..., Results]
    forward: Kernel[..., Any]
    #: From ``(g, statistics, *operands, *options)`` to a gradient for each operand, or its None.
    gradients: Kernel[..., Any]
    #: From :func:`fused_operator`, for ops on which the kernels beat the compiler's own code.
    operator: Callable[..., Sequence[Tensor]] | None = None
    #: If the first operand is known to hold fewer quaternions, the compiler's own code is faster.
    fewest_compiled: int = 0
    #: For an op whose statistics are choices, such as max pooling's places: its output from
    #: ``(*statistics, *operands)``, in plain ops. ``plain`` might choose otherwise at a near tie.
    as_chosen: Callable[..., Tensor] | None = None

    def __call__(self, *arguments: Any) -> Results:
        tensors = [t for t in arguments[: self.operands] if t is not None]
        if is_compiling():
            size = tensors[0].numel()
            small = all_static(size) and size < 4 * self.fewest_compiled
            if self.operator is not None and not small and takes_operator(self.forward, *tensors):
                return tuple(self.operator(*arguments))
        elif not tracks_derivatives(*tensors):
            return self.forward(*arguments) or self.plain(*arguments)
        elif not in_forward_mode() and self.forward.accepts(*arguments):
            try:
                return _Fused.apply(self, *arguments)
            except _KernelFailure:
                pass
        return self.plain(*arguments)


class _KernelFailure(Exception):
    """A kernel gave no result for a call that it had accepted."""


def _save(ctx: Any, op: FusedOp, arguments: Sequence[Any], results: Sequence[Tensor]) -> None:
    ctx.save_for_backward(*arguments[: op.operands], *results[1:])
    ctx.mark_non_differentiable(*results[1:])
    ctx.set_materialize_grads(False)
    ctx.op, ctx.options = op, arguments[op.operands :]


def _backward(ctx: Any, g: Tensor | None, by_kernel: Callable[..., Any]) -> tuple[Any, ...]:
    saved, count = ctx.saved_tensors, ctx.op.operands
    operands = saved[:count]
    grads: Sequence[Tensor | None] | None = None
    if g is None:
        grads = [None] * count
    elif not torch.is_grad_enabled():
        grads = by_kernel(g, saved[count:], *operands, *ctx.options)
    if grads is None:
        assert g is not None
        grads = _by_autograd(ctx.op, g, operands, ctx.options, saved[count:])
    return *grads, *[None] * len(ctx.options)


def _by_autograd(
    op: FusedOp,
    g: Tensor,
    operands: Sequence[Tensor | None],
    options: Sequence[Any],
    statistics: Sequence[Tensor],
) -> list[Tensor | None]:
    """The gradients in plain ops, which higher derivatives can differentiate.

    The saved statistics are constants, so they are computed again, unless they are choices.
    """
    records = torch.is_grad_enabled()
    with torch.enable_grad(), full_precision(g.device):
        # Fresh aliases, so that an operand passed twice gets each of its gradients once.
        aliases = [None if t is None else t.view_as(t) for t in operands]
        chosen = op.as_chosen
        output = chosen(*statistics, *aliases) if chosen else op.plain(*aliases, *options)[0]
        wanted = [t for t in aliases if t is not None and t.requires_grad]
        grads = iter(torch.autograd.grad(output, wanted, g, create_graph=records))
    return [next(grads) if t is not None and t.requires_grad else None for t in aliases]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, op: FusedOp, *arguments: Any) -> Results:
        results: Results | None = op.forward.run_accepted(*arguments)
        if results is None:
            raise _KernelFailure
        _save(ctx, op, arguments, results)
        return results

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        return None, *_backward(ctx, g, ctx.op.gradients)


def fused_operator(
    op: FusedOp,
    name: str,
    schema: str,
    stored: Callable[[Tensor], Tensor] = Tensor.contiguous,
) -> Callable[..., Sequence[Tensor]]:
    """Register ``qtorch::<name>`` and ``qtorch::<name>_gradients``, and return the first.

    Args:
        op: its plain ops must give the kernel's statistics, in the same shapes and dtypes.
        name: the operator's name.
        schema: that of the operands and options.
        stored: puts the output and the first operand's gradient into the kernels' memory layout.
    """

    def laid_out(tensors: Sequence[Tensor | None]) -> list[Tensor]:
        first, *others = (t for t in tensors if t is not None)
        return [stored(first), *map(Tensor.contiguous, others)]

    def allocate(*arguments: Any) -> list[Tensor]:
        with full_precision(arguments[0].device):
            return laid_out(op.plain(*arguments))

    def run(*arguments: Any) -> list[Tensor]:
        results = op.forward(*arguments)
        return allocate(*arguments) if results is None else laid_out(results)

    def run_gradients(g: Tensor, statistics: list[Tensor], *arguments: Any) -> list[Tensor]:
        grads = op.gradients(g, statistics, *arguments)
        if grads is None:
            # Inside an operator autograd is off, and under a dispatch mode torch.func is too.
            # Those settings belong to the thread.
            with ThreadPoolExecutor(1) as thread:
                grads = thread.submit(by_plain_ops, g, statistics, arguments).result()
        return laid_out(grads)

    def by_plain_ops(
        g: Tensor, statistics: Sequence[Tensor], arguments: Sequence[Any]
    ) -> list[Tensor | None]:
        leaves = [t if t is None else t.detach().requires_grad_() for t in arguments[: op.operands]]
        with torch.no_grad():
            return _by_autograd(op, g, leaves, arguments[op.operands :], statistics)

    def allocate_gradients(g: Tensor, _: list[Tensor], *arguments: Any) -> list[Tensor]:
        return laid_out(
            [t if t is None else t.new_empty(t.shape) for t in arguments[: op.operands]]
        )

    def by_operator(g: Tensor, statistics: Sequence[Tensor], *arguments: Any) -> list[Any]:
        grads = iter(gradients_operator(g, list(statistics), *arguments))
        return [None if t is None else next(grads) for t in arguments[: op.operands]]

    operator = torch.library.custom_op(
        f"qtorch::{name}", run, mutates_args=(), schema=f"({schema}) -> Tensor[]"
    )
    gradients_operator = torch.library.custom_op(
        f"qtorch::{name}_gradients",
        run_gradients,
        mutates_args=(),
        schema=f"(Tensor g, Tensor[] statistics, {schema}) -> Tensor[]",
    )
    operator.register_fake(allocate)
    operator.register_autograd(
        lambda ctx, grads: _backward(ctx, grads[0], by_operator),
        setup_context=lambda ctx, inputs, output: _save(ctx, op, inputs, output),
    )
    gradients_operator.register_fake(allocate_gradients)
    return operator
