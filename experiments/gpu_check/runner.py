"""Running stages side by side, each within its limit."""

import os
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from experiments.gpu_check.stages import Stage


class Outcome(NamedTuple):
    name: str
    #: "passed", "FAILED", "CUT", or why it was skipped.
    verdict: str
    seconds: float
    log: str

    @property
    def is_bad(self) -> bool:
        return self.verdict in ("FAILED", "CUT")


def run(
    stages: Sequence[Stage], out: Path, environment: Mapping[str, str], limit: float
) -> Iterator[Outcome]:
    """Give each stage's outcome as it ends. A stage's input is closed once it runs alone."""
    start = time.monotonic()
    running: list[tuple[Stage, list[subprocess.Popen[bytes]]]] = []
    try:
        for stage in stages:
            if not stage.can_run:
                yield Outcome(stage.name, f"skipped, as it needs {stage.needs}", 0, "")
                continue
            running.append((stage, []))
            with (out / f"{stage.name}.log").open("wb") as log:
                for command in stage.commands:
                    process = subprocess.Popen(
                        command,
                        stdin=subprocess.PIPE,
                        stdout=log,
                        stderr=log,
                        env=environment,
                        process_group=0,
                    )
                    running[-1][1].append(process)
        while running:
            time.sleep(0.2)
            spent = time.monotonic() - start
            for stage, processes in list(running):
                if len(running) == 1:
                    for process in processes:
                        assert process.stdin is not None
                        process.stdin.close()
                codes = [process.poll() for process in processes]
                if None in codes and spent < min(stage.limit, limit):
                    continue
                running.remove((stage, processes))
                _end(processes)
                verdict = "CUT" if None in codes else "FAILED" if any(codes) else "passed"
                text = (out / f"{stage.name}.log").read_text("utf-8", "replace")
                yield Outcome(stage.name, verdict, spent, text)
    finally:
        for _, processes in running:
            _end(processes)


def _end(processes: Sequence[subprocess.Popen[bytes]]) -> None:
    """End them with all that they started, which would otherwise keep the card."""
    for process in processes:
        with process, suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
