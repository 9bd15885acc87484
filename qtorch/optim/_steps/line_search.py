"""A line search for the strong Wolfe conditions.

It follows Nocedal and Wright (2006), algorithms 3.5 and 3.6.
"""

import math
from typing import NamedTuple

from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._settings import LineSearchSettings
from qtorch.optim._vector import dot

# A slope above this share of the first one's magnitude means that the minimum is still far off.
_STILL_STEEP = 0.9


class _Point(NamedTuple):
    length: float
    value: float
    slope: float


def strong_wolfe(
    objective: Objective, direction: Tensor, length: float, settings: LineSearchSettings
) -> Trial | None:
    """A step along a descent direction that meets the conditions, or else the best one found."""
    start = _Point(0.0, objective.value, dot(objective.gradient, direction))
    low, high, best = start, None, None
    for _ in range(settings.trials):
        trial = objective.trial(length * direction)
        slope = dot(trial.gradient(), direction) if math.isfinite(trial.value) else math.nan
        point = _Point(length, trial.value, slope)
        enough = point.value <= start.value + settings.decrease * length * start.slope
        unresolved = abs(point.value - start.value) <= objective.resolution
        if high is None and unresolved and slope < _STILL_STEEP * start.slope:
            length *= 100  # the loss cannot judge so short a step, and its slope says to go on
            continue
        if not enough or point.value > low.value or math.isnan(slope):
            high = point
        else:
            best = trial
            if abs(slope) <= -settings.curvature * start.slope:
                break
            if slope * (point.length - low.length) >= 0:
                high = low
            low = point
        length = _extrapolate(start, low) if high is None else _interpolate(low, high)
        if high is not None and not objective.moves((high.length - low.length) * direction):
            break
    return best if best is not None and objective.moves(best.step) else None


def _extrapolate(start: _Point, low: _Point) -> float:
    rise = low.slope - start.slope
    return low.length * (min(max(-start.slope / rise, 1.1), 10) if rise > 0 else 10)


def _interpolate(a: _Point, b: _Point) -> float:
    """The minimum of the cubic through both points, kept off the ends of the bracket."""
    width = b.length - a.length
    if not math.isfinite(b.value + b.slope) or width == 0:
        return a.length + width / 10
    d = a.slope + b.slope - 3 * (b.value - a.value) / width
    square = d * d - a.slope * b.slope
    root = math.copysign(math.sqrt(square), width) if square >= 0 else math.nan
    denominator = b.slope - a.slope + 2 * root
    share = 1 - (b.slope + root - d) / denominator if denominator else math.nan
    return a.length + width * (min(max(share, 0.01), 0.9) if math.isfinite(share) else 0.5)
