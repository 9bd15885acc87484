"""Losses on ``(*, 4)``, with one term for each quaternion."""

from torch import Tensor, nn

from qtorch._core.checks import check_option
from qtorch.nn import functional
from qtorch.nn._docs import shared_doc
from qtorch.nn.functional._loss import REDUCTIONS


class _Loss(nn.Module):
    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        check_option("reduction", reduction, REDUCTIONS)
        self.reduction = reduction


_loss_doc = shared_doc(
    sections="""
Args:
    reduction: ``"mean"`` or ``"sum"`` of the terms, or ``"none"`` to return them all.

Shape:
    - input and target: ``(*, 4)``, the same for both
    - output: a scalar, or ``(*)`` with ``reduction="none"``
""",
)


@_loss_doc
class QMSELoss(_Loss):
    """The mean squared error of quaternions: the twin of :class:`torch.nn.MSELoss`.

    Each quaternion gives one term, |input − target|². The mean is over quaternions rather than
    components, so it is 4 times torch's.

    {sections}

    Example:
        >>> input, target = torch.ones(3, 4), torch.zeros(3, 4)
        >>> qtorch.nn.QMSELoss()(input, target), torch.nn.MSELoss()(input, target)
        (tensor(4.), tensor(1.))
    """

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return functional.mse_loss(input, target, self.reduction)


@_loss_doc
class QL1Loss(_Loss):
    """The mean modulus of the errors: the twin of :class:`torch.nn.L1Loss`.

    Each quaternion gives one term, |input − target|. This is the error's Euclidean length, not the
    sum of its components' absolute values. The gradient is zero where input and target are equal.

    {sections}

    Example:
        >>> qtorch.nn.QL1Loss()(torch.tensor([0.0, 3, 4, 0]), torch.zeros(4))
        tensor(5.)
    """

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return functional.l1_loss(input, target, self.reduction)


@_loss_doc
class QRotationLoss(_Loss):
    """A smooth distance between the rotations that two quaternions represent.

    With p and q the input and the target scaled to modulus 1, each pair gives one term::

        sin²(θ/2) = 1 − (p · q)²

    where θ is the angle of the rotation from one to the other, and p · q is the dot product of
    their components. It runs from 0 to 1, and is the same for q and −q, which are the same
    rotation. A zero quaternion is not a rotation, and has a loss of 1.

    {sections}

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> turns = torch.stack([-one, one + k, k])  # by 0°, 90° and 180°
        >>> qtorch.nn.QRotationLoss("none")(turns, one.expand(3, 4))
        tensor([0.0000, 0.5000, 1.0000])
    """

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return functional.rotation_loss(input, target, self.reduction)
