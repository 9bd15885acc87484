"""Following a narrow, bent valley, which a straight step soon climbs out of."""

import math
from functools import cached_property

from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._settings import FullBatchSettings
from qtorch.optim._solvers.base import Inverse
from qtorch.optim._steps.path import Path
from qtorch.optim._vector import dot


class ValleyPath(Path):
    """Corrects a poor step for the valley's bend. With ``extend``, it lengthens a good one."""

    def __init__(
        self, objective: Objective, scaling: Tensor, rule: FullBatchSettings, *, extend: bool
    ) -> None:
        self._objective, self._scaling = objective, scaling
        self._rule, self._extend = rule, extend

    def improved(self, trial: Trial, inverse: Inverse, predicted: float) -> tuple[Trial, float]:
        start, good_ratio = self._objective.value, self._rule.good_ratio
        valley = _Valley(self._objective, inverse, self._scaling, trial.step, self._rule)
        if start - trial.value < good_ratio * predicted:
            trial = valley.corrected(trial)
        ratio = (start - trial.value) / predicted
        return valley.extended(trial) if self._extend and ratio > good_ratio else trial, ratio


class _Valley:
    """Predictor and corrector along one Newton step, reusing its factorisation."""

    def __init__(
        self,
        objective: Objective,
        inverse: Inverse,
        scaling: Tensor,
        step: Tensor,
        settings: FullBatchSettings,
    ) -> None:
        self._objective, self._inverse, self._settings = objective, inverse, settings
        self._scaling, self._step = scaling, step

    def corrected(self, trial: Trial) -> Trial:
        """Descend to the floor by Newton steps across the step's direction, never along it."""
        for _ in range(self._settings.corrections):
            if not math.isfinite(trial.value):
                break
            normal, solved_normal = self._normals
            correction = self._inverse(-trial.gradient())
            correction -= solved_normal * (dot(normal, correction) / dot(normal, solved_normal))
            longest = self._settings.longest_correction**2 * self._squared_length(trial.step)
            if not self._squared_length(correction) < longest:
                break
            candidate = self._objective.trial(trial.step + correction)
            if not candidate.value < trial.value:
                break
            trial = candidate
        return trial

    def extended(self, trial: Trial) -> Trial:
        """Double the step, on the parabola that the corrections trace, while the loss falls."""
        straight = self._step
        for _ in range(self._settings.doublings):
            guess = 2 * straight + 4 * (trial.step - straight)
            candidate = self.corrected(self._objective.trial(guess))
            if not candidate.value < trial.value:
                break
            trial, straight = candidate, 2 * straight
        return trial

    @cached_property
    def _normals(self) -> tuple[Tensor, Tensor]:
        normal = self._scaling * self._step
        normal = normal / normal.abs().max()
        return normal, self._inverse(normal)

    def _squared_length(self, v: Tensor) -> float:
        return dot(v, self._scaling * v)
