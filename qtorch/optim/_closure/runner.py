"""Running a training closure once for real, and then again as often as a step needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from qtorch._core.lightning_compat import skips_backward, unlogged
from qtorch._core.squares import reporting_squares
from qtorch.optim._closure.cudnn import used_cudnn_recurrence, without_cudnn
from qtorch.optim._closure.gradients import GradientAudit
from qtorch.optim._closure.interception import Backward, Interception
from qtorch.optim._closure.overrides import checkpoints_with_graphs, reporting_modules
from qtorch.optim._closure.ranks import Ranks
from qtorch.optim._closure.snapshot import Snapshot
from qtorch.optim._closure.terms import Terms
from qtorch.optim._closure.writes import Writes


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
        records_terms: bool = False,
    ) -> None:
        self._function, self._params = function, parameters
        self._twice_differentiable = twice_differentiable
        self._needs_cudnn_off = self._has_rerun = False
        self._before = self._after = Snapshot(p.device for p in parameters)
        self._audit = GradientAudit(parameters)
        self._gradients: list[Tensor | None] = []
        #: What the first run gave ``backward()`` to weight its roots.
        self.weights: list[Tensor] = []
        self.returned: Any = None
        #: The convex terms of the loss that :meth:`run` returned, if they are recorded.
        self.terms = Terms() if records_terms else None
        self.activations = 0
        self.dtypes: set[torch.dtype] = set()

    @contextmanager
    def settings(self) -> Iterator[None]:
        """What a whole step runs under, since a checkpoint reruns its part for each derivative."""
        with ExitStack() as settings:
            # Compiled graphs have no double backward, and would recompile under the interception.
            settings.enter_context(torch.compiler.set_stance("force_eager"))
            settings.enter_context(checkpoints_with_graphs())
            if self._twice_differentiable:
                settings.enter_context(sdpa_kernel(SDPBackend.MATH))
            yield

    def ranks(self) -> Ranks:
        """The processes that share the model, which the first run reveals."""
        return Ranks(self._before.modules.values())

    def run(self) -> Tensor | None:
        """The real evaluation. Returns the loss with its graph, or None for a skipped batch."""
        writes = Writes(self._before, self._params)
        interception = Interception(
            self._perform_backward, self._twice_differentiable, writes, self.terms
        )
        with reporting_modules(self._before.before_reading):
            self.returned, loss = self._call(interception, self.terms)
        self.activations, self.weights = interception.activations, interception.weights
        self.dtypes = interception.dtypes
        if loss is None and self.returned is not None and not skips_backward(self._function):
            raise RuntimeError("the closure returned a loss without calling backward() on it")
        self._audit.finish()
        self._after, self._gradients = self._before.again(), [p.grad for p in self._params]
        if loss is None:
            return None
        self.ranks().check_none_joined(interception.rank_count)
        if self._twice_differentiable and used_cudnn_recurrence(loss, self._params):
            self._needs_cudnn_off = True
            loss, self._has_rerun = self.rerun(self.terms), False
        return loss

    def rerun(self, terms: Terms | None = None) -> Tensor | None:
        """The loss at the present parameters, from the first run's buffers and random numbers."""
        self._has_rerun = True
        self._before.restore()
        # Take the first run's gradients away, or zero_grad could clear them in place.
        self._set_gradients([None] * len(self._params))
        with unlogged(self._function, self._before.modules.values()):
            # Hooks that follow backward() may read the gradients, so they get the first run's.
            interception = Interception(
                lambda _: self._set_gradients(self._gradients),
                self._twice_differentiable,
                terms=terms,
            )
            loss = self._call(interception, terms)[1]
        weights = interception.weights
        same = len(weights) == len(self.weights) and all(map(torch.equal, weights, self.weights))
        if loss is not None and not same:
            raise RuntimeError(
                "the gradient that the closure passes to backward() depends on the parameters, so "
                "there is no loss to lower. Call backward() on the loss itself, with no detach() "
                "on the way, or use a first-order optimizer"
            )
        return loss

    def undo_reruns(self) -> None:
        """Put back what the first run left, which its graph may hold."""
        if self._has_rerun:
            self._after.restore()
            self._has_rerun = False

    def finish(self) -> None:
        """Leave all as the first run left it. Even with no rerun, checkpoints may have run."""
        self._after.restore()
        self._set_gradients(self._gradients)

    def abandon(self) -> None:
        """Leave buffers and random state as they were before the step."""
        self._before.restore()

    def _call(self, interception: Interception, terms: Terms | None) -> tuple[Any, Tensor | None]:
        with torch.enable_grad(), without_cudnn() if self._needs_cudnn_off else nullcontext():
            with interception, reporting_squares(None if terms is None else terms.add_squares):
                returned = self._function()
            return returned, interception.loss()

    def _perform_backward(self, call: Backward) -> None:
        with self._audit.backward(call, averaged=self.ranks().distributed):
            call.perform()

    def _set_gradients(self, gradients: Sequence[Tensor | None]) -> None:
        for p, gradient in zip(self._params, gradients, strict=True):
            p.grad = gradient
