"""Normalisation layers. Each removes a quaternion mean and has a real gain, a quaternion bias."""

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
        elementwise_affine: bool,
        bias: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        sizes = normalized_shape if isinstance(normalized_shape, Sequence) else [normalized_shape]
        shape = tuple(sizes)
        check_count("the length of normalized_shape", len(shape), 1)
        for size in shape:
            check_count("normalized_shape", size)
        super().__init__(shape, (1,) if elementwise_affine else None, bias, device, dtype)
        self.normalized_shape, self.elementwise_affine = shape, elementwise_affine

    def extra_repr(self) -> str:
        return (
            f"{self.normalized_shape}, eps={self.eps}, elementwise_affine={self.elementwise_affine}"
        )


class QLayerNorm(_TrailingNorm):
    """The twin of :class:`torch.nn.LayerNorm`, for ``(*, *normalized_shape, 4)``.

    It removes the quaternion mean over those dimensions, and divides by one standard deviation.
    """

    def __init__(
        self,
        normalized_shape: int | Sequence[int],
        eps: float = 1e-5,
        elementwise_affine: bool = True,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(normalized_shape, elementwise_affine, bias, device, dtype)
        self.eps = eps

    def forward(self, input: Tensor) -> Tensor:
        return functional.layer_norm(input, self.normalized_shape, self.weight, self.bias, self.eps)


class QRMSNorm(_TrailingNorm):
    """The twin of :class:`torch.nn.RMSNorm`: it divides by the components' root mean square."""

    def __init__(
        self,
        normalized_shape: int | Sequence[int],
        eps: float | None = None,
        elementwise_affine: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(normalized_shape, elementwise_affine, False, device, dtype)
        self.eps = eps

    def forward(self, input: Tensor) -> Tensor:
        return functional.rms_norm(input, self.normalized_shape, self.weight, self.eps)


class QGroupNorm(Norm):
    """The twin of :class:`torch.nn.GroupNorm`, for ``(batch, num_channels, *, 4)``."""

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
