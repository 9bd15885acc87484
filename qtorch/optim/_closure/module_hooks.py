"""Finding the modules that a closure uses, by torch's global hooks."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.nn.modules import module as hooks

from qtorch._core.shared_context import SharedContext

_thread = threading.local()


def _report(module: Any, inputs_or_name: Any, value: Any = None) -> None:
    for listener in getattr(_thread, "listeners", ()):
        listener(module, inputs_or_name if isinstance(inputs_or_name, str) else None, value)


@contextmanager
def _registered() -> Iterator[None]:
    with (
        hooks.register_module_forward_pre_hook(_report),
        hooks.register_module_buffer_registration_hook(_report),
        hooks.register_module_parameter_registration_hook(_report),
    ):
        yield


_hooks = SharedContext(_registered)


@contextmanager
def listening(listener: Callable[[Any, str | None, Any], None]) -> Iterator[None]:
    """Report each module before this thread calls it, or sets a buffer or a parameter of it.

    The listener also gets the name and the value that are being set, or None for a call.
    """
    outer = getattr(_thread, "listeners", ())
    try:
        _thread.listeners = (*outer, listener)
        with _hooks:
            yield
    finally:
        _thread.listeners = outer
