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
    """An activation that commutes with rotations: it scales each vector without turning it.

    A quaternion with real part w and vector part v gets a score s that no rotation changes::

        s = w + a √(|v|² + eps) + b
        y = σ(s) (s + v)

    Here σ is the sigmoid, so the new real part is the SiLU of the score, and the new vector part is
    σ(s) v. Each channel learns its own a and b. They start at 1 and −1.5, which gives the score a
    mean near zero when the components are standard normal.

    Args:
        channels: the number of quaternions at each position.
        eps: a positive number, which keeps all derivatives finite at v = 0.
        device: where the parameters live.
        dtype: their dtype.
        dim: the channels' dimension, not counting the trailing 4. Give -1 if channels come last.

    Shape:
        - input and output: ``(batch, channels, *, 4)``
        - ``weight`` a and ``bias`` b: ``(channels, 1)``

    Example:
        With w = −1.5 and |v| = 3 the score is 0, so the vector is halved:

        >>> y = qtorch.nn.equivariant.Gate(1)(torch.tensor([[[-1.5, 1, 2, 2]]]))
        >>> y[0, 0, 1:].detach()
        tensor([0.5000, 1.0000, 1.0000])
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
        """Set each channel's ``weight`` to 1 and its ``bias`` to −1.5."""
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
