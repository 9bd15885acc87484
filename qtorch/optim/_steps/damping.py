"""Adaptive damping: solve (H + λD) δ = −∇f, and let the loss say how far to trust the model.

D is a diagonal scaling taken from H, so λ has no units and a parameter's scale does not matter.
λ follows the ratio of the actual to the predicted decrease, as in Levenberg–Marquardt.
"""

from typing import NamedTuple

from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._settings import DampingSettings, NewtonSettings
from qtorch.optim._solvers.base import Solver
from qtorch.optim._solvers.matrix_free import MatrixFreeSolver
from qtorch.optim._steps.path import Path
from qtorch.optim._vector import dot, norm


class Outcome(NamedTuple):
    #: The accepted trial, if any.
    trial: Trial | None
    #: The damping of the last attempt, and that to start the next step from.
    damping: float
    next_damping: float


def first_damping(solver: Solver, rule: DampingSettings) -> float:
    return rule.first_matrix_free if isinstance(solver, MatrixFreeSolver) else rule.first_dense


def damped_search(
    objective: Objective,
    solver: Solver,
    scaling: Tensor,
    damping: float,
    settings: NewtonSettings,
    path: Path | None = None,
    *,
    may_relax: bool = True,
) -> Outcome:
    """Raise the damping from its starting value until a step lowers the objective.

    Args:
        objective: the function to lower.
        solver: solves the damped systems.
        scaling: D.
        damping: λ to try first.
        settings: the rule's constants.
        path: may improve on each straight step.
        may_relax: lower the damping if it makes the step too small to judge.
    """
    rule = settings.damping
    lr, start = objective.vector.setting("lr"), damping
    if not (solver.reusable and isinstance(lr, float) and lr == 1):
        path = None
    was_indefinite, may_relax = False, may_relax and rule.relaxation < 1
    while damping < rule.most and objective.gradient_norm > 0:
        shift = damping * scaling
        inverse = solver.invert(shift, definite=True)
        if inverse is None or was_indefinite:
            was_indefinite, may_relax = inverse is None, False
            damping *= rule.growth if was_indefinite else rule.definite_margin
            continue
        if path and (step := path.direction(inverse, damping)) is not None:
            predicted = (dot(step, shift * step) - dot(objective.gradient, step)) / 2
        else:
            newton = inverse(-objective.gradient)
            step, predicted = _proposal(objective, solver, newton, lr, shift, rule)
        if 0 <= predicted <= objective.resolution or not objective.moves(step):
            # The loss cannot judge so small a step. Unless λ is the cause, the search is over.
            if may_relax and damping > objective.eps:
                damping = max(damping * rule.relaxation, rule.least)
                continue
            return Outcome(_judged_by_gradient(objective, step, rule), damping, min(start, damping))
        if predicted > 0:
            trial = objective.trial(step)
            ratio = (objective.value - trial.value) / predicted
            if path:
                trial, ratio = path.improved(trial, inverse, predicted)
            if ratio > rule.accepted_ratio:
                return Outcome(
                    trial, damping, max(damping * _damping_factor(ratio, rule), rule.least)
                )
        damping, may_relax = damping * rule.growth, False
    return Outcome(None, damping, start)


def _proposal(
    objective: Objective,
    solver: Solver,
    newton: Tensor,
    lr: Tensor | float,
    shift: Tensor,
    rule: DampingSettings,
) -> tuple[Tensor, float]:
    """The step to try, and the decrease that the whole quadratic model predicts for it."""
    step = newton if isinstance(lr, float) and lr == 1 else lr * newton
    slope, curvature = dot(objective.gradient, step), dot(step, solver.product(step))
    if solver.block is not None:
        damped_curvature = curvature + dot(step, shift * step)
        if damped_curvature > 0 and slope < 0:
            largest_lr = float(lr.max() if isinstance(lr, Tensor) else lr)
            length = min(-slope / damped_curvature * largest_lr, rule.longest_block_step)
            step, slope, curvature = length * step, length * slope, length**2 * curvature
    return step, -slope - curvature / 2


def _damping_factor(ratio: float, rule: DampingSettings) -> float:
    """What λ is multiplied by after a step: Nielsen's factor, or less if the model is accurate."""
    if ratio < rule.accurate_ratio:
        return 1 - (2 * ratio - 1) ** 3
    least, most = rule.accurate_factors
    return min(max(abs(1 - ratio), least), most)


def _judged_by_gradient(objective: Objective, step: Tensor, rule: DampingSettings) -> Trial | None:
    """Take a step that the loss cannot resolve if the gradient falls and the loss does not rise."""
    least = min(1e3 * objective.eps, 1e-3) * objective.resolution  # the latter in half types
    if not -dot(objective.gradient, step) > least:
        return None  # the gradient is rounding error too
    for length in rule.polish_lengths:
        if not objective.moves(length * step):
            break
        trial = objective.trial(length * step)
        if trial.value <= objective.value:
            improves = norm(trial.gradient()) < rule.polish_gain * objective.gradient_norm
            return trial if improves else None
    return None
