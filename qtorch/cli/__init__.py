"""The ``qtorch`` command, which :func:`main` also runs from Python.

``forecast`` compares forecasts of a recording, ``doctor`` checks a device, and ``demo`` trains a
small example. ``fit``, ``validate``, ``test`` and ``predict`` run Lightning's Trainer from a
config. Each subcommand imports what it needs only once it runs, so ``--help`` loads no Lightning.
"""

import argparse
import io
import os
import sys
import traceback
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from qtorch import __version__
from qtorch._core.interrupts import interrupts_held

__all__ = ["main"]

_TRAINER_COMMANDS = ("fit", "validate", "test", "predict")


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
        options = _parser().parse_args(arguments)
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


class _StoreGiven(argparse.Action):
    """Stores its value, and notes in ``given`` that it was not left to its default."""

    def __call__(self, _: Any, options: argparse.Namespace, value: Any, *__: Any) -> None:
        setattr(options, self.dest, value)
        options.given = options.given | {self.dest}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("qtorch", description="Quaternion networks and filters.")
    parser.add_argument("--version", action="version", version=f"qtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summary = "forecast a recording six ways and keep the best, or apply a kept one"
    _add_forecast_options(commands.add_parser("forecast", help=summary, description=summary))
    summary = "check every op, layer, filter and optimizer on a device, and time the main layers"
    _add_doctor_options(commands.add_parser("doctor", help=summary, description=summary))
    summary = "train a quaternion network and its real twin on grey, and show both a colour image"
    _add_demo_options(commands.add_parser("demo", help=summary, description=summary))
    for command in _TRAINER_COMMANDS:
        summary = f"Lightning's Trainer.{command}, from --config NAME or FILE"
        commands.add_parser(command, help=summary)
    return parser


def _add_forecast_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.set_defaults(given=frozenset())
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="text, .xlsx, .npy, .wav, .mat or Parquet, zipped or not (default: a sample EEG)",
    )
    add(
        "--columns",
        nargs="+",
        action="append",
        metavar="COLUMN",
        help="names, or positions from 0: three or four for each sensor. Repeat it to group them",
    )
    add("--model", type=Path, metavar="DIR", help="apply the method that an earlier run kept there")
    add(
        "--out",
        type=Path,
        action=_StoreGiven,
        default=Path("runs/forecast"),
        metavar="DIR",
        help="default: %(default)s, or runs/applied with --model",
    )
    add(
        "--horizon",
        type=int,
        action=_StoreGiven,
        default=1,
        help="samples ahead (default: %(default)s)",
    )
    add(
        "--taps",
        type=int,
        action=_StoreGiven,
        default=8,
        help="past samples that each method sees (default: %(default)s)",
    )
    add(
        "--seed", type=int, default=0, help="for the network's first weights (default: %(default)s)"
    )
    add("--interpolate", action="store_true", help="fill gaps linearly")
    add("--missing", type=float, nargs="+", metavar="CODE", help="the logger's number for a gap")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where it is ambiguous")
    add("--sheet", help="which table: a workbook's sheet, a MATLAB variable or an NMEA sentence")
    add("--device", help="where the network trains: cpu, cuda or cuda:N (default: cuda, if any)")


def _add_doctor_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", help="cpu, cuda, cuda:N or mps (default: a GPU, if there is one)")
    add(
        "--only",
        nargs="+",
        action="extend",
        metavar="TEXT",
        help="only the public names that contain one of these, such as conv, linalg or QLMS",
    )


def _add_demo_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photo", nargs="?", type=Path, metavar="PHOTO", help="a colour image (default: a portrait)")
    add("--out", type=Path, default=Path("runs/demo"), metavar="DIR", help="default: %(default)s")
    add("--seed", type=int, default=0, help="for the weights and batches (default: %(default)s)")
    add("--device", help="where both networks train: cpu, cuda or cuda:N (default: cuda, if any)")
