"""Registers the matrix decompositions as operators with derivatives of their own.

Each checks and repairs LAPACK's factors of the complex form. That branches on data, so compilers
and vmap must see it as one opaque operator. torch's derivatives cannot be reused: every value of
the complex form appears twice, and they would divide by the zero gap between the two.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from qtorch._core.compat import nested_forward_mode, propagates_tangents, with_lazy_conjugation
from qtorch._core.dispatch import full_precision, in_forward_mode, is_traced, tracks_derivatives
from qtorch._core.lazy_imports import import_compiler
from qtorch._core.tf32 import upcast_if_tf32
from qtorch._ops.operator import register

Factors = Sequence[Tensor]
#: The factors' gradients, with None for a factor that was not used.
Grads = Sequence[Tensor | None]


def decomposition(
    name: str,
    compute: Callable[[Tensor, bool], Factors],
    shapes: Callable[[int, int, bool], Sequence[tuple[int, ...]]],
    differential: Callable[[Factors, Tensor], Factors],
    gradient: Callable[[Factors, Grads], Tensor],
) -> Callable[[Tensor, bool], Factors]:
    """Make a function of a matrix and one flag that differentiates to any order, in both modes.

    Args:
        name: the operator's name.
        compute: the factors, for any leading dimensions.
        shapes: the factors' shapes for one m×n matrix.
        differential: forward mode. The factors' changes, from the factors and the matrix's change.
        gradient: reverse mode. The matrix's gradient, from the factors and their gradients.
    """
    # torch would take the operator's results for constants.
    no_forward_mode = (
        f"{name} has no forward-mode derivative in a compiled or exported graph: "
        "use reverse mode, or call the original function"
    )

    def run(a: Tensor, flag: bool) -> list[Tensor]:
        if propagates_tangents():
            raise RuntimeError(no_forward_mode)
        # The repairs multiply matrices, and TF32 would leave them unitary to only three digits.
        exact = upcast_if_tf32(a.detach())
        layout = torch.contiguous_format

        def factors() -> list[Tensor]:
            return [f.to(a.dtype, copy=True, memory_format=layout) for f in compute(exact, flag)]

        return with_lazy_conjugation(factors)

    def allocate(a: Tensor, flag: bool) -> list[Tensor]:
        *batch, m, n, _ = a.shape
        return [a.new_empty((*batch, *shape)) for shape in shapes(m, n, flag)]

    def batched(_: Any, dims: Sequence[int], a: Tensor, flag: bool) -> tuple[Any, list[int]]:
        factors = operator(a.movedim(dims[0], 0), flag)
        return factors, [0] * len(factors)

    def save(ctx: Any, inputs: Any, output: Factors) -> None:
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, grads: Grads) -> tuple[Tensor, None]:
        factors = ctx.saved_tensors
        with full_precision(factors[0].device):
            return gradient(factors, grads), None

    schema = "(Tensor a, bool flag) -> Tensor[]"
    operator = register(name, schema, run, allocate, save=save, backward=backward, batched=batched)

    # An operator's own autograd serves compilers, but has no forward mode and no torch.func.
    class Decomposition(torch.autograd.Function):
        generate_vmap_rule = True
        setup_context = staticmethod(save)

        @staticmethod
        def forward(a: Tensor, flag: bool) -> tuple[Tensor, ...]:
            return tuple(operator(a, flag))

        @staticmethod
        def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor, None]:
            return backward(ctx, grads)

        @staticmethod
        def jvp(ctx: Any, da: Tensor, _: None) -> tuple[Tensor, ...]:
            with nested_forward_mode(), full_precision(da.device):
                return tuple(differential(ctx.saved_tensors, da))

    def apply(a: Tensor, flag: bool) -> Factors:
        import_compiler()
        compiling = torch.compiler.is_compiling()
        if compiling and in_forward_mode() and unpack_dual(a).tangent is not None:
            raise RuntimeError(no_forward_mode)  # without fullgraph, torch then runs it eagerly
        differentiated = not compiling and (is_traced() or tracks_derivatives(a))
        factors: Factors = Decomposition.apply(a, flag) if differentiated else operator(a, flag)
        return factors

    return apply


def with_zeros(grads: Grads, factors: Factors) -> list[Tensor]:
    """The gradients, with zeros for the factors that were not used."""
    return [torch.zeros_like(f) if g is None else g for g, f in zip(grads, factors, strict=True)]
