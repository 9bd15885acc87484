"""The matrix product's choice of algorithm, its derivatives and its operator."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.compat import function_of, may_be_view, size_hint
from qtorch._core.dispatch import (
    all_static,
    in_forward_mode,
    is_plain,
    needs_plain_ops,
    tracks_derivatives,
)
from qtorch._core.table import Product
from qtorch._core.tf32 import products_use_tf32
from qtorch._kernels import numba_switch
from qtorch._ops.algorithm import UNKNOWN_SIZE, Gradients, Needs, cheapest
from qtorch._ops.bias import narrowed
from qtorch._ops.costs import Costs, costs_for
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Shared, Sizes, is_transposed
from qtorch._ops.matmul.direct import DIRECT, direct_product
from qtorch._ops.matmul.eight import EIGHT, by_planes
from qtorch._ops.matmul.expand_a import EXPAND_A
from qtorch._ops.matmul.expand_b import EXPAND_B
from qtorch._ops.matmul.expand_out import EXPAND_OUT
from qtorch._ops.matmul.tiled import TILED
from qtorch._ops.operator import binary_operator, reaches_kernel, takes_operator
from qtorch._ops.planes import suits_planes

ALGORITHMS = {each.name: each for each in (EXPAND_B, EXPAND_A, EXPAND_OUT, EIGHT, TILED, DIRECT)}

NO_GRADIENTS = _BY_ROWS = (False, False)
_FEWEST_WEIGHTS = 16  # that repay loading Numba

#: The product's form, the algorithm asked for, the one chosen, and which operands are transposed.
_Method = tuple[Product, str, MatmulAlgorithm, tuple[bool, bool]]


def contract(
    a: Tensor, b: Tensor, product: Product, algorithm: str, bias: Tensor | None = None
) -> Tensor:
    """The product of operands of one rank, by the named algorithm or by ``"auto"``.

    The result has the dtype of ``a``. That of ``b`` and a matrix's ``bias`` may be wider.
    """
    operands = (a, b) if bias is None else (a, b, bias)
    chosen = choose(a, b, algorithm)
    if chosen.name == "eight" and not a.is_cpu:
        return by_planes(a, b, bias, product, a.dtype)
    if not chosen.reads_wide_weights:
        b, bias = narrowed(b, bias, a.dtype)
    if tracks_derivatives(*operands) and not needs_plain_ops(*operands):
        layout = is_transposed(a), is_transposed(b)
        return MatrixProduct.apply(a, b, bias, (product, algorithm, chosen, layout))
    if takes_operator(chosen.kernel, *operands):  # which chooses again, once it knows the rows
        return _operator(a, b, bias, *product, algorithm)
    return chosen.forward(a, b, bias, product, NO_GRADIENTS)[0]


def choose(a: Tensor, b: Tensor, algorithm: str, rows: int | None = None) -> MatmulAlgorithm:
    """The algorithm for these operands, or for as many ``rows`` of ``a``."""
    if algorithm not in ("auto", "eight"):
        return ALGORITHMS[algorithm]
    m, (n, k), compiled = a.shape[-3], b.shape[-3:-1], is_compiling()
    if not all_static(n, k):
        return ALGORITHMS["expand_b" if algorithm == "auto" else algorithm]
    if not all_static(m):
        rows = (None if a.is_cpu else size_hint(m)) or UNKNOWN_SIZE
    layout = _BY_ROWS if compiled else (is_transposed(a), is_transposed(b))
    kernels = a.ndim == 3 and n * k >= _FEWEST_WEIGHTS and reaches_kernel(direct_product, a, b)
    sizes = m if rows is None else rows, n, k, *layout, suits_planes(a), kernels, compiled
    costs = costs_for(a, not a.is_cpu and products_use_tf32(a))
    # Choosing anew would take a tenth of a small product's time.
    decide = _decide_cached if is_plain(a, b) else _decide
    name = decide(algorithm, sizes, costs)
    if name == "eight" and algorithm == "auto" and a.is_cpu and not numba_switch.is_available():
        name = decide(algorithm, sizes, costs.without_numba())
    return ALGORITHMS[name]


def _decide(algorithm: str, fields: tuple[Any, ...], costs: Costs) -> str:
    sizes = Sizes(*fields)
    if algorithm == "eight":
        return "tiled" if TILED.applies(sizes, costs) else "eight"
    return cheapest(ALGORITHMS.values(), sizes, costs).name


_decide_cached = lru_cache(1024)(_decide)


class MatrixProduct(torch.autograd.Function):
    """Y = A B. From G = 4∇_Y* f, backward gives 4∇_A* f = G Bᴴ and 4∇_B* f = Aᴴ G.

    Each gradient is this same Function again, with the conjugates folded into its tables, so it
    differentiates to any order. A backward that builds no graph shares work between the two.
    """

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, bias: Tensor | None, method: _Method) -> Tensor:
        (needs_a, needs_b, _, _), (product, _, chosen, _) = ctx.needs_input_grad, method
        needs = (needs_a, needs_b) if a.ndim == 3 else NO_GRADIENTS  # a batch shares no work
        out, kept = chosen.forward(a, b, bias, product, needs)
        ctx.save_for_backward(a if needs_b else None, b if needs_a else None, kept)
        if in_forward_mode():
            ctx.save_for_forward(a, b)
        ctx.options = method
        # Autograd forbids in-place ops, such as ReLU's, on a view that a Function returns.
        return out.detach() if may_be_view(out) else out

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        grad_a, grad_b, *others = _gradients(g, *ctx.saved_tensors, *ctx.options)
        if not ctx.needs_input_grad[2]:
            return grad_a, grad_b, None, None
        return grad_a, grad_b, others[0] if others else g.sum(0), None

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor, d_bias: Tensor | None, _: None) -> Tensor:
        a, b = ctx.saved_tensors
        product, algorithm, _chosen, _layout = ctx.options
        return contract(da, b, product, algorithm) + contract(a, db, product, algorithm, d_bias)


def recorded_product(node: Any) -> tuple[Tensor | None, Product] | None:
    """The saved ``a`` and the product's form, if this op made the autograd node, and else None.

    ``a`` is saved only if ``b`` needs a gradient.
    """
    if function_of(node) is not MatrixProduct:
        return None
    return node.saved_tensors[0], node.options[0]


def _gradients(
    g: Tensor,
    a: Tensor | None,
    b: Tensor | None,
    kept: Tensor | None,
    product: Product,
    algorithm: str,
    chosen: MatmulAlgorithm,
    transposed: tuple[bool, bool],
) -> Shared:
    """The gradient of ``a`` if ``b`` is given, and that of ``b`` if ``a`` is."""
    if chosen.gradients and g.ndim == 3 and not (torch.is_grad_enabled() or in_forward_mode()):
        shared = chosen.gradients(g, a, b, kept, product)
        if shared is not None:
            return shared
    for_a, for_b = ("auto", "auto") if algorithm == "auto" else chosen.for_gradients
    g = g if is_transposed(g) else g.contiguous()
    grad_a = grad_b = None
    if b is not None:
        b = b.to(g.dtype).transpose(-3, -2)
        grad_a = _gradient(g, b, product.gradient_of_a(), for_a, transposed[0])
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


def _operator_forward(a: Tensor, b: Tensor, bias: Tensor | None, *options: Any) -> Tensor:
    *flags, algorithm = options
    chosen = choose(a, b, algorithm)
    if not chosen.reads_wide_weights:
        b, bias = narrowed(b, bias, a.dtype)
    return chosen.forward(a, b, bias, Product(*flags), NO_GRADIENTS)[0]


def _operator_gradients(g: Tensor, a: Tensor, b: Tensor, needs: Needs, *options: Any) -> Gradients:
    *flags, algorithm = options
    chosen = choose(a, b, algorithm)
    b = b if chosen.reads_wide_weights else b.to(a.dtype)
    given = a if needs[1] else None, b if needs[0] else None
    grads = _gradients(g, *given, None, Product(*flags), algorithm, chosen, _BY_ROWS)
    return grads[0], grads[1]


def _shape(a: Tensor, b: Tensor, *_: Any) -> tuple[int, ...]:
    return *torch.broadcast_shapes(a.shape[:-3], b.shape[:-3]), a.shape[-3], b.shape[-3], 4


_operator = binary_operator(
    "matrix_product",
    ", bool conjugate_a, bool conjugate_b, bool b_first, str algorithm",
    _operator_forward,
    _operator_gradients,
    _shape,
    bias_gradient=lambda g: g.sum(0),
)
