"""Saying when parameters' units lie too far apart for a rule that gives them one step length."""

import warnings
from itertools import pairwise

import torch
from torch import Tensor

from qtorch.optim._closure.objective import Objective
from qtorch.optim._vector import dot

# Gradients this far apart suggest curvatures 1e8 apart.
_WIDEST_GAP = 1e4
# The shares of the loss that the probing steps should remove.
_FALLS = [4.0**-n for n in range(1, 8)]


def warn_if_units_differ(objective: Objective, weight: Tensor | float, remedy: str) -> None:
    """Warn if some parameters have far smaller gradients than the rest, and yet matter.

    Args:
        objective: the function to lower.
        weight: the factor by which the rule already lengthens each entry's step.
        remedy: what the user can do.
    """
    parts = (objective.gradient * weight**0.5).split(objective.vector.sizes)
    peaks = torch.stack([part.abs().max() for part in parts]).tolist()
    gaps = [(high / low, low) for low, high in pairwise(sorted(filter(None, peaks)))]
    gap, low = max(gaps, default=(1, 0))
    if gap < _WIDEST_GAP:
        return
    direction = torch.cat(
        [-part / low * (peak <= low) for part, peak in zip(parts, peaks, strict=True)]
    )
    if _lowers_the_loss(objective, direction):
        small = zip(objective.vector.parameters, peaks, strict=True)
        shapes = [tuple(p.shape) for p, peak in small if 0 < peak <= low]
        warnings.warn(
            f"the gradients of the parameters of shapes {shapes} are {gap:.0e} times smaller than "
            f"the others', so they will hardly move. Rescale the data, or {remedy}",
            stacklevel=2,
        )


def _lowers_the_loss(objective: Objective, direction: Tensor) -> bool:
    """Whether loss and slope do as predicted along it, which rounding errors would not."""
    slope, confirmed = dot(objective.gradient, direction), 0
    for share in _FALLS:
        fall = share * abs(objective.value)
        if confirmed == 2 or not (slope < 0 and 10 * objective.resolution < fall):
            break
        trial = objective.probe(-fall / slope * direction)
        as_predicted = abs(objective.value - trial.value - fall) < fall / 4
        if as_predicted and abs(dot(trial.gradient(), direction) - slope) < -slope / 2:
            confirmed += 1
        else:
            confirmed = 0
    return confirmed == 2
