"""Leaving a kink that is no minimum, as of a hinge, an absolute error or a ReLU.

The gradient on either side leads straight across it, so no step along one lowers the loss. The
shortest mean of the gradients on all sides leads along it, and is zero only at a minimum.
"""

import math

import torch
from torch import Tensor

from qtorch._core.devices import as_float64
from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._settings import KinkSettings
from qtorch.optim._vector import dot, norm

# A loss may fall without end.
_MOST_DOUBLINGS = 20


def escape_kink(objective: Objective, trial: Trial | None, rule: KinkSettings) -> Trial | None:
    """A search's own ``trial``, or if that search has stalled at a kink, a better one."""
    least = 100 * objective.resolution
    gained = 0 if trial is None else objective.value - trial.value
    if gained > min(least, rule.stalled * abs(objective.value)) or not objective.gradient_norm:
        return trial
    size = norm(objective.origin)
    for share in rule.falls:
        fall = max(share * abs(objective.value), least)
        # At a smooth minimum, either the gradient or the loss itself is only rounding.
        if 10 * objective.eps * size < fall / objective.gradient_norm < (size or math.inf):
            found = _descend(objective, fall, rule)
            if found is not None and found.value < objective.value - max(gained, least / 10):
                return found
    return trial


def _descend(objective: Objective, fall: float, rule: KinkSettings) -> Trial | None:
    """Gather gradients where the present one predicts this fall, until their mean leads down."""
    root = objective.vector.setting("lr") ** 0.5
    gradients = (root * objective.gradient).unsqueeze(0)
    if not (steepness := norm(gradients[0])) > 0:
        return None
    for _ in range(rule.gradients):
        mean = _shortest_mean(gradients / steepness)
        if not (slope := norm(mean)) > rule.stationary:
            return None
        trial = objective.probe(-fall / steepness * root * mean / slope)
        if trial.value < objective.value - fall * slope / 10:
            return _extended(objective, trial)
        if trial.value == math.inf:
            return None
        beyond = root * trial.gradient()
        if not -math.inf < dot(beyond, mean) < steepness * slope**2 / 2:  # it must turn the mean
            return None
        gradients = torch.cat([gradients, beyond.unsqueeze(0)])
    return None


def _extended(objective: Objective, trial: Trial) -> Trial:
    for _ in range(_MOST_DOUBLINGS):
        if not (longer := objective.probe(2 * trial.step)).value < trial.value:
            break
        trial = longer
    return trial


def _shortest_mean(rows: Tensor) -> Tensor:
    """The point nearest zero in the rows' convex hull, or close to it."""
    wide = as_float64(rows)
    gram = (wide @ wide.T).cpu()
    gram += 1e-12 * gram.diagonal().diag()
    kept = torch.arange(len(rows))
    while True:
        weights = torch.linalg.solve(gram[kept][:, kept] + 1, gram.new_ones(len(kept)))
        if weights.min() >= 0:
            return (weights / weights.sum()).to(rows) @ rows[kept]
        kept = kept[torch.arange(len(kept)) != weights.argmin()]
