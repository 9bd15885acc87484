"""The equivariant batch norm."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_range
from qtorch._core.dispatch import full_precision
from qtorch._core.numerics import widen
from qtorch._ops.equivariant.norm import normalize, normalize_by, shared_statistics
from qtorch._ops.equivariant.parts import as_parts, by_component, on_real_part, parts_like
from qtorch.nn._base import Device, parameter
from qtorch.nn._sync_batch_norm import RecognisedBatchNorm
from qtorch.nn.equivariant._base import ChannelLayer, per_channel

#: The names of the parameters and of the statistics, with their initial values.
_AFFINE = {"weight": 1.0, "vector_weight": 1.0, "bias": 0.0}
_STATISTICS = {"running_mean": 0.0, "running_var": 1.0, "running_power": 1.0}


class Norm(ChannelLayer, RecognisedBatchNorm):
    """A batch norm that commutes with rotations, after :class:`torch.nn.BatchNorm1d`.

    Real parts w are normalised as in torch, while vector parts v are only rescaled::

        w ← γ (w − E[w]) / √(Var[w] + eps) + β
        v ← δ v / √(E[|v|²] / 3 + eps)

    E and Var are a channel's mean and variance over samples and positions, and γ, δ and β are
    learned for each channel. No mean vector is subtracted, since a stored one would not rotate with
    the input. No statistic changes under rotation, even if each sample is rotated differently.

    torch's tools recognise it as a batch norm. :func:`torch.optim.swa_utils.update_bn` recomputes
    its statistics, and :meth:`torch.nn.SyncBatchNorm.convert_sync_batchnorm` makes it share them
    across ranks while it stays equivariant.

    Args:
        channels: the number of quaternions at each position.
        eps: added under both roots.
        momentum: a batch's share in the running statistics. None averages all batches alike.
        affine: whether to learn γ, δ and β.
        track_running_stats: if False, evaluation too uses the batch's statistics.
        device: where the parameters and statistics live.
        dtype: their dtype.
        bias: whether to learn β, if ``affine``.
        dim: the channels' dimension, not counting the trailing 4. Give -1 if channels come last.

    Shape:
        - input and output: ``(batch, channels, *, 4)``
        - ``weight`` γ, ``vector_weight`` δ and ``bias`` β: ``(channels, 1)``
        - ``running_mean``, ``running_var`` and ``running_power``, which tracks E[|v|²] / 3:
          ``(channels,)``

    Example:
        The real parts 1 and 3 are centred, but the vector that both samples share is only scaled:

        >>> x = torch.tensor([[[1.0, 2, 2, 2]], [[3, 2, 2, 2]]])
        >>> qtorch.nn.equivariant.Norm(1)(x).detach().round(decimals=3)
        tensor([[[-1.,  1.,  1.,  1.]],
                [[ 1.,  1.,  1.,  1.]]])
    """

    num_batches_tracked: Tensor | None

    def __init__(
        self,
        channels: int,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = True,
        track_running_stats: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        bias: bool = True,
        dim: int = 1,
    ) -> None:
        super().__init__(channels, dim)
        check_range("eps", eps, 0, math.inf)
        if momentum is not None:
            check_range("momentum", momentum, 0, 1, "[]")
        self.num_features, self.eps, self.momentum = channels, eps, momentum
        self.affine, self.track_running_stats = affine, track_running_stats
        for name in _AFFINE:
            learned = parameter(channels, 1, device=device, dtype=dtype)
            self.register_parameter(name, learned if affine and (bias or name != "bias") else None)
        buffers = {name: torch.empty(channels, device=device, dtype=dtype) for name in _STATISTICS}
        buffers["num_batches_tracked"] = torch.empty((), device=device, dtype=torch.long)
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer if track_running_stats else None)
        self.reset_parameters()

    def reset_running_stats(self) -> None:
        """Reset the running statistics. If ``track_running_stats`` is off, leave them frozen."""
        if self.track_running_stats:
            self._fill(_STATISTICS | {"num_batches_tracked": 0})

    def reset_parameters(self) -> None:
        """Reset the running statistics, and set both gains to 1 and the bias to 0."""
        self.reset_running_stats()
        self._fill(_AFFINE)

    def forward(self, input: Tensor) -> Tensor:
        dim = self._channel_dim(input)
        parts = widen(as_parts(input, dim))
        weight, vector_weight, bias = self._read(_AFFINE, input, parts)
        operands = parts, by_component(weight, vector_weight), on_real_part(bias)
        running = self._read(_STATISTICS, input, parts)
        group = self._sharing_group()
        count: Any = parts.shape[0]
        if group is not None:
            with full_precision(input.device):
                mean, variance, power, count = shared_statistics(parts, group)
            output = normalize_by(*operands, mean, variance, power, self.eps)
            self._track(mean, variance, power, count)
        elif (not self.training and self.running_mean is not None) or count == 0:
            output = normalize_by(*operands, running[0], running[1], running[2], self.eps)
        elif count == 1:
            raise ValueError(
                f"a batch's statistics need more than one value per channel, "
                f"got input of shape {tuple(input.shape)}"
            )
        else:
            output, mean, variance, power = normalize(*operands, self.eps)
            self._track(mean, variance, power, count)
        return parts_like(input, dim, output)

    def extra_repr(self) -> str:
        names = ["eps", "momentum", "affine", "track_running_stats"]
        names += ["synchronize"] if self.synchronize else []
        return ", ".join([super().extra_repr(), *(f"{n}={getattr(self, n)}" for n in names)])

    def _fill(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            if (tensor := getattr(self, name)) is not None:
                nn.init.constant_(tensor, value)

    def _read(self, defaults: dict[str, float], input: Tensor, parts: Tensor) -> list[Tensor]:
        """The named tensors, checked against the input. A missing one has its initial value."""
        return [
            parts.new_full((self.channels,), default)
            if (tensor := getattr(self, name)) is None
            else per_channel(name, tensor, input)
            for name, default in defaults.items()
        ]

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor, power: Tensor, count: Any) -> None:
        """Move the running statistics towards a batch's, with its variance unbiased."""
        seen = self.num_batches_tracked
        if not (self.training and self.track_running_stats) or seen is None:
            return
        seen.add_(1)
        # A tensor, as reading the count would wait for the device.
        momentum: Any = 1 / seen.to(mean.dtype) if self.momentum is None else self.momentum
        if self.synchronize and isinstance(count, Tensor):
            # Raising on a count below 2 would also wait, so skip the update instead.
            momentum, count = momentum * (count > 1).to(mean.dtype), count.clamp(min=2)
        measured = mean, variance * count / (count - 1), power
        for name, value in zip(_STATISTICS, measured, strict=True):
            kept = getattr(self, name)
            kept.copy_(kept.to(value.dtype).lerp(value.detach(), momentum))
