"""Finding the modules that a closure uses, by torch's global hooks."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from torch.nn.modules import module as hooks

from qtorch._core.shared_setting import SharedSetting
from qtorch._core.undo import Journal, Scope, undo_later

_thread = threading.local()


def _report(module: Any, inputs_or_name: Any, value: Any = None) -> None:
    for listener in getattr(_thread, "listeners", ()):
        listener(module, inputs_or_name if isinstance(inputs_or_name, str) else None, value)


def _register(journal: Journal) -> None:
    journal.append(hooks.register_module_forward_pre_hook(_report).remove)
    journal.append(hooks.register_module_buffer_registration_hook(_report).remove)
    journal.append(hooks.register_module_parameter_registration_hook(_report).remove)


_hooks = SharedSetting(_register)


def listening(listener: Callable[[Any, str | None, Any], None]) -> Scope:
    """Report each module before this thread calls it, or sets a buffer or a parameter of it.

    The listener also gets the name and the value that are being set, or None for a call.
    """
    scope, outer = Scope(), getattr(_thread, "listeners", ())
    undo_later(partial(setattr, _thread, "listeners", outer))
    _thread.listeners = (*outer, listener)
    _hooks.hold()
    return scope
