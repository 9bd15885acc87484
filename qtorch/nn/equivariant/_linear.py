"""The equivariant dense layer."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.nn._base import Device
from qtorch.nn.equivariant._base import MixingLayer
from qtorch.nn.functional._checks import check_shape


class Linear(MixingLayer):
    """A dense layer that commutes with rotations: the equivariant form of :class:`torch.nn.Linear`.

    One real matrix A mixes the real parts, Re x, and another, B, the vector parts, Im x::

        Re y[o] = Σ_i A[o, i] Re x[i] + b[o]
        Im y[o] = Σ_i B[o, i] Im x[i]

    The three components of a vector share B and take no bias, so the output rotates with the input.
    The output is stored one component after another: flatten it with ``reshape``, not ``view``.

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        bias: whether to learn the real bias b.
        device: where the parameters live.
        dtype: their dtype.

    Shape:
        - input: ``(*, in_features, 4)``
        - output: ``(*, out_features, 4)``
        - ``real_weight`` A and ``vector_weight`` B: ``(out_features, in_features, 1)``
        - ``bias``: ``(out_features, 1)``

    Example:
        Rotating before the layer is the same as rotating after it:

        >>> layer = qtorch.nn.equivariant.Linear(3, 5)
        >>> x, mu = torch.randn(2, 3, 4), qtorch.random_rotation()
        >>> before, after = layer(qtorch.involution(x, mu)), qtorch.involution(layer(x), mu)
        >>> torch.allclose(before, after, atol=1e-5)
        True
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
