"""Entries in other units than the rest, which a rule with one step length would hardly move.

Their gradients are tiny, but so are those of idle entries, on which the loss does not depend.
"""

import torch
from torch import Tensor

from qtorch.optim._closure.objective import Objective
from qtorch.optim._settings import ConjugateGradientsSettings
from qtorch.optim._vector import dot, random_signs

# The share of a smooth gradient by which it may bend over a tiny distance.
_BEND = 0.05


def without_idle(objective: Objective, suspects: Tensor) -> Tensor:
    """Those ``suspects`` whose gradients change smoothly, as rounding errors do not."""
    gradient, origin = objective.gradient, objective.origin
    suspects = suspects & (gradient != 0)
    if not suspects.any():
        return suspects
    offset = objective.coarsest_eps**0.5 * origin * random_signs(origin, 1, seed=0)[0]
    ahead, behind = (objective.probe(side * offset).gradient() for side in (1, -1))
    bend = (ahead + behind - 2 * gradient).abs()
    smooth = suspects & (bend < _BEND * (gradient.abs() + (ahead - behind).abs()))
    # Rounding errors can look smooth by chance, but hardly in most of a parameter.
    sizes = objective.vector.sizes
    parts = zip(smooth.split(sizes), suspects.split(sizes), strict=True)
    return torch.cat([part & (2 * part.sum() > asked.sum()) for part, asked in parts])


def stretched(
    objective: Objective,
    peaks: Tensor,
    stretch: Tensor | None,
    decrease: float,
    rule: ConjugateGradientsSettings,
) -> Tensor | None:
    """A better diagonal preconditioner's square root, if one clearly pays.

    Args:
        objective: the function to lower.
        peaks: the largest that each entry of the gradient has been, which follows its units.
        stretch: the present root, if there is one.
        decrease: what the last step gained.
        rule: the constants.
    """
    gradient, lr = objective.gradient, objective.vector.setting("lr")
    stretch = torch.ones_like(gradient) if stretch is None else stretch.to(gradient)
    peaks = peaks * stretch * lr**0.5
    top = peaks.max()
    doubtful = peaks < objective.coarsest_eps**0.5 * top
    small = (rule.spread * peaks < top) & (~doubtful | without_idle(objective, doubtful))
    if not small.any():
        return None
    longer = torch.where(small, stretch * (top / _tiers(peaks * small, rule.tier)), 0)
    direction = -lr * gradient * longer * longer
    slope, fall = dot(gradient, direction), rule.gain * max(decrease, 10 * objective.resolution)
    if slope < 0 and objective.probe(-2 * fall / slope * direction).value < objective.value - fall:
        return torch.where(small, longer, stretch)
    return None


def _tiers(sizes: Tensor, width: float) -> Tensor:
    """Each positive size raised to the top of its tier, which spans a factor of ``width``."""
    tops, rest = torch.zeros_like(sizes), sizes
    while (top := rest.max().item()) > 0:
        members = width * rest >= top
        tops.masked_fill_(members, top)
        rest = rest.masked_fill(members, 0)
    return tops
