"""Adaptive damping: solve (H + λD) δ = −∇f, and let the loss say how far to trust the model.

D is a diagonal metric taken from the Hessian, so λ has no units and a parameter's scale does not
matter. λ follows the ratio of the actual to the predicted decrease, as in Levenberg–Marquardt.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from qtorch.optim._dense import Inverse
from qtorch.optim._objective import Objective, Trial, dot, norm
from qtorch.optim._valley import Valley

_LEAST_DAMPING, _MOST_DAMPING = 1e-16, 1e30
_GROWTH = 4.0
_ACCEPTED_RATIO, _GOOD_RATIO = 1e-3, 0.75
_ROUNDING_RETRIES = (1.0, 0.99, 1.01, 0.9, 1.1, 0.5)


class Solver(Protocol):
    #: Whether the system is the true Newton system, and whether a second solve is nearly free.
    exact: bool
    reusable: bool
    first_damping: float
    iterations: int

    def metric(self) -> Tensor: ...
    def product(self, v: Tensor) -> Tensor: ...
    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None: ...


class Outcome(NamedTuple):
    #: The accepted trial, if any.
    trial: Trial | None
    #: The damping of the last attempt, and that to start the next step from.
    damping: float
    next_damping: float


def damped_search(
    objective: Objective,
    solver: Solver,
    metric: Tensor,
    damping: float,
    *,
    refine: bool,
    extend: bool,
) -> Outcome:
    """Raise the damping from its starting value until a step lowers the objective.

    Args:
        objective: the function to lower.
        solver: solves the damped systems.
        metric: D.
        damping: λ to try first.
        refine: correct each step for the bend of a valley.
        extend: also follow the valley beyond a good step.
    """
    lr, start = objective.vector.setting("lr"), damping
    refine = refine and solver.reusable and isinstance(lr, float) and lr == 1
    was_indefinite, may_relax = False, True
    while damping < _MOST_DAMPING and objective.gradient_norm > 0:
        inverse = solver.invert(damping * metric, definite=True)
        if inverse is None or was_indefinite:
            # Barely definite would mean a huge step along the negative curvature: leave a margin.
            was_indefinite, may_relax = inverse is None, False
            damping *= _GROWTH if was_indefinite else 2
            continue
        step, predicted = _scaled(
            objective, solver, inverse(-objective.gradient), lr, damping * metric
        )
        if 0 <= predicted <= objective.resolution or not objective.moves(step):
            # Too small for the loss to judge. Unless only the damping makes it so, this is the end.
            if may_relax and damping > objective.eps:
                damping = max(damping * 1e-3, _LEAST_DAMPING)
                continue
            return Outcome(_polish(objective, step), damping, min(start, damping))
        if predicted > 0:
            trial = objective.trial(step)
            valley = Valley(objective, inverse, metric, step) if refine else None
            if valley is not None and objective.value - trial.value < _GOOD_RATIO * predicted:
                trial = valley.corrected(trial)
            ratio = (objective.value - trial.value) / predicted
            if ratio > _ACCEPTED_RATIO:
                if valley is not None and extend and ratio > _GOOD_RATIO:
                    trial = valley.extended(trial)
                return Outcome(trial, damping, max(damping * _change(ratio), _LEAST_DAMPING))
        damping, may_relax = damping * _GROWTH, False
    return Outcome(None, damping, start)


def _scaled(
    objective: Objective, solver: Solver, newton: Tensor, lr: Tensor | float, shift: Tensor
) -> tuple[Tensor, float]:
    """The step to try, and the decrease that the true quadratic model predicts for it."""
    step = lr * newton
    slope, curvature = dot(objective.gradient, step), dot(step, solver.product(step))
    length = 1.0
    if not solver.exact:
        # A block can underrate the curvature fourfold, so its full step can diverge.
        bend = curvature + dot(step, shift * step)
        if bend > 0 and slope < 0:
            length = min(-slope / bend * float(lr.max() if isinstance(lr, Tensor) else lr), 4.0)
    return length * step, -length * slope - length**2 * curvature / 2


def _change(ratio: float) -> float:
    """Nielsen's factor. Near a minimum it follows the model's error, to converge quadratically."""
    if ratio < 0.95:
        return 1 - (2 * ratio - 1) ** 3
    return min(max(abs(1 - ratio), 1e-3), 0.1)


def _polish(objective: Objective, step: Tensor) -> Trial | None:
    """Judge by the gradient a step that the loss cannot resolve, but still never let that rise."""
    if not -dot(objective.gradient, step) > 1e3 * objective.eps * objective.resolution:
        return None
    for length in _ROUNDING_RETRIES:  # each rounds differently
        if not objective.moves(length * step):
            break
        trial = objective.trial(length * step)
        if trial.value <= objective.value:
            return trial if norm(trial.gradient()) < 0.9 * objective.gradient_norm else None
    return None
