"""The function that a step minimises, with its derivatives, as seen through a closure."""

import math
import re
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from qtorch._core.dispatch import full_precision, quiet_vmap
from qtorch.optim._closure import Closure
from qtorch.optim._vector import ParameterVector

# Batched Hessian products hold about this many activations at once: more falls out of the cache.
_BATCH_ACTIVATIONS = {"cpu": 2**21}
_BATCH_ACTIVATIONS_ELSEWHERE = 2**26
_MAX_BATCH = 256


class Trial(NamedTuple):
    """A candidate step and the objective there, which is inf if it is not finite."""

    step: Tensor
    value: float
    #: The gradient there. It can be asked for until the next trial.
    gradient: Callable[[], Tensor]


class Objective:
    """The closure's loss plus weight decay, averaged over DDP's ranks.

    DDP averages only ``.grad``. Every number handed out here is averaged too, so all ranks take
    the same branches, call the closure equally often, and stay identical.
    """

    def __init__(
        self, closure: Closure, loss: Tensor, vector: ParameterVector, *, second_order: bool
    ) -> None:
        self.vector, self.loss, self._closure = vector, loss, closure
        self._group = closure.process_group
        self._decay = vector.setting("weight_decay")
        self._decays = isinstance(self._decay, Tensor) or self._decay != 0
        self._batched = True
        self.origin = vector.read()
        self.trials = 0
        #: The relative rounding error of the loss.
        self.eps = max(torch.finfo(t.dtype).eps for t in (loss, *vector.parameters))

        with torch.enable_grad():
            self._gradients = torch.autograd.grad(
                loss, vector.parameters, create_graph=second_order, allow_unused=True
            )
        self.value = self._value(loss, self.origin)
        self.gradient = self._total(vector.flatten(self._gradients).detach(), self.origin)
        self.gradient_norm = norm(self.gradient)
        if not (math.isfinite(self.value) and math.isfinite(self.gradient_norm)):
            part = "gradient" if math.isfinite(self.value) else "loss"
            raise FloatingPointError(f"the {part} is NaN or infinite at the present parameters")

        budget = _BATCH_ACTIVATIONS.get(self.origin.device.type, _BATCH_ACTIVATIONS_ELSEWHERE)
        own = self.origin.new_tensor(closure.activations + vector.size)
        activations = float(self._average(own))
        #: How many Hessian products to take at once.
        self.batch = int(min(max(budget // activations, 1), _MAX_BATCH))

    @property
    def resolution(self) -> float:
        """Changes in the value below this may be rounding."""
        return 4 * self.eps * abs(self.value)

    def product(self, v: Tensor) -> Tensor:
        """The real Hessian times ``v``."""
        return self._total(self._local_product(v), v)

    def products(self, rows: Tensor, nonzero: range | None = None) -> Tensor:
        """The real Hessian times each row. It skips the parameters outside ``nonzero`` columns."""
        product = partial(self._local_product, nonzero=nonzero)
        if self._batched and len(rows) > 1:
            try:
                with quiet_vmap():
                    return self._total(torch.vmap(product)(rows), rows)
            except RuntimeError:  # some op's backward has no batching rule
                self._batched = False
        return self._total(torch.stack([product(row) for row in rows]), rows)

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
            if self._group is not None:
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
            return self._total(self.vector.flatten(parts), point)

        return Trial(step, self._value(loss, point), gradient)

    def destination(self, step: Tensor) -> Tensor:
        """Where a step ends, once rounded to the parameters' dtypes."""
        point = (self.origin + step).to(self.origin.dtype)
        if all(p.dtype == point.dtype for p in self.vector.parameters):
            return point
        return self.vector.flatten(self.vector.split(point))

    def moves(self, step: Tensor) -> bool:
        return not torch.equal(self.destination(step), self.origin)

    def _local_product(self, v: Tensor, nonzero: range | None = None) -> Tensor:
        span = nonzero or range(len(v))
        terms = zip(self._gradients, self.vector.split(v), pairwise(self.vector.edges), strict=True)
        live = [
            (g, part)
            for g, part, (start, stop) in terms
            if g is not None and g.requires_grad and start < span.stop and span.start < stop
        ]
        if not live:
            return torch.zeros_like(v, dtype=self.vector.dtype)
        outputs, weights = zip(*live, strict=True)
        parameters = self.vector.parameters
        try:
            with full_precision(v.device):
                parts = torch.autograd.grad(
                    outputs, parameters, weights, retain_graph=True, allow_unused=True
                )
        except RuntimeError as error:
            if not re.search("derivative for .* not implemented", str(error)):
                raise
            raise RuntimeError(
                f"the loss is only once differentiable: {str(error).rstrip('.')}. "
                "Replace that op, or use a first-order optimizer"
            ) from error
        return self.vector.flatten(parts)

    def _value(self, loss: Tensor, point: Tensor) -> float:
        value = float(self._average(loss.detach().to(point.device, torch.float64, copy=True)))
        if self._decays:
            value += float((self._decay * point.double().square()).sum()) / 2
        return value if math.isfinite(value) else math.inf

    def _total(self, derivative: Tensor, along: Tensor) -> Tensor:
        derivative = self._average(derivative)
        return derivative + self._decay * along if self._decays else derivative

    def _average(self, local: Tensor) -> Tensor:
        if self._group is None:
            return local
        local = local.contiguous()
        distributed.all_reduce(local, group=self._group)
        return local / distributed.get_world_size(self._group)


def dot(a: Tensor, b: Tensor) -> float:
    dtype = torch.promote_types(a.dtype, b.dtype)
    return float(torch.dot(a.to(dtype), b.to(dtype)))


def norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector, dtype=torch.float64))


def random_signs(like: Tensor, count: int, seed: int) -> Tensor:
    """Rows of ±1 that are the same on every rank, and leave torch's random state alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    bits = torch.randint(2, (count, len(like)), generator=generator, device="cpu", dtype=torch.int8)
    return (2 * bits - 1).to(like)
