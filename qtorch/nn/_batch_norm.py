"""Batch normalisation layers."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.numerics import widen_dtype
from qtorch.nn import functional
from qtorch.nn._base import Device
from qtorch.nn._docs import shared_doc
from qtorch.nn._norm_base import TrackingNorm
from qtorch.nn._sync_batch_norm import RecognisedBatchNorm


class QuaternionBatchNorm(TrackingNorm, RecognisedBatchNorm):
    #: For each number of dimensions that the input may have, how an error names the spatial ones.
    _spatial_names: ClassVar[dict[int, str]]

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
        self.whiten = whiten  # first, as the tensors' shapes depend on it
        options = eps, momentum, affine, track_running_stats, device, dtype
        super().__init__(num_features, *options, bias=bias)
        self.synchronize, self.process_group = synchronize, process_group

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        if input.ndim not in self._spatial_names or input.shape[1] != self.num_features:
            shapes = " or ".join(
                f"(batch, {self.num_features}, {rest}4)" for rest in self._spatial_names.values()
            )
            raise ValueError(f"input must have shape {shapes}, got {tuple(input.shape)}")
        batches = self.num_batches_tracked if self.training and self.track_running_stats else None
        momentum: float | Tensor = self.momentum or 0.0
        if self.momentum is None and batches is not None:
            # A cumulative average. It stays a tensor: reading the count would wait for the device.
            momentum = 1 / (batches + 1).to(widen_dtype(input.dtype))
        untracked = self.training and batches is None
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
        if batches is not None:
            batches.add_(1)
        return output

    def extra_repr(self) -> str:
        shared = ", synchronize=True" if self.synchronize else ""
        return f"{super().extra_repr()}, whiten={self.whiten}{shared}"


_batch_norm_doc = shared_doc("""
Batch normalisation of {map}s: the twin of {twin}.

Each channel has a quaternion mean m and one real variance v, over the batch and all positions::

    v = mean(|x − m|²) / 4
    y = weight · (x − m) / √(v + eps) + bias

The four components share v and the real gain ``weight``, so the scaling changes no direction. As in
torch, evaluation mode uses running averages of m and of the unbiased v.

With ``whiten=True`` the components are also decorrelated, as in Gaudet and Maida (2018). Here C is
their 4×4 covariance, L is a Cholesky factor, and ``weight`` is a real 4×4 matrix::

    L Lᵀ = C + (eps + δ) I
    y = weight · L⁻¹ (x − m) + bias

The small δ keeps the result finite when C is singular, as it is for grey images or for input with
no real part. It is 32 machine epsilons times the trace of C. In float32, that damps the directions
whose variance is below about 10⁻⁴ of the trace. The other arguments are torch's.

Args:
    num_features: the number of quaternion channels.
    bias: whether an affine layer learns a bias as well as a gain.
    whiten: whether to decorrelate the four components too.
    synchronize: whether distributed training takes the statistics over the batches of all its
        processes, which may differ in size. torch's ``SyncBatchNorm.convert_sync_batchnorm`` and
        Lightning's ``sync_batchnorm=True`` switch this on.
    process_group: the processes that share them, by default all. It needs ``synchronize=True``.

Shape:
    - input and output: ``(batch, num_features, {sizes}, 4)``. :class:`QBatchNorm1d` also takes
      plain features, ``(batch, num_features, 4)``
    - ``bias`` and ``running_mean``: ``(num_features, 4)``
    - ``weight``: ``(num_features, 1)``; ``running_var``: ``(num_features,)``
    - ``weight`` and ``running_var`` with ``whiten=True``: ``(num_features, 4, 4)``

Example:
    The variances of the components keep their ratios and average 1, unless they are whitened:

    >>> axes = torch.diag(torch.tensor([3.0, 1, 1, 1]))
    >>> x = torch.cat([axes, -axes]).view(-1, 1, {twos}, 4)  # ±3, ±i, ±j and ±k
    >>> for norm in qtorch.nn.{name}(1), qtorch.nn.{name}(1, whiten=True):
    ...     print(norm(x).detach().square().reshape(8, 4).mean(0).round(decimals=2))
    tensor([3.0000, 0.3300, 0.3300, 0.3300])
    tensor([1., 1., 1., 1.])
""")


@_batch_norm_doc
class QBatchNorm1d(QuaternionBatchNorm):
    _spatial_names: ClassVar = {3: "", 4: "L, "}


@_batch_norm_doc
class QBatchNorm2d(QuaternionBatchNorm):
    _spatial_names: ClassVar = {5: "H, W, "}


@_batch_norm_doc
class QBatchNorm3d(QuaternionBatchNorm):
    _spatial_names: ClassVar = {6: "D, H, W, "}
