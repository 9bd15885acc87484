"""Eight real matrix products, of the planes of :mod:`qtorch._core.eight`."""

from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.eight import PLANES
from qtorch._core.table import Product
from qtorch._kernels import catalog
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import add_bias
from qtorch._ops.costs import Costs
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes, is_transposed
from qtorch._ops.planes import gather, spread


def _applies(sizes: Sizes, _: Costs) -> bool:
    return sizes.precise


def _cost(sizes: Sizes, costs: Costs) -> float:
    moving = costs.planes * (sizes.a + sizes.b + sizes.out)
    calls = costs.eight_calls + (costs.operator_call if sizes.compiled else 0)
    return moving + calls - 8 * sizes.k * sizes.out


def _forward(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, _: Needs
) -> tuple[Tensor, None]:
    planes = PLANES[product]
    out = catalog.eight_product(a, b, planes)
    if out is None:
        out = gather(_spread(a, planes.a) @ _spread(b, planes.b).mT, planes.result)
    return add_bias(out, bias), None


def _spread(matrix: Tensor, table: Constant) -> Tensor:
    if is_transposed(matrix):
        return spread(matrix.transpose(-3, -2), table).mT
    return spread(matrix, table)


def _gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, _: Tensor | None, product: Product
) -> Gradients | None:
    return None if a is None or b is None else catalog.eight_gradients(g, a, b, PLANES[product])


EIGHT = MatmulAlgorithm(
    name="eight",
    applies=_applies,
    cost=_cost,
    forward=_forward,
    gradients=_gradients,
    for_gradients=("eight", "eight"),
    kernel=catalog.eight_product,
)
