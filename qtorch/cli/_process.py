"""The signals, streams and rank of the process that runs a command."""

import io
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# The seconds that a failed rank waits for the first one to fail too.
_PATIENCE = 10
_PARENT = os.getppid()


class Terminated(BaseException):
    """SIGTERM, as an exception, so that a write in progress tidies up."""


@contextmanager
def signals_raising() -> Iterator[None]:
    """SIGTERM raises ``Terminated``, unless the program handles it. Both handlers are put back."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):  # after Ctrl-C, Lightning ignores more
                if (usual := signal.getsignal(number)) is not None:
                    stack.callback(signal.signal, number, usual)
            if usual == signal.SIG_DFL:
                signal.signal(signal.SIGTERM, _terminate)
        yield


def _terminate(*_: object) -> None:
    # A running Trainer calls this from its own handler, and stops by itself after the batch.
    if signal.getsignal(signal.SIGTERM) is _terminate:
        raise Terminated


@contextmanager
def output_escaped() -> Iterator[None]:
    """A column's name may hold characters that the terminal's encoding lacks."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.errors not in (
        "strict",
        "surrogateescape",
    ):
        yield
        return
    usual = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        with suppress(OSError):  # it flushes
            stream.reconfigure(errors=usual)


def drop_unwritable_output() -> None:
    """Python would flush it again at exit, print that error, and change the status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def reader_has_left() -> bool:
    """Whether a broken pipe is that of the output, as under ``| head``, and not a user's socket."""
    if not hasattr(select, "poll"):  # as on Windows
        return True
    watched = select.poll()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            watched.register(stream.fileno(), select.POLLOUT)
    return any(event & (select.POLLERR | select.POLLHUP) for _, event in watched.poll(0))


def is_first_rank() -> bool:
    """Whether this process speaks for its machine, which can be asked before there is a Trainer."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def first_rank_reports() -> bool:
    """Whether this is a further rank, and the first one, which started it, has ended as well."""
    if is_first_rank():
        return False
    deadline = time.monotonic() + _PATIENCE
    while os.getppid() == _PARENT and time.monotonic() < deadline:
        time.sleep(0.1)
    return os.getppid() != _PARENT
