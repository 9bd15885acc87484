"""Seeing into a closure that calls ``backward()``.

The call would free the graph that second derivatives need. A torch function mode catches it,
records the loss, and then keeps the graph, or skips the call when only the loss is wanted.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from qtorch._core.compat import has_function_mode
from qtorch._core.undo import Scope, undo_later
from qtorch.optim._closure.kernels import RECURRENT_FUNCTIONS, without_cudnn
from qtorch.optim._closure.operands import Operands
from qtorch.optim._closure.terms import KNOWN_LOSSES, Terms

_BACKWARD = (Tensor.backward, torch.autograd.backward)
_SPECIAL = frozenset([*_BACKWARD, Tensor.register_hook, *RECURRENT_FUNCTIONS, *KNOWN_LOSSES])


class Interception(TorchFunctionMode):
    """Records what one call of a closure differentiates.

    Args:
        backward: takes the place of ``torch.autograd.backward``.
        twice_differentiable: run recurrent layers without cuDNN.
        terms: is given the calls of torch's convex losses.
        operands: is shown every call's arguments and result.
        wrap_hook: gives what to register in place of a hook on a tensor within the graph.
    """

    def __init__(
        self,
        backward: Callable[..., None],
        twice_differentiable: bool,
        terms: Terms | None,
        operands: Operands | None,
        wrap_hook: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__()
        self._backward, self._twice_differentiable = backward, twice_differentiable
        self._terms, self._operands, self._wrap_hook = terms, operands, wrap_hook
        #: The scalar whose gradient the closure asked for, if it asked.
        self.loss: Tensor | None = None
        #: The tensors that were given to ``backward()``, to weight its roots.
        self.weights: list[Tensor] = []

    def start(self) -> None:
        """Be active until the innermost scope ends."""
        undo_later(self._stop)
        self.__enter__()

    def _stop(self) -> None:
        # torch takes a mode off its stack during each call, and Ctrl-C may have left it off.
        while has_function_mode(self):
            self.__exit__(None, None, None)

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, operands = kwargs or {}, self._operands
        if operands is not None:
            operands.add_arguments((*args, *kwargs.values()) if kwargs else args)
        result = self._call(func, args, kwargs) if func in _SPECIAL else func(*args, **kwargs)
        if operands is not None:
            operands.add_result(result, func, args)
        return result

    def _call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in _BACKWARD:
            return self._intercept_backward(args[0], dict(kwargs))
        if func is Tensor.register_hook and self._wrap_hook and not args[0].is_leaf:
            return func(args[0], self._wrap_hook(args[1]))
        if func in RECURRENT_FUNCTIONS and self._twice_differentiable:
            with Scope():
                without_cudnn.hold()
                return func(*args, **kwargs)
        result = func(*args, **kwargs)
        if self._terms is not None and func in KNOWN_LOSSES:
            self._terms.add_call(func, args, kwargs, result)
        return result

    def _intercept_backward(self, given: Any, options: dict[str, Any]) -> None:
        # torch passes everything but the roots by keyword.
        roots = [root.view_as(root) if root.is_leaf else root for root in _as_sequence(given)]
        weights = options.pop("gradient", options.pop("grad_tensors", None))
        weights = [None] * len(roots) if weights is None else _as_sequence(weights)
        for term, weight in zip(roots, weights, strict=True):
            if weight is not None:
                self.weights.append(weight.detach().clone())
                term = term * self.weights[-1]
            term = term.sum() if term.ndim else term.clone()  # the closure may go on to change it
            self.loss = term if self.loss is None else self.loss + term
        self._backward(roots, weights, **options | {"retain_graph": True})


def _as_sequence(value: Any) -> Sequence[Any]:
    return [value] if isinstance(value, Tensor) else value
