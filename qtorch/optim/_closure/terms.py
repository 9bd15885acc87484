"""The convex terms that a closure's loss is made of, which Gauss-Newton needs.

A term ℓ(y) of weight w gives residuals ρ = C y, for a constant C with CᵀC = w ℓ″. Then the
Gauss-Newton matrix is JᵀJ, where J is the Jacobian of all the ρ.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional

from qtorch._core.numerics import widen

Map = Callable[[Tensor], Tensor]

_BINARY = (functional.binary_cross_entropy_with_logits, functional.binary_cross_entropy)
_LOG_SOFTMAX = (functional.log_softmax, torch.log_softmax, Tensor.log_softmax)
#: The functions of torch's that :meth:`Terms.add_call` knows. Its loss modules call them too.
KNOWN_LOSSES = frozenset([functional.mse_loss, functional.cross_entropy, *_BINARY, *_LOG_SOFTMAX])


class Term(NamedTuple):
    #: Where its value enters the graph, even if that is changed in place later, as by ``+=``.
    edge: GradientEdge
    #: Gives y, with its graph.
    input: Callable[[], Tensor]
    #: Takes w, the loss's derivative by that value, and gives the map y ↦ C y. C holds NaN where
    #: w ℓ″ is negative.
    whitening: Callable[[Tensor], Map]


class Terms(list[Term]):
    """The terms that one call of a closure has computed, whether or not its loss uses them."""

    def add_squares(self, sums: Tensor, residuals: Callable[[], Tensor]) -> None:
        self._add(sums, residuals, lambda weight: (2 * weight).sqrt().mul)

    def add_call(
        self, function: Any, args: Sequence[Any], kwargs: dict[str, Any], value: Tensor
    ) -> None:
        """Note a call of one of ``KNOWN_LOSSES``."""
        if not value.requires_grad:
            return
        kwargs = dict(kwargs)
        input, *others = args or [kwargs.pop("input")]
        if function is functional.mse_loss:  # whose target may move too
            input = widen(input) - others[0]
            others[0] = torch.zeros_like(input)
        else:  # a copy, as the closure may go on to change it in place
            input = widen(input).clone()
        if any(isinstance(t, Tensor) and t.requires_grad for t in (*others, *kwargs.values())):
            return

        def loss(y: Tensor) -> Tensor:
            keywords = {name: _like(option, y) for name, option in kwargs.items()}
            return function(y, *(_like(option, y) for option in others), **keywords)

        if function is functional.cross_entropy:
            self._add(
                value,
                lambda: input,
                partial(_softmax_whitening, loss, input, min(input.ndim - 1, 1)),
            )
        elif function not in _LOG_SOFTMAX:
            self._add(value, lambda: input, partial(_entrywise_whitening, loss, input))
        elif isinstance(dim := others[0] if others else kwargs.get("dim"), int):
            self._add(value, lambda: input, partial(_softmax_whitening, loss, input, dim))

    def _add(
        self, value: Tensor, input: Callable[[], Tensor], whitening: Callable[[Tensor], Map]
    ) -> None:
        if value.requires_grad:
            self.append(Term(get_gradient_edge(value), input, whitening))


def _entrywise_whitening(loss: Map, y: Tensor, weight: Tensor) -> Map:
    """For a loss with a term for each entry, whose ℓ″ is diagonal."""
    return _hessian_product(loss, y, weight, torch.ones_like(y)).sqrt().mul


def _softmax_whitening(loss: Map, logits: Tensor, dim: int, weight: Tensor) -> Map:
    """For a loss that is linear in log p. A sample's ℓ″ is then c (diag p − p pᵀ).

    c sums up class weights, ignored labels, smoothing and the reduction. It is measured at equal
    logits, where the first entry of diag p − p pᵀ is (K − 1) / K².
    """
    classes, first = logits.shape[dim], torch.zeros_like(logits)
    first.narrow(dim, 0, 1).fill_(1)
    bend = _hessian_product(loss, torch.zeros_like(logits), weight, first).narrow(dim, 0, 1)
    p = logits.detach().softmax(dim)
    roots, masked = (bend * classes**2 / max(classes - 1, 1) * p).sqrt(), logits == -math.inf
    likeliest = p.argmax(dim, keepdim=True)
    is_likeliest = torch.zeros_like(masked).scatter_(dim, likeliest, True)

    def whiten(y: Tensor) -> Tensor:
        # Measured from the likeliest class, nothing cancels as its p nears 1.
        y = y.masked_fill(masked, 0)
        y = (y - y.gather(dim, likeliest)).masked_fill(is_likeliest, 0)
        return roots * (y - (p * y).sum(dim, keepdim=True))

    return whiten


def _hessian_product(loss: Map, y: Tensor, weight: Tensor, along: Tensor) -> Tensor:
    """w ℓ″(y) times ``along``."""
    y = y.detach().requires_grad_()
    value = loss(y)
    (slope,) = torch.autograd.grad(value, y, weight.to(value), create_graph=True)
    return torch.autograd.grad(slope, y, along)[0]


def _like(option: Any, y: Tensor) -> Any:
    """Autocast may have reconciled dtypes in the closure's own call."""
    return (
        option.to(y.dtype) if isinstance(option, Tensor) and option.is_floating_point() else option
    )
