"""Changing a setting of the whole process from several threads."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import Context


class SharedContext:
    """A context that the first thread to come enters, and the last one to go leaves.

    Threads that each saved and restored a setting would restore it out of order.
    """

    def __init__(self, build: Callable[[], AbstractContextManager[object]]) -> None:
        self._build, self._lock, self._users = build, threading.Lock(), 0
        # torch 2.16's sdpa_kernel sets a context variable, which another thread could not reset.
        self._variables = Context()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._context = self._build()
                self._variables.run(self._context.__enter__)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._variables.run(self._context.__exit__, None, None, None)
