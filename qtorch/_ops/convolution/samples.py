"""A sample for each algorithm of convolution that has kernels of its own."""

from qtorch._ops.convolution.algorithm import Geometry
from qtorch._ops.convolution.eight import EIGHT, spread_temporarily
from qtorch._ops.convolution.op import convolve_by
from qtorch._ops.convolution.tiled import TILED, tiled_convolution, tiled_convolution_gradients
from qtorch._ops.samples import declare_sample, variable

_GEOMETRY = Geometry((1, 1), (1, 0), (1, 1), False, (0, 0), 1)
_CALL = _GEOMETRY, variable(3, 5, 7, 6, 4), variable(2, 5, 3, 2, 4), variable(2, 4)
_TILED_KERNELS = tiled_convolution, tiled_convolution_gradients

declare_sample("convolution of planes", convolve_by, [spread_temporarily], [(EIGHT, *_CALL)])
declare_sample("tiled convolution", convolve_by, _TILED_KERNELS, [(TILED, *_CALL)])
