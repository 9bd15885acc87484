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
    """The mean of |target − preds|² over quaternions, which is 4 times the real MSE.

    >>> qtorch.metrics.QuaternionMSE()(torch.ones(5, 4), torch.zeros(5, 4))
    tensor(4.)
    """

    higher_is_better = False

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, int]:
        return (target - preds).square().sum(), target.numel() // 4


class PredictionGain(_Error):
    """10 log₁₀(Σ|target|² / Σ|target − preds|²), in dB. The target is not centred.

    >>> qtorch.metrics.PredictionGain()(0.9 * torch.ones(5, 4), torch.ones(5, 4))
    tensor(20.0000)
    """

    higher_is_better = True

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return target.square().sum(), (target - preds).square().sum()

    def _result(self, ratio: Tensor) -> Tensor:
        return 10 * ratio.log10()


class GeodesicError(_Error):
    """The mean angle, in radians, of the rotation from preds to target.

    Scales do not matter, and q and −q are the same rotation.
    """

    higher_is_better = False

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, int]:
        return geodesic_angle(preds, target).sum(), target.numel() // 4
