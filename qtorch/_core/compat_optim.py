"""What the closure optimizers need of torch's internals, each with a fallback."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.autograd.graph import Node
from torch.utils import checkpoint

from qtorch._core.compat import _HAS_VERSION, _find

# Seeing into a closure.

_set_versions = _find("_C._autograd._unsafe_set_version_counter")


def version_restorer(tensor: Tensor) -> Callable[[], None]:
    """A function that hides later in-place changes from autograd, once they have been undone.

    Without it, a graph that saved the tensor raises torch's in-place error.
    """
    if _set_versions is None or not _HAS_VERSION or tensor.is_inference():
        return lambda: None
    versions = (tensor._version,)
    return lambda: _set_versions((tensor,), versions)


def gradient_hooks(tensor: Tensor) -> dict[int, Callable[[Tensor], Tensor | None]]:
    """The live table of the hooks that ``register_hook`` gave a tensor."""
    return getattr(tensor, "_backward_hooks", None) or {}


def written_arguments(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """What a ``torch.ops`` operator declares that it changes in place."""
    schema = getattr(getattr(function, "default", function), "_schema", None)
    return [
        args[index] if index < len(args) else kwargs.get(argument.name)
        for index, argument in enumerate(schema.arguments if schema else ())
        if argument.alias_info is not None and argument.alias_info.is_write
    ]


def is_library_function(function: type) -> bool:
    """Whether ``torch.library`` made this Function, around somebody else's backward."""
    return function.__name__.startswith("GeneratedBackwardFor_")


def refuses_backward(node: Node | None) -> bool:
    """Whether this is the node that ``once_differentiable`` puts on its results."""
    return node is not None and node.name() == "torch::autograd::Error"


def may_be_joined(wrapper: nn.Module) -> bool:
    """Whether a DDP wrapper's other ranks may have run out of batches, and wait in ``join()``."""
    config = getattr(wrapper, "_join_config", None)
    return config is not None and config.enable and not config.throw_on_early_termination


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
