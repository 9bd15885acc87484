"""The exact Hessian, by differentiating the gradient."""

import re
from itertools import pairwise

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qtorch._core.compat import function_of
from qtorch._core.dispatch import full_precision
from qtorch.optim._closure.graph import graph_nodes
from qtorch.optim._closure.objective import Objective
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._vector import norm, random_signs

_ONCE_DIFFERENTIABLE = once_differentiable(lambda ctx: None).__code__


class Hessian(Curvature):
    """The real Hessian of an objective that was built with ``second_order=True``."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._loss, self._gradients = objective.loss, objective.local_gradients

    def check_twice_differentiable(self) -> None:
        """Refuse other people's Functions whose backward silently drops terms of the Hessian."""
        functions = {function_of(node) for node in graph_nodes(self._loss)}
        foreign = [f for f in functions if f and not f.__module__.startswith(("qtorch.", "torch."))]
        suspects = [
            f for f in foreign if getattr(f.backward, "__code__", None) is _ONCE_DIFFERENTIABLE
        ]
        if foreign and not suspects and not self._is_symmetric():
            suspects = foreign
        if suspects:
            names = ", ".join(sorted(function.__name__ for function in suspects))
            raise RuntimeError(
                f"the loss is only once differentiable, through the autograd Function {names}. "
                "Write its backward in differentiable torch ops, or use a first-order optimizer"
            )

    def _is_symmetric(self) -> bool:
        probes = random_signs(self.like, 4, seed=0)
        pairings = self.products(probes) @ probes.T
        return not norm(pairings - pairings.T) > max(0.01, 32 * self.eps) * norm(pairings)

    def _local_product(self, v: Tensor, nonzero: range) -> Tensor:
        terms = zip(self._gradients, self.vector.split(v), pairwise(self.vector.edges), strict=True)
        live = [
            (g, part)
            for g, part, (start, stop) in terms
            if g is not None and g.requires_grad and start < nonzero.stop and nonzero.start < stop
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
