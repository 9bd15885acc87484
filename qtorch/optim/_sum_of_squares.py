"""Marking residuals for Gauss-Newton."""

from torch import Tensor

from qtorch._core.checks import check_real
from qtorch._core.numerics import widen
from qtorch._core.squares import mark_squares


def sum_of_squares(residuals: Tensor) -> Tensor:
    """Σ r², marked so that ``QuaternionNewton(curvature="gauss_newton")`` finds the residuals.

    A loss may be any sum of such terms, squared errors and cross-entropies, with constant weights
    that are not negative. To every other optimizer this is ``residuals.square().sum()``.

    Args:
        residuals: a real or quaternion tensor of any shape. Half types are summed in float32.

    Returns:
        A scalar.

    >>> qtorch.optim.sum_of_squares(torch.tensor([[1.0, 2.0, 0.0, 2.0]]))
    tensor(9.)
    """
    check_real("residuals", residuals)
    wide = widen(residuals)
    return mark_squares(wide.square().sum(), lambda: wide)
