"""Seeing into a closure that calls ``backward()``.

The call would free the graph that second derivatives need. A torch function mode catches it,
records the loss, and then keeps the graph, or skips the call when only the loss is wanted.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from qtorch._core.compat import may_be_view
from qtorch.optim._closure.cudnn import RECURRENT_FUNCTIONS, without_cudnn


class Interception(TorchFunctionMode):
    """Records what a closure differentiates.

    Args:
        on_backward: called in place of each ``backward()``, with a function that performs it.
        twice_differentiable: run recurrent layers without cuDNN.
    """

    def __init__(
        self, on_backward: Callable[[Callable[[], object]], None], twice_differentiable: bool
    ) -> None:
        super().__init__()
        self._on_backward = on_backward
        self._kept_off_cudnn = RECURRENT_FUNCTIONS if twice_differentiable else frozenset()
        self._terms: list[Tensor] = []
        #: The number of values that the closure's graph computed, as a measure of its memory.
        self.activations = 0

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is not Tensor.backward and func is not torch.autograd.backward:
            if func in self._kept_off_cudnn:
                with without_cudnn():
                    result = func(*args, **kwargs)
            else:
                result = func(*args, **kwargs)
            if isinstance(result, Tensor) and result.requires_grad and not may_be_view(result):
                self.activations += result.numel()
            return result
        # torch passes everything but the roots by keyword.
        roots = _as_sequence(args[0])
        weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
        weights = [None] * len(roots) if weights is None else _as_sequence(weights)
        for root, weight in zip(roots, weights, strict=True):
            self._terms.append((root if weight is None else root * weight.detach()).sum())
        self._on_backward(lambda: func(*args, **{**kwargs, "retain_graph": True}))
        return None

    def loss(self) -> Tensor | None:
        """The scalar whose gradient the closure asked for, if it asked."""
        return sum(self._terms[1:], self._terms[0]) if self._terms else None


def _as_sequence(value: Any) -> Sequence[Any]:
    return [value] if isinstance(value, Tensor) else value
