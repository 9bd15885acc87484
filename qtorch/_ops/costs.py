"""The constants of the algorithms' cost models, for each type of device."""

from typing import NamedTuple

import torch
from torch import Tensor


class Costs(NamedTuple):
    """Time per quaternion handled, in units of one real multiply-add of a large product."""

    #: Into or out of the eight planes, into the real form, and to the transpose.
    planes: float
    expand: float
    transpose: float
    #: The further calls, in all, of the eight products, and of expanding another matrix than b.
    eight_calls: float
    expand_calls: float
    #: Leaving a compiled graph to call an operator.
    operator_call: float
    #: For convolutions: moving one channel at one position, the further calls, and the fewest
    #: channels that keep a real kernel busy.
    convolution_channel: float
    convolution_calls: float
    narrowest_convolution: int


_COSTS = {
    "cpu": Costs(
        planes=145,
        expand=400,
        transpose=400,
        eight_calls=5e5,
        expand_calls=6e5,
        operator_call=5e6,
        # Wider vectors speed up the arithmetic, but not the moving.
        convolution_channel=700 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 450,
        convolution_calls=6e7,
        narrowest_convolution=16,
    ),
    # Fitted on an H200 in float32, where a multiply-add of a large product takes 0.04 ps.
    "cuda": Costs(
        planes=1600,
        expand=2000,
        transpose=400,
        eight_calls=1.5e9,
        expand_calls=1e8,
        operator_call=0,  # there are no kernels to call
        convolution_channel=6000,
        convolution_calls=2e10,
        narrowest_convolution=32,
    ),
}


def costs_for(operand: Tensor) -> Costs:
    return _COSTS["cpu" if operand.is_cpu else "cuda"]
