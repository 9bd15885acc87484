"""The function that a step minimises, with its gradient, as seen through a closure."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch.optim._closure.loaded import loaded_classes
from qtorch.optim._closure.ranks import Ranks
from qtorch.optim._closure.runner import Closure
from qtorch.optim._closure.terms import Term, Terms
from qtorch.optim._vector import ParameterVector, dot, norm

_NO_ROOT = ", as a square root's is at zero. Minimise a root mean square without its root"
_NO_FINITE_LOSS = (
    "the closure gave no finite loss at any step that counts. Keep inside the loss's domain, as by "
    "writing a positive number as exp(x)"
)
_CONSTANT = (
    "the loss does not change with the parameters. Run the forward pass inside the closure, with "
    "no rounding on the way"
)
_WRONG_GRADIENT = (
    "the loss does not fall where its gradient says that it must. Remove the detach(), the hook or "
    "the Function that alters the gradient, compute any detached target outside the closure, or "
    "use a first-order optimizer"
)
_PROJECTED = (
    "the closure changes the parameters itself, so it may be one only under that constraint"
)
_ROUGH = (
    "the loss is not smooth here. Either its precision is used up, or it has jumps, or the closure "
    "draws a new batch at each call"
)


class Trial(NamedTuple):
    """A candidate step and the objective there, which is inf if it is not finite."""

    step: Tensor
    value: float
    #: The gradient there. It can be asked for until the next trial or product with the curvature.
    gradient: Callable[[], Tensor]
    #: The loss's convex terms there, if the closure records them.
    terms: Sequence[Term] = ()


@dataclass
class _SearchRecord:
    """What a search's trials say about why it found no step."""

    #: What the latest trial raised.
    error: Exception | None = None
    #: The latest step that was long enough to judge, if it left the loss's domain.
    blocked: Tensor | None = None
    #: The latest step for which the gradient predicted a clear decrease that did not come.
    refuted: Tensor | None = None


class Objective:
    """The closure's loss plus weight decay, averaged over DDP's ranks.

    Args:
        closure: one that has had its first run.
        loss: that run's loss, with its graph.
        vector: the parameters that move.
        differentiable: keep the gradient differentiable.
    """

    def __init__(
        self, closure: Closure, loss: Tensor, vector: ParameterVector, *, differentiable: bool
    ) -> None:
        self.vector, self.loss, self._closure = vector, loss, closure
        self.ranks, self.activations = Ranks(closure.modules), closure.operands.activations
        self._decay = vector.setting("weight_decay", on_sphere=0)
        self.terms: Sequence[Term] = closure.terms or []
        self._decays = isinstance(self._decay, Tensor) or self._decay != 0
        self.origin = vector.read()
        self.trials = 0
        self._record = _SearchRecord()
        #: The relative rounding error of the loss.
        self.eps = max(torch.finfo(t.dtype).eps for t in (loss, *vector.parameters))
        #: The same for the least precise dtype in the loss's graph, as under autocast.
        self.coarsest_eps = max([self.eps, *(torch.finfo(d).eps for d in closure.operands.dtypes)])

        #: This rank's gradient of the loss alone, for each parameter.
        self.local_gradients: Sequence[Tensor | None] = [p.grad for p in vector.parameters]
        if differentiable or self.ranks.distributed:
            self.local_gradients = torch.autograd.grad(
                loss, vector.parameters, None, True, differentiable, allow_unused=True
            )
        self.value = self._value(loss, self.origin)
        self.gradient = self.total(vector.flatten(self.local_gradients).detach(), self.origin)
        self.gradient_norm = norm(self.gradient)
        if not (math.isfinite(self.value) and math.isfinite(self.gradient_norm)):
            part, remedy = ("gradient", _NO_ROOT) if math.isfinite(self.value) else ("loss", "")
            raise FloatingPointError(
                f"the {part} is NaN or infinite at the present parameters{remedy}"
            )

    @property
    def resolution(self) -> float:
        """Changes in the value below this may be rounding."""
        return 4 * self.eps * abs(self.value)

    def continues_from(self, value: float) -> bool:
        """Whether this is the objective that a step left at ``value``, as far as rounding tells."""
        tolerance = min(64 * self.eps, 0.01) * max(abs(self.value), abs(value))
        return abs(self.value - value) <= tolerance

    def trial(self, step: Tensor) -> Trial:
        """Evaluate the objective a step away."""
        self.trials += 1
        point, self._record.error = self.destination(step), None
        if not (math.isfinite(point.sum()) or point.isfinite().all()):  # the sum is quicker
            return Trial(step, math.inf, lambda: step * math.nan)
        self.vector.write(point)
        terms = None if self._closure.terms is None else Terms()
        try:
            loss = self._closure.rerun(terms)
        except Exception as error:
            # Under DDP, the other ranks may not have raised.
            if self.ranks.distributed or not _may_be_out_of_domain(error):
                raise
            loss, self._record.error = None, error
        finally:
            self.vector.write(self.origin)
        value = math.inf if loss is None else self._value(loss, point)
        self._record_trial(step, value)
        if loss is None:
            return Trial(step, math.inf, lambda: step * math.nan)

        def gradient() -> Tensor:
            self.vector.write(point)
            parts = torch.autograd.grad(
                loss, self.vector.parameters, retain_graph=True, allow_unused=True
            )
            local = self.vector.flatten(parts)
            self.vector.write(self.origin)
            return self.total(local, point)

        return Trial(step, value, gradient, terms or ())

    def probe(self, offset: Tensor) -> Trial:
        """A trial of a point that is no candidate, so that a failure there means nothing."""
        record, self._record = self._record, _SearchRecord()
        trial, self._record = self.trial(offset), record
        return trial

    def check_stop(self, *, on_batches: bool = False) -> None:
        """The search found no step. Raise if that is a fault, and warn if it may be one.

        ``on_batches``, the run goes on with the next one, so only a fault of every batch raises.
        """
        record = self._record
        if record.error is not None:
            record.error.add_note(
                "The closure raised this even for the shortest step that the optimizer tried. It "
                "is called several times a step, and must work each time."
            )
            raise record.error
        if record.blocked is not None and self._is_jammed(record.blocked):
            cause, is_fault = _NO_FINITE_LOSS, not on_batches
        elif (step := record.refuted) is None or not self._slopes_down_throughout(step):
            return
        elif self._sets_parameters(step):
            cause, is_fault = _PROJECTED, False
        elif self._is_constant(step):
            cause, is_fault = _CONSTANT, True
        elif self._is_smooth(step):
            cause, is_fault = _WRONG_GRADIENT, not on_batches
        else:
            cause, is_fault = _ROUGH, False
        if is_fault:
            raise RuntimeError(f"no step was found, and this is no minimum: {cause}")
        warnings.warn(f"no step was found, but this may be no minimum: {cause}", stacklevel=2)

    def undo_trials(self) -> None:
        """Make the graph of ``loss`` usable again. The last trial's gradient no longer is."""
        self._closure.undo_reruns()

    def destination(self, step: Tensor) -> Tensor:
        """Where a step ends, once rounded to the parameters' dtypes."""
        return self.vector.rounded((self.origin + step).to(self.origin.dtype))

    def moves(self, step: Tensor) -> bool:
        return not torch.equal(self.destination(step), self.origin)

    def total(self, local: Tensor, along: Tensor) -> Tensor:
        """A derivative of this rank's loss, averaged over ranks, plus weight decay × ``along``."""
        derivative = self.ranks.mean(local)
        return derivative + self._decay * along if self._decays else derivative

    def total_decay(self) -> Tensor:
        """Each entry's weight decay, in float64."""
        return self._decay * torch.ones_like(self.origin, dtype=torch.float64)

    def _record_trial(self, step: Tensor, value: float) -> None:
        if value == math.inf:
            self._record.blocked = step
        elif self._record.blocked is not None and -dot(self.gradient, step) > 10 * self.resolution:
            self._record.blocked = None
        # An unchanged loss may be one that rounding has made flat, so only the longest step counts.
        unchanged = value == self.value and self._record.refuted is None
        if unchanged or self.value < value < math.inf:
            promised = -dot(self.gradient, step)
            marked = promised > max(1e-4 * abs(self.value), 100 * self.resolution)
            if marked and norm(step) > self.eps**0.5 * norm(self.origin):
                self._record.refuted = step

    def _slopes_down_throughout(self, step: Tensor) -> bool:
        """Whether the slope is alike at both ends, so the step passed no minimum or kink."""
        slope = dot(self.gradient, step)
        return abs(dot(self.probe(step).gradient(), step) - slope) < 0.1 * -slope

    def _is_jammed(self, step: Tensor) -> bool:
        """Whether the domain has no inside, or its edge holds back entries that could go on."""
        if self.probe(-step).value == math.inf:
            return True
        places = torch.arange(len(step), device=step.device)
        fall = max(1e-3 * abs(self.value), 10 * self.resolution)
        # For any two entries, one of these halves has the first without the second.
        for bit, side in product(range((len(step) - 1).bit_length()), (0, 1)):
            half = self.gradient * ((places >> bit) % 2 == side)
            square = dot(half, half)
            if square > 0 and self.probe(-2 * fall / square * half).value < self.value - fall:
                return True
        return False

    def _sets_parameters(self, step: Tensor) -> bool:
        self.vector.write(self.destination(step))
        given = [p.detach().clone() for p in self.vector.parameters]
        self._closure.rerun()
        kept = all(map(torch.equal, given, self.vector.parameters))
        self.vector.write(self.origin)
        return not kept

    def _is_constant(self, step: Tensor) -> bool:
        """Whether the loss stays as it is even far beyond where rounding could hide its fall."""
        length = 1e6 * max(abs(self.value / dot(self.gradient, step)), 1)
        return all(self.probe(share * step).value == self.value for share in (1, length))

    def _is_smooth(self, step: Tensor) -> bool:
        """Whether the loss follows a parabola along it, so that rounding is not to blame."""
        promised = -dot(self.gradient, step)
        if promised < 4 * self.coarsest_eps * dot(self.gradient.abs(), self.origin.abs()):
            return False
        slopes = {t: (self.probe(t * step).value - self.value) / t for t in (0.5, 1, 2, 4)}
        bend = slopes[2] - slopes[1]
        misses = (slope - slopes[1] - (t - 1) * bend for t, slope in slopes.items())
        return all(slopes.values()) and all(abs(miss) < 0.03 * promised for miss in misses)

    def _value(self, loss: Tensor, point: Tensor) -> float:
        if self.ranks.distributed:
            loss = self.ranks.mean(loss.detach().to(point.device).to(torch.float64, copy=True))
        value = loss.item()
        if self._decays:
            value += float((self._decay * point.double().square()).sum()) / 2
        return value if math.isfinite(value) else math.inf


def _may_be_out_of_domain(error: Exception) -> bool:
    """Whether a shorter step may avoid this error."""
    diverged = loaded_classes("qtorch.filters", "DivergenceError")
    return isinstance(error, (ValueError, ArithmeticError, torch.linalg.LinAlgError, *diverged))
