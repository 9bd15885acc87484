"""Refusing from a data module's ``*_dataloader`` hook.

Lightning patches torch's DataLoader while it calls such a hook, and an error there leaves the patch
in place, which breaks every later ``Trainer.predict`` of the process.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn, TypeVar, cast

_Hook = TypeVar("_Hook", bound=Callable[..., Any])


class _Refusal:
    """Stands for a loader. Lightning iterates over it as soon as it has undone its patch."""

    def __init__(self, error: ValueError) -> None:
        self._error = error

    def __iter__(self) -> NoReturn:
        raise self._error


def loader_hook(hook: _Hook) -> _Hook:
    @wraps(hook)
    def guarded(data: Any) -> Any:
        try:
            return hook(data)
        except ValueError as error:
            if data.trainer is None or data.trainer.state.status != "running":
                raise
            return _Refusal(error)

    return cast(_Hook, guarded)
