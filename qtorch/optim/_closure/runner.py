"""Running a training closure once for real, and then again as often as a step needs."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from qtorch._core.compat import change_detector
from qtorch._core.lightning_compat import bound_modules, unlogged
from qtorch.optim._closure.cudnn import used_cudnn_recurrence, without_cudnn
from qtorch.optim._closure.interception import Interception
from qtorch.optim._closure.ranks import Ranks
from qtorch.optim._closure.snapshot import Snapshot


class Closure:
    """A user's closure, whose side effects count once however often it is evaluated.

    Args:
        function: zeroes the gradients, computes a loss and calls ``backward()``.
        parameters: all of the optimizer's parameters.
        twice_differentiable: steer torch away from kernels that have no double backward.
    """

    def __init__(
        self, function: Callable[[], Any], parameters: Sequence[Tensor], twice_differentiable: bool
    ) -> None:
        self._function, self._params = function, parameters
        self._twice_differentiable = twice_differentiable
        self._needs_cudnn_off = False
        self._before = Snapshot(p.device for p in parameters)
        self._after: Snapshot | None = None
        self._gradients: list[Tensor | None] = []
        self._change_detectors: list[Callable[[], bool]] = []
        self.returned: Any = None
        self.activations = 0

    def ranks(self) -> Ranks:
        """The processes that share the model, which the first run reveals."""
        return Ranks(self._before.modules.values())

    def run(self) -> Tensor | None:
        """The real evaluation. Returns the loss with its graph, or None for a skipped batch."""
        for module in bound_modules(self._function):
            self._before.add(module)
        interception = Interception(self._perform_backward, self._twice_differentiable)
        with self._before.watching_calls():
            self.returned, loss = self._call(interception)
        self.activations = interception.activations
        if loss is None and self.returned is not None:
            raise RuntimeError("the closure returned a loss without calling backward() on it")
        if loss is not None and self._gradients_changed():
            raise RuntimeError(
                "the gradients were changed after backward(), as by gradient clipping "
                "(gradient_clip_val) or unscaling. This optimizer differentiates the loss itself "
                "and would ignore that. Turn clipping off: it bounds its own steps"
            )
        if self._twice_differentiable and loss is not None:
            self._needs_cudnn_off = used_cudnn_recurrence(loss, self._params)
        return self.rerun() if self._needs_cudnn_off else loss

    def rerun(self) -> Tensor | None:
        """The loss at the present parameters, from the first run's buffers and random numbers."""
        if self._after is None:
            self._after = self._before.again()
        self._before.restore()
        # Take the first run's gradients away, or zero_grad could clear them in place.
        self._set_gradients([None] * len(self._params))
        with unlogged(self._function, self._before.modules.values()):
            # Hooks that follow backward() may read the gradients, so they get the first run's.
            interception = Interception(
                lambda _: self._set_gradients(self._gradients), self._twice_differentiable
            )
            return self._call(interception)[1]

    def finish(self) -> None:
        """Leave everything as the first run left it."""
        if self._after is not None:
            self._after.restore()
            self._set_gradients(self._gradients)

    def abandon(self) -> None:
        """Leave buffers and random state as they were before the step."""
        self._before.restore()

    def _call(self, interception: Interception) -> tuple[Any, Tensor | None]:
        with ExitStack() as settings:
            settings.enter_context(torch.enable_grad())
            # Compiled graphs have no double backward, and would recompile under the interception.
            settings.enter_context(torch.compiler.set_stance("force_eager"))
            if self._twice_differentiable:
                settings.enter_context(sdpa_kernel(SDPBackend.MATH))
            if self._needs_cudnn_off:
                settings.enter_context(without_cudnn())
            with interception:
                returned = self._function()
            return returned, interception.loss()

    def _perform_backward(self, backward: Callable[[], object]) -> None:
        first = not self._gradients
        if first and any(
            p.grad is not None and p.grad.any() for p in self._params if p.requires_grad
        ):
            raise RuntimeError(
                "the gradients were not zero when the closure called backward(). Either it "
                "forgets optimizer.zero_grad(), or gradient accumulation is on "
                "(accumulate_grad_batches), whose earlier batches this optimizer cannot see. Use a "
                "larger batch, or call backward() on every part within one closure"
            )
        backward()
        self._gradients = [p.grad for p in self._params]
        self._change_detectors = [change_detector(g) for g in self._gradients if g is not None]

    def _gradients_changed(self) -> bool:
        replaced = any(p.grad is not g for p, g in zip(self._params, self._gradients, strict=True))
        return replaced or any(changed() for changed in self._change_detectors)

    def _set_gradients(self, gradients: Sequence[Tensor | None]) -> None:
        for p, gradient in zip(self._params, gradients, strict=True):
            p.grad = gradient
