"""Making Ctrl-C wait for the end of an import or a compilation.

Neither can be stopped safely. A half imported package stays broken for the rest of the process, and
the callbacks of importlib and LLVM swallow the exception. This module does not import torch.
"""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

_Result = TypeVar("_Result")

#: The seconds after a first interrupt from which another goes through, as the work must have hung.
_PATIENCE = 30
_NOTE = "A signal's handler raised this during an import or a compilation, which was left to end."


class _Holder:
    """Stands before the signal handlers and the finders of modules, and keeps their interrupts."""

    def __init__(self) -> None:
        self.held: list[BaseException] = []
        self._thread, self._open = threading.get_ident(), True
        self._handlers: dict[int, tuple[Any, Any]] = {}
        self._sought: set[str] = set()
        self._deadline: float | None = None

    def install(self) -> None:
        sys.meta_path.insert(0, self)
        if self._thread != threading.main_thread().ident:  # which alone runs signal handlers
            return
        for number in signal.valid_signals():
            usual = signal.getsignal(number)
            if usual is signal.default_int_handler or (number == signal.SIGINT and callable(usual)):
                ours = partial(self._handle, usual)
                self._handlers[number] = usual, ours
                with suppress(ValueError):  # an embedded interpreter may have no signals
                    signal.signal(number, ours)

    def remove(self) -> None:
        self._open = False
        with suppress(ValueError):
            sys.meta_path.remove(self)
        for number, (usual, ours) in self._handlers.items():
            if signal.getsignal(number) is ours:  # a handler that was set meanwhile stays
                signal.signal(number, usual)

    def _handle(self, usual: Callable[..., object], *arguments: Any) -> None:
        try:
            usual(*arguments)
        except BaseException as error:
            self._deadline = self._deadline or time.monotonic() + _PATIENCE
            if not self._open or (self.held and time.monotonic() >= self._deadline):
                raise
            if isinstance(error, Exception):
                error.add_note(_NOTE)
            self.held.append(error)

    def find_spec(self, name: str, *arguments: Any) -> ModuleSpec | None:
        if name in self._sought:  # some finders ask all the others, as this one does
            return None
        holders = [finder for finder in sys.meta_path if isinstance(finder, _Holder)]
        mine = [holder for holder in holders if holder._thread == threading.get_ident()]
        try:
            self._sought.add(name)
            for finder in [finder for finder in sys.meta_path if finder not in holders]:
                if not hasattr(finder, "find_spec"):  # Python itself must ask those of the old kind
                    break
                try:
                    if spec := finder.find_spec(name, *arguments):
                        return spec
                except KeyboardInterrupt as error:
                    if not mine:
                        raise
                    mine[0].held.append(error)
            return None
        finally:
            self._sought.discard(name)


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Raise an interrupt only as the block ends. A signal's handler still runs at once."""
    holder = _Holder()
    try:
        try:
            holder.install()
            yield
        finally:
            holder.remove()
    finally:
        holder.remove()  # in case an interrupt struck the first attempt
        if holder.held:
            raise holder.held[0] from None


def was_held(error: Exception) -> bool:
    """Whether a user's signal handler raised this, and not the work that seems to have failed."""
    return _NOTE in getattr(error, "__notes__", ())


class _Worker(threading.local):
    is_this_thread = False


_worker = _Worker()


def run_whole(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function to its end, on a thread that not even the caller's debugger can interrupt.

    It must not need a lock that the caller holds, such as that of a package being imported.
    """
    if _worker.is_this_thread:
        return function(*arguments)
    results: list[_Result] = []
    errors: list[BaseException] = []

    def work() -> None:
        _worker.is_this_thread = True
        try:
            with interrupts_held():
                results.append(function(*arguments))
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work, name="qtorch", daemon=False)
    with interrupts_held():
        try:
            thread.start()
        except RuntimeError:  # Python is shutting down, or may start no more threads
            return function(*arguments)
        thread.join()
    if errors:
        raise errors.pop()
    return results[0]


def import_whole(name: str) -> ModuleType:
    """Import a module that is loaded only when first needed."""
    return import_module(name) if name in sys.modules else run_whole(import_module, name)


@contextmanager
def importing(package: str, *libraries: str) -> Iterator[None]:
    """Surrounds the imports of a package's ``__init__``, which need these large libraries."""
    for library in libraries:
        import_whole(library)
    with interrupts_held():
        yield
    # An interrupted attempt leaves modules behind, which Python does not bind to a new parent.
    for name, module in sys.modules.copy().items():
        parent, _, child = name.rpartition(".")
        if name.startswith(f"{package}.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
