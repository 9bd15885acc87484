"""Mending the damping's diagonal metric where the Hessian says nothing about a parameter."""

import torch
from torch import Tensor

from qtorch.optim._objective import Objective

# An entry is idle if its metric vanishes beside the mean one, and changing it by its own size, or
# by 1, moves the loss by no more than this many roundings.
_IDLE_ROUNDINGS, _MOST_IDLE = 1000, 1e-4
_NUDGES = (0.7, -0.45)
_MODEL_ERROR = 0.05


def positive_metric(metric: Tensor, gradient: Tensor) -> Tensor:
    """Where the loss is linear, let the gradient set the scale."""
    fallback = torch.where(gradient == 0, 1, gradient.abs()).to(metric)
    return torch.where(metric > torch.finfo(metric.dtype).tiny ** 0.5, metric, fallback)


def pinned_metric(objective: Objective, metric: Tensor) -> Tensor:
    """A positive metric that holds still the entries on which the loss does not depend.

    For those, such as a bias before a batch norm, gradient and curvature are both rounding error,
    and their quotient is a huge random step.
    """
    gradient = objective.gradient
    scale = abs(objective.value) + float((metric * objective.origin.square()).mean())
    reach = objective.origin.abs().clamp_(min=1)
    level = min(_IDLE_ROUNDINGS * objective.eps, _MOST_IDLE)
    idle = (metric * reach + gradient.abs()) * reach < level * scale
    idle &= (metric < level / 100 * metric.mean()) & ((metric != 0) | (gradient != 0))
    metric = positive_metric(metric, gradient)
    if not idle.any():
        return metric
    noise = idle & _defies_model(objective, reach.mul_(idle))
    # Rounding errors can repeat by chance, so the majority in a parameter speaks for the rest.
    for flags, suspects in zip(
        *(t.split(objective.vector.sizes) for t in (noise, idle)), strict=True
    ):
        flags |= suspects & (2 * flags.sum() > suspects.sum())
    return metric.masked_fill_(noise, scale / torch.finfo(objective.origin.dtype).eps ** 2)


def _defies_model(objective: Objective, direction: Tensor) -> Tensor:
    """Where a nudge does not change the gradient as the Hessian says.

    A parameter in tiny units is idle too, but it passes this test, and rounding error does not.
    """
    gradient, rate = objective.gradient, objective.product(direction)
    defies = torch.zeros_like(gradient, dtype=torch.bool)
    for nudge in _NUDGES:
        error = objective.trial(nudge * direction).gradient().sub_(gradient).sub_(rate, alpha=nudge)
        defies |= error.abs_() >= _MODEL_ERROR * gradient.abs().add_(rate.abs(), alpha=abs(nudge))
    return defies
