"""Normalisation layers. Each removes a quaternion mean and has a real gain, a quaternion bias."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_quaternion, check_range
from qtorch.nn import functional
from qtorch.nn._base import Device, parameter


class _Norm(nn.Module):
    real_parameters = ("weight",)
    weight: nn.Parameter | None
    bias: nn.Parameter | None

    def __init__(
        self,
        shape: Sequence[int],
        gain: Sequence[int] | None,
        bias: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        weight = None if gain is None else parameter(*shape, *gain, device=device, dtype=dtype)
        self.register_parameter("weight", weight)
        has_bias = bias and gain is not None
        self.register_parameter(
            "bias", parameter(*shape, 4, device=device, dtype=dtype) if has_bias else None
        )
        _Norm.reset_parameters(self)

    def reset_parameters(self) -> None:
        if self.weight is not None:
            _fill_identity(self.weight, self.weight.shape[-1] == 4)
        if self.bias is not None:
            nn.init.zeros_(self.bias)


@torch.no_grad()
def _fill_identity(tensor: Tensor, matrices: bool) -> None:
    (tensor.zero_().diagonal(dim1=-2, dim2=-1) if matrices else tensor).fill_(1)


class _BatchNorm(_Norm):
    _ranks: ClassVar[dict[int, str]]
    running_mean: Tensor | None
    running_var: Tensor | None
    num_batches_tracked: Tensor | None

    def __init__(
        self,
        num_features: int,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = True,
        track_running_stats: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        bias: bool = True,
        whiten: bool = False,
    ) -> None:
        check_count("num_features", num_features)
        check_range("eps", eps, 0, math.inf)
        if momentum is not None:
            check_range("momentum", momentum, 0, 1, "[]")
        matrix = (4, 4) if whiten else ()
        super().__init__([num_features], (matrix or (1,)) if affine else None, bias, device, dtype)
        self.num_features, self.eps, self.momentum = num_features, eps, momentum
        self.affine, self.track_running_stats, self.whiten = affine, track_running_stats, whiten
        buffers = {
            "running_mean": torch.empty(num_features, 4, device=device, dtype=dtype),
            "running_var": torch.empty(num_features, *matrix, device=device, dtype=dtype),
            "num_batches_tracked": torch.empty((), device=device, dtype=torch.long),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer if track_running_stats else None)
        self.reset_running_stats()

    def reset_running_stats(self) -> None:
        for buffer in self.buffers(recurse=False):
            buffer.zero_()
        if self.running_var is not None:
            _fill_identity(self.running_var, self.whiten)

    def reset_parameters(self) -> None:
        self.reset_running_stats()
        super().reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        if input.ndim not in self._ranks or input.shape[1] != self.num_features:
            shapes = " or ".join(
                f"(batch, {self.num_features}, {rest}4)" for rest in self._ranks.values()
            )
            raise ValueError(f"input must have shape {shapes}, got {tuple(input.shape)}")
        seen = self.num_batches_tracked if self.training and self.track_running_stats else None
        momentum: float | Tensor = self.momentum or 0.0
        if self.momentum is None and seen is not None and self.running_mean is not None:
            # A tensor, as reading the count would wait for the device.
            momentum = 1 / (seen + 1).to(self.running_mean.dtype)
        untracked = self.training and seen is None
        running = (None, None) if untracked else (self.running_mean, self.running_var)
        training = self.training or self.running_mean is None
        output = functional.batch_norm(
            input,
            *running,
            self.weight,
            self.bias,
            training,
            momentum,
            self.eps,
            whiten=self.whiten,
        )
        if seen is not None:
            seen.add_(1)
        return output

    def extra_repr(self) -> str:
        names = ("eps", "momentum", "affine", "track_running_stats", "whiten")
        return ", ".join(
            [str(self.num_features), *(f"{name}={getattr(self, name)}" for name in names)]
        )


class QBatchNorm1d(_BatchNorm):
    """:class:`QBatchNorm2d` for ``(batch, channels, 4)`` or ``(batch, channels, L, 4)``."""

    _ranks: ClassVar = {3: "", 4: "L, "}


class QBatchNorm2d(_BatchNorm):
    """The twin of :class:`torch.nn.BatchNorm2d`, for ``(batch, channels, H, W, 4)``.

    Each channel loses its quaternion mean and is divided by one standard deviation, that of all
    four components, so directions are kept. ``weight`` is a real gain ``(channels, 1)``.

    With ``whiten=True`` (Gaudet and Maida), the components are decorrelated by the Cholesky factor
    of their 4×4 covariance, and ``weight`` and ``running_var`` are ``(channels, 4, 4)``. A singular
    covariance, as of pure or grey input, stays finite.
    """

    _ranks: ClassVar = {5: "H, W, "}


class QBatchNorm3d(_BatchNorm):
    """:class:`QBatchNorm2d` for ``(batch, channels, D, H, W, 4)``."""

    _ranks: ClassVar = {6: "D, H, W, "}


class _TrailingNorm(_Norm):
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


class QGroupNorm(_Norm):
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
