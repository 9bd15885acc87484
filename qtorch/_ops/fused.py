"""Ops whose forward and backward are one kernel each, with plain torch ops for all the rest."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.compat import direct_apply
from qtorch._core.dispatch import all_static, full_precision, in_forward_mode
from qtorch._core.lazy_imports import import_symbolic_shapes
from qtorch._kernels.gate import AnyKernel
from qtorch._kernels.plans import Plans
from qtorch._ops.operator import register, takes_operator
from qtorch._ops.samples import Call, declare_sample

#: The output, then the statistics that its gradients need. Those carry no derivative.
Results = tuple[Tensor, ...]


@dataclass(frozen=True, kw_only=True)
class FusedOp:
    """Call it with its operands, of which all but the first may be None, and then its options."""

    #: How many of the arguments are operands.
    operands: int
    #: The op in differentiable torch ops. It also gives every derivative beyond the first.
    plain: Callable[..., Results]
    forward: AnyKernel
    #: From ``(g, statistics, *operands, *options)`` to a gradient for each operand, or its None.
    gradients: AnyKernel
    #: That of the operands and options, if the kernels beat the compiler's own code. The op then
    #: has an operator named after ``forward``, and ``plain`` must give the kernel's statistics in
    #: the same shapes and dtypes.
    schema: str | None = None
    #: Puts an operator's output, and the first operand's gradient, into the kernels' memory layout.
    stored: Callable[[Tensor], Tensor] = Tensor.contiguous
    #: If the first operand is known to hold fewer quaternions, the compiler's own code is faster.
    fewest_compiled: int = 0
    #: For an op whose statistics are choices, such as max pooling's places: its output from
    #: ``(*statistics, *operands)``, in plain ops. ``plain`` might choose otherwise at a near tie.
    as_chosen: Callable[..., Tensor] | None = None
    _plans: "Plans[Planned]" = field(init=False)
    _operator: Callable[..., Sequence[Tensor]] = field(init=False)

    def __call__(self, *arguments: Any) -> Results:
        if is_compiling():
            tensors = [t for t in arguments[: self.operands] if t is not None]
            size = tensors[0].numel()
            small = all_static(size) and size < 4 * self.fewest_compiled
            if self.schema is not None and not small and takes_operator(self.forward, *tensors):
                return tuple(self._operator(*arguments))
        elif (planned := self._plans.find(*arguments)) is not None:
            return planned(*arguments[: self.operands])
        return self.plain(*arguments)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_plans", Plans(self.plan))
        # The compiler reads every field, so this one is set even without a schema.
        object.__setattr__(self, "_operator", None if self.schema is None else _register(self))
        self.gradients.skips = 2  # g and the statistics

    def declare_sample(
        self, name: str, *calls: Call, trial: Callable[..., Iterable[Call]] | None = None
    ) -> None:
        declare_sample(name, self, (self.forward, self.gradients), calls, trial)

    def plan(self, *arguments: Any) -> "Planned | None":
        """The op with these options, as a function of operands like these, if a kernel takes it."""
        options = arguments[self.operands :]
        if any(isinstance(option, Tensor) for option in options):  # whose value may change
            return None
        run = self.forward.plan(*arguments)
        return None if run is None else Planned(self, run, options)


class Planned:
    def __init__(self, op: FusedOp, run: Callable[..., Results], options: Sequence[Any]) -> None:
        self.op, self.run, self.options, count = op, run, options, op.operands
        #: From ``g`` and the saved tensors, which hooks may have laid out anew, to a kernel's plan.
        self.gradients = Plans(
            lambda g, *saved: op.gradients.plan(g, saved[count:], *saved[:count], *options)
        )

    def __call__(self, *operands: Any) -> Results:
        if in_forward_mode():
            return self.op.plain(*operands, *self.options)
        if torch.is_grad_enabled():
            for operand in operands:
                if operand is not None and operand.requires_grad:
                    return _apply_fused(self, *operands)
        return self.run(*operands, *self.options)


def _save(ctx: Any, operands: Sequence[Any], statistics: Sequence[Tensor]) -> None:
    ctx.save_for_backward(*operands, *statistics)
    if statistics:
        ctx.mark_non_differentiable(*statistics)
    ctx.set_materialize_grads(False)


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
    import_symbolic_shapes()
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
    def forward(ctx: Any, planned: Planned, *operands: Tensor | None) -> Results:
        results = planned.run(*operands, *planned.options)
        _save(ctx, operands, results[1:])
        ctx.planned = planned
        return results

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        planned, saved = ctx.planned, ctx.saved_tensors
        count, options = planned.op.operands, planned.options
        if g is None:
            return (None,) * (1 + count)
        if not (torch.is_grad_enabled() or in_forward_mode()) and (
            run := planned.gradients.find(g, *saved)
        ):
            return None, *run(g, saved[count:], *saved[:count], *options)
        return None, *_by_autograd(planned.op, g, saved[:count], options, saved[count:])


_apply_fused = direct_apply(_Fused)


def _register(op: FusedOp) -> Callable[..., Sequence[Tensor]]:
    """The op's operator. That of its gradients is ``<name>_gradients``."""
    name, schema, stored = op.forward.name, op.schema, op.stored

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

    def recorded_gradients(g: Tensor, statistics: list[Tensor], *arguments: Any) -> list[Any]:
        operands = arguments[: op.operands]
        grads = _by_autograd(op, g, operands, arguments[op.operands :], statistics)
        return [grad for grad, t in zip(grads, operands, strict=True) if t is not None]

    def allocate_gradients(g: Tensor, _: list[Tensor], *arguments: Any) -> list[Tensor]:
        return laid_out(
            [t if t is None else t.new_empty(t.shape) for t in arguments[: op.operands]]
        )

    def save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        _save(ctx, inputs[: op.operands], output[1:])
        ctx.options = inputs[op.operands :]

    def backward(ctx: Any, upstream: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        g, saved, options = upstream[0], ctx.saved_tensors, ctx.options
        operands, statistics = saved[: op.operands], list(saved[op.operands :])
        if g is None:
            return (None,) * (op.operands + len(options))
        found = iter(gradients_of(g, statistics, *operands, *options))
        return *(None if t is None else next(found) for t in operands), *[None] * len(options)

    gradients_of = register(
        f"{name}_gradients",
        f"(Tensor g, Tensor[] statistics, {schema}) -> Tensor[]",
        run_gradients,
        allocate_gradients,
        recorded=recorded_gradients,
    )
    return register(name, f"({schema}) -> Tensor[]", run, allocate, save=save, backward=backward)
