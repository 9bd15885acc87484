"""The command's arguments. LightningCLI parses those of the Trainer's commands."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from qtorch import __version__
from qtorch._core.terminal import printable

TRAINER_COMMANDS = ("fit", "validate", "test", "predict")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, without the page of usage."""
        self.exit(2, f"qtorch: {printable(message)}. `{self.prog} --help` lists the options.\n")


class _StoreGiven(argparse.Action):
    """Stores its value, and notes in ``given`` that it was not left to its default."""

    def __call__(self, _: Any, options: argparse.Namespace, value: Any, *__: Any) -> None:
        setattr(options, self.dest, value)
        options.given = options.given | {self.dest}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("qtorch", description="Quaternion networks and filters.")
    parser.add_argument("--version", action="version", version=f"qtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summary = "forecast a recording six ways and keep the best, or apply a kept one"
    _add_forecast_options(commands.add_parser("forecast", help=summary, description=summary))
    summary = "check every op, layer, filter and optimizer on a device, and time the main layers"
    _add_doctor_options(commands.add_parser("doctor", help=summary, description=summary))
    summary = "train a quaternion network and its real twin on grey, and show both a colour image"
    _add_demo_options(commands.add_parser("demo", help=summary, description=summary))
    for command in TRAINER_COMMANDS:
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
        metavar="DIR",
        help="default: runs/forecast/NAME for the file NAME.csv, or runs/applied/NAME with --model",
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
    add("--clock", metavar="COLUMN", help="the clock's column, or none to take rows as they stand")
    add("--interpolate", action="store_true", help="fill each gap with the reading before it")
    add("--missing", type=float, nargs="+", metavar="CODE", help="the logger's number for a gap")
    add("--keep-outliers", "--keep_outliers", action="store_true", help="take -9999 for a reading")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where it is ambiguous")
    add("--sheet", help="which table: a workbook's sheet, a MATLAB variable or an NMEA sentence")
    add("--skiprows", type=lines, metavar="N", help="leave out N lines, or these from 0: [4,9]")
    add("--skipfooter", type=int, metavar="N", help="leave out the last N lines")
    add(
        "--header",
        type=line,
        default="infer",
        metavar="N",
        help="the line of names, from 0, after --skiprows; or None (default: found from the file)",
    )
    add("--sep", help="the separator: a character, or a regular expression")
    add("--comment", metavar="MARK", help="what starts a line that is left out, or '' for nothing")
    add("--encoding", help="the text's encoding, such as cp1251")
    add("--device", help="where the network trains: cpu, cuda or cuda:N (default: cuda, if any)")


# argparse quotes these names in its errors.
def lines(text: str) -> int | list[int]:
    if text.isdecimal():
        return int(text)
    return [int(number) for number in text.strip("[]").split(",")]


def line(text: str) -> int | str | None:
    if text.lower() == "none":
        return None
    return text if text == "infer" else int(text)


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
    add("--out", type=Path, metavar="DIR", help="default: runs/demo/NAME for the photo NAME.jpg")
    add("--seed", type=int, default=0, help="for the weights and batches (default: %(default)s)")
    add("--device", help="where both networks train: cpu, cuda or cuda:N (default: cuda, if any)")
