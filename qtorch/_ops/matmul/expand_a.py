"""One real matrix product, of ``b`` as it lies in memory and the real form of ``a``.

It is :mod:`.expand_b` on the transposed problem. That puts the long side first, which BLAS streams
once, where a short first factor would make it repack.
"""

from torch import Tensor

from qtorch._core.table import Product
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import add_bias
from qtorch._ops.costs import Costs
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes
from qtorch._ops.matmul.expand_b import EXPAND_B, gradients_by_real_form


def _cost(sizes: Sizes, costs: Costs) -> float:
    transposed = sizes.out + (sizes.b if sizes.b_transposed else 0)
    return costs.expand * sizes.a + costs.transpose * transposed + costs.expand_calls


def _forward(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, needs: Needs
) -> tuple[Tensor, Tensor | None]:
    out, real = EXPAND_B.forward(b, a, None, product.swapped(), (needs[1], needs[0]))
    return add_bias(out.transpose(-3, -2).contiguous(), bias), real


def _gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, real: Tensor | None, product: Product
) -> Gradients:
    grad_b, grad_a = gradients_by_real_form(g.transpose(0, 1), b, a, real, product.swapped())
    return grad_a, grad_b


EXPAND_A = MatmulAlgorithm(
    name="expand_a",
    cost=_cost,
    forward=_forward,
    gradients=_gradients,
    for_gradients=("expand_out", "expand_b"),
)
