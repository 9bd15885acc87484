"""The layer that multiplies features."""

import torch
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._core.numerics import widen
from qtorch._ops.equivariant.parts import as_parts, parts_like
from qtorch._ops.equivariant.product import add_product
from qtorch.nn._base import Device
from qtorch.nn.equivariant._base import ChannelLayer
from qtorch.nn.equivariant._linear import Linear

#: Factors of unit variance then give a product of about half their size.
FLOOR = 16.0


class Product(ChannelLayer):
    """y = x + p q / √(16 + \\|p\\|² + \\|q\\|²), where p = left(x) and q = right(x).

    ``left`` and ``right`` are :class:`Linear` layers, so each channel gains a Hamilton product of
    two mixes of all. It puts their vectors' dot product into the real part, and their cross product
    into the vector part. Only the cross product lets a network tell a motion from its mirror image.
    The root makes the output grow in proportion to a large input. Without it, each such layer
    would square a reading that is stronger than those seen in training.

    Args:
        channels: the number of quaternions at each position.
        bias: whether the two factors learn a bias.
        device: where the parameters live.
        dtype: their dtype.
        dim: the channels' dimension, not counting the trailing 4.

    Shape:
        - input and output: ``(batch, channels, *, 4)``

    >>> qtorch.nn.equivariant.Product(6)(torch.randn(3, 6, 50, 4)).shape
    torch.Size([3, 6, 50, 4])
    """

    def __init__(
        self,
        channels: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        dim: int = 1,
    ) -> None:
        super().__init__(channels, dim)
        check_option("bias", bias, (True, False))  # it might be meant as a number of outputs
        self.left = Linear(channels, channels, bias, device, dtype)
        self.right = Linear(channels, channels, bias, device, dtype)

    def reset_parameters(self) -> None:
        self.left.reset_parameters()
        self.right.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        dim = self._channel_dim(input)
        parts = as_parts(input, dim)
        operands = parts, self.left(parts.mT).mT, self.right(parts.mT).mT
        return parts_like(input, dim, add_product(*map(widen, operands), FLOOR)[0])
