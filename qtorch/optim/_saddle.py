"""Leaving a saddle point, or the plateau around one."""

import math

from torch import Tensor

from qtorch.optim._damping import Outcome, Solver, damped_search
from qtorch.optim._dense import DenseSolver
from qtorch.optim._matrix_free import MatrixFreeSolver
from qtorch.optim._objective import Objective, Trial, dot

_SEARCH_ITERATIONS = 100
#: A step that lowers the loss by less than this share of it is crawling.
_CRAWL = 0.01
#: The saddle-free search starts from this share of the ordinary step's damping.
_FREE_DAMPING = 0.01


def unless_at_saddle(
    objective: Objective, solver: Solver, metric: Tensor, outcome: Outcome, *, bold: bool
) -> Outcome:
    """The outcome itself, or if it barely helps, a better step that uses negative curvature.

    Unless ``bold``, it waits until progress has stalled, and not merely slowed.
    """
    reached = objective.value if outcome.trial is None else outcome.trial.value
    fall, size = objective.value - reached, abs(objective.value)
    stalled = fall <= objective.eps**0.5 * size
    crawling = bold and fall <= _CRAWL * size
    if isinstance(solver, DenseSolver) and (stalled or (crawling and solver.met_indefinite)):
        direction = solver.mirror(metric)
        if direction is None:
            return outcome
        # Damping enough to outweigh the negative curvature also freezes the flat directions. The
        # saddle-free step frees them, but used from the start, it often picks a worse basin.
        free = damped_search(
            objective, solver, metric, outcome.damping * _FREE_DAMPING, refine=True, extend=False
        ).trial
        if free is not None and free.value < reached:
            outcome, reached = outcome._replace(trial=free), free.value
    elif not stalled:
        return outcome
    else:  # always on the whole Hessian, as a block can be definite where that is not
        search = MatrixFreeSolver(
            objective, None, metric.to(objective.origin), 0, _SEARCH_ITERATIONS
        )
        direction = search.negative_direction()
    trial = None if direction is None or not stalled else _descend(objective, direction)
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
