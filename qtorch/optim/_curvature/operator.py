"""What a solver knows of the loss: a symmetric matrix, through its products."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise

import torch
from torch import Tensor

from qtorch._core.compat import quiet_vmap
from qtorch._core.dispatch import full_precision
from qtorch.optim._closure.objective import Objective

# Batched products hold about this many activations at once: more falls out of the cache.
_CPU_BATCH_ACTIVATIONS, _DEVICE_BATCH_ACTIVATIONS = 2**21, 2**26
_MAX_BATCH = 256


class Curvature(ABC):
    """A symmetric matrix H that models an objective's second derivatives, over its real entries.

    A subclass gives the product for this rank's loss. This class batches it, averages it over
    ranks and adds the weight decay.
    """

    #: Whether H is known to have no negative eigenvalue.
    semidefinite = False

    def __init__(self, objective: Objective) -> None:
        #: The layout of the vectors that H multiplies, and one such vector for dtype and device.
        self.vector, self.like = objective.vector, objective.origin
        self.ranks = objective.ranks
        #: The relative rounding error of a product.
        self.eps = objective.eps
        self._total, self._vectorizes = objective.total, True
        self._undo_trials = objective.undo_trials

        budget = _CPU_BATCH_ACTIVATIONS if self.like.is_cpu else _DEVICE_BATCH_ACTIVATIONS
        own = self.like.new_tensor(objective.activations + self.vector.size)
        #: How many products to take at once.
        self.batch = int(min(max(budget // float(self.ranks.mean(own)), 1), _MAX_BATCH))

    def product(self, v: Tensor) -> Tensor:
        """H v."""
        self._prepare()
        return self._total(self._local_product(v, range(len(v))), v)

    def products(self, rows: Tensor, nonzero: range | None = None) -> Tensor:
        """H times each row. ``nonzero`` promises that all other columns are zero."""
        self._prepare()
        product = partial(self._local_product, nonzero=nonzero or range(self.vector.size))
        return self._total(self.for_each(product, rows), rows)

    @cached_property
    def matrix(self) -> Tensor | None:
        """H in float64, if there is a quicker way to it than by its products."""
        return None

    def for_each(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        """A pass through the graph for each row of the stacks, all at once if its ops allow."""
        if self._vectorizes and len(stacks[0]) > 1:
            try:
                with quiet_vmap():
                    return torch.vmap(function)(*stacks)
            except RuntimeError:  # some op's backward has no batching rule
                self._vectorizes = False
        return torch.stack([function(*rows) for rows in zip(*stacks, strict=True)])

    def pulled_back(
        self, outputs: Sequence[Tensor | None], inputs: Sequence[Tensor], v: Tensor, nonzero: range
    ) -> Sequence[Tensor | None]:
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
        with full_precision(v.device):
            return torch.autograd.grad(roots, inputs, weights, retain_graph=True, allow_unused=True)

    def _prepare(self) -> None:
        """Make the graph ready for products."""
        self._undo_trials()

    @abstractmethod
    def _local_product(self, v: Tensor, nonzero: range) -> Tensor:
        """H v for this rank's loss alone, in a new tensor. ``v`` is zero outside ``nonzero``."""


def checked_finite(product: Tensor) -> Tensor:
    if not product.isfinite().all():
        raise FloatingPointError(
            "the Hessian is NaN or infinite at the present parameters, as that of a norm or a "
            "square root is at zero"
        )
    return product
