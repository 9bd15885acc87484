"""The equivariant dense layer."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.nn._base import Device
from qtorch.nn.equivariant._base import MixingLayer
from qtorch.nn.functional._checks import check_shape


class Linear(MixingLayer):
    """Mixes features by real weights: Re y = A Re x + b, and Im y = B Im x.

    The three components of a vector share B and take no bias, so the output turns with the input.
    It is stored a component at a time: flatten it with ``reshape``, not ``view``.

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        bias: whether to learn b.
        device: where the parameters live.
        dtype: their dtype.

    Shape:
        - input: ``(*, in_features, 4)``
        - output: ``(*, out_features, 4)``
        - ``real_weight`` A and ``vector_weight`` B: ``(out_features, in_features, 1)``
        - ``bias``: ``(out_features, 1)``

    >>> qtorch.nn.equivariant.Linear(3, 5)(torch.randn(2, 3, 4)).shape
    torch.Size([2, 5, 4])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_count("in_features", in_features, 1)
        check_count("out_features", out_features, 1)
        super().__init__((out_features, in_features), bias, device, dtype)
        self.in_features, self.out_features = in_features, out_features

    def forward(self, input: Tensor) -> Tensor:
        check_shape("input", input, "*", self.in_features)
        input, weight, bias = self._operands(input)
        leading = input.shape[:-2]
        planes = input.movedim(-1, 0).reshape(4, math.prod(leading), self.in_features)
        mixed = planes.bmm(weight.mT) if bias is None else bias[:, None].baddbmm(planes, weight.mT)
        return mixed.view(4, *leading, self.out_features).movedim(0, -1)

    def extra_repr(self) -> str:
        return torch.nn.Linear.extra_repr(self)  # type: ignore[arg-type]
