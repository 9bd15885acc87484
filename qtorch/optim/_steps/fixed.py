"""The textbook Newton step, with a fixed damping and no check of the loss."""

import torch
from torch import Tensor

from qtorch.optim._closure.objective import Objective
from qtorch.optim._solvers.base import Solver


def fixed_damping_step(objective: Objective, solver: Solver, damping: float) -> Tensor | None:
    """The solution of (H + λI) δ = −∇f, times the learning rate, unless it rounds to nothing."""
    inverse = solver.invert(torch.full_like(solver.scaling(), damping), definite=False)
    newton = None if inverse is None else inverse(-objective.gradient)
    if newton is None or not objective.destination(newton).isfinite().all():
        raise FloatingPointError("the Newton step is NaN or infinite: use damping='adaptive'")
    step = objective.vector.setting("lr") * newton
    return step if objective.moves(step) else None
