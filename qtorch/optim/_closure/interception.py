"""Seeing into a closure that calls ``backward()``.

The call would free the graph that second derivatives need. A torch function mode catches it,
records the loss, and then keeps the graph, or skips the call when only the loss is wanted.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from qtorch._core.compat import may_be_view
from qtorch.optim._closure.cudnn import RECURRENT_FUNCTIONS, without_cudnn
from qtorch.optim._closure.terms import KNOWN_LOSSES, Terms
from qtorch.optim._closure.writes import Writes

_ALL_REDUCE = getattr(torch.distributed, "all_reduce", None)  # some builds have none


class Backward(NamedTuple):
    """A call of ``backward()`` that has been held back."""

    perform: Callable[[], object]
    roots: Sequence[Tensor]
    #: The tensors that the closure has given a hook.
    hooked: Sequence[Tensor]
    #: Whether the call names its ``inputs``.
    restricted: bool


class Interception(TorchFunctionMode):
    """Records what a closure differentiates.

    Args:
        on_backward: called in place of each ``backward()``.
        twice_differentiable: run recurrent layers without cuDNN.
        writes: is shown all calls but ``backward()``. Without it, activations are not counted.
        terms: is given the calls of torch's convex losses.
    """

    def __init__(
        self,
        on_backward: Callable[[Backward], None],
        twice_differentiable: bool,
        writes: Writes | None = None,
        terms: Terms | None = None,
    ) -> None:
        super().__init__()
        self._on_backward, self._writes, self._convex_terms = on_backward, writes, terms
        self._kept_off_cudnn = RECURRENT_FUNCTIONS if twice_differentiable else frozenset()
        self._terms: list[Tensor] = []
        self._hooked: list[Tensor] = []
        #: The tensors that were given to ``backward()``, to weight its roots.
        self.weights: list[Tensor] = []
        #: The first number that was summed over ranks asynchronously, as ``join()`` counts them.
        self.rank_count: Tensor | None = None
        #: The number of values that the closure's graph computed, as a measure of its memory.
        self.activations = 0
        #: Their dtypes, which under autocast include a half type.
        self.dtypes: set[torch.dtype] = set()

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._hold_back(func, args, kwargs)
        if func is Tensor.register_hook:
            self._hooked.append(args[0])
        elif func is _ALL_REDUCE and self.rank_count is None and kwargs.get("async_op"):
            self.rank_count = args[0] if args[0].shape == (1,) else None
        if self._writes is not None:
            self._writes.before_call(func, args, kwargs)
        if func in self._kept_off_cudnn:
            with without_cudnn():
                result = func(*args, **kwargs)
        else:
            result = func(*args, **kwargs)
        if self._convex_terms is not None and func in KNOWN_LOSSES:
            self._convex_terms.add_call(func, args, kwargs, result)
        if self._writes is not None and isinstance(result, Tensor) and not may_be_view(result):
            if result.requires_grad:
                self.activations += result.numel()
                self.dtypes.add(result.dtype)
            else:
                self._writes.after_call(result, args, kwargs)
        return result

    def loss(self) -> Tensor | None:
        """The scalar whose gradient the closure asked for, if it asked."""
        return sum(self._terms[1:], self._terms[0]) if self._terms else None

    def _hold_back(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        # torch passes everything but the roots by keyword.
        roots = _as_sequence(args[0])
        weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
        weights = [None] * len(roots) if weights is None else _as_sequence(weights)
        for root, weight in zip(roots, weights, strict=True):
            if weight is not None:
                self.weights.append(weight.detach().clone())
            self._terms.append((root if weight is None else root * self.weights[-1]).sum())
        perform = partial(func, *args, **{**kwargs, "retain_graph": True})
        self._on_backward(Backward(perform, roots, self._hooked, kwargs.get("inputs") is not None))


def _as_sequence(value: Any) -> Sequence[Any]:
    return [value] if isinstance(value, Tensor) else value
