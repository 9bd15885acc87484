"""One real convolution, with the weight in its real form."""

from torch import Tensor

from qtorch._core.table import B_TIMES_A, Product
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.convolution.algorithm import ConvolutionAlgorithm, Geometry, Sizes
from qtorch._ops.convolution.real import real_convolution, real_gradients
from qtorch._ops.costs import Costs
from qtorch._ops.feature_maps import as_quaternion, as_real
from qtorch._ops.real_form import fold_window, window_form

_CONJUGATED = B_TIMES_A._replace(conjugate_b=True)


def _cost(sizes: Sizes, costs: Costs) -> float:
    return 0 if sizes.positions is None else costs.expand * sizes.weight


def _forward(input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    real = window_form(weight, product_for(geometry))
    real_bias = None if bias is None else bias.flatten()
    return as_quaternion(real_convolution(as_real(input), real, real_bias, geometry))


def _gradients(
    g: Tensor, input: Tensor, weight: Tensor, needs: Needs, geometry: Geometry
) -> Gradients:
    product = product_for(geometry)
    operands = as_real(g), as_real(input), window_form(weight, product)
    of_input, of_real, *_ = real_gradients(*operands, needs, geometry)
    return (
        as_quaternion(of_input) if needs[0] else None,
        fold_window(of_real, product) if needs[1] else None,
    )


def product_for(geometry: Geometry) -> Product:
    """A transposed convolution's weight holds the transposed blocks, which are the conjugates'."""
    return _CONJUGATED if geometry.transposed else B_TIMES_A


EXPAND_WEIGHT = ConvolutionAlgorithm(
    name="expand_weight", cost=_cost, forward=_forward, gradients=_gradients
)
