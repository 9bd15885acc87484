"""Losses on ``(*, 4)``, with one term for each quaternion."""

from torch import Tensor, nn

from qtorch._core.checks import check_option
from qtorch.nn import functional
from qtorch.nn.functional._loss import REDUCTIONS


class _Loss(nn.Module):
    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        check_option("reduction", reduction, REDUCTIONS)
        self.reduction = reduction


class QMSELoss(_Loss):
    """|input − target|². Its mean is 4 times :class:`torch.nn.MSELoss`'s."""

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return functional.mse_loss(input, target, self.reduction)


class QL1Loss(_Loss):
    """The modulus |input − target|."""

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return functional.l1_loss(input, target, self.reduction)


class QRotationLoss(_Loss):
    """sin²(θ/2) of the angle θ between two rotations: smooth, and the same for q and −q."""

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return functional.rotation_loss(input, target, self.reduction)
