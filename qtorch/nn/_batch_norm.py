"""Batch normalisation layers."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.compat import RecognisedBatchNorm
from qtorch._core.numerics import widen_dtype
from qtorch.nn import functional
from qtorch.nn._base import Device
from qtorch.nn._norm_base import TrackingNorm


class QuaternionBatchNorm(TrackingNorm, RecognisedBatchNorm):
    _ranks: ClassVar[dict[int, str]]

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
        synchronize: bool = False,
        process_group: Any = None,
    ) -> None:
        if process_group is not None and not synchronize:
            raise ValueError("process_group has no effect without synchronize=True")
        options = eps, momentum, affine, track_running_stats, bias
        super().__init__(num_features, *options, whiten, device, dtype)
        self.synchronize, self.process_group = synchronize, process_group

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        if input.ndim not in self._ranks or input.shape[1] != self.num_features:
            shapes = " or ".join(
                f"(batch, {self.num_features}, {rest}4)" for rest in self._ranks.values()
            )
            raise ValueError(f"input must have shape {shapes}, got {tuple(input.shape)}")
        seen = self.num_batches_tracked if self.training and self.track_running_stats else None
        momentum: float | Tensor = self.momentum or 0.0
        if self.momentum is None and seen is not None:
            # A tensor, as reading the count would wait for the device.
            momentum = 1 / (seen + 1).to(widen_dtype(input.dtype))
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
            process_group=self._sharing_group(),
        )
        if seen is not None:
            seen.add_(1)
        return output

    def extra_repr(self) -> str:
        shared = ", synchronize=True" if self.synchronize else ""
        return f"{super().extra_repr()}, whiten={self.whiten}{shared}"


class QBatchNorm1d(QuaternionBatchNorm):
    """:class:`QBatchNorm2d` for ``(batch, channels, 4)`` or ``(batch, channels, L, 4)``."""

    _ranks: ClassVar = {3: "", 4: "L, "}


class QBatchNorm2d(QuaternionBatchNorm):
    """The twin of :class:`torch.nn.BatchNorm2d`, for ``(batch, channels, H, W, 4)``.

    Each channel loses its quaternion mean and is divided by one standard deviation, that of all
    four components, so directions are kept. ``weight`` is a real gain ``(channels, 1)``.

    With ``whiten=True`` (Gaudet and Maida), the components are decorrelated by the Cholesky factor
    of their 4×4 covariance, and ``weight`` and ``running_var`` are ``(channels, 4, 4)``. A singular
    covariance, as of pure or grey input, stays finite: beside ``eps``, 32 roundings of its trace
    are added to its diagonal. In float32, that damps directions below about 10⁻⁴ of the trace.

    With ``synchronize=True``, training takes its statistics over all the ranks of
    ``process_group``, which is by default the whole world. Their batches may differ in size.
    :meth:`torch.nn.SyncBatchNorm.convert_sync_batchnorm` and Lightning's ``sync_batchnorm=True``
    switch this on.
    """

    _ranks: ClassVar = {5: "H, W, "}


class QBatchNorm3d(QuaternionBatchNorm):
    """:class:`QBatchNorm2d` for ``(batch, channels, D, H, W, 4)``."""

    _ranks: ClassVar = {6: "D, H, W, "}
