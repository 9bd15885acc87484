"""The eight real convolutions in a kernel of our own, which keeps their planes in cache."""

from collections.abc import Sequence

from torch import Tensor

from qtorch._kernels.gate import Operands, kernel
from qtorch._kernels.maps import output_extent
from qtorch._ops.algorithm import Gradients, Needs
from qtorch._ops.bias import narrowed
from qtorch._ops.convolution.algorithm import ConvolutionAlgorithm, Geometry, Sizes
from qtorch._ops.convolution.expand_weight import EXPAND_WEIGHT
from qtorch._ops.costs import Costs, tiles_cost
from qtorch._ops.dense import at_any_size, dtypes_agree, is_filled, with_bias

# The number of positions to assume where it is dynamic.
_POSITIONS = 2**12


@kernel("tiled_convolution", cpu=at_any_size("tiled.convolutions:convolve"))
def tiled_convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Operands[Tensor]:
    """A convolution of stride 1 and one group, in one to three dimensions, stored channels-last."""
    return with_bias(_can_convolve(input, weight, padding, dilation), input, weight, bias)


@kernel("tiled_convolution_gradients", cpu=at_any_size("tiled.convolutions:gradients"))
def tiled_convolution_gradients(
    g: Tensor,
    input: Tensor,
    weight: Tensor,
    needs: Sequence[bool],
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Operands[Gradients]:
    """The gradients of the input and the weight, where ``needs`` asks for them."""
    fit = _can_convolve(input, weight, padding, dilation) and dtypes_agree(input, weight)
    if fit:
        places = output_extent(input.shape, weight.shape, padding, dilation)
        fit = g.dtype == input.dtype and g.shape == (input.shape[0], weight.shape[0], *places, 4)
    return Operands(0, fit, (g, input, weight))


def _can_convolve(
    input: Tensor, weight: Tensor, padding: Sequence[int], dilation: Sequence[int]
) -> bool:
    ndim, shapes = len(padding) + 3, (input.shape, weight.shape)
    fit = 4 <= ndim <= 6 and is_filled(shapes[0], ndim) and is_filled(shapes[1], ndim)
    return (
        fit and shapes[0][1] == shapes[1][1] and min(output_extent(*shapes, padding, dilation)) > 0
    )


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
