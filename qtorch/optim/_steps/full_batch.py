"""The adaptive step on a loss that stays the same from step to step."""

from qtorch.optim._closure.objective import Objective
from qtorch.optim._settings import NewtonSettings
from qtorch.optim._solvers.base import Solver
from qtorch.optim._state import NewtonState
from qtorch.optim._steps.damping import Outcome, damped_search, first_damping
from qtorch.optim._steps.saddle import escape_saddle
from qtorch.optim._steps.scaling import pinned_scaling


def full_batch_step(
    objective: Objective, solver: Solver, state: NewtonState, settings: NewtonSettings
) -> Outcome:
    """A damped step, or where that barely helps, one that uses negative curvature."""
    scaling = pinned_scaling(objective, solver, settings.full_batch)
    damping = first_damping(solver, settings.damping) if state.damping is None else state.damping
    allow_long_steps = state.steps >= settings.full_batch.ordinary_steps
    outcome = damped_search(
        objective, solver, scaling, damping, settings, correct=True, extend=allow_long_steps
    )
    outcome = escape_saddle(
        objective, solver, scaling, outcome, settings, when_slow=allow_long_steps
    )
    state.damping = outcome.next_damping
    state.first_step = outcome.trial.step if outcome.trial and state.steps == 0 else None
    return outcome
