"""The layer that keeps only what no rotation changes."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch._core.numerics import widen
from qtorch._ops.equivariant.parts import smooth_length
from qtorch.nn.equivariant._base import ChannelLayer


class Invariants(ChannelLayer):
    """Turns quaternions into real features that no rotation changes.

    The output lists every channel's real part w, and then every channel's √(|v|² + eps), the length
    of its vector part v. Any real layer may follow. It has no parameters. The angles between the
    channels' vectors affect it only if a :class:`Linear`, :class:`Conv1d` or :class:`Product` has
    combined the channels first.

    Args:
        channels: the number of quaternions at each position.
        eps: a positive number, which keeps all derivatives finite at v = 0.
        dim: the channels' dimension, not counting the trailing 4. Give -1 if channels come last.

    Shape:
        - input: ``(batch, channels, *, 4)``
        - output: ``(batch, 2 * channels, *)``, with no trailing 4

    Example:
        >>> x = torch.tensor([[[1.0, 0, 3, 4], [-2, 2, 0, 0]]])
        >>> qtorch.nn.equivariant.Invariants(2)(x).round(decimals=3)
        tensor([[ 1., -2.,  5.,  2.]])
    """

    def __init__(self, channels: int, eps: float = 1e-6, *, dim: int = 1) -> None:
        super().__init__(channels, dim)
        check_range("eps", eps, 0, math.inf, "()")
        self.eps = eps

    def forward(self, input: Tensor) -> Tensor:
        dim = self._channel_dim(input)
        w, x, y, z = widen(input).movedim(dim, -1).unbind(-2)
        features = torch.cat([w, smooth_length(x, y, z, self.eps)], -1)
        return features.to(input.dtype).movedim(-1, dim)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, eps={self.eps}"
