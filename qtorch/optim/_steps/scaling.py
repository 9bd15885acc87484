"""Mending the damping's diagonal scaling where the curvature says nothing about a parameter."""

import torch
from torch import Tensor

from qtorch.optim._closure.objective import Objective
from qtorch.optim._settings import FullBatchSettings, NewtonSettings
from qtorch.optim._solvers.base import Solver
from qtorch.optim._state import NewtonState


def positive_scaling(scaling: Tensor, gradient: Tensor) -> Tensor:
    """Where the loss is linear, let the gradient set the scale."""
    fallback = torch.where(gradient == 0, 1, gradient.abs()).to(scaling)
    return torch.where(scaling > _negligible(scaling), scaling, fallback)


def _negligible(scaling: Tensor) -> float:
    return 1e-150 if scaling.dtype == torch.float64 else 1e-30


def pinned_scaling(
    objective: Objective, solver: Solver, scaling: Tensor, rule: FullBatchSettings
) -> Tensor:
    """The scaling made positive, and so large that it holds still any entry that is idle.

    The loss does not depend on those, such as a bias before a batch norm. Their gradient and
    curvature are both rounding error, and the quotient is a huge random step.
    """
    gradient = objective.gradient
    level = min(rule.idle_roundings * objective.eps, rule.idle_share)
    # In a half type, a single rounding is already above that level.
    rounding = min(rule.idle_roundings, 1) * objective.coarsest_eps
    least = max(level / 100, rounding**2) * scaling.sum().item() / scaling.numel()
    if scaling.min().item() > max(least, _negligible(scaling)):
        return scaling
    loss_scale = abs(objective.value) + float((scaling * objective.origin.square()).mean())
    reach = objective.origin.abs().clamp_(min=1)
    candidates = (scaling * reach + gradient.abs()) * reach < max(level, rounding) * loss_scale
    candidates &= scaling < least
    candidates &= (scaling != 0) | (gradient != 0)
    scaling = positive_scaling(scaling, gradient)
    if not candidates.any():
        return scaling
    nudge = reach.mul_(candidates)
    idle = candidates & _gradient_is_mispredicted(objective, solver, nudge, rule)
    sizes = objective.vector.sizes
    for proved, suspected in zip(idle.split(sizes), candidates.split(sizes), strict=True):
        proved |= suspected & (proved.sum() > rule.idle_majority * suspected.sum())
    return scaling.masked_fill_(idle, loss_scale / torch.finfo(objective.origin.dtype).eps ** 2)


def evened_scaling(
    objective: Objective, solver: Solver, state: NewtonState, settings: NewtonSettings
) -> Tensor:
    """Levenberg's scaling, one number for all entries, except those that are in far larger units.

    JᵀJ's own diagonal is tiny for a saturated neuron, and would hardly damp it, although the
    neuron's response is far from linear.
    """
    own = solver.scaling()
    pinned = pinned_scaling(objective, solver, own, settings.full_batch)
    peak = own if state.peak_scaling is None else torch.maximum(own, state.peak_scaling.to(own))
    state.peak_scaling = peak
    even = (settings.gauss_newton.widest_ratio * peak).clamp_(max=own.mean())
    return even if pinned is own else torch.where(pinned > own, torch.maximum(pinned, even), even)


def _gradient_is_mispredicted(
    objective: Objective, solver: Solver, direction: Tensor, rule: FullBatchSettings
) -> Tensor:
    """The entries whose gradient does not change along ``direction`` as the curvature predicts.

    This tells rounding error from a parameter in tiny units, whose gradient does.
    """
    gradient, rate = objective.gradient, solver.product(direction).to(direction)
    wrong = torch.zeros_like(gradient, dtype=torch.bool)
    for nudge in rule.idle_nudges:
        error = objective.probe(nudge * direction).gradient().sub_(gradient).sub_(rate, alpha=nudge)
        wrong |= error.abs_() >= rule.idle_error * gradient.abs().add_(rate.abs(), alpha=abs(nudge))
    return wrong
