"""The form in which every filter computes: y = Σₙ w[n] x[n] over one flat regressor.

The regressor runs over taps, newest first, then involutions if widely linear, then inputs.
"""

import torch
from torch import Tensor

from qtorch._core.constant import INVOLUTIONS
from qtorch.algebra._product import conj


def regressors(x: Tensor, taps: int, widely_linear: bool) -> Tensor:
    """Samples ``(..., taps − 1 + T, in, 4)``, oldest first, as regressors ``(..., T, N, 4)``."""
    windows = x.unfold(-3, taps, 1).flip(-1).movedim(-1, -3)
    return with_involutions(windows) if widely_linear else windows.flatten(-3, -2)


def regressors_from_rest(x: Tensor, taps: int, widely_linear: bool) -> Tensor:
    """The regressors that a fresh filter, whose delay line is zero, sees."""
    return regressors(torch.nn.functional.pad(x, (0, 0, 0, 0, taps - 1, 0)), taps, widely_linear)


def with_involutions(windows: Tensor) -> Tensor:
    """``(..., taps, in, 4)`` as a widely linear regressor ``(..., N, 4)``."""
    return (windows.unsqueeze(-3) * INVOLUTIONS.like(windows).unsqueeze(1)).flatten(-4, -2)


def flatten_weight(weight: Tensor, widely_linear: bool, convention: str) -> Tensor:
    """A filter's ``weight`` as ``(..., out, N, 4)``."""
    weight = conj(weight) if convention == "H" else weight
    weight = weight if widely_linear else weight.unsqueeze(-5)
    return weight.movedim((-5, -2), (-3, -4)).flatten(-4, -2)


def unflatten_weight(flat: Tensor, taps: int, widely_linear: bool, convention: str) -> Tensor:
    """The inverse of :func:`flatten_weight`."""
    copies = 4 if widely_linear else 1
    weight = flat.unflatten(-2, (taps, copies, flat.shape[-2] // (taps * copies)))
    weight = weight.movedim((-3, -4), (-5, -2))
    weight = weight if widely_linear else weight.squeeze(-5)
    return conj(weight) if convention == "H" else weight
