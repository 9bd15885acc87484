"""Gauss-Newton steps that follow the bend of the residuals, and learn what JᵀJ leaves out.

JᵀJ takes the residuals for linear. Where their bend can be undone by another change of the
parameters, a step is corrected for it: the geodesic acceleration of Transtrum and Sethna (2012),
iterated. Where it cannot, as while large residuals remain, secant updates supply the missing
curvature, much as in NL2SOL (Dennis, Gay and Welsch 1981).
"""

import math

import torch
from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._curvature.gauss_newton import GaussNewton
from qtorch.optim._settings import GaussNewtonSettings
from qtorch.optim._solvers.base import Inverse, Solver
from qtorch.optim._state import NewtonState
from qtorch.optim._steps.path import Path
from qtorch.optim._vector import dot


class GeodesicPath(Path):
    """For one step. It completes the state's last secant, and :meth:`remember` begins the next."""

    def __init__(
        self,
        objective: Objective,
        solver: Solver,
        scaling: Tensor,
        state: NewtonState,
        settings: GaussNewtonSettings,
    ) -> None:
        assert isinstance(solver.curvature, GaussNewton)
        self._objective, self._solver, self._curvature = objective, solver, solver.curvature
        self._scaling, self._state, self._settings = scaling, state, settings
        self._is_slow = self._complete_secant()

    def direction(self, inverse: Inverse, damping: float) -> Tensor | None:
        """The step of L-BFGS from the damped JᵀJ, if progress is slow and the damping large."""
        steps, misses = self._state.secant_steps, self._state.secant_misses
        if steps is None or misses is None:
            return None
        if not (self._is_slow and damping > self._settings.secant_damping):
            return None
        pairs = []
        for s, miss in zip(steps.double(), misses, strict=False):
            y = self._solver.product(s) + damping * self._scaling * s + miss
            if (bend := dot(s, y)) > 0:
                pairs.append((s, y, bend))
        rest, weights = -self._objective.gradient.double(), []
        for s, y, bend in reversed(pairs):
            weights.append(dot(s, rest) / bend)
            rest = rest - weights[-1] * y
        step = inverse(rest)
        for (s, y, bend), weight in zip(pairs, reversed(weights), strict=True):
            step = step + (weight - dot(y, step) / bend) * s
        return step

    def improved(self, trial: Trial, inverse: Inverse, predicted: float) -> tuple[Trial, float]:
        """Correct the step until the residuals end where the linear model put them."""
        rule, straight, start = self._settings, trial.step, self._objective.value
        longest = rule.longest_correction**2 * dot(straight, self._scaling * straight)
        for _ in range(rule.corrections):
            if start - trial.value > rule.good_ratio * predicted:
                break
            if (change := self._gradient_change(trial)) is None:
                break
            correction = inverse(self._solver.product(trial.step) - change)
            if not dot(correction, self._scaling * correction) <= longest:
                break
            candidate = self._objective.trial(straight + correction)
            if not candidate.value < trial.value:
                break
            trial = candidate
        ratio = (start - trial.value) / predicted
        return self._extended(trial) if ratio > rule.extended_ratio else trial, ratio

    def _extended(self, trial: Trial) -> Trial:
        """Double the step while the loss falls, as it does far down a cross-entropy's tail."""
        for _ in range(self._settings.doublings):
            candidate = self._objective.trial(2 * trial.step)
            if not candidate.value < trial.value:
                break
            trial = candidate
        return trial

    def remember(self, trial: Trial | None) -> None:
        """Keep the accepted step, and the gradient that a constant J would give at its end."""
        state, gradient = self._state, self._objective.gradient
        if trial is None or not self._settings.secants:
            return
        if (change := self._gradient_change(trial)) is not None:
            state.pending_step = trial.step.to(gradient)
            state.expected_gradient = gradient + change.to(gradient)
            state.earlier_value = self._objective.value

    def _gradient_change(self, trial: Trial) -> Tensor | None:
        if not math.isfinite(trial.value):
            return None
        return self._curvature.gradient_change(trial)

    def _complete_secant(self) -> bool:
        """Add the last step's secant. Returns whether that step lowered the loss only a little."""
        state, objective = self._state, self._objective
        step, expected, earlier = state.pending_step, state.expected_gradient, state.earlier_value
        state.pending_step = state.expected_gradient = None
        continues = state.value is not None and objective.continues_from(state.value)
        if step is None or expected is None or not earlier or not continues:
            state.secant_steps = state.secant_misses = None
            return False
        left = min(max(objective.value / earlier, 0), 1)
        steps, misses = step[None], (objective.gradient - expected)[None]
        if state.secant_steps is not None and state.secant_misses is not None:
            # What JᵀJ leaves out shrinks with the residuals.
            steps = torch.cat([state.secant_steps, steps])
            misses = torch.cat([left**0.5 * state.secant_misses, misses])
        kept = slice(-self._settings.secants, None)
        state.secant_steps, state.secant_misses = steps[kept].clone(), misses[kept].clone()
        return left > self._settings.slow_share
