"""Marking residuals for Gauss-Newton."""

from torch import Tensor

from qtorch._core.checks import check_real
from qtorch._core.numerics import widen
from qtorch._core.squares import mark_squares


def sum_of_squares(residuals: Tensor) -> Tensor:
    """The sum of the squares of some residuals, as a term of a loss for Gauss-Newton.

    The value is Σ r² over every entry r, which for quaternions is the sum of their squared moduli.
    ``QuaternionNewton(curvature="gauss_newton")`` needs the residuals themselves, and this
    function tells it where they are. Its loss may be any sum of such terms, squared errors and
    cross-entropies, with constant weights that are not negative. To every other optimizer this is
    ``residuals.square().sum()``.

    Args:
        residuals: a real or quaternion tensor. Half types are summed in float32.

    Shape:
        - residuals: any shape
        - output: ``()``

    Example:
        >>> qtorch.optim.sum_of_squares(torch.tensor([[1.0, 2.0, 0.0, 2.0]]))
        tensor(9.)
    """
    check_real("residuals", residuals)
    wide = widen(residuals)
    return mark_squares(wide.square().sum(), lambda: wide)
