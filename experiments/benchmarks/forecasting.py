"""``qtorch forecast`` on a million rows, against its budget of time and memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks.timing import Row, single

_ROWS, _SECONDS, _BYTES = 1_000_000, 120, 2e9


def run() -> Iterator[Row]:
    for channels, horizon in ((4, 1), (9, 10)):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "walk.csv")
            np.savetxt(
                file, np.random.default_rng(0).normal(size=(_ROWS, channels)).cumsum(0), "%.6f", ","
            )
            options = ["--out", folder, "--horizon", horizon, "--columns", *range(channels)]
            command = [sys.executable, "-m", "qtorch.cli", "forecast", file, *options]
            start = time.perf_counter()
            process = subprocess.Popen(
                [*map(str, command), "--device=cpu"], stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
        if status:
            raise RuntimeError(f"qtorch forecast failed on {channels} channels")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        work = f"a million rows of {channels} channels, {horizon} ahead"
        yield single(work, "two minutes", _SECONDS / seconds, 1, f"ours {seconds:.0f} s")
        yield single(work, "2 GB", _BYTES / peak, 1, f"ours {peak / 1e9:.2f} GB")
