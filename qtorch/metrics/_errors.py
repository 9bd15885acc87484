"""Metrics on quaternions ``(..., 4)``. Each is called as ``metric(preds, target)``."""

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.devices import as_float64
from qtorch.algebra._rotation import geodesic_angle
from qtorch.metrics._sums import RatioOfSums


class _Error(RatioOfSums):
    is_differentiable = True

    def update(self, preds: Tensor, target: Tensor) -> None:
        self._check(preds, target)
        sums = self._sums(as_float64(preds), as_float64(target))
        self._add(*sums, torch.result_type(preds, target))

    def _check(self, preds: Tensor, target: Tensor) -> None:
        check_quaternion("preds", preds)
        check_quaternion("target", target)
        if preds.shape != target.shape:
            raise ValueError(
                f"preds must have the shape of target, {tuple(target.shape)}, "
                f"got {tuple(preds.shape)}"
            )

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor | int]:
        raise NotImplementedError


class QuaternionMSE(_Error):
    """The mean squared error (MSE) between quaternions.

    Over all N quaternions seen, with |q|² = w² + x² + y² + z²::

        MSE = Σ |target − preds|² / N

    It averages over quaternions, not components, so it is 4 times the real MSE of the same tensors.

    Args:
        kwargs: options of :class:`torchmetrics.Metric`.

    Shape:
        - preds and target: the same shape, ``(*, 4)``
        - output: a scalar

    Example:
        >>> metric = qtorch.metrics.QuaternionMSE()
        >>> metric(torch.ones(3, 4), torch.zeros(3, 4))  # |1 + i + j + k|² = 4
        tensor(4.)
        >>> metric.update(torch.zeros(1, 4), torch.zeros(1, 4))
        >>> metric.compute()  # (3 × 4 + 0) / 4
        tensor(3.)
    """

    higher_is_better = False

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, int]:
        return (target - preds).square().sum(), target.numel() // 4


class PredictionGain(_Error):
    """The ratio of the target's power to the error's power, in decibels.

    With both sums over all quaternions seen::

        gain = 10 log₁₀(Σ |target|² / Σ |target − preds|²)

    Predicting zero scores 0 dB, and each tenfold fall of the error's size adds 20 dB. The target is
    not centred, so a large mean raises the gain.

    Args:
        kwargs: options of :class:`torchmetrics.Metric`.

    Shape:
        - preds and target: the same shape, ``(*, 4)``
        - output: a scalar

    Example:
        >>> target = torch.randn(5, 4)
        >>> qtorch.metrics.PredictionGain()(0.9 * target, target).round(decimals=2)
        tensor(20.)
    """

    higher_is_better = True

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return target.square().sum(), (target - preds).square().sum()

    def _result(self, ratio: Tensor) -> Tensor:
        return 10 * ratio.log10()


class GeodesicError(_Error):
    """The mean angle, in radians, between predicted and true rotations.

    For a prediction p and its target q, the rotation that takes one to the other has the angle::

        θ = 2 arccos(|p · q| / (|p| |q|))

    where p · q is the dot product of their four components. So θ lies between 0 and π, the moduli
    do not matter, and q and −q count as the same rotation.

    Args:
        kwargs: options of :class:`torchmetrics.Metric`.

    Shape:
        - preds and target: the same shape, ``(*, 4)``
        - output: a scalar

    Example:
        >>> identity, quarter_turn = torch.tensor([[1.0, 0, 0, 0], [1, 0, 0, 1]])
        >>> metric = qtorch.metrics.GeodesicError()
        >>> metric(identity, quarter_turn), metric(identity, -3 * quarter_turn)  # π / 2
        (tensor(1.5708), tensor(1.5708))
    """

    higher_is_better = False

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, int]:
        return geodesic_angle(preds, target).sum(), target.numel() // 4
