"""Following a narrow, bent valley, which a straight step soon climbs out of."""

import math
from functools import cached_property

from torch import Tensor

from qtorch.optim._dense import Inverse
from qtorch.optim._objective import Objective, Trial, dot

_CORRECTIONS, _DOUBLINGS = 3, 4
#: A correction longer than this share of the step is no longer a correction.
_LONGEST = 0.75


class Valley:
    """Predictor and corrector along one Newton step, reusing its factorisation."""

    def __init__(
        self, objective: Objective, inverse: Inverse, metric: Tensor, step: Tensor
    ) -> None:
        self._objective, self._inverse, self._metric, self._step = objective, inverse, metric, step

    def corrected(self, trial: Trial) -> Trial:
        """Descend to the floor by Newton steps across the step's direction, never along it."""
        for _ in range(_CORRECTIONS):
            if not math.isfinite(trial.value):
                break
            normal, solved_normal = self._normals
            correction = self._inverse(-trial.gradient())
            correction -= solved_normal * (dot(normal, correction) / dot(normal, solved_normal))
            longest = _LONGEST**2 * self._squared_length(trial.step)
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
        for _ in range(_DOUBLINGS):
            guess = 2 * straight + 4 * (trial.step - straight)
            candidate = self.corrected(self._objective.trial(guess))
            if not candidate.value < trial.value:
                break
            trial, straight = candidate, 2 * straight
        return trial

    @cached_property
    def _normals(self) -> tuple[Tensor, Tensor]:
        normal = self._metric * self._step
        normal = normal / normal.abs().max()
        return normal, self._inverse(normal)

    def _squared_length(self, v: Tensor) -> float:
        return dot(v, self._metric * v)
