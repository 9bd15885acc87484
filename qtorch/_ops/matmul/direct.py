"""The sixteen real products in a kernel of our own: for small work, and for very few rows."""

from torch import Tensor

from qtorch._core.table import Product
from qtorch._kernels.gate import Operands, kernel, triton
from qtorch._ops.algorithm import Needs
from qtorch._ops.bias import narrowed
from qtorch._ops.costs import Costs, costs_for
from qtorch._ops.dense import at_any_size, gradient_operands, product_operands
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Shared, Sizes
from qtorch._ops.matmul.expand_a import EXPAND_A
from qtorch._ops.matmul.expand_b import EXPAND_B
from qtorch._ops.matmul.tiled import TILED

# A CPU's gradients walk down columns, so a weight must fit the cache. A GPU has no such kernel, and
# expands a weight that takes it less time than the host's extra calls would.
_MOST_WEIGHTS_FOR_GRADIENTS, _MOST_WEIGHTS_TO_EXPAND = 2**14, 2**20


@kernel(
    "direct_product",
    cpu=at_any_size("direct:product"),
    cuda=triton("few_rows:product", mixes_dtypes=True),
)
def direct_product(a: Tensor, b: Tensor, bias: Tensor | None, product: Product) -> Operands[Tensor]:
    """out[m, n] = Σₖ product(a[m, k], b[n, k]) + bias[n]."""
    return product_operands(a, b, bias)


@kernel("direct_gradients", cpu=at_any_size("direct:gradients"))
def direct_gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, product: Product
) -> Operands[tuple[Tensor | None, Tensor | None, Tensor]]:
    """The gradient of ``a`` if ``b`` is given, that of ``b`` if ``a`` is, and the bias's."""
    return gradient_operands(g, a, b)


def _applies(sizes: Sizes, costs: Costs) -> bool:
    return sizes.kernels and 0 < sizes.m <= costs.most_direct_rows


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
    weights = 0 if b is None else b.numel() // 4
    if not g.is_cpu:
        other = EXPAND_B if weights <= _MOST_WEIGHTS_TO_EXPAND else EXPAND_A
    elif weights <= _MOST_WEIGHTS_FOR_GRADIENTS:
        return direct_gradients(g, a, b, product)
    else:
        other = TILED if costs_for(g).widest_tiled else EXPAND_A
    assert other.gradients is not None
    narrow = b if b is None or other.reads_wide_weights else b.to(g.dtype)
    return other.gradients(g, a, narrow, None, product)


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
