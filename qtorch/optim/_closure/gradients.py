"""Making sure that the gradients which a closure leaves are those of its loss.

The optimizer differentiates the loss itself. It would miss anything else that reaches ``.grad``,
and stop where that is not zero. Comparing the two gradients would not do, as near a minimum both
are rounding error. So this follows what autograd hands to each parameter.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor

from qtorch._core.compat import change_detector, gradient_hooks
from qtorch.optim._closure.graph import graph_nodes
from qtorch.optim._closure.interception import Backward

_Hook = Callable[[Tensor], Tensor | None]
_IGNORED = "This optimizer differentiates the loss itself and would ignore that"


class GradientAudit:
    """Follows some parameters' gradients through one call of a closure."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._trained = [p for p in dict.fromkeys(parameters) if p.requires_grad]
        self._has_run = False
        #: What each ``.grad`` should hold, if not zeros.
        self._expected: dict[Tensor, Tensor] = {}
        #: The parameters that some ``backward(inputs=...)`` left out.
        self._left_out: list[Tensor] = []
        self._watch_gradients()

    @contextmanager
    def backward(self, call: Backward, *, averaged: bool) -> Iterator[None]:
        """Surround one ``backward()``, after which DDP has ``averaged`` the gradients, or not."""
        if self._has_run:
            self._check_untouched()
        elif _any([p.grad.any() for p in self._trained if p.grad is not None]):
            raise RuntimeError(
                "the gradients were not zero when the closure called backward(). Either it "
                "forgets optimizer.zero_grad(), or gradient accumulation is on "
                "(accumulate_grad_batches), whose earlier batches this optimizer cannot see. Use a "
                "larger batch, or call backward() on every part within one closure"
            )
        received: dict[Tensor, list[Tensor]] = {p: [] for p in self._trained}
        with ExitStack() as undo:
            for tensor in dict.fromkeys([*self._trained, *call.hooked]):
                hooks = gradient_hooks(tensor)
                for key, hook in list(hooks.items()):
                    hooks[key] = partial(_call_checked, hook)
                    undo.callback(_put_back, hooks, key, hook)
            for p, parts in received.items():
                undo.enter_context(p.register_hook(partial(_receive, parts)))
            yield
        leaves = {getattr(node, "variable", None) for node in graph_nodes(*call.roots)}
        leaves.update(call.roots)
        for p, parts in received.items():
            if len(parts) > (p in leaves):
                raise RuntimeError(
                    f"a parameter of shape {tuple(p.shape)} got a gradient from a backward pass "
                    "inside backward(), as from reentrant checkpointing or a hook, so it is "
                    "missing from the loss's graph. Use torch.utils.checkpoint with "
                    "use_reentrant=False, or a first-order optimizer"
                )
            # torch 2.9 also loses the hooks of what a Function saves inside a checkpoint.
            unseen = not parts and p in leaves
            if call.restricted and unseen:
                self._left_out.append(p)
            if (averaged or unseen) and p.grad is not None:
                self._expected[p] = p.grad.detach().clone()
            elif parts:
                self._expected[p] = (
                    self._expected[p] + parts[0] if p in self._expected else parts[0]
                )
        self._has_run = True
        self._watch_gradients()

    def finish(self) -> None:
        """Check the gradients once the closure has returned."""
        if self._has_run:
            self._check_untouched()
        elif _any([p.grad.any() for p in self._touched() if p.grad is not None]):
            raise RuntimeError(
                f"the closure set gradients without calling backward(). {_IGNORED}. Call "
                "loss.backward(), on the closure's own thread"
            )
        self._expected.clear()
        if any(p.grad is not None for p in self._left_out):
            raise RuntimeError(
                "backward(inputs=...) left out a parameter that the loss depends on, and that has "
                f"a gradient. {_IGNORED}. Drop inputs, or give the parameter its own optimizer"
            )

    def _watch_gradients(self) -> None:
        self._watched = [
            (p, p.grad, None if p.grad is None else change_detector(p.grad)) for p in self._trained
        ]

    def _touched(self) -> list[Tensor]:
        return [
            p for p, grad, changed in self._watched if p.grad is not grad or (changed and changed())
        ]

    def _check_untouched(self) -> None:
        # Changes through .data, or by a hook during backward(), show only in the values.
        if self._touched() or _any([self._is_unexpected(p) for p in self._trained]):
            raise RuntimeError(
                "the gradients were changed after backward() computed them: by gradient clipping "
                f"(gradient_clip_val), unscaling, a hook, or by hand. {_IGNORED}. Put any penalty "
                "into the loss, and turn clipping off: it bounds its own steps"
            )

    def _is_unexpected(self, p: Tensor) -> Tensor | bool:
        if p.grad is None:
            return p in self._expected
        if p.grad.is_sparse:  # which is refused later
            return False
        if p not in self._expected:
            return p.grad.any()
        if p.is_cpu and torch.equal(p.grad, self._expected[p]):  # quicker, with no device to await
            return False
        return (p.grad - self._expected[p]).abs().gt(0).any()


def _receive(parts: list[Tensor], gradient: Tensor | None) -> None:
    if gradient is not None:
        parts.append(gradient.detach().clone())


def _call_checked(hook: _Hook, gradient: Tensor) -> Tensor | None:
    """A hook may look, or hold entries still by zeroing their gradient."""
    if gradient is None or gradient.is_sparse:
        return hook(gradient)
    before = gradient.detach().clone()
    result = hook(gradient)
    after = gradient if result is None else result
    if (((after - before).abs() > 0) & (after != 0)).any():
        raise RuntimeError(
            "a hook changed a gradient, which is then not that of the loss that this optimizer "
            "lowers. A hook may only zero entries: put any penalty or weight into the loss, or "
            "use a first-order optimizer"
        )
    return result


def _put_back(hooks: dict[int, _Hook], key: int, hook: _Hook) -> None:
    if key in hooks:  # a hook can remove itself
        hooks[key] = hook


def _any(flags: Sequence[Tensor | bool]) -> bool:
    """With one wait for the device."""
    tensors = [flag.to_dense() for flag in flags if isinstance(flag, Tensor)]
    if any(flag is True for flag in flags):
        return True
    return bool(tensors) and bool(torch.stack([t.to(tensors[0].device) for t in tensors]).any())
