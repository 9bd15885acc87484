"""The gain, the bias and the running statistics that normalisation layers share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_range
from qtorch._core.layer import QuaternionLayer
from qtorch.nn._base import Device, parameter


class Norm(QuaternionLayer):
    """A real gain, or a real 4×4 matrix, and a quaternion bias."""

    real_parameters = ("weight",)
    non_matrix_parameters = ("weight", "bias")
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
        # Not super(): a batch norm also inherits from torch's, whose tensors have other shapes.
        nn.Module.__init__(self)
        weight = None if gain is None else parameter(*shape, *gain, device=device, dtype=dtype)
        self.register_parameter("weight", weight)
        has_bias = bias and gain is not None
        self.register_parameter(
            "bias", parameter(*shape, 4, device=device, dtype=dtype) if has_bias else None
        )
        Norm.reset_parameters(self)

    def reset_parameters(self) -> None:
        """Set the gain to 1, or to the identity if it is a matrix, and the bias to zero."""
        if self.weight is not None:
            fill_identity(self.weight, self.weight.shape[-1] == 4)
        if self.bias is not None:
            nn.init.zeros_(self.bias)


class TrackingNorm(Norm):
    """A norm over channels, which can keep running statistics. The defaults are instance norm's."""

    whiten = False
    running_mean: Tensor | None
    running_var: Tensor | None
    num_batches_tracked: Tensor | None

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
        check_count("num_features", num_features)
        check_range("eps", eps, 0, math.inf)
        if momentum is not None:
            check_range("momentum", momentum, 0, 1, "[]")
        matrix = (4, 4) if self.whiten else ()
        super().__init__([num_features], (matrix or (1,)) if affine else None, bias, device, dtype)
        self.num_features, self.eps, self.momentum = num_features, eps, momentum
        self.affine, self.track_running_stats = affine, track_running_stats
        buffers = {
            "running_mean": torch.empty(num_features, 4, device=device, dtype=dtype),
            "running_var": torch.empty(num_features, *matrix, device=device, dtype=dtype),
            "num_batches_tracked": torch.empty((), device=device, dtype=torch.long),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer if track_running_stats else None)
        self.reset_running_stats()

    def reset_running_stats(self) -> None:
        """Reset the running statistics. With ``track_running_stats`` off, they stay frozen."""
        if self.track_running_stats and self.running_var is not None:
            fill_identity(self.running_var, self.whiten)
            for buffer in (self.running_mean, self.num_batches_tracked):
                if buffer is not None:
                    buffer.zero_()

    def reset_parameters(self) -> None:
        """Reset the running statistics, the gain and the bias."""
        self.reset_running_stats()
        super().reset_parameters()

    def extra_repr(self) -> str:
        names = "eps", "momentum", "affine", "track_running_stats"
        return ", ".join([str(self.num_features), *(f"{n}={getattr(self, n)}" for n in names)])


@torch.no_grad()
def fill_identity(tensor: Tensor, matrices: bool) -> None:
    (tensor.zero_().diagonal(dim1=-2, dim2=-1) if matrices else tensor).fill_(1)
