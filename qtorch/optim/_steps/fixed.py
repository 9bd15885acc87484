"""The textbook Newton step, with a fixed damping and no check of the loss."""

import warnings

import torch
from torch import Tensor

from qtorch.optim._closure.objective import Objective
from qtorch.optim._solvers.base import Solver
from qtorch.optim._vector import norm


def fixed_damping_step(objective: Objective, solver: Solver, damping: float) -> Tensor | None:
    """The solution of (H + λI) δ = −∇f, times the learning rate, unless it rounds to nothing."""
    scaling = solver.scaling()
    if damping and _is_swamped(objective, scaling, damping):
        warnings.warn(
            f"damping={damping:g} dwarfs some parameters' curvature, so they hardly move. A number "
            "has the Hessian's units: use damping='adaptive', which has none",
            stacklevel=2,
        )
    inverse = solver.invert(torch.full_like(scaling, damping), definite=False)
    newton = None if inverse is None else inverse(-objective.gradient)
    if newton is None or not objective.destination(newton).isfinite().all():
        raise FloatingPointError("the Newton step is NaN or infinite: use damping='adaptive'")
    step = objective.vector.setting("lr") * newton
    return step if objective.moves(step) else None


def _is_swamped(objective: Objective, scaling: Tensor, damping: float) -> bool:
    """Whether some parameters matter, and λ lets them do next to nothing."""
    swamped = (scaling > 0) & (1e4 * scaling < damping)
    if not swamped.any():
        return False
    gradient, size = objective.gradient * swamped, abs(objective.value)
    # An idle entry's curvature is tiny too, but doubling it does not change the loss.
    matter = 1e4 * scaling.max() < damping or norm(gradient * objective.origin) > 1e-3 * size
    return bool(matter) and norm(gradient) ** 2 / damping < 1e-4 * size
