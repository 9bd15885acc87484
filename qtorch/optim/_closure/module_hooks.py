"""Finding the modules that a closure uses, by torch's global hooks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from torch import nn
from torch.nn.modules import module as hooks

from qtorch._core.shared_context import SharedContext


class Listener(Protocol):
    def on_call(self, module: nn.Module) -> None: ...
    def on_assignment(self, module: nn.Module, name: str, value: Any) -> None: ...


class _Thread(threading.local):
    listeners: tuple[Listener, ...] = ()


_thread = _Thread()


def _report_call(module: nn.Module, _: object) -> None:
    for listener in _thread.listeners:
        listener.on_call(module)


def _report_assignment(module: nn.Module, name: str, value: Any) -> None:
    for listener in _thread.listeners:
        listener.on_assignment(module, name, value)


@contextmanager
def _registered() -> Iterator[None]:
    with (
        hooks.register_module_forward_pre_hook(_report_call),
        hooks.register_module_buffer_registration_hook(_report_assignment),
        hooks.register_module_parameter_registration_hook(_report_assignment),
    ):
        yield


_hooks = SharedContext(_registered)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Report before this thread calls a module, or sets a buffer or a parameter of one."""
    outer = _thread.listeners
    try:
        _thread.listeners = (*outer, listener)
        with _hooks:
            yield
    finally:
        _thread.listeners = outer
