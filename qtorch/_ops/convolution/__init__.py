"""Convolution of batched feature maps of two or three dimensions, plain or transposed."""

from qtorch._ops.convolution import samples as samples
from qtorch._ops.convolution.algorithm import Geometry as Geometry
from qtorch._ops.convolution.op import convolve as convolve
from qtorch._ops.convolution.plan import plan_convolution as plan_convolution
