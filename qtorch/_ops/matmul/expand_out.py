"""One real matrix product that gives all sixteen products of components, which are then folded.

It suits long sums of transposed operands, as in a weight's gradient.
"""

from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.table import PRODUCTS, Product
from qtorch._ops.algorithm import Needs
from qtorch._ops.bias import add_bias
from qtorch._ops.costs import Costs
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes

_FOLDS = {p: Constant(p.table().reshape(16, 4)) for p in PRODUCTS}


def _cost(sizes: Sizes, costs: Costs) -> float:
    by_rows = (0 if sizes.a_transposed else sizes.a) + (0 if sizes.b_transposed else sizes.b)
    return costs.expand * sizes.out + costs.transpose * by_rows + costs.expand_calls


def _forward(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, _: Needs
) -> tuple[Tensor, None]:
    m, n = a.shape[-3], b.shape[-3]
    pairs = _by_columns(a).mT @ _by_columns(b)
    batch = pairs.shape[:-2]
    blocks = pairs.view(*batch, m, 4, n, 4).transpose(-3, -2).reshape(-1, 16)
    return add_bias(blocks.mm(_FOLDS[product].like(a)).view(*batch, m, n, 4), bias), None


def _by_columns(matrix: Tensor) -> Tensor:
    *batch, rows, columns, _ = matrix.shape
    return matrix.transpose(-3, -2).reshape(*batch, columns, 4 * rows)


EXPAND_OUT = MatmulAlgorithm(
    name="expand_out", cost=_cost, forward=_forward, for_gradients=("expand_a", "expand_a")
)
