"""Taking a loss apart into the residuals of its terms."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import Node

from qtorch.optim._closure.terms import Term
from qtorch.optim._vector import random_signs

_REMEDY = (
    "It needs a sum, with constant weights that are not negative, of mse_loss, cross_entropy with "
    "constant labels, and qtorch.optim.sum_of_squares(residuals), all outside any vmap. Write "
    "other squares, such as r.square().mean(), as sum_of_squares(r) / r.numel(). For any other "
    "loss, use curvature='hessian'"
)


class Residuals:
    """The residuals of a loss's terms. With their Jacobian J, its Gauss-Newton matrix is JᵀJ."""

    def __init__(self, loss: Tensor, terms: Sequence[Term], parameters: Sequence[Tensor]) -> None:
        self._count, self._places = len(terms), _outermost(loss, terms, parameters)
        used = [terms[place] for place in self._places]
        with torch.enable_grad():
            edges = [term.edge for term in used]
            weights = torch.autograd.grad(loss, edges, create_graph=True) if edges else ()
            if _depend_on(weights, parameters):
                raise _refusal("it is not linear in its terms, as after a root, a log or a product")
            self._maps = [t.whitening(w.detach()) for t, w in zip(used, weights, strict=True)]
            inputs = [term.input() for term in used]
            self._shapes = [y.shape for y in inputs]
            #: Each term's residuals, with their graph.
            self.parts = [whiten(y) for whiten, y in zip(self._maps, inputs, strict=True)]
        if any(part.isnan().any() for part in self.parts):
            raise _refusal("a term has a negative weight, so it is not convex")

    def change_to(self, terms: Sequence[Term]) -> Tensor | None:
        """The residuals' change in another call of the closure, or None if it had other terms."""
        if not self.parts or len(terms) != self._count:
            return None
        inputs, device = [terms[place].input() for place in self._places], self.parts[0].device
        if [y.shape for y in inputs] != self._shapes:
            return None
        each = zip(self._maps, inputs, self.parts, strict=True)
        return torch.cat([(whiten(y) - old).flatten().to(device) for whiten, y, old in each])


def _outermost(loss: Tensor, terms: Sequence[Term], parameters: Sequence[Tensor]) -> list[int]:
    """Which terms a walk from the loss meets first. It must meet one before any parameter."""
    by_node = {term.edge.node: place for place, term in enumerate(terms)}
    moving, met = set(parameters), []
    pending: list[Node | None] = [loss.grad_fn]
    seen = set()
    while pending:
        if (node := pending.pop()) is None or node in seen:
            continue
        seen.add(node)
        if node in by_node:
            met.append(by_node[node])
        elif (leaf := getattr(node, "variable", None)) is not None and leaf in moving:
            raise _refusal(
                f"a parameter of shape {tuple(leaf.shape)} reaches it outside any known term"
            )
        else:
            pending.extend(source for source, _ in node.next_functions)
    return sorted(met)


def _depend_on(weights: Sequence[Tensor], parameters: Sequence[Tensor]) -> bool:
    """Having a graph does not settle it: ``nll_loss``'s weights have one, and are constant."""
    roots = [weight for weight in weights if weight.requires_grad]
    if not roots:
        return False
    signs = [random_signs(root.flatten(), 1, seed).view_as(root) for seed, root in enumerate(roots)]
    probes = [(seed + 1) ** 0.5 * sign for seed, sign in enumerate(signs)]  # so that none cancel
    slopes = torch.autograd.grad(roots, parameters, probes, retain_graph=True, allow_unused=True)
    return any(slope is not None and slope.any() for slope in slopes)


def _refusal(cause: str) -> RuntimeError:
    return RuntimeError(f"curvature='gauss_newton' cannot take this loss apart: {cause}. {_REMEDY}")
