"""Adaptive steps on mini-batches.

A step that is judged on the batch that made it learns that batch's noise. So once the loss shows
that batches change, the gradient is averaged, and each new batch judges the steps before it.
"""

import math
from typing import Any

import torch
from torch import Tensor

from qtorch.optim._damping import Outcome, Solver, damped_search
from qtorch.optim._metric import positive_metric
from qtorch.optim._objective import Objective, Trial, dot

_FIRST_DAMPING = 2.0
_MOMENTUM = 0.8
# The trail of past steps fades by this factor: judging only the last few would favour steps too
# short to make progress along flat directions. New batches must slope down along it by this share
# of a step's slope on its own batch. That is mostly noise, which would otherwise build up.
_TRAIL, _REQUIRED_SLOPE = 0.98, 0.5
# The damping's logarithm moves at this rate at first, and at half of it after _SETTLING batches.
# Under pure noise the damping then grows like a power of time, as averaging needs.
_RATE, _SETTLING = 0.1, 30
# A bend in the path looks like an overshoot, so the damping may rise only slowly.
_FASTEST_FALL, _FASTEST_RISE = 3.0, 1.0
_METRIC_MEMORY = 100
_PARAMETER_SHARE, _MODEL_SHARE = 0.25, 0.02
_RETREATS = (1.0, 0.9, 0.75, 0.5)
_MOST_EVIDENCE = 10


def batches_change(objective: Objective, state: dict[str, Any]) -> bool:
    """Whether steps keep starting from another loss than the last one left, beyond rounding.

    In a long run two batches' losses will agree by chance, and one full step on a single batch
    can undo the whole run. So each agreement cancels only one earlier change.
    """
    if "value" not in state:
        return False
    tolerance = min(64 * objective.eps, 0.01) * max(abs(objective.value), abs(state["value"]))
    vote = 1 if abs(objective.value - state["value"]) > tolerance else -1
    state["changes"] = min(max(state.get("changes", 0) + vote, 0), _MOST_EVIDENCE)
    return bool(state["changes"] > 0)


def batch_step(objective: Objective, solver: Solver, state: dict[str, Any]) -> Outcome:
    """A step from the averaged gradient, or if that would raise this batch's loss, from its own."""
    first_step = state.pop("first_step", None)
    if first_step is not None and (trial := _retreat(objective, first_step)) is not None:
        return Outcome(trial, state["damping"], state["damping"])
    state["batches"] = state.get("batches", 0) + 1
    damping, gradient = _damping(objective, state), objective.gradient
    state["metric"] = _steady_metric(objective, solver.metric(), state)
    metric = positive_metric(state["metric"], gradient)
    momentum = state.get("momentum", torch.zeros_like(gradient))
    momentum = state["momentum"] = momentum.lerp(gradient, 1 - _MOMENTUM)

    outcome, inverse = None, solver.invert(damping * metric, definite=True)
    step = None if inverse is None else objective.vector.setting("lr") * inverse(-momentum)
    if step is not None and dot(step, gradient) < 0:
        trial = objective.trial(step)
        outcome = Outcome(trial, damping, damping) if trial.value < objective.value else None
    if outcome is None:
        outcome = damped_search(objective, solver, metric, 4 * damping, refine=False, extend=False)
    if outcome.trial is not None:
        step = outcome.trial.step.to(gradient)
        slope = dot(gradient, step)
        state["trail"] = step + _TRAIL * state.get("trail", 0)
        state["slope"] = _TRAIL * state.get("slope", slope) + (1 - _TRAIL) * slope
    return outcome


def _retreat(objective: Objective, step: Tensor) -> Trial | None:
    """Take back the very first step, which was made for one batch alone, if the second objects."""
    best = min((objective.trial(-share * step) for share in _RETREATS), key=lambda t: t.value)
    return best if best.value < objective.value else None


def _damping(objective: Objective, state: dict[str, Any]) -> float:
    """Lower it while new batches slope down along the trail, and raise it when they slope up."""
    damping: float = state.get("batch_damping", _FIRST_DAMPING)
    if "trail" in state and state["slope"] < 0:
        signal = dot(objective.gradient, state["trail"]) / state["slope"] - _REQUIRED_SLOPE
        rate = _RATE / (1 + state["batches"] / _SETTLING)
        damping *= math.exp(-rate * max(min(signal, _FASTEST_FALL), -_FASTEST_RISE))
    state["batch_damping"] = damping
    return damping


def _steady_metric(objective: Objective, metric: Tensor, state: dict[str, Any]) -> Tensor:
    """The metric averaged over batches, and raised towards its parameter's and the model's mean.

    One batch says little about an entry that it barely touches.
    """
    weight = 1 / min(state["batches"], _METRIC_MEMORY)
    mean = state["mean_metric"] = state.get("mean_metric", metric).to(metric).lerp(metric, weight)
    parts = [part + _PARAMETER_SHARE * part.mean() for part in mean.split(objective.vector.sizes)]
    return torch.cat(parts).add_(_MODEL_SHARE * mean.mean())
