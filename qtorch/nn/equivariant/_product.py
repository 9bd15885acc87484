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

#: The constant under the root. With it, factors whose components have unit variance give a
#: product of about half their size.
FLOOR = 16.0


class Product(ChannelLayer):
    """Multiplies features with each other, which gives a network dot and cross products.

    Two :class:`Linear` layers mix the channels of x into p = left(x) and q = right(x). Each channel
    then gains their Hamilton product ⊗::

        y = x + p ⊗ q / √(16 + |p|² + |q|²)

    The product's real part holds the dot product of the two vector parts, negated, and its vector
    part holds their cross product. Only the cross product lets a network tell a motion from its
    mirror image. The root makes the output grow linearly with a large input. Without it, each such
    layer would square its input, and readings stronger than those seen in training would blow up.

    Args:
        channels: the number of quaternions at each position.
        bias: whether ``left`` and ``right`` learn a bias.
        device: where the parameters live.
        dtype: their dtype.
        dim: the channels' dimension, not counting the trailing 4. Give -1 if channels come last.

    Shape:
        - input and output: ``(batch, channels, *, 4)``

    Example:
        From vectors along x and y, it makes a component along z, which no linear mix could:

        >>> layer = qtorch.nn.equivariant.Product(2)
        >>> with torch.no_grad():
        ...     layer.left.vector_weight[..., 0] = torch.eye(2)
        ...     layer.right.vector_weight[..., 0] = torch.eye(2).flip(0)  # the other channel
        >>> x = torch.tensor([[[0.0, 2, 0, 0], [0, 0, 4, 0]]])
        >>> layer(x)[0, :, 3].detach()  # ±2 · 4 / √(16 + 4 + 16)
        tensor([ 1.3333, -1.3333])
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
        check_option("bias", bias, (True, False))  # Product(8, 16) must not pass for 16 outputs
        self.left = Linear(channels, channels, bias, device, dtype)
        self.right = Linear(channels, channels, bias, device, dtype)

    def reset_parameters(self) -> None:
        """Draw the weights of ``left`` and ``right`` anew, and zero their biases."""
        self.left.reset_parameters()
        self.right.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        dim = self._channel_dim(input)
        parts = as_parts(input, dim)
        operands = parts, self.left(parts.mT).mT, self.right(parts.mT).mT
        return parts_like(input, dim, add_product(*map(widen, operands), FLOOR)[0])
