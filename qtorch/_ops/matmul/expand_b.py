"""One real matrix product, of ``a`` as it lies in memory and the real form of ``b``."""

from torch import Tensor

from qtorch._core.table import Product
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import add_bias
from qtorch._ops.costs import Costs
from qtorch._ops.matmul.algorithm import MatmulAlgorithm, Sizes
from qtorch._ops.real_form import real_form, unrecorded_fold, unrecorded_form
from qtorch._ops.real_product import real_product


def _cost(sizes: Sizes, costs: Costs) -> float:
    return costs.expand * sizes.b + (costs.transpose * sizes.a if sizes.a_transposed else 0)


def _forward(
    a: Tensor, b: Tensor, bias: Tensor | None, product: Product, needs: Needs
) -> tuple[Tensor, Tensor | None]:
    *leading, k, _ = a.shape
    rows, real = a.reshape(*leading, 4 * k), real_form(b, product)
    if len(leading) == 1:  # the number of calls decides a small layer's speed
        if bias is None or a.is_cpu:
            out = real_product(rows, real)
        else:  # cuBLAS adds it as it writes
            out, bias = bias.flatten().addmm(rows, real.t()), None
        out = out.view(leading[0], b.shape[0], 4)
    else:
        out = rows @ real.mT
        out = out.view(*out.shape[:-1], b.shape[-3], 4)
    return add_bias(out, bias), real if needs[0] else None


def gradients_by_real_form(
    g: Tensor, a: Tensor | None, b: Tensor | None, real: Tensor | None, product: Product
) -> Gradients:
    m, n, _ = g.shape
    rows, grad_a, grad_b = g.reshape(m, 4 * n), None, None
    if b is not None:
        real = unrecorded_form(b, product) if real is None else real
        grad_a = real_product(rows, real.t()).view(m, b.shape[1], 4)
    if a is not None:
        grad_b = unrecorded_fold(rows.t().mm(a.reshape(m, 4 * a.shape[1])), product)
    return grad_a, grad_b


EXPAND_B = MatmulAlgorithm(
    name="expand_b",
    cost=_cost,
    forward=_forward,
    gradients=gradients_by_real_form,
    # The same matrix stays the expanded one, whatever its place in each product.
    for_gradients=("expand_b", "expand_out"),
)
