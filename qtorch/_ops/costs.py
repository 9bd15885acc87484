"""The constants of the algorithms' cost models, for each type of device and of number."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core import processor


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
    #: Into or out of the tiled kernel's planes, and the shortest side of a product beyond which
    #: the library's real products are the faster ones.
    tiles: float = 0
    widest_tiled: float = 0

    def with_arithmetic_faster_by(self, factor: float) -> "Costs":
        """Every time grows, as the unit shrinks."""
        times = self._asdict().keys() - {"narrowest_convolution", "widest_tiled"}
        return self._replace(**{name: factor * getattr(self, name) for name in times})


_CPU = Costs(
    planes=145,
    expand=400,
    transpose=400,
    eight_calls=5e5,
    expand_calls=6e5,
    operator_call=5e6,
    # Wider vectors speed up the arithmetic, but not the moving.
    convolution_channel=700 if processor.HAS_AVX512 else 450,
    convolution_calls=6e7,
    narrowest_convolution=16,
    tiles=50,
    # MKL runs at the processor's full speed only on Intel's. Others' libraries may use matrix units.
    widest_tiled=math.inf if processor.IS_AMD else 256 if processor.HAS_AVX2 else 0,
)


def _for_bfloat16(costs: Costs) -> Costs:
    if processor.HAS_AMX:  # eight times the arithmetic, on half the bytes
        return costs.with_arithmetic_faster_by(4)._replace(widest_tiled=0)
    if processor.HAS_BFLOAT16:
        return costs.with_arithmetic_faster_by(1.5)
    # torch emulates bfloat16 slowly, where the tiles run as fast as in float32.
    return costs._replace(tiles=0, widest_tiled=math.inf if costs.widest_tiled else 0)


COSTS = {
    "cpu": _CPU,
    "cpu bfloat16": _for_bfloat16(_CPU),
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
    if not operand.is_cpu:
        return COSTS["cuda"]
    return COSTS["cpu bfloat16" if operand.dtype == torch.bfloat16 else "cpu"]


def tiles_cost(rows: int, outputs: int, inputs: int, taps: int, costs: Costs) -> float:
    """The tiled kernel's time beyond sixteen products. Its tiles are 8 rows by 16 channels."""
    n, k = outputs + -outputs % 16, inputs + -inputs % 16
    # An input's gradient exchanges the roles of the two sides.
    products = 4 * (rows + -rows % 8) * taps * (n * inputs + outputs * k)
    moved = rows * (n + k) * (1 if taps == 1 else 1.5) + 2 * taps * n * inputs
    return products + costs.tiles * moved - 16 * rows * taps * outputs * inputs
