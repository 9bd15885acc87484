"""Nonlinear conjugate gradients."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch.optim._base import ClosureOptimizer, Modules
from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._settings import ConjugateGradientsSettings
from qtorch.optim._state import ConjugateGradientsState
from qtorch.optim._steps.kinks import escape_kink
from qtorch.optim._steps.line_search import strong_wolfe
from qtorch.optim._steps.units import stretched
from qtorch.optim._vector import dot, norm


class QuaternionCG(ClosureOptimizer[ConjugateGradientsState]):
    """Nonlinear conjugate gradients (CG), for a loss that stays the same from step to step.

    One ``step(closure)`` is one line search, for the strong Wolfe conditions, along the
    Polak–Ribière direction::

        p = −g + β p′        β = max(0, g · (g − g′) / ‖g′‖²)

    Here g is the gradient of the loss, and g′ and p′ are the last step's gradient and direction.
    For a quaternion q, −g is the direction of steepest descent, ``−4∇_q* f``, of the generalized
    Hamilton-real (GHR) calculus. If the search along p fails, it is repeated along −g.

    Entries whose gradients have always been far smaller than the rest, as for data in other units,
    are given longer steps once a trial shows that this pays.

    The method needs first derivatives only, keeps up to four vectors of the parameters' size (more
    while it leaves a kink), and never takes a step that raises the loss. It takes the same closure
    as :class:`QuaternionNewton`: side effects count once a step, and a step that raises an
    exception changes nothing.
    On a GPU, TF32 is off for the length of a step.

    Args:
        params: quaternion or real parameters, or groups of them.
        lr: scales a group's share of the search direction. The line search sets the length, so
            only the ratios between groups matter.
        weight_decay: adds ½ ``weight_decay`` times the parameters' squared norm to the loss.
        unit: keep each quaternion at modulus 1, by steps q ← q exp(v) with v a pure quaternion.
            A group may set it too.
        modules: modules that the closure uses without calling them, as for
            :class:`QuaternionNewton`.

    Example:
        Solve a ⊗ q = b for a = 2i and b = 2k, whose solution is j:

        >>> a, b = torch.tensor([0.0, 2.0, 0.0, 0.0]), torch.tensor([0.0, 0.0, 0.0, 2.0])
        >>> q = torch.ones(4, requires_grad=True)
        >>> optimizer = qtorch.optim.QuaternionCG([q])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (qtorch.mul(a, q) - b).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> losses = [optimizer.step(closure) for _ in range(3)]
        >>> q.detach().round(decimals=3) + 0
        tensor([0., 0., 1., 0.])
    """

    _state_type = ConjugateGradientsState
    _settings = ConjugateGradientsSettings()
    _second_order = False
    _shared_options = ()

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        weight_decay: float = 0.0,
        unit: bool = False,
        modules: Modules = None,
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "unit": unit}, modules)

    def _search(self, objective: Objective, state: ConjugateGradientsState) -> Tensor | None:
        sizes, rule = objective.gradient.abs(), self._settings
        state.peaks = sizes if state.peaks is None else sizes.maximum(state.peaks.to(sizes))
        state.steps += 1
        had_stalled = state.direction is None and state.steps > 1
        is_due = state.steps >= rule.first_check and state.steps.bit_count() == 1
        if is_due and (decrease := abs(state.decrease or 0)) < rule.slow * abs(objective.value):
            _restretch(objective, state, decrease, rule)
        trial = self._line_step(objective, state)
        if trial is None and not had_stalled and _restretch(objective, state, 0, rule):
            trial = self._line_step(objective, state)
        if (along := escape_kink(objective, trial, rule.kink)) is not trial:
            trial, state.direction, state.decrease = along, None, None
        if trial is None or objective.value - trial.value <= objective.resolution:
            objective.check_stop()
        return None if trial is None else trial.step

    def _line_step(self, objective: Objective, state: ConjugateGradientsState) -> Trial | None:
        gradient = objective.gradient
        steepest = -objective.vector.setting("lr") * gradient
        if state.stretch is not None:  # twice, as its square may overflow
            steepest = steepest * state.stretch.to(gradient) * state.stretch.to(gradient)
        squared_norm = -dot(gradient, steepest)
        directions = [steepest]
        if state.direction is not None and state.gradient is not None:
            beta = (squared_norm + dot(state.gradient, steepest)) / state.squared_norm
            if beta > 0:
                directions.insert(0, steepest + beta * state.direction.to(steepest))
        for direction in directions:  # a failed search restarts from steepest descent
            slope = dot(gradient, direction)
            if not slope < 0:
                continue
            if state.decrease is None or state.direction is None:
                length = _first_length(objective, direction, slope)
            else:  # expect the same first-order decrease as last time
                length = state.decrease / slope
            if (
                trial := strong_wolfe(objective, direction, length, self._settings.line_search)
            ) is not None:
                state.direction, state.gradient = direction, gradient
                state.squared_norm, state.decrease = squared_norm, dot(gradient, trial.step)
                return trial
        state.direction = state.decrease = None
        return None


def _restretch(
    objective: Objective,
    state: ConjugateGradientsState,
    decrease: float,
    rule: ConjugateGradientsSettings,
) -> bool:
    """Whether some entries were given longer steps, after which the search must start afresh."""
    assert state.peaks is not None
    stretch = stretched(objective, state.peaks, state.stretch, decrease, rule)
    if stretch is not None:
        state.stretch, state.direction = stretch, None
    return stretch is not None


def _first_length(objective: Objective, direction: Tensor, slope: float) -> float:
    """The length that moves the parameters by a tenth or, if shorter, the loss by its own size."""
    lengths = 0.1 * norm(objective.origin) / norm(direction), abs(objective.value / slope)
    return min(filter(None, lengths), default=1 / norm(direction))
