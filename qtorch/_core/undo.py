"""Undoing temporary changes, wherever Ctrl-C lands.

``finally`` and ``with`` do not suffice, as an interrupt can land in the clean-up itself. So each
change is noted in a journal *before* it is made, and struck out only once it has been undone. What
an interrupt makes one :class:`Scope` skip, the one around it finds. Hence an action must be
harmless if its change was never made, and if it runs twice.
"""

import contextlib
import threading
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

_Result = TypeVar("_Result")

#: What undoes each change, oldest first.
Journal = list[Callable[[], object]]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.journal: Journal = []


_thread = _Thread()


def undo_later(action: Callable[[], object]) -> None:
    """Call ``action`` when this thread's innermost scope ends."""
    _thread.journal.append(action)


def unwind(journal: Journal, length: int = 0) -> None:
    """Undo the latest changes, until ``length`` are left."""
    while len(journal) > length:
        try:
            journal[-1]()
        except Exception:  # unlike an interrupt, it would come again
            journal.pop()
            unwind(journal, length)
            raise
        journal.pop()


class Scope:
    """On exit, undoes all that this thread has noted since the scope was *built*."""

    __slots__ = ("_journal", "_length")

    def __init__(self) -> None:
        self._journal = _thread.journal
        self._length = len(self._journal)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if error is not None and not isinstance(error, Exception):
            _finish_torn_context(error)
        unwind(self._journal, self._length)


def in_scope(function: Callable[[], _Result]) -> _Result:
    """Call ``function`` in an outermost scope, which tries again if it is interrupted itself."""
    scope = Scope()
    try:
        with scope:
            return function()
    except BaseException as error:
        scope.__exit__(None, error, None)
        raise


def assigned(variable: ContextVar[_Result], value: _Result) -> Scope:
    """A scope in which a context variable has this value."""
    scope = Scope()
    undo_later(partial(variable.set, variable.get()))
    variable.set(value)
    return scope


def _finish_torn_context(error: BaseException) -> None:
    """Let a ``@contextmanager`` clean up now if the interrupt came between it and its block.

    Otherwise it does so when the traceback dies, and puts back a function mode that has ended.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_filename == contextlib.__file__:
            frame.clear()
