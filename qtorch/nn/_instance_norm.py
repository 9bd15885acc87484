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
    """:class:`QInstanceNorm2d` for ``(batch, channels, L, 4)``.

    >>> qtorch.nn.QInstanceNorm1d(3)(torch.randn(2, 3, 8, 4)).shape
    torch.Size([2, 3, 8, 4])
    """

    _spatial = 1


class QInstanceNorm2d(QuaternionInstanceNorm):
    """The twin of :class:`torch.nn.InstanceNorm2d`, whose arguments it takes.

    Each channel of each sample loses its quaternion mean and is divided by one standard deviation,
    that of all four components, so directions are kept.

    Shape:
        - input and output: ``(batch, num_features, H, W, 4)``, or without the batch
        - ``weight``: a real gain ``(num_features, 1)``; ``bias``: ``(num_features, 4)``

    >>> qtorch.nn.QInstanceNorm2d(3, affine=True)(torch.randn(2, 3, 8, 8, 4)).shape
    torch.Size([2, 3, 8, 8, 4])
    """

    _spatial = 2


class QInstanceNorm3d(QuaternionInstanceNorm):
    """:class:`QInstanceNorm2d` for ``(batch, channels, D, H, W, 4)``.

    >>> qtorch.nn.QInstanceNorm3d(3)(torch.randn(2, 3, 5, 5, 5, 4)).shape
    torch.Size([2, 3, 5, 5, 5, 4])
    """

    _spatial = 3
