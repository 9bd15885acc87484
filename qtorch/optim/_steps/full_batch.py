"""The adaptive step on a loss that stays the same from step to step."""

from qtorch.optim._closure.objective import Objective
from qtorch.optim._settings import NewtonSettings
from qtorch.optim._solvers.base import Solver
from qtorch.optim._state import NewtonState
from qtorch.optim._steps.damping import Outcome, damped_search, first_damping
from qtorch.optim._steps.geodesic import GeodesicPath
from qtorch.optim._steps.kinks import escape_kink
from qtorch.optim._steps.saddle import escape_saddle
from qtorch.optim._steps.scaling import evened_scaling, pinned_scaling
from qtorch.optim._steps.valley import ValleyPath


def full_batch_step(
    objective: Objective, solver: Solver, state: NewtonState, settings: NewtonSettings
) -> Outcome:
    damping = first_damping(solver, settings.damping) if state.damping is None else state.damping
    take_step = _gauss_newton_step if solver.curvature.semidefinite else _newton_step
    outcome = take_step(objective, solver, damping, state, settings)
    if (trial := escape_kink(objective, outcome.trial, settings.kink)) is not outcome.trial:
        outcome = Outcome(trial, outcome.damping, first_damping(solver, settings.damping))
    state.damping = outcome.next_damping
    return outcome


def _newton_step(
    objective: Objective,
    solver: Solver,
    damping: float,
    state: NewtonState,
    settings: NewtonSettings,
) -> Outcome:
    """A damped step, or where that barely helps, one that uses negative curvature."""
    scaling = pinned_scaling(objective, solver, solver.scaling(), settings.full_batch)
    extend = state.steps >= settings.full_batch.ordinary_steps
    path = ValleyPath(objective, scaling, settings.full_batch, extend=extend)
    outcome = damped_search(objective, solver, scaling, damping, settings, path)
    return escape_saddle(objective, solver, scaling, outcome, settings)


def _gauss_newton_step(
    objective: Objective,
    solver: Solver,
    damping: float,
    state: NewtonState,
    settings: NewtonSettings,
) -> Outcome:
    scaling = evened_scaling(objective, solver, state, settings)
    if not solver.reusable:
        return damped_search(objective, solver, scaling, damping, settings)
    path = GeodesicPath(objective, solver, scaling, state, settings.gauss_newton)
    outcome = damped_search(objective, solver, scaling, damping, settings, path)
    path.remember(outcome.trial)
    return outcome
