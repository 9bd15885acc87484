"""The command's options, which its stages read too, and its time limits in seconds."""

from argparse import ArgumentParser
from pathlib import Path

#: With the start and the report, under nine minutes.
WHOLE_LIMIT = 520
KERNELS_LIMIT, COMPILING_LIMIT, TIMINGS_LIMIT = 200, 220, 340
#: For each of the other stages.
STAGE_LIMIT = 300


def parser() -> ArgumentParser:
    made = ArgumentParser(
        "python -m experiments.gpu_check", description="Check and time a GPU.", allow_abbrev=False
    )
    add = made.add_argument
    add(
        "stages",
        nargs="*",
        metavar="STAGE",
        help="of kernels, timings, breadth, demo, language (the default), "
        "and doctor, memcheck, racecheck, slow",
    )
    add("--slow", action="store_true", help="run the last four stages by default")
    add("--small", action="store_true", help="a small version, on the CPU")
    add("--out", type=Path, default=Path("runs/gpu-check"), metavar="DIR", help="(%(default)s)")
    add(
        "--only",
        nargs="+",
        default=[],
        metavar="TEXT",
        help="time only the rows whose names hold a TEXT, and by default run no other stage",
    )
    add(
        "--profile",
        nargs="+",
        default=[],
        metavar="TEXT",
        help="list these rows' longest kernels in timings.log, eager and compiled",
    )
    add("--text", type=Path, metavar="FILE", help="for the language model (default: Python's help)")
    add("--limit", type=float, default=WHOLE_LIMIT, metavar="SECONDS", help="for the whole run")
    return made
