"""Writing a folder's files all at once or not at all."""

import os
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class _Stop(BaseException):
    """Unwinds the work that a signal has cut short."""


class _Signals:
    """Delays Ctrl-C and SIGTERM until the block exits. While ``abortable``, they end it at once."""

    def __enter__(self) -> "_Signals":
        self.abortable = False
        self.received: list[int] = []
        self._usual: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._usual[number] = signal.signal(number, self._receive)
        return self

    def _receive(self, number: int, _: object) -> None:
        self.received.append(number)
        if self.abortable:
            self.abortable = False
            raise _Stop

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, handler)
        for number in self.received[:1]:
            signal.raise_signal(number)
        if kind is _Stop:  # the program's own handler did not end the process
            raise InterruptedError("a signal came, so nothing was written") from None


@contextmanager
def all_or_nothing(out: Path, names: Sequence[str]) -> Iterator[Path]:
    """A scratch folder whose files of these names replace those in ``out`` only if all goes well.

    A named file that was not written is removed from ``out``, so that no stale result remains.
    """
    nearest = check_out(out, names)
    with (
        _Signals() as signals,
        tempfile.TemporaryDirectory(prefix=".qtorch-", dir=nearest) as scratch,
    ):
        signals.abortable = not signals.received
        try:
            yield Path(scratch)
        finally:
            signals.abortable = False
        if signals.received:
            raise _Stop
        out.mkdir(parents=True, exist_ok=True)
        for name in names:
            if Path(scratch, name).exists():
                Path(scratch, name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)


def check_out(out: Path, names: Sequence[str]) -> Path:
    """Require that these files can be put there. It returns the nearest folder that exists."""
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"the results need a folder, but {existing} is a file")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise PermissionError(f"the folder {existing} cannot be written to")
    for name in names:
        if (out / name).is_dir():
            raise IsADirectoryError(f"{out / name} is a folder, so it cannot be replaced")
    return existing
