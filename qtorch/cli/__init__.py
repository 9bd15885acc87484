"""The ``qtorch`` command, which :func:`main` also runs from Python.

``forecast`` compares forecasts of a recording, ``doctor`` checks a device, and ``demo`` trains a
small example. ``fit``, ``validate``, ``test`` and ``predict`` run Lightning's Trainer from a
config. Each subcommand imports what it needs only once it runs, so ``--help`` loads no Lightning.
"""

import io
import os
import sys
import traceback
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from qtorch._core.interrupts import interrupts_held
from qtorch.cli._parser import TRAINER_COMMANDS as _TRAINER_COMMANDS  # the launcher imports it
from qtorch.cli._parser import build_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the ``qtorch`` command in this process, and return its exit status.

    Bad input is reported in one line on the standard error, with no traceback. Under ``fit``,
    ``validate``, ``test`` and ``predict``, an error in your own classes is raised as usual.

    Args:
        arguments: the words after ``qtorch``. By default, those of ``sys.argv``.

    Returns:
        0 on success, 1 for bad input or a failed check, 130 after Ctrl-C, 141 if the reader of the
        output has closed its pipe, and 143 if SIGTERM stopped a Trainer.

    Raises:
        SystemExit: after ``--help`` or ``--version``, and for arguments that cannot be parsed.

    Example:
        >>> import contextlib, sys, tempfile
        >>> from qtorch.cli import main
        >>> with tempfile.TemporaryDirectory() as out, contextlib.redirect_stderr(sys.stdout):
        ...     status = main(["forecast", "absent.csv", "--out", out])
        qtorch: absent.csv: no such file
        >>> status
        1
    """
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    _escape_unprintable_output()
    try:
        if arguments and arguments[0] in _TRAINER_COMMANDS:
            if find_spec("jsonargparse") is None:
                raise ValueError(
                    f"{arguments[0]} reads its config with jsonargparse: run "
                    "`pip install 'jsonargparse[signatures]<5'`"
                )
            with interrupts_held():
                from qtorch.cli._trainer import run_trainer

            return run_trainer(arguments)
        options = build_parser().parse_args(arguments)
        if options.command == "doctor":
            with interrupts_held():
                from qtorch.cli._doctor import doctor

            return doctor(options)
        if options.command == "demo":
            with interrupts_held():
                from qtorch.cli._demo import demo

            demo(options)
        else:
            with interrupts_held():
                from qtorch.cli._forecast import forecast

            forecast(options)
    except (OSError, ValueError, FloatingPointError) as error:
        if isinstance(error, BrokenPipeError) and arguments[0] not in _TRAINER_COMMANDS:
            # The reader, such as `head`, has left. Python would flush into its pipe at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        # Under the trainer commands the user's own code runs, and its faults need their traceback.
        cause = _unwrapped(error)
        if arguments[0] in _TRAINER_COMMANDS and not _raised_by_us(cause):
            raise
        print("qtorch:", " ".join(str(cause).split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("qtorch: interrupted", file=sys.stderr)
        return 130
    return 0


def _escape_unprintable_output() -> None:
    """A column's name may hold characters that the terminal's encoding lacks."""
    stream = sys.stdout
    if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
        stream.reconfigure(errors="backslashreplace")


def _unwrapped(error: BaseException) -> BaseException:
    """jsonargparse wraps the errors of the constructors that it calls."""
    while error.__cause__ is not None and "jsonargparse" in _origin(error).parts:
        error = error.__cause__
    return error


def _raised_by_us(error: BaseException) -> bool:
    """Whether the error is about a missing file, or comes from the command or from its data."""
    package = Path(__file__).parents[1]
    ours = (package / part for part in ("_core/files.py", "cli", "data", "lightning"))
    return isinstance(error, FileNotFoundError) or any(map(_origin(error).is_relative_to, ours))


def _origin(error: BaseException) -> Path:
    """The file that raised it."""
    calls = traceback.extract_tb(error.__traceback__)
    return Path(calls[-1].filename if calls else "")
