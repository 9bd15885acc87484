"""The commands of each stage."""

import shutil
import sys
from collections.abc import Sequence
from typing import NamedTuple

from experiments.gpu_check.options import KERNELS_LIMIT, STAGE_LIMIT, TIMINGS_LIMIT
from experiments.gpu_check.rows import CORES

USUAL = ("kernels", "timings", "breadth", "demo", "language")
SLOW = ("doctor", "memcheck", "racecheck", "slow")


class Stage(NamedTuple):
    name: str
    #: They run side by side, and share a log.
    commands: Sequence[Sequence[str]]
    limit: float = STAGE_LIMIT
    #: A program without which the stage is skipped.
    needs: str | None = None

    @property
    def can_run(self) -> bool:
        return self.needs is None or shutil.which(self.needs) is not None


def phases(small: bool, arguments: Sequence[str]) -> list[list[Stage]]:
    """Groups of stages that run side by side. ``arguments`` are the command's own."""

    def share(sixteenths: int) -> int:
        return 1 if small else max(CORES * sixteenths // 16, 1)

    def pytest(sixteenths: int, *selection: str, few: str) -> list[str]:
        if small:
            return _pytest(few)
        return _pytest(*selection, "-n", str(share(sixteenths)), "--dist", "worksteal")

    one_kernel = "tests/cuda/test_kernels.py::test_a_nan_wins_its_window_and_zero_stays_zero"
    one_other, elsewhere = "qtorch/nn/_embedding.py", "--ignore=tests/cuda"
    kernels = pytest(8, "tests/cuda", "-m", "not slow", few=one_kernel)
    breadth = pytest(14, elsewhere, "-m", "cuda and not slow", few=one_other)
    slow = [
        pytest(7, elsewhere, "-m", "cuda and slow", few=one_other),
        pytest(2, "tests/cuda", "-m", "slow", few=one_kernel),
    ]
    device, count = "cpu" if small else "cuda", share(5)
    doctor = [_module("doctor", device, str(i), str(100 if small else count)) for i in range(count)]
    doctor += [[sys.executable, "-m", "qtorch.cli", "doctor", f"--device={device}", "--only=QGRU"]]
    # Libraries' kernels are slow to check for races, and C++ names start with _Z.
    names = "_Z", "cudnn", "xmma", "nvjet"
    libraries = [part for name in names for part in ("--kernel-name-exclude", f"kns={name}")]
    return [
        [
            Stage("kernels", [kernels], KERNELS_LIMIT),
            Stage("timings", [_module("timings", *arguments)], TIMINGS_LIMIT),
        ],
        [
            Stage("breadth", [breadth]),
            Stage("demo", [_module("demo", *arguments)]),
            Stage("language", [_module("language", *arguments)]),
        ],
        [
            Stage("doctor", doctor),
            # torch's allocator would hide an overrun inside one of its blocks.
            _sanitizer("memcheck", share(2), ["PYTORCH_NO_CUDA_MEMORY_CACHING=1"], []),
            _sanitizer("racecheck", share(2), [], libraries),
            Stage("slow", slow),
        ],
    ]


def _module(name: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", f"{__package__}.{name}", *arguments]


def _pytest(*arguments: str) -> list[str]:
    reporting = ["-q", "-rs", "--tb=short", "--durations=8", "--continue-on-collection-errors"]
    plugins = ["-p", f"{__package__}.plugin", "-p", "no:cacheprovider"]
    return [sys.executable, "-m", "pytest", *reporting, *plugins, *arguments]


def _sanitizer(tool: str, shards: int, variables: list[str], flags: list[str]) -> Stage:
    program = "compute-sanitizer"
    start = ["env", *variables, program, "--tool", tool, "--error-exitcode", "1"]
    start += ["--launch-timeout", "200", "--report-api-errors", "no", "--print-limit", "20", *flags]
    chosen = "test_layers"
    if tool == "racecheck":  # under which a half-precision product of cuBLAS's fails
        chosen += " and not (float16 and (dense or eight or row or conv or linear or rotation))"
    tests = "tests/cuda/test_kernels.py", "-k", chosen
    commands = [start + _pytest(*tests, f"--shard={i}/{shards}") for i in range(shards)]
    return Stage(tool, commands, needs=program)
