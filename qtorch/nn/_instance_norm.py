"""Instance normalisation layers."""

from typing import ClassVar

import torch
from torch import Tensor

from qtorch.nn import functional
from qtorch.nn._base import Device
from qtorch.nn._norm_base import TrackingNorm
from qtorch.nn.functional._layout import check_map


class QuaternionInstanceNorm(TrackingNorm):
    _spatial: ClassVar[int]

    def __init__(
        self,
        num_features: int,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = False,
        track_running_stats: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        bias: bool = True,
    ) -> None:
        options = eps, momentum, affine, track_running_stats, bias
        super().__init__(num_features, *options, False, device, dtype)

    def forward(self, input: Tensor) -> Tensor:
        batched = check_map(input, self._spatial, self.num_features)
        output = functional.instance_norm(
            input if batched else input.unsqueeze(0),
            self.running_mean,
            self.running_var,
            self.weight,
            self.bias,
            self.training or not self.track_running_stats,
            self.momentum or 0.0,
            self.eps,
        )
        return output if batched else output.squeeze(0)


class QInstanceNorm1d(QuaternionInstanceNorm):
    """Instance normalisation of sequences: the twin of :class:`torch.nn.InstanceNorm1d`.

    Each channel of each sample is centred and scaled by its own statistics over the length.
    :class:`QInstanceNorm2d` gives the formula. The other arguments are torch's.

    Args:
        num_features: the number of quaternion channels.
        bias: whether an affine layer learns a bias as well as a gain.

    Shape:
        - input and output: ``(batch, num_features, L, 4)``, or without the batch

    Example:
        The sequence 5 + i, 5 − i has a mean of 5, and its components an average variance of 1/4:

        >>> x = torch.tensor([[[5.0, 1, 0, 0], [5, -1, 0, 0]]])
        >>> qtorch.nn.QInstanceNorm1d(1)(x).round().int().tolist()
        [[[0, 2, 0, 0], [0, -2, 0, 0]]]
    """

    _spatial = 1


class QInstanceNorm2d(QuaternionInstanceNorm):
    """Instance normalisation of images: the twin of :class:`torch.nn.InstanceNorm2d`.

    Each channel of each sample has its own quaternion mean m and real variance v, over its pixels::

        v = mean(|x − m|²) / 4
        y = weight · (x − m) / √(v + eps) + bias

    The four components share v and the real gain ``weight``, so the scaling changes no direction.
    The other arguments are torch's.

    Args:
        num_features: the number of quaternion channels.
        affine: whether to learn ``weight`` and ``bias``. By default there are none.
        bias: whether an affine layer learns a bias as well as a gain.

    Shape:
        - input and output: ``(batch, num_features, H, W, 4)``, or without the batch
        - ``weight``: ``(num_features, 1)``; ``bias``: ``(num_features, 4)``

    Example:
        An image's contrast and colour offset do not matter:

        >>> norm, x = qtorch.nn.QInstanceNorm2d(3), torch.randn(3, 8, 8, 4)
        >>> torch.allclose(norm(2 * x + torch.tensor([0.0, 1, 2, 3])), norm(x), atol=1e-3)
        True
    """

    _spatial = 2


class QInstanceNorm3d(QuaternionInstanceNorm):
    """Instance normalisation of volumes: the twin of :class:`torch.nn.InstanceNorm3d`.

    Each channel of each sample is centred and scaled by its own statistics over depth, height and
    width. :class:`QInstanceNorm2d` gives the formula. The other arguments are torch's.

    Args:
        num_features: the number of quaternion channels.
        bias: whether an affine layer learns a bias as well as a gain.

    Shape:
        - input and output: ``(batch, num_features, D, H, W, 4)``, or without the batch

    Example:
        >>> y = qtorch.nn.QInstanceNorm3d(3)(7 + 5 * torch.randn(2, 3, 5, 5, 5, 4))
        >>> y.square().mean((2, 3, 4, 5)).round(decimals=3)  # for each sample and channel
        tensor([[1., 1., 1.],
                [1., 1., 1.]])
    """

    _spatial = 3
