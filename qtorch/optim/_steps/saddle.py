"""Leaving a saddle point, or the plateau around one."""

import math

from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._settings import FullBatchSettings, NewtonSettings
from qtorch.optim._solvers.base import Solver
from qtorch.optim._solvers.dense import DenseSolver
from qtorch.optim._solvers.matrix_free import MatrixFreeSolver
from qtorch.optim._steps.damping import Outcome, damped_search, first_damping
from qtorch.optim._steps.valley import ValleyPath
from qtorch.optim._vector import dot


def escape_saddle(
    objective: Objective,
    solver: Solver,
    scaling: Tensor,
    outcome: Outcome,
    settings: NewtonSettings,
    *,
    when_slow: bool,
) -> Outcome:
    """The outcome itself, or if it barely helps, a better step that uses negative curvature.

    It acts when progress has stalled, and with ``when_slow`` already when progress is slow.
    """
    rule = settings.full_batch
    reached = objective.value if outcome.trial is None else outcome.trial.value
    fall, size = objective.value - reached, abs(objective.value)
    stalled = fall <= objective.eps**0.5 * size
    slow = when_slow and fall <= rule.slow_fall * size
    if isinstance(solver, DenseSolver) and (stalled or (slow and solver.met_indefinite)):
        direction = solver.flip_negative_curvature(scaling)
        if direction is None:
            return outcome
        # A λ that outweighs the negative curvature also stops all progress along flat directions.
        # The saddle-free step, which solves with |H|, needs no such λ.
        damping = outcome.damping * rule.saddle_free_damping
        path = ValleyPath(objective, scaling, rule, extend=False)
        free = damped_search(objective, solver, scaling, damping, settings, path).trial
        if free is not None and free.value < reached:
            outcome, reached = outcome._replace(trial=free), free.value
    elif stalled:  # search the whole matrix, as a block can be definite where that is not
        direction = MatrixFreeSolver(
            solver.curvature, None, scaling.to(objective.origin), 0, rule.saddle_iterations
        ).negative_direction()
    else:
        return outcome
    if direction is None or not stalled:
        return outcome
    trial = _descend(objective, solver.curvature, direction, rule)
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
