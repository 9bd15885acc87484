"""The kernel of Adam's update. Its plain formula and its sample are the optimizer's."""

from typing import Literal, NamedTuple

from torch import Tensor

from qtorch._kernels.gate import Operands, is_quaternion, kernel, numba


class AdamSettings(NamedTuple):
    """The numbers of one step. Each weight is the new value's share of a moving average."""

    mean_weight: float
    square_weight: float
    #: The bias correction of the second moment's root.
    correction: float
    eps: float
    #: Minus the learning rate, over the bias correction of the mean.
    rate: float
    #: The gradient's share in the step, beside the mean's. Nesterov's momentum has one.
    lookahead: float = 0


# A layer with a weight this large has usually loaded Numba already, so Adam does not pay for that.
@kernel("adam_update", cpu=numba("adam:update", halves=False), cached=False)
def adam_update(
    p: Tensor, grad: Tensor, mean: Tensor, square: Tensor, settings: AdamSettings
) -> Operands[Literal[True]]:
    """Move ``p`` and its moments in place. ``square`` has one entry for each quaternion."""
    shape, written = p.shape, (p, mean, square)
    fit = is_quaternion(p) and grad.shape == mean.shape == shape
    fit = fit and square.shape == (*shape[:-1], 1) and all(map(Tensor.is_contiguous, written))
    return Operands(square.numel(), fit, (grad,), written)
