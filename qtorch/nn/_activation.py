"""The activation and the dropouts that treat a quaternion as a whole.

A split activation, which acts on each component, is torch's own module: ``nn.ReLU``, ``nn.Tanh``.
"""

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_quaternion, leading_dim
from qtorch.nn import functional
from qtorch.nn._base import Device, parameter
from qtorch.nn._docs import shared_doc


class QModReLU(nn.Module):
    """An activation that thresholds each quaternion's modulus and keeps its direction.

    With a learned real bias b, it takes a quaternion q to::

        y = relu(|q| + b) · q / |q|

    and 0 to 0. A negative b zeroes the quaternions of modulus below −b, and shortens the others.
    For a split activation, which acts on each component alone, use torch's own ``ReLU`` or
    ``Tanh``.

    Args:
        num_parameters: 1 for a shared b, or the number of channels for one each, as in
            :class:`torch.nn.PReLU`.
        init: the initial value of b.
        device: where the parameter lives.
        dtype: its dtype.
        dim: the channels' dimension, not counting the trailing 4. A shared b ignores it.

    Shape:
        - input and output: ``(*, 4)``
        - ``bias``: ``(num_parameters, 1)``

    Example:
        >>> q = torch.tensor([[6.0, 8, 0, 0], [3, 0, 0, 0]])  # of moduli 10 and 3
        >>> qtorch.nn.QModReLU(init=-5.0)(q).round().int().tolist()
        [[3, 4, 0, 0], [0, 0, 0, 0]]
    """

    def __init__(
        self,
        num_parameters: int = 1,
        init: float = -0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        dim: int = 1,
    ) -> None:
        super().__init__()
        check_count("num_parameters", num_parameters, 1)
        self.num_parameters, self.init, self.dim = num_parameters, init, dim
        self.bias = parameter(num_parameters, 1, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Set the bias to ``init``."""
        nn.init.constant_(self.bias, self.init)

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        if self.num_parameters == 1:
            return functional.mod_relu(input, self.bias.view(()))
        dim = leading_dim("dim", self.dim, input.ndim - 1)
        if input.shape[dim] != self.num_parameters:
            raise ValueError(
                f"input must have {self.num_parameters} channels at dim {self.dim}, "
                f"got shape {tuple(input.shape)}"
            )
        return functional.mod_relu(input, self.bias.view(-1, *[1] * (input.ndim - 2 - dim)))

    def extra_repr(self) -> str:
        return f"num_parameters={self.num_parameters}"


class QDropout(nn.Dropout):
    """Dropout of whole quaternions: the twin of :class:`torch.nn.Dropout`.

    In training, each quaternion becomes zero with probability p, and the others are scaled by 1 /
    (1 − p). torch's layer would drop single components, which changes a quaternion's direction. In
    evaluation mode the input passes unchanged.

    Args:
        p: the probability that a quaternion is dropped.
        inplace: whether to overwrite the input.

    Shape:
        - input and output: ``(*, 4)``

    Example:
        >>> qtorch.nn.QDropout(0.5)(torch.ones(100, 4)).unique(dim=0)  # all four or none
        tensor([[0., 0., 0., 0.],
                [2., 2., 2., 2.]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout(input, self.p, self.training, self.inplace)


_channel_dropout_doc = shared_doc("""
Dropout of whole channels of {map}s: the twin of {twin}.

In training, each channel of each sample becomes zero with probability p, at all its positions and
in all four components. The others are scaled by 1 / (1 − p).

Args:
    p: the probability that a channel is dropped.
    inplace: whether to overwrite the input.

Shape:
    - input and output: ``(batch, channels, {sizes}, 4)``, or without the batch

Example:
    >>> y = qtorch.nn.{name}(0.5)(torch.ones(100, {twos}, 4))
    >>> y.flatten(1).mean(1).unique()  # each channel is all zeros or all twos
    tensor([0., 2.])
""")


@_channel_dropout_doc
class QDropout1d(nn.Dropout1d):
    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout1d(input, self.p, self.training, self.inplace)


@_channel_dropout_doc
class QDropout2d(nn.Dropout2d):
    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout2d(input, self.p, self.training, self.inplace)


@_channel_dropout_doc
class QDropout3d(nn.Dropout3d):
    def forward(self, input: Tensor) -> Tensor:
        return functional.dropout3d(input, self.p, self.training, self.inplace)
