"""The function that a step minimises, with its gradient, as seen through a closure."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch.optim._closure.runner import Closure
from qtorch.optim._vector import ParameterVector, norm


class Trial(NamedTuple):
    """A candidate step and the objective there, which is inf if it is not finite."""

    step: Tensor
    value: float
    #: The gradient there. It can be asked for until the next trial.
    gradient: Callable[[], Tensor]


class Objective:
    """The closure's loss plus weight decay, averaged over DDP's ranks.

    Args:
        closure: one that has had its first run.
        loss: that run's loss, with its graph.
        vector: the parameters that move.
        second_order: keep the gradient differentiable.
    """

    def __init__(
        self, closure: Closure, loss: Tensor, vector: ParameterVector, *, second_order: bool
    ) -> None:
        self.vector, self.loss, self._closure = vector, loss, closure
        self.ranks, self.activations = closure.ranks(), closure.activations
        self._decay = vector.setting("weight_decay")
        self._decays = isinstance(self._decay, Tensor) or self._decay != 0
        self.origin = vector.read()
        self.trials = 0
        #: The relative rounding error of the loss.
        self.eps = max(torch.finfo(t.dtype).eps for t in (loss, *vector.parameters))

        with torch.enable_grad():
            #: This rank's gradient of the loss alone, for each parameter.
            self.local_gradients = torch.autograd.grad(
                loss, vector.parameters, create_graph=second_order, allow_unused=True
            )
        self.value = self._value(loss, self.origin)
        self.gradient = self.total(vector.flatten(self.local_gradients).detach(), self.origin)
        self.gradient_norm = norm(self.gradient)
        if not (math.isfinite(self.value) and math.isfinite(self.gradient_norm)):
            part = "gradient" if math.isfinite(self.value) else "loss"
            raise FloatingPointError(f"the {part} is NaN or infinite at the present parameters")

    @property
    def resolution(self) -> float:
        """Changes in the value below this may be rounding."""
        return 4 * self.eps * abs(self.value)

    def trial(self, step: Tensor) -> Trial:
        """Evaluate the objective a step away."""
        self.trials += 1
        point = self.destination(step)
        if not point.isfinite().all():
            return Trial(step, math.inf, lambda: step * math.nan)
        self.vector.write(point)
        try:
            loss = self._closure.rerun()
        except (ValueError, torch.linalg.LinAlgError):  # the step left the model's domain
            if self.ranks.distributed:  # the other ranks may not have raised
                raise
            loss = None
        finally:
            self.vector.write(self.origin)
        if loss is None:
            return Trial(step, math.inf, lambda: step * math.nan)

        def gradient() -> Tensor:
            self.vector.write(point)
            parts = torch.autograd.grad(
                loss, self.vector.parameters, retain_graph=True, allow_unused=True
            )
            self.vector.write(self.origin)
            return self.total(self.vector.flatten(parts), point)

        return Trial(step, self._value(loss, point), gradient)

    def destination(self, step: Tensor) -> Tensor:
        """Where a step ends, once rounded to the parameters' dtypes."""
        point = (self.origin + step).to(self.origin.dtype)
        if all(p.dtype == point.dtype for p in self.vector.parameters):
            return point
        return self.vector.flatten(self.vector.split(point))

    def moves(self, step: Tensor) -> bool:
        return not torch.equal(self.destination(step), self.origin)

    def total(self, local: Tensor, along: Tensor) -> Tensor:
        """A derivative of this rank's loss, averaged over ranks, plus weight decay × ``along``."""
        derivative = self.ranks.mean(local)
        return derivative + self._decay * along if self._decays else derivative

    def _value(self, loss: Tensor, point: Tensor) -> float:
        value = float(self.ranks.mean(loss.detach().to(point.device, torch.float64, copy=True)))
        if self._decays:
            value += float((self._decay * point.double().square()).sum()) / 2
        return value if math.isfinite(value) else math.inf
