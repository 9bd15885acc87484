"""The eight real convolutions in a kernel of our own, which keeps their planes in cache."""

from torch import Tensor

from qtorch._kernels.catalog.dense import tiled_convolution, tiled_convolution_gradients
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import narrowed
from qtorch._ops.convolution.algorithm import ConvolutionAlgorithm, Geometry, Sizes
from qtorch._ops.convolution.expand_weight import EXPAND_WEIGHT
from qtorch._ops.costs import Costs, tiles_cost

# The number of positions to assume where it is dynamic.
_POSITIONS = 2**12


def _applies(sizes: Sizes, costs: Costs) -> bool:
    return sizes.tiles and sizes.positions != 0 and 0 < sizes.narrowest <= costs.widest_tiled


def _cost(sizes: Sizes, costs: Costs) -> float:
    outputs, inputs = sizes.channels
    taps = sizes.weight // (outputs * inputs)
    return tiles_cost(sizes.positions or _POSITIONS, outputs, inputs, taps, costs)


def _forward(input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    out = tiled_convolution(input, weight, bias, geometry.padding, geometry.dilation)
    if out is None:
        return EXPAND_WEIGHT.forward(input, *narrowed(weight, bias, input.dtype), geometry)
    return out


def _gradients(
    g: Tensor, input: Tensor, weight: Tensor, needs: Needs, geometry: Geometry
) -> Gradients | None:
    return tiled_convolution_gradients(g, input, weight, needs, geometry.padding, geometry.dilation)


TILED = ConvolutionAlgorithm(
    name="tiled",
    applies=_applies,
    cost=_cost,
    forward=_forward,
    gradients=_gradients,
    kernel=tiled_convolution,
    reads_wide_weights=True,
)
