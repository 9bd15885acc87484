"""The norm, on parts ``(positions, 4, channels)`` with a gain and a shift ``(4, channels)``."""

from typing import Any

import torch
from torch import Tensor

from qtorch._ops.equivariant.kernels import op_on_parts
from qtorch._ops.equivariant.parts import by_component, on_real_part
from qtorch._ops.fused import Results
from qtorch._ops.samples import variable
from qtorch._ops.shared_moments import shared_moments


def normalize_by(
    parts: Tensor,
    gain: Tensor,
    shift: Tensor,
    mean: Tensor,
    variance: Tensor,
    power: Tensor,
    eps: float,
) -> Tensor:
    """Normalise by the real parts' mean and variance, and the vector components' mean square."""
    inverse = (by_component(variance, power) + eps).rsqrt()
    return torch.addcmul(shift, parts - on_real_part(mean), gain * inverse)


def shared_statistics(parts: Tensor, group: Any) -> tuple[Tensor, ...]:
    """The three statistics over all the ranks of a process group, and the count behind them."""
    mean, covariance, count = shared_moments(parts.mT, group, covariance=True)
    variance = covariance.diagonal(dim1=1, dim2=2)
    return mean[:, 0], variance[:, 0], (variance + mean * mean)[:, 1:].mean(1), count


def _plain(parts: Tensor, gain: Tensor, shift: Tensor, eps: float) -> Results:
    mean = parts.mean(0)[0]  # whole rows are summed faster than a quarter of each
    centred = parts - on_real_part(mean)
    squares = (centred * centred).mean(0)
    variance, power = squares[0], squares[1:].mean(0)
    inverse = (by_component(variance, power) + eps).rsqrt()
    return torch.addcmul(shift, centred, gain * inverse), mean, variance, power


#: From ``(parts, gain, shift, eps)`` to the output, and then the batch's three statistics.
normalize = op_on_parts("norm:normalize", _plain, lambda _, n: [(4, n)] * 2 + [(n,)] * 3)
normalize.declare_sample("equivariant norm", (variable(30, 4, 19), *[variable(4, 19)] * 2, 0.1))
