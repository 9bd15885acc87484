"""Ops as ``torch.library`` operators, which carry their kernels through ``torch.compile``.

Eager calls bypass them, as the dispatcher would cost as much as a small layer. So do exporters,
whose graphs must run without qtorch, and ``torch.func`` and forward mode, for which the operators
have no rules.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.compat import in_forward_mode, in_func_transform, is_exporting
from qtorch._core.dispatch import full_precision, is_intercepted
from qtorch._kernels.gate import AnyKernel
from qtorch._ops.algorithm import Gradients

_Result = TypeVar("_Result")


def register(
    name: str,
    schema: str,
    run: Callable[..., _Result],
    allocate: Callable[..., _Result],
    *,
    save: Callable[..., None] | None = None,
    backward: Callable[..., Any] | None = None,
    recorded: Callable[..., _Result] | None = None,
    batched: Callable[..., Any] | None = None,
    tags: Sequence[torch.Tag] = (),
) -> Callable[..., _Result]:
    """Register ``qtorch::<name>``, and return the function that calls it.

    Args:
        name: the operator's name.
        schema: its arguments and results. It changes none of the arguments.
        run: computes the results, unseen by a compiler.
        allocate: gives results of the same shapes, dtypes and strides, for a compiler to trace.
        save: takes ``(ctx, inputs, output)``, and keeps what ``backward`` needs.
        backward: is traced, so it must use plain ops, or a second operator for the gradients.
        recorded: for such a second operator, the same function in differentiable ops. It serves
            instead while the backward builds a graph, for higher derivatives.
        batched: the rule for ``vmap``.
        tags: torch's tags for the operator.
    """
    operator = torch.library.custom_op(
        f"qtorch::{name}", run, mutates_args=(), schema=schema, tags=tags
    )
    operator.register_fake(allocate)
    if backward is not None:
        operator.register_autograd(backward, setup_context=save)
    if batched is not None:
        operator.register_vmap(batched)
    if recorded is None:
        return operator
    return lambda *arguments: (recorded if torch.is_grad_enabled() else operator)(*arguments)


def takes_operator(kernel: AnyKernel | None, *operands: Tensor) -> bool:
    """Whether a graph is being compiled in which the op's operator could run this kernel.

    For a GPU the compiler writes Triton of its own, and fuses it with the ops around.
    """
    if kernel is None or not (is_compiling() and operands[0].is_cpu):
        return False
    plain_ops_needed = is_exporting() or in_func_transform() or in_forward_mode()
    return not plain_ops_needed and all(kernel.could_take(t) for t in operands)


def reaches_kernel(kernel: AnyKernel | None, *operands: Tensor) -> bool:
    """Whether this kernel could run, eagerly or in an operator. The gate has the last word."""
    if kernel is None or is_intercepted():
        return takes_operator(kernel, *operands)
    return all(map(kernel.could_take, operands))


def binary_operator(
    name: str,
    options: str,
    forward: Callable[..., Tensor],
    gradients: Callable[..., Gradients],
    shape: Callable[..., Sequence[int]],
    bias_gradient: Callable[[Tensor], Tensor],
    stored: Callable[[Tensor], Tensor] = Tensor.contiguous,
) -> Callable[..., Tensor]:
    """The operator of a product with a bias. That of its gradients is ``<name>_gradients``.

    Args:
        name: the operator's name.
        options: the schema of the arguments that follow the tensors, each after a comma.
        forward: takes ``(a, b, bias, *options)``.
        gradients: takes ``(g, a, b, needs, *options)``. It must be differentiable itself.
        shape: gives the result's shape, from the arguments of ``forward``.
        bias_gradient: gives the bias's gradient, from ``g``.
        stored: puts a result into the op's one memory layout, on which a compiler relies.
    """

    def run(a: Tensor, b: Tensor, *settings: Any) -> Tensor:
        with full_precision(a.device):
            return stored(forward(a, b, *settings)).detach()  # torch 2.9 would keep it a view

    def allocate(a: Tensor, b: Tensor, *settings: Any) -> Tensor:
        return stored(a.new_empty(shape(a, b, *settings)))

    def run_gradients(g: Tensor, a: Tensor, b: Tensor, needs: Any, *settings: Any) -> list[Tensor]:
        with full_precision(a.device):
            pairs = zip(gradients(g, a, b, needs, *settings), (a, b), strict=True)
        return [
            stored(grad.sum_to_size(t.shape).to(t.dtype)) for grad, t in pairs if grad is not None
        ]

    def allocate_gradients(g: Tensor, a: Tensor, b: Tensor, needs: Any, *_: Any) -> list[Tensor]:
        return [stored(t.new_empty(t.shape)) for t, need in zip((a, b), needs, strict=True) if need]

    def save(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        a, b, _, *ctx.settings = inputs
        ctx.save_for_backward(a, b)

    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        needs = list(ctx.needs_input_grad[:2])
        found = gradients_of(g, *ctx.saved_tensors, needs, *ctx.settings) if any(needs) else []
        grads = iter(found)
        grad_a, grad_b = (next(grads) if need else None for need in needs)
        grad_bias = bias_gradient(g) if ctx.needs_input_grad[2] else None
        return grad_a, grad_b, grad_bias, *[None] * len(ctx.settings)

    gradients_of = register(
        f"{name}_gradients",
        f"(Tensor g, Tensor a, Tensor b, bool[] needs{options}) -> Tensor[]",
        run_gradients,
        allocate_gradients,
        recorded=run_gradients,
    )
    schema = f"(Tensor a, Tensor b, Tensor? bias{options}) -> Tensor"
    return register(name, schema, run, allocate, save=save, backward=backward)
