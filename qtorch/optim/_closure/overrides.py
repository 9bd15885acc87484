"""The two methods of torch's that a step overrides while it runs, for its own thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from torch import nn
from torch.utils import checkpoint


class _TemporaryMethod:
    """A method that a class of torch's inherits, overridden while any thread is ``handling`` it.

    Args:
        owner: the class.
        name: the method.
        override: does as the inherited method does on a thread that has no ``handlers``.
    """

    def __init__(self, owner: type, name: str, override: Any) -> None:
        self._owner, self._name, self._override = owner, name, override
        self._lock, self._users = threading.Lock(), 0
        self.handlers: dict[int, Any] = {}

    @contextmanager
    def handling(self, handler: Any) -> Iterator[None]:
        thread = threading.get_ident()
        outer = self.handlers.get(thread)
        try:
            with self._lock:
                self._users += 1
                self.handlers[thread] = handler
                setattr(self._owner, self._name, self._override)
            yield
        finally:
            with self._lock:
                self._users -= 1
                self.handlers[thread] = outer
                if not self._users:
                    delattr(self._owner, self._name)
                    self.handlers.clear()


def _reported_attribute(module: nn.Module, name: str) -> Any:
    if (report := _module_attributes.handlers.get(threading.get_ident())) is not None:
        report(module, name)
    return object.__getattribute__(module, name)


def _checkpoint_with_graph(cls: Any, *arguments: Any) -> Any:
    if cls is not checkpoint.CheckpointFunction or not _checkpoints.handlers.get(
        threading.get_ident()
    ):
        return super(checkpoint.CheckpointFunction, cls).apply(*arguments)
    function, preserve, *inputs = arguments
    with checkpoint.set_checkpoint_early_stop(False):  # the reentrant kind recomputes everything
        return checkpoint.checkpoint(
            function, *inputs, use_reentrant=False, preserve_rng_state=preserve
        )


_module_attributes = _TemporaryMethod(nn.Module, "__getattribute__", _reported_attribute)
_checkpoints = _TemporaryMethod(
    checkpoint.CheckpointFunction, "apply", classmethod(_checkpoint_with_graph)
)


def reporting_modules(report: Callable[[nn.Module, str], None]) -> AbstractContextManager[None]:
    """Report a module and a name before this thread reads that attribute, even within ``report``.

    Hooks see only ``module(x)``, and miss ``module.forward(x)`` and every other method.
    """
    return _module_attributes.handling(report)


def checkpoints_with_graphs() -> AbstractContextManager[None]:
    """Run this thread's reentrant checkpoints as non-reentrant ones, which record their graph."""
    return _checkpoints.handling(True)
