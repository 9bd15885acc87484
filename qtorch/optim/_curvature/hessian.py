"""The exact Hessian, by differentiating the gradient."""

import re
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from qtorch._core.compat import function_of, is_library_function, refuses_backward
from qtorch._core.kinks import with_flat_kinks
from qtorch.optim._closure.graph import graph_nodes
from qtorch.optim._closure.objective import Objective
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._vector import norm, random_signs

_NO_DERIVATIVE = re.compile("derivative for .* not implemented|no autograd formula")


class Hessian(Curvature):
    """The real Hessian of an objective that was built with ``differentiable=True``."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._loss, self._gradients = objective.loss, objective.local_gradients
        # A step on the sphere bends away from q, so the slope along q adds to the curvature.
        self._radial = self.vector.radial_slopes(self._gradients) if self.vector.units else None

    def check_twice_differentiable(self, passed: set[Hashable]) -> None:
        """Refuse other people's Functions whose backward silently drops terms of the Hessian.

        ``passed`` holds the Functions that earlier steps checked, each with its number of unknowns.
        """
        functions = {node: f for node in graph_nodes(self._loss) if (f := function_of(node))}
        keys = {
            node: (function.__module__, function.__qualname__, self.vector.size)
            for node, function in functions.items()
            if not function.__module__.startswith("qtorch.")
        }
        if not (nodes := [node for node, key in keys.items() if key not in passed]):
            return
        suspects = {functions[node] for node in self._cutting_the_graph(nodes)}
        foreign = {
            function
            for function in map(functions.__getitem__, nodes)
            if is_library_function(function) or not function.__module__.startswith("torch.")
        }
        if foreign and not suspects and not self._is_symmetric():
            suspects = foreign
        if suspects:
            names = ", ".join(sorted(function.__name__ for function in suspects))
            raise RuntimeError(
                f"the loss is only once differentiable, through the autograd Function {names}. "
                "Write its backward in differentiable torch ops, or use a first-order optimizer"
            )
        passed.update(keys.values())

    def _cutting_the_graph(self, nodes: list[Node]) -> list[Node]:
        """The nodes whose backward is given a gradient with a graph, and returns one without."""
        cutting = []

        def inspect(node: Node, results: Sequence[Any], given: Sequence[Any]) -> None:
            if any(g is not None and g.requires_grad for g in given) and any(
                refuses_backward(g.grad_fn) or (not g.requires_grad and g.any())
                for g, (source, _) in zip(results, node.next_functions, strict=False)
                if g is not None and source is not None
            ):
                cutting.append(node)

        with ExitStack() as hooks, torch.enable_grad():
            for node in nodes:
                hooks.enter_context(node.register_hook(partial(inspect, node)))
            seed = torch.ones_like(self._loss, requires_grad=True)
            torch.autograd.grad(
                self._loss, self.vector.parameters, seed, create_graph=True, allow_unused=True
            )
        return cutting

    def _is_symmetric(self) -> bool:
        # On this rank alone, as the others may have met other Functions.
        probes, everywhere = random_signs(self.like, 4, seed=0), range(self.vector.size)
        pairings = torch.stack([self._local_product(v, everywhere) for v in probes]) @ probes.T
        return not norm(pairings - pairings.T) > max(0.01, 32 * self.eps) * norm(pairings)

    def _local_product(self, v: Tensor, nonzero: range) -> Tensor:
        try:
            parts = with_flat_kinks(
                partial(self.pulled_back, self._gradients, self.vector.parameters, v, nonzero)
            )
        except RuntimeError as error:
            if not _NO_DERIVATIVE.search(str(error)):
                raise
            raise RuntimeError(
                f"the loss is only once differentiable: {str(error).rstrip('.')}. "
                "Replace that op, or use a first-order optimizer"
            ) from error
        product = self.vector.flatten(parts, v.shape[:-1])
        return product if self._radial is None else product - self._radial * v
