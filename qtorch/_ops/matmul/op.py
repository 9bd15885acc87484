"""The matrix product's choice of algorithm, its derivatives and its operator."""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.dispatch import in_forward_mode, needs_plain_ops, tracks_derivatives
from qtorch._core.table import Product
from qtorch._core.tf32 import products_use_tf32
from qtorch._ops.algorithm import Gradients, Needs, cheapest
from qtorch._ops.costs import costs_for
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes, is_transposed
from qtorch._ops.matmul.eight import EIGHT
from qtorch._ops.matmul.expand_a import EXPAND_A
from qtorch._ops.matmul.expand_b import EXPAND_B
from qtorch._ops.matmul.expand_out import EXPAND_OUT
from qtorch._ops.operator import binary_operator, takes_operator

ALGORITHMS = {algorithm.name: algorithm for algorithm in (EXPAND_B, EXPAND_A, EXPAND_OUT, EIGHT)}

_NO_GRADIENTS = (False, False)
_MANY_ROWS = 2**32


def contract(a: Tensor, b: Tensor, product: Product, algorithm: str) -> Tensor:
    """The product of operands of one rank, by the named algorithm or by ``"auto"``."""
    if tracks_derivatives(a, b) and not needs_plain_ops(a, b):
        out: Tensor = _MatrixProduct.apply(a, b, product, algorithm)
        return out
    chosen = _choose(a, b, algorithm)
    if takes_operator(chosen.kernel, a, b):  # which chooses again, once it knows the rows
        return _operator(a, b, *product, algorithm)
    return chosen.forward(a, b, product, _NO_GRADIENTS)[0]


def _choose(a: Tensor, b: Tensor, algorithm: str) -> MatmulAlgorithm:
    if algorithm != "auto":
        return ALGORITHMS[algorithm]
    m, (n, k), costs = a.shape[-3], b.shape[-3:-1], costs_for(a)
    compiled = is_compiling()
    if compiled:  # where a branch on a dynamic size, such as the batch's, would fix it
        from torch.fx.experimental.symbolic_shapes import has_static_value

        if not (has_static_value(n) and has_static_value(k)):
            return ALGORITHMS["expand_b"]
        m = int(m) if has_static_value(m) else _MANY_ROWS
        n, k, layout = int(n), int(k), (False, False)
    elif costs.expand * n * k <= costs.expand_calls and not is_transposed(a):
        return ALGORITHMS["expand_b"]  # too small to spend more time on choosing
    else:
        layout = is_transposed(a), is_transposed(b)
    precise = a.dtype.itemsize >= 4 and not products_use_tf32(a)
    sizes = Sizes(m * k, n * k, m * n, k, *layout, precise, compiled)
    return cheapest(ALGORITHMS.values(), sizes, costs)


class _MatrixProduct(torch.autograd.Function):
    """Y = A B. From G = 4∇_Y* f, backward gives 4∇_A* f = G Bᴴ and 4∇_B* f = Aᴴ G.

    Each gradient is this same Function again, with the conjugates folded into its tables, so it
    differentiates to any order. A backward that builds no graph shares work between the two.
    """

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, product: Product, algorithm: str) -> Tensor:
        needs_a, needs_b, _, _ = ctx.needs_input_grad
        chosen = _choose(a, b, algorithm)
        needs = (needs_a, needs_b) if a.ndim == 3 else _NO_GRADIENTS  # a batch shares no work
        out, kept = chosen.forward(a, b, product, needs)
        ctx.save_for_backward(a if needs_b else None, b if needs_a else None, kept)
        if in_forward_mode():
            ctx.save_for_forward(a, b)
        ctx.options = product, algorithm, chosen, (is_transposed(a), is_transposed(b))
        # Autograd forbids in-place ops, such as ReLU's, on a view that a Function returns.
        return out.detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        return *_gradients(g, *ctx.saved_tensors, *ctx.options), None, None

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor, *_: None) -> Tensor:
        a, b = ctx.saved_tensors
        options = ctx.options[:2]
        return contract(da, b, *options) + contract(a, db, *options)


def _gradients(
    g: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    kept: Tensor | None,
    product: Product,
    algorithm: str,
    chosen: MatmulAlgorithm,
    transposed: tuple[bool, bool],
) -> Gradients:
    """The gradient of ``a`` if ``b`` is given, and that of ``b`` if ``a`` is."""
    if chosen.gradients and g.ndim == 3 and not (torch.is_grad_enabled() or in_forward_mode()):
        shared = chosen.gradients(g, a, b, kept, product)
        if shared is not None:
            return shared
    for_a, for_b = ("auto", "auto") if algorithm == "auto" else chosen.for_gradients
    g = g if is_transposed(g) else g.contiguous()
    grad_a = grad_b = None
    if b is not None:
        grad_a = _gradient(g, b.transpose(-3, -2), product.gradient_of_a(), for_a, transposed[0])
    if a is not None:
        g, a = g.transpose(-3, -2), a.transpose(-3, -2)
        grad_b = _gradient(g, a, product.gradient_of_b(), for_b, transposed[1])
    return grad_a, grad_b


def _gradient(
    g: Tensor, other: Tensor, product: Product, algorithm: str, transposed: bool
) -> Tensor:
    """:func:`contract`, laid out like the operand whose gradient it is, so that no copy follows."""
    if transposed and algorithm == "auto":
        return contract(other, g, product.swapped(), algorithm).transpose(-3, -2)
    return contract(g, other, product, algorithm)


def _operator_forward(a: Tensor, b: Tensor, *options: Any) -> Tensor:
    *flags, algorithm = options
    return _choose(a, b, algorithm).forward(a, b, Product(*flags), _NO_GRADIENTS)[0]


def _operator_gradients(g: Tensor, a: Tensor, b: Tensor, needs: Needs, *options: Any) -> Gradients:
    *flags, algorithm = options
    given = a if needs[1] else None, b if needs[0] else None
    chosen = _choose(a, b, algorithm)
    return _gradients(g, *given, None, Product(*flags), algorithm, chosen, (False, False))


def _shape(a: Tensor, b: Tensor, *_: Any) -> tuple[int, ...]:
    return *torch.broadcast_shapes(a.shape[:-3], b.shape[:-3]), a.shape[-3], b.shape[-3], 4


_operator = binary_operator(
    "matrix_product",
    ", bool conjugate_a, bool conjugate_b, bool b_first, str algorithm",
    _operator_forward,
    _operator_gradients,
    _shape,
)
