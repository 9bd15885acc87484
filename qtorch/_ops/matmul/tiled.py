"""The eight real products in a kernel of our own, which keeps their planes in cache."""

from torch import Tensor

from qtorch._core.eight import PLANES
from qtorch._core.table import Product
from qtorch._kernels.catalog.dense import tiled_gradients, tiled_product
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import narrowed
from qtorch._ops.costs import Costs, tiles_cost
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes
from qtorch._ops.matmul.expand_b import EXPAND_B


def _applies(sizes: Sizes, costs: Costs) -> bool:
    return sizes.repays_kernels and 0 < min(sizes.m, sizes.n, sizes.k) <= costs.widest_tiled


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
