"""Making sure that the gradients which a closure leaves are those of its loss.

The optimizer differentiates the loss itself. It would miss anything else that reaches ``.grad``,
and stop where that is not zero. The graph's gradient is read from the closure's own backward pass:
near a minimum, that of a second pass could differ from it in every digit.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat import change_detector
from qtorch._core.undo import Scope, undo_later
from qtorch.optim._closure.graph import graph_nodes

_Hook = Callable[[Tensor], Tensor | None]
_Sums = dict[Tensor, Tensor]

_IGNORED = "This optimizer differentiates the loss itself and would ignore that"
_NOT_ZERO = (
    "the gradients were not zero when the closure called backward(). Either it forgets "
    "optimizer.zero_grad(), or gradient accumulation is on (accumulate_grad_batches), whose "
    "earlier batches this optimizer cannot see. Use a larger batch, or call backward() on every "
    "part within one closure"
)
_NOT_THE_GRAPHS = (
    "a parameter's gradient is not that of the loss's graph: a hook changed it, or a reentrant "
    f"checkpoint added to it. {_IGNORED}. Give checkpoint use_reentrant=False. A hook may only "
    "zero entries: put any penalty or weight into the loss"
)
_CHANGED = (
    "the gradients were changed after backward() computed them: by gradient clipping "
    f"(gradient_clip_val), unscaling, a hook, or by hand. {_IGNORED}. Put any penalty into the "
    "loss, and turn clipping off: it bounds its own steps. If DistributedDataParallel averaged "
    "them, give the optimizer modules=[the_wrapper]"
)


class GradientCheck:
    """Follows some parameters' gradients through one call of a closure."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._trained = dict.fromkeys(p for p in parameters if p.requires_grad)
        self._found = [p.grad for p in self._trained]
        #: What each ``.grad`` should hold, if not zeros. None until the first ``backward()``.
        self._expected: _Sums | None = None
        #: The parameters that some ``backward(inputs=...)`` left out.
        self._left_out: list[Tensor] = []
        #: Those of the modules that were called inside an autograd Function.
        self.hidden: list[Tensor] = []
        self._in_backward = False
        self._was_written: list[Callable[[], bool]] = []

    def backward(
        self, roots: Sequence[Tensor], weights: Any, averaged: bool, **options: Any
    ) -> None:
        """Run one ``backward()``, after which DDP has ``averaged`` the gradients, or not."""
        self._compare(_NOT_ZERO if self._expected is None else _CHANGED)
        expected = self._expected = self._expected or {}
        # What the graph's nodes send to each parameter, and what arrives after its hooks.
        sent: _Sums = {}
        arrived: _Sums = {}
        reached = []
        with Scope():
            for leaf in self._trained:
                undo_later(leaf.register_hook(partial(_add, arrived, leaf)).remove)
            for node in graph_nodes(*roots):
                for place, (source, _) in enumerate(node.next_functions):
                    if (p := getattr(source, "variable", None)) is not None and p in self._trained:
                        undo_later(node.register_hook(partial(_add_output, sent, p, place)).remove)
                        reached.append(p)
            undo_later(partial(setattr, self, "_in_backward", False))
            self._in_backward = True
            torch.autograd.backward(roots, weights, **options)
        _refuse_unequal([(g, sent.get(p)) for p, g in arrived.items()], _NOT_THE_GRAPHS, True)
        # torch 2.9 loses the hooks of what a Function saves inside a checkpoint.
        unseen = [p for p in reached if p not in arrived]
        if options.get("inputs") is not None:
            self._left_out += unseen
        for p, gradient in arrived.items():
            expected[p] = expected[p] + gradient if p in expected else gradient
        for p in self._trained if averaged else unseen:
            if p.grad is not None:
                expected[p] = p.grad.detach().clone()
        self._was_written = [change_detector(p.grad) for p in expected if p.grad is not None]

    def checked(self, hook: _Hook) -> _Hook:
        """A hook on a tensor within the graph, held to the same rule as a parameter's."""

        def call(gradient: Tensor) -> Tensor | None:
            if not self._in_backward or gradient is None:
                return hook(gradient)
            before, result = gradient.detach().clone(), hook(gradient)
            after = gradient if result is None else result
            _refuse_unequal([(after, before)], _NOT_THE_GRAPHS, True)
            return result

        return call

    def finish(self) -> None:
        """Check the gradients once the closure has returned."""
        if self._expected is not None:
            self._compare(_CHANGED)
            self._expected.clear()
            if any(p in self._trained and p.grad is None for p in self.hidden):
                raise RuntimeError(
                    "a layer ran inside a reentrant checkpoint or another autograd Function, and "
                    "got no gradient. Give checkpoint use_reentrant=False, or freeze the layer"
                )
        else:
            pairs = zip(self._trained, self._found, strict=True)
            _refuse_unequal(
                [(p.grad, None) for p, found in pairs if p.grad is not found],
                f"the closure set gradients without calling backward(). {_IGNORED}. Call "
                "loss.backward(), on the closure's own thread",
            )
        if any(p.grad is not None for p in self._left_out):
            raise RuntimeError(
                "backward(inputs=...) left out a parameter that the loss depends on, and that has "
                f"a gradient. {_IGNORED}. Drop inputs, or give the parameter its own optimizer"
            )

    def _compare(self, message: str) -> None:
        if any(was_written() for was_written in self._was_written):
            raise RuntimeError(message)  # clipping, even before it first changes a value
        expected = self._expected or {}
        _refuse_unequal([(p.grad, expected.get(p)) for p in self._trained], message)


def _add(sums: _Sums, p: Tensor, gradient: Tensor | None) -> None:
    if gradient is not None:
        sums[p] = sums[p] + gradient.detach() if p in sums else gradient.detach().clone()


def _add_output(sums: _Sums, p: Tensor, place: int, outputs: Sequence[Tensor], _: object) -> None:
    _add(sums, p, outputs[place])


def _refuse_unequal(
    pairs: Iterable[tuple[Tensor | None, Tensor | None]], message: str, or_zero: bool = False
) -> None:
    """Raise unless each found gradient is the wanted one. None stands for zeros."""
    flags = []
    for found, wanted in pairs:
        if found is None or wanted is None:
            if (other := wanted if found is None else found) is not None:
                flags.append(other.any().to_dense())
        # Sparse ones are refused later. On a GPU, torch.equal would wait once for each pair.
        elif not (found.is_sparse or wanted.is_sparse or (found.is_cpu and found.equal(wanted))):
            # Several devices may add their parts in another order.
            rounding = 4 * torch.finfo(wanted.dtype).eps * wanted.abs()
            differs = (found - wanted).abs() > rounding
            flags.append((differs & (found != 0) if or_zero else differs).any())
    if flags and torch.stack([flag.to(flags[0].device) for flag in flags]).any():
        raise RuntimeError(message)
