"""The eight real products in a kernel of our own, which keeps their planes in cache."""

from torch import Tensor

from qtorch._core.eight import PLANES, Planes
from qtorch._core.table import Product
from qtorch._kernels.gate import Operands, kernel, numba
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import narrowed
from qtorch._ops.costs import Costs, tiles_cost
from qtorch._ops.dense import at_any_size, gradient_operands, is_filled, product_operands
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes
from qtorch._ops.matmul.expand_b import EXPAND_B


@kernel("tiled_product", cpu=at_any_size("tiled.matrices:product"))
def tiled_product(a: Tensor, b: Tensor, bias: Tensor | None, planes: Planes) -> Operands[Tensor]:
    """out[m, n] = Σₖ a[m, k] b[n, k] + bias[n], for the product of these planes."""
    return product_operands(a, b, bias)


@kernel("tiled_gradients", cpu=at_any_size("tiled.matrices:gradients"))
def tiled_gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, planes: Planes
) -> Operands[Gradients]:
    """The gradient of ``a`` if ``b`` is given, and that of ``b`` if ``a`` is."""
    return gradient_operands(g, a, b)


@kernel("stacked_product", cpu=numba("tiled.matrices:stacked_product", fewest=2**12, halves=False))
def stacked_product(a: Tensor, b: Tensor, planes: Planes) -> Operands[Tensor]:
    """:func:`tiled_product` of each pair of matrices in two stacks."""
    fit = is_filled(a.shape, 4) and is_filled(b.shape, 4) and a.shape[::2] == b.shape[::2]
    return Operands(a.numel() // 4 * b.shape[1] if fit else 0, fit, (a, b))


def _applies(sizes: Sizes, costs: Costs) -> bool:
    return sizes.kernels and 0 < min(sizes.m, sizes.n, sizes.k) <= costs.widest_tiled


def _cost(sizes: Sizes, costs: Costs) -> float:
    calls = costs.operator_call if sizes.compiled else -costs.kernel_calls * 2 / 3
    saved = 16 * sizes.k * sizes.out * costs.mm_excess
    return tiles_cost(sizes.m, sizes.n, sizes.k, 1, costs) + calls - saved


def _forward(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, _: Needs
) -> tuple[Tensor, None]:
    out = tiled_product(a, b, bias, PLANES[product])
    if out is None:
        out = EXPAND_B.forward(a, *narrowed(b, bias, a.dtype), product, (False, False))[0]
    return out, None


def _gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, _: Tensor | None, product: Product
) -> Gradients | None:
    return tiled_gradients(g, a, b, PLANES[product])


TILED = MatmulAlgorithm(
    name="tiled",
    applies=_applies,
    cost=_cost,
    forward=_forward,
    gradients=_gradients,
    for_gradients=("eight", "eight"),
    kernel=tiled_product,
    reads_wide_weights=True,
)
