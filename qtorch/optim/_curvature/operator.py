"""What a solver knows of the loss: a symmetric matrix, through its products."""

from abc import ABC, abstractmethod
from functools import partial

import torch
from torch import Tensor

from qtorch._core.compat import quiet_vmap
from qtorch.optim._closure.objective import Objective

# Batched products hold about this many activations at once: more falls out of the cache.
_CPU_BATCH_ACTIVATIONS, _DEVICE_BATCH_ACTIVATIONS = 2**21, 2**26
_MAX_BATCH = 256


class Curvature(ABC):
    """A symmetric matrix H that models an objective's second derivatives, over its real entries.

    A subclass gives the product for this rank's loss. This class batches it, averages it over
    ranks and adds the weight decay.
    """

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
        self._undo_trials()
        return self._total(self._local_product(v, range(len(v))), v)

    def products(self, rows: Tensor, nonzero: range | None = None) -> Tensor:
        """H times each row. ``nonzero`` promises that all other columns are zero."""
        self._undo_trials()
        product = partial(self._local_product, nonzero=nonzero or range(self.vector.size))
        if self._vectorizes and len(rows) > 1:
            try:
                with quiet_vmap():
                    return self._total(torch.vmap(product)(rows), rows)
            except RuntimeError:  # some op's backward has no batching rule
                self._vectorizes = False
        return self._total(torch.stack([product(row) for row in rows]), rows)

    @abstractmethod
    def _local_product(self, v: Tensor, nonzero: range) -> Tensor:
        """H v for this rank's loss alone, in a new tensor. ``v`` is zero outside ``nonzero``."""


def finite(product: Tensor) -> Tensor:
    if not product.isfinite().all():
        raise FloatingPointError(
            "the Hessian is NaN or infinite at the present parameters, as that of a norm or a "
            "square root is at zero"
        )
    return product
