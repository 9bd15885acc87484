"""What an algorithm for convolution is given, and what it must supply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from qtorch._ops.algorithm import Algorithm, Gradients, Needs


class Geometry(NamedTuple):
    """The arguments of :func:`torch.convolution` that follow its operands."""

    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]
    transposed: bool
    output_padding: tuple[int, ...]
    groups: int


class Sizes(NamedTuple):
    """The sizes of one convolution, counted in quaternions."""

    weight: int
    #: The places at which the weight is applied. None if that number is dynamic.
    positions: int | None
    #: What is read and written for each position.
    moved: int
    #: A group's input or output channels, whichever are fewer.
    narrowest: int
    #: The weight's first two sizes.
    channels: tuple[int, int]
    #: Whether the planes' sums keep enough digits and range, and whether tiles could run.
    precise: bool
    tiles: bool


@dataclass(frozen=True, kw_only=True)
class ConvolutionAlgorithm(Algorithm[Sizes]):
    #: Takes ``(input, weight, bias, geometry)``, and uses ops that autograd can differentiate.
    forward: Callable[[Tensor, Tensor, Tensor | None, Geometry], Tensor]
    #: Takes ``(g, input, weight, needs, geometry)``, likewise. A kernel returns None to decline.
    gradients: Callable[[Tensor, Tensor, Tensor, Needs, Geometry], Gradients | None]
