"""Leaving a saddle point."""

import math

from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._settings import FullBatchSettings, NewtonSettings
from qtorch.optim._solvers.base import Solver
from qtorch.optim._solvers.dense import DenseSolver
from qtorch.optim._solvers.matrix_free import MatrixFreeSolver
from qtorch.optim._steps.damping import Outcome, first_damping
from qtorch.optim._vector import dot


def escape_saddle(
    objective: Objective,
    solver: Solver,
    scaling: Tensor,
    outcome: Outcome,
    settings: NewtonSettings,
) -> Outcome:
    """The outcome itself, or if progress has stalled, a better step along negative curvature."""
    rule = settings.full_batch
    reached = objective.value if outcome.trial is None else outcome.trial.value
    if objective.value - reached > objective.eps**0.5 * abs(objective.value):
        return outcome
    if isinstance(solver, DenseSolver):
        direction = solver.most_negative_direction(scaling)
    else:  # search the whole matrix, as a block can be definite where that is not
        direction = MatrixFreeSolver(
            solver.curvature, None, scaling.to(objective.origin), 0, rule.saddle_iterations
        ).negative_direction()
    trial = None if direction is None else _descend(objective, solver.curvature, direction, rule)
    if trial is None or trial.value >= reached:
        return outcome
    return Outcome(trial, outcome.damping, first_damping(solver, settings.damping))


def _descend(
    objective: Objective, curvature: Curvature, direction: Tensor, rule: FullBatchSettings
) -> Trial | None:
    """Backtrack along a direction of negative curvature until the loss falls."""
    bend = dot(direction, curvature.product(direction))
    if not bend < 0:
        return None
    side = -1 if dot(objective.gradient, direction) > 0 else 1
    # Start where the model predicts a fall of the loss's own size.
    fall = abs(objective.value) or 1.0
    for _ in range(rule.saddle_trials):
        step = objective.vector.setting("lr") * side * math.sqrt(2 * fall / -bend) * direction
        if fall <= max(100 * objective.resolution, 1e-30) or not objective.moves(step):
            break
        trial = objective.trial(step)
        if trial.value < objective.value - max(1e-3 * fall, 10 * objective.resolution):
            return trial
        fall /= 16
    return None
