"""The sixteen real products in a kernel of our own: for small work, and for very few rows."""

from torch import Tensor

from qtorch._core.table import Product
from qtorch._kernels.catalog.dense import direct_gradients, direct_product
from qtorch._ops.algorithm import Needs
from qtorch._ops.bias import narrowed
from qtorch._ops.costs import Costs, costs_for
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Shared, Sizes
from qtorch._ops.matmul.expand_a import EXPAND_A
from qtorch._ops.matmul.expand_b import EXPAND_B
from qtorch._ops.matmul.tiled import TILED

# The gradients walk down columns, so a weight must fit the cache. Rows are summed one after
# another, so too many would cost accuracy.
_MOST_WEIGHTS_FOR_GRADIENTS, _MOST_ROWS = 2**14, 1024


def _applies(sizes: Sizes, _: Costs) -> bool:
    return sizes.repays_kernels and 0 < sizes.m <= _MOST_ROWS


def _cost(sizes: Sizes, costs: Costs) -> float:
    transposed = sizes.a * sizes.a_transposed + sizes.b * sizes.b_transposed
    calls = costs.operator_call if sizes.compiled else -costs.kernel_calls
    products = 16 * (
        costs.direct_multiply * (sizes.k + -sizes.k % 4) - sizes.k * (1 + costs.mm_excess)
    )
    arithmetic = sizes.out * (products + costs.direct_sum)
    return arithmetic + costs.transpose * transposed + calls


def _forward(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, _: Needs
) -> tuple[Tensor, None]:
    out = direct_product(a, b, bias, product)
    if out is None:
        out = EXPAND_B.forward(a, *narrowed(b, bias, a.dtype), product, (False, False))[0]
    return out, None


def _gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, _: Tensor | None, product: Product
) -> Shared | None:
    if b is None or b.numel() <= 4 * _MOST_WEIGHTS_FOR_GRADIENTS:
        return direct_gradients(g, a, b, product)
    other = TILED if costs_for(g).widest_tiled else EXPAND_A
    assert other.gradients is not None
    return other.gradients(g, a, b if other.reads_wide_weights else b.to(g.dtype), None, product)


DIRECT = MatmulAlgorithm(
    name="direct",
    applies=_applies,
    cost=_cost,
    forward=_forward,
    gradients=_gradients,
    for_gradients=("auto", "auto"),
    kernel=direct_product,
    reads_wide_weights=True,
)
