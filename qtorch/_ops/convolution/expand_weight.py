"""One real convolution, with the weight in its real form."""

import torch
from torch import Tensor

from qtorch._core.table import B_TIMES_A
from qtorch._ops.convolution.algorithm import ConvolutionAlgorithm, Geometry, Sizes
from qtorch._ops.costs import Costs
from qtorch._ops.feature_maps import as_quaternion, as_real
from qtorch._ops.real_form import window_form

_CONJUGATED = B_TIMES_A._replace(conjugate_b=True)


def _cost(sizes: Sizes, costs: Costs) -> float:
    return 0 if sizes.positions is None else costs.expand * sizes.weight


def _forward(input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
    # A transposed convolution's weight holds the transposed blocks, which are the conjugates'.
    real = window_form(weight, _CONJUGATED if geometry.transposed else B_TIMES_A).movedim(-1, 1)
    real_bias = None if bias is None else bias.flatten()
    return as_quaternion(torch.convolution(as_real(input), real, real_bias, *geometry))


EXPAND_WEIGHT = ConvolutionAlgorithm(name="expand_weight", cost=_cost, forward=_forward)
