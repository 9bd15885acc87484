"""Leaving a saddle point, where the gradient shows no way down."""

import math

from torch import Tensor

from qtorch.optim._damping import Outcome, Solver
from qtorch.optim._dense import DenseSolver
from qtorch.optim._matrix_free import MatrixFreeSolver
from qtorch.optim._objective import Objective, Trial, dot

_SEARCH_ITERATIONS = 100


def unless_at_saddle(
    objective: Objective, solver: Solver, metric: Tensor, outcome: Outcome
) -> Outcome:
    """The outcome itself, or if it has stalled, a better step along negative curvature."""
    reached = objective.value if outcome.trial is None else outcome.trial.value
    if objective.value - reached > objective.eps**0.5 * abs(objective.value):
        return outcome
    if isinstance(solver, DenseSolver):
        direction = solver.negative_direction(metric)
    else:  # always on the whole Hessian, as a block can be definite where that is not
        search = MatrixFreeSolver(
            objective, None, metric.to(objective.origin), 0, _SEARCH_ITERATIONS
        )
        direction = search.negative_direction()
    trial = None if direction is None else _descend(objective, direction)
    if trial is None or trial.value >= reached:
        return outcome
    return Outcome(trial, outcome.damping, solver.first_damping)


def _descend(objective: Objective, direction: Tensor) -> Trial | None:
    curvature = dot(direction, objective.product(direction))
    if not curvature < 0:
        return None
    side = -1 if dot(objective.gradient, direction) > 0 else 1
    # Start where the model predicts a fall of the loss's own size.
    fall = abs(objective.value) or 1.0
    while fall > max(100 * objective.resolution, 1e-30):
        step = objective.vector.setting("lr") * side * math.sqrt(2 * fall / -curvature) * direction
        if not objective.moves(step):
            break
        trial = objective.trial(step)
        if trial.value < objective.value - max(1e-3 * fall, 10 * objective.resolution):
            return trial
        fall /= 16
    return None
