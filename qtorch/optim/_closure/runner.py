"""Running a training closure once for real, and then again as often as a step needs."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from qtorch._core.compat import in_function_forward, own_buffers
from qtorch._core.lightning_compat import bound_modules, skips_backward
from qtorch._core.single_calls import single_calls
from qtorch._core.squares import reporting_squares
from qtorch._core.undo import Scope, undo_later
from qtorch.optim._closure.gradients import GradientCheck
from qtorch.optim._closure.interception import Interception
from qtorch.optim._closure.join import leave_join, some_rank_has_joined
from qtorch.optim._closure.kernels import used_cudnn_recurrence, without_cudnn
from qtorch.optim._closure.module_hooks import listening
from qtorch.optim._closure.operands import Operands
from qtorch.optim._closure.ranks import Ranks
from qtorch.optim._closure.sharding import check_module_unsharded
from qtorch.optim._closure.snapshot import Snapshot
from qtorch.optim._closure.terms import Terms


class Closure:
    """A user's closure, whose side effects count once however often it is evaluated.

    Args:
        function: zeroes the gradients, computes a loss and calls ``backward()``.
        parameters: all of the optimizer's parameters.
        twice_differentiable: steer torch away from kernels that have no double backward.
        records_terms: note the convex terms that the loss is made of.
    """

    def __init__(
        self,
        function: Callable[[], Any],
        parameters: Sequence[Tensor],
        twice_differentiable: bool,
        records_terms: bool,
    ) -> None:
        self._function, self._params = function, parameters
        self._twice_differentiable = twice_differentiable
        self._has_run = self._has_rerun = False
        self._needs_cudnn_off = self._lacks_a_rank = self._in_doubt = False
        self._snapshot = Snapshot({p.device for p in parameters})
        self._check = GradientCheck(parameters)
        self._gradients: list[Tensor | None] = []
        #: The modules that were named or called, with their children.
        self.modules = self._snapshot.modules.values()
        #: What the first run computed and used, and the weights that it gave ``backward()``.
        self.operands = Operands(parameters, self._snapshot)
        self.weights: list[Tensor] = []
        self.returned: Any = None
        #: The convex terms of the loss that :meth:`run` returned, if they are recorded.
        self.terms = Terms() if records_terms else None

    def run(self, named: Iterable[nn.Module]) -> Tensor | None:
        """The real evaluation. Returns the loss with its graph, or None for a skipped batch."""
        for module in (*named, *bound_modules(self._function)):
            self._add_module(module)
        twice = self._twice_differentiable
        mode = Interception(self._backward, twice, self.terms, self.operands, self._check.checked)
        with listening(self._on_use):
            self.returned = self._call(mode, self.terms)
        self._end_first_call()
        loss, self.weights = mode.loss, mode.weights
        self._gradients = [p.grad for p in self._params]
        if self._lacks_a_rank:
            raise leave_join(self.modules)
        if loss is None and self.returned is not None and not skips_backward(self._function):
            raise RuntimeError("the closure returned a loss without calling backward() on it")
        self._check.finish()
        if loss is not None and twice:
            self._needs_cudnn_off = used_cudnn_recurrence(loss, self._params)
        return loss

    def differentiable(self, loss: Tensor) -> Tensor:
        """The first run's loss, computed again if its graph has no double backward."""
        if not self._needs_cudnn_off:
            return loss
        again, self._has_rerun = self.rerun(self.terms), False
        return loss if again is None else again

    def rerun(self, terms: Terms | None = None) -> Tensor | None:
        """The loss at the present parameters, from the first run's buffers and random numbers."""
        self._has_rerun = True
        self._snapshot.rewind_for_trial()
        # Take the first run's gradients away, or zero_grad could clear them in place.
        for p in self._params:
            p.grad = None
        operands = Operands(self._params, Snapshot(())) if self._in_doubt else None
        # Hooks that follow backward() may read the gradients, so they get the first run's.
        mode = Interception(self._restore_gradients, self._twice_differentiable, terms, operands)
        with Scope():
            for restore in self._snapshot.rewind_generators():
                undo_later(restore)
            if self._needs_cudnn_off:
                without_cudnn.hold()
            self._call(mode, terms)
        if operands is not None:
            operands.check_independent_of(self.operands)
            self._in_doubt = False
        weights = mode.weights
        same = len(weights) == len(self.weights) and all(map(torch.equal, weights, self.weights))
        if mode.loss is not None and not same:
            raise RuntimeError(
                "the gradient that the closure passes to backward() depends on the parameters, so "
                "there is no loss to lower. Call backward() on the loss itself, with no detach() "
                "on the way, or use a first-order optimizer"
            )
        return mode.loss

    def undo_reruns(self) -> None:
        """Put back what the first run left, which its graph may hold."""
        if self._has_rerun:
            self._snapshot.advance()
            self._has_rerun = False

    def finish(self) -> None:
        """Leave all as the first run left it. Even with no rerun, checkpoints may have run."""
        self._snapshot.advance()
        self._restore_gradients()

    def abandon(self) -> None:
        """Leave buffers and random state as they were before the step."""
        if not self._has_run:
            self._end_first_call()
        self._snapshot.rewind()
        self._snapshot.rewind_generators()

    def _end_first_call(self) -> None:
        self._in_doubt = self.operands.save_changed()
        self._snapshot.end_first_call()
        self._has_run = True

    def _add_module(self, module: nn.Module) -> None:
        if id(module) in self._snapshot.modules:
            return
        check_module_unsharded(module)
        self._snapshot.add_module(module)
        if isinstance(module, DistributedDataParallel) and not self._lacks_a_rank:
            self._lacks_a_rank = some_rank_has_joined(module)
        for child in module.children():
            self._add_module(child)

    def _on_use(self, module: nn.Module, name: str | None, value: Any) -> None:
        if name is None:
            self._add_module(module)
            if in_function_forward():
                self._check.hidden += module.parameters(recurse=False)
        elif name in own_buffers(module):
            self._add_module(module)
            self._snapshot.add_replaced_buffer(module, name)
        elif isinstance(value, nn.Parameter):  # which no function mode sees being made
            self.operands.ignore(value)

    def _call(self, mode: Interception, terms: Terms | None) -> Any:
        squares = nullcontext() if terms is None else reporting_squares(terms.add_squares)
        with squares, torch.enable_grad(), single_calls():
            mode.start()  # until the last of those scopes ends
            return self._function()

    def _backward(self, roots: Sequence[Tensor], weights: Any, **options: Any) -> None:
        self._check.backward(roots, weights, Ranks(self.modules).distributed, **options)

    def _restore_gradients(self, *_: object, **__: object) -> None:
        for p, gradient in zip(self._params, self._gradients, strict=True):
            p.grad = gradient
