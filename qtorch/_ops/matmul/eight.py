"""Eight real matrix products, of the planes of :mod:`qtorch._core.eight`."""

from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat import direct_apply
from qtorch._core.constant import Constant
from qtorch._core.dispatch import in_forward_mode, is_plain, tracks_derivatives
from qtorch._core.eight import PLANES, Planes
from qtorch._core.table import Product
from qtorch._kernels.gate import Operands, kernel, numba
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import add_bias
from qtorch._ops.costs import Costs
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes, is_transposed
from qtorch._ops.planes import gather, is_plane_table, spread


@kernel("eight_product", cpu=numba("eight:product"))
def eight_product(a: Tensor, b: Tensor, planes: Planes) -> Operands[Tensor]:
    """out[m, n] = Σₖ a[m, k] b[n, k] by eight real products, for a contiguous ``a``."""
    return Operands((a.numel() + b.numel()) // 4, _can_multiply(a, b, planes), (a, b))


@kernel("eight_gradients", cpu=numba("eight:gradients"))
def eight_gradients(
    g: Tensor, a: Tensor, b: Tensor, planes: Planes
) -> Operands[tuple[Tensor, Tensor]]:
    """The gradients of both factors of :func:`eight_product`, from that of its result."""
    fit = _can_multiply(a, b, planes) and g.shape == (a.shape[0], b.shape[0], 4)
    return Operands((a.numel() + b.numel()) // 4, fit, (g, a, b))


def _can_multiply(a: Tensor, b: Tensor, planes: Planes) -> bool:
    a_shape, b_shape = a.shape, b.shape
    matrices = len(a_shape) == 3 == len(b_shape) and a_shape[2] == 4 == b_shape[2]
    filled = 0 not in a_shape and 0 not in b_shape
    fit = matrices and filled and a_shape[1] == b_shape[1] and a.is_contiguous()
    return fit and all(map(is_plane_table, planes))


def _applies(sizes: Sizes, costs: Costs) -> bool:
    return sizes.precise and max(sizes.a, sizes.b, sizes.out) <= costs.most_planes


def _cost(sizes: Sizes, costs: Costs) -> float:
    moving = costs.planes * (sizes.a + sizes.b + sizes.out)
    calls = costs.eight_calls + (costs.operator_call if sizes.compiled else 0)
    return moving + calls - 8 * sizes.k * sizes.out


def _forward(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, _: Needs
) -> tuple[Tensor, None]:
    out = eight_product(a, b, PLANES[product])
    return by_planes(a, b, bias, product, a.dtype) if out is None else add_bias(out, bias), None


def by_planes(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, dtype: torch.dtype
) -> Tensor:
    """The product in ``dtype``, which may be narrower than the operands'.

    However it is differentiated, it keeps both operands' planes, and spreads ``g`` once.
    """
    operands = (a, b) if bias is None else (a, b, bias)
    if (
        a.ndim == 3
        and not in_forward_mode()
        and tracks_derivatives(*operands)
        and is_plain(*operands)
    ):
        return _apply(a, b, bias, PLANES[product], dtype)[0]
    return _with_planes(a, b, bias, PLANES[product], dtype)[0]


def _with_planes(
    a: Tensor, b: Tensor, bias: Tensor | None, tables: Planes, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    of_a, of_b = _spread(a, tables.a, dtype), _spread(b, tables.b, dtype)
    return gather(of_a @ of_b.mT, tables.result, dtype, bias), of_a, of_b


class _ByPlanes(torch.autograd.Function):
    """The planes are results too, so that second derivatives need not keep the operands as well."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, b: Tensor, bias: Tensor | None, tables: Planes, dtype: torch.dtype
    ) -> tuple[Tensor, ...]:
        # Autograd forbids in-place ops on a view that a Function returns.
        out, of_a, of_b = map(Tensor.detach, _with_planes(a, b, bias, tables, dtype))
        needs = ctx.needs_input_grad
        ctx.save_for_backward(of_a if needs[1] else None, of_b if needs[0] else None)
        ctx.set_materialize_grads(False)
        ctx.tables, ctx.dtypes = tables, (a.dtype, b.dtype)
        return out, of_a, of_b

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *of_planes: Tensor | None) -> tuple[Any, ...]:
        needs, tables, grads = ctx.needs_input_grad, ctx.tables, []
        spread_g = None if g is None else spread(g, tables.result)
        for side, other in enumerate(reversed(ctx.saved_tensors)):
            total = of_planes[side] if needs[side] else None
            if needs[side] and spread_g is not None:
                share = (spread_g.mT if side else spread_g) @ other
                total = share if total is None else share + total
            grads.append(None if total is None else gather(total, tables[side], ctx.dtypes[side]))
        return *grads, g.sum(0) if needs[2] and g is not None else None, None, None


_apply = direct_apply(_ByPlanes)


def _spread(matrix: Tensor, table: Constant, dtype: torch.dtype) -> Tensor:
    if is_transposed(matrix):
        return spread(matrix.transpose(-3, -2), table, dtype).mT
    return spread(matrix, table, dtype)


def _gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, _: Tensor | None, product: Product
) -> Gradients | None:
    return None if a is None or b is None else eight_gradients(g, a, b, PLANES[product])


EIGHT = MatmulAlgorithm(
    name="eight",
    applies=_applies,
    cost=_cost,
    forward=_forward,
    gradients=_gradients,
    for_gradients=("eight", "eight"),
    kernel=eight_product,
)
