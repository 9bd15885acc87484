"""Changing a setting of the whole process from several threads."""

import threading
from collections.abc import Callable
from functools import partial

from qtorch._core.undo import Journal, undo_later, unwind


class SharedSetting:
    """A change that the first thread to come makes, and the last one to go undoes.

    Threads that each saved and restored a setting would restore it out of order.

    Args:
        change: makes the change, and first notes how to undo it in the journal that it is given.
    """

    def __init__(self, change: Callable[[Journal], None]) -> None:
        self._change, self._lock = change, threading.Lock()
        self._journal: Journal = []
        self._holders: set[object] = set()
        self._is_made = False

    def hold(self, stronger: Callable[[Journal], None] | None = None) -> None:
        """Keep the change until this thread's innermost scope ends. Or make a ``stronger`` one."""
        holder = object()
        undo_later(partial(self._locked, partial(self._leave, holder)))
        self._locked(partial(self._enter, holder, stronger))

    def _enter(self, holder: object, stronger: Callable[[Journal], None] | None) -> None:
        self._holders.add(holder)
        if stronger is not None:
            stronger(self._journal)
        elif not self._is_made:
            self._change(self._journal)
        self._is_made = True

    def _leave(self, holder: object) -> None:
        self._holders.discard(holder)
        if not self._holders:
            self._is_made = False
            unwind(self._journal)

    def _locked(self, action: Callable[[], None]) -> None:
        # On one line, or a debugger could stop between the block and the lock's release.
        with self._lock: action()  # noqa: E701  # fmt: skip
