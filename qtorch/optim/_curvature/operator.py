"""What a solver knows of the loss: a symmetric matrix, through its products."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

from torch import Tensor

from qtorch.optim._closure.objective import Objective
from qtorch.optim._curvature.backward import Backward, Gradients

# Batched products hold about this many activations at once: more falls out of the cache.
_CPU_BATCH_ACTIVATIONS, _DEVICE_BATCH_ACTIVATIONS = 2**21, 2**26
_MAX_BATCH = 256
# Up to this many, the number of ops sets the time of a pass.
_FEW_ACTIVATIONS = 2**18


class Curvature(ABC):
    """A symmetric matrix H that models an objective's second derivatives, over its real entries.

    A subclass gives the product for this rank's loss. This class averages it over ranks and adds
    the weight decay.
    """

    #: Whether H is known to have no negative eigenvalue.
    semidefinite = False

    def __init__(self, objective: Objective) -> None:
        #: The layout of the vectors that H multiplies, and one such vector for dtype and device.
        self.vector, self.like = objective.vector, objective.origin
        self.ranks = objective.ranks
        #: The relative rounding error of a product.
        self.eps = objective.eps
        self._total, self._undo_trials = objective.total, objective.undo_trials

        budget = _CPU_BATCH_ACTIVATIONS if self.like.is_cpu else _DEVICE_BATCH_ACTIVATIONS
        held = self.ranks.total(objective.activations + self.vector.size, self.like.device)
        held //= self.ranks.count
        #: How many passes to take at once, and how many cost little more than one.
        self.batch = min(max(budget // held, 1), _MAX_BATCH)
        self.cheap_batch = min(_FEW_ACTIVATIONS // held, _MAX_BATCH)
        self.backward = Backward(self.cheap_batch)

    def product(self, v: Tensor, nonzero: range | None = None) -> Tensor:
        """H v, or H times each row of v. ``nonzero`` promises that all other entries are zero."""
        self._prepare()
        return self._total(self._local_product(v, nonzero or range(self.vector.size)), v)

    @cached_property
    def matrix(self) -> Tensor | None:
        """H in float64, if there is a quicker way to it than by its products."""
        return None

    def pulled_back(
        self,
        outputs: Gradients,
        inputs: Sequence[Tensor],
        v: Tensor,
        nonzero: range,
    ) -> Gradients:
        """The derivatives by ``inputs`` of ``outputs``·v, with an output for each parameter."""
        terms = zip(outputs, self.vector.split(v), pairwise(self.vector.edges), strict=True)
        live = [
            (g, part)
            for g, part, (start, stop) in terms
            if g is not None and g.requires_grad and start < nonzero.stop and nonzero.start < stop
        ]
        if not live:
            return [None] * len(inputs)
        roots, weights = zip(*live, strict=True)
        return self.backward(roots, inputs, weights, stacked=v.ndim > 1)

    def _prepare(self) -> None:
        """Make the graph ready for products."""
        self._undo_trials()

    @abstractmethod
    def _local_product(self, v: Tensor, nonzero: range) -> Tensor:
        """:meth:`product` for this rank's loss alone, in a new tensor."""


def checked_finite(product: Tensor) -> Tensor:
    if not (math.isfinite(product.sum()) or product.isfinite().all()):  # a sum is much quicker
        raise FloatingPointError(
            "the Hessian is NaN or infinite at the present parameters, as that of a norm or a "
            "square root is at zero"
        )
    return product
