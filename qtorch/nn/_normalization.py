"""Layer, root-mean-square and group normalisation, which keep no running statistics."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.nn import functional
from qtorch.nn._base import Device

# Models that release 0.1.0 pickled look for their batch norms here.
from qtorch.nn._batch_norm import QBatchNorm1d, QBatchNorm2d, QBatchNorm3d  # noqa: F401
from qtorch.nn._norm_base import Norm


class _TrailingNorm(Norm):
    def __init__(
        self,
        normalized_shape: int | Sequence[int],
        eps: float = 1e-5,
        elementwise_affine: bool = True,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        sizes = normalized_shape if isinstance(normalized_shape, Sequence) else [normalized_shape]
        shape = tuple(sizes)
        check_count("the length of normalized_shape", len(shape), 1)
        for size in shape:
            check_count("normalized_shape", size)
        super().__init__(shape, (1,) if elementwise_affine else None, bias, device, dtype)
        self.normalized_shape, self.eps, self.elementwise_affine = shape, eps, elementwise_affine

    def extra_repr(self) -> str:
        return (
            f"{self.normalized_shape}, eps={self.eps}, elementwise_affine={self.elementwise_affine}"
        )


class QLayerNorm(_TrailingNorm):
    """Normalisation over each sample's features: the twin of :class:`torch.nn.LayerNorm`.

    With a quaternion mean m and one real variance v, both over ``normalized_shape``::

        v = mean(|x − m|²) / 4
        y = weight · (x − m) / √(v + eps) + bias

    The four components share v and the real gain ``weight``, so the scaling changes no direction.
    The other arguments are torch's.

    Args:
        normalized_shape: the sizes of the last dimensions, without the trailing 4.

    Shape:
        - input and output: ``(*, *normalized_shape, 4)``
        - ``weight``: ``(*normalized_shape, 1)``; ``bias``: ``(*normalized_shape, 4)``

    Example:
        The features 5 + i and 5 − i have m = 5 and v = 1/4:

        >>> x = torch.tensor([[5.0, 1, 0, 0], [5, -1, 0, 0]])
        >>> qtorch.nn.QLayerNorm(2)(x).round().int().tolist()
        [[0, 2, 0, 0], [0, -2, 0, 0]]
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.layer_norm(input, self.normalized_shape, self.weight, self.bias, self.eps)


class QRMSNorm(_TrailingNorm):
    """Root-mean-square (RMS) normalisation: the twin of :class:`torch.nn.RMSNorm`.

    It removes no mean and adds no bias. With a real gain ``weight``, and the mean taken over
    ``normalized_shape``::

        y = weight · x / √(mean(|x|²) / 4 + eps)

    The other arguments are torch's.

    Args:
        normalized_shape: the sizes of the last dimensions, without the trailing 4.
        eps: added to the mean square. The default is the machine epsilon of the input's dtype, or
            of float32 for half precision.

    Shape:
        - input and output: ``(*, *normalized_shape, 4)``
        - ``weight``: ``(*normalized_shape, 1)``

    Example:
        >>> qtorch.nn.QRMSNorm(1)(torch.tensor([[3.0, 4, 0, 0]])).detach()  # the RMS is 2.5
        tensor([[1.2000, 1.6000, 0.0000, 0.0000]])
    """

    def __init__(
        self,
        normalized_shape: int | Sequence[int],
        eps: float | None = None,
        elementwise_affine: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = eps, elementwise_affine, False, device, dtype
        super().__init__(normalized_shape, *options)  # type: ignore[arg-type]

    def forward(self, input: Tensor) -> Tensor:
        return functional.rms_norm(input, self.normalized_shape, self.weight, self.eps)


class QGroupNorm(Norm):
    """Normalisation over groups of channels: the twin of :class:`torch.nn.GroupNorm`.

    Each group of consecutive channels of each sample has a quaternion mean m and one real variance
    v, over its channels and positions::

        v = mean(|x − m|²) / 4
        y = weight · (x − m) / √(v + eps) + bias

    Each channel has its own real gain ``weight`` and quaternion ``bias``. As in torch, the input
    must have a batch dimension, and only an affine layer checks the number of channels. The other
    arguments are torch's.

    Args:
        num_groups: the number of groups, which must divide ``num_channels``.
        num_channels: the number of quaternion channels.
        affine: whether to learn ``weight`` and ``bias``.
        bias: whether an affine layer learns a bias as well as a gain.

    Shape:
        - input and output: ``(batch, num_channels, *, 4)``
        - ``weight``: ``(num_channels, 1)``; ``bias``: ``(num_channels, 4)``

    Example:
        >>> x = torch.zeros(1, 4, 4)
        >>> x[0, :, 0] = torch.tensor([1.0, 3, 10, 50])  # two groups, on different scales
        >>> qtorch.nn.QGroupNorm(2, 4)(x)[0, :, 0].detach().round()
        tensor([-2.,  2., -2.,  2.])
    """

    def __init__(
        self,
        num_groups: int,
        num_channels: int,
        eps: float = 1e-5,
        affine: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        bias: bool = True,
    ) -> None:
        check_count("num_groups", num_groups, 1)
        check_count("num_channels", num_channels)
        if num_channels % num_groups:
            raise ValueError(
                f"num_channels must be a multiple of num_groups={num_groups}, got {num_channels}"
            )
        super().__init__([num_channels], (1,) if affine else None, bias, device, dtype)
        self.num_groups = num_groups
        self.num_channels = num_channels
        self.eps = eps
        self.affine = affine

    def forward(self, input: Tensor) -> Tensor:
        return functional.group_norm(input, self.num_groups, self.weight, self.bias, self.eps)

    def extra_repr(self) -> str:
        return f"{self.num_groups}, {self.num_channels}, eps={self.eps}, affine={self.affine}"
