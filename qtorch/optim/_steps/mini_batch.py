"""The adaptive step on mini-batches.

A step that is judged on the batch that made it learns that batch's noise. So the gradient is
averaged over batches, and each new batch judges the steps before it.
"""

import math

import torch
from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._settings import MiniBatchSettings, NewtonSettings
from qtorch.optim._solvers.base import Solver
from qtorch.optim._state import NewtonState
from qtorch.optim._steps.damping import Outcome, damped_search
from qtorch.optim._steps.scaling import positive_scaling
from qtorch.optim._steps.units import without_idle
from qtorch.optim._vector import dot


def batches_change(objective: Objective, state: NewtonState, rule: MiniBatchSettings) -> bool:
    """Whether steps keep starting from another loss than the last one left, beyond rounding.

    In a long run two batches' losses will agree by chance, and one full step on a single batch
    can undo the whole run. So each agreement cancels only one earlier change.
    """
    if state.value is None:
        return False
    vote = -1 if objective.continues_from(state.value) else 1
    state.changes = min(max(state.changes + vote, 0), rule.remembered_changes)
    return state.changes > 0


def mini_batch_step(
    objective: Objective, solver: Solver, state: NewtonState, settings: NewtonSettings
) -> Outcome:
    """A step from the averaged gradient, or if that would raise this batch's loss, from its own."""
    rule, gradient = settings.mini_batch, objective.gradient
    state.batches, state.pending_step = state.batches + 1, None
    damping = state.batch_damping = _next_damping(gradient, state, rule)
    state.scaling = _averaged_scaling(objective, solver.scaling(), state, rule)
    if (trial := _taken_back(objective, state.first_step, rule)) is not None:
        return Outcome(trial, damping, damping)
    scaling = positive_scaling(state.scaling, gradient)
    momentum = torch.zeros_like(gradient) if state.momentum is None else state.momentum.to(gradient)
    momentum = state.momentum = momentum.lerp(gradient, 1 - rule.momentum)

    inverse = solver.invert(damping * scaling, definite=True)
    step = None if inverse is None else objective.vector.setting("lr") * inverse(-momentum)
    if step is not None and dot(step, gradient) < 0:
        whole = step if state.remainder is None else step + state.remainder
        trial, remainder = objective.trial(whole), objective.vector.remainder(whole)
        # In a half type, most steps are too short to show in the loss, or even in the parameters.
        if trial.value < objective.value or (
            trial.value == objective.value and remainder is not None
        ):
            state.remainder = remainder
            _extend_trail(step.to(gradient), gradient, state, rule.trail_decay)
            return Outcome(trial if objective.moves(whole) else None, damping, damping)
    fallback = rule.fallback_damping * damping
    outcome = damped_search(objective, solver, scaling, fallback, settings, may_relax=False)
    if outcome.trial is not None:
        _extend_trail(outcome.trial.step.to(gradient), gradient, state, rule.trail_decay)
    return outcome


def _taken_back(objective: Objective, step: Tensor | None, rule: MiniBatchSettings) -> Trial | None:
    """A run's first ``step`` fitted one batch alone. Undo it as far as the next batch gains."""
    trials = [] if step is None else [objective.probe(-share * step) for share in rule.taken_back]
    best = min(trials, key=lambda trial: trial.value, default=None)
    return best if best is not None and best.value < objective.value else None


def _next_damping(gradient: Tensor, state: NewtonState, rule: MiniBatchSettings) -> float:
    """Lower λ while new batches slope down along the trail, and raise it when they slope up."""
    damping = rule.first_damping if state.batch_damping is None else state.batch_damping
    if state.trail is None or state.slope is None or not state.slope < 0:
        return damping
    excess = dot(gradient, state.trail) / state.slope - rule.required_slope
    rate = rule.rate / (1 + state.batches / rule.settling_batches)
    return damping * math.exp(-rate * max(min(excess, rule.fastest_change), -rule.fastest_change))


def _extend_trail(step: Tensor, gradient: Tensor, state: NewtonState, decay: float) -> None:
    slope = dot(gradient, step)
    state.trail = step if state.trail is None else step + decay * state.trail.to(step)
    state.slope = decay * (slope if state.slope is None else state.slope) + (1 - decay) * slope


def _averaged_scaling(
    objective: Objective, scaling: Tensor, state: NewtonState, rule: MiniBatchSettings
) -> Tensor:
    """D averaged over batches, and raised towards the model's mean, in each entry's units."""
    earlier = scaling if state.mean_scaling is None else state.mean_scaling.to(scaling)
    mean = state.mean_scaling = earlier.lerp(scaling, 1 / min(state.batches, rule.scaling_memory))
    overall, units = mean.mean(), 1 if state.units is None else state.units.to(mean)
    if state.batches.bit_count() == 1:  # ever more rarely, as it can take two calls of the closure
        swamped = (mean > 0) & (rule.swamping * mean < rule.model_share * overall * units)
        if (small := without_idle(objective, swamped)).any():
            units = state.units = torch.where(small, mean / overall, units)
    return mean + rule.model_share * overall * units
