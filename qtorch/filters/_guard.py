"""The guard against bursts, which a filter has when its setting with units is ``"auto"``.

A faint input with noisy targets looks like a huge gain, and so does a direction that only rounding
excites. Whether the weights that fit it are right shows only after an output has used them. So an
output of over twice the largest target so far is folded back: inverted in the sphere of that
radius, which is continuous, and sends the wildest outputs nearest to zero.

If the target then shows that the weights were wrong, a filter that takes steps folds them too.
QRLS needs only as many samples as it has weights to mend them. The kernels do the same as this.
"""

import torch
from torch import Tensor

from qtorch._kernels.filter_rules import HEADROOM, PRESET_CEILING, TANH_CEILING


def fold(y: Tensor, ceilings: Tensor) -> Tensor:
    """The factors that fold outputs ``(..., 4)`` back under their bounds."""
    bound, size = HEADROOM * ceilings, y.square().sum(-1)
    folds = (size > bound) & (bound > 0)
    return torch.where(folds, bound, 1) / torch.where(folds, size, 1)


def raised_ceilings(
    ceiling: Tensor, weights: Tensor, x: Tensor, d: Tensor, paired: Tensor
) -> Tensor:
    """Each output's ceiling after each sample, from the ``weights`` before each."""
    mask = paired.unsqueeze(-1)
    sizes = d.double().square().sum(-1) * mask
    if not ceiling.all() and weights[:, 0].any():
        gains, energy = (t.double().square().sum((-2, -1)) for t in (weights, x))
        preset = PRESET_CEILING * gains * energy.unsqueeze(-1) * mask
        is_first = (ceiling[:, None] == 0) & ((preset + sizes > 0).cumsum(1) <= 1)
        sizes = torch.where(is_first & (preset > sizes), preset, sizes)
    return sizes.cummax(1).values.maximum(ceiling[:, None])


def kept_shares(y: Tensor, d: Tensor, ceilings: Tensor, paired: Tensor, squashed: bool) -> Tensor:
    """The share that is kept of the weights that gave each y, before any tanh."""
    if squashed:
        ceilings = TANH_CEILING * ((d - y.tanh()).square().sum(-1) > 1)
    return fold(y, ceilings * paired.unsqueeze(-1))
