"""Backward passes that keep the graph, for one vector of weights or for many at once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from qtorch._core.dispatch import full_precision

Places = Sequence[Tensor] | Sequence[GradientEdge]
Gradients = Sequence[Tensor | None]


# ``is_grads_batched`` starts sooner than ``vmap`` but loops over more ops, so it suits few rows.
_FEW_ROWS = 9


class Backward:
    """Passes through a graph, ``cheap`` of which cost little more than one."""

    def __init__(self, cheap: int) -> None:
        self._few, self._vectorizes = min(cheap, _FEW_ROWS), True

    def __call__(
        self, outputs: Places, inputs: Places, weights: Sequence[Tensor], *, stacked: bool
    ) -> Gradients:
        """The gradients of Σ outputs·weights. If ``stacked``, one for each row of the weights."""
        run = partial(torch.autograd.grad, outputs, inputs, retain_graph=True, allow_unused=True)
        with full_precision(weights[0].device):
            return self._for_each_row(run, weights) if stacked else run(weights)

    def _for_each_row(self, run: Callable[..., Gradients], stacks: Sequence[Tensor]) -> Gradients:
        if self._vectorizes and (rows := stacks[0].shape[0]) > 1:
            try:
                if rows <= self._few:
                    return run(stacks, is_grads_batched=True)
                return _vmapped(run, stacks)
            except RuntimeError:  # some op's backward has no batching rule
                self._vectorizes = False
        passes = [run(weights) for weights in zip(*stacks, strict=True)]
        columns: Any = zip(*passes, strict=True)
        return [None if column[0] is None else torch.stack(column) for column in columns]


def _vmapped(run: Callable[..., Gradients], stacks: Sequence[Tensor]) -> Gradients:
    """The step's context hides the warning that vmap gives where it loops over an op."""
    used: list[bool] = []

    def row(*weights: Tensor) -> tuple[Tensor, ...]:  # vmap cannot return None
        gradients = run(weights)
        used.extend(gradient is not None for gradient in gradients)
        return tuple(gradient for gradient in gradients if gradient is not None)

    found = iter(torch.vmap(row)(*stacks))
    return [next(found) if is_used else None for is_used in used]
