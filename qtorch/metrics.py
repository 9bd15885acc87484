"""torchmetrics metrics on quaternions ``(..., 4)``. Each is called as ``metric(preds, target)``."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from qtorch._core.checks import check_quaternion
from qtorch._core.compat import ModuleWithWideState
from qtorch._core.numerics import widen_dtype
from qtorch.algebra._rotation import geodesic_angle

__all__ = ["GeodesicError", "PredictionGain", "QuaternionMSE"]


class _RatioOfSums(ModuleWithWideState, Metric):
    """Two running sums, so that batches of any size, on any number of ranks, add up exactly.

    They stay in float64, whatever the metric or its parent is cast to.
    """

    is_differentiable = True
    full_state_update = False

    numerator: Tensor
    denominator: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in ("numerator", "denominator"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        # A MetricCollection merges metrics whose states have the same names and, after the first
        # batch, about the same values, as two errors of zero do.
        self.add_state(f"is_{type(self).__name__}", torch.tensor(0), dist_reduce_fx="max")
        self._result_dtype = widen_dtype(torch.get_default_dtype())

    def update(self, preds: Tensor, target: Tensor) -> None:
        check_quaternion("preds", preds)
        check_quaternion("target", target)
        if preds.shape != target.shape:
            raise ValueError(
                f"preds must have the shape of target, {tuple(target.shape)}, "
                f"got {tuple(preds.shape)}"
            )
        numerator, denominator = self._sums(preds.double(), target.double())
        # load_state_dict may have left the sums narrow.
        self.numerator = self.numerator.double() + numerator
        self.denominator = self.denominator.double() + denominator
        self._result_dtype = widen_dtype(torch.result_type(preds, target))

    def compute(self) -> Tensor:
        return self._result(self.numerator / self.denominator).to(self._result_dtype)

    def _accepts_cast(self, tensor: Tensor, dtype: torch.dtype) -> bool:
        return dtype == torch.float64

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor | int]:
        raise NotImplementedError

    def _result(self, ratio: Tensor) -> Tensor:
        return ratio


class QuaternionMSE(_RatioOfSums):
    """The mean of |target − preds|² over quaternions, which is 4 times the real MSE.

    >>> qtorch.metrics.QuaternionMSE()(torch.ones(5, 4), torch.zeros(5, 4))
    tensor(4.)
    """

    higher_is_better = False

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, int]:
        return (target - preds).square().sum(), target.numel() // 4


class PredictionGain(_RatioOfSums):
    """10 log₁₀(Σ|target|² / Σ|target − preds|²), in dB. The target is not centred.

    >>> qtorch.metrics.PredictionGain()(0.9 * torch.ones(5, 4), torch.ones(5, 4))
    tensor(20.0000)
    """

    higher_is_better = True

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return target.square().sum(), (target - preds).square().sum()

    def _result(self, ratio: Tensor) -> Tensor:
        return 10 * ratio.log10()


class GeodesicError(_RatioOfSums):
    """The mean angle, in radians, of the rotation from preds to target.

    Scales do not matter, and q and −q are the same rotation.
    """

    higher_is_better = False

    def _sums(self, preds: Tensor, target: Tensor) -> tuple[Tensor, int]:
        return geodesic_angle(preds, target).sum(), target.numel() // 4
