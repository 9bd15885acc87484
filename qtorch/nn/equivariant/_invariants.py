"""The layer that leaves only what no turn changes."""

import math

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch._core.numerics import widen
from qtorch._ops.equivariant.parts import smooth_length
from qtorch.nn.equivariant._base import ChannelLayer


class Invariants(ChannelLayer):
    """Real features that no turn changes: every channel's w, and then every √(\\|v\\|² + eps).

    Here w is a quaternion's real part and v its vector part. Any real layer may follow. It has no
    parameters, and sees the angles between channels only if a :class:`Product` or a mixing layer
    comes before it.

    Args:
        channels: the number of quaternions at each position.
        eps: a positive number, which keeps all derivatives finite at v = 0.
        dim: the channels' dimension, not counting the trailing 4.

    Shape:
        - input: ``(batch, channels, *, 4)``
        - output: ``(batch, 2 * channels, *)``

    >>> qtorch.nn.equivariant.Invariants(2)(torch.tensor([[[1.0, 0, 3, 4], [-2, 2, 0, 0]]]))
    tensor([[ 1.0000, -2.0000,  5.0000,  2.0000]])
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
