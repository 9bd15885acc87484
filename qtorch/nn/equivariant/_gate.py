"""The equivariant activation."""

import math

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_range
from qtorch._core.numerics import widen
from qtorch._ops.equivariant.gate import gate
from qtorch._ops.equivariant.parts import as_parts, parts_like
from qtorch.nn._base import Device, parameter
from qtorch.nn.equivariant._base import ChannelLayer, per_channel


class Gate(ChannelLayer):
    """The activation: x = w + v becomes σ(s) (s + v), where s = w + a √(\\|v\\|² + eps) + b.

    The real part is the SiLU of a score that no turn changes, and the same sigmoid σ scales the
    vector part v. Each channel learns its own a and b. They start at 1 and −1.5, which about
    centres the score of components of unit variance.

    Args:
        channels: the number of quaternions at each position.
        eps: a positive number, which keeps all derivatives finite at v = 0.
        device: where the parameters live.
        dtype: their dtype.
        dim: the channels' dimension, not counting the trailing 4.

    Shape:
        - input and output: ``(batch, channels, *, 4)``
        - ``weight`` a and ``bias`` b: ``(channels, 1)``

    >>> qtorch.nn.equivariant.Gate(6)(torch.randn(3, 6, 50, 4)).shape
    torch.Size([3, 6, 50, 4])
    """

    def __init__(
        self,
        channels: int,
        eps: float = 1e-6,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        dim: int = 1,
    ) -> None:
        super().__init__(channels, dim)
        check_range("eps", eps, 0, math.inf, "()")
        self.eps = eps
        self.weight = parameter(channels, 1, device=device, dtype=dtype)
        self.bias = parameter(channels, 1, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.ones_(self.weight)
        nn.init.constant_(self.bias, -1.5)

    def forward(self, input: Tensor) -> Tensor:
        dim = self._channel_dim(input)
        weight, bias = (
            per_channel("weight", self.weight, input),
            per_channel("bias", self.bias, input),
        )
        output, *_ = gate(widen(as_parts(input, dim)), weight, bias, self.eps)
        return parts_like(input, dim, output)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, eps={self.eps}"
