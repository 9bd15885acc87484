"""The ``qtorch`` command, which :func:`main` also runs from Python.

``forecast`` compares forecasts of a recording, ``doctor`` checks a device, and ``demo`` trains a
small example. ``fit``, ``validate``, ``test`` and ``predict`` run Lightning's Trainer from a
config. Each subcommand imports what it needs only once it runs, so ``--help`` loads no Lightning.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec

from qtorch._core.interrupts import interrupts_held
from qtorch.cli._failures import causes, explanation, one_line
from qtorch.cli._notices import warnings_in_one_line
from qtorch.cli._parser import TRAINER_COMMANDS, build_parser
from qtorch.cli._process import (
    Terminated,
    drop_unwritable_output,
    first_rank_reports,
    output_escaped,
    reader_has_left,
    signals_raising,
)

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the ``qtorch`` command in this process, and return its exit status.

    A failure, such as bad input or a full disk, is reported in one line on the standard error. An
    error in your own classes is raised as usual. Warning filters, loggers, signal handlers and
    ``sys.path`` are left as they were.

    Args:
        arguments: the words after ``qtorch``. By default, those of ``sys.argv``.

    Returns:
        0 on success, 1 for a failure, 130 after Ctrl-C, 141 if the reader of the output has closed
        its pipe, and 143 after SIGTERM.

    Raises:
        SystemExit: after ``--help`` or ``--version``, and with 2 for unusable arguments.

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
    trains = bool(arguments) and arguments[0] in TRAINER_COMMANDS
    try:
        with signals_raising(), output_escaped(), warnings_in_one_line():
            try:
                return _run_trainer(arguments) if trains else _run(arguments)
            finally:
                print(end="", flush=True)  # a closed pipe or a full disk may only show now
    except BaseException as error:
        # Lightning turns Ctrl-C into an exit with status 1, and tidying up may itself fail.
        kinds = {type(cause) for cause in causes(error)}
        if KeyboardInterrupt in kinds:
            return _report("interrupted", 130)
        if Terminated in kinds:
            return _report("terminated", 143)
        if BrokenPipeError in kinds and reader_has_left():
            return 141
        if not isinstance(error, Exception) or (cause := explanation(error, trains)) is None:
            raise
        return _report(cause, 1)
    finally:
        drop_unwritable_output()


def _run_trainer(arguments: list[str]) -> int:
    if find_spec("jsonargparse") is None:
        raise ValueError(
            f"{arguments[0]} reads its config with jsonargparse: run "
            "`pip install 'jsonargparse[signatures]<5'`"
        )
    with interrupts_held():
        from qtorch.cli._trainer import run_trainer

    run_trainer(arguments)
    return 0


def _run(arguments: list[str]) -> int:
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
    return 0


def _report(cause: str, status: int) -> int:
    if not first_rank_reports():
        with suppress(OSError):
            print("qtorch:", one_line(cause), file=sys.stderr)
    return status
